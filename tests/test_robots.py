"""The ready-made localisation model, the merging of logs, and von Mises headings."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jkf
from jkf.robots import localisation, merge, von_mises_factor, von_mises_kappa, von_mises_variance

NAN = np.nan
LANDMARKS = np.array([[4.0, 1.0], [-2.0, 3.0], [0.5, -5.0]])
POSE = np.array([0.7, 1.0, -2.0])
NOISE = {"Q": np.array([0.02, 0.03, 0.01]), "R": np.array([0.04, 0.005])}


def model(**changes):
    arguments = NOISE | {"landmarks": LANDMARKS, "prior": jkf.Gaussian(POSE, 0.1), "offset": 0.2}
    return localisation(**(arguments | changes))


def inputs(**changes):
    return {"omega": np.full(3, 0.3), "v": np.ones(3), "dt": np.array([0.1, 0, 0.4])} | changes


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("noises", [2, 3])
def test_motion_and_its_jacobians_match_the_hand_derived(noises, continuous):
    dt, omega, v = 0.25, 0.3, 1.5
    f = model(Q=np.ones(noises), continuous_noise=continuous).f
    at = POSE, {"omega": omega, "v": v, "dt": dt}, np.zeros(noises)
    cos, sin = np.cos(POSE[0]), np.sin(POSE[0])
    F, W = jax.jit(jax.jacfwd(f, (0, 2)))(*at)
    assert_allclose(jax.jit(f)(*at), POSE + dt * np.array([omega, v * cos, v * sin]))
    assert_allclose(F, [[1, 0, 0], [-dt * v * sin, 1, 0], [dt * v * cos, 0, 1]])
    body = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])[:, :noises]
    assert_allclose(W, (np.sqrt(dt) if continuous else dt) * body)


def test_sightings_and_their_jacobians_match_the_hand_derived():
    d, cos, sin = 0.2, np.cos(POSE[0]), np.sin(POSE[0])
    dx, dy = (LANDMARKS - POSE[1:] - [d * cos, d * sin]).T
    r = np.hypot(dx, dy)
    values = np.concatenate([r, np.arctan2(dy, dx) - POSE[0]])
    by_range = np.column_stack([d * (dx * sin - dy * cos) / r, -dx / r, -dy / r])
    by_bearing = np.column_stack([-1 - d * (dx * cos + dy * sin) / r**2, dy / r**2, -dx / r**2])
    H = np.vstack([by_range, by_bearing])
    for h, rows in (model().h, slice(None)), (model(one_per_row=True).h, [1, 4]):
        assert_allclose(jax.jit(h)(POSE, {"landmark": 1}), values[rows])
        assert_allclose(jax.jit(jax.jacfwd(h))(POSE, {"landmark": 1}), H[rows])


SIGHTINGS = np.array([[4.0, 0.1], [NAN, NAN], [6.2, 1.3]])


def test_one_landmark_a_row_agrees_with_all_of_them_and_bearings_wrap():
    wide = np.full((3, 6), NAN)
    wide[0, [0, 3]], wide[2, [1, 4]] = SIGHTINGS[0], SIGHTINGS[2] + [0, 2 * np.pi]
    many = jkf.filter(model(), wide, inputs())
    one = jkf.filter(model(one_per_row=True), SIGHTINGS, inputs(landmark=np.array([0, 0, 1])))
    assert_allclose(one.mean, many.mean)
    assert_allclose(one.cov, many.cov)
    assert_allclose(one.log_likelihood, many.log_likelihood)


@pytest.mark.parametrize("number", [3, -1, 2**32, 0.5])
def test_an_unknown_landmark_fails_the_run_at_its_row(number):
    u = inputs(landmark=np.array([0, number, number]))  # row 1 has no sighting, so it is harmless
    with pytest.warns(jkf.FilterWarning, match="row 2: h"):
        result = jkf.filter(model(one_per_row=True), SIGHTINGS, u)
    assert result.log_likelihood == -np.inf


def test_a_negative_time_step_fails_the_run_at_its_row():
    u = inputs(landmark=np.array([0, 0, 1]), dt=np.array([0.1, -0.1, 0.1]))
    with pytest.warns(jkf.FilterWarning, match="row 1: f"):
        jkf.filter(model(one_per_row=True), SIGHTINGS, u)


@pytest.mark.parametrize("linearize", [jkf.Taylor(), jkf.Unscented()], ids=["ekf", "unscented"])
def test_rows_without_a_sighting_never_reach_a_gradient(linearize):
    """Rows 0 and 1 name a landmark that is under the sensor and one that does not exist."""
    y = np.array([[NAN, NAN], [NAN, NAN], [6.2, 1.3]])

    @jax.jit
    @jax.grad
    def gradient(numbers, landmark):
        built = model(**numbers, one_per_row=True, continuous_noise=True)
        u = inputs(landmark=landmark, dt=np.array([0, 0.1, 0.4]))
        return jkf.log_likelihood(built, y, u, method=jkf.Method(linearize=linearize))

    numbers = NOISE | {"landmarks": np.array([POSE[1:], [-2, 3]]), "offset": 0.0}
    awkward, benign = gradient(numbers, np.array([0, -1, 1])), gradient(numbers, np.ones(3, int))
    chex.assert_tree_all_finite(awkward)
    chex.assert_trees_all_close(awkward, benign, rtol=1e-12)


def test_a_landmark_on_top_of_the_sensor_has_finite_second_derivatives(float32):
    h = model(landmarks=[[0, 0], [1e-15, 0]], offset=0).h
    assert np.isfinite(jax.jit(jax.hessian(h))(np.zeros(3, np.float32), None)).all()
    assert jax.jit(h)(np.zeros(3, np.float32), None)[0] == 0


def test_new_numbers_do_not_recompile():
    chex.clear_trace_counter()
    sight = jax.jit(chex.assert_max_traces(lambda built: built.h(POSE, None), n=1))
    first = sight(model(dt=0.1))
    second = sight(model(landmarks=LANDMARKS + 1, offset=1, dt=2, Q=[1, 2, 3], R=[4.0, 5.0]))
    assert not np.allclose(first, second)


def test_the_invariant_model_takes_a_plain_prior():
    built = model(invariant=True)
    assert isinstance(built.state_space, jkf.spaces.SE2)
    carry = np.array([[1, 0, 0], [POSE[2], 1, 0], [-POSE[1], 0, 1]])
    assert_allclose(built.prior.cov, 0.1 * carry @ carry.T)


def test_inputs_may_be_a_named_tuple_and_the_step_fixed():
    class Odometry(NamedTuple):
        omega: float
        v: float

    moved = jax.jit(model(dt=0.5).f)(np.zeros(3), Odometry(1.0, 4.0), np.zeros(3))
    assert_allclose(moved, [0.5, 2, 0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"landmarks": LANDMARKS.T}, r"landmarks must have shape \(L, 2\)"),
        ({"landmarks": [[0, NAN]]}, "landmarks must be finite"),
        ({"Q": 0.1}, "Q must have 2 or 3 components"),
        ({"R": np.eye(2)}, "R must be the two variances"),
        ({"R": [1, -1]}, r"R has a negative variance, -1 at \[1\]"),
        ({"dt": 0}, "dt must be positive"),
        ({"dt": [0.1, 0.2]}, r'pass u\["dt"\]'),
        ({"offset": [0.1, 0.2]}, "offset must be one number"),
        ({"prior": jkf.Diffuse(3)}, "prior must be a jkf.Gaussian"),
        ({"prior": jkf.Gaussian([0, 0], 1)}, "prior must be of one pose"),
        ({"invariant": "yes"}, "invariant must be True or False"),
    ],
)
def test_a_bad_model_is_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(**changes)


@pytest.mark.parametrize(
    ("changes", "u", "message"),
    [
        ({}, np.ones((3, 2)), "takes u as a dict"),
        ({}, {"omega": np.ones(3), "v": np.ones(3)}, "u has no 'dt'"),
        ({}, inputs(), "u has no 'landmark'"),
        ({}, inputs(v=np.ones((3, 1))), r"u\['v'\] must hold one number a row"),
        ({"dt": 0.1}, inputs(), "dt is given twice"),
    ],
)
def test_bad_inputs_are_refused(changes, u, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jkf.filter(model(one_per_row=True, **changes), SIGHTINGS, u)


ODOMETRY = {"time": [0.0, 1.0, 2.0], "v": [10.0, 20.0, 30.0]}
CAMERA = {"time": [2.5, 0.5, 0.5], "y": [[5, 6], [1, 2], [3, 4]], "landmark": [9, 7, 8]}


def test_merging_holds_inputs_and_gives_each_reading_a_row():
    compass = pd.DataFrame({"time": [1.0], "y": [0.25]})
    time, y, u = merge(inputs=[ODOMETRY, {"time": [0, 2], "w": [1, 2]}], sensors=[CAMERA, compass])
    assert_array_equal(time, [0.5, 0.5, 1, 2, 2.5])
    assert_array_equal(y, [[1, 2, NAN], [3, 4, NAN], [NAN, NAN, 0.25], [NAN] * 3, [5, 6, NAN]])
    assert {key: column.tolist() for key, column in u.items()} == {
        "dt": [0.5, 0, 0.5, 1, 0.5],
        "v": [10, 10, 10, 20, 30],
        "w": [1, 1, 1, 1, 2],
        "landmark": [7, 8, 0, 0, 9],
    }
    assert u["landmark"].dtype.kind == "i"


def test_merging_from_a_later_start_drops_earlier_readings_but_holds_the_input():
    _, y, u = merge(inputs=ODOMETRY, sensors=CAMERA, start=1.25)
    assert_array_equal(y, [[NAN, NAN], [5, 6]])
    assert_array_equal([u["dt"], u["v"]], [[0.75, 0.5], [20, 30]])


PHONE = {"time": [0, 1, 2, 3, 4, 5], "y": [[1, 2], [1, 2], [NAN, NAN], [1, 2], [1, 3], [1, 2]]}


def test_merging_drops_a_held_fix_but_not_a_return_to_an_earlier_one():
    time, y, u = merge(sensors=PHONE, drop_repeats=True)
    assert_array_equal(time, [0, 2, 4, 5])
    assert_array_equal(y, [[1, 2], [NAN, NAN], [1, 3], [1, 2]])
    assert_array_equal(u["dt"], [0, 2, 2, 1])
    assert len(merge(sensors=PHONE).time) == 6


def test_a_fix_that_was_held_from_before_the_start_is_dropped_too():
    assert_array_equal(merge(sensors=PHONE, start=1, drop_repeats=True).time, [2, 4, 5])


def test_repeats_are_dropped_only_for_the_flagged_sensors():
    wheel = {"time": [0.5, 1.5], "y": [0, 0]}
    y = merge(sensors=[PHONE, wheel], drop_repeats=[True, False]).y
    assert np.isfinite(y).sum(0).tolist() == [3, 3, 2]


@pytest.mark.parametrize(("epoch", "tick"), [(1.25e9, 2.0**-10), (1_700_000_000_000_000_000, 1)])
def test_merging_takes_differences_before_any_cast(epoch, tick, float32):
    u = merge(sensors={"time": epoch + tick * np.array([0, 1, 4]), "y": [1, 2, 3]}).u
    assert_array_equal(u["dt"], [0, tick, 3 * tick])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensors": []}, "sensors is empty"),
        ({"sensors": ([0.5], [1.0])}, r"sensors\[0\] must be a dict"),
        ({"sensors": {"t": [1], "y": [1]}}, "sensors has no 'time'"),
        ({"sensors": {"time": [1], "range": [1]}}, "in a column 'y'"),
        ({"sensors": {"time": [1, 2], "y": [1]}}, "one row per time, 2"),
        ({"sensors": {"time": [NAN], "y": [1]}}, r"sensors\['time'\] must be finite"),
        ({"sensors": {"time": [-1], "y": [1]}}, "pass start=0.0"),
        ({"sensors": {"time": np.float32([1e9, 1e9 + 1]), "y": [1, 2]}}, "float32, which rounds"),
        ({"sensors": [CAMERA, CAMERA]}, "'landmark', which u already has"),
        ({"inputs": {"time": [], "v": []}}, "inputs has no readings"),
        ({"drop_repeats": [True, False]}, r"2 flag\(s\) for 1 sensor"),
        ({"drop_repeats": "yes"}, "drop_repeats must be True or False"),
        ({"start": 9}, "no reading follows"),
        ({"start": NAN}, "start must be one finite time"),
    ],
)
def test_bad_logs_are_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        merge(**({"inputs": ODOMETRY, "sensors": CAMERA} | changes))


KAPPAS = np.array([1e-12, 1e-3, 0.3, 1, 2, 5, 9.9, 10.1, 30, 79, 81, 500])


def test_von_mises_against_scipy():
    factors = scipy.special.ive(1, KAPPAS) / scipy.special.ive(0, KAPPAS)
    assert_allclose(von_mises_factor(KAPPAS), factors, rtol=1e-13)
    assert_allclose(von_mises_variance(KAPPAS), -2 * np.log(factors), rtol=1e-11)
    assert_allclose(von_mises_kappa(-2 * np.log(factors)), KAPPAS, rtol=1e-11)
    assert_allclose(von_mises_factor(KAPPAS)[4], scipy.stats.vonmises(2).expect(np.cos))


def test_von_mises_keeps_its_digits_in_float32(float32):
    kappas = np.append(KAPPAS, [1e4, 1e6, 1e8])
    variances = -2 * np.log(scipy.special.i1e(kappas) / scipy.special.i0e(kappas))
    assert_allclose(von_mises_variance(kappas), variances, rtol=1e-5)
    assert_allclose(von_mises_kappa(variances), kappas, rtol=1e-5)


def test_von_mises_at_the_extremes():
    kappas = np.array([0, 1e200, np.inf])
    assert_array_equal(von_mises_factor(kappas), [0, 1, 1])
    assert_allclose(von_mises_variance(kappas), [np.inf, 1e-200, 0])
    assert_allclose(von_mises_kappa([np.inf, 1e-200, 0]), kappas)


def test_von_mises_derivatives():
    kappas = KAPPAS[1:]
    factors = scipy.special.ive(1, kappas) / scipy.special.ive(0, kappas)
    slopes = 1 - factors / kappas - factors**2
    by_kappa = jax.jit(jax.vmap(jax.grad(von_mises_factor)))(jnp.append(kappas, 0))
    assert_allclose(by_kappa, [*slopes, 0.5], rtol=1e-8)
    by_variance = jax.jit(jax.vmap(jax.grad(von_mises_kappa)))(-2 * np.log(factors))
    assert_allclose(by_variance, -factors / (2 * slopes), rtol=1e-8)


@pytest.mark.parametrize("function", [von_mises_factor, von_mises_variance, von_mises_kappa])
@pytest.mark.parametrize("bad", [-1.0, NAN])
def test_von_mises_refuses_what_is_not_a_spread(function, bad):
    with pytest.raises(ValueError, match=r"must be zero or more, but it holds .* at \[1\]"):
        function([1.0, bad])


def test_merge_warns_of_logs_on_different_clocks():
    imu = {"time": np.arange(500) / 100, "v": np.ones(500)}
    with pytest.warns(jkf.FilterWarning, match="share one clock"):
        jkf.robots.merge(inputs=imu, sensors={"time": [1.7e9], "y": [1.0]})
    assert len(jkf.robots.merge(inputs=imu, sensors={"time": [5.5], "y": [1.0]}).y) == 500
