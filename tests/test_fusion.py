"""Structure, not time: XLA must compile a small model's loops into single kernels."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf

pytestmark = [
    pytest.mark.core,
    pytest.mark.skipif(jax.default_backend() != "cpu", reason="fusing loops is a CPU matter"),
]

FULL = np.eye(4) + 0.1
PRIOR = jkf.Gaussian(np.zeros(4), 1.0)
LINEAR = jkf.LinearModel(F=FULL / 2, Q=FULL, H=FULL[:2], R=FULL[:2, :2], prior=PRIOR)
AS_USERS_WRITE = jkf.NonlinearModel(
    f=lambda x, u: (FULL @ x).at[0].set(jnp.sin(x[1])).at[2:].add(x[:2]),
    Q=FULL,
    h=lambda x, u: jnp.tanh(x[np.array([3, 0])]),
    R=[1.0, 2.0],
    prior=PRIOR,
)
VERBS = {
    "likelihood": jkf.log_likelihood,
    "gradient": jax.grad(jkf.log_likelihood),
    "smooth": jkf.smooth,
}


def unfused_loops(function, *args):
    """Count the loops that are not inside a call which XLA compiles as one kernel."""
    text = jax.jit(function).lower(*args).compile().as_text()
    computations = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))
    assert " while(" in text

    def count(name):
        lines = [line for line in computations[name].splitlines() if "small_call" not in line]
        called = (c for line in lines for c in re.findall(r"%([\w.-]+)", line) if c in computations)
        return sum(" while(" in line for line in lines) + sum(map(count, set(called) - {name}))

    return count(re.search(r"^ENTRY %(\S+)", text, re.M)[1])


@pytest.mark.parametrize(
    ("model", "verb"), [*((LINEAR, verb) for verb in VERBS), (AS_USERS_WRITE, "gradient")]
)
def test_small_models_fuse(model, verb):
    assert unfused_loops(VERBS[verb], model, np.ones((2000, 2))) == 0


def test_a_model_of_21_states_fuses():
    prior = jkf.Gaussian(np.zeros(21), 1.0)
    model = jkf.LinearModel(F=np.eye(21), Q=1.0, H=np.eye(2, 21), R=1.0, prior=prior)
    assert unfused_loops(jkf.log_likelihood, model, np.ones((200, 2))) == 0


def test_a_lapack_call_in_the_loop_is_noticed():
    model = AS_USERS_WRITE.replace(f=lambda x, u: jnp.linalg.solve(FULL + jnp.diag(x**2), x))
    assert unfused_loops(jkf.log_likelihood, model, np.ones((2000, 2))) > 0
