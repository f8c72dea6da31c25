"""NaN in the sensor's per-step fields, which is allowed wherever the reading is missing too."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.arrays import HostOrDevice, first_index, readable
from jkf._base.types import PyTree
from jkf._model.models import Model, per_step_fields
from jkf._model.runs import one_run, own_fields, run_count

SENSOR_FIELDS = ("H", "D", "R", "r_mean")


def _unused(name: str, rows: HostOrDevice, missing: PyTree) -> HostOrDevice:
    """Mark the entries of a field that belong to a missing channel. `missing` is (T, m)."""
    if rows.ndim == 1 or rows.shape[1] != missing.shape[1]:
        return missing.all(1, keepdims=True).reshape(missing.shape[:1] + (1,) * (rows.ndim - 1))
    if rows.ndim == 2:
        return missing
    return missing[:, :, None] | missing[:, None, :] if name == "R" else missing[:, :, None]


def require_numbers(model: Model, y: HostOrDevice | None) -> None:
    """Refuse NaN that a run on `y` would use. With no `y`, every entry is used."""
    own = [readable(leaf) for leaf in jax.tree.leaves(own_fields(model))]
    if any(values is not None and np.isnan(values).any() for values in own):
        for k in range(run_count(model) or 0):
            try:
                require_numbers(one_run(model, k), None if y is None else y[k])
            except ValueError as error:
                raise ValueError(f"In sequence {k}, {error}") from None
    for name, field in per_step_fields(model).items():
        rows = readable(field) if name in SENSOR_FIELDS else None
        if rows is None or not (bad := np.isnan(rows)).any():
            continue
        if y is not None:
            values = readable(y)
            if values is None or len(rows) != values.shape[-2]:
                continue
            missing = np.isnan(values).reshape(-1, *values.shape[-2:]).all(0)
            bad &= ~_unused(name, rows, missing)
        if bad.any():
            raise ValueError(
                f"{name} must be finite, but it holds NaN{first_index(bad)}. Replace it by a "
                "number. NaN is allowed only where a reading in y is missing."
            )


def filled(varying: dict[str, Array], present: Array, noise_enters: bool) -> dict[str, Array]:
    """Replace the NaN of missing channels. An added noise gets an infinite variance there."""

    def fill(name: str, rows: Array) -> Array:
        variance = name == "R" and (
            np.eye(rows.shape[1], dtype=bool)[None] if rows.ndim == 3 else True
        )
        value = np.where(variance, 1 if noise_enters else np.inf, 0).astype(rows.dtype)
        return jnp.where(jnp.isnan(rows) & _unused(name, rows, ~present), value, rows)

    return {name: fill(name, a) if name in SENSOR_FIELDS else a for name, a in varying.items()}
