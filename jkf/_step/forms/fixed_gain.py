"""The form of a filter whose covariance has stopped changing."""

from dataclasses import dataclass, field
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jkf._gaussian.spread import Spread
from jkf._linalg.factor import LDL
from jkf._linalg.products import matmul, matvec
from jkf._step.protocols import Form, Rounding, Update


@dataclass(frozen=True, eq=False)
class FixedForm:
    """Moves the mean by a fixed gain, and does no arithmetic on covariances."""

    gain: Array
    predicted: Array  # the covariance before a measurement
    filtered: Array
    factors: LDL  # of S
    _whitener: Array = field(init=False)
    _log_det: Array = field(init=False)

    carries_covariance: ClassVar[bool] = True
    inverts_r: ClassVar[bool] = False

    def __post_init__(self) -> None:
        # Computed here, outside the loop over the rows.
        vars(self).update(_whitener=self.factors.whitener, _log_det=self.factors.log_det)

    def lift(self, spread: Spread) -> Spread:
        return self.filtered

    def predict(self, spread: Spread, F: Array, Q: Array) -> Spread:
        return self.predicted

    def update(self, spread: Spread, H: Array, R: Array, innovation: Array) -> Update:
        white = matvec(self._whitener, innovation)
        return Update(
            shift=matvec(self.gain, innovation),
            spread=self.filtered,
            gain=self.gain,
            sensitivity=matmul(self._whitener.T, matmul(self._whitener, H)),
            log_det=self._log_det,
            nis=(white * white).sum(),
            singular=jnp.asarray(False),
            pivots=lax.stop_gradient(self.factors.pivots),
            rounding=Rounding.none(H),
        )

    def for_smoothing(self) -> Form:
        raise NotImplementedError("A fixed gain carries no covariances to smooth with.")
