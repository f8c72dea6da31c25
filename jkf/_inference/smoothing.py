"""`smooth`: a pass forwards, then a pass back."""

import functools

import jax

from jkf._base import options
from jkf._base.records import evolve
from jkf._base.types import ArrayLike, InputsLike, PyTree
from jkf._base.verbs import verb
from jkf._engine import backward, driver
from jkf._engine.batches import apart_from_failures, each_sequence, system_for
from jkf._engine.driver import Inputs
from jkf._engine.failures import nan_if
from jkf._engine.outputs import innovation_of
from jkf._engine.precision import smoothing_status
from jkf._engine.smoother import parallel_pass, sequential_pass
from jkf._engine.status import announce, first_of
from jkf._engine.validity import has_noiseless_reading
from jkf._inference.filtering import require_history
from jkf._inference.fixed_lag import lagged_pass
from jkf._inference.results import Smoothed, weights_of
from jkf._model.data import Data, read_data
from jkf._model.dates import dated, index_of
from jkf._model.models import Model
from jkf._model.staged import staged_for
from jkf._model.system import System
from jkf._step.method import Method, Plan, plan_for


@verb
def smooth(
    model: Model,
    y: ArrayLike,
    u: InputsLike = None,
    *,
    method: Method | None = None,
    lag: int | None = None,
) -> Smoothed:
    """Estimate each row's state from all the data, before and after it.

    A nonlinear model is smoothed along the filter's own linearisations. The other arguments are
    those of `filter`.

    Args:
        lag: use only so many later rows: row k is then given the rows up to k + `lag`, as it would
            be in a live system that waits that long. The time taken grows as T times `lag`.

    Returns:
        A `Smoothed`.
    """
    data = read_data(model, y, u)
    plan = plan_for(method, model, data.y.shape[-1])
    lag = None if lag is None else options.count("lag", lag, least=0)
    whole = lag is None or lag >= data.steps - 1
    compiled = functools.partial(_smooth, lag=None if whole else lag)
    result = apart_from_failures(compiled, staged_for(model, data), data, plan)
    announce(result.status, "smooth", data.warned)
    return dated(evolve(result, _space=getattr(model, "state_space", None)), index_of(data))


@functools.partial(jax.jit, static_argnames="lag")
def _smooth(model: Model, data: Data, plan: Plan, lag: int | None = None) -> Smoothed:
    system = system_for(model, data)
    require_history("smooth", system, data, 5)
    return each_sequence(lambda inputs: _one(system, plan, inputs, lag), system, plan, data)


def _one(system: System, plan: Plan, inputs: Inputs, lag: int | None) -> Smoothed:
    def keep(row: driver.Row) -> PyTree:
        weights = weights_of(innovation_of(row.evidence), row.evidence.weights)
        shown = nan_if(row.failed, (weights, row.evidence.log_likelihood))
        return backward.forward_row(system, row), shown, row.filtered

    run = driver.run(system, plan, inputs, keep=keep)
    links, (weights, terms), filtered = run.kept
    links = links._replace(varying=inputs.varying, u=inputs.u)
    form = plan.form(system.prior).for_smoothing()
    if lag is None:
        sweep = parallel_pass if plan.parallel else sequential_pass
        mean, cov, cross_cov, loss = sweep(system, form, links, run.last)
    else:
        mean, cov, cross_cov, loss = lagged_pass(system, form, links, filtered, lag)
    noiseless = has_noiseless_reading(system.sensor, inputs.varying)
    status = first_of(run.status, smoothing_status(mean, cov, loss, noiseless))
    return Smoothed(mean, cov, cross_cov, run.log_likelihood, status, None, weights, terms)
