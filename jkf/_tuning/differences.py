"""Derivatives of the loss by finite differences of functions that are already compiled.

Compiling the exact Hessian would take longer than the whole fit.
"""

import itertools
from collections.abc import Callable

import jax
import numpy as np

from jkf._base.records import evolve
from jkf._base.threads import cores, in_threads
from jkf._step.outliers.rules import only_skips
from jkf._tuning import layout, objective
from jkf._tuning.objective import Point, Problem

_TRIES = 6
_FEWEST_STATES = 5  # below this, the exact gradient compiles and runs quickly
_MOST_PARAMETERS = 20  # above this, one exact gradient is cheaper than so many losses


def by_values(problem: Problem, parameters: int) -> bool:
    """Say whether differences of the loss are accurate here, and cheaper than its gradient."""
    smooth = problem.data.y.dtype == np.float64 and not only_skips(problem.plan.outliers)
    large = problem.linearised >= _FEWEST_STATES or problem.has_shortcut
    return smooth and large and problem.mesh is None and 0 < parameters <= _MOST_PARAMETERS


def points_at(problem: Problem, coordinates: list[np.ndarray]) -> list[Point]:
    """Evaluate the loss alone at each of these, using every core."""

    def evaluate(problem: Problem, coordinates: list[np.ndarray]) -> list[Point]:
        calls = [(problem, z) for z in coordinates]
        return jax.device_get(in_threads(objective.without_gradient, calls, cores()))

    if not problem.has_shortcut:
        return evaluate(problem, coordinates)
    # The augmented filter is then compiled only if some point needs it.
    points = evaluate(evolve(problem, plan=evolve(problem.plan, provisional=True)), coordinates)
    again = iter(evaluate(problem, [point.z for point in points if not point.diagnostics.status]))
    return [point if point.diagnostics.status else next(again) for point in points]


def sizes_of(problem: Problem, z: np.ndarray) -> np.ndarray:
    """Return a length for each coordinate, of which a small share is a small change."""
    row, is_root, is_pivot, _ = layout.kinds(problem.params)
    lengths = np.sqrt((row[:, None] == row[None, :]) @ (z * z))
    return np.where(is_root, np.where(is_pivot, abs(z), lengths), np.where(z == 0, 1, abs(z)))


def hessian(problem: Problem, z: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a staged problem's Hessian in the `moving` coordinates, and its relative accuracy."""
    if not moving.any():
        return np.zeros((len(z), len(z)), z.dtype), 1
    with np.errstate(all="ignore"):
        if by_values(problem, len(z)):
            return of_values(problem, z, moving, None, "both sides")[1], 1e-4
        matrix = _of_gradients(problem, z, moving).astype(z.dtype)
    return matrix, 1e-3 if z.dtype == np.float32 else 1e-5


def _adapted(
    problem: Problem,
    z: np.ndarray,
    moving: np.ndarray,
    steps: np.ndarray | None,
    target: float,
    effects: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Find a step in each coordinate whose second difference is about `target` nats.

    `effects(moves)` measures that for each row of `moves`, with NaN where the loss is not smooth.
    Returns the steps that it was last given, and which coordinates have any effect.
    """
    sizes = sizes_of(problem, z)
    kinds = layout.kinds(problem.params)
    longest = np.select([kinds.is_root, kinds.is_angle], [sizes / 10, 0.03], np.inf)
    shortest = 64 * np.finfo(z.dtype).eps * abs(z)
    steps = np.clip(sizes * target**0.5 / 10 if steps is None else steps, shortest, longest)
    effect, pending = np.zeros(len(z)), moving.copy()
    for tries in range(1, _TRIES + 1):
        steps = (z + steps).astype(z.dtype) - z
        effect[pending] = effects(np.diag(steps)[pending])
        factor = np.where(np.isnan(effect), 0.1, np.clip(np.sqrt(target / abs(effect)), 1e-3, 1e3))
        better = np.clip(steps * factor, shortest, longest)
        pending &= (better > 10 * steps) | (better < steps / 10)
        if not pending.any() or tries == _TRIES:
            break
        steps = np.where(pending, better, steps)
    return steps, abs(effect) > target * 1e-5


def _of_gradients(problem: Problem, z: np.ndarray, moving: np.ndarray) -> np.ndarray:
    centre, changes = objective.evaluate(problem, z, None), np.zeros((len(z), len(z)))

    def change(move: np.ndarray) -> np.ndarray:
        """Return the gradient's change, from the sides on which no reading crosses a gate."""
        sides = [(sign, objective.evaluate(problem, z + sign * move, None)) for sign in (1, -1)]
        smooth = [
            sign * (np.asarray(point.gradient, float) - np.asarray(centre.gradient, float))
            for sign, point in sides
            if np.isfinite(point.loss)
            and np.array_equal(point.diagnostics.rejected, centre.diagnostics.rejected)
        ]
        if len(smooth) == 2:  # at a kink, the gradient jumps on one side
            smooth.sort(key=lambda side: abs(side @ move))
            smooth = smooth[:1] if abs(smooth[1] @ move) > 2 * abs(smooth[0] @ move) else smooth
        return np.mean(smooth, 0) if smooth else np.full(len(z), np.nan)

    def effects(moves: np.ndarray) -> np.ndarray:
        which = abs(moves).argmax(1)
        for k, move in zip(which, moves, strict=True):
            changes[k] = change(move)
        return (changes[which] * moves).sum(1)

    target = 1e-7 if z.dtype == np.float64 else 1e-2
    steps, curved = _adapted(problem, z, moving, None, target, effects)
    matrix = changes / steps[:, None]
    return np.where(np.outer(curved, curved), (matrix + matrix.T) / 2, 0)


def of_values(
    problem: Problem, z: np.ndarray, moving: np.ndarray, steps: np.ndarray | None, mixed: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and the Hessian from the loss alone, given a guess at the `steps`.

    The mixed derivatives come from "one side" or "both sides" of `z`, or for None are left at 0.
    """
    centre, rises = points_at(problem, [z])[0].loss, np.zeros((len(z), 2))

    def rises_at(moves: list[np.ndarray], signs: tuple[int, ...]) -> np.ndarray:
        points = points_at(problem, [z + sign * move for move in moves for sign in signs])
        values = np.array([point.loss for point in points]).reshape(-1, len(signs))
        return np.where(np.isfinite(values), values - centre, np.nan)

    def effects(moves: np.ndarray) -> np.ndarray:
        found = rises[abs(moves).argmax(1)] = rises_at(list(moves), (1, -1))
        return found.sum(1)

    steps, curved = _adapted(problem, z, moving, steps, 2e-4, effects)
    moves, matrix = np.diag(steps), np.diag(rises.sum(1))
    pairs = list(itertools.combinations(np.flatnonzero(curved), 2)) if mixed else []
    signs = (1, -1) if mixed == "both sides" else (1,)
    for (i, j), both in zip(
        pairs, rises_at([moves[i] + moves[j] for i, j in pairs], signs), strict=True
    ):
        matrix[i, j] = matrix[j, i] = (both - (rises[i] + rises[j])[: len(signs)]).mean()
    gradient = np.where(moving, (rises[:, 0] - rises[:, 1]) / (2 * steps), 0)
    return gradient, np.where(np.outer(curved, curved), matrix / np.outer(steps, steps), 0)
