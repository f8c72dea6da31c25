"""Each recipe of the manual, against an answer that does not use it."""

import contextlib
import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.integrate import quad
from scipy.linalg import toeplitz
from scipy.optimize import minimize

import jkf
from tests.problems import assert_close
from tests.test_docs import BLOCK

INTRO, *SECTIONS = re.split(
    r"^## ", (Path(__file__).parents[1] / "docs/recipes.md").read_text("utf-8"), flags=re.MULTILINE
)
SUMS = np.tril(np.ones((6, 6)))  # takes the six steps of a random walk to its levels


def recipe(title):
    """Run the page's first block and then one recipe, and return their variables."""
    (section,), names = [text for text in SECTIONS if text.startswith(title)], {}
    exec(BLOCK.search(INTRO)[1] + BLOCK.search(section)[1], names)
    return SimpleNamespace(**names)


def regression(cross, cov, y):
    """E[x_k | y up to k] at each k, for zero means, from Cov(x, y) and Cov(y)."""
    ends = range(1, len(y) + 1)
    return np.array([cross[k - 1, :k] @ np.linalg.solve(cov[:k, :k], y[:k]) for k in ends])


def test_correlated_noise():
    page = recipe("Process and sensor noise")
    levels, noise = 1 + page.Q * SUMS @ SUMS.T, page.R * np.eye(6)

    def expected(with_noise):
        cross = levels + with_noise
        return regression(cross, cross + with_noise.T + noise, page.y)

    assert_close(page.level, expected(page.M * SUMS))
    # The page's other timing, in which a reading's noise goes with the next step's.
    Q = [page.Q - page.M**2 / page.R, page.R]
    prior = jkf.Gaussian([0, 0], [1, page.R])
    later = page.model.replace(F=[[1, page.M / page.R], [0, 0]], Q=np.diag(Q), prior=prior)
    assert_close(jkf.filter(later, page.y).mean[:, 0], expected(page.M * np.tril(SUMS, -1)))


def test_coloured_noise():
    page, levels = recipe("The sensor's noise is coloured"), 1 + 0.5 * SUMS @ SUMS.T
    noise = page.variance * toeplitz(page.a ** np.arange(6))
    assert_close(page.level, regression(levels, levels + noise, page.y))


def test_unknown_bias():
    page = recipe("A sensor has an unknown bias")
    # Generalised least squares for the first level and the bias.
    rows, y = [*range(6), 1, 4], np.r_[page.y, 0.2, 1.5]
    X = np.c_[np.ones(8), np.arange(8) < 6]
    cov = 0.5 * np.minimum.outer(rows, rows) + np.diag([0.1] * 6 + [0.4] * 2)
    posterior = np.linalg.inv(X.T @ np.linalg.solve(cov, X))
    assert_close(page.bias.mean, (posterior @ X.T @ np.linalg.solve(cov, y))[1:])
    assert_close(page.bias.cov, posterior[1:, 1:])


def test_late_reading():
    page, levels = recipe("A reading arrives late"), 1 + 0.5 * SUMS @ SUMS.T
    expected = regression(levels, levels + 0.4 * np.eye(6), page.y)
    assert_close([belief.mean[0] for belief in page.beliefs[1:]], expected)
    assert_close(page.now.mean, expected[-1:])


def test_latitude_and_longitude():
    page, a, b = recipe("Latitude and longitude"), 6378137.0, 6356752.314245

    def meridian(lat):  # its radius of curvature
        return (a * b) ** 2 / np.hypot(a * np.cos(lat), b * np.sin(lat)) ** 3

    lat, turn = np.radians(page.latitude), np.radians(np.unwrap(page.longitude, period=360))
    parallel = a * np.cos(np.arctan(b / a * np.tan(lat)))
    arcs = np.c_[parallel * (turn - turn[0]), [quad(meridian, lat[0], end)[0] for end in lat]]
    np.testing.assert_allclose(page.metres, arcs, atol=1e-3)
    for degrees, shortening in (0.09, 4e-3), (0.9, 4.0):  # 10 km and 100 km north
        north = page.east_north(np.array([45, 45 + degrees]), np.zeros(2))[1, 1]
        arc = quad(meridian, *np.radians([45, 45 + degrees]))[0]
        assert arc - north == pytest.approx(shortening, rel=0.1)


def test_equality_constraint():
    page = recipe("An equality constraint")
    # Given the sum, half the difference is a random walk with half of each variance.
    levels = (1 + 0.01 * SUMS @ SUMS.T) / 2
    first = 0.5 + regression(levels, levels + 0.04 * np.eye(6), page.y / 3 - 0.5)
    assert_close(page.shares, np.c_[first, 1 - first])


def test_bound_on_the_state():
    page = recipe("A bound on the state")
    mean, weights = np.asarray(page.belief.mean), np.linalg.inv(page.belief.cov)
    best = minimize(
        lambda x: ((x - mean) @ weights @ (x - mean), 2 * weights @ (x - mean)),
        np.ones(2), jac=True, bounds=[(None, None), (0, None)], tol=1e-14,
    )  # fmt: skip
    assert mean[1] < 0
    assert_close(page.forwards, best.x, 1e-7)
    assert_close(page.at_least(page.belief, 1, -10.0), mean)


def test_saved_noise(tmp_path):
    with contextlib.chdir(tmp_path):
        page = recipe("Save a tuned Q and R")
    other = KalmanFilter(2, 1)
    for name, matrix in json.loads((tmp_path / "filter.json").read_text()).items():
        setattr(other, name, np.array(matrix))
    assert_close(
        other.batch_filter(np.asarray(page.log))[0][..., 0], jkf.filter(page.tuned, page.log).mean
    )
