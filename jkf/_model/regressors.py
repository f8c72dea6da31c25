"""The regressors of a time series model: their match with y, and their future values."""

import hashlib

import jax.numpy as jnp
import numpy as np

from jkf._base.arrays import (
    HostOrDevice,
    as_array,
    cast,
    float_type,
    readable,
    require_finite,
)
from jkf._base.types import InputsLike, PyTree
from jkf._base.warn import warn
from jkf._model.dates import Labels, index_of
from jkf._model.structural import Part, StructuralModel
from jkf._model.wrappers import PerRun, PerStep


def _parts(model: PyTree) -> list[Part]:
    return [part for part in getattr(model, "_parts", ()) if part.is_regression]


def regressor_states(model: PyTree) -> np.ndarray:
    """Return the states that are coefficients of regressors, if the model has any."""
    return np.array([k for part in _parts(model) for k in range(part.start, part.stop)], int)


def _values(model: PyTree) -> np.ndarray | None:
    """Return the regressors side by side, if there are any and they can be read."""
    H = readable(model.H.array) if _parts(model) and isinstance(model.H, PerStep) else None
    return None if H is None else H[:, 0, regressor_states(model)]


def require_match(model: PyTree, y: HostOrDevice, index: Labels | None) -> None:
    """Refuse regressors that do not cover `y`, and warn if their rows are in another order."""
    if (X := _values(model)) is None:
        return
    if len(X) != y.shape[-2]:
        raise ValueError(f"X must have one row per row of y, {y.shape[-2]}, but it has {len(X)}.")
    if (values := readable(y)) is not None:
        missing = np.isnan(values).all(-1).reshape(-1, len(X)).all(0)
        if (bad := np.isnan(X).any(1) & ~missing).any():
            raise ValueError(
                f"X holds NaN in row {bad.argmax()}, where y has a value. Fill it in, or set y to "
                "NaN in such rows."
            )
    own = index_of(model)
    if own is not None and index is not None and not own.equals(index) and own.isin(index).all():
        warn(
            "X has the labels of y's rows in another order, but rows are matched by position. "
            "Pass X.loc[y.index]."
        )


def _digest(model: PyTree) -> bytes | None:
    X = _values(model)
    return None if X is None else hashlib.sha256(X.astype(np.float32).tobytes()).digest()


def remember_regressors(belief: PyTree, model: PyTree) -> None:
    """Note on a filter's last belief which regressors are now in the past."""
    if (digest := _digest(model)) is not None:
        belief.__dict__.setdefault("_past_regressors", []).append(digest)


def with_regressors(model: PyTree, belief: PyTree, u: InputsLike, steps: int) -> StructuralModel:
    """Return the model for the rows of a forecast from `belief`, whose regressors are `u`."""
    states, H = regressor_states(model), model.H
    are_past = _digest(model) in vars(belief).get("_past_regressors", ())
    if u is None and (not isinstance(H, PerStep) or (len(H.array) == steps and not are_past)):
        return model  # it was built for those rows
    if isinstance(u, PerRun):
        raise TypeError("u cannot be a PerRun: a batch shares its regressors. Use jax.vmap.")
    X = None if u is None else as_array("u", _in_order(model, u))
    if X is None or X.shape not in [(steps, len(states))] + [(steps,)] * (len(states) == 1):
        raise ValueError(
            f"The model has {len(states)} regressor(s), so a forecast needs their future values as "
            f"u, with shape ({steps}, {len(states)}), but u "
            + ("is missing." if X is None else f"has shape {X.shape}.")
        )
    require_finite("u", X, "A forecast needs every future value of the regressors.")
    row = H.array[:1] if isinstance(H, PerStep) else H[None]
    X = cast("u", X, float_type(model, X)).reshape(steps, 1, -1)
    rows = jnp.broadcast_to(row, (steps, *row.shape[1:])).astype(X.dtype).at[..., states].set(X)
    return model.replace(H=PerStep(rows))


def _in_order(model: PyTree, u: PyTree) -> PyTree:
    """Return a DataFrame's columns in the order of the model's, if it has their names."""
    labels = [label for part in _parts(model) for label in part.labels]
    given = [str(label) for label in getattr(u, "columns", ())]
    if len(set(labels)) < len(regressor_states(model)) or not set(labels) & set(given):
        return u
    if absent := [label for label in labels if label not in given]:
        raise ValueError(
            f"u must have the columns of X, {labels}, but it lacks {absent}. To match them by "
            "position, pass u.to_numpy()."
        )
    return u.iloc[:, [given.index(label) for label in labels]]
