"""One row's results as users see them. `filter` and `update` both take theirs from here."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._gaussian.spread import (
    PartlyDiffuse,
    Spread,
    diffuse_image,
    projected_cov,
    undetermined,
    with_infinite_variances,
    with_infinities,
    without_regression,
)
from jkf._linalg.products import as_matrix, matmul, sandwich
from jkf._model.system import Map
from jkf._step.outliers.weighting import weighted_sensor
from jkf._step.protocols import Form, OutlierRule
from jkf._step.sensors import difference, masked
from jkf._step.step import Evidence


def innovation_of(evidence: Evidence) -> Array:
    """Return the innovation, with NaN where y is missing."""
    return jnp.where(evidence.seen, evidence.innovation, jnp.nan)


def residual_of(h: Map, y: Array, present: Array, mean: Array) -> Array:
    """Return y minus its fit at the filtered mean, with NaN where y is missing."""
    error, seen = difference(h, y, present, h(mean))
    return jnp.where(seen, error, jnp.nan)


def measurement_cov(spread: Spread, H: Array, R: Array) -> Array:
    """Return S = H P H' + R, which is infinite where H sees a diffuse direction."""
    S = projected_cov(spread, H, R)
    if not isinstance(spread, PartlyDiffuse) or not spread.directions.size:
        return S
    S = with_infinities(S, diffuse_image(H, spread.unknown))
    return with_infinite_variances(S, undetermined(spread, H))


class LinearRow(NamedTuple):
    """One row of a filtered run, as the linear problem that the filter solved there."""

    F: Array
    H: Array
    R: Array
    predicted: Spread
    cov: Array
    innovation: Array
    weights: Array | None  # that an outlier rule gave the channels
    form: Form
    rule: OutlierRule | None = None

    @property
    def used(self) -> Array:
        """The channels that were seen, and not skipped as outliers."""
        return self.seen if self.weights is None else self.seen & (self.weights > 0)

    @property
    def seen(self) -> Array:
        return ~jnp.isnan(self.innovation)

    @property
    def innovation_cov(self) -> Array:
        return measurement_cov(self.predicted, self.H, self.R)

    @property
    def gain(self) -> Array:
        H, R = masked(self.H, self.R, self.seen)
        if self.weights is not None:
            H, R = weighted_sensor(self.rule, self.predicted, H, R, self.weights)
        spread = without_regression(self.predicted)
        update = self.form.update(spread, H, R, jnp.zeros_like(self.innovation))
        return jnp.where(self.used[None, :], update.gain, 0)

    @property
    def residual_cov(self) -> Array:
        # The residual is (I - H K) v. Its covariance equals R - H P H' for the Kalman gain, but
        # written as a sum of squares it cannot go negative, and it holds for any other gain too.
        H, R = masked(self.H, as_matrix(self.R), self.seen)
        left = np.eye(len(H), dtype=H.dtype) - matmul(H, self.gain)
        cov = projected_cov(self.predicted, matmul(left, H), sandwich(left, R))
        return jnp.where(self.seen[:, None] & self.seen[None, :], cov, jnp.nan)
