"""The stabilising solution of P = F P F' + Q - F P H' (H P H' + R)^-1 H P F'.

Doubling solves a noisier problem, whose gain stabilises this one too. From any such gain Newton's
method descends to the stabilising solution and never inverts F, Q or R, so the extra noise leaves
no trace in the answer.

References:
    Anderson, "Second-order convergent algorithms for the steady-state Riccati equation", 1978.
    Hewer, "An iterative technique for the computation of the steady state gains for the discrete
    optimal regulator", IEEE Transactions on Automatic Control 16(4), 1971.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.records import select
from jkf._base.types import Index
from jkf._linalg.factor import ldl, reciprocal, rounding, safe_sqrt, shrinkage
from jkf._linalg.powers import Power, carried, most_squarings, solve_lyapunov, sum_of_powers
from jkf._linalg.products import diagonal, matmul, matvec, outer, sandwich, symmetrise
from jkf._step.forms.joint import Solved, covariance_update
from jkf._xla import control

_STARTING_NOISE = 2.0**-10
# Far from the answer a step only halves P. This many steps cover 60 orders of magnitude.
_NEWTON_STEPS = 200
_REFINEMENTS = 2


class Problem(NamedTuple):
    """The four matrices, in full shape and finite."""

    F: Array
    Q: Array
    H: Array
    R: Array


class Solution(NamedTuple):
    """What the search found. Unless it is ok, `cov` means nothing."""

    cov: Array
    ok: Array
    singular: Array  # whether S was
    closed_loop: Array  # the last one tried, in the search's own units


def update_at(problem: Problem, P: Array) -> Solved:
    """Return the measurement update of the predicted covariance P."""
    return covariance_update(P, problem.H, problem.R, jnp.zeros_like(problem.R[0]), joseph=True)


def _closed_loop(problem: Problem, gain: Array) -> tuple[Power, Array]:
    """Return the transition of the prediction's error under this gain, and the noise it gets."""
    F, Q, H, R = problem
    ahead = matmul(F, gain)
    feedback = matmul(ahead, H)
    return Power(F - feedback, (diagonal(F) - 1) - diagonal(feedback)), sandwich(ahead, R, Q)


def search(problem: Problem) -> Solution:
    """Find the solution's value. `with_derivative` makes it differentiable."""
    states, channels = _natural_units(problem)
    F, Q, H, R = problem
    scaled = Problem(
        F * outer(1 / states, states),
        Q / outer(states, states),
        H * outer(1 / channels, states),
        R / outer(channels, channels),
    )
    found = _refine(scaled, _descend(scaled, _stabilising_gain(scaled)))
    valid = (diagonal(Q) >= 0).all() & (diagonal(R) >= 0).all()
    return found._replace(cov=found.cov * outer(states, states), ok=found.ok & valid)


def _natural_units(problem: Problem) -> tuple[Array, Array]:
    """Return a rough deviation for each state and channel, in powers of two to scale exactly."""
    F, Q, H, R = problem
    links = jnp.where(np.eye(len(F), dtype=bool), 0, jnp.abs(F))

    def passed_on(links: Array, sizes: Array) -> Array:
        def step(_: Index, sizes: Array) -> Array:
            # Replace a size only by a far larger one. Otherwise feedback in F inflates them all.
            offered = (links * sizes[None, :]).max(1)
            return jnp.where(offered > 100 * sizes, offered, sizes)

        return control.fori_loop(1, len(F), step, sizes)

    def power_of_two(sizes: Array) -> Array:
        sizes = jnp.where(sizes > 0, sizes, 1)
        return sizes / jnp.frexp(sizes)[0]

    noise = passed_on(links, safe_sqrt(diagonal(Q)))
    channels = power_of_two(safe_sqrt(diagonal(R)) + matvec(jnp.abs(H), noise))
    sharpness = passed_on(links.T, (jnp.abs(H) / channels[:, None]).max(0))
    seen = sharpness > 0
    return power_of_two(jnp.where(seen, reciprocal(sharpness, seen), noise)), channels


def _stabilising_gain(problem: Problem) -> Array:
    """Return the gain for noise on every state and channel, doubling the horizon each step."""
    F, Q, H, R = problem
    Q, R = (cov + _STARTING_NOISE * np.eye(len(cov), dtype=cov.dtype) for cov in (Q, R))

    def unfinished(loop: tuple[Array, ...]) -> Array:
        return (loop[0] < most_squarings(F.dtype)) & (jnp.abs(loop[1]).sum() > 0)

    def double(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        count, transition, cov, information = loop
        shrink = shrinkage(cov, information)[0]
        return (
            count + 1,
            matmul(transition, matmul(shrink, transition)),
            sandwich(transition, matmul(shrink, cov), cov),
            sandwich(transition.T, matmul(information, shrink), information),
        )

    start: tuple[Array, ...] = (jnp.int32(0), F, Q, symmetrise(matmul(H.T, ldl(R).solve(H))))
    return update_at(Problem(F, Q, H, R), control.while_loop(unfinished, double, start)[2]).gain


def _descend(problem: Problem, gain: Array) -> Array:
    """Alternate between a gain's covariance and that covariance's gain: Newton's method."""
    eps = float(jnp.finfo(gain.dtype).eps)

    def step(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        count, falling, old, gain = loop
        cov, stable = sum_of_powers(*_closed_loop(problem, gain))
        cov = symmetrise(cov)
        update = update_at(problem, cov)
        # In exact arithmetic no variance ever rises, so stop when only rounding moves them.
        falling &= (count == 0) | (jnp.abs(diagonal(cov)) < (1 - 4 * eps) * diagonal(old))
        falling &= stable & ~update.singular
        return count + 1, falling, jnp.where(stable | (count == 0), cov, old), update.gain

    start: tuple[Array, ...] = (jnp.int32(0), jnp.ones(len(gain), bool), problem.Q, gain)
    return control.while_loop(lambda loop: (loop[0] < _NEWTON_STEPS) & loop[1].any(), step, start)[
        2
    ]


def _refine(problem: Problem, P: Array) -> Solution:
    """Recover lost digits by Newton steps on the residual, and check that the result is stable."""

    def step(_: Index, loop: tuple[Array, Array]) -> tuple[Array, Array]:
        P = loop[0]
        closed, noise = _closed_loop(problem, update_at(problem, P).gain)
        change = closed.less_identity
        residual = noise + 2 * symmetrise(matmul(change, P)) + carried(change, P)
        correction, stable = sum_of_powers(closed, residual)
        return P + jnp.where(stable, symmetrise(correction), 0), correction

    P, correction = control.fori_loop(0, _REFINEMENTS, step, (P, P))
    update = update_at(problem, P)
    closed = _closed_loop(problem, update.gain)[0]
    information, stable = sum_of_powers(closed.transposed(), carried(problem.H.T, update.precision))
    # Kantorovich's test: the solution survives a shift in P that is small beside the inverse of
    # this information. Without it, rounding could act as noise on a mode on the unit circle.
    terms = diagonal(problem.Q) + matvec(problem.F**2, jnp.abs(diagonal(update.cov)))
    blur = sum_of_powers(closed, jnp.diag(rounding(P.dtype) * terms))[0]

    def is_slight(shift: Array) -> Array:
        relative = matmul(shift, information)
        return jnp.abs((relative * relative.T).sum()) < 0.25**2

    singular = update.singular & jnp.isfinite(P).all()
    ok = stable & ~singular & is_slight(blur) & is_slight(4 * correction)
    return Solution(P, ok, singular, closed.matrix)


def stand_in_unless(ok: Array, problem: Problem, P: Array) -> tuple[Problem, Array]:
    """Swap a failed problem for a trivial one, so that its NaN stays out of shared gradients."""
    F, Q, H, R = map(jnp.zeros_like, problem)
    return select(ok, (problem, P), (Problem(F, Q, H, R + np.eye(len(R), dtype=R.dtype)), Q))


@jax.custom_jvp
def with_derivative(problem: Problem, P: Array) -> Array:
    """Return P, the problem's solution, with the derivatives that the equation implies."""
    return P


@with_derivative.defjvp
def _(primals: tuple[Problem, Array], tangents: tuple[Problem, Array]) -> tuple[Array, Array]:
    problem, P = primals[0], with_derivative(*primals)
    gain = update_at(problem, P).gain

    def one_step(problem: Problem) -> Array:
        # The gain minimises this covariance, so its own change has no effect to first order.
        closed, noise = _closed_loop(problem, gain)
        return sandwich(closed.matrix, P, noise)

    source = jax.jvp(one_step, (problem,), (tangents[0],))[1]
    return P, symmetrise(solve_lyapunov(_closed_loop(problem, gain)[0], source))
