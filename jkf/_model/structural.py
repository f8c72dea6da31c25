"""A linear model that remembers the components that it is the sum of."""

from typing import Any, NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base import arrays
from jkf._base.arrays import as_array, float_type, require_finite
from jkf._base.records import assemble, evolve, fields_of, static
from jkf._base.saving import saved_as
from jkf._base.types import InputsLike, PyTree
from jkf._linalg.bands import Bands
from jkf._model.models import LinearModel, is_checked
from jkf._model.wrappers import PerRun, PerStep

_UNTIED = {"H", "R", "prior", "q_mean", "r_mean"}  # fields that can change without the components


@saved_as("SeriesPart")
class Part(NamedTuple):
    """One component, and the states that are its own."""

    name: str
    start: int
    stop: int

    @property
    def is_regression(self) -> bool:
        return self.name.startswith("regression")


class StructuralModel(LinearModel):
    """What `jkf.series.model` returns. Its Q is the sum of G diag(variance) G' over the names."""

    _variances: dict[str, Array]
    _loadings: dict[str, Array]  # each variance's G, with a row for every state
    _parts: tuple[Part, ...] = static()
    _bands: Bands = static()  # of F

    def __init__(self, plain: LinearModel, **structure: PyTree) -> None:
        vars(self).update(vars(plain) | structure)

    def replace(self, **changes: PyTree) -> Self:
        """Return a copy with some fields changed. With a new F, Q, B or D it has no components."""
        fields = fields_of(self)
        structure = {name: fields.pop(name) for name in tuple(fields) if name.startswith("_")}
        plain = assemble(LinearModel, **fields, _checked=is_checked(self)).replace(**changes)
        kept = set(changes) <= _UNTIED and not isinstance(plain.H, PerRun)
        return cast(Self, StructuralModel(plain, **structure) if kept else plain)


def process_noise(variances: dict[str, Any], loadings: dict[str, Any]) -> Array:
    """Return Q. With NumPy's arrays this compiles nothing."""
    terms = [
        (G[:, None, :] * G[None, :, :] * variances[name].reshape(1, 1, -1)).sum(2)
        for name, G in loadings.items()
    ]
    return sum(terms[1:], terms[0])


def with_variances(model: StructuralModel, variances: dict[str, Array]) -> StructuralModel:
    """Return the model with other variances for its components, which must be valid."""
    Q = process_noise(variances, model._loadings)
    return evolve(model, _variances=variances, Q=Q)


def regressor_states(model: PyTree) -> np.ndarray:
    """Return the states that are coefficients of regressors, if the model has any."""
    parts = [part for part in getattr(model, "_parts", ()) if part.is_regression]
    return np.array([k for part in parts for k in range(part.start, part.stop)], int)


def with_regressors(model: PyTree, u: InputsLike, steps: int) -> StructuralModel:
    """Return the model for the rows of a forecast, whose regressors are `u`."""
    states, H = regressor_states(model), model.H
    if u is None and (not isinstance(H, PerStep) or len(H.array) == steps):
        return model  # it was built for those rows
    if isinstance(u, PerRun):
        raise TypeError("u cannot be a PerRun: a batch shares its regressors. Use jax.vmap.")
    X = None if u is None else as_array("u", u)
    if X is None or X.shape not in [(steps, len(states))] + [(steps,)] * (len(states) == 1):
        raise ValueError(
            f"The model has {len(states)} regressor(s), so a forecast needs their future values as "
            f"u, with shape ({steps}, {len(states)}), but u "
            + ("is missing." if X is None else f"has shape {X.shape}.")
        )
    require_finite("u", X, "A forecast needs every future value of the regressors.")
    row = H.array[:1] if isinstance(H, PerStep) else H[None]
    X = arrays.cast("u", X, float_type(model, X)).reshape(steps, 1, -1)
    rows = jnp.broadcast_to(row, (steps, *row.shape[1:])).astype(X.dtype).at[..., states].set(X)
    return model.replace(H=PerStep(rows))
