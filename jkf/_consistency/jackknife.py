"""`jackknife`: error bars from the runs that each leave out one group of readings."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jkf._base import options
from jkf._base.arrays import as_array, readable
from jkf._base.memory import memory_limit
from jkf._base.progress import progress_bar
from jkf._base.records import is_traced
from jkf._base.types import ArrayLike, InputsLike, PyTree
from jkf._base.verbs import quick_verb
from jkf._base.warn import warn
from jkf._consistency.jackknife_report import Jackknife
from jkf._consistency.widening import GroupEffect, Scatter, compare, widen, widening_factor
from jkf._engine.failures import nan_after_failure
from jkf._engine.status import Cause, Status, failed
from jkf._inference.filtering import filter
from jkf._linalg.factor import reciprocal, safe_sqrt
from jkf._model.data import Data, read_data
from jkf._model.functions import prepared_space
from jkf._model.models import Model
from jkf._model.staged import staged_for
from jkf._step.method import Method
from jkf._xla import control

_FEWEST_GROUPS = 3
_BLOCK_RUNS, _BLOCK_BYTES = 8, 2**28  # the most that is filtered at once
_FALSE_ALARM = 0.01  # the chance, at most, of naming a suspect when the model is right


@quick_verb
def jackknife(
    model: Model,
    y: ArrayLike,
    u: InputsLike = None,
    *,
    groups: ArrayLike,
    window: int | None = None,
    method: Method | None = None,
    progress: bool | None = None,
) -> Jackknife:
    """Filter once without each group of readings, and widen the covariance by how far that moves.

    A group is a set of readings whose errors may persist together: those of one landmark, satellite
    or sensor. A filter assumes that such errors average out, and its innovations cannot show that
    they do not. The jackknife needs no true states. It cannot see an error that all groups share,
    and it is somewhat cautious when the model is right.

    Args:
        model: a `LinearModel` or a `NonlinearModel`.
        y: one sequence of measurements, (T, m). For a batch, use `jax.vmap`.
        u: the inputs, as for `filter`.
        groups: integer labels that broadcast to (T, m): one for each channel, (m,), or for each
            row, (T, 1). At least 3 groups must have readings. They cannot be traced.
        window: the shifts are averaged over time, with weights that fall to zero this many rows
            before and after each row. By default it is a fifth of the rows.
        method: a `Method`, for every run.
        progress: whether to show a progress bar; by default, on a terminal if the work is slow.

    Returns:
        A `Jackknife`.

    Examples:
        >>> model = jkf.LinearModel(F=1, Q=1e-4, H=[[1]] * 5, R=1, prior=jkf.Gaussian(0, 100))
        >>> y = [[0.0, 0.1, -0.1, 3.0, 0.0]] * 50  # sensor 3 has an offset
        >>> result = jkf.jackknife(model, y, groups=[0, 1, 2, 3, 4])
        >>> result.groups[result.suspect].tolist()
        [3]

    References:
        Künsch, "The jackknife and the bootstrap for general stationary observations", Annals of
        Statistics 17(3), 1989.
        Cook, "Detection of influential observation in linear regression", Technometrics 19(1),
        1977.
    """
    data = read_data(model, y, u)
    if data.y.ndim == 3:
        raise ValueError(
            f"jkf.jackknife takes one sequence, (T, m), but y has shape {data.y.shape}. Call it "
            "on each sequence, in a loop or with jax.vmap."
        )
    labels, members = _read_groups(groups, data.y)
    window = max(1, data.steps // 5) if window is None else options.count("window", window)
    if window > data.steps:
        raise ValueError(f"window must be at most the {data.steps} rows of y, not {window}.")
    with progress_bar("jkf.jackknife", len(labels), progress) as report:
        report(0, "groups")
        filtered = filter(model, y, u, method=method)
        mean, cov = filtered.mean, filtered.cov
        leave_out = functools.partial(
            _leave_out, staged_for(model, data), data, method, members, mean, cov
        )
        scatter = Scatter(jnp.zeros_like(cov), jnp.zeros_like(cov[:, 0]))
        blocks = _blocks(len(labels), data, cov)
        if is_traced(filtered):
            scatter, results = control.scan(leave_out, scatter, blocks)
        else:
            done = []
            for block in blocks:
                scatter, result = jax.block_until_ready(leave_out(scatter, block))
                done.append(result)
                report(int(block.max()) + 1, "groups")
            results = jax.tree.map(lambda *parts: np.stack(parts), *done)
    effects, statuses = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: len(labels)], results)
    fields = _summarise(mean, cov, filtered.status, scatter, effects, statuses, window)
    result = Jackknife(**fields, filtered=filtered, groups=jnp.asarray(labels))
    if not is_traced(result) and filtered.status and not result.status:  # else filter has warned
        warn(f"jkf.jackknife: {result._problem()}")
    return result


def _read_groups(groups: ArrayLike, y: Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels that have readings, and each reading's index among those labels."""
    if is_traced(groups):
        raise TypeError(
            "groups cannot be traced, as their number sets the result's shape. Keep them in a "
            "NumPy array that is not an argument of the transformed function."
        )
    if any(isinstance(label, str) for label in np.ravel(np.asarray(groups, object))[:1]):
        raise TypeError(
            "groups must be integers, not text. Number the labels with "
            "names, groups = np.unique(labels, return_inverse=True)."
        )
    given = np.asarray(as_array("groups", groups))
    steps, channels = y.shape
    if given.shape not in [(), (1,), (channels,), (1, channels), (steps, 1), y.shape]:
        fix = " For a label on each row, pass groups[:, None]." if given.shape == (steps,) else ""
        raise ValueError(
            f"groups must have a label for each channel, ({channels},), for each row, "
            f"({steps}, 1), or for each reading, {y.shape}, but it has shape {given.shape}.{fix}"
        )
    values = readable(y)
    # If y is traced, only a missing label shows that there is no reading.
    present = ~np.isnan(np.broadcast_to(given, y.shape) if values is None else values)
    labels = np.unique(np.broadcast_to(given, y.shape)[present]).astype(float)
    whole = (labels == np.round(labels)) & (np.abs(labels) < 2**31)
    if not whole.all():
        raise ValueError(
            f"groups must label each reading with a 32-bit integer, but one has "
            f"{labels[~whole][0]}. To number other labels, use np.unique(..., return_inverse=True)."
        )
    if len(labels) < _FEWEST_GROUPS:
        raise ValueError(
            f"groups must name at least {_FEWEST_GROUPS} groups that have readings, but it names "
            f"{len(labels)}. The jackknife measures how groups disagree: one has nothing to "
            "disagree with, and two cannot show which is wrong. Give each landmark, satellite or "
            "sensor its own label. With fewer sources, test the error bars with jkf.score."
        )
    return labels.astype(np.int32), np.searchsorted(labels, given).astype(np.int32)


def _blocks(count: int, data: Data, cov: Array) -> np.ndarray:
    """Split the groups' indices into equal blocks that fit in memory, padded with -1."""
    run_bytes = (6 * cov.size + 2 * data.y.size) * cov.dtype.itemsize
    room = min(_BLOCK_BYTES, memory_limit() / 4)
    blocks = math.ceil(count / np.clip(room // run_bytes, 1, _BLOCK_RUNS))
    indices = np.arange(blocks * math.ceil(count / blocks), dtype=np.int32)
    return np.where(indices < count, indices, -1).reshape(blocks, -1)


@jax.jit
def _leave_out(
    model: Model,
    data: Data,
    method: Method | None,
    members: Array,
    mean: Array,
    cov: Array,
    scatter: Scatter,
    block: Array,
) -> tuple[Scatter, tuple[GroupEffect, Status]]:
    """Filter without each group in `block`, and add the shifts to `scatter`."""
    space = prepared_space(getattr(model, "state_space", None), mean.dtype)

    def without(group: Array) -> PyTree:
        run = filter(model, jnp.where(members == group, jnp.nan, data.y), data.u, method=method)
        effect, shifts, variances = compare(cov, run.cov, jax.vmap(space.minus)(run.mean, mean))
        return (effect, run.status), jnp.where(group < 0, 0, shifts), variances

    results, shifts, variances = jax.vmap(without)(block)
    return scatter.add(shifts, variances), results


@functools.partial(jax.jit, static_argnames="window")
def _summarise(
    mean: Array,
    cov: Array,
    status: Status,
    scatter: Scatter,
    effects: GroupEffect,
    statuses: Status,
    window: int,
) -> dict[str, PyTree]:
    moves = effects.expected > 0
    squares = effects.observed * reciprocal(effects.expected, moves)
    # The median, so that one faulty group widens only the directions in which it pulls.
    excess = jnp.nan_to_num(jnp.nanmedian(jnp.where(moves, squares, jnp.nan)))
    influence = jnp.where(moves, safe_sqrt(squares), jnp.nan)
    status = _overall(status, statuses)
    mean, wide = nan_after_failure(status, (mean, widen(cov, scatter, excess, window)))
    return {
        "mean": mean,
        "cov": wide,
        "status": status,
        "factor": widening_factor(cov, wide),
        "shift": effects.shift,
        "influence": influence,
        "suspect": _suspects(influence),
        "_essential": effects.essential,
        "_statuses": statuses,
    }


def _overall(status: Status, statuses: Status) -> Status:
    """Return the earliest failure, or else the filter's status, or else an undetermined state.

    A lock-out in a run without one group is not a failure: it only widens the error bars.
    """
    every = jax.tree.map(jnp.append, status, statuses)
    broke, unknown = failed(every), every._cause == int(Cause.NEVER_PINNED)
    earliest = jnp.argmin(jnp.where(broke, every.step, jnp.iinfo(jnp.int32).max))
    index = jnp.where(broke.any(), earliest, jnp.where(status.ok, jnp.argmax(unknown), 0))
    return jax.tree.map(lambda field: field[index], every)


def _suspects(influence: Array) -> Array:
    """Say which groups' influence is both far above the others' and too large for chance."""
    count = len(influence)
    others = jnp.where(np.eye(count, dtype=bool), jnp.nan, influence[None, :])
    # A faulty group also raises each other group's influence, to about 1 / (count - 1) of its own.
    far_above = influence > min(3, count / 2) * jnp.nanmedian(others, axis=1)
    # An influence varies most if all its rows share one normal error, so that sets the limit.
    return far_above & (influence > -float(ndtri(_FALSE_ALARM / (2 * count))))
