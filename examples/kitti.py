"""Navigate a car by its IMU and GPS, and tune the noise to ride out ten-second GPS outages.

The last ten seconds of each minute's fixes are hidden from the filter and from the tuner. They
serve only to score the result.

Data: Geiger, Lenz, Stiller and Urtasun, "Vision meets robotics: The KITTI dataset", IJRR 32(11),
2013, under KITTI's own terms. The two files, KittiEquivBiasedImu.txt and KittiGps_converted.txt,
are in examples/Data at https://github.com/borglab/gtsam
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import kitti_files
import numpy as np

import jkf

# The four variances per second are those stated with the data. R is in square metres.
STATED = {
    "gyro": 1.75e-4**2,
    "accel": 0.01**2,
    "gyro_bias": 2.91e-6**2,
    "accel_bias": 1.67e-4**2,
    "R": 0.07,
}
POSITION = slice(7, 10)


class Problem(NamedTuple):
    """The drive on the filter's rows."""

    prior: jkf.Gaussian
    time: np.ndarray  # from the start
    y: np.ndarray
    u: dict[str, np.ndarray]
    held_out: np.ndarray  # the fixes that are not in y, with NaN on the other rows
    invariant: bool

    def model(self, noise: dict[str, float]) -> jkf.NonlinearModel:
        return jkf.robots.inertial(**noise, prior=self.prior, gravity=9.8, invariant=self.invariant)


def load(folder: Path, *, invariant: bool = False) -> Problem:
    """Read the two files, give each IMU reading a row, and hold out the outages."""
    imu, gps = kitti_files.read(folder)
    # The IMU pauses for two seconds after its first reading, so the run starts after that.
    during = (gps["time"] > imu["time"][0]) & (gps["time"] <= imu["time"][-1])
    times, places = gps["time"][during], gps["y"][during]
    if len(times) < 2 or times[0] == times[1]:
        raise ValueError(
            f"The files in {folder} do not start with two fixes at different times within the "
            "IMU's log. Check that they are from one drive."
        )
    later = {"time": times[1:], "y": places[1:]}
    time, fixes, u = jkf.robots.merge(inputs=imu, sensors=later, start=times[0])
    time = time - times[0]
    outage = (time % 60 >= 50)[:, None]
    y, held_out = np.where(outage, np.nan, fixes), np.where(outage, fixes, np.nan)
    velocity = (places[1] - places[0]) / (times[1] - times[0])
    return Problem(level_start(places[0], velocity), time, y, u, held_out, invariant)


def level_start(position: np.ndarray, velocity: np.ndarray) -> jkf.Gaussian:
    """Return the prior of a car that is level, and points the way it moves."""
    yaw = np.arctan2(velocity[1], velocity[0])
    mean = np.r_[0, 0, np.sin(yaw / 2), np.cos(yaw / 2), velocity, position, np.zeros(6)]
    # Roll, pitch and yaw; then velocity, position, gyro bias and accelerometer bias.
    deviations = np.r_[0.05, 0.05, 0.1, np.repeat([1, 0.3, 5e-5, 0.1], 3)]
    return jkf.Gaussian(mean, deviations**2)


def tune(problem: Problem) -> jkf.Fit:
    """Maximise the likelihood of the fixes over the five variances."""
    start = {name: jkf.Positive(variance) for name, variance in STATED.items()}
    return jkf.fit(problem.model, start, problem.y, problem.u)


def misses(problem: Problem, result: jkf.Filtered | jkf.Smoothed) -> np.ndarray:
    """Return each row's distance from its held-out fix, or NaN if it has none."""
    return np.linalg.norm(np.asarray(result.mean)[:, POSITION] - problem.held_out, axis=1)


def save_plot(
    problem: Problem, results: dict[str, jkf.Filtered | jkf.Smoothed], path: Path
) -> None:
    import matplotlib.pyplot as plt

    figure, (above, errors) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    jkf.plot.track(results["tuned, smoothed"], components=(7, 8), ellipses=0, ax=above)
    above.plot(*problem.held_out[:, :2].T, ".", color="#D55E00", markersize=4, label="held out")
    above.set(xlabel="x (m)", ylabel="y (m)", title="The tuned, smoothed track")
    above.legend()
    styles = zip(("#999999", "#D55E00", "#0072B2"), "xo^", strict=True)
    for (name, result), (colour, marker) in zip(results.items(), styles, strict=True):
        miss = misses(problem, result)
        errors.semilogy(problem.time, miss, marker, color=colour, markersize=3.5, label=name)
    errors.set(xlabel="time (s)", ylabel="metres", title="Distance from the held-out fixes")
    errors.legend(ncols=3, loc="lower center")
    errors.margins(y=0.15)
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="the folder that holds the two files")
    parser.add_argument("--invariant", action="store_true", help="use the invariant EKF")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save a picture")
    options = parser.parse_args(arguments)
    if options.plot and not options.plot.parent.is_dir():
        parser.error(f"--plot: the folder {options.plot.parent} does not exist")
    try:
        problem = load(options.folder, invariant=options.invariant)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    y, u = problem.y, problem.u
    used, held = (np.isfinite(fixes[:, 0]).sum() for fixes in (y, problem.held_out))
    if not held:
        parser.error("the drive has no fix in the last ten seconds of a minute, so none to score")
    print(f"{len(y):,} rows, with {used} fixes used and {held} held out\n", flush=True)

    fit = tune(problem)
    print(fit, end="\n\n")
    results = {
        "as stated": jkf.filter(problem.model(STATED), y, u),
        "tuned": jkf.filter(fit.model, y, u),
        "tuned, smoothed": jkf.smooth(fit.model, y, u),
    }
    print(jkf.check(results["tuned"]), end="\n\n")
    for name, result in results.items():
        rmse = np.sqrt(np.nanmean(misses(problem, result) ** 2))
        print(f"held-out RMSE, {name + ':':17}{rmse:6.2f} m")
    if options.plot:
        save_plot(problem, results, options.plot)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
