"""`score`: how well a model predicts readings that it was not given."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base import options
from jkf._base.arrays import readable
from jkf._base.records import Record, is_traced, static
from jkf._base.types import ArrayLike, InputsLike, PyTree
from jkf._base.verbs import verb
from jkf._base.warn import warn
from jkf._consistency.text import listed, wrapped
from jkf._engine.batches import each_model, each_sequence, system_for
from jkf._engine.driver import Inputs
from jkf._engine.failures import measurement_cause
from jkf._engine.status import Cause, Status, announce, failed, replaced_if, status_of
from jkf._gaussian.gaussian import LOG_TWO_PI
from jkf._inference import filtering, smoothing
from jkf._linalg.factor import ldl, reciprocal, safe_sqrt
from jkf._linalg.products import as_matrix, diagonal, matmul, matvec, restrict, symmetrise
from jkf._model.data import Data, read_data
from jkf._model.models import Model
from jkf._model.staged import staged_for
from jkf._model.system import System
from jkf._step.method import Method, Plan, plan_for
from jkf._step.sensors import difference, masked
from jkf._xla.loops import in_blocks


class Score(Record):
    """How well held-out readings were predicted. Print it for a report.

    A batch has one score for each sequence, on a leading axis.

    Attributes:
        innovation: each held-out reading minus its prediction, (T, m); NaN elsewhere.
        nis: the NIS of each row's held-out readings, (T,); NaN for a row that has none.
        rmse: the root mean squared innovation of each channel, (m,); NaN if none was held out.
        log_likelihood: the sum over rows of the Gaussian log density of the row's held-out
            readings; -inf if the run failed.
        status: a `Status`.
    """

    innovation: Array
    nis: Array
    rmse: Array
    log_likelihood: Array
    status: Status
    _unpredictable: Array  # how many held-out readings depend on a state that is still diffuse
    _smoothed: bool = static()

    def __repr__(self) -> str:
        return "Score(traced)" if is_traced(self) else jax.device_get(self)._text()

    def _text(self) -> str:
        who = "smoother" if self._smoothed else "filter"
        innovation = np.asarray(self.innovation).reshape(-1, self.innovation.shape[-1])
        scored = ~np.isnan(innovation)
        rows, readings, counts = scored.any(1).sum(), scored.sum(), scored.sum(0)
        pooled = f" of {self.log_likelihood.size} sequences" if self.log_likelihood.ndim else ""
        lines = [f"Score of the {who}: {readings:,} held-out readings in {rows:,} rows{pooled}"]
        notes = [] if self.status else [f"The run is not ok: {self.status}"]
        if readings:
            squares = np.nansum(innovation**2, 0) / np.where(counts, counts, np.nan)
            together = f" (together {np.nansum(squares) ** 0.5:.3g})" * int((counts > 0).sum() > 1)
            nis = np.nansum(self.nis)
            lines += [
                f"  RMSE by channel: {listed(np.sqrt(squares))}{together}",
                f"  mean NIS: {nis / rows:.3g} (ideal {readings / rows:.3g})",
                f"  log-likelihood: {np.sum(self.log_likelihood):.6g}",
            ]
            ratio = np.sqrt(nis / readings)
            notes.append(f"The errors are {ratio:.3g} times as large as the {who} expects.")
        if count := np.sum(self._unpredictable):
            notes.append(f"{count:,} reading(s) were not scored: the Diffuse state was unknown.")
        return "\n".join(lines + wrapped(iter(notes), "- "))


@verb
def score(
    model: Model,
    y: ArrayLike,
    u: InputsLike = None,
    *,
    holdout: ArrayLike,
    smooth: bool = False,
    method: Method | None = None,
) -> Score:
    """Run without some readings, and measure how well they are predicted.

    The filter predicts a held-out reading from the other readings up to and including its row. The
    smoother predicts it from all the other readings. An outlier rule applies only to the readings
    that are used: every held-out one counts in full.

    Args:
        model: a `LinearModel` or a `NonlinearModel`.
        y: all the measurements, as for `filter`, with the held-out ones in place.
        u: the inputs, as for `filter`.
        holdout: booleans that mark what to score and not use: (T,) for whole rows, or (T, m). The
            sequences of a batch share them, unless the shape is (N, T, m) or (N, T, 1).
        smooth: whether to score the smoother, and not the filter.
        method: a `Method`.

    Returns:
        A `Score`.

    Examples:
        >>> model = jkf.LinearModel(F=1, Q=0, H=1, R=1, prior=jkf.Gaussian(0, 1))
        >>> round(float(jkf.score(model, [2.0, 4.0], holdout=[False, True]).rmse[0]), 3)
        3.0

    References:
        de Jong, "A cross-validation filter for time series models", Biometrika 75(3), 1988.
    """
    smooth = options.flag("smooth", smooth)
    data = read_data(model, y, u)
    held = _read_holdout(holdout, data.y)
    verb = smoothing.smooth if smooth else filtering.filter
    run = verb(model, jnp.where(held, jnp.nan, data.y), u, method=method)
    result = _score(
        staged_for(model, data),
        data,
        plan_for(method, model, data.y.shape[-1]),
        _Estimates(held, run.mean, run.cov, run.weights),
        run.status,
        smooth,
    )
    if not is_traced(result) and run.status:  # else the run has already warned
        announce(result.status, "score")
        if result.status and np.isnan(result.nis).all():
            warn(
                "jkf.score: no reading was scored, as each held-out one has an infinite variance. "
                "Hold out later rows, where a Diffuse state is known, or channels with a finite R."
            )
    return result


def _read_holdout(holdout: ArrayLike, y: Array) -> Array:
    """Return a mask with the shape of `y`."""
    mask = holdout if isinstance(holdout, jax.Array) else np.asarray(holdout)
    steps, channels = y.shape[-2:]
    if mask.dtype != bool:
        raise TypeError(
            f"holdout must be booleans, but it holds {mask.dtype}. To hold out rows by their "
            f"numbers, pass np.isin(np.arange({steps}), rows)."
        )
    allowed = dict.fromkeys([(steps,), (steps, channels), y.shape, (steps, 1), (*y.shape[:-1], 1)])
    if mask.shape not in allowed:
        raise ValueError(
            f"holdout must have one of the shapes {', '.join(map(str, allowed))} to match y, but "
            f"it has {mask.shape}. Give one boolean for each row, or for each reading."
        )
    mask = mask[:, None] if mask.ndim == 1 else mask
    marks, values = readable(mask), readable(y)
    if marks is not None and values is not None and not (marks & ~np.isnan(values)).any():
        raise ValueError(
            "holdout marks no reading: it is False wherever y has a value. Pass y with the "
            "held-out readings still in it, and mark them True."
        )
    return jnp.broadcast_to(mask, y.shape)


class _Estimates(NamedTuple):
    """What the run without the held-out readings gave for each row."""

    held: Array
    mean: Array
    cov: Array
    weights: Array | None


class _Miss(NamedTuple):
    """One row's held-out readings against their prediction."""

    innovation: Array  # 0 where not scored
    scored: Array
    nis: Array
    log_likelihood: Array
    cause: Array
    unpredictable: Array


@functools.partial(jax.jit, static_argnames="smoothed")
def _score(
    model: Model, data: Data, plan: Plan, estimates: _Estimates, status: Status, smoothed: bool
) -> Score:
    def misses(model: Model, data: Data, estimates: _Estimates) -> _Miss:
        system = system_for(model, data)
        block = max(1, 2**20 // (system.motion.size + system.sensor.size) ** 2)

        def rows_of(inputs: Inputs) -> PyTree:
            return in_blocks(lambda row: _miss(system, plan, row), inputs, block)

        return each_sequence(rows_of, system, plan, data, estimates)

    rows = each_model(misses, model, data, plan, estimates)
    # A failure at a held-out reading is reported unless the run itself had failed.
    first = jnp.argmax(rows.cause > 0, -1)
    own = status_of(jnp.take_along_axis(rows.cause, first[..., None], -1)[..., 0], first)
    status = replaced_if(~own.ok & ~failed(status), status, own)
    counts = rows.scored.sum(-2).astype(rows.nis.dtype)
    squares = jnp.square(rows.innovation).sum(-2) * reciprocal(counts, counts > 0)
    return Score(
        innovation=jnp.where(rows.scored, rows.innovation, jnp.nan),
        nis=jnp.where(rows.scored.any(-1) & (rows.cause == 0), rows.nis, jnp.nan),
        rmse=jnp.where((counts > 0) & ~failed(status)[..., None], safe_sqrt(squares), jnp.nan),
        log_likelihood=jnp.where(failed(status), -jnp.inf, rows.log_likelihood.sum(-1)),
        status=status,
        _unpredictable=rows.unpredictable.sum(-1),
        _smoothed=smoothed,
    )


def _miss(system: System, plan: Plan, row: Inputs) -> _Miss:
    held, mean, cov, weights = row.extra
    h = system.sensor.at(row.varying, row.u)
    diffuse = diagonal(cov) == jnp.inf
    cov = restrict(cov, ~diffuse, 0)
    if h.matrix is not None:
        value, H, R = h(mean), h.matrix, h.cov
    else:  # A held-out reading must not move the point at which h is linearised.
        value, H, R = plan.linearize.measurement(h, mean, cov, lambda _: jnp.zeros_like(cov[0]))
    innovation, seen = difference(h, row.y, row.present & held, value)
    if R.ndim > 1:
        residual, used = difference(h, row.y, row.present & ~held, value)
        used &= weights > 0.5  # an outlier says nothing about the other channels' noise
        H, R, explained = _given_used_channels(H, as_matrix(R), seen, used, residual)
        innovation -= explained
    unpredictable = seen & ((H != 0) & diffuse[None, :]).any(1)
    scored = seen & ~unpredictable
    innovation = jnp.where(scored, innovation, 0)
    form = plan.base_form
    update = form.update(form.lift(cov), *masked(H, R, scored), innovation)
    terms = update.log_det + update.nis + scored.sum().astype(cov.dtype) * LOG_TWO_PI
    singular = Cause.SINGULAR_R if form.inverts_r else Cause.SINGULAR
    cause = jnp.where(
        jnp.isfinite(terms), update.singular * int(singular), int(measurement_cause(system.linear))
    )
    return _Miss(
        innovation, scored, update.nis, -terms / 2, cause * scored.any(), unpredictable.sum()
    )


def _given_used_channels(
    H: Array, R: Array, held: Array, used: Array, residual: Array
) -> tuple[Array, Array, Array]:
    """Remove from the held-out channels the noise that they share with the row's used channels.

    With A = R_hu R_uu^-1, the reading y_h - A y_u has noise that is independent of all the data
    that was used. Return its H and R, and the part of the innovation that A explains.
    """
    H, R = masked(H, R, held | used)
    shared = jnp.where(used[:, None] & held[None, :], R, 0)
    A = ldl(restrict(R, used)).solve(shared).T
    explained = matvec(A, jnp.where(used, residual, 0))
    return H - matmul(A, H), symmetrise(R - matmul(A, shared)), explained
