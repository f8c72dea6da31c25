"""`SwitchingModel`, and the checks of what it is given."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base import options
from jkf._base.arrays import (
    as_array,
    cast,
    first_index,
    float_type,
    on_device,
    readable,
    require_finite,
)
from jkf._base.records import Record, assemble, is_traced, seal, unseal
from jkf._base.types import ArrayLike, FieldLike, PyTree
from jkf._gaussian.diffuse import is_diffuse
from jkf._gaussian.gaussian import Gaussian
from jkf._model import declare
from jkf._model.functions import prepared_space
from jkf._model.models import Field, LinearModel, Model, is_checked, require_model
from jkf._model.runs import require_shared
from jkf._model.staged import staged_space
from jkf._model.stationary import resolved
from jkf._model.system import start
from jkf._model.wrappers import PerStep
from jkf._step.forms import FORMS
from jkf._switching import chain
from jkf._switching.chain import Chances
from jkf._switching.mixture import Mixture, lifted, part, shown
from jkf.spaces import Space


class SwitchingModel(Record):
    """A model that jumps between modes, as a target does between flying straight and turning.

    At each row a Markov chain picks a mode, and that mode's model moves the state and measures it.
    `filter` runs the interacting multiple model (IMM) algorithm, and its result also has `.modes`:
    each mode's probability, (T, K). So do forecasts, and the beliefs of `predict` and `update`.

    Args:
        models: the K modes, linear or not. They share a state, its space and the measurement's
            channels. Each one's prior is that of x_0 given the mode, and cannot be `Diffuse`.
        transition: (K, K), or a `PerStep` of such matrices. `transition[i, j]` is the chance of
            mode j after mode i, so each row sums to 1.
        probabilities: those of x_0's mode, (K,). By default they are equal.

    Examples:
        >>> calm = jkf.LinearModel(F=1, Q=0.01, H=1, R=0.1, prior=jkf.Gaussian(0, 1))
        >>> stay = [[0.95, 0.05], [0.5, 0.5]]
        >>> model = jkf.SwitchingModel([calm, calm.replace(Q=25)], transition=stay)
        >>> jkf.filter(model, [0.1, -0.2, 0.0, 6.0]).modes.argmax(1).tolist()
        [0, 0, 0, 1]
    """

    models: tuple[Model, ...]
    transition: Field
    probabilities: Array
    # Those of a belief that was made the prior. Its logarithms hold what `probabilities` rounds
    # to zero, so that filtering in pieces equals filtering at once.
    _chances: Chances | None

    # The end of the message with which `require_model` refuses it.
    _instead = " Here, use one of its modes, model.models[k]."

    def __init__(
        self,
        models: Sequence[Model],
        *,
        transition: FieldLike,
        probabilities: ArrayLike | None = None,
    ) -> None:
        models = _read_models(models)
        count, dtype = len(models), float_type(models)
        if isinstance(transition, PerStep):
            rows = _distribution("transition", transition.array, (None, count, count), dtype)
            transition = assemble(PerStep, array=rows)
        else:
            transition = _distribution("transition", transition, (count, count), dtype)
        probabilities = np.full(count, 1 / count) if probabilities is None else probabilities
        probabilities = _distribution("probabilities", probabilities, (count,), dtype)
        checked = all(map(is_checked, models)) and not is_traced((transition, probabilities))
        vars(self).update(models=models, transition=transition, probabilities=probabilities)
        vars(self).update(_chances=None, _checked=checked)

    def replace(self, **changes: PyTree) -> Self:
        """Return a copy with some fields changed, and checked.

        `prior=` sets every mode's prior. Given a run's `.last`, it also sets the probabilities, so
        that the new model goes on from there.
        """
        fields = {name: vars(self)[name] for name in ("models", "transition", "probabilities")}
        fields = options.with_changes(self, fields | {"prior": None}, changes)
        prior, chances = fields.pop("prior"), self._chances
        if "prior" in changes:
            models = _read_models(fields["models"])
            priors = beliefs_by_mode("prior", prior, len(models))
            fields["models"] = [m.replace(prior=p) for m, p in zip(models, priors, strict=True)]
            if isinstance(prior, Mixture) and "probabilities" not in changes:
                fields["probabilities"], chances = prior.modes, prior._chances
        model = type(self)(**fields)
        if "probabilities" not in changes:
            vars(model).update(_chances=declare.with_type("prior", chances, float_type(model)))
        return model

    @property
    def prior(self) -> Gaussian:
        """The belief about x_0 and its mode, from which `predict` can start."""
        require_one(self)
        dtype = float_type(self)
        priors = [start(resolved(mode.prior, vars(mode), dtype), dtype) for mode in self.models]
        value = jax.ShapeDtypeStruct(priors[0].mean.shape, dtype)
        return _prior(seal(staged_space(self.state_space, value)), priors, start_chances(self))

    @property
    def state_space(self) -> Space | None:
        """Where the modes' states live."""
        return getattr(self.models[0], "state_space", None)

    def draw_modes(self, key: Array, steps: int) -> Array:
        """Return the mode of each row, (T,), in the run that `simulate` draws with this key."""
        require_one(self)
        steps = options.count("steps", steps)
        transition = transition_for(self, steps)
        return drawn_modes(options.random_key(key), self.probabilities, transition, steps)[1]


@jax.jit
def _prior(space: Space | None, priors: list[Gaussian], chances: Chances) -> Mixture:
    form = FORMS["sqrt" if any(prior._spread is not None for prior in priors) else "joseph"]
    return shown(prepared_space(space, chances.logs.dtype), lifted(form, priors, chances))


@functools.partial(jax.jit, static_argnames="steps")
def drawn_modes(
    key: Array, probabilities: Array, transition: Array, steps: int
) -> tuple[Array, Array]:
    """Return the mode of x_0, and of each row. A key gives the same draws in either precision."""
    uniforms = jax.random.uniform(jax.random.split(key)[0], (steps + 1,), jnp.float32)
    return chain.draw(uniforms, probabilities, transition)


def _state_size(model: Model) -> int:
    if isinstance(model, LinearModel):
        return declare.matrix_shape(model.F)[0]
    return len(model.prior.mean)


def start_chances(model: SwitchingModel) -> Chances:
    """Return the probabilities of x_0's mode."""
    if model._chances is not None:
        return model._chances
    return Chances.given(model.probabilities)


def transition_for(model: SwitchingModel, steps: int) -> Array:
    """Return the one transition matrix, or one for each of so many rows."""
    if not isinstance(model.transition, PerStep):
        return model.transition
    if (rows := model.transition.array.shape[0]) != steps:
        raise ValueError(
            f"transition is a PerStep with {rows} rows, but the run has {steps}. "
            "Give it one row per step."
        )
    return model.transition.array


def _require_finite_prior(name: str, belief: Any) -> None:
    if is_diffuse(belief):
        raise ValueError(
            f"{name} is Diffuse, but a SwitchingModel compares its modes' likelihoods, which needs "
            "a finite covariance. Use a wide jkf.Gaussian(mean, cov), as in "
            "mode.replace(prior=jkf.Gaussian(np.zeros(n), 1e6))."
        )


def beliefs_by_mode(name: str, belief: Any, count: int) -> list[Gaussian]:
    """Return the belief given each mode. A plain Gaussian serves for them all."""
    declare.require_belief(name, belief)
    _require_finite_prior(name, belief)
    if not isinstance(belief, Mixture):
        return [belief] * count
    if (shape := belief._chances.logs.shape) != (count,):
        fix = "For a batch, use jax.vmap." if len(shape) > 1 else "Pass one from this model."
        raise ValueError(
            f"{name} must be one belief over {count} modes, but its modes have shape {shape}. {fix}"
        )
    return [part(belief.by_mode, k) for k in range(count)]


def require_one(model: SwitchingModel, name: str = "model") -> None:
    """Refuse a stack of models, as `jax.vmap` returns."""
    for mode in model.models:
        require_model(mode, name)


def _read_models(models: Any) -> tuple[Model, ...]:
    if not isinstance(models, list | tuple):
        raise TypeError(f"models must be a list with a model for each mode, not {models!r:.60}.")
    if not models:
        raise ValueError("models is empty. Give a model for each mode.")
    for k, model in enumerate(models):
        require_model(model, f"models[{k}]")
        require_shared(model, f"models[{k}]")
        _require_finite_prior(f"models[{k}].prior", model.prior)
        _require_alike(k, model, models[0])
    dtype = float_type(models)
    return tuple(
        model
        if float_type(model) == dtype
        else model.replace(R=declare.with_type("R", model.R, dtype))
        for model in models
    )


def _require_alike(k: int, model: Any, first: Any) -> None:
    sizes = [_state_size(one) for one in (model, first)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"The modes must share a state, but models[{k}] has {sizes[0]} components and "
            f"models[0] has {sizes[1]}. Give each mode all the components, even those it ignores."
        )
    for name in ("state_space", "measurement_space"):
        spaces = [unseal(getattr(one, name, None)) for one in (model, first)]
        if not _is_same(*spaces):
            raise ValueError(
                f"The modes must share a {name}, but models[{k}] has {spaces[0]!r:.60} and "
                f"models[0] has {spaces[1]!r:.60}. Give them the same object. A linear mode in a "
                "space is written as a jkf.NonlinearModel."
            )
    if isinstance(model, LinearModel) and isinstance(first, LinearModel):
        require_same_channels([declare.matrix_shape(one.H)[0] for one in (first, model)], k)


def require_same_channels(widths: Sequence[int], k: int) -> None:
    """Refuse mode k if it does not measure as many channels as the first."""
    if widths[0] != widths[1]:
        raise ValueError(
            f"The modes must measure the same channels, but models[{k}] has {widths[1]} and "
            f"models[0] has {widths[0]}."
        )


def _is_same(a: Any, b: Any) -> bool:
    """Say whether two spaces are equal, or are instances of one class with equal attributes."""
    if a is b or (is_traced([a, b]) and len({*map(jax.tree.structure, (a, b))}) == 1):
        return True
    if isinstance(a, np.ndarray | jax.Array):
        return np.array_equal(a, b)
    if type(a) is not type(b):
        return False
    if isinstance(a, tuple | list):
        return len(a) == len(b) and all(map(_is_same, a, b))
    if hasattr(a, "__dict__") and not callable(a):
        return _is_same(*(sorted(vars(space).items()) for space in (a, b)))
    return bool(a == b)


def _distribution(name: str, value: Any, shape: tuple[int | None, ...], dtype: np.dtype) -> Array:
    if value is None or isinstance(value, Record):
        raise TypeError(f"{name} must be an array of probabilities, not {value!r:.60}.")
    array, wanted = as_array(name, value), tuple(size for size in shape if size is not None)
    if array.shape[len(shape) - len(wanted) :] != wanted:
        varies = len(shape) == 2 and array.ndim == 3
        raise ValueError(
            f"{name} must have shape {wanted}{' at each step' * (shape[0] is None)}, as there are "
            f"{shape[-1]} models, but it has {array.shape}."
            + " If it changes with time, wrap it in jkf.PerStep."
            * varies
        )
    require_finite(name, array)
    values = readable(array)
    if values is not None:
        _require_sums(name, values.astype(float))
    return on_device(cast(name, array, dtype))


def _require_sums(name: str, values: np.ndarray) -> None:
    if (negative := values < 0).any():
        raise ValueError(
            f"{name} must hold probabilities, from 0 to 1, but it holds {values[negative][0]:g}"
            f"{first_index(negative)}."
        )
    sums = values.sum(-1)
    if not (off := np.abs(sums - 1) > chain.SUM_TOLERANCE).any():
        return
    fix = "Divide it by its sum. In jkf.fit, wrap it in jkf.Probabilities."
    if values.ndim > 1 and np.allclose(values.sum(-2), 1):
        fix = "It looks transposed: transition[i, j] is the chance of mode j after mode i."
    subject = f"Each row of {name}" if values.ndim > 1 else name
    found = f"the row{first_index(off)}" if values.ndim > 1 else "it"
    raise ValueError(f"{subject} must sum to 1, but {found} sums to {sums[off][0]:.6g}. {fix}")
