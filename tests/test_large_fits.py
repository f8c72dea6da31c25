"""Fits that go on from another, fits of tied blocks, and the search that compiles only the loss."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jkf
from jkf._tuning import objective

Y = np.random.default_rng(0).normal(size=(300, 6)) * [1, 2, 1, 2, 1, 2]
Y[:, 1::2] += Y[:, ::2]


def test_a_fit_goes_on_from_an_earlier_one_sees_what_has_changed_and_pickles():
    settings = {"offset": 0.0}

    def build(p):
        prior = jkf.Gaussian(0, 0)
        return jkf.LinearModel(F=0, Q=0, H=0, R=p["R"], r_mean=settings["offset"], prior=prior)

    with pytest.warns(jkf.FilterWarning, match="out of steps"):
        first = jkf.fit(build, {"R": jkf.Positive(1e4)}, [3.0, -3.0], max_steps=1)
    assert_allclose(jkf.fit(build, first, [3.0, -3.0]).params["R"], 9, rtol=1e-5)
    settings["offset"] = 10.0
    fit = pickle.loads(pickle.dumps(jkf.fit(lambda p: build(p), first, [3.0, -3.0])))
    assert_allclose([fit.params["R"], fit.stderr["R"]], [109, 109], rtol=1e-4)


def test_tuning_ties_the_copies_of_a_block():
    y = Y.copy()
    y[::7, 2:4] = np.nan
    R = jkf.Blocks(np.eye(2), 3)
    model = jkf.LinearModel(F=0, Q=0, H=np.zeros((6, 1)), R=R, prior=jkf.Gaussian(0, 0))
    pairs = y.reshape(-1, 2)[~np.isnan(y.reshape(-1, 2)[:, 0])]
    fit = jkf.tune(model, y, Q="fixed")
    assert fit.model.R.count == 3
    assert_allclose(fit.model.R.cov, pairs.T @ pairs / len(pairs), rtol=1e-5)


def test_a_large_nonlinear_fit_reaches_the_optimum_without_compiling_a_gradient(monkeypatch):
    def build(p):  # y is white, with the variances Q + R, Q + R and R
        Q = jax.numpy.array([1, 1, 0, 0, 0, 0]) * p["Q"]
        R = jax.numpy.array([1, 1, 1]) * p["R"]
        prior = jkf.Gaussian(np.zeros(6), 1)
        return jkf.NonlinearModel(f=lambda x, u: 0 * x, Q=Q, h=lambda x, u: x[:3], R=R, prior=prior)

    monkeypatch.delattr(objective, "evaluate")
    start, y = {"Q": jkf.Positive(1e-3), "R": jkf.Positive(50.0)}, Y[:, [1, 3, 0]]
    fit, (wide, narrow) = jkf.fit(build, start, y), [np.mean(y[:, :2] ** 2), np.mean(y[:, 2] ** 2)]
    assert fit.converged
    assert_allclose([fit.params["Q"], fit.params["R"]], [wide - narrow, narrow], rtol=1e-3)
    errors = [np.sqrt(wide**2 / 300 + narrow**2 / 150), narrow / 150**0.5]
    assert_allclose([fit.stderr["Q"], fit.stderr["R"]], errors, rtol=5e-3)

    fit = jkf.fit(build, start, y[:, ::-1][:, [0, 0, 1]])  # now Q would be negative
    assert fit.converged and fit.boundary == ("Q",)
