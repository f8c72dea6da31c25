"""Splits an estimate into the components' shares of y."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base.records import assemble
from jkf._base.types import PyTree
from jkf._base.verbs import quick_verb
from jkf._gaussian.gaussian import Gaussian
from jkf._inference.forecasting import Forecast
from jkf._inference.results import Filtered, Smoothed
from jkf._model.dates import dated, index_of
from jkf._model.models import LinearModel
from jkf._model.structural import Part, StructuralModel
from jkf._model.wrappers import PerRun, PerStep


@quick_verb
def decompose(model: LinearModel, result: Filtered | Smoothed | Forecast) -> dict[str, Gaussian]:
    """Return each component's share of y, with its variance.

    Args:
        model: from `jkf.series.model`, or the `.model` of a fit of one.
        result: that model's, from `smooth`, `filter` or `forecast`.

    Returns:
        A `Gaussian` for each component, with a mean of shape (T, 1), under the names "trend",
        "seasonal", "cycle", "regression" and "arima". A second of a kind adds "_2", and a model's
        `r_mean` is there as "mean". The means add up to the estimate of y. A variance
        is inf while any state in that share is still unknown.
    """
    if not isinstance(model, StructuralModel):
        raise TypeError(
            f"model must come from jkf.series.model, but this {type(model).__name__} has no "
            "components. For a fit, pass its .model. To change a variance, build the model again, "
            "as replace(Q=...) forgets the components."
        )
    if not isinstance(result, Filtered | Smoothed | Forecast):
        raise TypeError(
            "result must come from jkf.smooth, jkf.filter or jkf.forecast, not be a "
            f"{type(result).__name__}."
        )
    states = result.state if isinstance(result, Forecast) else result
    H = getattr(result, "_H", None) or model.H
    H = H.array if isinstance(H, PerStep) else H[None]
    steps, n = states.mean.shape[-2:]
    if n != H.shape[-1] or (isinstance(model.H, PerStep) and steps != len(H)):
        rows = f" and {len(H)} rows of regressors" if isinstance(model.H, PerStep) else ""
        raise ValueError(
            f"result has {n} states and {steps} rows, but model has {H.shape[-1]} states{rows}. "
            "Pass the model that gave this result."
        )
    shares = _shares(H, states.mean, states.cov, model._parts)
    named = {part.name: share for part, share in zip(model._parts, shares, strict=True)}
    if model.r_mean is not None:
        named["mean"] = _known(model.r_mean, shares[0])
    return {name: dated(share, index_of(result)) for name, share in named.items()}


def _known(r_mean: PyTree, like: Gaussian) -> Gaussian:
    """Return the share of `r_mean`, which has no variance."""
    if isinstance(r_mean, PerRun):
        raise TypeError("decompose cannot take a PerRun r_mean. Decompose each series alone.")
    rows = r_mean.array.reshape(len(r_mean.array), -1) if isinstance(r_mean, PerStep) else r_mean
    mean = jnp.broadcast_to(rows.astype(like.mean.dtype), like.mean.shape)
    return assemble(Gaussian, mean=mean, cov=jnp.zeros_like(like.cov), _spread=None)


@functools.partial(jax.jit, static_argnames="parts")
def _shares(H: Array, mean: Array, cov: Array, parts: tuple[Part, ...]) -> list[Gaussian]:
    product = functools.partial(jnp.einsum, precision="highest")
    H = jnp.broadcast_to(H.astype(mean.dtype), (*mean.shape[:-1], *H.shape[1:]))

    def share(own: slice) -> Gaussian:
        h, block = H[..., own], cov[..., own, own]
        infinite, used = jnp.isinf(block), (h != 0).astype(h.dtype)
        finite = product("...ai,...ij,...bj->...ab", h, jnp.where(infinite, 0, block), h)
        unknown = product("...ai,...ij,...bj->...ab", used, infinite.astype(h.dtype), used) > 0
        # Rounding can leave a share that is known exactly with a variance just under zero.
        variances = jnp.maximum(finite, 0) if h.shape[-2] == 1 else finite
        value = product("...ai,...i->...a", h, mean[..., own])
        return assemble(
            Gaussian, mean=value, cov=jnp.where(unknown, jnp.inf, variances), _spread=None
        )

    return [share(slice(part.start, part.stop)) for part in parts]
