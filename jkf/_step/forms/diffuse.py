"""Exact diffuse initialisation, around any other form.

References:
    Koopman and Durbin's univariate treatment, with the infinite part carried as a factor so that
    its rank is exact.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.records import select
from jkf._gaussian.spread import PartlyDiffuse, Spread, cancel, diffuse_image
from jkf._linalg.factor import ldl
from jkf._linalg.products import as_matrix, matmul, matvec, outer
from jkf._step.forms.sequential import by_channel
from jkf._step.protocols import Form, Update


@dataclass(frozen=True)
class DiffuseForm:
    """Leaves the finite part of the covariance to `base`."""

    base: Form

    carries_covariance: ClassVar[bool] = False
    inverts_r: ClassVar[bool] = False

    def lift(self, spread: Spread) -> PartlyDiffuse:
        assert isinstance(spread, PartlyDiffuse)
        return spread._replace(finite=self.base.lift(spread.finite))

    def predict(self, spread: Spread, F: Array, Q: Array) -> PartlyDiffuse:
        finite, unknown, stay = self.lift(spread)
        moved = self.base.predict(finite, F, Q), diffuse_image(F, unknown)
        return PartlyDiffuse(*select(stay, (finite, unknown), moved), jnp.asarray(False))

    def update(self, spread: Spread, H: Array, R: Array, innovation: Array) -> Update:
        finite, unknown, _ = self.lift(spread)
        spread = PartlyDiffuse(finite, unknown, jnp.asarray(False))

        def pinning() -> Update:
            if R.ndim == 1:
                return by_channel(self._channel, spread, H, R, innovation)
            _, decorrelate, variances = ldl(as_matrix(R))
            plain = diffuse_image(decorrelate, H), variances, matvec(decorrelate, innovation)
            one = by_channel(self._channel, spread, *plain)
            sensitivity = matmul(decorrelate.T, one.sensitivity)
            return one._replace(gain=matmul(one.gain, decorrelate), sensitivity=sensitivity)

        return lax.cond(
            (unknown != 0).any(), pinning, lambda: self._usual(spread, H, R, innovation)
        )

    def for_smoothing(self) -> Form:
        return DiffuseForm(self.base.for_smoothing())

    def _usual(self, spread: PartlyDiffuse, H: Array, R: Array, innovation: Array) -> Update:
        one = self.base.update(spread.finite, H, R, innovation)
        return one._replace(spread=spread._replace(finite=one.spread), pinned=jnp.int32(0))

    def _channel(self, spread: Spread, H: Array, R: Array, innovation: Array) -> Update:
        finite, unknown, _ = spread = self.lift(spread)
        view = diffuse_image(H, unknown)[0]
        informs = (view != 0).any()
        view = jnp.where(informs, view, 1)
        variance = (view * view).sum()
        gain = matvec(unknown, view)[:, None] / variance
        # With that gain the finite part only goes through a linear map: a prediction.
        keep = np.eye(len(gain), dtype=gain.dtype) - matmul(gain, H)
        finite = self.base.predict(finite, keep, matmul(gain * R, gain.T))
        pinning = Update(
            shift=matvec(gain, innovation),
            spread=spread._replace(finite=finite, unknown=_without(unknown, view)),
            gain=gain,
            sensitivity=jnp.zeros_like(H),
            log_det=jnp.log(variance),
            nis=jnp.zeros_like(variance),
            singular=jnp.asarray(False),
            pinned=jnp.int32(1),
        )
        return select(informs, pinning, self._usual(spread, H, R, innovation))


def _without(unknown: Array, view: Array) -> Array:
    """Reflect the columns of `unknown` so that one alone is in view, and drop that one."""
    index, size = jnp.arange(len(view)), jnp.abs(view)
    chosen = index == jnp.where(size == size.max(), index, len(view)).min()
    normal = view + jnp.where(chosen, jnp.sign(view) * jnp.sqrt((view * view).sum()), 0)
    scaled = normal * (2 / (normal * normal).sum())
    terms = jnp.abs(unknown) + outer(matvec(jnp.abs(unknown), jnp.abs(normal)), jnp.abs(scaled))
    reflected = cancel(unknown - outer(matvec(unknown, normal), scaled), terms)
    return jnp.where(chosen[None, :], 0, reflected)
