"""Linearisation by sigma points: the unscented filter, as a statistical linear regression."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._linalg.factor import ldl, reciprocal, safe_sqrt
from jkf._linalg.products import as_matrix, matmul, outer, sandwich
from jkf._model.system import Map
from jkf._step.protocols import Affine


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

        def error(z: Array) -> Array:
            image = f(f.source.plus(mean, z[:n]), None if f.additive else z[n:])
            return f.target.minus(image, centre)

        factors = ldl(joint)
        deviations = safe_sqrt(factors.pivots)
        points = radius * deviations[:, None] * factors.lower.T
        images = jax.vmap(error)(jnp.concatenate([points, -points])).T
        # The regression would carry a missing channel's NaN into every gradient, so it sits out.
        defined = jnp.isfinite(images).all(1)
        images = jnp.where(defined[:, None], images, 0)
        ahead, behind = images[:, :size], images[:, size:]
        # Along a direction of no variance the points coincide, and their slope is the derivative.
        derivative = jax.jacfwd(error)(jnp.zeros(size, mean.dtype))
        slopes = jnp.where(
            factors.kept[None, :],
            (ahead - behind) * reciprocal(2 * radius * deviations, factors.kept)[None, :],
            matmul(jnp.where(defined[:, None], derivative, 0), factors.lower),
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
