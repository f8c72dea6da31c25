"""The tuning and study examples print the right figures, in JAX's default precision."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from matplotlib.image import imread
from numpy.testing import assert_allclose

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(capsys, monkeypatch, float32):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def figures(pattern, text):
    return np.array(re.findall(pattern.replace("#", r"([\d.]+)"), text), float)


def car_deviations(factor):
    """Return the actual and the claimed steady error in position, with the filter's Q scaled."""
    F, H, R = np.array([[1, 0.1], [0, 1]]), np.array([[1.0, 0]]), 0.25
    Q = 2 * np.array([[1e-3 / 3, 5e-3], [5e-3, 0.1]])
    P = scipy.linalg.solve_discrete_are(F.T, H.T, factor * Q, [[R]])
    K = P @ H.T / (P[0, 0] + R)
    kept = np.eye(2) - K @ H
    mse = scipy.linalg.solve_discrete_lyapunov(kept @ F, kept @ Q @ kept.T + R * K @ K.T)
    return np.sqrt([mse[0, 0], (kept @ P)[0, 0]])


def test_tuning_q_finds_the_density_and_the_least_error(run, tmp_path):
    text = run("tune_process_noise", "--plot", tmp_path / "search.png")
    ((density, error),) = figures(r"density # \+/- #", text)
    assert abs(density - 2) < 2.5 * error < 1.5
    assert figures("guessed: position RMSE # m, NOT consistent", text).item() > 0.6
    tuned = figures("tuned: position RMSE # m, consistent", text).item()
    assert_allclose(tuned, car_deviations(1)[0], rtol=0.15)
    assert imread(tmp_path / "search.png")[..., :3].std() > 0


def test_the_network_learns_the_noise(run):
    text = run("learned_noise")
    learned = figures("deviation #,", text)
    assert_allclose(learned, 0.1 + 1.9 / (1 + np.exp([-3.2, 0, 3.2])), rtol=0.15)
    constant, network = figures("RMSE #", text)
    assert network < 0.75 * constant


def test_a_wrong_q_costs_what_the_lyapunov_equation_says(run):
    small, right, large = reports = run("mistuned_study").strip().split("\n\n")
    assert "Overconfident" in small
    assert ": Consistent" in right
    assert "Too cautious" in large
    for factor, report in zip([0.1, 1, 10], reports, strict=True):
        (printed,) = figures("RMSE #, .* claims #,", report)
        assert_allclose(printed, car_deviations(factor), rtol=0.05)


def test_the_mse_is_p_under_any_noise(run):
    printed = figures("MSE #, P #; .* averages #", run("non_gaussian_noise"))
    steady = (17**0.5 - 1) / 2  # solves P = 4 (P + 1) / (P + 5)
    assert_allclose(printed[:, 1], [steady] * 2, atol=1e-3)
    assert_allclose(printed[:, 0], [steady] * 2, rtol=0.05)
    assert_allclose(printed[:, 2], [1, 1], rtol=0.01)
