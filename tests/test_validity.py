"""A model or a space that is invalid is named, also where its numbers are traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.spatial.transform import Rotation

import jkf
from jkf._base.memory import cgroup_limit
from jkf._gaussian.covariance import is_covariance

Y = np.array([1.0, 2.0, 1.5, 1.0])
LEVEL = jkf.models.local_level(Q=1.0, R=5.0, prior=jkf.Gaussian(0, 4))


@pytest.mark.parametrize("verb", [jkf.filter, jkf.smooth])
def test_a_traced_negative_variance_fails_and_names_its_field_and_row(verb):
    @jax.jit
    def run(Q, R, P):
        return verb(LEVEL.replace(Q=jkf.PerStep(Q), R=R, prior=jkf.Gaussian(0, P)), Y)

    ones = np.ones(4)
    assert run(ones, 5.0, 4.0).status.ok
    for arguments, text in [
        ((ones * [1, 1, -0.1, 1], 5.0, 4.0), "row 2: Q is not"),
        ((ones, -0.1, 4.0), "row 0: R is not"),
        ((ones, 5.0, -0.1), "row 0: prior.cov is not"),
    ]:
        result = run(*arguments)
        assert text in str(result.status) and result.log_likelihood == -np.inf


def test_a_traced_indefinite_matrix_has_no_likelihood():
    def likelihood(c):
        Q = jnp.array([[1, c], [c, 1]])
        model = jkf.LinearModel(F=np.eye(2), Q=Q, H=[[1, 0]], R=9, prior=jkf.Gaussian([0, 0], 9))
        return jkf.log_likelihood(model, Y)

    values = jax.vmap(likelihood)(np.array([0.5, 1.0, 1.01]))
    assert np.isfinite(values).tolist() == [True, True, False]


def test_a_late_reading_fails_a_jitted_online_step():
    @jax.jit
    def status(dt):
        model = jkf.models.constant_velocity(dt, density=1.0, R=1, prior=jkf.Gaussian([0, 1], 1))
        return jkf.update(model, jkf.predict(model, model.prior), 1.0)[1].status

    assert status(0.1).ok and not status(-0.1).ok


def test_the_search_backs_away_from_a_negative_variance():
    y = np.cumsum(np.cumsum(np.random.default_rng(0).normal(size=80)))  # wants R < 0
    with pytest.warns(jkf.FilterWarning, match="did not reach an optimum"):
        fit = jkf.fit(lambda p: LEVEL.replace(**p), {"Q": 1.0, "R": 1.0}, y)
    assert fit.model.R >= 0 and fit.model.Q >= 0


class NoDerivative:
    def plus(self, q, dx):
        return (Rotation.from_quat(q) * Rotation.from_rotvec(dx)).as_quat()

    def minus(self, a, b):
        return (Rotation.from_quat(b).inv() * Rotation.from_quat(a)).as_rotvec()


class Mismatched:
    def plus(self, x, dx):
        return x + dx

    def minus(self, a, b):
        return b - a


@pytest.mark.parametrize(
    ("field", "space"),
    [
        ("state_space", NoDerivative()),
        ("state_space", Mismatched()),
        ("measurement_space", Mismatched()),
    ],
)
def test_a_broken_space_is_named(field, space):
    q = [0, 0, 0, 1.0]
    model = jkf.NonlinearModel(
        f=lambda x, u: x, Q=1, h=lambda x, u: x, R=1, prior=jkf.Gaussian(q, 1), **{field: space}
    )
    with pytest.warns(jkf.FilterWarning, match=f"{field} is broken"):
        assert not jkf.filter(model, [q]).status


def test_nan_in_a_per_step_r_is_fine_only_where_y_is_missing():
    model = LEVEL.replace(R=jkf.PerStep(np.array([5, np.nan, 5, 5])))
    y = Y * [1, np.nan, 1, 1]
    np.testing.assert_allclose(jkf.filter(model, y).mean, jkf.filter(LEVEL, y).mean)
    with pytest.raises(ValueError, match="R"):
        jkf.filter(model, Y)


def test_regressors_are_not_told_to_wrap_what_is_wrapped():
    X, rest = np.ones((6, 2)), {"F": np.eye(2), "Q": 0, "R": 1, "prior": jkf.Diffuse(2)}
    with pytest.raises(ValueError, match=r"\[:, None, :\]") as caught:
        jkf.LinearModel(H=jkf.PerStep(X), **rest)
    assert "wrap it" not in str(caught.value)
    jkf.LinearModel(H=jkf.PerStep(X[:, None, :]), **rest)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 700, "slurm/job/step/memory.max": "max"}),
        ("0::/unmounted", {"memory.max": 700}),
        ("5:cpu:/a\n4:memory:/a/b", {"memory/a/b/memory.limit_in_bytes": 700, "a/memory.max": 1}),
    ],
)
def test_the_memory_limit_of_nested_control_groups(tmp_path, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cgroup_limit(tmp_path) == 700


@pytest.mark.parametrize("size", [2, 4, 6])
def test_a_traced_matrix_is_judged_by_its_least_eigenvalue_in_any_units(size):
    rng = np.random.default_rng(size)
    values = np.c_[np.tile([0.5, 0, -1e-3], 30), rng.uniform(0.1, 1, (90, size - 1))]
    axes = np.linalg.qr(rng.normal(size=(90, size, size)))[0] * 10 ** rng.uniform(
        -4, 4, (90, size, 1)
    )
    verdicts = jax.jit(jax.vmap(is_covariance))(axes * values[:, None] @ axes.mT)
    np.testing.assert_array_equal(verdicts, values[:, 0] >= 0)
