"""Joins components into one model."""

import collections
from typing import Any

import jax
import numpy as np

from jkf._base.arrays import as_array, cast, float_type, on_device
from jkf._base.records import Record
from jkf._base.types import FieldLike
from jkf._gaussian.diffuse import Belief, Diffuse
from jkf._gaussian.stationary import Stationary
from jkf._linalg.bands import Band
from jkf._model.dates import dated, index_of
from jkf._model.models import LinearModel
from jkf._model.structural import Part, StructuralModel, process_noise
from jkf._model.wrappers import PerStep
from jkf.series._component import Component, namespace


def model(*components: Component, R: FieldLike = 0) -> LinearModel:
    """Return the model in which y is the sum of these components and of white noise.

    The states are the components' own, in order, each with its diffuse or stationary start. `tune`
    moves R and the components' variances, and names them "level", "slope", "seasonal", "cycle",
    "regression" and "arima". A second component of a kind adds "_2" to its names.

    The entries of F that the components leave at zero are no parameters, and have no derivative.
    `replace` with a new F, Q, B or D gives a plain `LinearModel`.

    Args:
        components: from `trend`, `seasonal`, `cycle`, `regression` and `arima`.
        R: the variance of the noise. `tune` leaves a variance of 0 as it is.

    Examples:
        >>> monthly = jkf.series.model(jkf.series.trend(1, 0.1), jkf.series.seasonal(12, 0.5), R=2)
        >>> monthly.F.shape
        (13, 13)
    """
    _require_components(components)
    ends = np.cumsum([0, *(len(component.F) for component in components)]).tolist()
    n = ends[-1]
    parts, variances, loadings, rows_of_f, unknown = [], {}, {}, [], list[int]()
    counts, bands = collections.Counter[str](), list[Band]()
    for component, start, stop in zip(components, ends, ends[1:], strict=False):
        counts[component.name] += 1
        suffix = f"_{counts[component.name]}" if counts[component.name] > 1 else ""
        parts.append(Part(component.name + suffix, start, stop, component.labels))
        rows_of_f.append(namespace(component.F).pad(component.F, ((0, 0), (start, n - stop))))
        bands += (band.moved(start) for band in component.bands)
        unknown += range(start, start + component.unknown)
        for name, G in component.loadings.items():
            variances[name + suffix] = component.variances[name]
            loadings[name + suffix] = namespace(G).pad(G, ((start, n - stop), (0, 0)))

    noise = R if R is None or isinstance(R, Record) else as_array("R", R)
    dtype = float_type([component.precision for component in components], noise)

    def typed(name: str, array: Any) -> jax.Array:
        return on_device(cast(name, array, dtype))

    plain = LinearModel(
        F=typed("F", namespace(rows_of_f).concatenate(rows_of_f)),
        Q=typed("A variance", process_noise(variances, loadings)),
        H=_sensor(components, dtype),
        R=R,
        prior=_prior(n, unknown),
    )
    whole = StructuralModel(
        plain,
        _variances={name: typed(name, value) for name, value in variances.items()},
        _loadings={name: typed(name, value) for name, value in loadings.items()},
        _parts=tuple(parts),
        _bands=tuple(bands),
    )
    indexes = (index_of(component) for component in components)
    return dated(whole, next((index for index in indexes if index is not None), None))


def _require_components(components: tuple[Any, ...]) -> None:
    if not components:
        raise ValueError("The model needs a component, such as jkf.series.trend(1.0).")
    for k, component in enumerate(components):
        if not isinstance(component, Component):
            hint = " Unpack a list with a star." if isinstance(component, list | tuple) else ""
            raise TypeError(
                f"Argument {k + 1} must be a component, such as jkf.series.trend(1.0), not a "
                f"{type(component).__name__}.{hint or ' The noise goes by name, as R=1.0.'}"
            )
    lengths = [len(component.H) for component in components if component.H.ndim == 2]
    if len(set(lengths)) > 1:
        raise ValueError(f"Every X must have one row per row of y, but they have {lengths} rows.")


def _sensor(components: tuple[Component, ...], dtype: np.dtype) -> FieldLike:
    rows = [component.H for component in components]
    xp, steps = namespace(rows), max(row.shape[:-1] for row in rows)
    H = xp.concatenate([xp.broadcast_to(row, (*steps, row.shape[-1])) for row in rows], -1)
    H = cast("X", H[..., None, :], dtype)
    return PerStep(H) if steps else H


def _prior(n: int, unknown: list[int]) -> Belief:
    if len(unknown) == n:
        return Diffuse(n)
    return Diffuse(n, only=unknown, rest=Stationary()) if unknown else Stationary()
