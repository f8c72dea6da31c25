"""Small objects of every kind that users save, and the values by which each is compared.

The saved files name the functions here, so those must keep their names.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jkf

Y = np.array(
    [[1.0, 0.4], [1.9, 1.7], [np.nan, 0.2], [4.4, 1.3], [4.6, 0.3], [6.9, 2.1], [7.1, -0.2], [9, 2]]
)
WITH_OUTLIER = Y + 40 * (np.arange(8) == 5)[:, None]
LEVELS = np.array([1.0, 0.2, 2.9, 2.1, 4.4, 2.6, 3.3, 5.9, 4.1, 5.0, 7.7, 5.8])
ODOMETRY = {"omega": np.array([0.1, -0.2]), "v": np.array([1.0, 0.9])}
SIGHTINGS = np.array([[4.5, 1.0], [3.9, 1.4]])


def swing(x, u):
    return jnp.stack([x[0] + 0.1 * x[1], x[1] - 0.1 * jnp.sin(x[0])])


def sense(x, u):
    return x


def build_level(params):
    return jkf.models.local_level(Q=params["q"], R=params["r"], prior=jkf.Gaussian(0.0, 4.0))


def samples():
    """Yield each object with its name."""
    prior = jkf.Gaussian([0.0, 1.0], [[2.0, 0.3], [0.3, 1.0]])
    fields = dict(F=[[1, 1], [0, 0.9]], Q=[[0.3, 0.1], [0.1, 0.2]], H=np.eye(2), R=[0.5, 0.8])
    linear = jkf.LinearModel(**fields, prior=prior)
    varying = linear.replace(R=jkf.PerStep(np.linspace(0.5, 1, 16).reshape(8, 2)), q_mean=[0, 0.1])
    partial = jkf.Diffuse(2, only=[0], rest=jkf.Gaussian(1.0, 2.0))
    diffuse = linear.replace(prior=jkf.Diffuse(2))
    angles = jkf.spaces.Angles(0)
    pendulum = jkf.NonlinearModel(
        f=swing, Q=0.1, h=sense, R=0.5, prior=prior, state_space=angles, measurement_space=angles
    )
    robot = dict(Q=[0.1, 0.1], R=[0.1, 0.1], prior=jkf.Gaussian([0.0, 0.0, 0.0], 0.1), dt=1)
    yield "model_linear", linear
    yield "model_per_step", varying
    yield "model_ready_made", jkf.models.constant_velocity(0.5, R=1.0, variance=0.2, axes=2)
    yield "model_nonlinear", pendulum
    yield "robot_plain", jkf.robots.localisation([[3, 4]], **robot)
    options = dict(one_per_row=True, continuous_noise=True, invariant=True)
    yield "robot_invariant", jkf.robots.localisation([[3, 4]], **robot, **options)

    yield "belief_gaussian", prior
    yield "belief_diffuse", jkf.Diffuse(2)
    yield "belief_diffuse_with_rest", partial
    yield "belief_square_root", jkf.filter(linear, Y, method=jkf.Method(form="sqrt")).last
    yield "belief_partly_diffuse", jkf.filter(diffuse, [[1.0, np.nan]]).last
    yield "belief_predicted_diffuse", jkf.predict(diffuse, diffuse.prior)

    gate = jkf.Method(gate=0.999)
    yield "method_gate", gate
    yield "method_iterated", jkf.Method(form="sqrt", linearize=jkf.Taylor(iterations=2))
    yield "method_unscented", jkf.Method(linearize=jkf.Unscented())

    for form in ("joseph", "standard", "sqrt", "information"):
        yield f"filtered_{form}", jkf.filter(linear, Y, method=jkf.Method(form=form))
    gated = jkf.filter(linear, WITH_OUTLIER, method=gate)
    yield "filtered_gate", gated
    late = np.where([[False, True]] + [[False, False]] * 7, np.nan, Y)
    yield "filtered_diffuse", jkf.filter(diffuse, late)
    yield "filtered_batch", jkf.filter(linear, np.stack([Y, WITH_OUTLIER]), method=gate)
    yield "filtered_nonlinear", jkf.filter(pendulum, Y / 4)
    yield "filtered_failed", jkf.filter(linear.replace(Q=0, R=0), Y)
    yield "smoothed", jkf.smooth(pendulum, Y / 4)
    yield "forecast", jkf.forecast(linear, prior, steps=3)
    yield "updated", jkf.update(linear, prior, Y[0])[1]
    yield "steady_state", jkf.steady_state(linear)
    yield "fixed_gain", jkf.steady_state(linear).filter(Y)

    key = jax.random.key(0)
    states, readings = jkf.simulate(key, linear, steps=60)
    yield "check", jkf.check(jkf.filter(linear.replace(R=0.05), readings))
    yield "check_truth", jkf.check(jkf.filter(linear, readings, method=gate), truth=states)
    yield "study", jkf.monte_carlo(key, linear, steps=5, runs=20)

    level = build_level({"q": 1.0, "r": 1.0})
    yield "fit_scale", jkf.tune(level, LEVELS)
    yield "fit_full_diagonal", jkf.tune(linear, readings, Q="full", R="diagonal", method=gate)
    yield "fit_fixed_per_step", jkf.tune(varying, Y, Q="fixed")
    yield "fit_truth", jkf.tune(level, LEVELS, truth=np.linspace(1, 7, 12)[:, None])
    start = {"q": jkf.Positive(1.0), "r": jkf.Positive(1.0)}
    yield "fit_build", jkf.fit(build_level, start, LEVELS, method=jkf.Method(form="sqrt"))


FIELDS = {
    "filtered": "mean cov predicted.mean predicted.cov last.mean last.cov log_likelihood status.ok "
    "status.step innovation nis residual rejected innovation_cov gain residual_cov",
    "smoothed": "mean cov cross_cov log_likelihood status.ok",
    "forecast": "state.mean state.cov measurement.mean measurement.cov status.ok",
    "updated": "innovation innovation_cov gain nis residual residual_cov log_likelihood rejected "
    "status.ok",
    "steady": "predicted_cov cov gain innovation_cov status.ok",
    "fixed": "mean innovation status.ok",
    "check": "consistent nis.statistic nis.p_value bias.p_value whiteness.p_value channels.passed "
    "largest.band autocorrelation inside channel_nis rejected state_bias rmse nees_by_row alpha",
    "study": "consistent nees nis nees_expected nis_expected nees_band nis_band bias mse cov runs "
    "failed diverged alpha",
    "fit": "params log_likelihood converged steps history aic bic model.Q model.R stderr",
}


def values(name, saved):
    """Return what a user would read from the object, or get by using it, as NumPy arrays."""
    kind = name.split("_")[0]
    found = {}
    for path in FIELDS.get(kind, "").split():
        found[path] = saved
        for part in path.split("."):
            found[path] = getattr(found[path], part)
    linear = dict(F=[[1, 1], [0, 0.9]], Q=[[0.3, 0.1], [0.1, 0.2]], H=np.eye(2), R=[0.5, 0.8])
    if kind == "model":
        found["log_likelihood"] = jkf.log_likelihood(saved, Y / 4)
    elif kind == "robot":
        u = ODOMETRY | {"landmark": np.zeros(2, int)}
        found["log_likelihood"] = jkf.log_likelihood(saved, SIGHTINGS, u)
    elif kind == "belief":
        found["log_likelihood"] = jkf.log_likelihood(jkf.LinearModel(**linear, prior=saved), Y)
    elif kind == "method":
        model = jkf.LinearModel(**linear, prior=jkf.Gaussian([0.0, 1.0], 1.0))
        found["log_likelihood"] = jkf.log_likelihood(model, WITH_OUTLIER, method=saved.replace())
    elif kind == "steady":
        found["filter"] = saved.filter(Y).mean
    elif name in ("filtered_gate", "filtered_diffuse"):
        found["check"] = jkf.check(saved).nis.statistic
    return {path: list(map(np.asarray, jax.tree.leaves(value))) for path, value in found.items()}
