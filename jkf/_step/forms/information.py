"""The update by Woodbury's identity, which inverts n x n matrices and never forms S."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jkf._gaussian.spread import Spread, finite_cov
from jkf._linalg.factor import reciprocal, shrinkage
from jkf._linalg.products import matmul, matvec, symmetrise
from jkf._step.forms.covariance import CovarianceForm
from jkf._step.forms.rounding import of_information
from jkf._step.forms.sequential import decorrelated
from jkf._step.protocols import Update


def _shrunk(shrink: Array, P: Array) -> Array:
    """Return the symmetric product shrink P, where shrink is (I + P J)^-1.

    Entries (i, j) and (j, i) differ by rounding. They are averaged, which keeps the digits of a
    well-measured combination of states. But if one is a difference of vastly larger terms than
    the other, it is only rounding, and the other is taken.
    """
    product = matmul(shrink, P)
    terms = lax.stop_gradient(matmul(jnp.abs(shrink), jnp.abs(P)))
    better = terms < float(jnp.finfo(P.dtype).eps) ** 0.5 * terms.T
    return jnp.where(better, product, jnp.where(better.T, product.T, symmetrise(product)))


@dataclass(frozen=True)
class InformationForm(CovarianceForm):
    """Updates P to (I + P H' R^-1 H)^-1 P. P may be singular, but R may not.

    References:
        Anderson and Moore, "Optimal Filtering", 1979, section 6.3.
    """

    inverts_r: ClassVar[bool] = True

    def update(self, spread: Spread, H: Array, R: Array, innovation: Array) -> Update:
        if R.ndim > 1:
            return decorrelated(self.update, spread, H, R, innovation)
        P = finite_cov(spread)
        weights = reciprocal(R, R > 0)
        weighted = H.T * weights[None, :]
        information = matmul(weighted, H)
        shrink, log_det = shrinkage(P, information)
        cov = _shrunk(shrink, P)
        projected = matvec(weighted, innovation)
        # The gain is also cov H' R^-1, but a precise sensor would magnify the rounding in cov.
        sensitivity, scaled_shift = matmul(weighted.T, shrink), matvec(shrink.T, projected)
        shift = matvec(P, scaled_shift)
        # v' S^-1 v is the residual's misfit under R plus the correction's misfit under P.
        # Woodbury's identity gives it as a difference, which would lose digits.
        residual = innovation - matvec(H, shift)
        nis = (residual * weights * residual).sum() + (scaled_shift * shift).sum()
        terms = matvec(jnp.abs(weighted), jnp.abs(innovation))
        return Update(
            shift,
            cov,
            matmul(P, sensitivity.T),
            sensitivity,
            log_det + jnp.log(jnp.where(R > 0, R, 1)).sum(),
            nis,
            ~(R > 0).all(),
            lax.stop_gradient(R),  # no pivot is smaller
            of_information(P, cov, information, shrink, terms),
        )
