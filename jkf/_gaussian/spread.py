"""How a belief's uncertainty is carried: a covariance, a factor, or with unknown directions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.saving import saved_as
from jkf._linalg.least_squares import LeastSquares
from jkf._linalg.modular import Subspace, sees
from jkf._linalg.products import diagonal, matmul, sandwich, symmetrise
from jkf._linalg.tangents import flush_below, negligible


class Factored(NamedTuple):
    """A factor carries the values; `cov`, its square, carries the derivatives."""

    factor: Array
    cov: Array


Finite = Array | Factored


@saved_as("Regression")
class Regression(NamedTuple):
    """What the data has said of an unknown start z, in de Jong's augmented filter.

    Given z, the state's mean is base + effect z. The base is the mean of a filter that starts from
    z = 0, and it is kept as the belief's mean - offset + remainder.
    """

    effect: Array
    problem: LeastSquares  # for z; its least cost is kept at zero
    offset: Array  # effect times the estimate of z
    remainder: Array  # what rounding took from the base when a huge offset was added
    log_det: Array  # of the information about z
    collapsible: Array  # whether one covariance could hold the belief without losing digits
    start: tuple[Array, Array, Array]  # z's estimate, a factor of its covariance, and what is known
    unresolved: Array  # whether a direction of z that counts as unknown has some weak information
    exact: Subspace  # the state's unknown directions, without rounding


@saved_as("Doubt")
class Doubt(NamedTuple):
    """Why a variance that looks finite may not be determined yet."""

    unresolved: Array  # as in `Regression`; then nothing that depends on z can be trusted
    unknown: Array  # the residues of an unknown direction, with its terms that rounding hides


class PartlyDiffuse(NamedTuple):
    """The covariance finite + wide wide' + k unknown unknown', in the limit as k grows.

    `wide` is the uncertainty of the part of the start that the data has pinned. It stays a factor,
    because at first it can be so large that adding it to `finite` would lose every digit.
    """

    finite: Finite
    directions: Array  # the columns of `wide` and `unknown`
    at_first_row: Array  # the belief already describes x_1, so the next prediction leaves it be
    known: Array | None = None  # marks the columns of `wide`; None if there are none
    regression: Regression | None = None  # the stored rows of a result go without it
    doubt: Doubt | None = None  # what those rows keep of it

    @property
    def unknown(self) -> Array:
        """The directions of infinite variance."""
        if self.known is None:
            return self.directions
        return jnp.where(self.known[None, :], 0, self.directions)

    @property
    def wide(self) -> Array:
        """The factor of the covariance that the estimate of the start adds."""
        if self.known is None:
            return self.directions[:, :0]
        return jnp.where(self.known[None, :], self.directions, 0)

    @property
    def collapsed(self) -> Array:
        """Whether `finite` is the whole covariance."""
        return (self.directions == 0).all()


Spread = Array | Factored | PartlyDiffuse


def finite_cov(spread: Spread) -> Array:
    """Return the covariance, leaving out any unknown directions."""
    if isinstance(spread, PartlyDiffuse):
        cov, wide = finite_cov(spread.finite), spread.wide
        return cov + matmul(wide, wide.T) if wide.size else cov
    return spread.cov if isinstance(spread, Factored) else spread


def is_factored(spread: Spread) -> bool:
    """Say whether the spread holds a factor of its covariance."""
    return isinstance(spread.finite if isinstance(spread, PartlyDiffuse) else spread, Factored)


def variances_of(spread: Spread) -> Array:
    """Return the diagonal of `finite_cov`."""
    if isinstance(spread, PartlyDiffuse):
        return variances_of(spread.finite) + jnp.square(spread.wide).sum(1)
    return diagonal(finite_cov(spread))


def projected_cov(spread: Spread, H: Array, R: Array) -> Array:
    """Return H P H' + R, leaving out any unknown directions."""
    if not isinstance(spread, PartlyDiffuse) or not spread.wide.size:
        return sandwich(H, finite_cov(spread), R)
    seen = matmul(H, spread.wide)
    return sandwich(H, finite_cov(spread.finite), R) + symmetrise(matmul(seen, seen.T))


def projected_variances(spread: Spread, H: Array) -> Array:
    """Return the diagonal of H P H', leaving out any unknown directions."""
    if isinstance(spread, PartlyDiffuse) and spread.wide.size:
        return projected_variances(spread.finite, H) + jnp.square(matmul(H, spread.wide)).sum(1)
    return (matmul(H, finite_cov(spread)) * H).sum(1)


def doubt_of(spread: PartlyDiffuse) -> Doubt | None:
    """Return the doubt about a running belief or a stored one."""
    if spread.regression is None:
        return spread.doubt
    unknown = jnp.where((spread.unknown != 0).any(), spread.regression.exact.member(), 0)
    return Doubt(spread.regression.unresolved, unknown)


def undetermined(spread: PartlyDiffuse, H: Array | None = None) -> Array:
    """Mark the states, or the channels of H, whose variance is in doubt."""
    if (doubt := doubt_of(spread)) is None:
        return jnp.zeros(len(spread.directions if H is None else H), bool)
    if H is None:
        return (doubt.unknown != 0) | (doubt.unresolved & (spread.wide != 0).any(1))
    return sees(H, doubt.unknown) | (doubt.unresolved & (matmul(H, spread.wide) != 0).any(1))


def diffuse_image(matrix: Array, unknown: Array) -> Array:
    """Return matrix @ unknown, with exact zeros where the unknown directions do not reach."""
    image, terms = matmul(matrix, unknown), matmul(jnp.abs(matrix), jnp.abs(unknown))
    return flush_below(image, terms, negligible(image.dtype))


def with_infinities(cov: Array, unknown: Array) -> Array:
    """Return the limit of cov + k unknown unknown'."""
    if not unknown.size:
        return cov
    unknown = lax.stop_gradient(unknown)
    # Only signs matter here. A stable mode's row decays, and its square must not underflow.
    sizes = jnp.abs(unknown).max(1, keepdims=True)
    unknown /= jnp.where(sizes > 0, sizes, 1)
    infinite = diffuse_image(unknown, unknown.T)
    return jnp.where(infinite > 0, jnp.inf, jnp.where(infinite < 0, -jnp.inf, cov))


def with_infinite_variances(cov: Array, states: Array) -> Array:
    """Return `cov` with inf for the variances of the marked states."""
    return jnp.where(np.eye(len(cov), dtype=bool) & states[None, :], jnp.inf, cov)


def cov_of(spread: Spread) -> Array:
    """Return the covariance that a user sees."""
    cov = symmetrise(finite_cov(spread))
    if not isinstance(spread, PartlyDiffuse):
        return cov
    return with_infinite_variances(with_infinities(cov, spread.unknown), undetermined(spread))


def without_regression(spread: Spread) -> Spread:
    """Return the same covariance, without what only a running filter needs."""
    if not isinstance(spread, PartlyDiffuse):
        return spread
    return spread._replace(regression=None, doubt=doubt_of(spread))


def base_of(mean: Array, spread: Spread) -> Array:
    """Return the mean that the step moves: a `Regression`'s base, or else `mean` itself."""
    if not isinstance(spread, PartlyDiffuse) or spread.regression is None:
        return mean
    return (mean - spread.regression.offset) + spread.regression.remainder


def from_base(base: Array, spread: Spread) -> tuple[Array, Spread]:
    """Return the mean and the spread whose `base_of` is `base`."""
    if not isinstance(spread, PartlyDiffuse) or spread.regression is None:
        return base, spread
    # The barriers stop XLA from computing the offset twice, with different rounding.
    offset = lax.optimization_barrier(spread.regression.offset)
    mean = lax.optimization_barrier(base + offset)
    remainder = lax.stop_gradient(base - (mean - offset))
    regression = spread.regression._replace(offset=offset, remainder=remainder)
    return mean, spread._replace(regression=regression)
