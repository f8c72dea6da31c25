"""`filter` and `log_likelihood` for a `SwitchingModel`."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base.records import assemble, evolve, is_tracing
from jkf._base.saving import saved_as
from jkf._base.types import ArrayLike, InputsLike, PyTree
from jkf._engine.batches import apart_from_failures, each_sequence
from jkf._engine.driver import Inputs, Row
from jkf._engine.failures import nan_if
from jkf._engine.outputs import innovation_of, measurement_cov, residual_of
from jkf._engine.settled import Likelihood
from jkf._engine.status import announce, failed
from jkf._gaussian.gaussian import belief
from jkf._gaussian.spread import cov_of, finite_cov
from jkf._inference.filtering import require_history
from jkf._inference.frames import DataFrame, Labels
from jkf._inference.results import Filtered
from jkf._linalg.products import matmul
from jkf._model.data import Data
from jkf._model.dates import dated, index_of
from jkf._model.regressors import remember_regressors
from jkf._model.wrappers import PerStep
from jkf._step.method import Method, Plan
from jkf._switching import driver
from jkf._switching.bank import plan_for, read_data, staged_for, system_for
from jkf._switching.driver import MixedRow
from jkf._switching.mixture import average, shown, stack
from jkf._switching.model import SwitchingModel


@saved_as("ModePredictions")
class Predictions(NamedTuple):
    """The mixture that a reading was expected to come from. Each array has an axis of modes."""

    logs: Array  # of the probabilities
    innovations: Array
    covs: Array


class FilteredModes(Filtered):
    """A `Filtered` whose moments are taken over the modes of a `SwitchingModel`.

    Attributes:
        modes: each mode's probability given the data up to each row, (T, K).
    """

    modes: Array = dataclasses.field(kw_only=True)
    _predictions: Predictions = dataclasses.field(kw_only=True)
    _error_cross_cov: Array = dataclasses.field(kw_only=True)  # with the row before, for `check`

    def to_dataframe(
        self, index: Labels | None = None, *, names: Sequence[str] | None = None
    ) -> DataFrame:
        """Return the table of a `Filtered`, with a column for each mode's probability."""
        return with_modes(super().to_dataframe(index, names=names), self.modes)


def with_modes(table: DataFrame, modes: Array) -> DataFrame:
    """Return a table with the columns mode0, mode1 and so on."""
    columns = {f"mode{k}": jax.device_get(modes)[..., k].ravel() for k in range(modes.shape[-1])}
    if clashes := sorted(columns.keys() & set(table.columns)):
        raise ValueError(f"names clash with the columns of the modes' probabilities: {clashes}.")
    return table.assign(**columns)


def filter(
    model: SwitchingModel, y: ArrayLike, u: InputsLike = None, *, method: Method | None = None
) -> FilteredModes:
    """Run the IMM, and keep every row."""
    data = read_data(model, y, u)
    plan = plan_for(method, model, data.y.shape[-1])
    ready: PyTree = staged_for(model, data)
    result = apart_from_failures(_filter, ready, data, plan)
    announce(result.status, "filter", data.warned)
    result = evolve(result, _space=model.state_space)
    for holder in result, result.predicted, result.last:
        dated(holder, index_of(data))
    for mode in model.models:
        remember_regressors(result.last, mode)
    return result


@jax.jit
def _filter(model: SwitchingModel, data: Data, plan: Plan) -> FilteredModes:
    bank: PyTree = system_for(model, data)
    n, m, count = bank.motion.size, bank.sensor.size, len(bank.modes)
    require_history("filter", bank, data, 4 + (count + 1) * m * m // (n * n))

    def one(inputs: Inputs) -> FilteredModes:
        run = driver.run(bank, plan, inputs, keep=_keep)
        rows, matrices = run.kept
        last: PyTree = run.last
        return FilteredModes(
            **rows,
            last=nan_if(failed(run.status), shown(bank.motion.space, last)),
            log_likelihood=run.log_likelihood,
            status=run.status,
            _matrices={name: assemble(PerStep, array=a) for name, a in matrices.items()},
            _rule=plan.outliers,
            _space=None,
            _form=plan.base_form,
        )

    return each_sequence(one, bank, plan, data)


def _keep(row: MixedRow) -> PyTree:
    evidence, chances, inputs = row.evidence, row.before_reading.chances, row.inputs
    predictions = Predictions(
        chances.logs,
        stack([own.evidence.innovation for own in row.by_mode]),
        stack(
            [measurement_cov(own.predicted.spread, *own.evidence.sensor[1:]) for own in row.by_mode]
        ),
    )
    posterior = row.after_reading.chances.values
    hs = [row.bank.maps(k, inputs.varying, inputs.u)[1] for k in range(len(row.by_mode))]
    residuals = stack([residual_of(h, inputs.y, inputs.present, row.filtered.mean) for h in hs])
    rows = {
        "mean": row.filtered.mean,
        "cov": cov_of(row.filtered.spread),
        "modes": posterior,
        "predicted": belief(*row.predicted),
        "innovation": innovation_of(evidence),
        "nis": evidence.nis,
        "log_likelihoods": evidence.log_likelihood,
        "residual": mean_residual(posterior, residuals),
        "rejected": evidence.rejected,
        "_weights": evidence.weights,
        "_predictions": predictions,
        "_error_cross_cov": average(posterior, stack([*map(_error_cross_cov, row.by_mode)])),
    }
    return nan_if(row.failed, rows), {"H": evidence.sensor.matrix, "R": evidence.sensor.noise}


def _error_cross_cov(row: Row) -> Array:
    """Return (I - K H) F P: the covariance of one mode's errors after a row and before it."""
    moved = matmul(row.motion.matrix, finite_cov(row.before.spread))
    H = jnp.where(row.evidence.seen[:, None], row.evidence.sensor.matrix, 0)
    return moved - matmul(row.evidence.gain, matmul(H, moved))


def mean_residual(probabilities: Array, residuals: Array) -> Array:
    """Average the modes' residuals. The NaN of a missing channel stays out of the derivatives."""
    missing = jnp.isnan(residuals)
    return jnp.where(
        missing.any(0), jnp.nan, average(probabilities, jnp.where(missing, 0, residuals))
    )


def log_likelihood(
    model: SwitchingModel, y: ArrayLike, u: InputsLike = None, *, method: Method | None = None
) -> Array:
    """Run the IMM, and keep no history."""
    data = read_data(model, y, u)
    plan = plan_for(method, model, data.y.shape[-1])
    if is_tracing():  # nothing can warn, and the status is not returned
        plan = evolve(plan, monitored=False)
    ready: PyTree = staged_for(model, data)
    result = apart_from_failures(_likelihood, ready, data, plan)
    announce(result.status, "log_likelihood", data.warned)
    return result.value


@jax.jit
def _likelihood(model: SwitchingModel, data: Data, plan: Plan) -> Likelihood:
    bank: PyTree = system_for(model, data)

    def one(inputs: Inputs) -> Likelihood:
        run = driver.run(bank, plan, inputs)
        return Likelihood(run.log_likelihood, run.status)

    return each_sequence(one, bank, plan, data)
