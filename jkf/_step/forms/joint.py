"""The update on all channels at once, and the one derivative that its arrangements share.

Every arrangement computes the same function of (P, H, R, v), so each can take the derivative of
the shortest, which is several times cheaper than what autodiff makes of an elimination.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jkf._gaussian.spread import Spread
from jkf._linalg.factor import LDL, ldl, rounding
from jkf._linalg.products import diagonal, matmul, matvec, outer, symmetrise
from jkf._linalg.tangents import flush
from jkf._step.protocols import Rounding, Update
from jkf._xla import control
from jkf._xla.kernels import once
from jkf._xla.limits import FUSED_STATES

Tangent: TypeAlias = Array | SymbolicZero


class Solved(NamedTuple):
    """An update, and the by-products that its derivative needs. Unused ones cost nothing."""

    shift: Array
    cov: Array
    gain: Array
    log_det: Array
    nis: Array
    precision: Array  # S^-1
    weighted: Array  # S^-1 v
    pivots: Array  # of S, with 0 for one that is zero to rounding

    @property
    def singular(self) -> Array:
        return ~(self.pivots > 0).all()


def as_update(one: Solved, spread: Spread, H: Array, rounding: Rounding) -> Update:
    """Return what a form reports of a solved update."""
    sensitivity, pivots = matmul(one.precision, H), lax.stop_gradient(one.pivots)
    return Update(
        one.shift,
        spread,
        one.gain,
        sensitivity,
        one.log_det,
        one.nis,
        one.singular,
        pivots,
        rounding,
    )


def solved(factors: LDL, gain: Array, cov: Array, innovation: Array) -> Solved:
    """Complete an update from the factors of S."""
    decorrelated = matvec(factors.inverse, innovation)
    return Solved(
        shift=matvec(gain, innovation),
        cov=cov,
        gain=gain,
        log_det=factors.log_det,
        nis=(decorrelated * factors.weights * decorrelated).sum(),
        precision=matmul(factors.inverse.T, factors.weights[:, None] * factors.inverse),
        weighted=matvec(factors.inverse.T, factors.weights * decorrelated),
        pivots=factors.pivots,
    )


def magnitude(P: Array, H: Array, R: Array) -> Array:
    """Return the size of the terms in each channel's variance, against which it may be zero."""
    return matvec(H * H, diagonal(P)) + diagonal(R)


def pinned_exactly(P: Array, H: Array, R: Array, gain: Array, after: Array, floor: float) -> Array:
    """Say which states a noiseless channel has left with a variance that is only rounding.

    Left as it is, that residue would pass for a real variance, and hide a singular S later on. A
    residue that earlier rows left is not marked, whatever its sign: zeroing its covariances would
    add an error as large as itself on every row, and those errors compound.
    """
    variances, noise = diagonal(P), diagonal(R)
    from_noise = matvec(gain * gain, noise) > rounding(P.dtype) ** 2 * variances
    terms = variances + matvec(gain * gain, magnitude(P, H, R))
    return (noise == 0).any() & (jnp.abs(diagonal(after)) <= floor * terms) & ~from_noise


def covariance_update(P: Array, H: Array, R: Array, innovation: Array, *, joseph: bool) -> Solved:
    """Update a covariance. The gain is zero along any direction in which S is singular."""
    m, n = H.shape
    chex.assert_shape([P, R, innovation], [(n, n), (m, m), (m,)])
    HP = matmul(H, P)
    factors = ldl(matmul(HP, H.T) + R, magnitude(P, H, R))
    gain = factors.solve(HP).T
    cov = P - matmul(gain, HP)
    if joseph:  # (I - K H) P (I - K H)' + K R K', arranged to cost O(n^2 m)
        # The second term cancels the first one's rounding, so both must see the same rounding.
        # A large matrix is stored for its product anyway.
        cov = once(cov) if n <= FUSED_STATES else cov
        cov = cov - matmul(matmul(cov, H.T) - matmul(gain, R), gain.T)
    cov = symmetrise(cov)

    def without_residue() -> Array:
        exact = pinned_exactly(P, H, R, gain, cov, rounding(P.dtype))
        # Raising a variance alone can only bring the covariance nearer to semi-definite.
        # NumPy's eye would be an operand of the branch, which `vmap` in `shard_map` cannot take.
        negative = jnp.eye(n, dtype=bool) & (cov < 0)
        return flush(cov, exact[:, None] | exact[None, :] | negative)

    noiseless = (diagonal(R) == 0).any()
    return solved(factors, gain, control.cond(noiseless, without_residue, lambda: cov), innovation)


def with_short_derivative(
    value: Callable[..., Solved], differentiable: Callable[..., Solved] | None = None
) -> Callable[..., Solved]:
    """Give `value(P, H, R, v, *ignored)` the derivative of P - K S K' and its companions.

    Higher derivatives come from differentiating the rule, so it takes its values from a function
    that autodiff can follow: `value` itself, unless another is given.
    """
    function = jax.custom_jvp(value)

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, ...], tangents: tuple[Tangent, ...]) -> tuple[Solved, Solved]:
        result = (differentiable or value)(*primals)
        return result, _tangent(result, primals[0], primals[1], *tangents[:4])

    return function


def _tangent(at: Solved, P: Array, H: Array, *tangents: Tangent) -> Solved:
    dP, dH, dR, dv = tangents
    dP, dR, dv = (
        jnp.zeros(t.shape, P.dtype) if isinstance(t, SymbolicZero) else t for t in (dP, dR, dv)
    )
    dHP = matmul(H, dP)
    dS = matmul(dHP, H.T) + dR
    if not isinstance(dH, SymbolicZero):
        through_h = matmul(dH, P)
        dHP, dS = dHP + through_h, dS + 2 * symmetrise(matmul(through_h, H.T))
    unexplained = dv - matvec(dS, at.weighted)
    dSK = matmul(dS, at.gain.T)
    return Solved(
        shift=matvec(dHP.T, at.weighted) + matvec(at.gain, unexplained),
        cov=symmetrise(dP - matmul(at.gain, 2 * dHP - dSK)),
        gain=matmul((dHP - dSK).T, at.precision),
        log_det=(at.precision * dS).sum(),
        nis=2 * (at.weighted * dv).sum() - (outer(at.weighted, at.weighted) * dS).sum(),
        precision=-matmul(at.precision, matmul(dS, at.precision)),
        weighted=matvec(at.precision, unexplained),
        pivots=jnp.zeros_like(at.pivots),
    )
