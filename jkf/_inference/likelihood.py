"""`log_likelihood`: the filter with no history."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.arrays import readable
from jkf._engine import driver, settled
from jkf._engine.batches import each_sequence, system_for
from jkf._engine.status import Status, announce
from jkf._gaussian.diffuse import is_diffuse
from jkf._model.data import Data, read_data
from jkf._model.models import Model
from jkf._model.staged import staged_for
from jkf._step.method import Method, Plan, plan_for


def log_likelihood(model: Model, y: Any, u: Any = None, *, method: Method | None = None) -> Array:
    """Return the sum over the rows of log N(v; 0, S), constants included.

    It stores no history, so its memory does not grow with the number of rows. The arguments are
    those of `filter`.

    Returns:
        A scalar, or (N,) for a batch. A run that fails gives -inf, and outside `jit` also warns.
    """
    data = read_data(model, y, u)
    plan = plan_for(method, model, data.y.shape[-1])
    model = staged_for(model, data)
    if is_diffuse(model.prior):  # a state that is never pinned leaves the value finite
        value, status = _with_status(model, data, plan)
        announce(status, "log_likelihood")
        return value
    value = _log_likelihood(model, data, plan)
    values = readable(value)
    if values is not None and not np.isfinite(values).all():
        announce(_with_status(model, data, plan)[1], "log_likelihood")
    return value


@jax.jit
def _with_status(model: Model, data: Data, plan: Plan) -> tuple[Array, Status]:
    system = system_for(model, data)

    def one(inputs: driver.Inputs) -> tuple[Array, Status]:
        run = driver.run(system, plan, inputs)
        return run.log_likelihood, run.status

    return each_sequence(one, system, plan, data)


def _plain(model: Model, data: Data, plan: Plan) -> Array:
    return _with_status(model, data, plan)[0]


@jax.jit
def _log_likelihood(model: Model, data: Data, plan: Plan) -> Array:
    if settled.may_settle(model, data, plan):
        return settled.with_shortcut(_plain)(model, data, plan)
    if data.y.ndim == 2:
        return _plain(model, data, plan)
    # The NaN in a failed sequence would reach the gradient of the model that the batch shares.
    # So derivatives come from a second pass, in which a sound sequence takes its place. Without
    # differentiation that pass is compiled away.
    value = lax.stop_gradient(_plain(model, data, plan))
    sound = jnp.isfinite(value)
    chosen = jnp.where(sound, jnp.arange(data.runs), jnp.argmax(sound))
    return value + jnp.where(sound, _derivative_only(_plain(model, data.take(chosen), plan)), 0)


@jax.custom_jvp
def _derivative_only(value: Array) -> Array:
    return jnp.zeros_like(value)


_derivative_only.defjvp(lambda primals, tangents: (_derivative_only(*primals), tangents[0]))
