"""A `vmap` that keeps the runs on the last axis of every array, inside loops too.

`vmap` puts the runs first, so a CPU's innermost loop is over a few states, and too short for vector
instructions. Here each operation of one run's jaxpr is repeated with the runs as its last axis. As
under `vmap`, what is the same for all runs is computed once. An operation that has no rule is
handed to `vmap`.

This computes values only: it does not keep custom derivative rules. `runs.py` sees to derivatives.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jkf._base.types import PyTree
from jkf._xla.last_axis import ELEMENTWISE, RULES
from jkf._xla.rewrite import apply, sets_only
from jkf._xla.sharing import Flags, Sharing, bodies_of, kind_of, opened, scan_counts


class _Value(NamedTuple):
    array: Any
    per_run: bool  # and so has the extra last axis


def runs_last(jaxpr: Jaxpr, constants: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
    """Evaluate one run's jaxpr for a block of runs. Inputs and outputs have the runs first."""
    runs = len(inputs[0])
    values = [_Value(jnp.moveaxis(array, 0, -1), True) for array in inputs]
    return [
        jnp.moveaxis(array, -1, 0) if per_run else lax.broadcast(array, (runs,))
        for array, per_run in _Block(runs).evaluate(jaxpr, constants, values)
    ]


def _flags(values: Sequence[_Value]) -> Flags:
    return tuple(value.per_run for value in values)


def _arrays(values: Sequence[_Value]) -> list[Array]:
    return [value.array for value in values]


def _values(arrays: Sequence[Array], flags: Flags) -> list[_Value]:
    return [_Value(*pair) for pair in zip(arrays, flags, strict=True)]


def _listed(equation: JaxprEqn, outputs: PyTree) -> list[Array]:
    return list(outputs) if equation.primitive.multiple_results else [outputs]


def _run(equation: JaxprEqn, *inputs: Array) -> list[Array]:
    return _listed(equation, apply(equation, inputs))


class _Block:
    """Evaluates jaxprs of one run for so many runs."""

    def __init__(self, runs: int) -> None:
        self.runs, self.sharing = runs, Sharing()

    def evaluate(
        self, jaxpr: Jaxpr, constants: Sequence[Array], inputs: Sequence[_Value]
    ) -> list[_Value]:
        shared = [_Value(constant, False) for constant in constants]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*shared, *inputs], strict=True))

        def read(atom: Any) -> _Value:
            return _Value(atom.val, False) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            with equation.ctx.manager:
                outputs = self._equation(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        flags = self.sharing.outputs(equation, _flags(inputs))
        if not any(_flags(inputs)):
            return _values(_run(equation, *_arrays(inputs)), flags)
        match kind_of(equation):
            case "call":
                outputs = self._inside(bodies_of(equation)[0], inputs, flags)
            case "cond":
                outputs = self._cond(equation, inputs, flags)
            case "scan":
                outputs = self._scan(equation, inputs, flags)
            case _:
                outputs = self._by_rule(equation, inputs) or self._by_vmap(equation, inputs, flags)
        return _values(outputs, flags)

    def _inside(self, program: Any, inputs: Sequence[_Value], wanted: Flags) -> list[Array]:
        return self._conformed(self.evaluate(*opened(program), inputs), wanted)

    def _conformed(self, values: Sequence[_Value], wanted: Flags) -> list[Array]:
        """Return the arrays, with the runs' axis on all those that are `wanted` with it."""
        pairs = zip(values, wanted, strict=True)
        return [self._widened(value) if per_run else value.array for value, per_run in pairs]

    def _widened(self, value: _Value) -> Array:
        if value.per_run:
            return value.array
        shape = np.shape(value.array)
        return lax.broadcast_in_dim(value.array, (*shape, self.runs), range(len(shape)))

    def _by_rule(self, equation: JaxprEqn, inputs: list[_Value]) -> list[Array] | None:
        rule = RULES.get(equation.primitive.name)
        if rule is None or not sets_only(equation, rule.parameters):
            return None
        wide = inputs[rule.widened]
        if any(_flags(inputs[len(wide) :])):
            return None
        arrays = [*map(self._widened, wide), *_arrays(inputs[len(wide) :])]
        if equation.primitive.name in ELEMENTWISE:  # a scalar may stand beside an array there
            shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
            arrays = [a if a.ndim > len(shape) else lax.broadcast(a, shape) for a in arrays]
        outputs = rule.run(equation, arrays)
        return None if outputs is None else _listed(equation, outputs)

    def _by_vmap(self, equation: JaxprEqn, inputs: list[_Value], flags: Flags) -> list[Array]:
        axes = tuple(-1 if value.per_run else None for value in inputs)
        results = [-1 if flag else None for flag in flags]
        return jax.vmap(lambda *a: _run(equation, *a), axes, results)(*_arrays(inputs))

    def _cond(self, equation: JaxprEqn, inputs: list[_Value], flags: Flags) -> list[Array]:
        index, *operands = inputs
        branches = [
            functools.partial(self._inside, body, operands, flags) for body in bodies_of(equation)
        ]
        if not index.per_run:
            return lax.switch(index.array, branches)
        return [
            lax.select_n(lax.broadcast(index.array, cases[0].shape[:-1]), *cases)
            for cases in zip(*(branch() for branch in branches), strict=True)
        ]

    def _scan(self, equation: JaxprEqn, inputs: list[_Value], flags: Flags) -> list[Array]:
        first, carried = scan_counts(equation)
        inner = self.sharing.body_inputs(equation, _flags(inputs))
        arrays = self._conformed(inputs, inner)

        def body(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            values = _values([*arrays[:first], *carry, *row], inner)
            outputs = self._inside(bodies_of(equation)[0], values, flags)
            return outputs[:carried], outputs[carried:]

        options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        carry, rows = arrays[first : first + carried], arrays[first + carried :]
        carry, stacked = lax.scan(body, carry, rows, **options)
        return [*carry, *stacked]
