"""The problems of cases.json, whose answers were computed in 80-digit arithmetic."""

import json

import numpy as np
import pytest

import jkf
from tests.problems import METHODS

NAMES = [
    "building_height",
    "liquid_temperature",
    "heating_liquid_lags",
    "heating_liquid_follows",
    "vehicle",
    "rocket",
    "some_channels_missing",
    "some_channels_missing_diagonal",
    "first_and_last_rows_missing",
    "everything_missing",
    "one_row",
    "everything_varies",
    "square_per_step_diagonal",
    "variance_per_measurement",
    "integers",
    "start_known_exactly",
    "no_process_noise",
    "perfect_sensor",
    "useless_sensor",
    "tiny_units",
    "mixed_units",
    "far_from_the_origin",
]
# The information form refuses R = 0, and the parallel scan compiles slowly past a few rows.
LEFT_OUT = {"information": ["perfect_sensor"], "parallel": [*NAMES[:6], "perfect_sensor"]}


@pytest.fixture(scope="module")
def cases(data):
    path = next(p for p in (data / "cases.json", data.parent / "cases.json") if p.exists())
    return {case["name"]: case for case in json.loads(path.read_text())}


def model_for(case):
    fields = {
        name: jkf.PerStep(value["per_step"]) if isinstance(value, dict) else value
        for name, value in case["model"].items()
        if name != "prior"
    }
    return jkf.LinearModel(**fields, prior=jkf.Gaussian(**case["model"]["prior"]))


def embedded(case, steps, n, m):
    """Return the case inside a problem of a given size, so that all share one compilation.

    The spare states are constant, and the spare rows and channels are missing.
    """
    rows, states = np.shape(case["expected"]["mean"])
    y = np.reshape(case["y"], (rows, -1))
    channels = y.shape[1]

    def inside(blank, value):
        blank = np.array(blank, float)
        blank[tuple(map(slice, np.shape(value)))] = value
        return blank

    def matrix(cov, size):
        return cov if np.ndim(cov) == 2 else np.diag(np.broadcast_to(cov, size))

    blanks = {"F": np.eye(n), "Q": np.zeros((n, n)), "H": np.zeros((m, n)), "R": np.eye(m)}
    blanks |= {"B": np.zeros((n, 1)), "D": np.zeros((m, 1))}
    blanks |= {"q_mean": np.zeros(n), "r_mean": np.zeros(m)}
    fields = {}
    for name, blank in blanks.items():
        value = case["model"].get(name, 0)
        values = value["per_step"] if isinstance(value, dict) else [value] * rows
        if name in ("Q", "R"):
            values = [matrix(cov, states if name == "Q" else channels) for cov in values]
        values = [np.array(value, ndmin=blank.ndim) for value in values]
        fields[name] = jkf.PerStep(inside([blank] * steps, values))
    prior = case["model"]["prior"]
    prior = jkf.Gaussian(
        inside(np.zeros(n), np.ravel(prior["mean"])),
        inside(np.zeros((n, n)), matrix(prior["cov"], states)),
    )
    u = inside(np.zeros((steps, 1)), np.reshape(case.get("u", [0] * rows), (rows, 1)))
    return jkf.LinearModel(**fields, prior=prior), inside(np.full((steps, m), np.nan), y), u


def errors(case, arguments, method=None):
    """Return the worst errors, those of the moments in each state's largest deviation."""
    expected = {name: np.array(value) for name, value in case["expected"].items()}
    deviations = np.sqrt(np.diagonal(expected["cov"], axis1=1, axis2=2).max(0))
    deviations = np.where(deviations > 0, deviations, 1)
    found = {}
    for prefix, verb in (("", jkf.filter), ("smoothed_", jkf.smooth)):
        result = verb(*arguments, method=method)
        for name, scale in (("mean", deviations), ("cov", np.outer(deviations, deviations))):
            wanted = expected[prefix + name]
            actual = np.asarray(getattr(result, name))[tuple(map(slice, wanted.shape))]
            assert actual.shape == wanted.shape
            found[prefix + name] = np.abs((actual - wanted) / scale).max()
        wanted = expected["log_likelihood"]
        error = abs(float(result.log_likelihood) - wanted)
        found[prefix + "log_likelihood"] = error / max(1, abs(wanted))
    return found


def test_no_case_is_left_out(cases):
    assert sorted(cases) == sorted(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_the_default_method_is_exact_on_the_case_as_written(cases, name):
    case = cases[name]
    found = errors(case, (model_for(case), case["y"], case.get("u")))
    assert all(error < 1e-6 for error in found.values()), found


@pytest.mark.parametrize(
    ("method", "name"),
    [
        (method, name)
        for method in ("sqrt", "standard", "information", "parallel")
        for name in NAMES
        if name not in LEFT_OUT.get(method, ())
    ],
)
def test_the_other_methods_are_exact(cases, method, name):
    size = (6, 3, 3) if method == "parallel" else (35, 6, 3)
    found = errors(cases[name], embedded(cases[name], *size), METHODS[method])
    assert all(error < 1e-6 for error in found.values()), found
