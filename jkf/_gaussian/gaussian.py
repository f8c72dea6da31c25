"""The Gaussian and its algebra."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base import options
from jkf._base.arrays import as_array, as_floats, float_type, readable, require_finite
from jkf._base.records import Record, assemble, over_leading_axes
from jkf._base.types import ArrayLike, PyTree
from jkf._gaussian.covariance import check_covariance, full, standard_normal
from jkf._gaussian.spread import Factored, PartlyDiffuse, Spread, cov_of
from jkf._linalg.factor import ldl, root, rounding
from jkf._linalg.products import diagonal, matmul, matvec, restrict, sandwich

LOG_TWO_PI = math.log(2 * math.pi)


class Gaussian(Record):
    """A normal distribution: a prior, a belief, or one of either for each row.

    `a + b` and `a - b` are the sum and difference of independent Gaussians; either side may be a
    constant. The methods treat the mean as a plain vector.

    Args:
        mean: a vector, or a scalar for one component.
        cov: a matrix, a vector of variances, or one variance for every component. It may be
            singular. For a state in a space, it is in that space's error coordinates.
    """

    mean: Array
    cov: Array
    _spread: Factored | PartlyDiffuse | None

    __array_ufunc__ = None  # makes `array + gaussian` reach __radd__

    def __init__(self, mean: Any, cov: Any) -> None:
        mean, cov = as_array("mean", mean), as_array("cov", cov)
        require_finite("mean", mean)
        rows = max(mean.ndim - 1, 0)
        if not mean.size or (
            rows and (cov.ndim != rows + 2 or cov.shape[:rows] != mean.shape[:-1])
        ):
            raise ValueError(
                f"mean must be a vector of shape (n,), but it has shape {mean.shape} and cov has "
                f"{cov.shape}. Flatten a column; for a stack, give (..., n) and (..., n, n)."
            )
        cov = as_floats("cov", check_covariance("cov", cov, rows=rows))
        mean = as_floats("mean", mean)
        with jax.ensure_compile_time_eval():
            vars(self).update(mean=mean if mean.ndim else mean.reshape(1), cov=cov, _spread=None)

    def replace(self, **changes: PyTree) -> "Gaussian":
        """Return a copy with a new `mean` or `cov`."""
        fields = options.with_changes(self, {"mean": self.mean, "cov": self.cov}, changes)
        if "cov" in changes or self._spread is None:
            return Gaussian(**fields)
        mean = _operand("mean", fields["mean"], self.mean.shape[-1])
        require_finite("mean", mean)
        return assemble(Gaussian, mean=mean, cov=self.cov, _spread=self._spread)

    def __add__(self, other: Any) -> "Gaussian":
        if not isinstance(other, Gaussian):
            return self._shifted("The constant", other)
        if other.mean.shape != self.mean.shape:
            raise ValueError(
                f"Gaussians to be added must have one shape, not {self.mean.shape} and "
                f"{other.mean.shape}."
            )
        return _plain(self.mean + other.mean, self._matrix() + other._matrix())

    __radd__ = __add__

    def __neg__(self) -> "Gaussian":
        return _plain(-self.mean, self._matrix())

    def __sub__(self, other: Any) -> "Gaussian":
        return self + -(other if isinstance(other, Gaussian) else as_floats("The constant", other))

    def __rsub__(self, other: Any) -> "Gaussian":
        return -self + other

    def affine(self, matrix: Any, offset: Any = None) -> "Gaussian":
        """Return the distribution of `matrix @ x + offset`."""
        matrix = as_floats("matrix", matrix)
        require_finite("matrix", matrix)
        size = self.mean.shape[-1]
        matrix = matrix * jnp.eye(size, dtype=float_type(self)) if matrix.ndim == 0 else matrix
        if matrix.ndim != 2 or matrix.shape[1] != size:
            raise ValueError(f"matrix must have shape (k, {size}), but it has {matrix.shape}.")
        mapped = self._each(lambda mean, cov: _affine(mean, cov, matrix))
        return mapped if offset is None else mapped._shifted("offset", offset)

    def marginal(self, indices: int | Sequence[int]) -> "Gaussian":
        """Return the distribution of the listed components, in that order."""
        chosen = components("indices", indices, self.mean.shape[-1])
        if not chosen.size:
            raise ValueError("indices must leave at least one component, but it is empty.")
        return _plain(self.mean[..., chosen], self._matrix()[..., chosen[:, None], chosen[None, :]])

    def condition(self, indices: int | Sequence[int], value: Any) -> "Gaussian":
        """Return the distribution of the other components, given that those listed equal `value`.

        For joint moments that are not Gaussian, this is the LMMSE estimate and its error
        covariance. NaN in `value` is missing.
        """
        given = components("indices", indices, self.mean.shape[-1])
        if len(given) == self.mean.shape[-1]:
            raise ValueError("indices must leave at least one component to estimate, not list all.")
        value = _operand("value", value, len(given))
        if (values := readable(value)) is not None and np.isinf(values).any():
            raise ValueError("value holds infinity. Mark a missing value with NaN.")
        return self._each(lambda mean, cov: _condition(mean, cov, value, tuple(given.tolist())))

    def log_density(self, x: Any) -> Array:
        """Return the log-density at `x`, whose leading axes broadcast against the mean's.

        A singular Gaussian has its density on its support, and -inf off it.
        """
        x = as_floats("x", x)
        x = x.reshape(1) if x.ndim == 0 else x
        size = self.mean.shape[-1]
        if x.shape[-1] != size:
            raise ValueError(f"x must have shape (..., {size}), but it has {x.shape}.")
        shape = jnp.broadcast_shapes(x.shape, self.mean.shape)
        return over_leading_axes(_log_density, len(shape) - 1)(
            jnp.broadcast_to(x, shape),
            jnp.broadcast_to(self.mean, shape),
            jnp.broadcast_to(self._matrix(), (*shape, size)),
        )

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw samples, of shape `(*shape, *mean.shape)`."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        return _sample(options.random_key(key), self.mean, self._matrix(), shape)

    def _shifted(self, name: str, shift: Any) -> "Gaussian":
        shift, size = as_floats(name, shift), self.mean.shape[-1]
        require_finite(name, shift)
        shift = _operand(name, shift, size) if shift.ndim else shift
        return _plain(self.mean + jnp.broadcast_to(shift, self.mean.shape), self._matrix())

    def _matrix(self) -> Array:
        size = self.mean.shape[-1]
        cov = self.cov.astype(float_type(self))
        cov = full(cov, size) if self.mean.ndim == 1 else cov
        if cov.shape[-1] != size:
            raise ValueError(
                f"cov must have {size} components, as the mean has, but it has {cov.shape[-1]}. "
                "For a state in a space, convert with jkf.spaces.to_plain first."
            )
        return cov

    def _each(self, function: Any) -> Any:
        return over_leading_axes(function, self.mean.ndim - 1)(self.mean, self._matrix())


def lmmse(x: Gaussian, y: Gaussian, cross_cov: ArrayLike, value: Any) -> Gaussian:
    """Estimate x from an observed y, linearly and with the least mean squared error.

    Only the first two moments matter: neither x nor y need be Gaussian.

    Args:
        x: the mean and covariance of what is estimated.
        y: the mean and covariance of what is observed.
        cross_cov: Cov(x, y), of shape (n, m).
        value: the observed y.

    Returns:
        The estimate as `.mean`, and the covariance of its error as `.cov`.
    """
    for name, moments in (("x", x), ("y", y)):
        if not isinstance(moments, Gaussian) or moments.mean.ndim != 1:
            raise TypeError(f"{name} must be one jkf.Gaussian(mean, cov), not {moments!r:.60}.")
    n, m = len(x.mean), len(y.mean)
    cross = as_floats("cross_cov", cross_cov)
    cross = cross.reshape(1, 1) if cross.ndim == 0 else cross
    if cross.shape != (n, m):
        raise ValueError(f"cross_cov must have shape {(n, m)}, but it has {cross.shape}.")
    cov = jnp.block([[x._matrix(), cross], [cross.T, y._matrix()]])
    check_covariance("The joint covariance of x, y and cross_cov", cov)
    return belief(jnp.concatenate([x.mean, y.mean]), cov).condition(range(n, n + m), value)


@jax.jit
def _affine(mean: Array, cov: Array, matrix: Array) -> Gaussian:
    return belief(matvec(matrix, mean), sandwich(matrix, cov))


@functools.partial(jax.jit, static_argnames="indices")
def _condition(mean: Array, cov: Array, value: Array, indices: tuple[int, ...]) -> Gaussian:
    given, seen = np.array(indices, int), ~jnp.isnan(value)
    others = np.setdiff1d(np.arange(len(mean)), given)
    cross = jnp.where(seen[:, None], cov[np.ix_(given, others)], 0)
    gain = ldl(restrict(cov[np.ix_(given, given)], seen)).solve(cross).T
    eye = np.eye(len(mean), dtype=cov.dtype)
    error = eye[others] - matmul(gain, jnp.asarray(eye[given]))
    shift = matvec(gain, jnp.where(seen, value - mean[given], 0))
    return belief(mean[others] + shift, sandwich(error, cov))


@functools.partial(jax.jit, static_argnames="shape")
def _sample(key: Array, mean: Array, cov: Array, shape: tuple[int, ...]) -> Array:
    factor, front = over_leading_axes(root, mean.ndim - 1)(cov), tuple(range(len(shape)))
    draws = standard_normal(key, shape + mean.shape, cov.dtype)
    noise = (jnp.expand_dims(factor, front) * draws[..., None, :]).sum(-1)
    return jnp.expand_dims(mean, front) + noise


@jax.jit
def _log_density(x: Array, mean: Array, cov: Array) -> Array:
    factors = ldl(cov)
    # On a singular support, volume is measured along the support, not along the pivots' axes.
    support = jnp.where(factors.kept[None, :], factors.lower, 0)
    stretch = ldl(restrict(matmul(support.T, support), factors.kept)).log_det
    terms = factors.kept.sum() * LOG_TWO_PI + factors.log_det + stretch + factors.distance(x - mean)
    noise = rounding(cov.dtype)
    allowed = 8 * noise * matvec(jnp.abs(factors.inverse), jnp.abs(x) + jnp.abs(mean))
    allowed += 8 * jnp.sqrt(noise * jax.lax.stop_gradient(diagonal(cov)))
    off = ~factors.kept & (jnp.abs(matvec(factors.inverse, x - mean)) > allowed)
    return jnp.where(off.any(), -jnp.inf, -terms / 2)


def _operand(name: str, value: Any, size: int) -> Array:
    vector = jnp.atleast_1d(as_floats(name, value))
    if vector.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), but it has {vector.shape}.")
    return vector


def components(name: str, indices: ArrayLike, size: int) -> np.ndarray:
    """Return distinct indices into a vector of this size, counted from the front."""
    chosen = readable(as_array(name, indices))
    if chosen is None or chosen.ndim > 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise TypeError(f"{name} must list components as Python integers, not {indices!r}.")
    chosen = np.atleast_1d(chosen).astype(int)
    if ((chosen < -size) | (chosen >= size)).any() or len(set(chosen % size)) < len(chosen):
        raise ValueError(
            f"{name} must list distinct components from 0 to {size - 1}, not {chosen.tolist()}."
        )
    return chosen % size


def _plain(mean: Array, cov: Array) -> Gaussian:
    return assemble(Gaussian, mean=mean, cov=cov, _spread=None)


def belief(mean: Array, spread: Spread) -> Gaussian:
    """Return the Gaussian that shows one computed belief, keeping a form's factor."""
    chex.assert_rank(mean, 1)
    carried = spread if isinstance(spread, Factored | PartlyDiffuse) else None
    return assemble(Gaussian, mean=mean, cov=cov_of(spread), _spread=carried)


def spread_of(gaussian: Gaussian) -> Spread:
    """Return the uncertainty as a form left it."""
    return gaussian.cov if gaussian._spread is None else gaussian._spread
