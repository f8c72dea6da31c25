"""`tune`: `fit`, for a model's Q and R."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from jkf._base import options
from jkf._base.arrays import readable
from jkf._base.records import assemble
from jkf._engine.batches import system_for
from jkf._gaussian.covariance import compact, full
from jkf._linalg.products import diagonal
from jkf._model.data import read_data
from jkf._model.models import Model, require_model
from jkf._model.wrappers import PerStep
from jkf._step.method import Method
from jkf._tuning.constraints import Constraint, Covariance, Factor, Fixed, Positive, Scaled, times
from jkf._tuning.fitting import fit
from jkf._tuning.result import Fit

_STRUCTURES = ("scale", "diagonal", "full", "fixed")  # the first three by the field's rank


def tune(
    model: Model,
    y: Any,
    u: Any = None,
    *,
    Q: str | None = None,
    R: str | None = None,
    method: Method | None = None,
    truth: Any = None,
    penalty: Callable[[Any], Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    key: Array | None = None,
    max_steps: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find the Q and R that maximise the innovation log-likelihood, starting from the model's.

    Args:
        model: a `LinearModel` or a `NonlinearModel`.
        y: measurements, as for `filter`. The sequences of a batch share the one model.
        u: inputs, as for `filter`.
        Q: what to tune: "full", every entry; "diagonal", the variances alone, of which a zero stays
            zero; "scale", one factor on the whole field; or "fixed". By default "full" for a
            matrix, "diagonal" for a vector, and "scale" for a scalar or a `PerStep`.
        R: likewise.
        method: this and the remaining options are those of `fit`.

    Returns:
        A `Fit`. Its `params` and `stderr` have the keys "Q" and "R", in natural units: a matrix for
        "full", a vector for "diagonal", and otherwise the field's own shape, or for a `PerStep`
        the factor on it.
    """
    require_model(model)

    def size(name: str) -> int:
        system = jax.eval_shape(_noise_sizes, model, read_data(model, y, u, trust_r=False))
        return len(system[name])

    params = {
        "Q": _parameter("Q", model.Q, Q, size),
        "R": _parameter("R", model.R, R, size),
    }
    return fit(
        jax.tree_util.Partial(_with_noise, model),
        params,
        y,
        u,
        method=method,
        truth=truth,
        penalty=penalty,
        optimizer=optimizer,
        batch_size=batch_size,
        key=key,
        max_steps=max_steps,
        mesh=mesh,
        progress=progress,
    )


def _noise_sizes(model: Model, data: Any) -> dict[str, Array]:
    system = system_for(model, data)
    return {"Q": jnp.zeros(system.motion.noises), "R": jnp.zeros(system.sensor.noises)}


def _parameter(name: str, field: Any, structure: Any, size: Callable[[str], int]) -> Constraint:
    varying = isinstance(field, PerStep)
    if structure is None:
        structure = _STRUCTURES[0 if varying else field.ndim]
    options.choice(name, structure, _STRUCTURES)
    if varying:
        if structure not in ("scale", "fixed"):
            raise ValueError(
                f"{name} is a PerStep, so it can be 'scale' or 'fixed', not {structure!r}. "
                "To tune more of it, build it from parameters with jkf.fit."
            )
        return (Factor if structure == "scale" else Fixed)(np.ones((), field.array.dtype))
    if structure in ("scale", "fixed"):
        return (Scaled if structure == "scale" else Fixed)(field)
    components = len(field) if field.ndim else size(name)
    if structure == "diagonal":
        if field.ndim == 2 and (values := readable(field)) is not None:  # nothing to compile
            return Positive(values.diagonal())
        return Positive(field if field.ndim == 1 else diagonal(compact(field, components)))
    return Covariance(field if field.ndim == 2 else full(field, components))


def _with_noise(model: Model, params: dict[str, Array]) -> Model:
    def field(name: str) -> Any:
        old = getattr(model, name)
        if not isinstance(old, PerStep):
            return params[name]
        return assemble(PerStep, array=times(old.array, params[name]))

    return model.replace(Q=field("Q"), R=field("R"))
