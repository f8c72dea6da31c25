"""The filter that applies one gain at every row."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.memory import require_room
from jkf._base.records import Record
from jkf._base.types import ArrayLike, InputsLike
from jkf._base.verbs import verb
from jkf._engine import driver
from jkf._engine.batches import apart_from_failures, each_sequence, system_for
from jkf._engine.driver import Inputs, Row
from jkf._engine.failures import nan_after_failure
from jkf._engine.outputs import innovation_of
from jkf._engine.status import Status, announce
from jkf._gaussian.diffuse import is_diffuse
from jkf._linalg.factor import ldl
from jkf._linalg.products import diagonal, restrict
from jkf._model.data import Data, read_data
from jkf._model.models import LinearModel
from jkf._step.forms.fixed_gain import FixedForm
from jkf._step.method import Plan, plan_for


class Tracked(Record):
    """A fixed-gain run. Arrays have one row per row of `y`, after the batch's axis if there is one.

    It has no covariances: those of the steady state hold once the start and any gap have faded.

    Attributes:
        mean: the filtered means, (T, n).
        innovation: y minus its prediction, (T, m); NaN where y is missing.
        status: a `Status`. If the run failed, the rows from `status.step` on are NaN.
    """

    mean: Array
    innovation: Array
    status: Status

    def __repr__(self) -> str:
        return f"Tracked(mean of shape {np.shape(self.mean)}, status: {self.status})"


@verb
def track(model: LinearModel, steady: tuple[Array, ...], y: ArrayLike, u: InputsLike) -> Tracked:
    """Filter from the prior's mean, given the steady gain, its two covariances and S."""
    if is_diffuse(model.prior):
        raise ValueError(
            "The model's prior is Diffuse, but a fixed gain needs a mean to start from. Use "
            "model.replace(prior=jkf.Gaussian(mean, cov)) in jkf.steady_state, or use jkf.filter."
        )
    data = read_data(model, y, u)
    result = apart_from_failures(
        _track, model, data, plan_for(None, model, data.y.shape[-1]), steady
    )
    announce(result.status, "SteadyState.filter")
    return result


@jax.jit
def _track(model: LinearModel, data: Data, plan: Plan, steady: tuple[Array, ...]) -> Tracked:
    system, dtype = system_for(model, data), data.y.dtype
    gain, predicted, filtered, S = (matrix.astype(dtype) for matrix in steady)
    n, m = gain.shape
    require_room(
        f"The fixed-gain filter on {data.runs:,} sequence(s) of {data.steps:,} rows and {n} states",
        data.runs * data.steps * (n + m) * dtype.itemsize,
        "Go in pieces, each with the previous piece's last mean in its prior.",
    )
    form = FixedForm(gain, predicted, filtered, ldl(restrict(S, diagonal(S) != jnp.inf)))

    def keep(row: Row) -> tuple[Array, Array]:
        return row.filtered.mean, innovation_of(row.evidence)

    def one(inputs: Inputs) -> Tracked:
        run = driver.run(system, plan, inputs, keep=keep, form=form)
        mean, innovation = nan_after_failure(run.status, run.kept)
        return Tracked(mean, innovation, run.status)

    return each_sequence(one, system, plan, data)
