"""`sample`: whole paths from the posterior, by a simulation smoother.

The error of a smoother does not depend on the data. So simulate a run, smooth it, and add its error
to the real smoothed mean. That needs no inverse of Q, and no factor of a smoothed covariance.

References:
    Durbin and Koopman, "A simple and efficient simulation smoother for state space time series
    analysis", Biometrika 89(3), 2002.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base import options
from jkf._base.memory import require_room
from jkf._base.records import assemble, evolve
from jkf._base.types import ArrayLike, InputsLike, PyTree
from jkf._base.verbs import verb
from jkf._engine import backward, driver
from jkf._engine.batches import apart_from_failures, each_sequence, system_for
from jkf._engine.driver import Inputs
from jkf._engine.precision import smoothing_status
from jkf._engine.smoother import parallel_pass, sequential_pass
from jkf._engine.status import Status, announce, failed, first_of
from jkf._engine.validity import has_noiseless_reading
from jkf._gaussian.covariance import standard_normal
from jkf._gaussian.gaussian import belief, spread_of
from jkf._gaussian.spread import PartlyDiffuse, finite_cov, without_regression
from jkf._inference.filtering import require_history
from jkf._linalg.factor import root
from jkf._linalg.products import as_matrix, matvec
from jkf._model.data import Data, read_data
from jkf._model.models import LinearModel, Model
from jkf._model.staged import staged_for
from jkf._model.system import System, system
from jkf._model.wrappers import PerRun, PerStep
from jkf._step.method import Method, Plan, plan_for
from jkf._step.outliers.weighting import weighted_sensor
from jkf._step.sensors import masked
from jkf._xla import control
from jkf._xla.loops import in_blocks

_TOGETHER = 256  # draws that share one pass over the covariances


@verb
def sample(
    key: Array,
    model: Model,
    y: ArrayLike,
    u: InputsLike = None,
    *,
    draws: int = 1,
    method: Method | None = None,
) -> Array:
    """Draw whole paths of the state, given all the data.

    The paths have the mean and the covariances of `smooth`, and the right correlation between any
    two rows. For a nonlinear model they are drawn about the filter's linearisation. An outlier
    rule's weights are taken as given.

    Args:
        key: a JAX random key.
        model: the model. This and `y`, `u` and `method` are as for `filter`.
        draws: how many paths.

    Returns:
        The states, (draws, T, n), or (N, draws, T, n) for a batch. They are NaN if the run fails,
        or if the data does not pin a `Diffuse` state. Outside `jit` that also warns.
    """
    key, draws = options.random_key(key), options.count("draws", draws)
    data = read_data(model, y, u)
    plan = plan_for(method, model, data.y.shape[-1])
    keys = key if data.y.ndim == 2 else assemble(PerRun, u=jax.random.split(key, data.runs))
    result = apart_from_failures(_compiled(draws), staged_for(model, data), data, plan, keys)
    announce(result.status, "sample", data.warned)
    return result.paths


class _Drawn(NamedTuple):
    paths: Array
    status: Status


class _Linearised(NamedTuple):
    """The linear problem that the filter solved on one row, in the coordinates of the errors."""

    F: Array
    Q: Array
    H: Array
    R: Array
    used: Array
    gain: Array


@functools.lru_cache(maxsize=16)
def _compiled(draws: int) -> "jax.stages.Wrapped":
    return jax.jit(functools.partial(_sample, draws=draws))


def _sample(model: Model, data: Data, plan: Plan, keys: Array | PerRun, *, draws: int) -> _Drawn:
    checked = system_for(model, data)
    require_history("sample", checked, data, 10)
    size = data.runs * draws * data.steps * checked.motion.width * data.y.dtype.itemsize
    require_room(f"jkf.sample of {draws:,} paths", 2 * size, "Draw fewer at a time.")

    def one(inputs: Inputs) -> _Drawn:
        own = jax.random.split(inputs.extra, draws)
        return _paths(checked, plan, inputs._replace(extra=None), own)

    return each_sequence(one, checked, plan, data, keys.u if isinstance(keys, PerRun) else keys)


def _smoothed(system: System, plan: Plan, inputs: Inputs) -> tuple[Array, Status, _Linearised]:
    """Return the smoothed means, the status, and each row's linear problem."""

    def keep(row: driver.Row) -> tuple[backward.ForwardRow, _Linearised]:
        (_, F, Q), evidence = row.motion, row.evidence
        (H, R), used = masked(*evidence.sensor[1:], evidence.seen), evidence.seen
        if evidence.weights is not None:
            H, R = weighted_sensor(plan.outliers, row.predicted.spread, H, R, evidence.weights)
            used &= evidence.weights > 0
        local = _Linearised(F, as_matrix(Q), H, as_matrix(R), used, evidence.gain)
        return backward.forward_row(system, row), local

    run = driver.run(system, plan, inputs, keep=keep)
    links = run.kept[0]._replace(varying=inputs.varying, u=inputs.u)
    sweep = parallel_pass if plan.parallel else sequential_pass
    mean, cov, _, loss = sweep(system, plan.form(system.prior).for_smoothing(), links, run.last)
    noiseless = has_noiseless_reading(system.sensor, inputs.varying)
    unknown = isinstance(run.last.spread, PartlyDiffuse) and (run.last.spread.unknown != 0).any()
    status = first_of(run.status, smoothing_status(mean, cov, loss, noiseless))
    return jnp.where(failed(run.status) | unknown, jnp.nan, mean), status, run.kept[1]


def _paths(real: System, plan: Plan, inputs: Inputs, keys: Array) -> _Drawn:
    mean, status, rows = _smoothed(real, plan, inputs)
    (steps, m, n), dtype = rows.H.shape, mean.dtype
    spread = without_regression(spread_of(real.prior))
    roots = root(finite_cov(spread)), jax.vmap(root)(rows.Q), jax.vmap(root)(rows.R)
    # The start of a diffuse state does not matter, as the smoother's error does not depend on it.
    begun = spread.at_first_row if isinstance(spread, PartlyDiffuse) else False
    moves = (jnp.arange(steps) > 0) | ~jnp.asarray(begun)
    fields: dict[str, PyTree] = {
        name: assemble(PerStep, array=getattr(rows, name)) for name in "FQHR"
    }
    fields |= {"prior": belief(jnp.zeros(n, dtype), spread), "B": None, "D": None, "r_mean": None}
    plain = evolve(plan, outliers=None, validate=False, monitored=False)

    def error(key: Array) -> Array:
        normals = standard_normal(key, (steps + 1, n + m), dtype)

        # Known inputs do not change a smoother's error either. These cancel what the filter has
        # learnt, so that the simulated state stays as small as its error, even if F is unstable.
        def step(carry: tuple[Array, Array], row: PyTree) -> PyTree:
            (x, correction), (now, Q_root, R_root, normal, moved) = carry, row
            push = -matvec(now.F, correction)
            x = jnp.where(moved, matvec(now.F, x - correction) + matvec(Q_root, normal[:n]), x)
            y = jnp.where(now.used, matvec(now.H, x) + matvec(R_root, normal[n:]), 0)
            return (x, matvec(now.gain, y)), (x, y, push)

        start = matvec(roots[0], normals[0, :n]), jnp.zeros(n, dtype)
        x, y, pushes = control.scan(step, start, (rows, *roots[1:], normals[1:], moves))[1]
        model = assemble(LinearModel, **fields, q_mean=assemble(PerStep, array=pushes))
        simulated = system(model, None, steps, dtype)
        return x - _smoothed(simulated, plain, Inputs(y, rows.used, None, simulated.varying))[0]

    errors = in_blocks(error, keys, _TOGETHER)
    return _Drawn(jax.vmap(jax.vmap(real.motion.space.plus), (None, 0))(mean, errors), status)
