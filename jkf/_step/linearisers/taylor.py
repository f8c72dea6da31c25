"""Linearisation by Jacobians: the extended filter and its iterated version."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._base import options
from jkf._linalg.products import matvec, sandwich
from jkf._model.system import Map, is_flat
from jkf._step.protocols import Affine


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Taylor:
    """Linearise with `jax.jacfwd`, through the spaces' plus and minus.

    Args:
        iterations: Gauss-Newton passes over each update. One is the EKF; more linearise h again
            at the improved estimate, which is the iterated EKF.
    """

    iterations: int = 1

    def __post_init__(self) -> None:
        options.count("iterations", self.iterations)

    def transition(self, f: Map, mean: Array, cov: Array) -> Affine:
        return _expand(f, mean, len(cov))

    def measurement(
        self, h: Map, mean: Array, cov: Array, shift: Callable[[Affine], Array]
    ) -> Affine:
        if self.iterations == 1:
            return _expand(h, mean, len(cov))

        def near(offset: Array) -> Affine:
            value, H, R = _expand(h, mean, len(cov), offset)
            return Affine(h.target.plus(value, -matvec(H, offset)), H, R)

        start = jnp.zeros(len(cov), cov.dtype)
        return near(lax.fori_loop(1, self.iterations, lambda _, dx: shift(near(dx)), start))


def _expand(g: Map, mean: Array, size: int, offset: Array | None = None) -> Affine:
    """Return g and its Jacobians at `mean` moved by `offset`, in the errors of `mean`."""
    point = mean if offset is None else g.source.plus(mean, offset)
    value = g(point)

    def error(image: Array) -> Array:
        return image if is_flat(g.target) else g.target.minus(image, value)

    if is_flat(g.source):
        matrix = jax.jacfwd(lambda x: error(g(x)))(point)
    else:
        at = jnp.zeros(size, mean.dtype) if offset is None else offset
        matrix = jax.jacfwd(lambda dx: error(g(g.source.plus(mean, dx))))(at)
    if g.additive:
        return Affine(value, matrix, g.cov)
    spreading = jax.jacfwd(lambda noise: error(g(point, noise)))(jnp.zeros(g.noises, mean.dtype))
    return Affine(value, matrix, sandwich(spreading, g.cov))
