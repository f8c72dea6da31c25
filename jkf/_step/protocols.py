"""What a form, a lineariser and an outlier rule must provide."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from jkf._gaussian.spread import Spread
from jkf._model.system import Map


class Affine(NamedTuple):
    """A map linearised at a point. Its output's error is `matrix` @ the state's error + noise."""

    value: Array  # the output at that point
    matrix: Array
    noise: Array  # the noise's covariance, as a matrix or as its diagonal


class Rounding(NamedTuple):
    """An estimate of what rounding did to an update. It has no derivatives."""

    variances: Array  # the error in each updated variance
    in_s: Array  # the relative error in S, which is about the mean's error in standard deviations
    in_shift: Array | None = None  # the shift's error, on its way through the diffuse form

    @staticmethod
    def none(H: Array) -> "Rounding":
        """Return the estimate for an exact update."""
        return Rounding(jnp.zeros(H.shape[1], H.dtype), jnp.zeros((), H.dtype))


class Update(NamedTuple):
    """The result of a measurement update whose innovation has the covariance S."""

    shift: Array  # K v, the correction to the mean
    spread: Spread  # the updated covariance
    gain: Array  # K
    sensitivity: Array  # S^-1 H, which the smoother needs
    log_det: Array  # of S
    nis: Array  # v' S^-1 v
    singular: Array  # whether the update met a matrix that it could not invert
    pivots: Array  # of S: each channel's variance, given the channels before it
    rounding: Rounding
    pinned: Array | int = 0  # how many channels had an infinite variance, under a diffuse prior


class Form(Protocol):
    """The arithmetic of the covariance. Missing channels arrive as H = 0, R = 1 and v = 0."""

    # Whether its spread is the plain covariance matrix. The parallel scan and the shortcut for a
    # settled covariance work on that matrix, so they need this.
    carries_covariance: ClassVar[bool]
    # Whether the update inverts R, and not S. It then cannot take a singular R.
    inverts_r: ClassVar[bool]

    def lift(self, spread: Spread) -> Spread:
        """Convert a covariance, or another form's spread, to the way that this form carries it."""

    def predict(self, spread: Spread, F: Array, Q: Array) -> Spread:
        """Return the spread of F x + w, where w has the covariance Q."""

    def update(self, spread: Spread, H: Array, R: Array, innovation: Array) -> Update:
        """Condition on a measurement. R is a matrix, its diagonal, or its diagonal blocks."""

    def for_smoothing(self) -> "Form":
        """Return a form with the same kind of spread whose update is accurate for a singular S."""


@runtime_checkable
class Lineariser(Protocol):
    """Approximates a nonlinear map by an affine one. It is never called for a linear model."""

    def transition(self, f: Map, mean: Array, cov: Array) -> Affine:
        """Linearise the transition around the belief N(mean, cov)."""

    def measurement(
        self, h: Map, mean: Array, cov: Array, shift: Callable[[Affine], Array]
    ) -> Affine:
        """Linearise the measurement around the belief N(mean, cov).

        `shift(candidate)` returns the correction to the mean that a candidate would give, for a
        lineariser that iterates.
        """


@runtime_checkable
class OutlierRule(Protocol):
    """Decides how far to believe a measurement, from its NIS.

    A rule must be hashable. It may also have any of these:

    - `groups`, a label for each channel. `weigh` is then called for each group, not for the row.
    - `only_skips = True`, a promise that every weight is 0 or 1, which saves a second update.
    - `_prepare(channels)`, which is called once before a run, outside `jit`, and returns the rule
      that the run uses: the place to compute a table of quantiles.
    """

    def weigh(self, nis: Array, dof: Array) -> tuple[Array, Array]:
        """Return a weight and a cost for a measurement of `dof` channels with this NIS.

        The update treats S as S / weight, so 1 is the plain Kalman update and 0 skips the
        measurement. The cost takes the place of the NIS in the log-likelihood, which becomes
        -(log det S + cost + dof log 2 pi) / 2.
        """
