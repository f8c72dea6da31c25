"""Batches of sequences, and results that come out of `jit` and `vmap`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests import oracle
from tests.problems import assert_close, assert_fields, model_of, random_problem

BASE = random_problem(inputs=True)
MODEL = model_of(BASE)
_rng = np.random.default_rng(0)
SAME_GAPS = BASE["y"] + _rng.normal(size=(3, 6, 2))
OWN_GAPS = np.stack([np.roll(y, k, axis=0) for k, y in enumerate(SAME_GAPS)])
OWN_U = _rng.normal(size=(3, 6, 2))


def test_sequences_with_the_same_gaps_share_their_inputs():
    result = jkf.filter(MODEL, SAME_GAPS, BASE["u"])
    for k, y in enumerate(SAME_GAPS):
        assert_fields(result, oracle.filtered(BASE | {"y": y}), index=k)


def test_sequences_with_their_own_gaps_and_inputs_are_smoothed():
    result = jkf.smooth(MODEL, OWN_GAPS, jkf.PerRun(OWN_U))
    for k in range(3):
        assert_fields(result, oracle.smoothed(BASE | {"y": OWN_GAPS[k], "u": OWN_U[k]}), index=k)


def test_a_traced_batch_is_right_whether_or_not_its_gaps_agree():
    likelihood = jax.jit(jkf.log_likelihood)
    for batch in (SAME_GAPS, OWN_GAPS):
        expected = [oracle.log_likelihood(BASE | {"y": batch[k], "u": OWN_U[k]}) for k in range(3)]
        assert_close(likelihood(MODEL, batch, jkf.PerRun(OWN_U)), expected)


def test_more_sequences_than_one_block_keep_their_order():
    y = np.arange(2051.0)[:, None, None] / 100
    y[1] = np.nan
    model = jkf.LinearModel(F=1, Q=1, H=1, R=2, prior=jkf.Gaussian(0, 1))
    expected = np.nan_to_num(-(np.log(8 * np.pi) + y.ravel() ** 2 / 4) / 2)
    assert_close(jkf.log_likelihood(model, y), expected)


def test_padding_changes_no_likelihood():
    lengths = 6, 2, 4
    y = jkf.pad([OWN_GAPS[k, :length] for k, length in enumerate(lengths)])
    u = jkf.pad([OWN_U[k, :length] for k, length in enumerate(lengths)], fill=0)
    result = jkf.smooth(MODEL, y, jkf.PerRun(u))
    for k, length in enumerate(lengths):
        expected = oracle.smoothed(BASE | {"y": OWN_GAPS[k, :length], "u": OWN_U[k, :length]})
        assert_close(np.asarray(result.log_likelihood)[k], expected.pop("log_likelihood"))
        assert_fields(result, expected, index=np.s_[k, :length])


@pytest.mark.core
def test_lazy_fields_are_read_after_vmap_over_models():
    scales = np.array([0.5, 1.0, 2.0])

    def one(scale):
        return jkf.filter(MODEL.replace(R=scale * BASE["R"]), BASE["y"], BASE["u"])

    result = jax.jit(jax.vmap(one))(scales)
    assert str(result.status) == "ok"
    for k, scale in enumerate(scales):
        assert_fields(result, oracle.filtered(BASE | {"R": scale * BASE["R"]}), index=k)


@pytest.mark.core
def test_a_result_outlives_the_tracers_in_its_functions():
    @jax.jit
    def run(scale):
        model = jkf.NonlinearModel(
            f=lambda x, u: x, h=lambda x, u: scale * x, Q=0, R=4, prior=jkf.Gaussian(0, 1)
        )
        return jkf.filter(model, [1.0, 1.0])

    result = run(2.0)
    inside = jax.jit(lambda: result.gain)()
    for gain in (inside, result.gain, pickle.loads(pickle.dumps(result)).gain):
        assert_close(np.ravel(gain), [1 / 4, 1 / 6])


def test_results_and_models_are_frozen():
    for record in (MODEL, MODEL.prior, jkf.filter(MODEL, SAME_GAPS, BASE["u"])):
        with pytest.raises(AttributeError):
            record.mean = 0


def test_a_failed_sequence_leaves_the_gradient_of_the_others_alone():
    def total(R, y, chosen):
        model = jkf.NonlinearModel(
            f=lambda x, u: x, Q=0.1, h=lambda x, u: jnp.sqrt(x), R=R, prior=jkf.Gaussian(4, 1)
        )
        return jkf.log_likelihood(model, y)[chosen].sum()

    y = np.array([[2.0, 2.1, 1.9], [-50.0, 2.0, 2.0], [1.8, 2.2, 2.0]])[..., None]
    sound, jitted = np.array([0, 2]), jax.jit(total)
    assert jitted(0.5, y, np.array([1, 1])) == -np.inf
    expected = (jitted(0.5 + 1e-6, y, sound) - jitted(0.5 - 1e-6, y, sound)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(total))(0.5, y, sound), expected, rtol=1e-7)
