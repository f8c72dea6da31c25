"""Rules that weaken readings, rules that judge each sensor alone, and a rule from outside jkf."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jkf
from tests.toy_rule import Huber

F = np.array([[1, 0.5], [0, 0.9]])
Q = np.array([[0.05, 0.02], [0.02, 0.2]])
H = np.array([[1.0, 0], [0.3, 1], [1, 0.5], [0, 1]])
BLOCK = np.array([[0.5, 0.2], [0.2, 0.3]])
R = scipy.linalg.block_diag(BLOCK, BLOCK)
MODEL = jkf.LinearModel(F=F, Q=Q, H=H, R=R, prior=jkf.Gaussian([0.0, 0], 1))
LEVEL = jkf.models.local_level(Q=0.5, R=1.0, prior=jkf.Gaussian(0, 1))
STUDENT = jkf.Method(outliers=jkf.StudentT(4))


def readings():
    y = np.random.default_rng(0).normal(size=(30, 4)) * 0.8
    y[[5, 11, 12, 20], [0, 3, 1, 2]] += [40, -9, 4, 15]
    y[8], y[11, 0], y[15, 2:] = np.nan, np.nan, np.nan
    return y


def walk(steps, seed=0, outliers=0.0):
    rng = np.random.default_rng(seed)
    level = np.cumsum(rng.normal(0, 0.5**0.5, steps))
    return level, level + rng.normal(size=steps) + 50 * (rng.random(steps) < outliers)


def weight_of(rule, d, m):
    if isinstance(rule, jkf.Gate):
        return float(d <= scipy.stats.chi2.ppf(rule.p, m))
    if isinstance(rule, Huber):
        return min(1, rule.width / d**0.5)
    return (rule.dof + m) / (rule.dof + m + d * max(0, 1 - scipy.stats.chi2.ppf(0.99, m) / d) ** 3)


def by_hand(rule, y, R=R):
    """The filter in NumPy: its means, covariances, gains, weights and each row's effective R."""
    labels = np.zeros(4) if rule.groups is None else np.array(rule.groups)
    x, P, rows = np.zeros(2), np.eye(2), []
    for row in y:
        x, P = F @ x, F @ P @ F.T + Q
        v, S, weights = row - H @ x, H @ P @ H.T + R, np.full(4, np.nan)
        inflated, gain = S.copy(), np.zeros((2, 4))
        for label in set(labels[~np.isnan(row)]):
            own = (labels == label) & ~np.isnan(row)
            block = np.ix_(own, own)
            weights[own] = w = weight_of(
                rule, v[own] @ np.linalg.solve(S[block], v[own]), own.sum()
            )
            inflated[block] /= w or 1
        used = weights > 0
        gain[:, used] = P @ H[used].T @ np.linalg.inv(inflated[np.ix_(used, used)])
        noise = inflated - H @ P @ H.T
        x, P = x + gain[:, used] @ v[used], P - gain @ H @ P
        rows.append((x, P, gain, weights, noise))
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize(
    ("rule", "form", "noise"),
    [
        (Huber(2.0), "joseph", R),
        (Huber(2.0, (0, 1, 2, 3)), "information", np.diag(R)),
        (jkf.StudentT(4), "sqrt", jkf.Blocks(BLOCK, 2)),
        (jkf.StudentT(3, groups=[0, 0, 1, 1]), "joseph", jkf.Blocks(BLOCK, 2)),
        (jkf.StudentT(3, groups=["b", "a", "a", "a"]), "standard", jkf.Blocks(BLOCK, 2)),
        (jkf.Gate(0.999, groups=[7, 2, 7, 5]), "joseph", R),
    ],
)
def test_the_update_its_gain_and_its_weights_match_a_filter_by_hand(rule, form, noise):
    method, y = jkf.Method(outliers=rule, form=form), readings()
    result = jkf.filter(MODEL.replace(R=noise), y, method=method)
    expected = by_hand(rule, y, np.diag(noise) if np.ndim(noise) == 1 else R)
    assert np.nanmin(expected[3]) < 0.1
    for name, values in zip(["mean", "cov", "gain", "weights"], expected, strict=False):
        assert_allclose(getattr(result, name), values, rtol=1e-8, atol=1e-11, err_msg=name)
    assert_array_equal(result.rejected, (expected[3] == 0).any(1))


@pytest.mark.parametrize("rule", [Huber(2.0), jkf.Gate(0.999, groups=[0, 0, 1, 1])])
def test_smoothing_and_one_step_updates_use_the_weighted_noise(rule):
    method, y = jkf.Method(outliers=rule), readings()
    means, _, gains, weights, noise = by_hand(rule, y)
    noise = jkf.PerStep((noise + noise.transpose(0, 2, 1)) / 2)
    expected = jkf.smooth(MODEL.replace(R=noise), np.where(weights > 0, y, np.nan))
    result = jkf.smooth(MODEL, y, method=method)
    assert_allclose(result.mean, expected.mean, atol=1e-10)
    assert_allclose(result.cov, expected.cov, atol=1e-10)
    assert_allclose(result.weights, weights)
    before = jkf.predict(MODEL, jkf.filter(MODEL, y[:11], method=method).last)
    after, row = jkf.update(MODEL, before, y[11], method=method)
    assert_allclose(after.mean, means[11])
    assert_allclose(row.gain, gains[11], atol=1e-12)
    assert_allclose(row.weights, weights[11])


def test_a_rule_from_one_new_file_works_in_tune_check_and_monte_carlo():
    method, (level, y) = jkf.Method(outliers=Huber(3.0)), walk(1000, outliers=0.01)
    assert jkf.tune(LEVEL, y).params["R"] > 10
    assert jkf.tune(LEVEL, y, method=method).params["R"] < 10
    assert jkf.check(jkf.filter(LEVEL, walk(1000)[1], method=method)).consistent
    errors = [jkf.check(jkf.filter(LEVEL, y, method=m), truth=level).rmse for m in (method, None)]
    assert errors[0] < errors[1] / 2

    def source(key):
        states, y = jkf.simulate(key, LEVEL, 20)
        return states, y.at[10].add(50)

    study = jkf.monte_carlo(
        jax.random.key(0), LEVEL, steps=20, runs=400, source=source, method=method
    )
    # The steady gain is 1/2 and S is 2, so the outlier pulls by width sqrt(S) / 2, and not by 25.
    assert_allclose(study.bias[10, 0], 3 * 2**0.5 / 2, atol=0.2)


@pytest.mark.parametrize("groups", [None, [0, 0, 1, 1]])
def test_the_likelihood_has_a_gaussian_centre_and_student_t_tails(groups):
    model, size = MODEL.replace(F=0 * F, Q=0 * Q), 4 if groups is None else 2  # so S is R
    method, S = jkf.Method(outliers=jkf.StudentT(5, groups=groups)), R[:size, :size]
    y = readings()[:1, None] * np.array([0.3, 1e4, 1e6])[:, None, None]
    near, far, farther = jkf.log_likelihood(model, y, method=method)
    y = y.reshape(3, -1, size)
    assert_allclose(near, scipy.stats.multivariate_normal(cov=S).logpdf(y[0]).sum())
    tails = scipy.stats.multivariate_t(shape=S, df=5).logpdf
    assert_allclose(farther - far, np.sum(tails(y[2]) - tails(y[1])), rtol=1e-6)


def test_rules_that_touch_nothing_give_the_plain_likelihood():
    y, plain = readings(), jkf.log_likelihood(MODEL, readings() / 20)
    for rule in jkf.Gate(0.999, groups=[7, 2, 7, 5]), jkf.StudentT(1e9, groups=[0, 0, 1, 1]):
        got = jkf.log_likelihood(MODEL, y / 20, method=jkf.Method(outliers=rule))
        assert_allclose(got, plain, rtol=1e-7)


@pytest.mark.parametrize("groups", [None, [0, 0, 1, 1]])
@pytest.mark.slow
def test_the_likelihood_is_smooth_and_falls_as_the_noise_shrinks(groups):
    method, y = jkf.Method(outliers=jkf.StudentT(4, groups=groups)), readings()

    def value(log_scale):
        scale = jax.numpy.exp(log_scale)
        model = MODEL.replace(Q=scale * Q, R=scale * R, prior=jkf.Gaussian([0.0, 0], scale))
        return jkf.log_likelihood(model, y, method=method)

    both = jax.jit(jax.vmap(jax.value_and_grad(value)))
    step = 1e-3
    values, slopes = both(np.arange(-2000, 1000) * step)
    assert_allclose(np.diff(values) / step, (slopes[1:] + slopes[:-1]) / 2, atol=0.01)
    assert np.abs(np.diff(slopes, 2)).max() < 0.01  # a kink would be a step in the slope
    assert (np.diff(both(np.linspace(-40, -3, 3000))[0]) > 0).all()


def test_tuning_finds_the_true_noise_with_or_without_outliers():
    clean = walk(5000)[1]
    plain, robust = jkf.tune(LEVEL, clean), jkf.tune(LEVEL, clean, method=STUDENT)
    spoiled = jkf.tune(LEVEL, walk(5000, outliers=0.01)[1], method=STUDENT)
    assert robust.status.reason == spoiled.status.reason == "converged"
    for name in "QR":
        assert_allclose(robust.params[name], plain.params[name], rtol=0.05)
        assert_allclose(spoiled.params[name], plain.params[name], rtol=0.15)


def test_student_t_recovers_where_a_gate_is_locked_out():
    truth = 3 * np.clip(np.arange(600.0) - 200, 0, None)
    y = truth + 0.1 * np.random.default_rng(0).normal(size=600)
    model = jkf.models.constant_velocity(1.0, density=0.02, R=0.01, prior=jkf.Gaussian([0, 0], 1))
    with pytest.warns(jkf.FilterWarning, match="locked out from row 201"):
        jkf.filter(model, y, method=jkf.Method(gate=0.999))
    result = jkf.filter(model, y, method=STUDENT)
    assert result.status.ok
    assert (result.weights > 0).all()
    assert np.abs(result.mean[:, 0] - truth)[220:].max() < 0.5


def test_one_bad_sensor_does_not_drag_an_iterated_update():
    model = jkf.NonlinearModel(
        f=lambda x, u: x,
        Q=0,
        h=lambda x, u: jax.numpy.tile(x**2, 2),
        R=0.01,
        prior=jkf.Gaussian(2, 0.1),
    )
    method = jkf.Method(linearize=jkf.Taylor(iterations=4), outliers=jkf.Gate(0.999, groups=[0, 1]))
    got, alone = (jkf.filter(model, [[4.4, bad]], method=method) for bad in (900.0, np.nan))
    assert_allclose(got.mean, alone.mean)
    assert_array_equal(got.weights, [[1, 0]])


@pytest.mark.parametrize("groups", [None, [0, 0, 1, 1]])
@pytest.mark.slow
def test_a_diffuse_start_is_the_limit_of_a_wide_prior(groups):
    method, y = jkf.Method(outliers=jkf.StudentT(4, groups=groups)), readings()
    wide = jkf.filter(MODEL.replace(prior=jkf.Gaussian([0.0, 0], 1e8)), y, method=method)
    diffuse = jkf.filter(MODEL.replace(prior=jkf.Diffuse(2)), y, method=method)
    assert_allclose(diffuse.mean, wide.mean, atol=1e-5)
    assert_allclose(diffuse.weights, wide.weights, atol=1e-5)


def test_a_short_way_to_write_a_gate_and_weights_without_a_rule():
    y = readings()
    short = jkf.filter(MODEL, y, method=jkf.Method(gate=0.99))
    assert_array_equal(
        short.mean, jkf.filter(MODEL, y, method=jkf.Method(outliers=jkf.Gate(0.99))).mean
    )
    assert_array_equal(jkf.filter(MODEL, y).weights, np.where(np.isnan(y), np.nan, 1))


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda: jkf.StudentT(0), "dof must be positive"),
        (lambda: jkf.StudentT(np.nan), "dof must be positive"),
        (lambda: jkf.StudentT("4"), "dof must be a number"),
        (lambda: jkf.StudentT, "outliers must be a rule"),
        (lambda: jkf.Gate(0.9, groups=[[0, 1], [2, 3]]), "one label for each channel"),
        (lambda: jkf.Gate(0.9, groups=[0.5, 1, 1, 1]), "integers or strings"),
        (lambda: jkf.Gate(0.9, groups=[0, 1]), "groups has 2 labels, but the innovation has 4"),
    ],
)
def test_a_bad_rule_is_refused(rule, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jkf.filter(MODEL, readings(), method=jkf.Method(outliers=rule()))


def test_a_study_of_student_t_on_outliers_is_consistent():
    def source(key):
        states, y = jkf.simulate(key, LEVEL, 20)
        return states, y + 80 * jax.random.bernoulli(jax.random.fold_in(key, 7), 0.02, y.shape)

    key = jax.random.key(0)
    assert jkf.monte_carlo(key, LEVEL, steps=20, runs=400, source=source, method=STUDENT).consistent


def test_the_results_of_two_forms_have_one_structure():
    a, b = (jkf.smooth(MODEL, readings(), method=jkf.Method(form=f)) for f in ("joseph", "sqrt"))
    assert jax.tree.structure(a) == jax.tree.structure(b)
