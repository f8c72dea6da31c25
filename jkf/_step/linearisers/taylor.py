"""Linearisation by Jacobians: the extended filter and its iterated version."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base import options
from jkf._linalg.products import matvec, sandwich
from jkf._model.functions import PreparedSpace
from jkf._model.system import Map
from jkf._step.protocols import Affine
from jkf._xla import control


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Taylor:
    """Linearise with `jax.jacfwd`, through the spaces' plus and minus.

    A function that has a `custom_vjp`, such as `odeint`, is differentiated in reverse mode.

    Args:
        iterations: Gauss-Newton passes over each update. One is the EKF; more linearise h again
            at the improved estimate, which is the iterated EKF.

    References:
        Bell and Cathey, "The iterated Kalman filter update as a Gauss-Newton method", IEEE
        Transactions on Automatic Control 38(2), 1993.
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
        return near(control.fori_loop(1, self.iterations, lambda _, dx: shift(near(dx)), start))


def _expand(g: Map, mean: Array, size: int, offset: Array | None = None) -> Affine:
    """Return g and its Jacobians at `mean` moved by `offset`, in the errors of `mean`."""
    point = mean if offset is None else g.source.plus(mean, offset)
    value = g(point)
    noises = 0 if g.additive else g.noises

    def image(z: Array) -> Array:
        # The spaces' first-order maps have the same Jacobians as plus and minus, and are far less
        # for autodiff to go through.
        dx, noise = z[:size], None if g.additive else z[size:]
        if not isinstance(g.source, PreparedSpace):
            x = point + dx
        elif offset is None:
            x = point + g.source.push(point, dx)
        else:
            x = g.source.plus(mean, offset + dx)
        return g(x, noise)

    jacobian = g.jacobian(image, jnp.zeros(size + noises, mean.dtype))
    if isinstance(g.target, PreparedSpace):
        jacobian = jax.vmap(g.target.pull, (None, 1), 1)(value, jacobian)
    noise = g.cov if g.additive else sandwich(jacobian[:, size:], g.cov)
    return Affine(value, jacobian[:, :size], noise)
