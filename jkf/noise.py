"""Process-noise matrices, and the exact discretisation of a continuous linear model.

States are ordered axis by axis: (x, vx, y, vy), or (x, vx, ax, y, vy, ay). Any argument that is
a number or an array may be a `jkf.PerStep` or a `jkf.PerRun`, and the result is then one too.
Every function is differentiable, also with respect to `dt` at 0.

References:
    Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation", 2001.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base import options
from jkf._base.arrays import readable
from jkf._base.types import FieldLike
from jkf._gaussian.covariance import full
from jkf._linalg import exponential
from jkf._linalg.products import sandwich
from jkf._model.declare import matrix_shape
from jkf._model.models import Field
from jkf._model.rows import each_row, in_one_type, read_covariance, read_dt, read_matrix
from jkf._xla.loops import in_blocks

__all__ = ["discretise", "piecewise_acceleration", "projected", "white_acceleration", "white_jerk"]


def __dir__() -> list[str]:
    return __all__


def piecewise_acceleration(
    dt: FieldLike, variance: FieldLike, *, axes: int = 1, states: int = 2
) -> Field:
    """Return Q for a random acceleration that is constant within each step.

        Q = variance g g',    g = (dt^2/2, dt), or (dt^2/2, dt, 1) with three states

    With three states the random part is the acceleration's change at each step, however short.

    Args:
        dt: the time step.
        variance: of the acceleration, in (length / time^2)^2: one for all axes, one for each, or
            a covariance between the axes.
        axes: the number of axes.
        states: on each axis: 2 for position and velocity, or 3 with the acceleration.

    Returns:
        A square matrix of size `axes * states`.

    Examples:
        >>> jkf.noise.piecewise_acceleration(1.0, 4.0).tolist()
        [[1.0, 2.0], [2.0, 4.0]]
    """
    return _kinematic(dt, "variance", variance, axes, _powers(2, states), white=False)


def white_acceleration(dt: FieldLike, density: FieldLike, *, axes: int = 1) -> Field:
    """Return Q for position and velocity under an acceleration that is continuous white noise.

        Q = density [[dt^3/3, dt^2/2], [dt^2/2, dt]]

    Args:
        dt: the time step.
        density: the spectral density, in length^2 / time^3: one for all axes, one for each, or a
            matrix between the axes.
        axes: the number of axes.

    Returns:
        A square matrix of size `2 * axes`.

    Examples:
        >>> jkf.noise.white_acceleration(1.0, 6.0).round().tolist()
        [[2.0, 3.0], [3.0, 6.0]]
    """
    return _kinematic(dt, "density", density, axes, _powers(1, 2), white=True)


def white_jerk(dt: FieldLike, density: FieldLike, *, axes: int = 1, states: int = 3) -> Field:
    """Return Q for position, velocity and acceleration under a jerk that is continuous white noise.

        Q = density [[dt^5/20, dt^4/8, dt^3/6], [dt^4/8, dt^3/3, dt^2/2], [dt^3/6, dt^2/2, dt]]

    Args:
        dt: the time step.
        density: the spectral density, in length^2 / time^5: one for all axes, one for each, or a
            matrix between the axes.
        axes: the number of axes.
        states: on each axis: 3, or 2 for the position and velocity block, which some texts print
            for the constant-velocity model. That model's own is `white_acceleration`.

    Returns:
        A square matrix of size `axes * states`.

    Examples:
        >>> jkf.noise.white_jerk(1.0, 120.0, states=2).round().tolist()
        [[6.0, 15.0], [15.0, 40.0]]
    """
    return _kinematic(dt, "density", density, axes, _powers(2, states), white=True)


def _powers(highest: int, states: int) -> tuple[int, ...]:
    """Return, for each state of an axis, how many times the noise is integrated to give it."""
    if options.count("states", states) not in (2, 3):
        raise ValueError(
            f"states must be 2 or 3, the number on each axis, not {states}. For more axes use "
            "axes=, and for another model jkf.noise.discretise."
        )
    return tuple(range(highest, highest - states, -1))


def _kinematic(
    dt: FieldLike, name: str, cov: FieldLike, axes: int, powers: tuple[int, ...], *, white: bool
) -> Field:
    axes = options.count("axes", axes)
    cov = read_covariance(name, cov, axes, f"axes={axes}")
    fields = in_one_type(dt=read_dt(dt), **{name: cov})
    return _kinematic_cov(fields["dt"], fields[name], axes, powers, white)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _kinematic_cov(dt: Field, cov: Field, axes: int, powers: tuple[int, ...], white: bool) -> Field:
    def one(dt: Array, cov: Array) -> Array:
        def entry(i: int, j: int) -> Array:
            held = dt ** (i + j) / (math.factorial(i) * math.factorial(j))
            return held * dt / (i + j + 1) if white else held

        return jnp.kron(full(cov, axes), jnp.array([[entry(i, j) for j in powers] for i in powers]))

    return each_row(one, dict(dt=dt, cov=cov))


def projected(G: FieldLike, cov: FieldLike) -> Field:
    """Return Q = G cov G', for noise that reaches the state through G.

    G may be the transition F, for noise that arrives before the step, or the input matrix B, for
    a noisy input.

    Args:
        G: a matrix, (n, k).
        cov: the noise's covariance: a matrix, its diagonal or one variance.

    Returns:
        A matrix, (n, n).

    Examples:
        >>> jkf.noise.projected([[0.5], [1.0]], 4.0).tolist()
        [[1.0, 2.0], [2.0, 4.0]]
    """
    G = read_matrix("G", G)
    columns = matrix_shape(G)[1]
    cov = read_covariance("cov", cov, columns, f"G has {columns} column(s)")
    return _projected(in_one_type(G=G, cov=cov))


@jax.jit
def _projected(fields: dict[str, Field]) -> Field:
    def one(G: Array, cov: Array) -> Array:
        G = jnp.atleast_2d(G)
        return sandwich(G, full(cov, G.shape[1]))

    return each_row(one, fields)


class Discrete(NamedTuple):
    """The fields of a `LinearModel` for one step."""

    F: Field
    Q: Field
    B: Field | None


def discretise(
    dt: FieldLike, *, A: FieldLike, density: FieldLike, B: FieldLike | None = None
) -> Discrete:
    """Return the exact discrete model of dx/dt = A x + B u + w, with u held over each step.

        F = exp(A dt),    Q = int exp(A t) density exp(A t)' dt,    B_d = int exp(A t) dt B

    The integrals run over one step. They stay accurate for a stiff or singular A and for long
    steps, up to a norm of A dt of 9e18.

    Args:
        dt: the time step.
        A: the continuous dynamics, (n, n).
        density: the spectral density of the white noise w: a matrix, its diagonal or one number.
            For noise that enters through a matrix G, pass `projected(G, density)`.
        B: the continuous input matrix, (n, k).

    Returns:
        A named tuple of `F`, `Q` and `B`, which is None if there is no input.

    References:
        Van Loan, "Computing integrals involving the matrix exponential", IEEE Transactions on
        Automatic Control 23(3), 1978.

    Examples:
        >>> F, Q, B = jkf.noise.discretise(2.0, A=[[0, 1], [0, 0]], density=[0, 3], B=[[0], [1]])
        >>> F.tolist(), Q.round().tolist(), B.tolist()
        ([[1.0, 2.0], [0.0, 1.0]], [[8.0, 6.0], [6.0, 6.0]], [[2.0], [2.0]])
    """
    A = read_matrix("A", A)
    n, columns = matrix_shape(A)
    if n != columns:
        raise ValueError(
            f"A must be square, (n, n), but it has shape {(n, columns)}. "
            "If its rows are steps, wrap it in jkf.PerStep."
        )
    B = None if B is None else read_matrix("B", B)
    if B is not None and (shape := matrix_shape(B))[0] != n:
        fix = "It looks transposed: try B.T." if shape[1] == n else "Give it one row per state."
        raise ValueError(f"B must have shape ({n}, k), as A has {n} states, not {shape}. {fix}")
    density = read_covariance("density", density, n, f"A has {n} states")
    result = _discretise(in_one_type(dt=read_dt(dt), A=A, density=density, B=B))
    for values in map(readable, jax.tree.leaves(result)):
        if values is not None and not np.isfinite(values).all():
            raise ValueError(
                f"dt is too long for A: the discrete model overflows {values.dtype}. Shorten the "
                "step, or look for a wrong sign that makes A unstable."
            )
    return result


# The gradient stores every squaring of each step's matrix exponential. Differentiating only this
# many steps at a time bounds its memory.
_BLOCK = 1024


@jax.jit
def _discretise(fields: dict[str, Field | None]) -> Discrete:
    counts = each_row(lambda A, dt, **_: exponential.halvings(jnp.atleast_2d(A), dt), fields)
    most_halvings = jax.tree.leaves(counts)[0].max()

    def one(dt: Array, A: Array, density: Array, B: Array | None) -> Discrete:
        A = jnp.atleast_2d(A)
        inputs = jnp.zeros_like(A[:, :1]) if B is None else jnp.atleast_2d(B)
        step = exponential.flow(A, full(density, len(A)), inputs, dt, most_halvings)
        return Discrete(step.transition.matrix, step.cov, None if B is None else step.inputs)

    return each_row(one, fields, lambda f, rows: in_blocks(jax.checkpoint(f), rows, _BLOCK))
