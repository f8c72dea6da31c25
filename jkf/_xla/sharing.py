"""Finds which values of a traced function differ between runs, and which all the runs share."""

from collections.abc import Iterator, Sequence
from typing import Any

from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jkf._xla.rewrite import sets_only

Flags = tuple[bool, ...]  # for each of some values, whether it differs between the runs

# The operations that hold other code, and the parameters of each that are understood.
_NESTED = {
    "jit": "jaxpr in_shardings out_shardings in_layouts out_layouts donated_invars ctx_mesh name "
    "keep_unused inline compiler_options_kvs",
    "remat2": "jaxpr prevent_cse differentiated policy",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "scan": "jaxpr length num_carry num_consts ft_in ft_out reverse unroll",
    "cond": "branches",
}


def kind_of(equation: JaxprEqn) -> str | None:
    """Return "call", "scan" or "cond" for an operation whose code can be followed."""
    name = equation.primitive.name
    if name not in _NESTED or not sets_only(equation, _NESTED[name]):
        return None
    return name if name in ("scan", "cond") else "call"


def bodies_of(equation: JaxprEqn) -> Sequence[Any]:
    """Return the code that such an operation holds."""
    params = equation.params
    return params.get("branches") or [params["jaxpr" if "jaxpr" in params else "call_jaxpr"]]


def opened(program: Any) -> tuple[Jaxpr, Sequence[Array]]:
    """Return the equations and the constants of a jaxpr, closed or not."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """Return how many of a scan's inputs are constants, and how many are its carry."""
    if "ft_in" in equation.params:  # JAX 0.12
        constants, carry, _ = equation.params["ft_in"].update(equation.invars).unpack()
        return len(list(constants)), len(list(carry))
    return equation.params["num_consts"], equation.params["num_carry"]


def _either(*flags: Flags) -> Flags:
    return tuple(map(any, zip(*flags, strict=True)))


def _is_joint_condition(equation: JaxprEqn) -> bool:
    """Recognise `in_any_run`, whose result is the same for all runs."""
    if equation.primitive.name != "custom_vmap_call":
        return False
    return opened(equation.params["call"])[0].debug_info.func_name == "in_any_run"


class Sharing:
    """Follows the inputs that differ between runs through a jaxpr, and remembers the answers."""

    def __init__(self) -> None:
        self._known: dict[tuple[Jaxpr, Flags], tuple[list[Flags], Flags]] = {}

    def _follow(self, program: Any, inputs: Flags) -> tuple[list[Flags], Flags]:
        """Return the flags of each equation's inputs, and those of the jaxpr's outputs."""
        jaxpr = opened(program)[0]
        if (jaxpr, inputs) not in self._known:
            differ = {atom for atom, flag in zip(jaxpr.invars, inputs, strict=True) if flag}

            def read(atoms: Sequence[Any]) -> Flags:
                return tuple(not isinstance(atom, Literal) and atom in differ for atom in atoms)

            operands = []
            for equation in jaxpr.eqns:
                operands.append(read(equation.invars))
                flags = self.outputs(equation, operands[-1])
                differ.update(v for v, flag in zip(equation.outvars, flags, strict=True) if flag)
            self._known[jaxpr, inputs] = operands, read(jaxpr.outvars)
        return self._known[jaxpr, inputs]

    def outputs(self, equation: JaxprEqn, inputs: Flags) -> Flags:
        """Return the flags of one equation's outputs."""
        count, kind = len(equation.outvars), kind_of(equation)
        if not any(inputs) or _is_joint_condition(equation):
            return (False,) * count
        if kind is None or (kind == "cond" and inputs[0]):
            return (True,) * count
        inner = self.body_inputs(equation, inputs)
        flags = _either(*(self._follow(body, inner)[1] for body in bodies_of(equation)))
        if kind == "scan":
            first, carried = scan_counts(equation)
            return inner[first : first + carried] + flags[carried:]
        return flags

    def body_inputs(self, equation: JaxprEqn, inputs: Flags) -> Flags:
        """Return the flags with which the code inside an operation starts."""
        if kind_of(equation) != "scan":
            return inputs[1:] if kind_of(equation) == "cond" else inputs
        first, carried = scan_counts(equation)
        while True:  # until no more of the carry comes to differ
            before = inputs[first : first + carried]
            after = _either(before, self._follow(bodies_of(equation)[0], inputs)[1][:carried])
            if after == before:
                return inputs
            inputs = inputs[:first] + after + inputs[first + carried :]

    def in_loops(
        self, program: Any, inputs: Flags, inside: bool = False
    ) -> Iterator[tuple[JaxprEqn, bool]]:
        """Yield each simple operation inside a scan, and whether it differs between the runs."""
        operands = self._follow(program, inputs)[0]
        for equation, flags in zip(opened(program)[0].eqns, operands, strict=True):
            if kind := kind_of(equation):
                for body in bodies_of(equation):
                    inner = self.body_inputs(equation, flags)
                    yield from self.in_loops(body, inner, inside or kind == "scan")
            elif inside:
                yield equation, any(flags)
