"""Each mistake gets one error, from jkf, that names the argument, the cause and the fix."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jkf
from tests.problems import model_of, random_problem

BASE = random_problem(inputs=True)
MODEL, Y, U = model_of(BASE), BASE["y"], BASE["u"]
PLAIN = MODEL.replace(B=None, D=None)
VERBS = jkf.filter, jkf.smooth, jkf.log_likelihood


def table(names, rows):
    return pytest.mark.parametrize(names, list(rows.values()), ids=list(rows))


def spoilt(array, value):
    array = array.astype(type(value))
    array[2, 1] = value
    return array


@table(
    ("model", "y", "u", "error", "message"),
    {
        "transposed y": (MODEL, Y.T, U, ValueError, r"y must have 2 channel.*\(2, 6\).*y\.T"),
        "flat y": (MODEL, Y[:, 0], U, ValueError, r"y must have 2 channel.*shape \(6,\)"),
        "scalar y": (PLAIN, 1.0, None, ValueError, "y must have shape.*jkf.update"),
        "empty y": (PLAIN, [], None, ValueError, "y is empty"),
        "no y": (PLAIN, None, None, TypeError, "y must be an array"),
        "ragged y": (PLAIN, [Y, Y[:3]], None, ValueError, "y is ragged.*jkf.pad"),
        "complex y": (MODEL, Y + 1j, U, TypeError, "y must hold real.*complex"),
        "complex objects": (PLAIN, np.array([[np.complex64(1j), None]]), None, TypeError, "real"),
        "text y": (PLAIN, [["1", "2"]], None, TypeError, "y must hold real.*text"),
        "a text column": (
            PLAIN,
            pd.DataFrame({"a": [1.0], "b": ["x"]}),
            None,
            TypeError,
            r"y\['b'\] must hold real.*text",
        ),
        "a date column": (
            PLAIN,
            pd.DataFrame({"a": [1.0], "t": pd.to_datetime(["2020"])}),
            None,
            TypeError,
            r"y\['t'\].*dates",
        ),
        "y in a dict": (PLAIN, {"a": Y}, None, TypeError, "y must hold real.*dict"),
        "infinite y": (MODEL, spoilt(Y, np.inf), U, ValueError, r"y holds infinity at \[2, 1\]"),
        "NaN in u": (MODEL, Y, spoilt(U, np.nan), ValueError, r"u must be finite.*NaN at \[2, 1\]"),
        "short u": (MODEL, Y, U[:5], ValueError, r"u must have shape \(6, \.\.\.\).*\(5, 2\)"),
        "transposed u": (MODEL, Y, U.T, ValueError, "u must.*transposed"),
        "narrow u": (MODEL, Y, U[:, 0], ValueError, r"row of u must have shape \(2,\), as B"),
        "B without u": (MODEL, Y, None, ValueError, "u is missing, but the model has B"),
        "unused u": (PLAIN, Y, U, ValueError, "u was given, but nothing uses it"),
        "u in a dict": (MODEL, Y, {"a": U}, TypeError, "u must be one array"),
        "u in PerStep": (MODEL, Y, jkf.PerStep(U), TypeError, "u always.*without PerStep"),
        "u without PerRun": (MODEL, [Y, Y], [U, U], ValueError, "u must.*jkf.PerRun"),
        "PerRun without a batch": (MODEL, Y, jkf.PerRun([U]), ValueError, "y must be a batch"),
        "short PerStep": (
            MODEL.replace(R=jkf.PerStep(np.ones(5))),
            Y,
            U,
            ValueError,
            "R is a PerStep with 5 rows, but the run has 6",
        ),
        "swapped arguments": (Y, MODEL, U, TypeError, "model must be a jkf.LinearModel"),
    },
)
def test_wrong_data(model, y, u, error, message):
    for verb in VERBS:
        with pytest.raises(error, match=message):
            verb(model, y, u)


@pytest.mark.core
def test_wrong_shapes_and_concrete_values_raise_under_jit_too():
    with pytest.raises(ValueError, match="transposed"):
        jax.jit(jkf.filter)(MODEL, Y.T, U)
    with pytest.raises(ValueError, match="R has a negative variance"):
        jax.jit(lambda Q: MODEL.replace(Q=Q, R=-1.0))(1.0)


@table(
    ("fields", "error", "message"),
    {
        "transposed H": ({"H": BASE["H"].T}, ValueError, r"H must.*\(m, 3\).*\(3, 2\).*H\.T"),
        "flat H": ({"H": [1, 0, 0]}, ValueError, r"H must be a matrix.*\[\[a, b\]\]"),
        "scalar H": ({"H": 1}, ValueError, "H must.*A scalar stands for a 1 x 1"),
        "oblong F": ({"F": np.ones((3, 2))}, ValueError, "F must be square"),
        "F without PerStep": ({"F": np.ones((6, 3, 3))}, ValueError, r"jkf.PerStep\(F\)"),
        "Q without PerStep": ({"Q": np.ones((6, 3, 3))}, ValueError, "Q must.*jkf.PerStep"),
        "R without PerStep": ({"R": np.ones(6)}, ValueError, r"R must have 2.*jkf.PerStep\(R\)"),
        "lengths differ": (
            {"Q": jkf.PerStep(np.ones(5)), "R": jkf.PerStep(np.ones(6))},
            ValueError,
            "lengths differ: {'Q': 5, 'R': 6}",
        ),
        "B against D": ({"D": np.ones((2, 1))}, ValueError, "D must.*B takes 2 inputs"),
        "scalar q_mean": ({"q_mean": 1.0}, ValueError, "q_mean must have 3 components"),
        "negative": ({"R": [1, -1e-30]}, ValueError, r"R has a negative variance, -1e-30 at \[1\]"),
        "negative at one step": ({"R": jkf.PerStep([1, -1])}, ValueError, r"negative.* at \[1\]"),
        "asymmetric": ({"R": [[1, 0], [0.5, 1]]}, ValueError, "R must be symmetric.*L @ L.T"),
        "indefinite": ({"R": [[1, 2], [2, 1]]}, ValueError, "R must be positive semi-definite"),
        "indefinite in mixed units": ({"R": [[1e-20, 2], [2, 1e20]]}, ValueError, "indefinite"),
        "a covariance with no variance": ({"R": [[0, 1], [1, 1]]}, ValueError, "indefinite"),
        "NaN in F": ({"F": spoilt(BASE["F"], np.nan)}, ValueError, r"F must.*NaN at \[2, 1\]"),
        "NaN in R": ({"R": np.nan}, ValueError, "R must be finite, but it holds NaN"),
        "infinite Q": ({"Q": np.inf}, ValueError, "Q must be finite.*additive R"),
        "no Q": ({"Q": None}, TypeError, "Q must.*pass 0"),
        "a function for F": ({"F": abs}, TypeError, "F must hold real numbers"),
        "a tuple for a prior": ({"prior": (0, 1)}, TypeError, "prior must be a jkf.Gaussian"),
        "a small prior": ({"prior": jkf.Gaussian(0, 1)}, ValueError, r"prior must.*\(3,\)"),
        "misspelt": ({"Prior": 1}, TypeError, "Did you mean 'prior'"),
        "in lower case": ({"q": 1}, TypeError, "Did you mean 'Q'"),
    },
)
def test_wrong_fields(fields, error, message):
    with pytest.raises(error, match=message):
        MODEL.replace(**fields)


def assign(x, u):
    x[0] = 1.0
    return x


def in_a_branch(x, u):
    return jax.lax.cond(x[0] > 0, lambda: x * x[3], lambda: x + u[0])


def in_a_loop(x, u):
    return jax.lax.fori_loop(0, 2, lambda _, z: z * z[3] + u[0], x)


CURVED = jkf.NonlinearModel(
    f=lambda x, u: x + u[0], h=lambda x, u: x[:2], Q=1, R=1, prior=MODEL.prior
)
PAST = r"indexes past the end.*index {} is out of bounds"


@pytest.mark.core
@table(
    ("fields", "error", "message"),
    {
        "too few arguments": ({"f": lambda x: x}, TypeError, r"f is called with 2.*\(x, u\)"),
        "undeclared noise": ({"h": lambda x, u, v: x}, TypeError, "noise_in_h=True"),
        "a matrix": ({"f": np.eye(3)}, TypeError, "f must be a function.*jkf.LinearModel"),
        "a short state": ({"f": lambda x, u: x[:2]}, ValueError, r"f must return.*\(3,\).*\(2,\)"),
        "a column": ({"h": lambda x, u: x[:2, None]}, ValueError, "h.* must return one real vec"),
        "a wide measurement": ({"h": lambda x, u: x}, ValueError, "y must have 3 channel.*h ret"),
        "no return": ({"h": lambda x, u: None}, TypeError, r"h\(x, u\).*returned None"),
        "NumPy": ({"h": lambda x, u: np.sin(x[:2])}, TypeError, r"h\(x, u\).*jax.numpy"),
        "a NumPy array": ({"h": lambda x, u: np.array([x[0], x[1]])}, TypeError, "jax.numpy"),
        "math": ({"h": lambda x, u: x[:2] * math.sin(x[0])}, TypeError, "jax.numpy"),
        "if": ({"f": lambda x, u: x if x[0] > 0 else -x}, TypeError, r"f\(x, u\).*jnp.where"),
        "assignment": ({"f": assign}, TypeError, r"f\(x, u\) failed.*\.at\["),
        "past x": ({"f": lambda x, u: x * x[3]}, ValueError, PAST.format(3)),
        "before x": ({"f": lambda x, u: x * x[-4]}, ValueError, PAST.format(-4)),
        "past u": ({"f": lambda x, u: x * u[2]}, ValueError, PAST.format(2)),
        "fancy": ({"h": lambda x, u: x[jnp.array([0, 5])]}, ValueError, PAST.format(5)),
        "set": ({"f": lambda x, u: x.at[3].set(u[0])}, ValueError, PAST.format(3)),
        "maximum": ({"f": lambda x, u: x.at[3].max(u[0])}, ValueError, PAST.format(3)),
        "past x in a branch": ({"f": in_a_branch}, ValueError, PAST.format(3)),
        "past x in a loop": ({"f": in_a_loop}, ValueError, PAST.format(3)),
        "past the noise": (
            {"f": lambda x, u, w: x + u[0] * w[1], "Q": [1.0], "noise_in_f": True},
            ValueError,
            r"f\(x, u, w\) " + PAST.format(1),
        ),
        "scalar noise that enters": ({"noise_in_f": True}, ValueError, "Q is a scalar.*vector"),
        "infinite noise that enters": (
            {"h": lambda x, u, v: v, "R": [1, np.inf], "noise_in_h": True},
            ValueError,
            "R must be finite",
        ),
        "a small Q": ({"Q": [1, 1]}, ValueError, "Q must have 3 components.*noise_in_f"),
        "unused u": ({"f": lambda x, u: x}, ValueError, "neither f nor h reads it"),
        "a class for a space": ({"state_space": jkf.spaces.SE2}, TypeError, r"SE2\(\)"),
        "an angle past the end": ({"state_space": jkf.spaces.Angles(3)}, ValueError, "Angles must"),
    },
)
def test_wrong_functions(fields, error, message):
    with pytest.raises(error, match=message):
        jkf.filter(CURVED.replace(**fields), Y, U)


@pytest.mark.core
def test_an_index_with_a_stated_fill_is_no_mistake():
    def h(x, u):
        return x.at[jnp.array([0, 5])].get(mode="fill", fill_value=0.0)

    assert jax.eval_shape(jkf.log_likelihood, CURVED.replace(h=h), Y, U).shape == ()


def test_a_function_that_needs_inputs_asks_for_them():
    with pytest.raises(TypeError, match="If it needs inputs, pass u"):
        jkf.filter(CURVED, Y)


@table(
    ("call", "error", "message"),
    {
        "form": (lambda: jkf.Method(form="Josef"), ValueError, "form must.*Did you mean 'joseph'"),
        "keyword": (lambda: jkf.Method().replace(from_="sqrt"), TypeError, "Did you mean 'form'"),
        "gate": (lambda: jkf.Method(gate=3), ValueError, "gate must be a probability"),
        "parallel": (lambda: jkf.Method(parallel="yes"), TypeError, "parallel must be True or"),
        "a class": (lambda: jkf.Method(linearize=jkf.Taylor), TypeError, r"jkf.Taylor\(\)"),
        "a bare form": (lambda: jkf.filter(PLAIN, Y, method="sqrt"), TypeError, r"Method\(form="),
        "a seed": (lambda: jkf.simulate(7, PLAIN, 3), TypeError, r"jax.random.key\(7\)"),
        "a seed to sample": (lambda: MODEL.prior.sample(7), TypeError, r"jax.random.key\(7\)"),
        "Diffuse": (lambda: jkf.Diffuse(2).replace(onyl=[0]), TypeError, "Did you mean 'only'"),
    },
)
def test_wrong_options(call, error, message):
    with pytest.raises(error, match=message):
        call()


@table(
    ("call", "lighter"),
    {
        "filter": (lambda: jkf.filter(PLAIN, np.zeros((10**4, 2))), "jkf.log_likelihood"),
        "smooth": (lambda: jkf.smooth(PLAIN, np.zeros((100, 100, 2))), "jkf.log_likelihood"),
        "forecast": (lambda: jkf.forecast(PLAIN, PLAIN.prior, 10**12), "fewer steps"),
        "simulate": (lambda: jkf.simulate(jax.random.key(0), PLAIN, 10**12), "jkf.monte_carlo"),
    },
)
def test_a_result_too_large_for_memory_is_refused(monkeypatch, call, lighter):
    monkeypatch.setenv("JKF_MEMORY_LIMIT", "1e6")
    with pytest.raises(MemoryError, match=rf"need [\d.,]+ GB.*limit is 0.001 GB.*{lighter}"):
        call()


@pytest.mark.parametrize("prior", [PLAIN.prior, jkf.Diffuse(len(BASE["F"]))])
def test_a_stack_of_models_needs_vmap(prior):
    stack = jax.tree.map(lambda a: jnp.stack([a, a]), PLAIN.replace(prior=prior))
    with pytest.raises(ValueError, match=r"stack of them.*jax\.vmap"):
        jkf.log_likelihood(stack, Y)


def test_a_batch_of_beliefs_needs_vmap():
    beliefs = jax.tree.map(lambda a: jnp.stack([a, a]), PLAIN.prior)
    with pytest.raises(ValueError, match=r"belief must describe one state.*jax\.vmap"):
        jkf.predict(PLAIN, beliefs)


def test_the_pair_from_an_update_is_no_belief():
    with pytest.raises(TypeError, match=r"belief, row = jkf\.update"):
        jkf.predict(PLAIN, (PLAIN.prior, None))


def test_numpy_in_build():
    with pytest.raises(TypeError, match=r"build\(params\) hands a traced value to NumPy"):
        jkf.fit(lambda p: PLAIN.replace(R=np.exp(p)), 0.0, Y)
