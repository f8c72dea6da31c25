"""Linear models that are hard for floating point, and their answers in 300-digit arithmetic.

`python -m tests.hard_models 500` tries that many models in each verb, form and precision.
"""

import decimal
import functools
import sys
import warnings
from collections import Counter
from types import SimpleNamespace

import jax
import numpy as np
from scipy.linalg import block_diag

import jkf
from tests.problems import METHODS

N, M = 4, 2  # every model has these sizes, so that each form compiles once
LAG = 2
WIDE = decimal.Decimal(10) ** 100  # stands for an infinite variance
_exact = np.vectorize(lambda x: decimal.Decimal(float(x)), otypes=[object])


def turn(period):
    angle = 2 * np.pi / period
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _structure(rng, steps):
    """Return F, the variances in Q, each row's H, and a direction that F keeps still."""
    kind, dt = rng.integers(5), 10 ** rng.uniform(-3, 1)
    H, motion = rng.normal(size=(M, N)), np.array([[1, dt], [0, 1]])
    if kind == 0:  # a track
        F, H = block_diag(motion, motion), np.array([[1.0, 0, 0, 0], [0, 0, 1, 0]])
    elif kind == 1:  # a trend and a cycle with a long period
        F = block_diag(motion, turn(10 ** rng.uniform(0.5, 3.5)))
        H = np.array([[1.0, 0, 1, 0], [1, 0, rng.choice([1, 0]), 0]])
    elif kind == 2:  # a regression, with nearly collinear regressors
        F, H = np.eye(N), rng.normal(size=(steps, M, N))
        H[..., 0], H[..., 3] = 1, H[..., 2] + 10 ** rng.uniform(-7, 0) * H[..., 3]
    elif kind == 3:  # slow and fast modes
        F = block_diag(1, rng.uniform(0.2, 1), rng.uniform(0.7, 1) * turn(rng.uniform(3, 40)))
    else:  # nearly collinear sensors
        F = block_diag(motion, 0.98 * turn(rng.uniform(3, 40)))
        H[1] = H[0] + 10 ** rng.uniform(-8, 0) * H[1]
    Q = 10 ** rng.uniform(-8, 1, N) * (rng.random(N) < 0.7)
    return F, Q, np.broadcast_to(H, (steps, M, N)), np.eye(N)[0]


def draw(seed, dtype, diffuse, steps=100):
    """Return a model's arrays and its data, already rounded to `dtype`."""
    rng = np.random.default_rng(seed)
    F, Q, H, still = _structure(rng, steps)
    R = 10 ** rng.uniform(-12 if rng.random() < 0.3 else -2, 1, M)
    prior = 10 ** rng.uniform(-2, 14 if rng.random() < 0.3 else 2) * np.ones(N)
    mean = still * 10 ** rng.uniform(0, 15 if dtype == np.float64 else 7) * (rng.random() < 0.4)
    x, y = mean + np.sqrt(np.minimum(prior, 100)) * rng.normal(size=N), []
    for h in H:
        x = F @ x + np.sqrt(Q) * rng.normal(size=N)
        y.append(h @ x + np.sqrt(R) * rng.normal(size=M))
    y = np.where(rng.random((steps, M)) < rng.choice([0, 0.3]), np.nan, y)
    if rng.random() < 0.4:
        first = rng.choice([0, 2, steps // 4])
        y[first : first + steps // 2] = np.nan
    x_unit, y_unit = (10 ** (rng.uniform(-9, 9, k) * (rng.random() < 0.5)) for k in (N, M))
    arrays = {
        "F": F * x_unit[:, None] / x_unit,
        "Q": Q * x_unit**2,
        "H": H * y_unit[:, None] / x_unit,
        "R": R * y_unit**2,
        "mean": mean * x_unit,
        "prior": prior * x_unit**2,
        "y": y * y_unit,
    }
    with np.errstate(over="ignore"):
        arrays = {name: np.clip(a, -1e37, 1e37).astype(dtype) for name, a in arrays.items()}
    return arrays | {"unknown": diffuse}


def model_of(case):
    prior, unknown = jkf.Gaussian(case["mean"], case["prior"]), case["unknown"]
    if unknown:
        prior = jkf.Diffuse(N, only=unknown, rest=prior if len(unknown) < N else None)
    return jkf.LinearModel(
        F=case["F"], Q=case["Q"], H=jkf.PerStep(case["H"]), R=case["R"], prior=prior
    )


def _forward(case):
    """Return each row's predicted and filtered moments and its updates, by the textbook."""
    F, Q, H, R, x, P = (_exact(case[name]) for name in ("F", "Q", "H", "R", "mean", "prior"))
    x[list(case["unknown"])], P[list(case["unknown"])] = 0, WIDE
    P, rows = np.diag(P), []
    for k, (sensors, readings) in enumerate(zip(H, case["y"], strict=True)):
        if k or not case["unknown"]:
            x, P = F @ x, F @ P @ F.T + np.diag(Q)
        before, updates = (x, P), []
        for h, r, y in zip(sensors, R, readings, strict=True):
            if not np.isnan(y):
                S, v = h @ P @ h + r, decimal.Decimal(float(y)) - h @ x
                K = P @ h / S
                x, P = x + K * v, P - np.outer(K, K) * S
                updates.append((h, K, S, v))
        rows.append((before, (x, P), updates))
    return rows


def _backward(F, rows):
    """Return each row's moments given all these rows."""
    eye, smoothed = _exact(np.eye(N)), []
    gradient, information = eye[0] * 0, eye * 0
    for _, (x, P), updates in reversed(rows):
        smoothed.append((x + P @ gradient, P - P @ information @ P))
        for h, K, S, v in reversed(updates):
            back = eye - np.outer(h, K)
            gradient = h * (v / S) + back @ gradient
            information = np.outer(h, h) / S + back @ information @ back.T
        gradient, information = F.T @ gradient, F.T @ information @ F
    return smoothed[::-1]


def predicted(model, y, method):
    """Return the filter's moments before each measurement."""
    return jkf.filter(model, y, method=method).predicted


def lagged(model, y, method):
    return jkf.smooth(model, y, method=method, lag=LAG)


def online(model, y, method):
    """Filter with one call of `predict` and one of `update` for each row."""
    belief, beliefs, sensors = model.prior, [], np.asarray(model.H.array)
    for H, row in zip(sensors, y, strict=True):
        if not beliefs or (sensors[0] != H).any():
            model = model.replace(H=H)
        belief = jkf.predict(model, belief, method=method)
        belief = jkf.update(model, belief, row, method=method)[0]
        beliefs.append((belief.mean, belief.cov))
    mean, cov = map(np.array, zip(*beliefs, strict=True))
    return SimpleNamespace(mean=mean, cov=cov)


VERBS = jkf.filter, jkf.smooth, predicted, lagged, online


@functools.lru_cache(maxsize=4096)
def answer(verb, seed, dtype, diffuse, steps):
    """Return the means and the variances that a verb should give."""
    case = draw(seed, dtype, diffuse, steps)
    with decimal.localcontext(prec=300):
        F, rows = _exact(case["F"]), _forward(case)
        if verb is jkf.smooth:
            moments = _backward(F, rows)
        elif verb is lagged:
            moments = [_backward(F, rows[k : k + LAG + 1])[0] for k in range(steps)]
        else:
            moments = [before if verb is predicted else after for before, after, _ in rows]
    return np.array([(x, np.diag(P)) for x, P in moments], float).swapaxes(0, 1)


def miss(result, exact):
    """Return the worst error of a mean or of a standard deviation, in true standard deviations.

    An error within the last bits of the number itself does not count, and nor does a state whose
    variance the result gives as infinite, or has decayed below the type's range.
    """
    mean, deviation = exact[0], np.sqrt(exact[1])
    claimed = np.diagonal(np.asarray(result.cov, float), axis1=1, axis2=2)
    errors = np.abs(np.asarray(result.mean, float) - mean)
    errors = np.maximum(errors, np.abs(np.sqrt(np.abs(claimed)) - deviation))
    errors -= 2 * np.finfo(result.mean.dtype).eps * np.abs(mean)
    beyond = (claimed == np.inf) | (exact[1] < 1e3 * np.finfo(result.mean.dtype).tiny)
    return np.where(beyond, 0, errors / deviation).max()


def outcome(verb, form, seed, dtype, diffuse=(), steps=100):
    """Return "right", "says so", "false alarm" (within 0.001 sd), or else the silent miss."""
    case = draw(seed, dtype, diffuse, steps)
    with jax.enable_x64(dtype == np.float64), warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        result = verb(model_of(case), case["y"], method=METHODS[form])
    with np.errstate(all="ignore"):
        error = miss(result, answer(verb, seed, dtype, diffuse, steps))
    if warned:
        return "false alarm" if error < 1e-3 else "says so"
    return "right" if error <= 0.1 else f"{verb.__name__}, seed {seed}: {error:.2g} sd"


def sweep(dtype, seeds, steps):
    for diffuse in ((), (0, 1, 2, 3), (0, 2)):
        for form in METHODS:
            if form == "parallel" and diffuse:
                continue
            verbs = [v for v in VERBS if form != "parallel" or v not in (lagged, online)]
            found = [outcome(v, form, k, dtype, diffuse, steps) for v in verbs for k in seeds]
            print(dtype.__name__, diffuse, form, dict(Counter(found)), flush=True)
            jax.clear_caches()


def main(count, steps=100, first=0):
    for dtype in (np.float32, np.float64):
        sweep(dtype, range(first, first + count), steps)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
