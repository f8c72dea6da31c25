"""The 3-D examples reproduce their reference figures, and explain a bad file."""

import importlib
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import jkf


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    return importlib.import_module


@pytest.mark.slow
def test_kitti_with_the_stated_noise(example, data):
    kitti = example("kitti")
    problem = kitti.load(data / "kitti")
    result = jkf.filter(problem.model(kitti.STATED), problem.y, problem.u)
    misses = kitti.misses(problem, result)
    assert result.log_likelihood == pytest.approx(-16365.999, abs=1e-3)
    assert np.isfinite(misses).sum() == 70
    assert np.sqrt(np.nanmean(misses**2)) == pytest.approx(14.93, abs=0.005)


@pytest.mark.slow
def test_kitti_scores_and_student_t_with_the_tuned_noise(example, data):
    kitti = example("kitti")
    problem = kitti.load(data / "kitti")
    tuned = {"gyro": 2.6271e-5, "accel": 6.1216e-3, "gyro_bias": 0, "accel_bias": 3.98e-8}
    model, held = problem.model(tuned | {"R": 1.8058e-3}), np.isfinite(problem.held_out[:, 0])
    every = np.where(held[:, None], problem.held_out, problem.y)
    for smooth, expected in (False, [3.92, 1.68]), (True, [0.406, 2.37]):
        score = jkf.score(model, every, problem.u, holdout=held, smooth=smooth)
        assert_allclose([np.linalg.norm(score.rmse), np.nanmean(score.nis)], expected, rtol=3e-3)
    rng = np.random.default_rng(0)
    thrown = rng.choice(np.flatnonzero(np.isfinite(problem.y[:, 0])), 20, replace=False)
    for _ in "as recorded", "with outliers":
        method = jkf.Method(outliers=jkf.StudentT(4))
        score = jkf.score(model, every, problem.u, holdout=held, method=method)
        assert np.linalg.norm(score.rmse) < 1.5 * 3.92
        every[thrown, 0] += 30


@pytest.mark.slow
def test_the_jackknife_on_starry_night(example, data):
    starry = example("starry_night")
    problem = starry.load(data / "starry_night")
    Q = [0.00581253, 0.00557869, 0.03203515, 0.00523846, 0.00467738, 0.00161641]
    model = problem.model.replace(
        Q=Q, R=np.tile([0.48959149, 0.84863768, 7.73117457, 2.60846968], 20)
    )
    result = jkf.jackknife(model, problem.y, problem.u, groups=np.repeat(np.arange(20), 4))
    assert starry.accuracy(result.filtered, problem.truth)[2] == pytest.approx(1646, abs=1)
    assert 3 < starry.accuracy(result, problem.truth)[2] < 20


@pytest.mark.slow
def test_starry_night_with_the_stated_noise(example, data):
    starry = example("starry_night")
    problem = starry.load(data / "starry_night")
    result = jkf.filter(problem.model, problem.y, problem.u)
    position, rotation, nees = starry.accuracy(result, problem.truth)
    assert result.log_likelihood == pytest.approx(-122509.295, abs=1e-3)
    assert [round(position, 4), round(rotation, 4), round(nees, 1)] == [0.0431, 0.0598, 31.5]


IMU, GPS = "KittiEquivBiasedImu.txt", "KittiGps_converted.txt"
# A car that drives along y at 2 m/s. Each reading's omegaZ is its own time, less 100.
FILES = {
    IMU: "Time dt accelX accelY accelZ omegaX omegaY omegaZ\n"
    + "".join(f"{100 + t} 1 0 0 9.8 0 0 {t}\n" for t in range(5)),
    GPS: "Time,X,Y,Z\n100,0,0,0\n101,0,2,0\n103,0,6,0\n",
}


def write_drive(folder, changes=(), encoding="ascii", newline="\n"):
    for name, text in (FILES | dict(changes)).items():
        if text is not None:
            (folder / name).write_text(text, encoding, newline=newline)
    return folder


@pytest.mark.parametrize(
    ("changes", "encoding", "newline"),
    [
        ({}, "ascii", "\n"),
        ({GPS: 'Drive 1\n"y"; "Time"; "X"; "Z"\n6;103;0;0\n\n2;101;0;0\n;;;\n'}, "utf-16", "\r\n"),
    ],
)
def test_a_kitti_reading_drives_the_step_that_it_ends(
    example, tmp_path, changes, encoding, newline
):
    problem = example("kitti").load(write_drive(tmp_path, changes, encoding, newline))
    assert_array_equal(problem.time, [1, 2])
    assert_array_equal(problem.u["omega"][:, 2], [2, 3])
    assert_array_equal(problem.y, [[np.nan] * 3, [0, 6, 0]])
    assert_allclose(problem.prior.mean[:10], [0, 0, 0.5**0.5, 0.5**0.5, 0, 2, 0, 0, 2, 0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({IMU: None}, "Imu.txt is missing. Fetch it from"),
        ({GPS: "<html>"}, "needs a header that names each of Time, X, Y, Z"),
        ({GPS: "Time,X,Y,Z\n"}, "fewer than two rows"),
        ({GPS: "Time;X;Y;Z\n101;0,5;0;0\n"}, "line 2: expected 4 finite numbers"),
        ({GPS: "Time,X,Y,Z\n101,0,0,0\n102,,0,0\n"}, "line 3: expected 4 finite numbers"),
        ({GPS: "Time,X,Y,Z\n1,0,0,0\n2,0,0,0\n"}, "from one drive"),
        ({}, "none to score"),
    ],
)
def test_a_bad_kitti_file_is_explained(example, tmp_path, capsys, changes, message):
    with pytest.raises(SystemExit, match="2"):
        example("kitti").main([str(write_drive(tmp_path, changes))])
    assert re.search(message, capsys.readouterr().err)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "is missing. Fetch dataset3.mat from https"),
        (lambda path: path.write_text("<html>"), "is not a readable MAT file"),
        (lambda path: scipy.io.savemat(path, {"t": [0.0]}), "has no fu, fv"),
    ],
)
def test_a_bad_starry_night_file_is_explained(example, tmp_path, capsys, write, message):
    write(tmp_path / "dataset3.mat")
    with pytest.raises(SystemExit, match="2"):
        example("starry_night").main([str(tmp_path)])
    assert message in capsys.readouterr().err
