"""Track a stereo camera in 3-D among 20 landmarks, and tune one noise block for all of them.

Each landmark gives four pixels: (u, v) in the left image and in the right. Their errors are
correlated, so R is a full 4 x 4 block that the landmarks share. Motion capture gives the
starting pose and scores the result; the tuner does not see the rest of it.

Data: T. D. Barfoot, "State Estimation for Aerospace Vehicles", Apache-2.0. The public copy is
dataset3.mat at https://github.com/utiasASRL/aer1513
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
from scipy.spatial.transform import Rotation

import jkf

SOURCE = "dataset3.mat from https://github.com/utiasASRL/aer1513"
CAMERA = ("fu", "fv", "cu", "cv", "b", "C_c_v", "rho_v_c_v", "rho_i_pj_i")
SENSORS = ("t", "w_vk_vk_i", "v_vk_vk_i", "y_k_j", "w_var", "v_var", "y_var")
TRUTH = ("theta_vk_i", "r_i_vk_i")

so3 = jkf.spaces.SO3()
POSE = jkf.spaces.Product(so3, 3)  # a quaternion and a position


class Problem(NamedTuple):
    """The log, as the filter takes it."""

    model: jkf.NonlinearModel  # with the variances that are stated with the data
    landmarks: np.ndarray
    y: np.ndarray  # each landmark's four pixels in turn, NaN where it is not seen
    u: dict[str, np.ndarray]
    truth: np.ndarray


def move(pose: jax.Array, u: dict[str, jax.Array], w: jax.Array) -> jax.Array:
    """Take a step at the measured turn rate and velocity, whose noises are w."""
    attitude, position = pose[:4], pose[4:]
    turn, travel = (u["omega"] + w[:3]) * u["dt"], (u["v"] + w[3:]) * u["dt"]
    return jnp.append(so3.compose(attitude, so3.exp(turn)), position + so3.apply(attitude, travel))


def sight(camera: dict[str, np.ndarray], pose: jax.Array, u: dict[str, jax.Array]) -> jax.Array:
    """Return the pixels of every landmark."""

    def pixels(landmark: jax.Array) -> jax.Array:
        in_body = so3.apply(so3.inverse(pose[:4]), landmark - pose[4:])
        x, y, depth = camera["C_c_v"] @ (in_body - camera["rho_v_c_v"])
        left, right = (camera["fu"] * side / depth + camera["cu"] for side in (x, x - camera["b"]))
        row = camera["fv"] * y / depth + camera["cv"]
        return jnp.array([left, row, right, row])

    return jax.vmap(pixels)(camera["rho_i_pj_i"].T).ravel()


def load(path: Path) -> Problem:
    """Read dataset3.mat, given the file or its folder."""
    path = path / "dataset3.mat" if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing. Fetch {SOURCE}")
    try:
        log = scipy.io.loadmat(path, squeeze_me=True)
    except Exception as error:  # SciPy raises a different kind for each way a file can be broken
        raise ValueError(f"{path} is not a readable MAT file ({error}). Fetch {SOURCE}") from error
    if missing := [key for key in (*CAMERA, *SENSORS, *TRUTH) if key not in log]:
        raise ValueError(f"{path} has no {', '.join(missing)}. It should be {SOURCE}")
    poses = np.c_[Rotation.from_rotvec(log["theta_vk_i"].T).as_quat(), log["r_i_vk_i"].T]
    landmarks = log["rho_i_pj_i"].T
    model = jkf.NonlinearModel(
        f=move,
        Q=np.r_[log["w_var"], log["v_var"]],
        h=jax.tree_util.Partial(sight, {key: np.asarray(log[key], float) for key in CAMERA}),
        R=jkf.Blocks(np.diag(log["y_var"]), len(landmarks)),
        prior=jkf.Gaussian(poses[0], 1e-4),
        noise_in_f=True,
        state_space=POSE,
    )
    pixels = np.where(log["y_k_j"] == -1, np.nan, log["y_k_j"]).transpose(1, 2, 0)
    u = {"dt": np.diff(log["t"]), "omega": log["w_vk_vk_i"].T[:-1], "v": log["v_vk_vk_i"].T[:-1]}
    return Problem(model, landmarks, pixels.reshape(len(poses), -1)[1:], u, poses[1:])


def accuracy(result: jkf.Filtered | jkf.Smoothed, truth: np.ndarray) -> tuple[float, float, float]:
    """Return the position's RMSE, the rotation's RMSE and the mean NEES."""
    errors = np.asarray(jax.jit(POSE.minus)(truth, result.mean))
    nees = (errors * np.linalg.solve(result.cov, errors[..., None])[..., 0]).sum(1)
    rotation, position = np.sqrt((errors**2).mean(0).reshape(2, 3).sum(1))
    return float(position), float(rotation), float(nees.mean())


def save_plot(problem: Problem, smoothed: jkf.Smoothed, block: np.ndarray, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, (above, noise) = plt.subplots(
        1, 2, figsize=(10, 4.2), width_ratios=(3, 2), layout="constrained"
    )
    jkf.plot.track(smoothed, truth=problem.truth, components=(4, 5), ellipses=0, ax=above)
    above.plot(*problem.landmarks[:, :2].T, "^", color="tab:green", label="landmarks")
    above.set(xlabel="x (m)", ylabel="y (m)", title="The tuned, smoothed track")
    above.legend()
    deviations = np.sqrt(np.diag(block))
    correlations = block / np.outer(deviations, deviations)
    noise.imshow(correlations, cmap="RdBu", vmin=-1.6, vmax=1.6)
    for (row, column), value in np.ndenumerate(correlations):
        noise.text(column, row, f"{value:.2f}", ha="center", va="center")
    names = ["left u", "left v", "right u", "right v"]
    noise.set_xticks(range(4), names)
    noise.set_yticks(range(4), names)
    noise.set_title("Correlations in the tuned block")
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", type=Path, help="dataset3.mat, or the folder that holds it")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save a picture")
    options = parser.parse_args(arguments)
    if options.plot and not options.plot.parent.is_dir():
        parser.error(f"--plot: the folder {options.plot.parent} does not exist")
    try:
        problem = load(options.path)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    y, u = problem.y, problem.u

    fit = jkf.tune(problem.model, y, u)  # the six variances of Q, and the ten numbers of the block
    print(fit, end="\n\n")
    smoothed = jkf.smooth(fit.model, y, u)
    results = {
        "as stated": jkf.filter(problem.model, y, u),
        "tuned": jkf.filter(fit.model, y, u),
        "tuned, smoothed": smoothed,
    }
    print(f"{'':16}position RMSE (m)  rotation RMSE (rad)  mean NEES (ideal 6)")
    for name, result in results.items():
        position, rotation, nees = accuracy(result, problem.truth)
        print(f"{name:16}{position:17.4f}{rotation:21.4f}{nees:21.1f}")
    if options.plot:
        save_plot(problem, smoothed, np.asarray(fit.model.R.cov), options.plot)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
