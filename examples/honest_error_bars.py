"""Widen a real robot's error bars with the jackknife, and compare them with motion capture.

The noise is tuned on the innovations. Neither the tuner nor the jackknife sees the motion capture,
apart from the starting pose. The examples for each log say where its data comes from.
"""

import argparse
from pathlib import Path

import jax
import lost_in_the_woods
import numpy as np
import starry_night
import utias

import jkf

HEADING = jkf.spaces.Angles(0)
Case = tuple[jkf.Jackknife, np.ndarray, jkf.spaces.Space]  # with the truth, and its space


def in_the_woods(path: Path) -> Case:
    problem = lost_in_the_woods.load(path)
    model = lost_in_the_woods.tune(problem, lost_in_the_woods.with_slip(problem.stated)).model
    groups = np.tile(np.arange(len(problem.landmarks)), 2)  # all the ranges, then all the bearings
    return jkf.jackknife(model, problem.y, problem.u, groups=groups), problem.truth, HEADING


def at_utias(path: Path) -> Case:
    problem = utias.load(path)
    model, groups = utias.tune(problem).model, problem.u["landmark"][:, None]  # one for each row
    result = jkf.jackknife(model, problem.y, problem.u, groups=groups, method=utias.GATED)
    return result, problem.truth, HEADING


def on_a_starry_night(path: Path) -> Case:
    problem = starry_night.load(path)
    model = jkf.tune(problem.model, problem.y, problem.u, R="diagonal").model
    groups = np.repeat(np.arange(len(problem.landmarks)), 4)  # four pixels for each landmark
    result = jkf.jackknife(model, problem.y, problem.u, groups=groups)
    return result, problem.truth, starry_night.POSE


def save_plot(result: jkf.Jackknife, truth: np.ndarray, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
    rows, error = np.arange(len(truth)), truth[:, 1] - result.mean[:, 1]
    bands = ("jackknife", result, "#CFE3F1"), ("the filter's own", result.filtered, "#F0B27A")
    for name, run, colour in bands:
        width = 3 * np.sqrt(run.cov[:, 1, 1])
        ax.fill_between(rows, -width, width, color=colour, label=f"3 sigma, {name}", linewidth=0)
    ax.plot(rows, error, color="black", linewidth=0.5, label="true error")
    limit = 6 * np.median(np.sqrt(result.cov[:, 1, 1]))
    ax.set(xlabel="row", ylabel="error in x (m)", xlim=(0, len(rows)), ylim=(-limit, limit))
    figure.legend(ncols=3, loc="outside upper center", frameon=False)
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(arguments: list[str] | None = None) -> None:
    logs = {"woods": in_the_woods, "utias": at_utias, "starry": on_a_starry_night}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", choices=logs)
    parser.add_argument("path", type=Path, help="that log's file or folder")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save a picture of a 2-D log")
    options = parser.parse_args(arguments)
    if options.plot and (options.log == "starry" or not options.plot.parent.is_dir()):
        parser.error("--plot needs a 2-D log, and a folder that exists")
    try:
        result, truth, space = logs[options.log](options.path)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print(result, end="\n\n")
    known = ~np.isnan(truth[:, 0])
    errors = np.asarray(space.minus(truth[known], result.mean[known]))
    for name, run in ("the filter", result.filtered), ("the jackknife", result):
        nees = (errors * np.linalg.solve(run.cov[known], errors[..., None])[..., 0]).sum(1).mean()
        print(f"mean NEES (ideal {errors.shape[1]}) of {name + ':':15}{nees:7.1f}")
    if options.plot:
        save_plot(result, truth, options.plot)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
