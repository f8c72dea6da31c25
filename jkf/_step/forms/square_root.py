"""The square-root form: values come from a factor, and derivatives from the covariance form.

The factor of a singular covariance has no derivative, although the covariance itself has one.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._gaussian.spread import Factored, Spread, finite_cov
from jkf._linalg.factor import LDL, compress, orthogonalise, root, rounding, unit_lower_inverse
from jkf._linalg.products import as_matrix, diagonal, matmul, sandwich, symmetrise
from jkf._linalg.tangents import borrow_derivative
from jkf._step.forms.joint import (
    Solved,
    as_update,
    covariance_update,
    magnitude,
    pinned_exactly,
    solved,
    with_short_derivative,
)
from jkf._step.forms.rounding import of_factor
from jkf._step.forms.sequential import by_channel, decorrelated
from jkf._step.protocols import Form, Update


def _square(factor: Array) -> Array:
    return symmetrise(matmul(factor, factor.T))


def _factor_update(factor: Array, H: Array, R: Array) -> tuple[LDL, Array, Array]:
    """Return the factors of S, the gain and the new factor, from [[R^1/2, H L], [0, L]]."""
    m, n = H.shape
    P, noise = _square(factor), root(R)
    rows = jnp.block([[noise, matmul(H, factor)], [jnp.zeros((n, m), H.dtype), factor]])
    # A channel that has measurement noise cannot make S singular, however wide the prior is.
    tolerance = rounding(H.dtype) ** 2
    floor = jnp.where(diagonal(noise) > 0, 0, tolerance * magnitude(P, H, R))
    multipliers, rows, pivots = orthogonalise(rows, m, floor)
    lower = multipliers[:m, :m]
    inverse = unit_lower_inverse(lower)
    gain, factor = matmul(multipliers[m:, :m], inverse), compress(rows[m:])
    exact = pinned_exactly(P, H, R, gain, (factor * factor).sum(1), tolerance)
    return LDL(lower, inverse, pivots), gain, jnp.where(exact[:, None], 0, factor)


def _value(P: Array, H: Array, R: Array, v: Array, known: tuple[LDL, Array, Array]) -> Solved:
    factors, gain, factor = known
    return solved(factors, gain, _square(factor), v)


def _differentiable(
    P: Array, H: Array, R: Array, v: Array, known: tuple[LDL, Array, Array]
) -> Solved:
    lender = covariance_update(P, H, R, v, joseph=True)
    return jax.tree.map(borrow_derivative, _value(P, H, R, v, known), lender)


_kernel = with_short_derivative(_value, _differentiable)


@dataclass(frozen=True)
class SqrtForm:
    """Carries L with L L' = P, which needs half the exponent range and stays semi-definite.

    References:
        Kailath, Sayed and Hassibi, "Linear Estimation", 2000, chapter 12 (array algorithms).
    """

    carries_covariance: ClassVar[bool] = False
    inverts_r: ClassVar[bool] = False

    def lift(self, spread: Spread) -> Factored:
        if isinstance(spread, Factored):
            return spread
        cov = finite_cov(spread)
        return Factored(root(lax.stop_gradient(cov)), cov)

    def predict(self, spread: Spread, F: Array, Q: Array) -> Factored:
        factor, cov = self.lift(spread)
        fixed_f, fixed_q = lax.stop_gradient((F, as_matrix(Q)))
        factor = compress(jnp.concatenate([matmul(fixed_f, factor), root(fixed_q)], axis=1))
        return Factored(factor, borrow_derivative(_square(factor), sandwich(F, cov, Q)))

    def update(self, spread: Spread, H: Array, R: Array, innovation: Array) -> Update:
        factor, cov = spread = self.lift(spread)
        if R.ndim == 3:
            return decorrelated(self.update, spread, H, R, innovation)
        m, n = H.shape
        if R.ndim == 1 and m > 16 and m * m > n**3:  # m n^3 operations in place of m^3
            return by_channel(self.update, spread, H, R, innovation)
        known = _factor_update(*lax.stop_gradient((factor, H, as_matrix(R))))
        one = _kernel(cov, H, as_matrix(R), innovation, known)
        estimate = of_factor(cov, H, one.gain, one.cov, one.pivots)
        return as_update(one, Factored(known[2], one.cov), H, estimate)

    def for_smoothing(self) -> Form:
        return self
