"""The posterior Cramér-Rao bound of a study."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jkf
from tests import imm, oracle, problems
from tests.problems import assert_close

KEY, STEPS, RUNS = jax.random.key(0), 6, 50
F = np.array([[1, 0.5], [0, 0.9]])


def swing(x, u):
    return jnp.array([x[0] + 0.5 * x[1], 0.9 * x[1] - jnp.sin(x[0])])


def sight(x, u):
    return jnp.array([x[0] ** 2 / 2, x[1]])


PENDULUM = jkf.NonlinearModel(
    f=swing, h=sight, Q=[0.1, 0.2], R=[0.3, 0.5], prior=jkf.Gaussian([1.0, 0.0], [0.0, 1.0])
)


def study_of(model, **options):
    return jkf.monte_carlo(KEY, model, steps=STEPS, runs=RUNS, bound=True, block_size=16, **options)


def by_one_matrix(model, Q, R, P):
    """Invert the Fisher information of the whole path at once, averaged over the study's runs."""
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(RUNS))
    paths = np.asarray(jax.vmap(lambda key: jkf.simulate(key, model, STEPS)[0])(keys))
    information, bounds = np.zeros((2 * STEPS + 2,) * 2), []
    information[:2, :2] = np.linalg.inv(P)
    for k in range(STEPS):
        for path in paths:
            # x_0's angle is known, and F depends on nothing else.
            slope = F - np.cos(path[k - 1, 0] if k else 1.0) * np.eye(2, k=-1)
            motion = np.c_[-slope, np.eye(2)]
            sensor = np.c_[np.zeros((2, 2)), np.diag([path[k, 0], 1])]
            terms = motion.T @ np.linalg.solve(Q, motion) + sensor.T @ np.linalg.solve(R, sensor)
            information[2 * k : 2 * k + 4, 2 * k : 2 * k + 4] += terms / RUNS
        bounds.append(np.linalg.inv(information[: 2 * k + 4, : 2 * k + 4])[-2:, -2:])
    return np.array(bounds)


@pytest.mark.parametrize("position_noise", [0.1, 0.0])
def test_it_inverts_the_information_of_the_whole_path(position_noise):
    model = PENDULUM.replace(Q=[position_noise, 0.2])
    study, tiny = study_of(model), 1e-8  # the dense answer needs regular covariances
    covs = [position_noise + tiny, 0.2], [0.3, 0.5], [tiny, 1]
    assert_close(study.bound, by_one_matrix(model, *map(np.diag, covs)), 1e-6)
    assert "RMSE over bound" in str(study)
    ax = jkf.plot.rmse(study, component=1, ax=Figure().subplots())
    drawn = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert_close(drawn["Cramér-Rao bound"], np.sqrt(study.bound[:, 1, 1]))
    assert_close(drawn["RMSE"], np.sqrt(study.mse[:, 1, 1]))


def test_for_a_linear_source_it_is_the_right_filters_covariance():
    problem = problems.random_problem(gaps=False)
    problem["Q"] = problems.covariance(np.random.default_rng(0), 3, rank=1)
    right = problems.model_of(problem)
    study = study_of(right.replace(R=10 * right.R), source=right)
    assert_close(study.bound, oracle.filtered(problem)["cov"])


@pytest.mark.slow
def test_it_is_differentiable_and_traced_it_is_nan_where_undefined():
    def last(R, Q):
        return study_of(PENDULUM.replace(R=R * jnp.ones(2), Q=Q * jnp.ones(2))).bound[-1].trace()

    both = jax.jit(jax.value_and_grad(last))
    difference = (both(0.3 + 1e-6, 0.1)[0] - both(0.3 - 1e-6, 0.1)[0]) / 2e-6
    assert_close(both(0.3, 0.1)[1], difference, 1e-7)
    assert np.isnan(both(0.3, 0.0)[0]) and np.isnan(both(-0.3, 0.1)[0])


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"model": PENDULUM.replace(Q=[0.1, 0])}, "model, as f is nonlinear in a direction"),
        ({"model": PENDULUM.replace(R=[0, 0.5])}, "model, as h is nonlinear in a direction"),
        ({"source": PENDULUM.replace(f=lambda x, u, w: x + w, noise_in_f=True)}, "noise_in_f"),
        ({"source": lambda key: (jnp.zeros((STEPS, 2)),) * 2}, "source, as a function has no"),
        ({"model": imm.walker()}, "model, as it is a SwitchingModel"),
        ({"model": PENDULUM.replace(state_space=jkf.spaces.Product(2))}, "may be curved"),
    ],
)
def test_a_model_without_a_bound_is_refused_by_name(options, text):
    with pytest.raises(ValueError, match=f"bound=True is not defined for .*{text}"):
        study_of(**{"model": PENDULUM} | options)
