"""What the stages of a search share: its loops, its tolerances, and its record of progress.

The stages are written once and run two ways. On concrete data, Python drives them with NumPy: only
the gradient is compiled, progress can be shown, and Ctrl-C works. Under `jit` or `vmap` the same
code becomes `lax.while_loop`s.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jkf._base.types import Namespace, PyTree
from jkf._tuning import layout, objective
from jkf._tuning.objective import Numbers, Point, Problem
from jkf._xla import control

Carry = TypeVar("Carry")


def _to_host(array: jax.Array) -> Numbers:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)  # an optimiser's state may hold one
    return array if is_key else np.asarray(array)


def _like(new: Numbers, old: jax.Array) -> jax.Array:
    return new if getattr(new, "dtype", None) == old.dtype else jnp.asarray(new, old.dtype)


class SearchState(NamedTuple):
    """The best point so far, and the objective after each step."""

    best: Point
    steps: Numbers
    history: Numbers


class Search:
    """What stays the same during one search. `xp` is NumPy or jax.numpy."""

    def __init__(
        self,
        problem: Problem,
        free: Numbers,
        max_steps: int,
        traced: bool,
        on_step: Callable[..., None],
    ) -> None:
        self.problem, self.max_steps = problem, max_steps
        self.traced, self.on_step = traced, on_step
        self.xp: Namespace = jnp if traced else np
        self.kinds = layout.kinds(problem.params)
        self.free = self.xp.asarray(free)
        self.roots = self.free & self.kinds.is_root
        self.size = len(self.kinds.row)
        self.dtype = problem.data.y.dtype
        self.eps = float(np.finfo(self.dtype).eps)
        self.precise = self.dtype == np.float64
        self.terms = problem.data.y.size
        # Tolerances are differences in log-likelihood, or nats. One standard error costs 0.5.
        self.goal = 1e-11 if self.precise else 1e-7
        self.enough = 1e-4 if self.precise else 1e-2

    def noise(self, point: Point) -> Numbers:
        """Return the least change in the loss that is more than rounding."""
        return 4 * self.eps * (abs(point.loss) + self.terms) + 1e-9

    def is_unbounded(self, point: Point) -> Numbers:
        """Say whether the likelihood still grows as variances shrink below the data's rounding."""
        return point.diagnostics.below_resolution & (
            (point.gradient * point.z * self.roots).sum() > 0.25
        )

    def at_limit(self, z: Numbers, curvatures: Numbers) -> Numbers:
        """Mark the bounded parameters that could move to a limit at no cost in the loss."""
        distance = abs(self.xp.sin(2 * z)) / 2
        cost = self.xp.where(curvatures > 0, curvatures, self.enough / self.eps) * distance**2
        return self.free & self.kinds.is_angle & (distance < 0.05) & (cost < self.enough)

    def array(self, value: Numbers) -> Numbers:
        """Return `value` in the run's type."""
        return self.xp.asarray(value, self.dtype)

    def call(self, function: Callable[..., Carry], *args: PyTree) -> Carry:
        """Call a jitted function, and bring its result to where the search runs."""
        result = function(*args)
        return result if self.traced else jax.tree.map(_to_host, result)

    def evaluate(self, z: Numbers, chosen: Numbers = None) -> Point:
        """Return the point at `z`, with no gradient in what is fixed."""
        return self._masked(
            self.call(objective.evaluate_on_every_core, self.problem, self.array(z), chosen)
        )

    def _masked(self, point: Point) -> Point:
        return point._replace(gradient=self.xp.where(self.free, point.gradient, 0))

    def loop(
        self, go_on: Callable[[Carry], Numbers], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        """Run a while loop."""
        if not self.traced:
            while go_on(carry):
                carry = body(carry)
            return carry
        carry = jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jnp.asarray(a), carry)

        def same_types(carry: Carry) -> Carry:
            return jax.tree.map(_like, body(carry), carry)

        return control.while_loop(go_on, same_types, carry)

    def pick(self, condition: Numbers, a: Carry, b: Carry) -> Carry:
        """Return one of two pytrees."""
        if not self.traced:
            return a if condition else b
        return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)

    def begin(self, point: Point) -> SearchState:
        """Return a search that starts at `point`."""
        point, first = self._masked(point), np.arange(self.max_steps + 1) == 0
        state = SearchState(
            point, np.int32(0), self.xp.where(first, -point.loss, self.array(np.nan))
        )
        self.on_step(state)
        return state

    def can_step(self, state: SearchState) -> Numbers:
        """Say whether steps are left, and worth taking."""
        return (state.steps < self.max_steps) & ~self.is_unbounded(state.best)

    def step(
        self, state: SearchState, point: Point, taken: Numbers, count: Numbers = 1
    ) -> SearchState:
        """Record `count` steps that end at `point`, if they were `taken`."""
        # A step may be accepted on its slope while the loss rises by rounding alone.
        point = point._replace(loss=self.xp.minimum(point.loss, state.best.loss))
        rows, steps = np.arange(self.max_steps + 1), state.steps + count
        new = (rows > state.steps) & (rows <= steps)
        longer = SearchState(point, steps, self.xp.where(new, -point.loss, state.history))
        state = self.pick(taken & (steps <= self.max_steps), longer, state)
        self.on_step(state)
        return state


class Coordinates(NamedTuple):
    """The coordinates theta in which one round descends.

    A "root" is a standard deviation, or an entry of a Cholesky factor. It is scale sinh(theta),
    which is logarithmic where it is large, and linear where it nears or crosses zero. Any other
    parameter is theta itself.
    """

    scale: Numbers  # 0 for what is not a free root

    @staticmethod
    def around(search: Search, z: Numbers, share: float = 0.25) -> "Coordinates":
        xp, (row, is_root, is_pivot, _) = search.xp, search.kinds
        size = abs(z)
        if (is_root & ~is_pivot).any():  # scale each entry of a factor by its row's length
            mates = row[is_root][:, None] == row[None, :]
            lengths = xp.sqrt(xp.where(mates, (z * z)[None, :], 0).sum(1))
            size = lengths[np.maximum(np.cumsum(is_root) - 1, 0)]
        shares = search.array(np.where(is_pivot, share, 0.25))
        return Coordinates(xp.where(search.roots, shares * size, 0))

    def theta(self, xp: Namespace, z: Numbers) -> Numbers:
        return xp.where(self.scale > 0, xp.arcsinh(z / xp.where(self.scale > 0, self.scale, 1)), z)

    def z(self, xp: Namespace, theta: Numbers) -> Numbers:
        bent = self.scale > 0
        return xp.where(bent, self.scale * xp.sinh(xp.where(bent, theta, 0)), theta)

    def gradient(self, xp: Namespace, point: Point) -> Numbers:
        return point.gradient * xp.where(self.scale > 0, xp.hypot(self.scale, point.z), 1)
