"""The steady state against closed forms and SciPy, its failures, and the tests of modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jkf

VELOCITY = np.array([[1.0, 1.0], [0.0, 1.0]])
PUSH = np.array([[0.25, 0.5], [0.5, 1.0]])
POSITION = np.array([[1.0, 0.0]])
TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])
PRECISIONS = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def model_of(F, Q, H, R, dtype=np.float64):
    F, Q, H, R = (np.atleast_2d(np.asarray(matrix, dtype)) for matrix in (F, Q, H, R))
    return jkf.LinearModel(F=F, Q=Q, H=H, R=R, prior=jkf.Diffuse(len(F)))


def failure(*matrices):
    with pytest.warns(jkf.FilterWarning, match="jkf.steady_state: no steady state"):
        steady = jkf.steady_state(model_of(*matrices))
    assert not steady.status.ok and steady.status.step == 0
    assert np.isnan(steady.predicted_cov).all() and np.isnan(steady.gain).all()
    return str(steady.status)


def in_other_units(rng, F, Q, H, R):
    states, channels = 10 ** rng.uniform(-6, 6, len(F)), 10 ** rng.uniform(-6, 6, len(H))
    F, H = F * np.outer(states, 1 / states), H * np.outer(channels, 1 / states)
    return (F, Q * np.outer(states, states), H, R * np.outer(channels, channels)), states, channels


def scipy_solution(F, Q, H, R):
    return scipy.linalg.solve_discrete_are(F.T, H.T, Q, R)


@pytest.mark.core
@PRECISIONS
@pytest.mark.parametrize(
    ("F", "Q", "R", "expected"),
    [
        (2, 0, 1, 3),
        (0.5, 0, 1, 0),
        (0, 7, 1, 7),
        (3, 2, 0, 2),
        (0.5, 3e-30, 1, 4e-30),
        (1, 1e-30, 1e-30, (1 + 5**0.5) / 2 * 1e-30),
        (1, 1e-10, 1, 5e-11 + (1e-10 + 2.5e-21) ** 0.5),
        (1, 1e10, 1e-10, 1e10),
    ],
)
def test_scalar_closed_forms(F, Q, R, expected, dtype):
    steady = jkf.steady_state(model_of(F, Q, 1, R, dtype))
    assert steady.status.ok and steady.status.step == -1 and str(steady.status) == "ok"
    assert steady.predicted_cov.dtype == steady.gain.dtype == dtype
    np.testing.assert_allclose(steady.predicted_cov, [[expected]], rtol=8 * np.finfo(dtype).eps)


@PRECISIONS
@pytest.mark.parametrize("index", [1e-5, 0.1, 1.0])
def test_constant_velocity_has_kalatas_gains(index, dtype):
    root = (4 + index - (8 * index + index**2) ** 0.5) / 4
    gain = jkf.steady_state(model_of(VELOCITY, index**2 * PUSH, POSITION, 1, dtype)).gain
    rtol = 1e-12 if dtype == np.float64 else 2e-6
    np.testing.assert_allclose(gain[:, 0], [1 - root**2, 2 * (1 - root) ** 2], rtol=rtol)


@pytest.mark.parametrize(
    ("n", "m", "dtype", "tolerance"),
    [(4, 2, np.float64, 1e-10), (4, 2, np.float32, 2e-4), (18, 5, np.float64, 1e-10)],
)
def test_random_systems_in_any_units_agree_with_scipy(n, m, dtype, tolerance):
    rng = np.random.default_rng(0)
    for k in range(240 // n):
        F, H = rng.normal(size=(n, n)) / n**0.5 * rng.uniform(0.3, 1.6), rng.normal(size=(m, n))
        F[:, 0] *= k % 3 > 0
        process = rng.normal(size=(n, rng.integers(m, n + 1))) * (k % 10 > 0)
        sensor = rng.normal(size=(m, rng.integers(0, m) if k % 2 else m))
        Q, R = process @ process.T, sensor @ sensor.T
        P = scipy_solution(F, Q, H, R)
        S = H @ P @ H.T + R
        gain = np.linalg.solve(S, H @ P).T
        matrices, states, channels = in_other_units(rng, F, Q, H, R)
        steady = jkf.steady_state(model_of(*matrices, dtype))
        for got, units, expected, size in [
            (steady.predicted_cov, np.outer(states, states), P, P),
            (steady.cov, np.outer(states, states), P - gain @ H @ P, P),
            (steady.innovation_cov, np.outer(channels, channels), S, S),
            (steady.gain, np.outer(states, 1 / channels), gain, gain * np.linalg.cond(S)),
        ]:
            atol = tolerance * max(np.abs(size).max(), 1e-3)
            np.testing.assert_allclose(np.asarray(got) / units, expected, rtol=0, atol=atol)


def test_a_channel_of_infinite_variance_is_ignored():
    rng = np.random.default_rng(1)
    F, H = rng.normal(size=(4, 4)), rng.normal(size=(2, 4))
    steady = jkf.steady_state(model_of(F, np.eye(4), H, np.diag([np.inf, 2])))
    expected = scipy_solution(F, np.eye(4), H[1:], np.array([[2.0]]))
    np.testing.assert_allclose(steady.predicted_cov, expected, rtol=1e-10)
    assert not np.any(np.asarray(steady.gain)[:, 0]) and steady.innovation_cov[0, 0] == np.inf
    assert "eigenvalue 1 is undetectable" in failure(1, 1, 1, np.inf)


@PRECISIONS
@pytest.mark.parametrize(
    ("matrices", "words"),
    [
        ((2 * np.eye(2), 2 * np.eye(2), POSITION, 1), "eigenvalue 2 is undetectable"),
        ((VELOCITY, PUSH, [[0, 1]], 1), "eigenvalue 1 is undetectable"),
        ((1, 0, 1, 1), "eigenvalue 1 is on the unit circle, and no noise"),
        ((-1, 0, 1, 1), "eigenvalue -1 is on the unit circle"),
        ((VELOCITY, np.diag([1, 0]), POSITION, 1), "eigenvalue 1 is on the unit circle"),
        ((TURN, 0 * PUSH, POSITION, 1), "eigenvalue 0.6 +/- 0.8j is on the unit circle"),
        ((0.5, 0, 1, 0), "S becomes singular"),
        ((VELOCITY, PUSH, POSITION, 0), "slowest mode has eigenvalue -"),
    ],
)
def test_a_failure_names_its_mode(matrices, words, dtype):
    assert words in failure(*matrices, dtype)


@PRECISIONS
@pytest.mark.parametrize(
    ("block", "reached", "seen", "words"),
    [
        (np.diag([1, 1.3]), [0, 1], [1, 1], "eigenvalue 1 is on the unit circle"),
        (np.diag([1.2, 1.3]), [1, 1], [0, 1], "eigenvalue 1.2 is undetectable"),
        (VELOCITY, [1, 0], [1, 1], "eigenvalue 1 is on the unit circle"),
        (VELOCITY, [1, 1], [0, 1], "eigenvalue 1 is undetectable"),
    ],
)
def test_rounding_does_not_hide_a_faulty_mode(block, reached, seen, words, dtype):
    rng = np.random.default_rng(2)
    for _ in range(25):
        basis = np.linalg.qr(rng.normal(size=(4, 4)))[0] * rng.uniform(0.5, 2, 4)
        F = basis @ scipy.linalg.block_diag(block, 0.5, 0.2) @ np.linalg.inv(basis)
        Q = basis @ np.diag([*reached, 1, 1]) @ basis.T
        H = rng.normal(size=(2, 4)) * [*seen, 1, 1] @ np.linalg.inv(basis)
        assert words in failure(*in_other_units(rng, F, Q, H, np.eye(2))[0], dtype)


def level(Q):
    return jkf.steady_state(jkf.LinearModel(F=1, Q=Q, H=1, R=1, prior=jkf.Gaussian(0, 1)))


def test_a_failure_under_vmap_is_data_and_spares_the_others_gradient():
    def total(scale):
        steady = jax.vmap(level)(scale * np.array([0.5, 0.0, -1.0, 0.5]))
        means = jax.vmap(lambda one: one.filter([6.0]).mean[0, 0])(steady)
        return jnp.where(steady.status.ok, means, 0).sum(), steady

    slope, steady = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert steady.status.ok.tolist() == [True, False, False, True]
    # One row from a mean of 0 gives K y, and at Q = 1/2: P = 1, K = 1/2, dK/dQ = 1/3.
    np.testing.assert_allclose(np.asarray(steady.predicted_cov)[0], [[1]], rtol=1e-14)
    np.testing.assert_allclose(slope, 2 * 6 * 0.5 / 3, rtol=1e-13)
    assert "Model 1: no steady state: the mode of F with eigenvalue 1" in str(steady.status)
    assert "Model 2: no steady state: Q has a negative variance" in str(steady.status)
    with pytest.raises(ValueError, match=r"inside jax\.vmap"):
        steady.filter([1.0])


@pytest.mark.core
def test_first_and_second_derivatives_match_differences_of_scipy():
    def matrices(p):
        F = 1.1 * VELOCITY + p[0] * TURN
        return F, PUSH + p[1] * np.eye(2), POSITION + p[2] * np.ones((1, 2)), p[3] * np.eye(1)

    def ours(p):
        F, Q, H, R = matrices(p)
        steady = jkf.steady_state(jkf.LinearModel(F=F, Q=Q, H=H, R=R, prior=jkf.Diffuse(2)))
        return steady.predicted_cov.sum() + steady.gain.sum()

    def theirs(p):
        F, Q, H, R = matrices(p)
        P = scipy_solution(F, Q, H, R)
        return P.sum() + (P @ H.T / (H @ P @ H.T + R)).sum()

    def differences(function):
        steps = 1e-4 * np.eye(4)
        return lambda p: np.array([function(p + h) - function(p - h) for h in steps]) / 2e-4

    point = np.array([0.1, 0.3, 0.2, 0.7])
    hessian, gradient = jax.jit(jax.jacfwd(lambda p: (jax.grad(ours)(p),) * 2, has_aux=True))(point)
    np.testing.assert_allclose(gradient, differences(theirs)(point), rtol=1e-6)
    np.testing.assert_allclose(hessian, differences(differences(theirs))(point), rtol=1e-4)


def test_it_lowers_for_cuda_without_the_host():
    slope = jax.jit(jax.jacfwd(lambda Q: level(Q).gain))
    text = jax.export.export(slope, platforms=["cuda"])(1.0).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text


def test_only_constant_linear_models_are_taken():
    model = model_of(1, 1, 1, 1)
    with pytest.raises(ValueError, match=r"model\.Q is a PerStep"):
        jkf.steady_state(model.replace(Q=jkf.PerStep([1.0, 2.0])))
    same = lambda x, u: x  # noqa: E731
    with pytest.raises(TypeError, match=r"must be a jkf\.LinearModel"):
        jkf.steady_state(jkf.NonlinearModel(f=same, Q=1, h=same, R=1, prior=jkf.Gaussian(0, 1)))
    with pytest.raises(ValueError, match="needs a mean to start from"):
        jkf.steady_state(model).filter([1.0])
    with pytest.warns(jkf.FilterWarning), pytest.raises(ValueError, match="no gain to filter"):
        jkf.steady_state(model.replace(Q=0)).filter([1.0])


def test_the_fixed_gain_filter_takes_inputs_gaps_and_batches():
    rng = np.random.default_rng(3)
    F, H, B = rng.normal(size=(4, 4)) / 2, rng.normal(size=(2, 4)), rng.normal(size=(4, 1))
    y, u = rng.normal(size=(3, 20, 2)), rng.normal(size=(20, 1))
    y[1, 5], y[2, 7, 0] = np.nan, np.nan
    model = model_of(F, np.eye(4), H, np.eye(2)).replace(B=B, prior=jkf.Gaussian(np.ones(4), 9))
    steady = jkf.steady_state(model)
    run = steady.filter(y, u)
    P = scipy_solution(F, np.eye(4), H, np.eye(2))
    gain, mean = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(2)), np.ones((3, 4))
    for k in range(20):
        mean = mean @ F.T + B @ u[k]
        innovation = y[:, k] - mean @ H.T
        mean += np.nan_to_num(innovation) @ gain.T
        np.testing.assert_allclose(np.asarray(run.mean)[:, k], mean, atol=1e-10)
        np.testing.assert_allclose(np.asarray(run.innovation)[:, k], innovation, atol=1e-10)
    assert run.status.ok.tolist() == [True] * 3
    with pytest.raises(ValueError, match="transposed"):
        steady.filter(y[0].T, u)


@pytest.mark.parametrize(
    ("F", "H", "observable", "detectable"),
    [
        (VELOCITY, POSITION, True, True),
        (VELOCITY, [[0, 1]], False, False),
        ([[1, 1e-20], [0, 1]], POSITION, True, True),
        (np.diag([2, 0.5]), POSITION, False, True),
        (np.diag([0.5, 2]), [[1, 1e-30]], True, True),
        (np.eye(2), [[1, 1]], False, False),
        (np.eye(2), [[1e15, 1e15], [1, -1]], True, True),
        (TURN, [[0, 0]], False, False),
        (0.999999 * TURN, [[0, 0]], False, True),
        (np.diag(np.linspace(0.1, 2, 30)), np.ones((1, 30)), True, True),
        (np.eye(12) + 1e-3 * np.eye(12, k=1), np.eye(12)[:1], True, True),
        (0, 0, False, True),
    ],
)
def test_modes(F, H, observable, detectable):
    assert jkf.is_observable(F, H) is observable
    assert jkf.is_detectable(F, H) is detectable
    H = np.atleast_2d(H)
    if np.abs(H).max() < 1e8:  # past that, H' H rounds to a lower rank
        assert jkf.is_stabilisable(np.transpose(F), H.T @ H) is detectable


def test_modes_under_jit_and_vmap():
    test = jax.jit(jax.vmap(lambda Q: jkf.is_stabilisable(VELOCITY, Q)))
    assert test(np.array([[0.0, 1.0], [1.0, 0.0]])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jkf.is_observable(VELOCITY, POSITION.T), "transposed"),
        (lambda: jkf.is_observable(POSITION, VELOCITY), "F must be square"),
        (lambda: jkf.is_detectable(VELOCITY, [1, 0]), "H must be a matrix"),
        (lambda: jkf.is_detectable(np.nan, 1), "F must be finite"),
        (lambda: jkf.is_detectable(jkf.PerStep([1.0]), 1), "F is a PerStep"),
        (lambda: jkf.is_stabilisable(VELOCITY, [1, 1, 1]), "Q must have 2 components"),
        (lambda: jkf.is_stabilisable(VELOCITY, -1), "negative variance"),
    ],
)
def test_bad_matrices_are_refused(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
