"""A target that flies straight, turns left and turns right: the IMM beside the best single filter.

A single filter has one Q. If that is small it loses the target in turns, and if it is large it is
noisy on the straights. The IMM runs a filter for each kind of motion, and weighs them by the data.

    python examples/turning_target.py [picture.png]
"""

import sys

import jax
import numpy as np

import jkf

DT, SIGMA, RATE = 1.0, 30.0, np.radians(5)  # seconds, metres, and radians a second
START = np.array([0.0, 100.0, 0.0, 0.0])  # x, vx, y, vy
PRIOR = jkf.Gaussian(START, [SIGMA**2, 100, SIGMA**2, 100])
# The true turns are not at the rate that the modes assume.
TURNS = np.radians(np.repeat([0, 4.5, 0, -6, 0], [40, 25, 35, 20, 30]))


def turning(rate: float) -> np.ndarray:
    """Return F for a turn at a constant speed. Positive rates turn left."""
    rotation = np.array([[0, 1, 0, 0], [0, 0, 0, -rate], [0, 0, 0, 1], [0, rate, 0, 0]])
    return jkf.noise.discretise(DT, A=rotation, density=0)[0]


def straight(density: float) -> jkf.LinearModel:
    return jkf.models.constant_velocity(DT, density=density, R=SIGMA**2, axes=2, prior=PRIOR)


def switching() -> jkf.SwitchingModel:
    modes = [straight(0.01), *(straight(5.0).replace(F=turning(rate)) for rate in (RATE, -RATE))]
    transition = [[0.97, 0.015, 0.015], [0.05, 0.95, 0], [0.05, 0, 0.95]]
    return jkf.SwitchingModel(modes, transition=transition, probabilities=[1, 0, 0])


def true_path() -> np.ndarray:
    steps, states = {rate: np.asarray(turning(rate)) for rate in set(TURNS)}, [START]
    for rate in TURNS:
        states.append(steps[rate] @ states[-1])
    return np.array(states[1:])


def position_errors(study: jkf.Study) -> np.ndarray:
    """Return the mean squared error in position at each step."""
    return np.asarray(study.mse[:, 0, 0] + study.mse[:, 2, 2])


def compare(runs: int = 500) -> tuple[jkf.Filtered, np.ndarray, dict[str, np.ndarray]]:
    """Return one run of the IMM, its readings, and each filter's errors over many runs."""
    path, key, model = true_path(), jax.random.key(0), switching()

    def source(key: jax.Array) -> tuple[np.ndarray, jax.Array]:
        return path, path[:, ::2] + SIGMA * jax.random.normal(key, (len(path), 2))

    def errors(model: jkf.LinearModel | jkf.SwitchingModel) -> np.ndarray:
        study = jkf.monte_carlo(key, model, steps=len(path), runs=runs, source=source)
        return position_errors(study)

    singles = {density: errors(straight(density)) for density in np.geomspace(1, 1000, 13)}
    best = min(singles, key=lambda density: singles[density].mean())
    found = {"IMM": errors(model), f"best single filter (density {best:.0f})": singles[best]}
    y = np.asarray(source(key)[1])
    return jkf.filter(model, y), y, found


def draw(run: jkf.Filtered, y: np.ndarray, errors: dict[str, np.ndarray], file: str) -> None:
    from matplotlib import pyplot

    layout = [["track", "modes"], ["track", "errors"]]
    figure, axes = pyplot.subplot_mosaic(layout, figsize=(10, 4.5), layout="constrained")
    axes["track"].plot(*y.T, ".", color="0.6", markersize=3, label="readings")
    axes["track"].plot(run.mean[:, 0], run.mean[:, 2], linewidth=1, label="IMM")
    axes["track"].set(xlabel="x, m", ylabel="y, m", aspect="equal")
    for k, (name, colour) in enumerate({"straight": "0.3", "left": "C2", "right": "C3"}.items()):
        axes["modes"].plot(run.modes[:, k], color=colour, label=name)
    axes["modes"].set(ylabel="probability, in one run", ylim=(-0.03, 1.3), yticks=[0, 0.5, 1])
    for name, squares in errors.items():
        axes["errors"].plot(np.sqrt(squares), label=name)
    axes["errors"].set(xlabel="time, s (turns are shaded)", ylabel="position RMSE, m", ylim=(0, 65))
    for name, ax in axes.items():
        ax.legend(loc="upper left", ncols=3, fontsize="small")
        if name != "track":
            shading = {"color": "0.92", "transform": ax.get_xaxis_transform(), "zorder": 0}
            ax.fill_between(np.arange(len(TURNS)), 0, 1, where=TURNS != 0, **shading)
    figure.savefig(file, dpi=90)


def main() -> None:
    run, y, errors = compare()
    print(f"{'position RMSE, m':34}{'overall':>9}{'straight':>10}{'turning':>9}")
    for name, squares in errors.items():
        parts = squares, squares[TURNS == 0], squares[TURNS != 0]
        print("{:34}{:9.1f}{:10.1f}{:9.1f}".format(name, *(part.mean() ** 0.5 for part in parts)))
    if len(sys.argv) > 1:
        draw(run, y, errors, sys.argv[1])


if __name__ == "__main__":
    main()
