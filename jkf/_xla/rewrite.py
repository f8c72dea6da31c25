"""Runs a user's function with some of its operations replaced.

`@` and `.at[].set` are natural in f and h, and either would stop the filter's loop from fusing.
`fusable` swaps the small ones for multiply-and-sum and selection, and has each sine computed once.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jkf._base.arrays import is_float
from jkf._base.records import is_traced
from jkf._base.types import PyTree
from jkf._xla.kernels import cos, sin
from jkf._xla.limits import FUSED_WORK

# A rule takes an equation and its inputs, and returns its one output, or None to keep it as it is.
Rule = Callable[[JaxprEqn, Sequence[Array]], Array | None]


def rewritten(function: Callable[..., PyTree], rules: Mapping[str, Rule]) -> Callable[..., PyTree]:
    """Return `function` with `rules` applied to the primitives they name.

    Whatever does not depend on a traced value is computed at once, so a rule sees the values of
    constant indices.
    """

    def run(*args: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
        inputs = jax.tree.leaves(args)
        if _mentions(traced.jaxpr, rules):
            outputs = _evaluate(traced.jaxpr, traced.consts, inputs, rules)
        else:
            outputs = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run


def apply(equation: JaxprEqn, inputs: Sequence[Array | np.ndarray]) -> Any:
    """Run one equation as it stands."""
    return equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(equation.params))


def sets_only(equation: JaxprEqn, parameters: str) -> bool:
    """Say whether an equation sets no parameter but these, which are separated by spaces."""
    given = {name for name, value in equation.params.items() if value is not None}
    return given <= set(parameters.split())


def primitives_in(jaxpr: Jaxpr) -> set[str]:
    """Return the names of all the operations, with those inside calls, branches and loops."""
    inner = (
        getattr(value, "jaxpr", value)
        for equation in jaxpr.eqns
        for value in jax.tree.leaves(equation.params)
    )
    names = {equation.primitive.name for equation in jaxpr.eqns}
    return names.union(*(primitives_in(body) for body in inner if isinstance(body, Jaxpr)))


def _callee(equation: JaxprEqn) -> Any:
    return equation.params["jaxpr"] if equation.primitive.name == "jit" else None


def _mentions(jaxpr: Jaxpr, rules: Mapping[str, Rule]) -> bool:
    return any(
        equation.primitive.name in rules
        or (_callee(equation) is not None and _mentions(_callee(equation).jaxpr, rules))
        for equation in jaxpr.eqns
    )


def _evaluate(
    jaxpr: Jaxpr, constants: Sequence[Array], args: Sequence[Array], rules: Mapping[str, Rule]
) -> list[Array]:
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


def _fold(equation: JaxprEqn, inputs: Sequence[Array]) -> list[Array]:
    """Run an equation, at once if it can only be computing a constant index."""
    floats = any(jnp.issubdtype(out.aval.dtype, jnp.inexact) for out in equation.outvars)  # type: ignore[attr-defined]
    if floats or equation.effects or is_traced(inputs):
        outputs = apply(equation, inputs)
    else:
        with jax.ensure_compile_time_eval():
            outputs = apply(equation, inputs)
    return outputs if equation.primitive.multiple_results else [outputs]


def _product(equation: JaxprEqn, inputs: Sequence[Array]) -> Array | None:
    a, b = map(jnp.asarray, inputs)
    (a_summed, b_summed), (batched, _) = equation.params["dimension_numbers"]
    if (
        batched
        or not (is_float(a) or is_float(b))
        or len(a_summed) != 1
        or a.size * b.size > FUSED_WORK * a.shape[a_summed[0]]
    ):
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


def _can_select(equation: JaxprEqn, operand: Array, indices: Array) -> bool:
    output = equation.outvars[0].aval.size  # type: ignore[attr-defined]
    floats = jnp.issubdtype(operand.dtype, jnp.floating)
    return floats and not is_traced(indices) and operand.size * output <= FUSED_WORK


def _gather(equation: JaxprEqn, inputs: Sequence[Array]) -> Array | None:
    operand, indices = jnp.asarray(inputs[0]), inputs[1]
    if not _can_select(equation, operand, indices):
        return None
    on_labels = equation.replace(params=equation.params | {"fill_value": 0})
    with jax.ensure_compile_time_eval():
        labels = np.asarray(apply(on_labels, [_labels(operand.shape), indices]))
    return _pick(operand, labels) if labels.all() else None


def _scatter(equation: JaxprEqn, inputs: Sequence[Array]) -> Array | None:
    operand, indices, updates = jnp.asarray(inputs[0]), inputs[1], jnp.asarray(inputs[2])
    if not _can_select(equation, operand, indices):
        return None
    with jax.ensure_compile_time_eval():
        blank, numbers = np.zeros(operand.shape, np.int32), equation.params["dimension_numbers"]
        labels = np.asarray(lax.scatter(blank, indices, _labels(updates.shape), numbers))
    if np.count_nonzero(labels) != updates.size:  # some collide, or fall outside
        return None
    update = equation.params["update_jaxpr"]
    if equation.primitive.name == "scatter" and update is not None:  # .at[].apply(g)
        # g sees only the chosen entries, since it may be undefined at the others.
        chosen = _pick(operand, np.argsort(labels, axis=None)[-updates.size :] + 1)
        g = functools.partial(jax.core.eval_jaxpr, update, equation.params["update_consts"])
        updates = jax.vmap(g)(chosen, updates.reshape(-1))[0]
    combine = _COMBINE[equation.primitive.name]
    return jnp.where(labels > 0, combine(operand, _pick(updates, labels)), operand)


_COMBINE: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda _, new: new,
    "scatter-add": jnp.add,
    "scatter-sub": jnp.subtract,
    "scatter-mul": jnp.multiply,
}
_INDEXING = "dimension_numbers unique_indices indices_are_sorted mode"


def _understanding(rule: Rule, parameters: str) -> Rule:
    """Apply `rule` only to an operation that sets no parameter but these."""

    def guarded(equation: JaxprEqn, inputs: Sequence[Array]) -> Array | None:
        return rule(equation, inputs) if sets_only(equation, parameters) else None

    return guarded


_FUSABLE: dict[str, Rule] = {
    "dot_general": _understanding(_product, "dimension_numbers precision preferred_element_type"),
    # A gather fuses as it is, but its transpose is a scatter.
    "gather": _understanding(_gather, f"{_INDEXING} slice_sizes fill_value"),
    **dict.fromkeys(_COMBINE, _understanding(_scatter, f"{_INDEXING} update_jaxpr update_consts")),
    "sin": _understanding(lambda _, inputs: sin(*inputs), ""),
    "cos": _understanding(lambda _, inputs: cos(*inputs), ""),
}


def fusable(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return the same function without small dots, or gathers and scatters at constant indices."""
    return rewritten(function, _FUSABLE)
