"""Describes a jaxpr by a hashable value, which is equal only for jaxprs that compute the same.

Anything that cannot be compared is described by a new object. That costs a compilation, and never
gives a wrong match.
"""

import hashlib
from collections.abc import Hashable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

# The Jacobians of an EKF, then a gradient of its likelihood, then a Hessian.
_DERIVATIVE_ORDERS = 3


class HiddenTracer(Exception):
    """A tracer is held inside an operation, such as by the closure of a custom derivative."""


def fingerprint(jaxpr: Jaxpr, rules: tuple[Hashable, ...] = ()) -> Hashable:
    """Describe `jaxpr`. `rules` names the custom derivatives that it is itself a part of."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {variable: k for k, variable in enumerate(inputs)}

    def name(atom: Any) -> Hashable:
        return (atom.aval, value_key(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    equations = []
    for equation in jaxpr.eqns:
        operands = tuple(map(name, equation.invars))
        equations.append((equation.primitive, operands, _parameters(equation, rules)))
        for variable in equation.outvars:
            numbers.setdefault(variable, len(numbers))
    types = tuple(variable.aval for variable in inputs)
    return len(jaxpr.constvars), types, tuple(equations), tuple(map(name, jaxpr.outvars))


def value_key(value: Any) -> Hashable:
    """Describe an array by its type and its bits."""
    if isinstance(value, jax.core.Tracer):
        raise HiddenTracer
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return value.dtype, value_key(jax.random.key_data(value))
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()


def _describe(value: Any, rules: tuple[Hashable, ...]) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return fingerprint(value.jaxpr, rules), tuple(map(value_key, value.consts))
    if isinstance(value, Jaxpr):
        return fingerprint(value, rules)
    if isinstance(value, tuple | list):
        return type(value), *(_describe(item, rules) for item in value)
    if isinstance(value, jax.Array | np.ndarray | np.generic | float):
        return value_key(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return cast(Hashable, (type(value), value))


def _parameters(equation: JaxprEqn, rules: tuple[Hashable, ...]) -> Hashable:
    if equation.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return tuple((name, _describe(value, rules)) for name, value in equation.params.items())
    # A custom derivative is still a Python function here. To see what it does, trace it. Rules
    # usually call the function that they differentiate, so stop at one that is already open.
    value = _describe(equation.params["call_jaxpr"], rules)
    if value in rules or len(rules) == _DERIVATIVE_ORDERS:
        return value
    try:
        derivative = _traced_derivative(equation)
    except Exception:  # a broken rule matters only to a caller who differentiates
        return object()
    return value, _describe(derivative, (*rules, value))


def _traced_derivative(equation: JaxprEqn) -> ClosedJaxpr:
    """Trace a Jacobian product of one equation, in the direction that its rule is written for."""
    primitive, closed_over = equation.primitive, equation.params["num_consts"]
    forward = primitive.name == "custom_jvp_call"
    inputs, outputs = _shapes(equation.invars), _shapes(equation.outvars)
    moving = [k for k in _floats(inputs) if k >= closed_over]

    def product(values: list[Any], direction: dict[int, Any]) -> Any:
        def call(point: dict[int, Any]) -> dict[int, Any]:
            merged = [point.get(k, value) for k, value in enumerate(values)]
            return _floats(primitive.bind(*merged, **primitive.get_bind_params(equation.params)))

        point = {k: values[k] for k in moving}
        if forward:
            return jax.jvp(call, (point,), (direction,))
        value, pull_back = jax.vjp(call, point)
        return value, pull_back(direction)

    direction = {k: inputs[k] for k in moving} if forward else _floats(outputs)
    return jax.make_jaxpr(product)(inputs, direction)


def _shapes(atoms: list[Any]) -> list[jax.ShapeDtypeStruct]:
    types = (atom.aval for atom in atoms)
    return [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]


def _floats(values: list[Any]) -> dict[int, Any]:
    return {k: value for k, value in enumerate(values) if jnp.issubdtype(value.dtype, jnp.inexact)}
