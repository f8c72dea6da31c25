"""Exact zeros by arithmetic modulo a prime, against Python's fractions."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jkf._linalg.modular import Subspace, sees

_exact = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])


def reached_exactly(F, H):
    """Mark the nonzero rows of F N, where N spans the null space of H."""
    span = _exact(np.eye(len(F)))
    for h in _exact(H):
        seen = h @ span
        for j in np.flatnonzero(seen)[:1]:
            span = span - np.outer(span[:, j], seen / seen[j])
    return (_exact(F) @ span != 0).any(1)


@jax.jit
def reached(F, H):
    left = Subspace.of(jnp.eye(len(F), dtype=F.dtype), jnp.zeros(())).unseen_by(H)
    return (left.image(F).columns != 0).any(1), sees(F, left.member()), left.removed


@pytest.mark.core
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cancellation_is_told_from_a_difference_in_the_last_bit(dtype):
    rng, found = np.random.default_rng(0), []
    for _ in range(200):
        H = rng.integers(-9, 10, (3, 5)) * (rng.random((3, 5)) < 0.7)
        F = rng.integers(-9, 10, (5, 3)) @ H  # its rows see only what H does
        rank = np.linalg.matrix_rank(H)
        units = 2.0 ** rng.integers(-100, 100, 5)
        F, H = ((a * units).astype(dtype) for a in (F, H))
        nudged = (rng.random((5, 5)) < 0.15) & (F != 0)
        F = np.where(nudged, np.nextafter(F, dtype(np.inf)), F)
        found.append(reached_exactly(F, H))
        *marks, removed = reached(F, H)
        np.testing.assert_array_equal(marks, [found[-1]] * 2)
        assert removed == rank
    assert 0.2 < np.mean(found) < 0.8
