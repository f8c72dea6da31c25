"""What `filter` and `smooth` return."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.memory import require_room
from jkf._base.records import Record, lazy, static
from jkf._base.types import PyTree
from jkf._base.verbs import compiled_per_run
from jkf._engine.failures import nan_after_failure
from jkf._engine.outputs import LinearRow
from jkf._engine.status import Status
from jkf._gaussian.gaussian import Gaussian, spread_of
from jkf._inference.frames import DataFrame, Labels, to_frame
from jkf._model.dates import index_of
from jkf._model.wrappers import PerStep
from jkf._step.outliers.rules import only_skips_whole_rows
from jkf._step.protocols import Form, OutlierRule
from jkf._xla.loops import in_blocks
from jkf.spaces import Space


class Filtered(Record):
    """A filtered run. Arrays have one row per row of `y`, after the batch's axis if there is one.

    If the run failed, the rows from `status.step` on are NaN. The fields marked lazy are
    computed when first read.

    Attributes:
        mean: the filtered means, (T, n).
        cov: the filtered covariances, (T, n, n).
        predicted: a `Gaussian` with each row's moments before its measurement.
        last: the belief after the last row, to forecast from or to use as the next prior.
        log_likelihood: of all the measurements; -inf if the run failed.
        log_likelihoods: each row's term in that sum, (T,); 0 for a row with no reading.
        status: a `Status`.
        innovation: y minus its prediction, (T, m); NaN where y is missing.
        innovation_cov: S, (T, m, m), lazy.
        gain: K, (T, n, m), lazy; 0 for a channel that was missing or skipped.
        nis: v' S^-1 v over the measured channels, (T,).
        residual: y minus its fit at the filtered mean, (T, m).
        residual_cov: R - H P H' with the filtered P, (T, m, m), lazy; NaN where y is missing.
        rejected: whether an outlier rule skipped the row, or any group of its channels, (T,).
        weights: the weight that an outlier rule gave each reading, from 0 (skipped) to 1 (the
            plain update), (T, m), lazy; NaN where y is missing.
    """

    mean: Array
    cov: Array
    predicted: Gaussian
    last: Gaussian
    log_likelihood: Array
    status: Status
    innovation: Array
    nis: Array
    residual: Array
    rejected: Array
    # Each row's F, H and R. The lazy fields use these and not f and h, whose closures could hold
    # tracers of a transformation that has ended.
    _matrices: dict[str, Array | PerStep]
    _rule: OutlierRule | None
    _weights: Array | None  # (T, m); None without an outlier rule
    _space: Space | None
    _form: Form = static()
    log_likelihoods: Array | None = None  # None only in a pickle of format 1

    @lazy
    def innovation_cov(self) -> Array:
        return self._large("innovation_cov", _innovation_cov)

    @lazy
    def gain(self) -> Array:
        return _gain(self)

    @lazy
    def residual_cov(self) -> Array:
        return self._large("residual_cov", _residual_cov)

    @lazy
    def weights(self) -> Array:
        return weights_of(self.innovation, self._weights)

    def _large(self, name: str, compute: Callable[["Filtered"], Array]) -> Array:
        size = self.innovation.size * self.innovation.shape[-1] * self.innovation.dtype.itemsize
        require_room(name, size, "Use .nis or jkf.check, or filter the series in pieces.")
        return compute(self)

    def to_dataframe(
        self, index: Labels | None = None, *, names: Sequence[str] | None = None
    ) -> DataFrame:
        """Return a pandas DataFrame of the means, standard deviations, innovations and NIS.

        Args:
            index: one label per row; by default the index of y, if that was a pandas table. A
                batch gets a second index level for its sequences.
            names: the states' names; by default x0, x1 and so on.
        """
        more = {"innovation": self.innovation, "nis": self.nis, "rejected": self.rejected}
        if not only_skips_whole_rows(self._rule):
            more["weight"] = self.weights
        index = index_of(self) if index is None else index
        return to_frame(self.mean, self.cov, index, names, more, self._space)

    def __repr__(self) -> str:
        return _summary(self)


def weights_of(innovation: Array, weights: Array | None) -> Array:
    """Return the weights that users see: 1 without an outlier rule, and NaN where y is missing."""
    given = jnp.ones_like(innovation) if weights is None else weights
    return jnp.where(jnp.isnan(innovation), jnp.nan, given)


def map_rows(function: Callable[[LinearRow], Any], run: Filtered) -> PyTree:
    """Apply `function` to each row of one run."""
    constant = {name: m for name, m in run._matrices.items() if not isinstance(m, PerStep)}
    varying = {name: m.array for name, m in run._matrices.items() if isinstance(m, PerStep)}

    def one(row: PyTree) -> PyTree:
        matrices = constant | row[0]
        return function(
            LinearRow._make([*map(matrices.get, "FHR"), *row[1:], run._form, run._rule])
        )

    rows = varying, spread_of(run.predicted), run.cov, run.innovation, run._weights
    return in_blocks(one, rows, max(1, 2**22 // (run.cov[0].size + run.innovation[0].size ** 2)))


def _per_row(name: str) -> Callable[[Filtered], Array]:
    return compiled_per_run(
        lambda run: nan_after_failure(run.status, map_rows(lambda row: getattr(row, name), run))
    )


_innovation_cov, _gain, _residual_cov = map(_per_row, ("innovation_cov", "gain", "residual_cov"))


class Smoothed(Record):
    """A smoothed run: each row's state given all the data.

    If the filter failed, the rows before `status.step` are smoothed with the data before it, and
    the rest are NaN.

    Attributes:
        mean: (T, n).
        cov: (T, n, n).
        cross_cov: Cov(x_k, x_{k-1}), (T, n, n). The first row's is with x_0, or 0 under a
            `Diffuse` prior, which has no x_0.
        log_likelihood: the filter's.
        log_likelihoods: each row's term in it, (T,).
        status: a `Status`.
        weights: the weight that the filter gave each reading, as in `Filtered`, (T, m).
    """

    mean: Array
    cov: Array
    cross_cov: Array
    log_likelihood: Array
    status: Status
    _space: Space | None
    weights: Array | None = None
    log_likelihoods: Array | None = None

    def to_dataframe(
        self, index: Labels | None = None, *, names: Sequence[str] | None = None
    ) -> DataFrame:
        """Return a pandas DataFrame of the means and standard deviations, as `Filtered` does."""
        index = index_of(self) if index is None else index
        return to_frame(self.mean, self.cov, index, names, {}, self._space)

    def __repr__(self) -> str:
        return _summary(self)


def _summary(result: Filtered | Smoothed) -> str:
    return (
        f"{type(result).__name__}(mean of shape {np.shape(result.mean)}, "
        f"log_likelihood={result.log_likelihood}, status: {result.status})"
    )
