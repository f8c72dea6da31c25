"""The pieces of a run, for an ordinary model or a switching one. Fits and studies take both."""

from collections.abc import Callable
from typing import Any, TypeAlias

from jkf._base.types import PyTree
from jkf._engine import batches, diffuse_gradient
from jkf._engine import driver as single_driver
from jkf._engine.driver import Inputs, Row, Run
from jkf._inference import simulation as single_simulation
from jkf._model import data, gaps, models
from jkf._model import staged as single_staged
from jkf._model import system as single_system
from jkf._step import method
from jkf._switching import bank, driver, simulation
from jkf._switching.bank import Bank
from jkf._switching.model import SwitchingModel, require_one

AnyModel: TypeAlias = models.Model | SwitchingModel


def _by_kind(
    place: int, single: Callable[..., Any], mixed: Callable[..., Any]
) -> Callable[..., Any]:
    """Return a function that chooses by the kind of its argument at this place."""

    def chosen(*args: Any, **options: Any) -> Any:
        switches = isinstance(args[place], SwitchingModel | Bank)
        return (mixed if switches else single)(*args, **options)

    return chosen


def modes_of(model: AnyModel) -> tuple[models.Model, ...]:
    """Return a model's modes. An ordinary model is its own only one."""
    return model.models if isinstance(model, SwitchingModel) else (model,)


def rows_of(row: Row | driver.MixedRow) -> list[Row]:
    """Return what each mode's filter did on a row."""
    return row.by_mode if isinstance(row, driver.MixedRow) else [row]


def require_numbers(model: AnyModel, y: PyTree) -> None:
    """Refuse NaN that a run on `y` would use, in any mode."""
    for mode in modes_of(model):
        gaps.require_numbers(mode, y)


def _likelihood_runner(
    model: SwitchingModel, data: data.Data, system: Bank, plan: method.Plan, add: PyTree
) -> Callable[[Inputs], Run]:
    return lambda inputs: driver.run(system, plan, inputs, add=add)


require_model = _by_kind(0, models.require_model, require_one)
read_data = _by_kind(0, data.read_data, bank.read_data)
inputs_for = _by_kind(0, data.inputs_for, bank.inputs_for)
plan_for = _by_kind(1, method.plan_for, bank.plan_for)
staged = _by_kind(0, single_staged.staged, bank.staged)
staged_for = _by_kind(0, single_staged.staged_for, bank.staged_for)
system = _by_kind(0, single_system.system, bank.system)
system_for = _by_kind(0, batches.system_for, bank.system_for)
run = _by_kind(0, single_driver.run, driver.run)
likelihood_runner = _by_kind(0, diffuse_gradient.likelihood_runner, _likelihood_runner)
draw = _by_kind(1, single_simulation.draw, simulation.draw)
