"""Linearisation by sigma points: the unscented filter, as a statistical linear regression."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._linalg.factor import ldl, reciprocal, safe_sqrt
from jkf._linalg.products import as_matrix, matmul, outer, sandwich
from jkf._model.system import Map
from jkf._step.protocols import Affine
from jkf._xla import control
from jkf._xla.loops import in_any_run
from jkf.spaces import Angles, Space

_SEGMENTS = 16  # of the path along which an image that may have wrapped is followed


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Unscented:
    """Linearise with the 2 n + 1 scaled sigma points, where n counts any noise that enters.

    The defaults give no point a negative weight, so nothing cancels in float32. The often quoted
    alpha = 1e-3 makes weights of a million, and needs float64.

    Args:
        alpha: with `kappa`, puts the points alpha sqrt(n + kappa) deviations from the mean.
        beta: the centre's extra weight in the covariance; 2 suits a Gaussian.
        kappa: see `alpha`.

    References:
        Julier, "The scaled unscented transformation", American Control Conference, 2002.
    """

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise TypeError(f"{name} must be a finite Python number, not {value!r}.")
        if self.alpha <= 0:
            raise ValueError(f"alpha must be positive, such as 1, not {self.alpha!r}.")

    def transition(self, f: Map, mean: Array, cov: Array) -> Affine:
        n = len(cov)
        joint = cov if f.additive else jax.scipy.linalg.block_diag(cov, as_matrix(f.cov))
        size = len(joint)
        if size + self.kappa <= 0:
            raise ValueError(f"kappa must exceed {-size} for {size} components, not {self.kappa}.")
        radius = self.alpha * math.sqrt(size + self.kappa)
        centre = f(mean)

        def image(z: Array) -> Array:
            return f(f.source.plus(mean, z[:n]), None if f.additive else z[n:])

        def error(z: Array) -> Array:
            return f.target.minus(image(z), centre)

        factors = ldl(joint)
        deviations = safe_sqrt(factors.pivots)
        points = radius * deviations[:, None] * factors.lower.T
        points = jnp.concatenate([points, -points])
        images = jax.vmap(error)(points).T
        # A missing channel's NaN would reach every gradient through the regression, so zero it.
        defined = jnp.isfinite(images).all(1)
        derivative = jnp.where(defined[:, None], f.jacobian(error, jnp.zeros(size, mean.dtype)), 0)
        if not isinstance(f.target, Angles) or f.target.indices:
            linear = lax.stop_gradient(matmul(derivative, points.T))
            images = _unwrapped(f.target, image, centre, points, images.T, linear.T).T
        images = jnp.where(defined[:, None], images, 0)
        ahead, behind = images[:, :size], images[:, size:]
        # Along a direction of no variance the points coincide, and their slope is the derivative.
        slopes = jnp.where(
            factors.kept[None, :],
            (ahead - behind) * reciprocal(2 * radius * deviations, factors.kept)[None, :],
            matmul(derivative, factors.lower),
        )
        matrix = matmul(slopes, factors.inverse)
        bends = (ahead + behind) / 2
        bias = bends.sum(1) / radius**2
        # What the regression leaves unexplained, as a sum of squares under the default weights.
        centre_weight = 2 - size / radius**2 - self.alpha**2 + self.beta
        weights = jnp.asarray(np.full(size, radius**-2, mean.dtype))
        noise = f.cov if f.additive else sandwich(matrix[:, n:], f.cov)
        noise = as_matrix(noise) + centre_weight * outer(bias, bias)
        noise = sandwich(bends - bias[:, None], weights, noise)
        return Affine(
            f.target.plus(centre, jnp.where(defined, bias, jnp.nan)), matrix[:, :n], noise
        )

    def measurement(
        self, h: Map, mean: Array, cov: Array, shift: Callable[[Affine], Array]
    ) -> Affine:
        return self.transition(h, mean, cov)


def _unwrapped(
    space: Space,
    image: Callable[[Array], Array],
    centre: Array,
    points: Array,
    errors: Array,
    linear: Array,
) -> Array:
    """Return the images' `errors` from `centre`, counting any whole turns that `minus` dropped.

    A sigma point more than half a turn away would otherwise seem near, and shrink the variance.
    `linear` holds each point's error to first order, which shows where that may have happened.
    """

    def wraps(dx: Array) -> Array:
        return _jumps(space.minus(space.plus(centre, dx), centre), dx)

    def followed(point: Array, error: Array, stride: Array) -> Array:
        def segment(carry: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], None]:
            last, total = carry
            here = image(share * point)
            # Count the turns as the first-order guess does, if that explains the segment better.
            plain, extra = space.minus(here, last), space.minus(here, space.plus(last, stride))
            nearer = jnp.nansum(extra * extra) < jnp.nansum(plain * plain)
            return (here, total + jnp.where(nearer, stride + extra, plain)), None

        shares = np.arange(1, _SEGMENTS + 1, dtype=point.dtype) / _SEGMENTS
        total = control.scan(segment, (centre, jnp.zeros_like(error)), shares)[0][1]
        return jnp.where(_jumps(error, total), total, error)

    def follow() -> Array:
        return jnp.where(
            far[:, None], jax.vmap(followed)(points, errors, linear / _SEGMENTS), errors
        )

    far = jax.vmap(wraps)(2 * linear)
    return control.cond(in_any_run(far.any()), follow, lambda: errors)


def _jumps(wrapped: Array, whole: Array) -> Array:
    """Say whether a component has lost a turn. A turn is taken to be at least one unit long."""
    return (jnp.abs(wrapped - whole) > jnp.maximum(jnp.abs(whole) / 2, 0.9)).any()
