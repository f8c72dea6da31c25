"""The form of a filter whose covariance has stopped changing."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jkf._gaussian.spread import Spread
from jkf._linalg.products import matmul, matvec
from jkf._step.protocols import Form, Update


@dataclass(frozen=True, eq=False)
class FixedForm:
    """Moves the mean by a fixed gain, and does no arithmetic on covariances."""

    gain: Array
    whitener: Array  # of S
    log_det: Array

    carries_covariance: ClassVar[bool] = True
    inverts_r: ClassVar[bool] = False

    def lift(self, spread: Spread) -> Spread:
        return spread

    def predict(self, spread: Spread, F: Array, Q: Array) -> Spread:
        return spread

    def update(self, spread: Spread, H: Array, R: Array, innovation: Array) -> Update:
        white = matvec(self.whitener, innovation)
        shift, nis = matvec(self.gain, innovation), (white * white).sum()
        sensitivity = matmul(self.whitener.T, matmul(self.whitener, H))
        return Update(shift, spread, self.gain, sensitivity, self.log_det, nis, jnp.asarray(False))

    def for_smoothing(self) -> Form:
        raise NotImplementedError("A fixed gain carries no covariances to smooth with.")
