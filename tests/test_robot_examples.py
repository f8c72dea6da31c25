"""The robot examples reproduce their reference figures, and explain a bad file."""

import importlib
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import jkf

matplotlib.use("Agg")


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    return importlib.import_module


@pytest.mark.slow
def test_lost_in_the_woods(example, data):
    woods = example("lost_in_the_woods")
    stated, tuned, slipping, taught = rows = list(
        woods.scores(woods.load(data / "lost_in_the_woods"))
    )
    assert stated.log_likelihood == pytest.approx(171829.0505, abs=1e-4)
    assert tuned.log_likelihood == pytest.approx(212415.42, abs=0.01)
    assert slipping.log_likelihood == pytest.approx(287862.67, abs=0.01)
    assert_allclose(slipping.noise["Q"], [0.01505, 0.01131, 0.005022], rtol=1e-3)
    assert_allclose(slipping.noise["R"], [0.000716, 0.000203], rtol=1e-3)
    assert [round(row.rmse, 4) for row in rows] == [0.0637, 0.0385, 0.0293, 0.0263]
    assert [round(stated.nees), round(tuned.nees), round(slipping.nees, 1)] == [542, 88, 20.8]
    assert round(taught.nees, 2) == 3.41


@pytest.mark.slow
def test_utias(example, data, capsys, tmp_path):
    example("utias").main([str(data / "mrclam6"), "--plot", str(tmp_path / "track.png")])
    printed = capsys.readouterr().out
    untuned, tuned, smoothed = map(float, re.findall(r"position RMSE.* (\S+) m", printed))
    assert round(untuned, 2) == 0.44
    assert smoothed < tuned <= 0.23
    assert "rejected by the gate" in printed
    assert (tmp_path / "track.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_ekf_grows_overconfident_and_the_invariant_one_does_not(example, capsys, tmp_path):
    example("ekf_inconsistency").main(["--runs", "1000", "--plot", str(tmp_path / "nees.png")])
    plain, invariant = map(float, re.findall(r"EKF +(\S+)", capsys.readouterr().out))
    # A separate EKF in NumPy gave 6.07 over 10,000 drives, with a deviation of 18 between drives.
    assert plain == pytest.approx(6.07, abs=3 * 18 / 1000**0.5)
    assert invariant == pytest.approx(3, abs=3 * (6 / 1000) ** 0.5)
    assert (tmp_path / "nees.png").stat().st_size > 10_000


def test_dead_reckoning_falls_short_by_the_mean_factor(example):
    row = example("heading_noise").distances(kappa=2.0, runs=10_000)
    assert row.linearised == pytest.approx(100)
    assert row.times_factor == pytest.approx(row.simulated, abs=3 * row.standard_error)
    assert row.unscented == pytest.approx(row.simulated, rel=0.01)


# A robot that drives west at 1 m/s from the origin, towards a landmark at (-5, 0).
FILES = {
    "Barcodes.dat": "# Subject #  Barcode #\n1 \t 5\n6 \t 63\n7 \t 81\n",
    "Landmark_Groundtruth.dat": "7 3 4 0 0\n6 -5 0 0 0\n",
    "Robot2_Odometry.dat": "1248444187.0 1 0\n1248444188.0 1 0\n",
    "Robot2_Measurement.dat": (
        "1248444186.0 63 5 0\n1248444187.5 63 4.5 0\n1248444187.5 5 1 1\n1248444187.75 99 1 1\n"
    ),
    "Robot2_Groundtruth.dat": "1248444187.0 0 0 3.14\n1248444189.0 -2 0 -3.14\n",
}


def write_run(folder, changes=(), encoding="ascii", newline="\n"):
    for name, text in (FILES | dict(changes)).items():
        if text is not None:
            (folder / name).write_text(text, encoding, newline=newline)
    return folder


@pytest.mark.parametrize(
    ("encoding", "newline"), [("ascii", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
def test_the_utias_reader_maps_barcodes_and_merges_clocks(example, tmp_path, encoding, newline):
    problem = example("utias").load(write_run(tmp_path, (), encoding, newline))
    assert_array_equal(problem.y, [[4.5, 0], [np.nan, np.nan]])
    assert_array_equal(problem.landmarks[problem.u["landmark"][0]], [-5, 0])
    assert_array_equal(
        [problem.u[key] for key in ("dt", "v", "omega")], [[0.5] * 2, [1, 1], [0, 0]]
    )
    assert_allclose(np.abs(problem.truth), [[np.pi, 0.5, 0], [np.pi, 1, 0]], atol=1e-3)


def test_the_comparison_scores_a_filter(example, tmp_path, capsys, monkeypatch):
    utias, comparison = example("utias"), example("compare_filters")
    monkeypatch.setattr(comparison, "FILTERS", {"EKF": comparison.FILTERS["invariant EKF"]})
    comparison.report("A run", utias.load(write_run(tmp_path)), utias.GUESS, jkf.Method())
    rmse, nees, skipped = re.search(r"EKF +(\S+) +(\S+) +(\S+)", capsys.readouterr().out).groups()
    assert float(rmse) < 0.005  # the readings are exact, and the first heading is 0.002 off
    assert float(nees) < 0.1
    assert skipped == "0"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Barcodes.dat": None}, "Barcodes.dat is missing"),
        ({"Barcodes.dat": "# nothing\n"}, "Barcodes.dat has no rows"),
        ({"Barcodes.dat": "6 63\n7 63\n"}, "lists barcode 63 twice"),
        ({"Barcodes.dat": "6 11\n"}, "no sighting of a landmark"),
        ({"Robot2_Odometry.dat": None}, "no file like Robot1_Odometry.dat"),
        ({"Robot4_Odometry.dat": ""}, "robots 2, 4. Choose one with --robot"),
        ({"Robot2_Odometry.dat": "1 0 0\n2 0\n"}, "Odometry.dat, line 2: expected 3"),
        ({"Robot2_Odometry.dat": "1 0,5 0\n"}, "line 1: expected 3 .* '1 0,5 0'"),
        ({"Robot2_Odometry.dat": "1 nan 0\n"}, "line 1: expected 3 finite"),
        ({"Robot2_Odometry.dat": "1 0 0\n2 0 0\n"}, "do not overlap in time"),
        ({"Robot2_Measurement.dat": "# Time Subject bearing range\n"}, "in another order"),
    ],
)
def test_a_bad_utias_file_is_explained(example, tmp_path, capsys, changes, message):
    with pytest.raises(SystemExit, match="2"):
        example("utias").main([str(write_run(tmp_path, changes))])
    assert re.search(message, capsys.readouterr().err)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "is missing. Fetch dataset2.mat from https"),
        (lambda path: path.write_text("<html>"), "is not a readable MAT file"),
        (lambda path: scipy.io.savemat(path, {"t": [0.0]}), "has no om, v"),
    ],
)
def test_a_bad_woods_file_is_explained(example, tmp_path, capsys, write, message):
    write(tmp_path / "dataset2.mat")
    with pytest.raises(SystemExit, match="2"):
        example("lost_in_the_woods").main([str(tmp_path)])
    assert message in capsys.readouterr().err
