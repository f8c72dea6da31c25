"""The vectorisable sin, cos, atan2 and log, against mpmath."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jkf._xla import elementary

pytestmark = [pytest.mark.core, pytest.mark.parametrize("dtype", [np.float64, np.float32])]
COUNT = 600


def magnitudes(rng, dtype):
    """Numbers of either sign, spread over the whole range of the type."""
    info = np.finfo(dtype)
    powers = rng.integers(info.minexp, info.maxexp - 1, COUNT)
    return np.ldexp(rng.uniform(1, 2, COUNT), powers) * rng.choice([-1, 1], COUNT)


def with_neighbours(values, dtype):
    values = np.asarray(values, dtype)
    return np.concatenate([values, np.nextafter(values, np.inf), np.nextafter(values, -np.inf)])


def assert_within_two_ulp(name, dtype, *arguments):
    arguments = [np.asarray(argument, dtype) for argument in arguments]
    found = np.asarray(getattr(elementary, name)(*arguments))
    assert found.dtype == dtype
    with mpmath.workprec(120):
        for value, *point in zip(found.tolist(), *(a.tolist() for a in arguments), strict=True):
            true = getattr(mpmath, name)(*point)
            tiny = float(np.finfo(dtype).tiny)
            limit = 2 * float(np.spacing(dtype(abs(true)))) if abs(true) >= tiny else tiny
            assert abs(value - true) <= limit, point


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sines_are_accurate_everywhere(name, dtype):
    rng = np.random.default_rng(0)
    # 29 and 204551 quarter turns are unusually close to a float64, and 161 to a float32.
    turns = [*range(1, 40), 161, 204551, *rng.integers(0, 2**11, 99), *rng.integers(0, 2**21, 99)]
    with mpmath.workprec(120):
        edges = with_neighbours([float(k * mpmath.pi / j) for k in turns for j in (2, 4)], dtype)
    spans = [rng.uniform(-size, size, COUNT) for size in (1, 7, 1500, 2e6)]
    extremes = [np.finfo(dtype).max, np.finfo(dtype).tiny]
    assert_within_two_ulp(name, dtype, np.hstack([edges, *spans, magnitudes(rng, dtype), extremes]))


def test_the_logarithm_is_accurate_everywhere(dtype):
    rng, info = np.random.default_rng(1), np.finfo(dtype)
    edges = with_neighbours([0.5, 0.5**0.5, 1, 2**0.5, 2], dtype)
    spans = rng.uniform(0.3, 3, 3 * COUNT), 1 + 1e-4 * rng.normal(size=COUNT)
    points = np.hstack([edges, *spans, abs(magnitudes(rng, dtype)), info.max, info.tiny])
    assert_within_two_ulp("log", dtype, points)


def test_the_arctangent_is_accurate_everywhere(dtype):
    rng, info = np.random.default_rng(2), np.finfo(dtype)
    angles, sizes = rng.uniform(-np.pi, np.pi, 4 * COUNT), magnitudes(rng, dtype)
    extremes = [info.max, 0.6 * info.max, -0.9 * info.max, info.tiny, -1.1 * info.tiny, 1, 0.4]
    pairs = [
        (np.sin(angles), np.cos(angles)),
        (magnitudes(rng, dtype), sizes),
        (sizes, sizes * rng.uniform(1, 1.99, COUNT)),
        np.transpose(list(itertools.product(map(float, extremes), repeat=2))),
    ]
    assert_within_two_ulp("atan2", dtype, *np.hstack(pairs))


def test_zeros_infinities_and_nan_follow_the_c_library(dtype):
    special = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, 1, -1], dtype)
    pairs = [grid.ravel() for grid in np.meshgrid(special, special)]
    for name, arguments in {"sin": 1, "cos": 1, "log": 1, "atan2": 2}.items():
        found = np.asarray(getattr(elementary, name)(*pairs[:arguments]))
        with np.errstate(all="ignore"):
            expected = getattr(np, name)(*pairs[:arguments])
        np.testing.assert_allclose(found, expected, rtol=2 * np.finfo(dtype).eps)
        numbers = ~np.isnan(expected)
        assert (np.signbit(found) == np.signbit(expected))[numbers].all()


def test_autodiff_goes_through_them(dtype):
    def total(module, x):
        return (
            module.sin(x) + module.cos(x) + module.log(x + 4) + module.atan2(x, 1 + 0 * x)
        ).sum()

    x, slope = np.array([0, 1, -1, 0.5, 3], dtype), jax.jit(jax.grad(total, 1), static_argnums=0)
    np.testing.assert_allclose(slope(elementary, x), slope(jnp, x), atol=300 * np.finfo(dtype).eps)
