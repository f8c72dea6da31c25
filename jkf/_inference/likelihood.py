"""`log_likelihood`: the filter with no history."""

import jax
from jax import Array

from jkf._base.records import evolve, is_traced, is_tracing
from jkf._base.types import ArrayLike, InputsLike
from jkf._base.verbs import verb
from jkf._engine import driver, settled, wide_start
from jkf._engine.batches import apart_from_failures, each_sequence, system_for
from jkf._engine.diffuse_gradient import likelihood_runner
from jkf._engine.settled import Likelihood
from jkf._engine.status import announce
from jkf._model.data import Data, read_data
from jkf._model.models import Model
from jkf._model.staged import staged_for
from jkf._step.method import Method, Plan, plan_for


@verb
def log_likelihood(
    model: Model, y: ArrayLike, u: InputsLike = None, *, method: Method | None = None
) -> Array:
    """Return the sum over the rows of log N(v; 0, S), constants included.

    It stores no history, so its memory does not grow with the number of rows. The arguments are
    those of `filter`.

    Returns:
        A scalar, or (N,) for a batch. A run that fails gives -inf, and outside `jit` also warns.
    """
    data = read_data(model, y, u)
    plan = plan_for(method, model, data.y.shape[-1])
    if is_tracing():  # nothing can warn, and the status is not returned
        plan = evolve(plan, monitored=False)
    model = staged_for(model, data)
    if wide_start.applies(model, data, plan):
        eager = not (is_tracing() or is_traced((model, data)))
        result = apart_from_failures(_plain, model, data, evolve(plan, provisional=eager))
        if eager and not result.status:
            result = apart_from_failures(_plain, model, data, plan)
    elif settled.may_settle(model, data, plan):
        result = _with_shortcut(model, data, plan)
        if not is_traced(result) and not result.status:  # the shortcut knows no cause or row
            result = _plain(model, data, plan)
    else:
        result = apart_from_failures(_plain, model, data, plan)
    announce(result.status, "log_likelihood", data.warned)
    return result.value


@jax.jit
def _plain(model: Model, data: Data, plan: Plan) -> Likelihood:
    system = system_for(model, data)
    runner = likelihood_runner(model, data, system, plan)

    def one(inputs: driver.Inputs) -> Likelihood:
        run = runner(inputs)
        return Likelihood(run.log_likelihood, run.status)

    return each_sequence(one, system, plan, data)


_with_shortcut = jax.jit(settled.with_shortcut(_plain))
