"""A belief with a Gaussian for each mode, and the one Gaussian that has the same moments.

References:
    Koller and Frese, "The interacting multiple model filter and smoother on boxplus-manifolds",
    Sensors 21(12), 2021, for mixing in a curved space.
"""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._base.records import assemble, fields_of
from jkf._base.types import PyTree
from jkf._gaussian.gaussian import Gaussian, belief, spread_of
from jkf._gaussian.spread import Factored, cov_of, finite_cov
from jkf._linalg.factor import compress
from jkf._linalg.products import matmul, sandwich, symmetrise
from jkf._linalg.tangents import borrow_derivative
from jkf._model.system import is_flat
from jkf._step.protocols import Form
from jkf._step.step import State
from jkf._switching.chain import Chances
from jkf._xla import control
from jkf.spaces import Space

_PASSES = 3  # towards the mean in a curved space


class Modes(NamedTuple):
    """A belief inside the filter."""

    states: State  # stacked: the belief given each mode
    chances: Chances

    def each(self) -> list[State]:
        return [part(self.states, k) for k in range(len(self.chances.logs))]


def stack(trees: Sequence[PyTree]) -> PyTree:
    """Join pytrees of one structure along a new first axis."""
    return jax.tree.map(lambda *arrays: jnp.stack(arrays), *trees)


def part(tree: PyTree, k: int) -> PyTree:
    """Return one mode's share of a stack."""
    return jax.tree.map(lambda array: array[k], tree)


def average(weights: Array, values: Array) -> Array:
    """Return the weighted sum down the first axis."""
    return (jnp.expand_dims(weights, range(1, values.ndim)) * values).sum(0)


def centre(space: Space, weights: Array, points: Array) -> tuple[Array, Array]:
    """Return the weighted mean of some points in a space, and their errors from it."""
    index, errors_from = jnp.arange(len(weights)), jax.vmap(space.minus, (0, None))
    # Start from the heaviest, so that angles either side of the wrap average to one between them.
    heaviest = index == jnp.where(weights >= weights.max(), index, len(weights) - 1).min()
    mean = jnp.where(heaviest[:, None], points, 0).sum(0)
    if is_flat(space):
        errors = errors_from(points, mean)
        shift = average(weights, errors)
        return space.plus(mean, shift), errors - shift[None, :]
    mean = control.fori_loop(
        0, _PASSES, lambda _, x: space.plus(x, average(weights, errors_from(points, x))), mean
    )
    return mean, errors_from(points, mean)


def merge(space: Space, weights: Array, states: State) -> State:
    """Return the mean and the spread of a mixture of stacked beliefs."""
    mean, errors = centre(space, weights, states.mean)
    covs = jax.vmap(finite_cov)(states.spread)
    factors = states.spread.factor if isinstance(states.spread, Factored) else None
    if not is_flat(space):  # each covariance is in the error coordinates of its own mean

        def jacobian(x: Array) -> Array:
            zero = jnp.zeros_like(errors[0])
            return jax.jacfwd(lambda dx: space.minus(space.plus(x, dx), mean))(zero)

        jacobians = jax.vmap(jacobian)(states.mean)
        covs = jax.vmap(sandwich)(jacobians, covs)
        factors = None if factors is None else jax.vmap(matmul)(jacobians, factors)
    cov = average(weights, covs + errors[:, :, None] * errors[:, None, :])
    if factors is None:
        return State(mean, cov)
    weights, factors, errors = lax.stop_gradient((weights, factors, errors))
    columns = jnp.sqrt(weights)[:, None, None] * jnp.concatenate([factors, errors[:, :, None]], 2)
    factor = compress(jnp.concatenate(list(columns), axis=1))
    return State(
        mean, Factored(factor, borrow_derivative(symmetrise(matmul(factor, factor.T)), cov))
    )


class Mixture(Gaussian):
    """The belief of a `SwitchingModel`. `mean` and `cov` are the moments over all its modes.

    Attributes:
        modes: each mode's probability, (K,).
        by_mode: a `Gaussian` with the belief given each mode, (K, n) and (K, n, n).
    """

    by_mode: Gaussian
    _chances: Chances

    @property
    def modes(self) -> Array:
        return self._chances.values

    def replace(self, **changes: PyTree) -> NoReturn:
        raise TypeError(
            "This belief has a Gaussian for each mode of a SwitchingModel, so one mean or cov "
            "cannot be replaced. To start every mode afresh, use jkf.Gaussian(mean, cov)."
        )

    def __repr__(self) -> str:
        modes = self.modes if hasattr(self._chances.logs, "dtype") else None
        return f"Mixture(mean={self.mean!r}, cov={self.cov!r}, modes={modes!r})"


def shown(space: Space, modes: Modes) -> Mixture:
    """Return the belief that users see."""
    mean, spread = merge(space, modes.chances.values, modes.states)
    overall = fields_of(belief(mean, cov_of(spread)))
    by_mode = jax.vmap(belief)(*modes.states)
    return assemble(Mixture, **overall, by_mode=by_mode, _chances=modes.chances)


def lifted(form: Form, beliefs: Sequence[Gaussian], chances: Chances) -> Modes:
    """Return the modes' beliefs as a form carries them."""
    return Modes(stack([State(one.mean, form.lift(spread_of(one))) for one in beliefs]), chances)
