"""What every space must satisfy. To add a space, add a line to CASES.

The expected values come from SciPy's matrix exponential and rotations, and from jaxlie.
"""

import functools
import math
import pickle
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from jkf.spaces import SE2, SE3, SE23, SO3, Angles, Product
from jkf.spaces._partial import partial_error
from jkf.spaces._space import pull, push

ORDERS = 4  # the value and three derivatives
# Series give way to closed forms at angles of 1 and 2.
ANGLES = [0, 1e-20, 1e-9, 1e-4, 0.03, 0.2, 0.9999, 1.0001, 1.9999, 2.0001, 3, 3.1415]


def skew(a):
    return np.cross(np.eye(3), a)


def exponential(a, b):
    """Return expm(a + t b) and its derivatives at t = 0, from one block Toeplitz exponential."""
    generator = np.kron(np.eye(ORDERS), a) + np.kron(np.eye(ORDERS, k=1), b)
    # SciPy loses two digits on a matrix of this norm, and none on a quarter of it.
    blocks = np.linalg.matrix_power(scipy.linalg.expm(generator / 4), 4)
    return np.array([math.factorial(k) * c for k, c in enumerate(np.hsplit(blocks[: len(a)], 4))])


# Each of the next four returns plus(x, a + t b) and its derivatives at t = 0, as rows.
def flat(x, a, b):
    return np.array([x + a, b, 0 * b, 0 * b])


def planar(x, a, b):
    def hat(error):
        return np.array([[0, -error[0], error[1]], [error[0], 0, error[2]], [0, 0, 0]])

    place = exponential(hat(a), hat(b)) @ [*x[1:], 1]
    return np.column_stack([flat(x, a, b)[:, 0], place[:, :2]])


def attitude(q, a, b, side=-1):
    def times(rotation):  # the matrix that multiplies by (rotation / 2, 0), on the left for side 1
        return np.block([[side * skew(rotation), rotation[:, None]], [-rotation, 0]]) / 2

    return exponential(times(a), times(b)) @ q


def spatial(x, a, b):
    def hat(error):
        top = np.column_stack([skew(error[:3]), *error[3:].reshape(-1, 3)])
        return np.pad(top, [(0, top.shape[1] - 3), (0, 0)])

    vectors = x[4:].reshape(-1, 3).T
    moved = exponential(hat(a), hat(b)) @ np.vstack([vectors, np.eye(vectors.shape[1])])
    return np.hstack([attitude(x[:4], a[:3], b[:3], 1), moved[:, :3].mT.reshape(ORDERS, -1)])


def joined(x, a, b):
    parts = [flat(x[:2], a[:2], b[:2]), attitude(x[2:6], a[2:5], b[2:5])]
    return np.hstack([*parts, flat(x[6:], a[5:], b[5:])])


class Shift:
    """A user's space, which does not say how long its values are."""

    def plus(self, x, dx):
        return x + dx

    def minus(self, a, b):
        return a - b


class Case(NamedTuple):
    space: object
    oracle: Callable
    width: int
    rotation: slice  # of the error
    quaternion: slice = slice(0)  # of the value
    angles: tuple = ()  # of the value


CASES = {
    "Angles": Case(Angles(1), flat, 3, slice(1, 2), angles=(1,)),
    "SE2": Case(SE2(), planar, 3, slice(1), angles=(0,)),
    "SO3": Case(SO3(), attitude, 4, slice(3), slice(4)),
    "SE3": Case(SE3(), spatial, 7, slice(3), slice(4)),
    "SE23": Case(SE23(), spatial, 10, slice(3), slice(4)),
    "Product": Case(
        Product((Angles(0), 2), Product(SO3(), 1), Shift()),
        joined,
        9,
        slice(2, 5),
        slice(2, 6),
        (0,),
    ),
}
every_space = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def draw(case):
    """Return values x, errors a of every angle in ANGLES, and directions b, each twice over."""
    rng, count = np.random.default_rng(0), 2 * len(ANGLES)
    x = rng.uniform(-2, 2, (count, case.width))
    quaternions = x[:, case.quaternion]
    quaternions /= np.linalg.norm(quaternions, axis=1, keepdims=True)
    a, b = rng.uniform(-1, 1, (2, count, case.width - bool(quaternions.size)))
    rotations = a[:, case.rotation]
    rotations *= (np.repeat(ANGLES, 2) / np.linalg.norm(rotations, axis=1))[:, None]
    return x, a, b


def derivatives(function, t):
    """Return function(t) and its derivatives, as rows."""

    def one_more(rows, t):
        values, slopes = jax.jvp(rows, (t,), (jnp.ones_like(t),))
        return [*values, slopes[-1]]

    def rows(t):
        return [function(t)]

    for _ in range(ORDERS - 1):
        rows = functools.partial(one_more, rows)
    return jnp.stack(rows(t))


@every_space
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_plus_and_minus_are_exact_to_the_third_derivative(case, dtype):
    x, a, b = (array.astype(dtype) for array in draw(case))
    sign = np.ones_like(x)
    sign[::2, case.quaternion] = -1  # the same attitude

    @jax.jit
    @jax.vmap
    def there_and_back(x, a, b, sign):
        def path(t):
            moved = case.space.plus(x, a + t * b)
            return jnp.concatenate([moved, case.space.minus(sign * moved, x)])

        return derivatives(path, jnp.zeros((), dtype))

    result = there_and_back(x, a, b, sign)
    assert result.dtype == dtype
    there, back = np.split(np.asarray(result), [case.width], -1)
    x, a, b = (array.astype(float) for array in (x, a, b))
    expected = np.array(list(map(case.oracle, x, a, b)))
    expected[:, 0, case.angles] = (expected[:, 0, case.angles] + np.pi) % (2 * np.pi) - np.pi
    tolerance = 64 * np.finfo(dtype).eps
    assert_allclose(there, expected, atol=tolerance, rtol=0)
    assert_allclose(back, np.array(list(map(flat, 0 * a, a, b))), atol=tolerance, rtol=0)


@every_space
def test_the_tangent_maps_are_the_derivatives_of_plus_and_minus(case):
    x, _, dx = (array[0] for array in draw(case))
    change = np.random.default_rng(1).normal(size=case.width)  # it need not keep a unit length

    @jax.jit
    def maps(x):
        slope = jax.jvp(lambda a: case.space.minus(a, x), (x,), (change,))[1]
        return push(case.space, x, dx), pull(case.space, x, change), slope

    pushed, pulled, slope = maps(x)
    assert_allclose(pushed, case.oracle(x, 0 * dx, dx)[1], atol=1e-14, rtol=0)
    assert_allclose(pulled, slope, atol=1e-14, rtol=0)


@every_space
def test_a_space_broadcasts_and_pickles_under_public_names(case):
    x, a, _ = draw(case)
    saved = pickle.dumps(case.space)
    assert b"jkf.spaces" in saved and b"jkf.spaces._" not in saved and b"jkf._" not in saved
    space = pickle.loads(saved)
    assert_allclose(jax.jit(lambda: space.minus(space.plus(x[0], a), x[0]))(), a, atol=1e-13)


def test_so3_agrees_with_scipy():
    so3, (q, a, vector) = SO3(), draw(CASES["SO3"])
    start, turn = Rotation.from_quat(q), Rotation.from_rotvec(a)

    @jax.jit
    def operations(q, p):
        rotated = so3.apply(q, vector), so3.apply(-3 * q[0], vector)
        return so3.exp(a), so3.log(p), so3.log(-2 * p), so3.compose(q, p), so3.inverse(q), *rotated

    expected = [turn.as_quat(), a, a, (start * turn).as_quat(), start.inv().as_quat()]
    expected += [start.apply(vector), start[0].apply(vector)]
    for result, wanted in zip(operations(q, turn.as_quat()), expected, strict=True):
        assert_allclose(result, wanted, atol=1e-15, rtol=1e-14)


def test_tiny_angles_keep_their_digits_and_half_a_turn_has_a_gradient():
    tiny = np.array([1e-30, -2e-30, 3e-30], np.float32)
    assert_allclose(jax.jit(lambda a: SO3().log(SO3().exp(a)))(tiny), tiny, rtol=1e-6)
    half_turn = np.array([0.0, 1, 0, 0])
    slopes = jax.jit(jax.jacrev(SO3().log))(half_turn)
    assert_allclose(slopes, [[np.pi, 0, 0, 0], [0, 0, 0, -2], [0, 0, np.pi, 0]], atol=1e-14)


def test_se3_agrees_with_jaxlie():
    x, a, _ = draw(CASES["SE3"])

    @jax.jit
    @jax.vmap
    def theirs(x, a):  # jaxlie puts w first in a quaternion, and translation first in an error
        pose = jaxlie.SE3.from_rotation_and_translation(jaxlie.SO3(jnp.roll(x[:4], 1)), x[4:])
        moved = jaxlie.SE3.exp(jnp.roll(a, 3)) @ pose
        return jnp.concatenate([moved.rotation().as_quaternion_xyzw(), moved.translation()])

    with jax.numpy_rank_promotion("allow"):
        expected = theirs(x, a)
    assert_allclose(SE3().plus(x, a), expected, atol=1e-9, rtol=0)  # jaxlie's own accuracy
    assert_allclose(SE3().minus(expected, x), a, atol=1e-9, rtol=0)


@pytest.mark.core
@pytest.mark.parametrize("name", ["SO3", "SE3", "SE23"])
def test_a_quaternion_keeps_its_length_over_a_million_float32_steps(name, float32):
    x, _, step = (array[0].astype(np.float32) for array in draw(CASES[name]))
    end = jax.lax.fori_loop(0, 10**6, lambda _, x: CASES[name].space.plus(x, step / 100), x)
    assert abs(np.linalg.norm(np.asarray(end[:4], float)) - 1) < 2e-7


def test_composing_keeps_unit_length_and_is_still_the_quaternion_product(float32):
    so3, q = SO3(), np.array([0.7071, 0, 0, 0.7071], np.float32)
    turns = so3.exp(np.random.default_rng(0).normal(size=(4, 3)) / 100)
    end = jax.lax.fori_loop(0, 10**6, lambda _, q: so3.compose(q, turns), np.tile(q, (4, 1)))
    assert_allclose(np.linalg.norm(np.asarray(end, float), axis=1), 1, atol=3e-7, rtol=0)
    assert_allclose(so3.compose([2, 0, 0, 0], [0, 3, 0, 0]), [0, 0, 6, 0], rtol=1e-6)  # i j = k


@pytest.mark.parametrize(
    ("name", "missing", "lost"),
    [
        ("SE23", 5, [3, 4, 5]),
        ("SE23", 9, [6, 7, 8]),
        ("Product", 3, [2, 3, 4]),
        ("Product", 0, [0]),
        ("Product", 8, [7]),
    ],
)
def test_a_missing_number_spoils_only_its_own_part(name, missing, lost):
    x = draw(CASES[name])[0][0]
    error = CASES[name].space.minus(np.where(np.arange(len(x)) == missing, np.nan, x), x)
    assert np.flatnonzero(np.isnan(error)).tolist() == lost


class JaxliePose:
    """A user's space that puts w first in a quaternion, and translation first in an error."""

    def plus(self, x, dx):
        return (jaxlie.SE3.exp(dx) @ jaxlie.SE3(x)).parameters()

    def minus(self, a, b):
        return (jaxlie.SE3(a) @ jaxlie.SE3(b).inverse()).log()


@pytest.mark.parametrize(
    ("space", "width", "unknown", "dtype"),
    [
        (SE2(), 3, [0], np.float64),
        (SE3(), 7, [0, 1, 2, 3], np.float32),
        (SE3(), 7, [3, 6], np.float64),
        (Product(SE23(), 2), 12, [0, 1, 2, 3, 4, 5, 6, 11], np.float64),
        (JaxliePose(), 7, [0, 1, 2, 3], np.float64),
    ],
    ids=["SE2", "SE3", "SE3 with part of a quaternion", "SE23 and biases", "jaxlie"],
)
def test_without_an_attitude_the_known_error_is_that_of_the_position(space, width, unknown, dtype):
    rng, rotation = np.random.default_rng(0), 1 if width == 3 else 4
    mean, truth = rng.normal(0, 5, (2, 200, width)).astype(dtype)
    for q in (mean[:, :4], truth[:, :4]) if rotation == 4 else ():
        q /= np.linalg.norm(q, axis=1, keepdims=True)
    truth[:, unknown] = np.nan
    places = [k for k in range(rotation, width) if k not in unknown]

    @jax.jit
    @jax.vmap
    def both(truth, mean):
        zero = jnp.zeros(width - (rotation == 4), dtype)
        return partial_error(space, truth, mean), jax.jacfwd(space.plus, 1)(mean, zero)[places, :]

    with jax.numpy_rank_promotion("allow"):
        (error, known, basis), plain = jax.tree.map(np.asarray, both(truth, mean))

    def nees(error, basis):  # for a covariance of I
        return error @ np.linalg.solve(basis @ basis.T, error)

    assert (known.sum(1) == len(places)).all()
    result = [nees(e[k], b[k].astype(float)) for e, k, b in zip(error, known, basis, strict=True)]
    expected = list(map(nees, (truth - mean)[:, places], plain.astype(float)))
    assert_allclose(result, expected, rtol=1e-4 if dtype == np.float32 else 1e-7)


def test_a_pose_without_biases_keeps_the_spaces_own_error():
    x, a, _ = (array[10] for array in draw(CASES["SE3"]))
    mean, truth = np.r_[x, 0, 0], np.r_[spatial(x, a, a)[0], np.nan, 2]
    error, known, basis = jax.jit(partial_error)(Product(SE3(), 2), truth, mean)
    assert_allclose(error, [*a, 0, 2], atol=1e-14)
    assert np.flatnonzero(~known).tolist() == [6]
    assert_allclose(basis, np.eye(8))


def test_an_unknown_height_stays_unknown_far_from_the_origin_in_float32():
    mean = np.float32([0.5, 0.5, -0.5, 0.5, 3000, -2000, 50])
    truth = mean + np.float32([np.nan] * 4 + [1, 2, np.nan])
    error, known, _ = jax.jit(partial_error)(SE3(), truth, mean)
    assert np.flatnonzero(known).tolist() == [3, 4]
    assert_allclose(error, [0, 0, 0, 1, 2, 0], atol=1e-6)
