"""Time an inertial navigator of 15 states beside dynamax: `python -m benchmarks.inertial`.

dynamax has no rotations, so its EKF holds Euler angles. It has no gaps either, so every row has a
position fix. Each library runs in a new process, in float64, and they alternate for three rounds.
"""

import argparse
import json
import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from benchmarks.rounds import alternate, comparison

DT, GRAVITY = 0.01, 9.80665
TRUE = {"gyro": 1e-4, "accel": 1e-2, "gyro_bias": 1e-6, "accel_bias": 1e-3, "R": 1e-2}
GUESS = {name: 10 * variance for name, variance in TRUE.items()}
PRIOR_VARIANCES = np.repeat([1e-4, 1e-2, 1e-2, 1e-6, 1e-3], 3)
Noise = dict[str, Any]
Library = tuple[Callable[[Noise], Any], Callable[[], float]]  # the log-likelihood, and a fit's


def simulate(steps: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the fixes and the inertial readings of a body that starts at rest and sways."""
    rng, time = np.random.default_rng(0), DT * np.arange(steps)[:, None]
    omega, push = 0.2 * np.cos(time * [1.1, 0.7, 0.3]), 2 * np.cos(time * [0.5, 0.8, 1.3])
    attitude, velocity, position, fixes, forces = Rotation.identity(), 0, 0, [], []
    for turn, acceleration in zip(omega, push, strict=True):
        forces.append(attitude.inv().apply(acceleration + np.array([0, 0, GRAVITY])))
        position = position + (velocity + acceleration * DT / 2) * DT
        velocity, attitude = (
            velocity + acceleration * DT,
            attitude * Rotation.from_rotvec(turn * DT),
        )
        fixes.append(position)

    def noise(variance: float) -> np.ndarray:
        return rng.normal(0, variance**0.5, (steps, 3))

    def error(sensor: str) -> np.ndarray:
        return noise(TRUE[sensor] / DT) + noise(TRUE[f"{sensor}_bias"] * DT).cumsum(0)

    u = {"dt": np.full(steps, DT), "omega": omega + error("gyro"), "accel": forces + error("accel")}
    return fixes + noise(TRUE["R"]), u


def with_jkf(y: np.ndarray, u: dict[str, np.ndarray]) -> Library:
    import jkf

    def build(noise: Noise) -> jkf.NonlinearModel:
        return jkf.robots.inertial(**noise, prior=jkf.Gaussian(np.eye(16)[3], PRIOR_VARIANCES))

    def fit() -> float:
        start = {name: jkf.Positive(variance) for name, variance in GUESS.items()}
        return float(jkf.fit(build, start, y, u).log_likelihood)

    return lambda noise: jkf.log_likelihood(build(noise), y, u), fit


def with_dynamax(y: np.ndarray, u: dict[str, np.ndarray]) -> Library:
    import jax
    import jax.numpy as jnp
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    def f(x: Any, reading: Any) -> Any:
        angles, velocity, position, gyro_bias, accel_bias = jnp.split(x, 5)
        (sr, sp, sy), (cr, cp, cy) = jnp.sin(angles), jnp.cos(angles)
        rates = jnp.array([[1, sr * sp / cp, cr * sp / cp], [0, cr, -sr], [0, sr / cp, cr / cp]])
        to_world = jnp.array(
            [
                [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
                [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
                [-sp, cp * sr, cp * cr],
            ]
        )
        change = (to_world @ (reading[3:] - accel_bias) - jnp.array([0, 0, GRAVITY])) * DT
        turned = angles + rates @ (reading[:3] - gyro_bias) * DT
        moved = position + (velocity + change / 2) * DT
        return jnp.concatenate([turned, velocity + change, moved, gyro_bias, accel_bias])

    def log_likelihood(noise: Noise) -> Any:
        rates = [noise["gyro"], noise["accel"], 0, noise["gyro_bias"], noise["accel_bias"]]
        Q, readings = jnp.diag(DT * jnp.repeat(jnp.array(rates), 3)), np.c_[u["omega"], u["accel"]]
        # Its prior is on the first row, and a row's input drives the step out of that row.
        start, R = f(jnp.zeros(15), readings[0]), noise["R"] * jnp.eye(3)
        params = ParamsNLGSSM(start, np.diag(PRIOR_VARIANCES) + Q, f, Q, lambda x, _: x[6:9], R)
        inputs = jnp.roll(readings, -1, axis=0)
        return extended_kalman_filter(
            params, jnp.asarray(y), inputs, output_fields=[]
        ).marginal_loglik

    def fit() -> float:
        def loss(logs: Any) -> Any:
            return -log_likelihood(dict(zip(GUESS, jnp.exp(logs), strict=True)))

        start, both = np.log(list(GUESS.values())), jax.jit(jax.value_and_grad(loss))
        return -float(minimize(both, start, jac=True, method="L-BFGS-B").fun)

    return log_likelihood, fit


def measure(library: str, steps: int) -> dict[str, float]:
    """Time the fit first, while nothing is compiled."""
    log_likelihood, fit = {"jkf": with_jkf, "dynamax": with_dynamax}[library](*simulate(steps))
    import jax

    def seconds(call: Callable[[], Any]) -> float:
        start = perf_counter()
        jax.block_until_ready(call())
        return perf_counter() - start

    found: dict[str, float] = {}
    found["fit, cold"] = seconds(lambda: found.update(optimum=fit()))
    jax.clear_caches()
    for name, function in ("value", log_likelihood), ("gradient", jax.grad(log_likelihood)):
        call = jax.tree_util.Partial(jax.jit(function), TRUE)
        found[f"{name}, cold"] = seconds(call)
        found[f"{name}, warm"] = float(np.median([seconds(call) for _ in range(7)]))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.inertial", description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000, help="rows (default %(default)s)")
    parser.add_argument("--only", choices=["jkf", "dynamax"], help="run one, in this process")
    options = parser.parse_args()
    if options.only:
        print(json.dumps(measure(options.only, options.steps)))
        return 0

    rounds = alternate("benchmarks.inertial", "dynamax")
    print(comparison(rounds, sorted(rounds[0][0].keys() - {"optimum"}, reverse=True), "dynamax"))
    ours, theirs = (side["optimum"] for side in rounds[0])
    print(f"\nThe fits' log-likelihoods are {ours:.2f} and {theirs:.2f}.")
    # The models are close but not equal: one adds the gyros' noise to Euler angles.
    return int(not abs(ours - theirs) < 1e-3 * options.steps)


if __name__ == "__main__":
    sys.exit(main())
