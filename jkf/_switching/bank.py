"""A `SwitchingModel` on its way into compiled code: checked, staged, and as a bank of systems."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jkf._base.records import evolve
from jkf._base.types import ArrayLike, InputsLike, PyTree
from jkf._gaussian.gaussian import Gaussian
from jkf._model import data as single_data
from jkf._model import staged as single_staged
from jkf._model import system as single_system
from jkf._model.data import Data
from jkf._model.gaps import require_numbers
from jkf._model.models import Model, NonlinearModel, is_checked, per_step_fields
from jkf._model.system import Equation, Map, System
from jkf._step import method as single_method
from jkf._step.method import Method, Plan
from jkf._switching.chain import Chances
from jkf._switching.model import (
    SwitchingModel,
    require_one,
    require_same_channels,
    start_chances,
    transition_for,
)


class Bank(NamedTuple):
    """A switching model, checked against its inputs.

    It begins with a `System`'s fields, so that the code for batches and studies can take it. The
    first three are those of one mode, and give only the sizes and the spaces.
    """

    prior: Gaussian
    motion: Equation
    sensor: Equation
    varying: dict[str, Array]  # every mode's, under names such as "0.Q", and "transition"
    linear: bool  # never: the covariances depend on the data
    modes: tuple[System, ...]
    transition: Array | None  # None if it varies
    chances: Chances

    def own(self, k: int, varying: dict[str, Array]) -> dict[str, Array]:
        """Return mode k's share of the fields that vary, under their usual names."""
        parts = ((*name.partition("."), rows) for name, rows in varying.items())
        return {field: rows for mode, _, field, rows in parts if mode == str(k)}

    def maps(self, k: int, varying: dict[str, Array], u: PyTree) -> tuple[Map, Map]:
        """Return mode k's f and h on one row."""
        mode, own = self.modes[k], self.own(k, varying)
        return mode.motion.at(own, u), mode.sensor.at(own, u)

    def transition_in(self, varying: dict[str, Array]) -> Array:
        """Return the transition matrix, for one row of `varying` or for all."""
        return varying["transition"] if self.transition is None else self.transition


def leading_mode(model: SwitchingModel) -> Model:
    """Return the mode by which to read the data.

    A nonlinear one keeps integer inputs, and one with a `PerStep` takes uneven dates.
    """
    require_one(model)
    return max(
        model.models, key=lambda m: (isinstance(m, NonlinearModel), bool(per_step_fields(m)))
    )


def read_data(model: SwitchingModel, y: ArrayLike, u: InputsLike, *, trust_r: bool = True) -> Data:
    """Check `y` and `u` against every mode."""
    data = single_data.read_data(leading_mode(model), y, u, trust_r=trust_r)
    for mode in model.models:
        require_numbers(mode, data.y)
    return data


def inputs_for(
    model: SwitchingModel, u: InputsLike, leading: tuple[int, ...], *others: PyTree
) -> tuple[PyTree, np.dtype]:
    """Return the inputs of a verb that takes no measurements, and the run's type."""
    for mode in model.models:
        require_numbers(mode, None)
    return single_data.inputs_for(leading_mode(model), u, leading, *others)


def plan_for(method: Method | None, model: SwitchingModel, channels: int) -> Plan:
    """Check that `method` can take every mode."""
    if isinstance(method, Method) and method.parallel:
        raise ValueError(
            "parallel=True does not take a SwitchingModel, whose mixing depends on the rows "
            "before. Use parallel=False."
        )
    plans = [single_method.plan_for(method, mode, channels) for mode in model.models]
    return evolve(plans[0], validate=not is_checked(model))


def staged(
    model: SwitchingModel, dtype: np.dtype, u: PyTree, leading: int, uses: str = "fh"
) -> SwitchingModel:
    """Return `model` with each mode's functions and spaces traced."""
    modes = (single_staged.staged(mode, dtype, u, leading, uses) for mode in model.models)
    return evolve(model, models=tuple(modes))


def staged_for(model: SwitchingModel, data: Data) -> SwitchingModel:
    """Return `model`, staged for filtering `data`."""
    return evolve(model, models=tuple(single_staged.staged_for(m, data) for m in model.models))


def system(
    model: SwitchingModel, u: PyTree, steps: int, dtype: np.dtype, *, must_read_u: bool = True
) -> Bank:
    """Check that every mode can run for `steps` rows of `u`. It is enough that one reads them."""
    modes = [single_system.system(m, u, steps, dtype, must_read_u=False) for m in model.models]
    for k, mode in enumerate(modes):
        require_same_channels([modes[0].sensor.width, mode.sensor.width], k)
    motion = modes[0].motion._replace(reads_u=any(mode.motion.reads_u for mode in modes))
    sensor = modes[0].sensor._replace(reads_u=any(mode.sensor.reads_u for mode in modes))
    if must_read_u:
        single_system.require_reader(leading_mode(model), u, motion.reads_u or sensor.reads_u)
    varying = {f"{k}.{name}": a for k, mode in enumerate(modes) for name, a in mode.varying.items()}
    transition = transition_for(model, steps).astype(dtype)
    if transition.ndim == 3:
        varying["transition"] = transition
    constant = transition if transition.ndim == 2 else None
    chances = jax.tree.map(lambda array: array.astype(dtype), start_chances(model))
    return Bank(modes[0].prior, motion, sensor, varying, False, tuple(modes), constant, chances)


def system_for(model: SwitchingModel, data: Data) -> Bank:
    """Return the model checked against the data."""
    bank = system(model, data.one_u, data.steps, data.y.dtype)
    single_data.require_width(data.y.shape, bank.sensor.width, "the modes measure that many")
    return bank
