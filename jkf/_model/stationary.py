"""Checks a `Stationary` prior against its model, and solves for its moments."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import readable
from jkf._base.records import evolve
from jkf._base.types import PyTree
from jkf._gaussian import gaussian
from jkf._gaussian.covariance import full
from jkf._gaussian.diffuse import Belief, Diffuse
from jkf._gaussian.stationary import Stationary
from jkf._linalg.factor import rounding
from jkf._linalg.powers import Power, solve_lyapunov
from jkf._linalg.products import diagonal, symmetrise
from jkf._model.wrappers import PerStep, without_blocks


def is_stationary(prior: Belief) -> bool:
    """Say whether any of a prior is `Stationary`."""
    return isinstance(prior.rest if isinstance(prior, Diffuse) else prior, Stationary)


def _chosen(prior: Belief, n: int) -> np.ndarray:
    """Mark the stationary components."""
    return ~np.isin(np.arange(n), prior.only or () if isinstance(prior, Diffuse) else ())


def require_stable(name: str, prior: Belief, fields: Mapping[str, PyTree], n: int) -> None:
    """Refuse a linear model's `fields` if they give this prior no stationary distribution."""
    if not is_stationary(prior):
        return
    for field in ("F", "Q", "q_mean"):
        if isinstance(fields[field], PerStep):
            raise ValueError(
                f"{name} is Stationary, but {field} changes with time, so the state keeps no one "
                "distribution. Use a jkf.Gaussian. jkf.predict(constant, jkf.Stationary()) gives "
                "that of a constant model."
            )
    chosen, B = _chosen(prior, n), fields["B"]
    if B is not None:
        values = readable(B.array if isinstance(B, PerStep) else B)
        driven = None if values is None else np.moveaxis(np.atleast_2d(values), -2, 0)
        if chosen.all() or (driven is not None and driven[chosen].any()):
            raise ValueError(
                f"{name} is Stationary, but B lets inputs drive the state, and those before the "
                "first row are not known. Put a constant drive in q_mean and a regression in D, "
                "or use a jkf.Gaussian."
            )
    if (F := readable(fields["F"])) is None:
        return
    F = F.reshape(n, n)[chosen]
    if F[:, ~chosen].any():
        raise ValueError(
            f"{name}'s rest is Stationary, but through F an unknown component drives component "
            f"{np.flatnonzero(chosen)[F[:, ~chosen].any(1)][0]}. List that one in `only` too."
        )
    radius = np.abs(np.linalg.eigvals(F[:, chosen].astype(float))).max()
    if not radius < 1 - rounding(F.dtype):
        raise ValueError(
            f"{name} is Stationary, but F is not stable: it has an eigenvalue of size "
            f"{radius:.6g}, and all must be under 1. For a trend or a random walk, use "
            "jkf.Diffuse(n), or jkf.Diffuse(n, only=[...], rest=jkf.Stationary())."
        )


def resolved(prior: Belief, fields: Mapping[str, PyTree], dtype: np.dtype) -> Belief:
    """Return the prior with a `Gaussian` in place of `Stationary`. It is NaN if there is none."""
    if not is_stationary(prior):
        return prior
    F = jnp.atleast_2d(fields["F"]).astype(dtype)
    chosen = _chosen(prior, len(F))
    block, driven = np.ix_(chosen, chosen), (F[np.ix_(chosen, ~chosen)] != 0).any()
    if (B := fields["B"]) is not None:
        rows = jnp.atleast_2d(B.array if isinstance(B, PerStep) else B)
        driven |= (rows[..., chosen, :] != 0).any()
    Q = full(without_blocks(fields["Q"]).astype(dtype), len(F))
    mean, cov = _moments(F[block], Q[block], fields["q_mean"], chosen)
    moments = gaussian.belief(mean, jnp.where(driven, jnp.nan, cov))
    return evolve(prior, rest=moments) if isinstance(prior, Diffuse) else moments


def _moments(F: Array, Q: Array, q_mean: Array | None, chosen: np.ndarray) -> tuple[Array, Array]:
    cov = symmetrise(solve_lyapunov(Power(F, diagonal(F) - 1), Q))
    if q_mean is None:
        return jnp.zeros(len(F), F.dtype), cov
    drive = jnp.atleast_1d(q_mean).astype(F.dtype)[chosen]
    return jnp.linalg.solve(np.eye(len(F), dtype=F.dtype) - F, drive), cov
