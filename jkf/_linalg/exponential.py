"""The matrix exponential and Van Loan's integrals of it, by a series and repeated doubling.

Van Loan's block matrix holds exp(-A dt), which overflows for a stiff A or a long step. Doubling a
short step forms only the quantities that are asked for.

References:
    Van Loan, "Computing integrals involving the matrix exponential", IEEE Transactions on Automatic
    Control 23(3), 1978.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.records import select
from jkf._linalg.powers import Power
from jkf._linalg.products import diagonal, matmul, sandwich
from jkf._xla import control

MOST_HALVINGS = 64


class Flow(NamedTuple):
    """What dx = (A x + B u) dt + dw does over one step."""

    transition: Power
    cov: Array
    inputs: Array


def halvings(A: Array, dt: Array) -> Array:
    """Return how often dt must be halved for the series to converge fast."""
    size = jnp.maximum(jnp.abs(A).sum(0).max(), jnp.abs(A).sum(1).max()) * jnp.abs(dt)
    return jnp.maximum(jnp.frexp(lax.stop_gradient(2 * size))[1], 0)


def flow(A: Array, density: Array, B: Array, dt: Array, most: Array) -> Flow:
    """Integrate over dt. `most` bounds the halvings of all steps that are mapped together."""
    count = halvings(A, dt)
    fractions = jnp.asarray(np.append(0.5 ** np.arange(MOST_HALVINGS + 1), np.nan), A.dtype)
    short = _series(A, density, B, dt * fractions[jnp.minimum(count, MOST_HALVINGS + 1)])

    def step(so_far: Flow, left: Any) -> tuple[Flow, None]:
        # Skip the unneeded doublings first. At the end, a discarded one could overflow.
        return control.cond(
            left <= most, lambda: select(left <= count, _doubled(so_far), so_far), lambda: so_far
        ), None

    return control.scan(step, short, np.arange(MOST_HALVINGS, 0, -1))[0]


def _doubled(half: Flow) -> Flow:
    F = half.transition.matrix
    return Flow(
        half.transition.squared(),
        sandwich(F, half.cov, half.cov),
        half.inputs + matmul(F, half.inputs),
    )


def _series(A: Array, density: Array, B: Array, dt: Array) -> Flow:
    """Sum the three Taylor series by Horner's rule, for a norm of A dt of at most 1/2."""
    eye, A = np.eye(len(A), dtype=A.dtype), A * dt

    def step(sums: tuple[Array, Array], divisor: Any) -> tuple[tuple[Array, Array], None]:
        moved = matmul(A, sums[1])
        return (eye + matmul(A, sums[0]) / divisor, density + (moved + moved.T) / divisor), None

    # At the end of a chain of n integrators, the variance starts only at the power 2 n - 1.
    divisors = np.arange(18 + 2 * len(A), 1, -1, dtype=A.dtype)
    (average, cov), _ = control.scan(step, (jnp.asarray(eye), density), divisors)
    change = matmul(A, average)
    return Flow(Power(eye + change, diagonal(change)), cov * dt, matmul(average, B) * dt)
