"""Measures the loss's curvature from differences of its gradient.

In the coordinates this gives, a unit is a standard error, whatever the units of the data. That
conditions the descent, and gives its stopping rule a meaning.
"""

from typing import NamedTuple

import numpy as np

from jkf._base.types import PyTree
from jkf._tuning.objective import Numbers, Point
from jkf._tuning.search.state import Coordinates, Search

MOST_MEASURED = 48  # coordinates; each costs a gradient, and a network has too many
_TRIES = 8


class Curvature(NamedTuple):
    """The local shape of the loss, in a round's `Coordinates`."""

    basis: Numbers  # columns that are one standard error long; a vector for a diagonal basis
    diagonal: Numbers
    escape: Numbers  # a direction in which the loss curves down, or zeros
    spacing: Numbers  # of the differences, to start from next time

    def expand(self, whitened: Numbers) -> Numbers:
        return (
            self.basis * whitened if self.basis.ndim == 1 else (self.basis * whitened[None]).sum(1)
        )

    def whiten(self, gradient: Numbers) -> Numbers:
        return self._replace(basis=self.basis.T).expand(gradient)

    def predicted_decrease(self, gradient: Numbers) -> Numbers:
        """Return what a Newton step promises, in nats."""
        return (self.whiten(gradient) ** 2).sum() / 2


def first_spacing(search: Search, z: Numbers) -> Numbers:
    """Return a first guess at each coordinate's difference."""
    size = search.xp.where(search.kinds.is_root | (z == 0), 1, abs(z))
    return search.array(size * (1e-4 if search.precise else 3e-3))


def measure(search: Search, coords: Coordinates, point: Point, spacing: Numbers) -> Curvature:
    """Return the curvature at `point`."""
    xp, size = search.xp, search.size
    zeros = search.array(np.zeros(size))
    if size > MOST_MEASURED:
        return Curvature(search.free * search.array(search.terms**-0.5), zeros, zeros, spacing)
    return from_hessian(
        search, coords.theta(xp, point.z), *_differences(search, coords, point, spacing)
    )


def from_hessian(search: Search, theta: Numbers, hessian: Numbers, spacing: Numbers) -> Curvature:
    """Return the curvature that a Hessian describes, at the coordinates `theta`."""
    xp = search.xp
    diagonal = abs(xp.diagonal(hessian))
    # A variance near zero is flat in its logarithm. The probes move it, not the descent.
    least = search.array(1e-4 if search.precise else 1e-2)
    unseen = 1 / xp.maximum(abs(theta), 1) ** 2
    floor = xp.where(search.kinds.is_root, least, xp.where(diagonal > 0, 0, unseen))
    units = search.free / xp.sqrt(xp.maximum(diagonal, floor))
    scaled = (hessian + hessian.T) / 2 * units[:, None] * units[None, :]
    values, vectors = xp.linalg.eigh(scaled + xp.diag(search.array(diagonal <= floor)))
    lengths = xp.maximum(abs(values), 1e-6 if search.precise else 1e-3) ** -0.5
    basis = units[:, None] * vectors * lengths[None, :]
    escape = xp.where(values[0] < -1e-2, units * vectors[:, 0] / 10, 0)
    return Curvature(basis, diagonal, escape, spacing)


def _differences(
    search: Search, coords: Coordinates, point: Point, spacing: Numbers
) -> tuple[Numbers, Numbers]:
    """Return the Hessian, adapting each difference until its effect is a fraction of a nat."""
    xp, index = search.xp, np.arange(search.size)
    theta, gradient = coords.theta(xp, point.z), coords.gradient(xp, point)
    target = (1e-5 if search.precise else 1e-2) + 10 * search.noise(point)
    shortest = 16 * search.eps * abs(theta)
    unlimited = search.array(np.where(search.kinds.is_angle, 0.01, np.inf))
    longest = xp.where(search.kinds.is_root, first_spacing(search, point.z), unlimited)

    def next_free(after: Numbers) -> Numbers:
        return xp.where(search.free & (index > after), index, search.size).min()

    def body(carry: PyTree) -> Numbers:
        k, tries, hessian, spacing = carry
        chosen = index == k
        moved = xp.where(chosen, theta + xp.maximum(spacing, shortest), theta)
        step = (moved - theta).sum()
        other = search.evaluate(coords.z(xp, moved))
        smooth = xp.isfinite(other.loss) & (
            other.diagnostics.rejected == point.diagnostics.rejected
        )
        column = xp.where(smooth, (coords.gradient(xp, other) - gradient) / step, 0)
        effect = abs(column[k]) * step * step
        factor = xp.where(smooth, xp.clip(xp.sqrt(target / effect), 1e-3, 1e3), 0.03)
        better = xp.clip(step * factor, shortest[k], longest[k])
        good = smooth & (better < 30 * step) & (better > step / 30)
        done = good | (tries == _TRIES)
        hessian = xp.where(chosen[:, None] & good, column[None, :], hessian)
        # A coordinate with no effect at any spacing starts afresh next time.
        better = xp.where(done & ~good, first_spacing(search, point.z)[k], better)
        spacing = xp.where(chosen, search.array(better), spacing)
        return xp.where(done, next_free(k), k), xp.where(done, 1, tries + 1), hessian, spacing

    start = next_free(-1), 1, search.array(np.zeros((search.size, search.size))), spacing
    return search.loop(lambda carry: carry[0] < search.size, body, start)[2:]
