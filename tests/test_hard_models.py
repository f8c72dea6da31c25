"""A result is right, or it says that it is not: a quick slice of `tests/hard_models.py`."""

from collections import Counter

import numpy as np
import pytest

import jkf
from tests.hard_models import outcome

SEEDS = range(20, 50)
# These once gave a wrong answer with a good status, each for a different reason.
FOUND = [8, 52, 71, 79, 80, 86, 94, 98, 107, 129, 148, 153, 155, 157, 171, 178]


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
