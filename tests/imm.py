"""Independent answers for switching models, in NumPy, and the small models that the tests share."""

import itertools

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import jkf
from tests import problems

STEPS = 12
TRANSITION = np.array([[0.9, 0.1], [0.3, 0.7]])
START = np.array([0.6, 0.4])


def random_modes(seed=0, count=2):
    """Modes of two states and two channels that differ in everything, their priors included."""
    return [problems.random_problem(seed + 100 * k, n=2, steps=STEPS) for k in range(count)]


def readings(seed=0, gaps=True):
    return problems.random_problem(seed, n=2, steps=STEPS, gaps=gaps)["y"]


def model_of(modes, transition=TRANSITION, probabilities=START):
    models = [problems.model_of(mode) for mode in modes]
    return jkf.SwitchingModel(models, transition=transition, probabilities=probabilities)


def by_filterpy(modes, y, transition=TRANSITION, probabilities=START):
    filters = []
    for mode in modes:
        one = KalmanFilter(len(mode["F"]), len(mode["H"]))
        one.F, one.Q, one.H, one.R = (mode[name] for name in "FQHR")
        one.x, one.P = mode["mean"].copy(), mode["cov"].copy()
        filters.append(one)
    imm, rows = IMMEstimator(filters, probabilities, transition), []
    for row in y:
        imm.predict()
        expected = imm.cbar.copy()
        imm.update(row)
        rows.append((imm.x.copy(), imm.P.copy(), imm.mu, np.log(expected @ imm.likelihood)))
    mean, cov, chances, terms = map(np.array, zip(*rows, strict=True))
    return {"mean": mean, "cov": cov, "modes": chances, "log_likelihood": terms.sum()}


def moments(weights, means, covs):
    mean = np.einsum("k,ki->i", weights, means)
    errors = np.array(means) - mean
    return mean, np.einsum("k,kij->ij", weights, covs + errors[:, :, None] * errors[:, None, :])


def _kalman(mode, mean, cov, y):
    """Return the prediction, that of y, the update, and the log-likelihood."""
    F, Q, H, R = (mode[name] for name in "FQHR")
    mean, cov, seen = F @ mean, F @ cov @ F.T + Q, ~np.isnan(y)
    expected, S = H @ mean, H @ cov @ H.T + R
    if not seen.any():
        return mean, cov, expected, S, mean, cov, 0.0
    v, seen_s = (y - expected)[seen], S[np.ix_(seen, seen)]
    K = np.linalg.solve(seen_s, H[seen] @ cov).T
    term = multivariate_normal.logpdf(v, cov=seen_s)
    return mean, cov, expected, S, mean + K @ v, cov - K @ seen_s @ K.T, term


def by_textbook(modes, y, transition=TRANSITION, probabilities=START):
    """The IMM with gaps. It takes slightly negative probabilities, for central differences."""
    means, covs = (np.array([mode[name] for mode in modes]) for name in ("mean", "cov"))
    transitions = np.broadcast_to(transition, (len(y), len(modes), len(modes)))
    chances, rows = probabilities, []
    for row, matrix in zip(y, transitions, strict=True):
        ahead = chances @ matrix
        starts = [
            moments(column / ahead[j], means, covs) for j, column in enumerate(matrix.T * chances)
        ]
        steps = [_kalman(mode, *start, row) for mode, start in zip(modes, starts, strict=True)]
        *predicted, expected, S, means, covs, terms = map(np.array, zip(*steps, strict=True))
        total = logsumexp(terms, b=ahead)
        chances, (expected, S) = ahead * np.exp(terms - total), moments(ahead, expected, S)
        seen = ~np.isnan(row)
        v = (row - expected)[seen]
        nis = v @ np.linalg.solve(S[np.ix_(seen, seen)], v)
        overall = *moments(chances, means, covs), *moments(ahead, *predicted)
        rows.append((*overall, chances, row - expected, S, nis, total))
    names = ["mean", "cov", "predicted.mean", "predicted.cov", "modes"]
    names += ["innovation", "innovation_cov", "nis"]
    *fields, terms = map(np.array, zip(*rows, strict=True))
    return dict(zip(names, fields, strict=True)) | {
        "log_likelihood": terms.sum(),
        "log_likelihoods": terms,
    }


def by_enumeration(modes, y, transition=TRANSITION, probabilities=START):
    """The exact posterior at the last row, from a Kalman filter for every sequence of modes."""
    paths = []
    for path in itertools.product(range(len(modes)), repeat=len(y) + 1):
        chance = probabilities[path[0]] * np.prod(transition[path[:-1], path[1:]])
        if chance > 0:
            mean, cov, log = modes[path[0]]["mean"], modes[path[0]]["cov"], np.log(chance)
            for k, row in zip(path[1:], y, strict=True):
                *_, mean, cov, term = _kalman(modes[k], mean, cov, row)
                log += term
            paths.append((log, mean, cov, path[-1]))
    logs, means, covs, ends = map(np.array, zip(*paths, strict=True))
    weights = np.exp(logs - logsumexp(logs))
    return *moments(weights, means, covs), np.bincount(ends, weights, len(modes)), logsumexp(logs)


def walker(calm=0.01, wild=4.0, R=0.25, transition=((0.97, 0.03), (0.1, 0.9))):
    """A level that mostly rests, and now and then wanders."""
    prior = jkf.Gaussian(0.0, 1.0)
    modes = [jkf.models.local_level(Q=Q, R=R, prior=prior) for Q in (calm, wild)]
    return jkf.SwitchingModel(modes, transition=transition)
