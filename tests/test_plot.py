"""Each picture draws the numbers that it claims to."""

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jkf
from jkf.__main__ import main
from tests.test_tuning import NILE, level

matplotlib.use("Agg")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def run():
    return jkf.filter(level(1469.1, 15099), NILE)


def band_top(ax):
    return ax.collections[0].get_paths()[0].vertices[:, 1].max()


def test_estimates_and_their_band(run, ax):
    assert jkf.plot.estimate(run, y=NILE, truth=NILE, sigmas=2, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), run.mean[:, 0])
    np.testing.assert_allclose(band_top(ax), np.max(run.mean[:, 0] + 2 * run.cov[:, 0, 0] ** 0.5))


def test_innovations_outside_the_band_are_marked(ax):
    run = jkf.filter(level(100, 100), NILE)
    jkf.plot.innovations(run, ax=ax)
    assert len(ax.lines[-1].get_ydata()) == np.sum(run.nis > 9)


def test_autocorrelation_and_single_run_statistics(run, ax):
    report = jkf.check(run, truth=NILE)
    heights = [bar.get_height() for bar in jkf.plot.autocorrelation(report, ax=ax).containers[0]]
    np.testing.assert_allclose(heights, report.autocorrelation[1:])
    np.testing.assert_allclose(jkf.plot.nees(report).lines[0].get_ydata(), report.nees_by_row)
    np.testing.assert_allclose(jkf.plot.nis(run).lines[0].get_ydata(), run.nis)
    pyplot.close("all")


def test_a_study_with_its_band(ax):
    study = jkf.monte_carlo(jax.random.key(0), level(1, 1), steps=10, runs=50)
    np.testing.assert_array_equal(jkf.plot.nees(study, ax=ax).lines[0].get_ydata(), study.nees)
    np.testing.assert_allclose(band_top(ax), study.nees_band.max())


def test_ellipses_lie_at_their_mahalanobis_distance(ax):
    cov = np.array([[4.0, 1.5], [1.5, 1.0]])
    jkf.plot.track(jkf.Gaussian([[0, 0], [1, 2]], [cov, cov]), ellipses=1, sigmas=2, ax=ax)
    offsets = ax.lines[1].get_xydata() - [1, 2]
    np.testing.assert_allclose(np.einsum("ki,ij,kj->k", offsets, np.linalg.inv(cov), offsets), 4)


def test_the_ratio_plot_peaks_at_the_optimum_whatever_the_scale(ax):
    jkf.plot.noise_ratio(level(1469.1 / 700, 15099 / 7, 1e7 / 7), NILE, ax=ax)
    factors, values = ax.lines[0].get_data()
    np.testing.assert_allclose(factors[np.argmax(values)], 100)
    np.testing.assert_allclose(np.max(values), -641.58, atol=0.01)


def test_history_ends_at_zero(ax):
    fit = jkf.tune(level(100, 100), NILE)
    gaps = jkf.plot.history(fit, ax=ax).lines[0].get_ydata()
    np.testing.assert_allclose(gaps[[0, -1]], [4591.624 - 641.586, 0], atol=1e-2)


def test_mistakes_are_named(run, ax):
    with pytest.raises(ValueError, match="component must be from 0 to 0"):
        jkf.plot.estimate(run, component=1, ax=ax)
    with pytest.raises(ValueError, match="Pick one from a batch"):
        jkf.plot.estimate(jax.tree.map(lambda a: a[None], run), ax=ax)
    with pytest.raises(TypeError, match=r"must be a jkf\.Study or jkf\.Check"):
        jkf.plot.nees(run, ax=ax)


def test_the_demonstration_tells_its_story(tmp_path, capsys):
    main(["--plot", str(tmp_path / "nile.png")])
    guess, tuned = capsys.readouterr().out.split("Tuned: Q = 1468.4, R = 15099.8")
    assert "NOT consistent" in guess
    assert "\nConsistent" in tuned
    assert "Tuned: consistent" in tuned
    assert pyplot.imread(tmp_path / "nile.png").std() > 0


@pytest.mark.parametrize(("words", "code"), [(["--help"], 0), (["--plot", "no/such/a.png"], 2)])
def test_the_demonstrations_arguments(words, code, capsys):
    with pytest.raises(SystemExit) as stop:
        main(words)
    assert stop.value.code == code
    assert "--plot" in "".join(capsys.readouterr())
