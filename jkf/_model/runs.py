"""Takes a model with `PerRun` fields apart into the models of its sequences."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base.arrays import on_device, readable
from jkf._base.records import Record, evolve
from jkf._base.types import PyTree
from jkf._model.wrappers import PerRun

Holder = TypeVar("Holder")


def own_fields(holder: PyTree) -> dict[str, PyTree]:
    """Return what each `PerRun` field of a model, or entry of a dict, holds."""
    fields = vars(holder) if isinstance(holder, Record) else holder
    if not isinstance(fields, dict):
        return {}
    return {name: field.u for name, field in fields.items() if isinstance(field, PerRun)}


def with_own(holder: PyTree, own: dict[str, PyTree]) -> PyTree:
    """Return the model, or the dict, with these fields in place."""
    if not own:
        return holder
    return evolve(holder, **own) if isinstance(holder, Record) else holder | own


def run_count(holder: PyTree) -> int | None:
    """Return how many sequences the `PerRun` fields are for, or None if there are none."""
    counts = {name: len(jax.tree.leaves(own)[0]) for name, own in own_fields(holder).items()}
    if len(set(counts.values())) > 1:
        raise ValueError(
            f"Every PerRun must have one entry per sequence, but their lengths differ: {counts}."
        )
    return next(iter(counts.values()), None)


def one_run(holder: Holder, k: int = 0) -> Holder:
    """Return the model of one sequence. Its numbers stay readable if they were."""

    def entry(array: Array) -> Array:
        values = readable(array)
        return array[k] if values is None else on_device(values[k, ...])

    return with_own(holder, jax.tree.map(entry, own_fields(holder)))


def some_runs(model: Holder, chosen: Array) -> Holder:
    """Return the model of the chosen sequences."""
    wrapped = {name: getattr(model, name) for name in own_fields(model)}
    return with_own(model, jax.tree.map(lambda array: jnp.asarray(array)[chosen], wrapped))


def require_shared(model: PyTree, name: str = "model") -> None:
    """Refuse a model with `PerRun` fields."""
    for field in own_fields(model):
        raise ValueError(
            f"{name}.{field} is a PerRun, but this call needs one model. Replace each PerRun by "
            f"one sequence's value, as in model.replace({field}=...), in a loop or under jax.vmap."
        )


def require_runs(model: PyTree, batch: tuple[int, ...], name: str) -> None:
    """Refuse `PerRun` fields that do not match a batch of this shape, which `name` has."""
    count = run_count(model)
    if count is not None and batch != (count,):
        raise ValueError(
            f"The model's {next(iter(own_fields(model)))} is a PerRun for {count} sequences, so "
            f"{name} must be a batch of {count}, but it "
            + (f"has {batch[0]}." if batch else "is one alone. For one sequence, leave PerRun out.")
        )
