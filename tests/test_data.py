"""Data as people have it gives the same result as a clean array."""

import collections
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jkf
from tests import oracle
from tests.problems import assert_close, model_of, random_problem

FULL = np.array([[1, 2], [3, 4], [0, 6], [7, 1], [2, 5], [4, 4]])
GAPS = np.isin(np.arange(12), [2, 6, 7]).reshape(6, 2)
GAPPY = np.where(GAPS, np.nan, FULL)
BASE = random_problem(inputs=True) | {"u": FULL[::-1] * 1.0}
MODEL = model_of(BASE)

COMPLETE = {
    "lists of integers": FULL.tolist(),
    "tuples": tuple(map(tuple, FULL.tolist())),
    "a list of arrays": list(FULL),
    "a list of JAX arrays": [jnp.asarray(row) for row in FULL],
    "bytes": FULL.astype(np.uint8),
    "half precision": FULL.astype(np.float16),
    "big-endian": FULL.astype(">f8"),
    "Fortran order": np.asfortranarray(FULL * 1.0),
    "negative strides": (FULL[::-1] * 1.0)[::-1],
    "JAX integers": jnp.asarray(FULL),
    "decimals": [[Decimal(value) for value in row] for row in FULL.tolist()],
    "nothing masked": np.ma.masked_array(FULL),
    "a DataFrame": pd.DataFrame(FULL, index=pd.date_range("2020", periods=6)),
    "nullable, with no gap": pd.DataFrame(FULL, dtype="Int64"),
    "categories": pd.DataFrame(FULL).astype("category"),
}
WITH_GAPS = {
    "None in lists": np.where(GAPS, None, FULL).tolist(),
    "objects": np.where(GAPS, None, FULL),
    "JAX": jnp.asarray(GAPPY),
    "masked integers": np.ma.masked_array(FULL, GAPS),
    "masked infinities": np.ma.masked_invalid(np.where(GAPS, np.inf, FULL)),
    "a list of masked rows": list(np.ma.masked_array(FULL, GAPS)),
    "lists with the masked constant": [list(row) for row in np.ma.masked_array(FULL, GAPS)],
    "a DataFrame": pd.DataFrame(GAPPY),
    "nullable integers": pd.DataFrame(GAPPY).astype("Int64"),
    "mixed nullable columns": pd.DataFrame(GAPPY).astype({0: "Float32", 1: "UInt8"}),
    "pandas.NA in objects": pd.DataFrame(GAPPY).astype("Int64").astype(object),
    "sparse columns": pd.DataFrame(GAPPY).astype(pd.SparseDtype(float)),
}


@pytest.mark.core
@pytest.mark.parametrize("name", COMPLETE)
def test_complete_measurements_and_inputs(name):
    expected = oracle.log_likelihood(BASE | {"y": FULL * 1.0, "u": FULL * 1.0})
    assert_close(jkf.filter(MODEL, COMPLETE[name], COMPLETE[name]).log_likelihood, expected)


@pytest.mark.core
@pytest.mark.parametrize("name", WITH_GAPS)
def test_measurements_with_gaps(name):
    expected = oracle.log_likelihood(BASE | {"y": GAPPY})
    assert_close(jkf.filter(MODEL, WITH_GAPS[name], BASE["u"]).log_likelihood, expected)


CONSTANT = jkf.LinearModel(F=1, Q=0, H=1, R=1, prior=jkf.Gaussian(0, 1))


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 0],
        [True, np.nan, False],
        pd.Series([1, None, 0], dtype="Int8"),
        pd.Series([True, None, False], dtype="boolean"),
        pd.array([1, None, 0], dtype="Float64"),
        pd.Index([1, np.nan, 0]),
    ],
    ids=lambda y: type(y).__name__,
)
def test_one_channel(y):
    assert_close(jkf.filter(CONSTANT, y).mean, [[1 / 2], [1 / 2], [1 / 3]])


def test_model_fields_may_be_lists_and_tables():
    fields = {name: pd.DataFrame(BASE[name]) for name in "FQ"} | {"H": BASE["H"].tolist()}
    prior = jkf.Gaussian(pd.Series(BASE["mean"]), pd.DataFrame(BASE["cov"]))
    result = jkf.filter(MODEL.replace(**fields, prior=prior), BASE["y"], BASE["u"])
    assert_close(result.log_likelihood, oracle.log_likelihood(BASE))


def test_a_model_keeps_its_own_copy_of_an_array():
    F = BASE["F"].copy()
    model = MODEL.replace(F=F)
    F[:] = 0
    np.testing.assert_array_equal(model.F, BASE["F"])


def test_inputs_in_a_named_tuple_inside_a_dict():
    Push = collections.namedtuple("Push", "force time")
    model = jkf.NonlinearModel(
        f=lambda x, u: x + u["push"].force * u["push"].time,
        h=lambda x, u: x,
        Q=0,
        R=1,
        prior=jkf.Gaussian(0, 0),
    )
    u = {"push": Push(pd.Series([1.0, 2.0]), (3, 4))}
    assert_close(jkf.filter(model, [0, 0], u).mean, [[3], [11]])


def test_a_result_becomes_a_table_on_the_given_index():
    index = pd.date_range("2020", periods=6, name="day")
    table = jkf.filter(MODEL, BASE["y"], BASE["u"]).to_dataframe(index, names=["a", "b", "c"])
    expected = oracle.filtered(BASE)
    pd.testing.assert_index_equal(table.index, index)
    assert_close(table[["a", "b", "c"]], expected["mean"])
    assert_close(table["b_std"] ** 2, expected["cov"][:, 1, 1])
    assert_close(table[["innovation0", "innovation1"]], expected["innovation"])


def test_a_batch_becomes_a_table_with_two_levels():
    result = jkf.smooth(CONSTANT, jkf.pad([[3, 3], [8]]))
    table = result.to_dataframe(["early", "late"], names="level")
    assert_close([table.loc[(k, "late"), "level"] for k in (0, 1)], [2, 4])
    with pytest.raises(ValueError, match="index must have 2 labels"):
        result.to_dataframe([1, 2, 3])
    with pytest.raises(ValueError, match="names must give 1 distinct"):
        result.to_dataframe(names=["a", "b"])


def test_pad():
    np.testing.assert_array_equal(jkf.pad([[1, 2], pd.Series([3])]), [[[1], [2]], [[3], [np.nan]]])
    padded = jkf.pad([{"id": [1, 2]}, {"id": [3]}], fill=0)["id"]
    assert padded.tolist() == [[1, 2], [3, 0]] and padded.dtype.kind == "i"
    with pytest.raises(ValueError, match="sequences may differ only in length"):
        jkf.pad([np.ones((2, 2)), np.ones((2, 3))])
    with pytest.raises(ValueError, match="sequences must all have the same keys"):
        jkf.pad([{"a": [1]}, {"b": [1]}])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_covariances_that_are_wrong_only_by_rounding_are_accepted(dtype):
    rng, wrong = np.random.default_rng(0), 0
    for _ in range(50):
        A, G = (rng.normal(size=shape).astype(dtype) for shape in ((3, 3), (3, 1)))
        Q = A @ (G @ G.T) @ A.T
        wrong += (Q != Q.T).any() and np.linalg.eigvalsh(Q.astype(float))[0] < 0
        assert_close(MODEL.replace(Q=Q).Q, Q, 1e-6)
    assert wrong > 10
