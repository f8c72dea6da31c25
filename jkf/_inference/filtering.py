"""`filter`: every row's moments and diagnostics."""

import jax
from jax import Array

from jkf._base.memory import require_room
from jkf._base.records import assemble, evolve
from jkf._base.types import ArrayLike, InputsLike, PyTree
from jkf._base.verbs import verb
from jkf._engine import driver
from jkf._engine.batches import apart_from_failures, each_sequence, system_for
from jkf._engine.driver import Inputs, Row
from jkf._engine.failures import nan_after_failure, nan_if
from jkf._engine.outputs import innovation_of, residual_of
from jkf._engine.status import announce, failed
from jkf._gaussian.gaussian import belief
from jkf._gaussian.spread import cov_of
from jkf._inference.results import Filtered
from jkf._model.data import Data, read_data
from jkf._model.dates import dated, index_of
from jkf._model.models import Model
from jkf._model.regressors import remember_regressors
from jkf._model.staged import staged_for
from jkf._model.system import System
from jkf._model.wrappers import PerStep
from jkf._step.linearisers.taylor import Taylor
from jkf._step.method import Method, Plan, plan_for


@verb
def filter(
    model: Model, y: ArrayLike, u: InputsLike = None, *, method: Method | None = None
) -> Filtered:
    """Estimate each row's state from the data up to and including that row.

    Each row predicts with its input, then updates with its measurement.

    Args:
        model: a `LinearModel` or a `NonlinearModel`.
        y: measurements, (T, m); (T,) if m is 1; or (N, T, m) for N sequences. NaN is missing.
        u: inputs: an array with T rows, or a dict or named tuple of such arrays. All sequences
            share them, unless they are wrapped in `PerRun`.
        method: a `Method`.

    Returns:
        A `Filtered`. A numerical failure is in its `status`, and outside `jit` also warns.

    Examples:
        >>> model = jkf.LinearModel(F=1, Q=0, H=1, R=1, prior=jkf.Gaussian(0, 1))
        >>> jkf.filter(model, [2.0, 4.0]).mean[:, 0].round(3).tolist()
        [1.0, 2.0]
    """
    data = read_data(model, y, u)
    plan = plan_for(method, model, data.y.shape[-1])
    result = apart_from_failures(_filter, staged_for(model, data), data, plan)
    announce(result.status, "filter", data.warned)
    result = evolve(result, _space=getattr(model, "state_space", None))
    for holder in result, result.predicted, result.last:
        dated(holder, index_of(data))
    remember_regressors(result.last, model)
    return result


def require_history(verb: str, system: System, data: Data, matrices: int) -> None:
    """Refuse a run whose rows, each with this many n x n matrices, cannot be stored."""
    n, m = system.motion.size, system.sensor.size
    row = matrices * n * n + 2 * (n + m) + (0 if system.linear else n * (n + m))
    require_room(
        f"jkf.{verb} on {data.runs} sequence(s) of {data.steps} rows and {n} states",
        data.runs * data.steps * row * data.y.dtype.itemsize,
        "Use jkf.log_likelihood, which stores no history, or go in pieces, each with the "
        "previous piece's .last as its prior.",
    )


@jax.jit
def _filter(model: Model, data: Data, plan: Plan) -> Filtered:
    system = system_for(model, data)
    require_history("filter", system, data, 2)
    return each_sequence(lambda inputs: _one(system, plan, inputs), system, plan, data)


def _constant_matrices(system: System, plan: Plan, inputs: Inputs) -> PyTree:
    """Return those of F, H and R that every row shares, which are then stored once."""
    fields = system.motion.constant | system.sensor.constant
    first = jax.tree.map(lambda a: a[0], (inputs.varying, inputs.u))
    keeps_r = system.linear or (
        isinstance(plan.linearize, Taylor) and system.sensor.at(*first).additive
    )
    return {name: fields[name] for name in ("FHR" if keeps_r else "FH") if name in fields}


def _one(system: System, plan: Plan, inputs: Inputs) -> Filtered:
    constant = _constant_matrices(system, plan, inputs)

    def keep(row: Row) -> PyTree:
        evidence = row.evidence
        local = {"F": row.motion.matrix, "H": evidence.sensor.matrix, "R": evidence.sensor.noise}
        varying = {name: matrix for name, matrix in local.items() if name not in constant}
        rows = {
            "mean": row.filtered.mean,
            "cov": cov_of(row.filtered.spread),
            "predicted": belief(*row.predicted),
            "innovation": innovation_of(evidence),
            "nis": evidence.nis,
            "log_likelihoods": evidence.log_likelihood,
            "rejected": evidence.rejected,
            "_weights": evidence.weights,
        }
        return nan_if(row.failed, rows), varying

    def residual(row: Inputs, mean: Array) -> Array:
        return residual_of(system.sensor.at(row.varying, row.u), row.y, row.present, mean)

    run = driver.run(system, plan, inputs, keep=keep)
    rows, varying = run.kept
    rows["residual"] = nan_after_failure(run.status, jax.vmap(residual)(inputs, rows["mean"]))
    return Filtered(
        **rows,
        last=nan_if(failed(run.status), belief(*run.last)),
        log_likelihood=run.log_likelihood,
        status=run.status,
        _matrices=constant | {name: assemble(PerStep, array=a) for name, a in varying.items()},
        _rule=plan.outliers,
        _space=None,
        _form=plan.form(system.prior),
    )
