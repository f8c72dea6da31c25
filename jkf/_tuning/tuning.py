"""`tune`: `fit`, for a model's Q and R."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from jkf._base import options
from jkf._base.arrays import readable
from jkf._base.types import ArrayLike, InputsLike, PyTree
from jkf._base.verbs import quick_verb
from jkf._engine.batches import system_for
from jkf._gaussian.covariance import compact, full
from jkf._linalg.products import diagonal
from jkf._model.data import Data, read_data
from jkf._model.models import Model, require_model
from jkf._model.runs import one_run
from jkf._model.staged import staged_for
from jkf._model.structural import StructuralModel
from jkf._model.wrappers import Blocks, PerRun, PerStep
from jkf._step.method import Method
from jkf._tuning.constraints import Constraint, Covariance, Factor, Fixed, Positive, Scaled
from jkf._tuning.fitting import fit
from jkf._tuning.objective import WithNoise
from jkf._tuning.result import Fit

_STRUCTURES = ("scale", "diagonal", "full", "fixed")  # the first three by the field's rank


@quick_verb
def tune(
    model: Model,
    y: ArrayLike,
    u: InputsLike = None,
    *,
    Q: str | None = None,
    R: str | None = None,
    method: Method | None = None,
    truth: ArrayLike | None = None,
    penalty: Callable[[PyTree], PyTree] | None = None,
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
            matrix, "diagonal" for a vector, and "scale" for a scalar, a `PerStep` or a `PerRun`.
            For `Blocks` this applies to the one block, and the copies stay equal.
        R: likewise.
        method: this and the remaining options are those of `fit`.

    Returns:
        A `Fit`. Its `params` and `stderr` have the keys "Q" and "R", in natural units: a matrix for
        "full", a vector for "diagonal", and otherwise the field's own shape, or for a `PerStep`
        or a `PerRun` the factor on it.
        For `Blocks` they describe one block. For a model from `jkf.series`,
        each component's variance is there by name, in place of "Q".
    """
    require_model(one_run(model))

    def size(name: str) -> int:
        data = read_data(model, y, u, trust_r=False)
        return len(jax.eval_shape(_noise_sizes, one_run(staged_for(model, data)), data)[name])

    if isinstance(model, StructuralModel):
        params = _component_variances(model, Q)
    else:
        params = {"Q": _parameter("Q", model.Q, Q, size)}
    params["R"] = _parameter("R", model.R, R, size)
    return fit(
        WithNoise(model),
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


def _component_variances(model: StructuralModel, structure: str | None) -> dict[str, Constraint]:
    if structure not in (None, "diagonal", "fixed"):
        options.choice("Q", structure, _STRUCTURES)
        raise ValueError(
            f"Q cannot be {structure!r} for a model from jkf.series, whose components tie its "
            "entries. Leave Q out to tune their variances. To untie them, tune "
            "model.replace(Q=model.Q)."
        )
    kind = Fixed if structure == "fixed" else Positive
    return {name: kind(variance) for name, variance in model._variances.items()}


def _noise_sizes(model: Model, data: Data) -> dict[str, Array]:
    system = system_for(model, data)
    return {"Q": jnp.zeros(system.motion.noises), "R": jnp.zeros(system.sensor.noises)}


def _parameter(
    name: str, field: PyTree, structure: str | None, size: Callable[[str], int]
) -> Constraint:
    field = field.cov if isinstance(field, Blocks) else field
    varying = isinstance(field, PerStep | PerRun)
    if structure is None:
        structure = _STRUCTURES[0 if varying else field.ndim]
    options.choice(name, structure, _STRUCTURES)
    if varying:
        if structure not in ("scale", "fixed"):
            raise ValueError(
                f"{name} is a {type(field).__name__}, so it can be 'scale' or 'fixed', not "
                f"{structure!r}. To tune more of it, build it from parameters with jkf.fit."
            )
        return (Factor if structure == "scale" else Fixed)(
            np.ones((), jax.tree.leaves(field)[0].dtype)
        )
    if structure in ("scale", "fixed"):
        return (Scaled if structure == "scale" else Fixed)(field)
    components = len(field) if field.ndim else size(name)
    if structure == "diagonal":
        if field.ndim == 2 and (values := readable(field)) is not None:  # nothing to compile
            return Positive(values.diagonal())
        return Positive(field if field.ndim == 1 else diagonal(compact(field, components)))
    return Covariance(field if field.ndim == 2 else full(field, components))


def _with_noise(model: Model, params: dict[str, Array]) -> Model:
    """The `build` that pickles of the first release name."""
    return WithNoise(model)(params)
