"""The forms that carry the covariance itself: Joseph's and the standard one."""

import functools
from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from jkf._gaussian.spread import Spread, finite_cov
from jkf._linalg.products import as_matrix, matmul
from jkf._step.forms.joint import as_update, covariance_update, with_short_derivative
from jkf._step.forms.rounding import of_covariance
from jkf._step.forms.sequential import by_channel, decorrelated
from jkf._step.protocols import Form, Update
from jkf._xla.limits import FUSED_STATES

_KERNELS = {
    joseph: with_short_derivative(functools.partial(covariance_update, joseph=joseph))
    for joseph in (True, False)
}


@dataclass(frozen=True)
class CovarianceForm:
    """Carries P itself, and updates it as P - K S K' or in Joseph's form.

    Joseph's form is (I - K H) P (I - K H)' + K R K'. An error in K changes it only to second order.

    References:
        Bucy and Joseph, "Filtering for Stochastic Processes with Applications to Guidance", 1968.
    """

    joseph: bool = True

    carries_covariance: ClassVar[bool] = True
    inverts_r: ClassVar[bool] = False

    def lift(self, spread: Spread) -> Array:
        return finite_cov(spread)

    def predict(self, spread: Spread, F: Array, Q: Array) -> Array:
        # This is symmetric only to rounding. The update symmetrises it, and so does `cov_of`.
        return matmul(matmul(F, finite_cov(spread)), F.T) + as_matrix(Q)

    def update(self, spread: Spread, H: Array, R: Array, innovation: Array) -> Update:
        if R.ndim == 3:
            return decorrelated(self.update, spread, H, R, innovation)
        m, n = H.shape
        if R.ndim == 1 and m > 1 and (n <= FUSED_STATES or m > 4 * n):
            return by_channel(self.update, spread, H, R, innovation)
        P = finite_cov(spread)
        one = _KERNELS[self.joseph](P, H, as_matrix(R), innovation)
        estimate = of_covariance(P, H, R, one.gain, one.cov, one.pivots, self.joseph)
        return as_update(one, one.cov, H, estimate)

    def for_smoothing(self) -> Form:
        return CovarianceForm()
