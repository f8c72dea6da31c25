"""A linear model that remembers the components that it is the sum of."""

from typing import Any, NamedTuple, Self, cast

from jax import Array

from jkf._base.records import assemble, evolve, fields_of, static
from jkf._base.saving import saved_as
from jkf._base.types import PyTree
from jkf._linalg.bands import Bands
from jkf._model.dates import dated, index_of
from jkf._model.models import LinearModel, is_checked
from jkf._model.wrappers import PerRun

_UNTIED = {"H", "R", "prior", "q_mean", "r_mean"}  # fields that can change without the components


@saved_as("SeriesPart")
class Part(NamedTuple):
    """One component, and the states that are its own."""

    name: str
    start: int
    stop: int
    labels: tuple[str, ...] = ()  # the names of a regression's columns, if pandas gave any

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
        new = dated(StructuralModel(plain, **structure), None if "H" in changes else index_of(self))
        return cast(Self, new if kept else plain)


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
