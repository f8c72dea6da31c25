"""A result is right, or it says that it is not: a quick slice of `tests/hard_models.py`."""

from collections import Counter

import numpy as np
import pytest

import jkf
from tests.hard_models import lagged, online, outcome, predicted

SEEDS = range(20, 50)
# These once gave a wrong answer with a good status, each for a different reason.
FOUND = [8, 52, 71, 79, 80, 94, 98, 107, 138, 148, 153, 155, 157, 171, 178]


@pytest.mark.parametrize(
    ("form", "dtype", "diffuse", "verbs"),
    [
        ("joseph", np.float32, (), [jkf.filter, jkf.smooth]),
        ("standard", np.float64, (), [jkf.smooth]),
        ("sqrt", np.float32, (), [jkf.smooth]),
        ("information", np.float64, (), [jkf.filter]),
        ("parallel", np.float32, (), [jkf.filter]),
        ("joseph", np.float32, (0, 1, 2, 3), [jkf.filter]),
        ("sqrt", np.float64, (0, 2), [jkf.smooth]),
    ],
)
def test_no_miss_is_silent_and_few_alarms_are_false(form, dtype, diffuse, verbs):
    seeds = [*SEEDS, *FOUND]
    found = Counter(outcome(v, form, k, dtype, diffuse) for v in verbs for k in seeds)
    assert set(found) <= {"right", "says so", "false alarm"}
    assert found["right"] > found.total() / 3 and found["false alarm"] < 0.2 * found.total()


@pytest.mark.parametrize("seed", [263, 324, 413, 471, 476, 544, 553])
def test_the_square_root_smoother_is_right_where_the_adjoint_loses_its_digits(seed):
    assert outcome(jkf.smooth, "sqrt", seed, np.float32) == "right"


def test_a_diffuse_start_joins_a_factor_without_being_squared():
    assert outcome(jkf.filter, "sqrt", 220, np.float32, (0, 2)) == "right"


@pytest.mark.parametrize(
    ("verb", "form", "seeds", "dtype", "diffuse"),
    [
        (jkf.filter, "joseph", [217, 253, 359, 944], np.float32, (0, 2)),  # the filter given z
        (jkf.filter, "joseph", [129], np.float64, (0, 1, 2, 3)),  # the estimate of z
        (jkf.smooth, "joseph", [52, 171], np.float32, (0, 1, 2, 3)),  # a mean, and an underflow
        (jkf.smooth, "sqrt", [86], np.float64, (0, 2)),  # a pivot that is only rounding
    ],
)
def test_rounding_after_a_diffuse_start_is_reported(verb, form, seeds, dtype, diffuse):
    assert {outcome(verb, form, k, dtype, diffuse) for k in seeds} <= {"right", "says so"}


@pytest.mark.parametrize(
    ("form", "seed"),
    [("joseph", 243), ("standard", 416), ("standard", 554), ("sqrt", 1078), ("sqrt", 1169)],
)
def test_rounding_that_only_a_later_row_exposes_is_reported(form, seed):
    assert outcome(jkf.filter, form, seed, np.float32) in ("right", "says so")


EVERY, TWO = (0, 1, 2, 3), (0, 2)


def _case(name, *values, slow=False):
    return pytest.param(*values, id=name, marks=[pytest.mark.slow] if slow else [])


@pytest.mark.parametrize(
    ("verb", "form", "seeds", "dtype", "diffuse"),
    [
        _case("lasting error", jkf.filter, "joseph", [685], np.float64, ()),
        _case("lasting error, standard", jkf.filter, "standard", [494], np.float64, ()),
        _case("lasting error, diffuse", jkf.smooth, "joseph", [1283], np.float64, TWO),
        _case("innovation", jkf.filter, "sqrt", [243, 280, 1109], np.float32, ()),
        _case("estimate of the start", jkf.filter, "sqrt", [667, 1392], np.float32, TWO),
        _case("too much noise", jkf.smooth, "joseph", [1038], np.float64, ()),
        _case("too much noise, float32", jkf.smooth, "joseph", [1008], np.float32, ()),
        _case("too much noise, diffuse", jkf.smooth, "joseph", [391], np.float64, TWO),
        _case("dropped pivot", jkf.smooth, "joseph", [1340], np.float64, ()),
        _case("covariance of two states", jkf.filter, "joseph", [2550], np.float32, ()),
        _case("margin", jkf.filter, "joseph", [2174], np.float32, ()),
        _case("margin, diffuse", jkf.smooth, "joseph", [1622, 1850], np.float32, EVERY),
        _case("margin, float64", jkf.smooth, "joseph", [1849], np.float64, TWO),
        _case("cancelling channels", jkf.smooth, "joseph", [2126], np.float32, EVERY),
        _case("overflow", jkf.smooth, "joseph", [3073], np.float32, EVERY),
        _case("scan", jkf.filter, "parallel", [1128, 1355, 1382], np.float64, (), slow=True),
        _case("scan back", jkf.smooth, "parallel", [1180, 1340, 1355], np.float64, (), slow=True),
    ],
)
def test_each_kind_of_miss_is_reported(verb, form, seeds, dtype, diffuse):
    assert {outcome(verb, form, k, dtype, diffuse) for k in seeds} <= {"right", "says so"}


# 1285 needs the better of two mirrored entries of the covariance, and 1451 their average.
@pytest.mark.parametrize("seed", [1285, 1451])
def test_the_information_form_keeps_the_digits_of_a_covariance(seed):
    assert outcome(jkf.smooth, "information", seed, np.float64) == "right"


@pytest.mark.parametrize("seed", [1048, 1077])
def test_a_decaying_unknown_state_keeps_its_infinite_variance(seed):
    assert outcome(jkf.filter, "joseph", seed, np.float32, EVERY) == "right"


@pytest.mark.parametrize(
    ("seed", "dtype"), [(861, np.float64), (999, np.float64), (669, np.float32)]
)
def test_smoothing_is_right_where_a_diffuse_mean_starts_far_from_the_data(seed, dtype):
    assert outcome(jkf.smooth, "joseph", seed, dtype, EVERY) == "right"


@pytest.mark.parametrize("verb", [jkf.filter, predicted])
@pytest.mark.parametrize("seed", [218, 1428, 1566, 500, 568, 1501])
def test_a_tie_to_an_unknown_direction_counts_however_small_it_is(verb, seed):
    assert outcome(verb, "joseph", seed, np.float32, EVERY) == "right"


def test_a_pivot_that_is_only_the_rounding_of_earlier_columns_pins_nothing():
    assert outcome(jkf.filter, "joseph", 1449, np.float64, EVERY) == "right"


def test_the_smoother_of_a_slow_rotation_keeps_its_small_terms():
    assert outcome(jkf.smooth, "joseph", 1540, np.float32, TWO) == "right"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "form", "seeds"),
    [(online, "joseph", [1516, 1521, 1541, 1566]), (lagged, "sqrt", [1566, 4039])],
)
def test_the_other_verbs_doubt_a_diffuse_start_as_the_filter_does(verb, form, seeds):
    assert {outcome(verb, form, k, np.float32, EVERY) for k in seeds} <= {"right", "says so"}
