"""One step back in time, by whichever of two equal formulas keeps more digits on that row.

By the gain (Rauch, Tung and Striebel): the earlier state is "measured" through F with noise Q, an
ordinary update with gain G and covariance C, and P_smoothed = C + G P_later G'. That sum of squares
is safe after a wide prior, and every form and the diffuse start supply it. But it inverts the
predicted covariance, and so amplifies rounding where a stable mode gets no noise.

By the adjoint (Bryson and Frazier): P_smoothed = P - P L P, where L is the information that later
rows hold. It inverts nothing and is the cheaper, but it cancels after a wide prior.

References:
    Rauch, Tung and Striebel, "Maximum likelihood estimates of linear dynamic systems", 1965.
    Bierman, "Fixed interval smoothing with discrete measurements", 1973, for the adjoint.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.types import PyTree
from jkf._engine.driver import Row
from jkf._engine.precision import TOLERANCE
from jkf._gaussian.spread import (
    PartlyDiffuse,
    Spread,
    cov_of,
    diffuse_image,
    finite_cov,
    is_factored,
    variances_of,
)
from jkf._linalg.factor import ldl, reciprocal, rounding
from jkf._linalg.products import as_matrix, diagonal, matmul, matvec, outer, sandwich, symmetrise
from jkf._linalg.tangents import flush, negligible
from jkf._model.system import System
from jkf._step.protocols import Form, Update
from jkf._step.step import State


class Adjoint(NamedTuple):
    """The gradient and minus the Hessian of later rows' log-likelihood, in a filtered mean."""

    pull: Array
    information: Array


class ForwardRow(NamedTuple):
    """What the forward pass leaves of one row for the way back."""

    before: State
    predicted_mean: Array
    motion: tuple[Array, Array] | None  # F and Q, unless the model has them
    closed_loop: Array  # (I - K H) F
    own: Adjoint  # of this row alone
    failed: Array  # whether the filter had failed
    varying: PyTree = None
    u: PyTree = None


class Step(NamedTuple):
    """The smoothed state before a row, and its covariance with the one after."""

    shift: Array  # from the filtered mean
    spread: Spread
    cross: Array
    loss: Array  # how many times the type's rounding the covariance's relative error is
    errors: Array  # the error in the covariance, as a matrix, which the next gain will act on


def forward_row(system: System, row: Row) -> ForwardRow:
    """Return what smoothing needs of a row."""
    (_, F, Q), evidence = row.motion, row.evidence
    HF = matmul(jnp.where(evidence.seen[:, None], evidence.sensor.matrix, 0), F)
    weighted = matmul(evidence.sensitivity, F).T
    own = Adjoint(matvec(weighted, evidence.innovation), matmul(weighted, HF))
    motion = None if system.linear else (F, Q)
    return ForwardRow(
        row.before, row.predicted.mean, motion, F - matmul(evidence.gain, HF), own, row.failed
    )


def with_cov(spread: Spread, cov: Array) -> Spread:
    """Return a spread with the same unknown directions, a new covariance and no factor."""
    return (
        PartlyDiffuse(cov, spread.unknown, jnp.asarray(False))
        if isinstance(spread, PartlyDiffuse)
        else cov
    )


def pull_back(link: ForwardRow, later: Adjoint) -> Adjoint:
    """Return the adjoint before a row, from the one after it."""
    back = link.closed_loop.T
    information = matmul(back, matmul(later.information, link.closed_loop))
    return Adjoint(link.own.pull + matvec(back, later.pull), link.own.information + information)


def by_adjoint(link: ForwardRow, later_cov: Array, later: Adjoint, earlier: Adjoint) -> Step:
    """Step back, given the row's filtered covariance."""
    P = finite_cov(link.before.spread)
    cov = symmetrise(P - matmul(matmul(P, earlier.information), P))
    kept = link.closed_loop - matmul(later_cov, matmul(later.information, link.closed_loop))
    moments = matvec(P, earlier.pull), with_cov(link.before.spread, cov), matmul(kept, P)
    P, cov, information = lax.stop_gradient((P, cov, earlier.information))
    terms = jnp.square(matvec(jnp.abs(P), jnp.sqrt(jnp.abs(diagonal(information)))))
    left = jnp.maximum(diagonal(cov), jnp.finfo(P.dtype).eps * terms)
    loss = jnp.where(terms == 0, 0, terms / left)
    errors = as_matrix(jnp.finfo(P.dtype).eps * left)
    return Step(*moments, jnp.where(jnp.isnan(loss), jnp.inf, loss).max(), errors)


def _diffuse(link: ForwardRow) -> Array | bool:
    """Say whether the row ran in the augmented filter, which gives no adjoint."""
    return isinstance(link.before.spread, PartlyDiffuse) and ~link.before.spread.collapsed


def doubtful(link: ForwardRow, loss: Array) -> Array:
    """Say whether the adjoint may have lost over a quarter of the digits."""
    return (loss > jnp.finfo(loss.dtype).eps ** -0.25) | _diffuse(link)


def _motion(system: System, link: ForwardRow) -> tuple[Array, Array]:
    f = system.motion.at(link.varying, link.u)
    if link.motion is not None:
        return link.motion
    assert f.matrix is not None
    return f.matrix, f.cov


def prefers_gain(system: System, link: ForwardRow, later_cov: Array, loss: Array) -> Array:
    """Say whether the gain would amplify the rounding in `later_cov` by less than `loss`."""
    F, Q = _motion(system, link)
    predicted = lax.stop_gradient(sandwich(F, finite_cov(link.before.spread), Q))
    pivots = ldl(predicted).pivots
    if is_factored(link.before.spread):
        # A factor resolves, and so amplifies along, directions that a covariance drops.
        pivots = jnp.maximum(pivots, rounding(pivots.dtype) * diagonal(predicted))
    return ((diagonal(later_cov) * reciprocal(pivots, pivots > 0)).max() < loss) | _diffuse(link)


def look_back(system: System, form: Form, link: ForwardRow, later_mean: Array) -> Update:
    """Condition the state before a row on the state after it being `later_mean`."""
    surprise = system.motion.space.minus(later_mean, link.predicted_mean)
    return form.update(link.before.spread, *_motion(system, link), surprise)


def by_gain(back: Update, later: Spread, errors: Array) -> Step:
    """Step back, given the smoothed spread after the row, and the `errors` that it has."""
    later_cov = finite_cov(later)
    spread = with_cov(back.spread, sandwich(back.gain, later_cov, finite_cov(back.spread)))
    if isinstance(later, PartlyDiffuse) and isinstance(spread, PartlyDiffuse):
        # An entry of the gain that is only rounding must not make a known state unknown.
        own, other = lax.stop_gradient((variances_of(spread), diagonal(later_cov)))
        tiny = rounding(own.dtype) ** 2 * outer(own, reciprocal(other, other > 0))
        image = diffuse_image(flush(back.gain, back.gain**2 < tiny), later.unknown)
        spread = spread._replace(directions=spread.unknown + image)
    gain, variances = lax.stop_gradient((back.gain, variances_of(spread)))
    eps = jnp.finfo(gain.dtype).eps
    errors = sandwich(gain, errors, back.rounding.variances + eps * variances)
    loss = (diagonal(errors) * reciprocal(variances, variances > 0)).max() + back.rounding.in_s
    return Step(back.shift, spread, matmul(later_cov, back.gain.T), loss / eps, errors)


def proven_loss(system: System, link: ForwardRow, back: Update, later: Spread) -> Array:
    """Return the `loss` that a step by the gain shows by being at odds with the process noise.

    The smoothed noise x_later - F x cannot have a larger variance than Q. And no pivot of the
    predicted covariance is less than that of Q, so such a one is zero only if it was rounded away.
    """
    (F, Q), G, C, later_cov = lax.stop_gradient(
        (_motion(system, link), back.gain, finite_cov(back.spread), finite_cov(later))
    )
    left = np.eye(len(F), dtype=F.dtype) - matmul(F, G)
    implied = (matmul(left, later_cov) * left + matmul(F, C) * F).sum(1)
    variances = diagonal(later_cov)
    terms = matvec(F * F, diagonal(C)) + matvec(left * left, variances) + diagonal(Q)
    excess = implied - diagonal(Q) - rounding(F.dtype) * terms
    pinned = variances > 0
    if isinstance(later, PartlyDiffuse):
        pinned &= (later.unknown == 0).all()
    loss = (excess * reciprocal(variances, pinned)).max() / jnp.finfo(F.dtype).eps
    own = Q if Q.ndim == 1 else ldl(as_matrix(Q)).pivots
    dropped = (back.pivots == 0) & (own > negligible(F.dtype) * diagonal(Q))
    return jnp.where(dropped.any(), jnp.inf, loss)


def contradicts(gain: Step, adjoint: Step) -> Array:
    """Say whether the two steps differ by far more than the rounding in the gain's explains.

    The adjoint is no factor. So it can lose every digit on a row where a square-root filter loses
    few, and it then spoils the rows before, whose own `loss` does not show it.
    """
    eps = jnp.finfo(gain.loss.dtype).eps
    return _gap(gain, adjoint) > eps**0.5 + 10 * eps * gain.loss


def differ(gain: Step, adjoint: Step) -> Array:
    """Say whether the two steps differ by enough to matter, and by more than their own rounding."""
    explained = 10 * jnp.finfo(gain.loss.dtype).eps * (gain.loss + adjoint.loss)
    # The gaps of neighbouring rows add up, so each is held to a quarter of the tolerance.
    return _gap(gain, adjoint) > (TOLERANCE / 4) ** 2 + explained


def _gap(gain: Step, adjoint: Step) -> Array:
    """Return the largest difference between two steps, as a share of a variance."""
    gain, adjoint = lax.stop_gradient((gain, adjoint))
    variances = variances_of(gain.spread)
    gaps = jnp.abs(variances_of(adjoint.spread) - variances) + (adjoint.shift - gain.shift) ** 2
    return (gaps * reciprocal(variances, variances > 0)).max()


def underflows(system: System, link: ForwardRow) -> Array:
    """Say whether a predicted variance is too near the end of the type's range to divide by."""
    F, Q = lax.stop_gradient(_motion(system, link))
    before = jnp.sqrt(jnp.abs(lax.stop_gradient(variances_of(link.before.spread))))
    after, info = matvec(jnp.abs(F), before) + jnp.sqrt(diagonal(Q)), jnp.finfo(F.dtype)
    return ((after > 0) & (after < 32 * float(info.tiny) ** 0.5)).any()


def is_impossible(filtered: Spread, smoothed: Spread) -> Array:
    """Say whether a smoothed variance is negative, or well above the filtered one."""
    before, after = (diagonal(cov_of(spread)) for spread in (filtered, smoothed))
    return ((after < 0) | ((after > 1.1 * before) & (before > 0))).any()
