"""How each simple operation of one run is done on arrays whose last axis holds many runs.

A rule takes the equation and its inputs, each with that last axis, and returns the output or
outputs, or None to decline. It is used only if the equation sets no parameter but those listed
with it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jkf._base.types import PyTree
from jkf._xla import elementary, threefry
from jkf._xla.rewrite import apply


class Rule(NamedTuple):
    """One operation's counterpart."""

    run: Callable[[JaxprEqn, Sequence[Array]], PyTree]
    parameters: str = ""
    widened: slice = slice(None)  # the inputs that get the axis; the others must be shared by all


def _with(**changes: Callable[[PyTree, Array], PyTree]) -> Callable[..., PyTree]:
    """Return the same operation with some parameters changed, given the first input."""

    def run(equation: JaxprEqn, inputs: Sequence[Array]) -> PyTree:
        old = equation.params
        new = {name: change(old[name], inputs[0]) for name, change in changes.items()}
        return equation.primitive.bind(*inputs, **(old | new))

    return run


def _and_runs(sizes: Sequence[int], array: Array) -> tuple[int, ...]:
    return (*sizes, array.shape[-1])


def _and(last: PyTree) -> Callable[[PyTree, Array], PyTree]:
    return lambda items, _: None if items is None else (*items, last)


def _broadcast(equation: JaxprEqn, inputs: Sequence[Array]) -> Array:
    (array,), shape = inputs, equation.params["shape"]
    axes = (*equation.params["broadcast_dimensions"], len(shape))
    return lax.broadcast_in_dim(array, _and_runs(shape, array), axes)


def _dynamic_slice(equation: JaxprEqn, inputs: Sequence[Array]) -> Array:
    array, *starts = inputs
    sizes = _and_runs(equation.params["slice_sizes"], array)
    return equation.primitive.bind(array, *starts, _zero(starts), slice_sizes=sizes)


def _dynamic_update(equation: JaxprEqn, inputs: Sequence[Array]) -> Array:
    return equation.primitive.bind(*inputs, _zero(inputs[2:]))


def _zero(starts: Sequence[Array]) -> np.ndarray:
    return np.zeros((), lax.dtype(starts[0]) if starts else np.int32)


def _random_bits(equation: JaxprEqn, inputs: Sequence[Array]) -> PyTree:
    shape, width = equation.params["shape"], equation.params["bit_width"]
    usual = equation.params.get("num_streams", 1) == 1 and threefry.applies(inputs[0], shape, width)
    if not usual:
        return None
    bits = threefry.bits(inputs[0], shape)
    return [bits] if equation.primitive.multiple_results else bits  # a list since JAX 0.12


def _vectorised(function: Callable[..., Array]) -> Rule:
    def run(equation: JaxprEqn, inputs: Sequence[Array]) -> Array:
        if inputs[0].dtype not in (np.float32, np.float64):
            return apply(equation, inputs)
        shape = np.broadcast_shapes(*(array.shape for array in inputs))
        return function(*(lax.broadcast_in_dim(a, shape, range(a.ndim)) for a in inputs))

    return Rule(run)


_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atanh cbrt ceil clamp copy cosh div eq erf
    erf_inv erfc exp exp2 expm1 floor ge gt is_finite le log1p logistic lt max min mul ne neg not or
    pow rem rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sinh sqrt
    square stop_gradient sub tan tanh xor
"""
ELEMENTWISE = {
    **dict.fromkeys(_ELEMENTWISE.split(), Rule(apply)),
    "convert_element_type": Rule(apply, "new_dtype weak_type"),
    "integer_pow": Rule(apply, "y"),
    "round": Rule(apply, "rounding_method"),
    **{name: _vectorised(getattr(elementary, name)) for name in ("sin", "cos", "atan2", "log")},
}

# The new axis comes after all those that a parameter names, so many operations need no change.
_REDUCTIONS = "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum"
RULES = {
    **ELEMENTWISE,
    **dict.fromkeys(_REDUCTIONS.split(), Rule(apply, "axes")),
    **dict.fromkeys(["argmax", "argmin"], Rule(apply, "axes index_dtype")),
    **dict.fromkeys(["rev", "squeeze"], Rule(apply, "dimensions")),
    **dict.fromkeys(["stack", "unstack"], Rule(apply, "axis")),
    "concatenate": Rule(apply, "dimension"),
    "split": Rule(apply, "sizes axis"),
    "optimization_barrier": Rule(apply),
    "broadcast_in_dim": Rule(_broadcast, "shape broadcast_dimensions"),
    "reshape": Rule(_with(new_sizes=_and_runs), "new_sizes"),
    "transpose": Rule(_with(permutation=lambda axes, _: (*axes, len(axes))), "permutation"),
    "slice": Rule(
        _with(start_indices=_and(0), limit_indices=_and_runs, strides=_and(1)),
        "start_indices limit_indices strides",
    ),
    "random_bits": Rule(_random_bits, "shape bit_width num_streams"),
    "pad": Rule(_with(padding_config=_and((0, 0, 0))), "padding_config", slice(1)),
    "dynamic_slice": Rule(_dynamic_slice, "slice_sizes", slice(1)),
    "dynamic_update_slice": Rule(_dynamic_update, "", slice(2)),
}
