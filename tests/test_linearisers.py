"""The iterated and unscented filters, against textbook versions in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import jkf

UNSCENTED = jkf.Method(linearize=jkf.Unscented())
ITERATED = jkf.Method(linearize=jkf.Taylor(iterations=4))


def stay(x, u):
    return x


def square(x, u):
    return x**2


@pytest.mark.parametrize(("iterations", "expected"), [(1, 2.496259), (20, 1.999375)])
def test_the_iterated_update_of_a_square(iterations, expected):
    model = jkf.NonlinearModel(f=stay, Q=0, h=square, R=0.01, prior=jkf.Gaussian(1.0, 1.0))
    method = jkf.Method(linearize=jkf.Taylor(iterations=iterations))
    belief, _ = jkf.update(model, model.prior, [4.0], method=method)
    assert belief.mean[0] == pytest.approx(expected, abs=5e-7)
    if iterations > 1:
        mode = scipy.optimize.brentq(lambda x: x - 1 - 200 * x * (4 - x**2), 1, 3, xtol=1e-14)
        assert_allclose(belief.mean, [mode], rtol=1e-12)
        assert_allclose(belief.cov, [[1 / (1 + 400 * mode**2)]], rtol=1e-10)


# A pendulum. The same functions serve jkf and the references, as `numpy` says.
def swing(x, u, w=(0, 0), numpy=jnp):
    return numpy.array([x[0] + 0.3 * x[1] + w[0], x[1] - 0.6 * numpy.sin(x[0] + w[1])])


def sense(x, u, v=(0, 0), numpy=jnp):
    return numpy.array([numpy.sin(x[0]) + v[0], (x[1] + 0.3 * x[0] ** 2) * numpy.exp(v[1])])


Q, R = np.array([[0.02, 0.005], [0.005, 0.04]]), np.array([[0.05, 0.01], [0.01, 0.03]])
MEAN, COV = np.array([0.8, -0.2]), np.array([[0.2, 0.05], [0.05, 0.1]])
Y = np.array([[0.7, -0.5], [0.4, -0.8], [np.nan, -1.1], [np.nan, np.nan], [-0.6, -0.9]])


def pendulum(Q=Q, R=R, enters=False):
    prior = jkf.Gaussian(MEAN, COV)
    return jkf.NonlinearModel(
        f=swing, Q=Q, h=sense, R=R, prior=prior, noise_in_f=enters, noise_in_h=enters
    )


def sigma_moments(g, mean, cov, noise, enters, alpha=1.0, beta=2.0, kappa=0.0):
    """The scaled unscented transform: the image's mean, covariance and cross-covariance."""
    n = len(mean)
    centre = np.append(mean, np.zeros(len(noise))) if enters else mean
    joint, size = scipy.linalg.block_diag(cov, noise) if enters else cov, len(centre)
    scale = alpha**2 * (size + kappa)
    root = np.linalg.cholesky(scale * joint).T
    points = np.vstack([centre, centre + root, centre - root])
    weights = np.append(1 - size / scale, np.full(2 * size, 0.5 / scale))
    images = np.array([g(z[:n], None, z[n:] if enters else (0, 0), np) for z in points])
    expected = weights @ images
    weights[0] += 1 - alpha**2 + beta
    weighted = weights[:, None] * (images - expected)
    spread = (images - expected).T @ weighted + (0 if enters else noise)
    return expected, spread, (points[:, :n] - mean).T @ weighted


def taylor_moments(g, mean, cov, noise, at):
    """The same moments from a Jacobian at `at`, which complex steps give exactly."""
    J = np.array([g(at + 1e-30j * step, None, numpy=np).imag * 1e30 for step in np.eye(2)]).T
    return g(at, None, numpy=np) + J @ (mean - at), J @ cov @ J.T + noise, cov @ J.T


def reference(Q, R, moments, passes=1):
    """Filter and smooth Y. `moments(g, mean, cov, noise, at)` stands for the lineariser."""
    beliefs, predictions, total = [(MEAN, COV)], [], 0.0
    for y in Y:
        predictions.append(moments(swing, *beliefs[-1], Q, beliefs[-1][0]))
        (predicted, P, _), seen = predictions[-1], ~np.isnan(y)
        mean = predicted
        for _ in range(passes):
            expected, S, cross = moments(sense, predicted, P, R, mean)
            v, S = (y - expected)[seen], S[np.ix_(seen, seen)]
            K = cross[:, seen] @ np.linalg.inv(S)
            mean = predicted + K @ v
        beliefs.append((mean, P - K @ S @ K.T))
        total += scipy.stats.multivariate_normal.logpdf(v, cov=S) if seen.any() else 0
    smoothed = [beliefs[-1]]
    for (mean, P), (ahead, spread, cross) in zip(beliefs[-2:0:-1], predictions[:0:-1], strict=True):
        G, (later, later_cov) = cross @ np.linalg.inv(spread), smoothed[0]
        smoothed.insert(0, (mean + G @ (later - ahead), P + G @ (later_cov - spread) @ G.T))
    return total, *(
        np.array([row[k] for row in rows]) for rows in (beliefs[1:], smoothed) for k in (0, 1)
    )


def unscented_reference(Q=Q, R=R, enters=False, **weights):
    return reference(Q, R, lambda *belief: sigma_moments(*belief[:4], enters, **weights))


def iterated_reference(Q=Q, R=R):
    return reference(Q, R, taylor_moments, passes=4)


def assert_smooths_like(model, method, expected, tolerance):
    result = jkf.smooth(model, Y, method=method)
    total, _, _, mean, cov = expected
    assert_allclose(result.log_likelihood, total, rtol=tolerance)
    assert_allclose(result.mean, mean, atol=tolerance, rtol=0)
    assert_allclose(result.cov, cov, atol=tolerance, rtol=0)
    return result


def test_the_iterated_filter_smooths_like_the_textbook():
    assert_smooths_like(pendulum(), ITERATED, iterated_reference(), 1e-12)


@pytest.mark.parametrize(
    ("enters", "weights"), [(False, {"alpha": 0.5, "beta": 1.0, "kappa": 1.0}), (True, {})]
)
def test_the_unscented_filter_smooths_like_the_textbook(enters, weights):
    method = jkf.Method(linearize=jkf.Unscented(**weights))
    expected = unscented_reference(enters=enters, **weights)
    assert_smooths_like(pendulum(enters=enters), method, expected, 1e-12)


def test_the_default_weights_are_safe_in_float32(float32):
    result = assert_smooths_like(pendulum(), UNSCENTED, unscented_reference(), 1e-5)
    assert result.cov.dtype == np.float32


def test_the_unscented_filter_runs_in_the_square_root_form():
    result = jkf.filter(pendulum(), Y, method=UNSCENTED.replace(form="sqrt"))
    _, mean, cov, _, _ = unscented_reference()
    assert_allclose(result.mean, mean, rtol=1e-11)
    assert_allclose(result.cov, cov, rtol=1e-11)


@pytest.mark.parametrize(
    ("method", "textbook"),
    [(ITERATED, iterated_reference), (UNSCENTED, unscented_reference)],
    ids=["iterated", "unscented"],
)
def test_gradients_match_differences_of_the_textbook(method, textbook):
    def total(scales):
        return jkf.log_likelihood(pendulum(scales[0] * Q, scales[1] * R), Y, method=method)

    def expected(scales):
        return textbook(scales[0] * Q, scales[1] * R)[0]

    differences = [(expected(1 + step) - expected(1 - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(total))(np.ones(2)), differences, rtol=1e-7)


F, H = np.array([[1, 0.5], [-0.2, 0.9]]), np.array([[1, 0.3], [0, 2.0]])
SINGULAR = {
    "regular": (Q, R, COV),
    "a known start": (Q, R, 0 * COV),
    "no process noise, a rank-one start": (0 * Q, R, np.outer([0.3, -0.7], [0.3, -0.7])),
    "nothing uncertain": (0 * Q, R, 0 * COV),
    "an exact sensor": (Q, 0 * R, COV),
    "tiny units": (1e-8 * Q, 1e-8 * R, 1e-8 * COV),
}


def glide(x, u):
    return jnp.asarray(F) @ x


def read(x, u):
    return jnp.asarray(H) @ x


def both_ways(Q, R, cov):
    shared = {"Q": Q, "R": R, "prior": jkf.Gaussian(MEAN, cov)}
    return jkf.NonlinearModel(f=glide, h=read, **shared), jkf.LinearModel(F=F, H=H, **shared)


@pytest.mark.parametrize("case", SINGULAR)
def test_unscented_is_the_kalman_smoother_on_a_linear_model(case):
    nonlinear, linear = both_ways(*SINGULAR[case])
    result, expected = jkf.smooth(nonlinear, Y, method=UNSCENTED), jkf.smooth(linear, Y)
    scale = np.abs(SINGULAR[case]).max()
    assert_allclose(result.log_likelihood, expected.log_likelihood, rtol=1e-10)
    assert_allclose(result.mean, expected.mean, atol=1e-10, rtol=0)
    assert_allclose(result.cov, expected.cov, atol=1e-10 * scale, rtol=0)
    assert_allclose(result.cross_cov, expected.cross_cov, atol=1e-10 * scale, rtol=0)


def test_unscented_has_the_kalman_gradient_at_singular_covariances():
    @jax.jit
    def slopes(Q, R, cov):
        def totals(step):
            models = both_ways(Q + step * np.eye(2), R, cov + step * np.eye(2))
            return [jkf.log_likelihood(model, Y, method=UNSCENTED) for model in models]

        return [jax.grad(lambda step, k=k: totals(step)[k])(0.0) for k in range(2)]

    for covariances in SINGULAR.values():
        unscented, kalman = slopes(*covariances)
        assert np.isfinite(kalman)
        assert_allclose(unscented, kalman, rtol=1e-8)


def test_sigma_points_straddle_the_cut_of_an_angle():
    angle = jkf.spaces.Angles(0)
    model = jkf.NonlinearModel(
        f=stay,
        Q=0.1,
        h=stay,
        R=0.2,
        prior=jkf.Gaussian(np.pi - 0.05, 0.1),
        state_space=angle,
        measurement_space=angle,
    )
    result = jkf.filter(model, [0.25 - np.pi], method=UNSCENTED)
    assert_allclose([result.mean[0, 0], result.cov[0, 0, 0]], [0.1 - np.pi, 0.1])


def test_a_sigma_point_where_h_is_undefined_fails_the_run():
    prior = jkf.Gaussian(0.5, 1.0)
    model = jkf.NonlinearModel(f=stay, Q=0, h=lambda x, u: jnp.log(x), R=1, prior=prior)
    with pytest.warns(jkf.FilterWarning, match="row 1: h"):
        jkf.log_likelihood(model, [np.nan, 0.0], method=UNSCENTED)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jkf.Taylor(iterations=0), "iterations must be at least 1"),
        (lambda: jkf.Taylor(iterations=2.5), "iterations must be a Python integer"),
        (lambda: jkf.Unscented(alpha=0), "alpha must be positive"),
        (lambda: jkf.Unscented(beta=np.nan), "beta must be a finite"),
        (lambda: jkf.Method(linearize=jkf.Unscented), "linearize must be"),
        (
            lambda: jkf.filter(pendulum(), Y, method=jkf.Method(linearize=jkf.Unscented(kappa=-2))),
            "kappa must exceed -2",
        ),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
