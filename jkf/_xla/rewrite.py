"""Runs a user's function with some of its operations replaced.

`@` and `.at[].set` are natural in f and h, and either would stop the filter's loop from fusing.
`fusable` swaps the small ones for multiply-and-sum and selection, and has each sine computed once.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jkf._base.records import is_traced
from jkf._xla.kernels import cos, sin
from jkf._xla.limits import FUSED_WORK

# A rule takes an equation and its inputs, and returns its one output, or None to keep it as it is.
Rule = Callable[[JaxprEqn, Sequence[Any]], Array | None]


def rewritten(function: Callable[..., Any], rules: Mapping[str, Rule]) -> Callable[..., Any]:
    """Return `function` with `rules` applied to the primitives they name.

    Whatever does not depend on a traced value is computed at once, so a rule sees the values of
    constant indices.
    """

    def run(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
        inputs = jax.tree.leaves(args)
        if _mentions(traced.jaxpr, rules):
            outputs = _evaluate(traced.jaxpr, traced.consts, inputs, rules)
        else:
            outputs = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run


def apply(equation: JaxprEqn, inputs: Sequence[Any]) -> Any:
    """Run one equation as it stands."""
    return equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(equation.params))


def _callee(equation: JaxprEqn) -> Any:
    return equation.params["jaxpr"] if equation.primitive.name == "jit" else None


def _mentions(jaxpr: Jaxpr, rules: Mapping[str, Rule]) -> bool:
    return any(
        equation.primitive.name in rules
        or (_callee(equation) is not None and _mentions(_callee(equation).jaxpr, rules))
        for equation in jaxpr.eqns
    )


def _evaluate(
    jaxpr: Jaxpr, constants: Sequence[Any], args: Sequence[Any], rules: Mapping[str, Rule]
) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        inputs = [read(variable) for variable in equation.invars]
        callee, rule = _callee(equation), rules.get(equation.primitive.name)
        if callee is not None and _mentions(callee.jaxpr, rules):
            outputs = _evaluate(callee.jaxpr, callee.consts, inputs, rules)
        elif rule is not None and (replacement := rule(equation, inputs)) is not None:
            outputs = [replacement]
        else:
            outputs = _fold(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _fold(equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """Run an equation, at once if it can only be computing a constant index."""
    floats = any(jnp.issubdtype(out.aval.dtype, jnp.inexact) for out in equation.outvars)  # type: ignore[attr-defined]
    if floats or equation.effects or is_traced(inputs):
        outputs = apply(equation, inputs)
    else:
        with jax.ensure_compile_time_eval():
            outputs = apply(equation, inputs)
    return outputs if equation.primitive.multiple_results else [outputs]


def _product(equation: JaxprEqn, inputs: Sequence[Any]) -> Array | None:
    a, b = map(jnp.asarray, inputs)
    (a_summed, b_summed), (batched, _) = equation.params["dimension_numbers"]
    if batched or len(a_summed) != 1 or a.size * b.size > FUSED_WORK * a.shape[a_summed[0]]:
        return None
    dtype = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
    a = jnp.moveaxis(a, a_summed[0], 0).astype(dtype)
    b = jnp.moveaxis(b, b_summed[0], 0).astype(dtype)
    wide_a = lax.expand_dims(a, range(a.ndim, a.ndim + b.ndim - 1))
    return (wide_a * lax.expand_dims(b, range(1, a.ndim))).sum(0, dtype=dtype)


def _labels(shape: tuple[int, ...]) -> np.ndarray:
    """Number the entries of an array from 1, which leaves 0 and less to mean none."""
    return np.arange(1, math.prod(shape) + 1, dtype=np.int32).reshape(shape)


def _pick(values: Array, labels: np.ndarray) -> Array:
    """Return the entries of `values` with these labels, and 0 for none."""
    chosen = labels.reshape(-1, 1) == _labels((1, values.size))
    return jnp.where(chosen, values.reshape(1, -1), 0).sum(1).reshape(labels.shape)


def _can_select(equation: JaxprEqn, operand: Array, indices: Any) -> bool:
    output = equation.outvars[0].aval.size  # type: ignore[attr-defined]
    floats = jnp.issubdtype(operand.dtype, jnp.floating)
    return floats and not is_traced(indices) and operand.size * output <= FUSED_WORK


def _gather(equation: JaxprEqn, inputs: Sequence[Any]) -> Array | None:
    operand, indices = jnp.asarray(inputs[0]), inputs[1]
    if not _can_select(equation, operand, indices):
        return None
    on_labels = equation.replace(params=equation.params | {"fill_value": 0})
    with jax.ensure_compile_time_eval():
        labels = np.asarray(apply(on_labels, [_labels(operand.shape), indices]))
    return _pick(operand, labels) if labels.all() else None


def _scatter(equation: JaxprEqn, inputs: Sequence[Any]) -> Array | None:
    operand, indices, updates = jnp.asarray(inputs[0]), inputs[1], jnp.asarray(inputs[2])
    if not _can_select(equation, operand, indices):
        return None
    with jax.ensure_compile_time_eval():
        blank, numbers = np.zeros(operand.shape, np.int32), equation.params["dimension_numbers"]
        labels = np.asarray(lax.scatter(blank, indices, _labels(updates.shape), numbers))
    if np.count_nonzero(labels) != updates.size:  # some collide, or fall outside
        return None
    placed = _pick(updates, labels)
    combine = _COMBINE[equation.primitive.name]
    return jnp.where(labels > 0, combine(operand, placed), operand)


_COMBINE: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda _, new: new,
    "scatter-add": jnp.add,
    "scatter-sub": jnp.subtract,
    "scatter-mul": jnp.multiply,
}
_FUSABLE: dict[str, Rule] = {
    "dot_general": _product,
    "gather": _gather,  # fuses as it is, but its transpose is a scatter
    **dict.fromkeys(_COMBINE, _scatter),
    "sin": lambda _, inputs: sin(*inputs),
    "cos": lambda _, inputs: cos(*inputs),
}


def fusable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the same function without small dots, or gathers and scatters at constant indices."""
    return rewritten(function, _FUSABLE)
