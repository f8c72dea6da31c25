"""A new model sees its functions as they are now, and compiles only if they do something new."""

import functools
import gc
import pickle
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from jkf._model.staged import staged, staged_call
from jkf._xla import staging
from jkf._xla.flag import is_recent
from jkf._xla.staging import stage
from tests.problems import assert_close

pytestmark = pytest.mark.core

Y = np.array([1.0, 2.0])
X = jax.ShapeDtypeStruct((2,), float)


class Rig:
    """f, h and a space, which read an attribute, and an array that is written in place."""

    def __init__(self):
        self.gain, self.rate, self.unit = np.array([1.0]), np.array([0.5]), np.array([1.0])

    def f(self, x, u):
        return self.rate * x

    def h(self, x, u):
        return self.gain * x

    def plus(self, x, dx):
        return x + self.unit * dx

    def minus(self, a, b):
        return (a - b) / self.unit

    def model(self):
        prior = jkf.Gaussian(1.0, 1.0)
        return jkf.NonlinearModel(f=self.f, h=self.h, Q=1.0, R=1.0, prior=prior, state_space=self)

    def linear(self):
        gain, variance = np.reshape(self.gain, ()), self.unit**2
        prior = jkf.Gaussian(1.0, variance)
        return jkf.LinearModel(F=self.rate[0], H=gain, Q=variance, R=1.0, prior=prior)


VERBS = {
    "filter": lambda model: jkf.filter(model, Y).mean,
    "smooth": lambda model: jkf.smooth(model, Y).mean,
    "log_likelihood": lambda model: jkf.log_likelihood(model, Y),
    "forecast": lambda model: jkf.forecast(model, model.prior, 2).measurement.cov,
    "simulate": lambda model: jkf.simulate(jax.random.key(0), model, 2)[1],
    "online": lambda model: jkf.update(model, jkf.predict(model, model.prior), 1.0)[0].mean,
}


@pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)
def test_a_new_model_sees_what_has_changed(verb):
    rig = Rig()
    for array, value in ((rig.gain, 1.0), (rig.gain, 2.0), (rig.rate, 0.9), (rig.unit, 3.0)):
        array[0] = value
        assert_close(verb(rig.model()), verb(rig.linear()))


def test_a_changed_python_number_is_seen():
    rig = Rig()
    for rig.gain in (1.0, 2.0):
        assert_close(jkf.log_likelihood(rig.model(), Y), jkf.log_likelihood(rig.linear(), Y))


def scaled_by(table):
    return jkf.NonlinearModel(
        f=lambda x, u: x, h=lambda x, u: jnp.asarray(table).mean() * x, Q=1, R=1,
        prior=jkf.Gaussian(0, 1),
    )  # fmt: skip


def test_a_new_lambda_with_the_same_code_compiles_nothing_and_is_freed(caplog):
    first = scaled_by(np.ones(100))
    jkf.log_likelihood(first, Y)
    table = jnp.full(100, 2.0, float)
    second = scaled_by(table)
    with jax.log_compiles():
        value = jkf.log_likelihood(second, Y)
    assert "Compiling" not in caplog.text
    linear = jkf.LinearModel(F=1, H=2, Q=1, R=1, prior=jkf.Gaussian(0, 1))
    assert_close(value, jkf.log_likelihood(linear, Y))
    watched = [weakref.ref(item) for item in (first.h._open(), second.h._open(), table)]
    del first, second, table
    gc.collect()
    assert [reference() for reference in watched] == [None] * 3


def test_a_used_model_and_its_results_pickle():
    model = Rig().model()
    result = jkf.filter(model, Y)
    model, copy = pickle.loads(pickle.dumps((model, result)))
    assert_close(jkf.filter(model, Y).mean, copy.mean)
    assert_close(copy.gain, result.gain)


def with_slope(slope):
    """Return the identity, with a derivative that is `slope` by decree."""
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda change, _, x: slope * change)
    return function


REFUSED = "JAX 0.12 cannot differentiate a jitted function whose custom rule closes over a tracer"
WRAPS = [
    lambda a: lambda x: a * x,
    pytest.param(with_slope, marks=pytest.mark.skipif(is_recent(), reason=REFUSED)),
]


def with_curvature(curvature):
    function = jax.custom_jvp(lambda x: x * x)
    function.defjvps(lambda change, _, x: with_slope(curvature)(x) * change)
    return function


def with_reverse_slope(slope):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, change: (slope * change,))
    return function


FAMILIES = {
    "number": lambda a: lambda x: a * x,
    "index": lambda a: lambda x: x[np.array([0, int(a) - 1])],
    "inner jit": lambda a: jax.jit(lambda x: np.array([a, 1]) * x),
    "branch": lambda a: lambda x: jax.lax.cond(x[0] > 0, lambda: a * x, lambda: x),
    "loop": lambda a: lambda x: jax.lax.fori_loop(0, int(a), lambda _, x: jnp.sin(x), x),
    "parameter": lambda a: lambda x: jax.nn.relu(x) ** int(a + 1),
    "custom_jvp": with_slope,
    "custom_jvp's array": lambda a: with_slope(np.array([a, a])),
    "second derivative": with_curvature,
    "custom_vjp": with_reverse_slope,
}


@pytest.mark.parametrize("make", FAMILIES.values(), ids=FAMILIES)
def test_programs_are_shared_only_by_functions_that_do_the_same(make):
    one, same, other = (stage(make(a), X) for a in (1.0, 1.0, 2.0))
    assert one.program is same.program and one.program is not other.program


@pytest.mark.parametrize("wrap", WRAPS, ids=["plain", "rule"])
def test_closures_over_tracers(wrap):
    def variance(a):
        g, prior = wrap(a), jkf.Gaussian(0.0, 1.0)
        model = jkf.NonlinearModel(f=lambda x, u: g(x), h=lambda x, u: x, Q=1, R=1, prior=prior)
        return jkf.predict(model, prior).cov[0, 0]

    assert_close([variance(2.0), jax.jit(variance)(3.0)], [5, 10])
    if wrap is not with_slope:
        assert_close(jax.vmap(jax.grad(variance))(Y), 2 * Y)


SETTINGS = {"gain": 1.0}
RIG = Rig()


class Sensor:
    gain = 1.0

    @property
    def scale(self):
        return self.gain

    def __call__(self, x, u):
        return self.scale * x


class Slotted:
    __slots__ = ("gain",)


def through_a_helper(x, u):
    return jnp.stack([global_gain() * entry for entry in x])


def global_gain():
    return SETTINGS["gain"]


def readers():
    """Yield pairs of an h that is gain * x, and a function that sets that gain."""
    slotted, sensor, module, large = Slotted(), Sensor(), types.ModuleType("mine"), np.ones(5000)
    yield through_a_helper, lambda gain: SETTINGS.update(gain=gain)
    yield RIG.h, RIG.gain.fill
    yield Sensor(), lambda gain: setattr(Sensor, "gain", gain)
    yield sensor, lambda gain: setattr(sensor, "gain", gain)
    yield lambda x, u, s=SETTINGS: s["gain"] * x, lambda gain: SETTINGS.update(gain=gain)
    yield functools.partial(Rig.h, RIG), RIG.gain.fill
    yield jax.vmap(lambda x, u: global_gain() * x), lambda gain: SETTINGS.update(gain=gain)
    yield lambda x, u: slotted.gain * x, lambda gain: setattr(slotted, "gain", gain)
    yield lambda x, u: module.gain * x, lambda gain: setattr(module, "gain", gain)
    yield lambda x, u: large[-1:] * x, large.fill


@pytest.mark.parametrize(("h", "set_gain"), list(readers()))
def test_a_model_replaced_at_each_row_sees_what_has_changed(h, set_gain):
    model = jkf.NonlinearModel(f=lambda x, u: x, h=h, Q=1, R=1, prior=jkf.Gaussian(0, 1))
    for gain in (2.0, 3.0, 2.0):
        set_gain(gain)
        _, row = jkf.update(model.replace(R=5.0), model.prior, 1.0)
        assert_close(row.innovation_cov[0, 0], gain**2 + 5)


def test_a_model_replaced_at_each_row_is_not_traced_again(monkeypatch):
    model = Rig().model()

    def variance(rate):
        f = jax.tree_util.Partial(lambda rate, x, u: rate * x, rate)
        predicted = jkf.predict(model.replace(f=f), model.prior)
        return jkf.update(model.replace(R=rate), predicted, 1.0)[1].innovation_cov[0, 0]

    assert_close(variance(2.0), 4 + 1 + 2)
    monkeypatch.setattr(staging, "stage", None)
    assert_close(variance(3.0), 9 + 1 + 3)


@pytest.mark.parametrize("wrap", WRAPS, ids=["plain", "rule"])
def test_a_function_that_builds_a_model(wrap):
    prior = jkf.Gaussian(0.0, 1.0)

    def build(a):
        g = wrap(a * SETTINGS["gain"])
        model = jkf.NonlinearModel(f=lambda x, u: g(x), h=lambda x, u: x, Q=1, R=1, prior=prior)
        return staged(model, prior.mean.dtype, None, 0)

    variance = jax.jit(lambda build, a: jkf.predict(build(a), prior).cov[0, 0])
    for SETTINGS["gain"] in (1.0, 2.0):
        expected = (3 * SETTINGS["gain"]) ** 2 + 1
        assert_close(variance(staged_call("build(a)", build, 1.0), 3.0), expected)
