"""A model as the algorithms see it: two noisy maps, whichever way they were declared."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.records import evolve, unseal
from jkf._base.types import FieldLike, PyTree
from jkf._gaussian.covariance import compact, full
from jkf._gaussian.diffuse import Belief, Diffuse, diffuse_belief
from jkf._gaussian.gaussian import Gaussian
from jkf._linalg.bands import Bands, pattern, product
from jkf._linalg.products import matmul, matvec, symmetrise
from jkf._model import declare, functions
from jkf._model.models import LinearModel, Model, per_step_fields
from jkf._model.runs import require_shared
from jkf._model.stationary import is_stationary, resolved
from jkf._model.wrappers import Blocks, PerStep, without_blocks
from jkf._xla.limits import is_small
from jkf.spaces import Angles, Space


class Map(NamedTuple):
    """One row's transition or measurement, with that row's input and fields in place."""

    function: Callable[..., Array]  # of x, and of the noise if it enters
    # The noise's covariance, as a matrix. A sensor's may also be the diagonal of one or, if the
    # noise is added to h, a stack of its diagonal blocks with the shape (count, b, b).
    cov: Array
    noise_mean: Array | None
    noise_enters: bool
    matrix: Array | None  # the Jacobian, if the map is linear
    source: Space
    target: Space
    reverse_only: bool = False  # whether the function has a custom_vjp, and so no forward mode
    bands: Bands | None = None  # where `matrix` can be other than zero, if that is known

    def __call__(self, x: Array, deviation: Array | None = None) -> Array:
        """Return the image of `x` when the noise is `deviation` from its mean."""
        noise = self.noise_mean
        if deviation is not None:
            noise = deviation if noise is None else noise + deviation
        if self.noise_enters:
            return self.function(x, jnp.zeros(self.noises, x.dtype) if noise is None else noise)
        value = self.function(x)
        return value if noise is None else self.target.plus(value, noise)

    def times(self, matrix: Array) -> Array:
        """Return the product of a linear map's own matrix with another."""
        assert self.matrix is not None
        if self.bands is None or is_small(len(matrix)):
            return matmul(self.matrix, matrix)
        return product(self.bands, self.matrix, matrix)

    def jacobian(self, function: Callable[[Array], Array], at: Array) -> Array:
        """Return the Jacobian of a function that calls this map."""
        return (jax.jacrev if self.reverse_only else jax.jacfwd)(function)(at)

    @property
    def noises(self) -> int:
        """The number of components in the noise."""
        return len(self.cov) * (self.cov.shape[1] if self.cov.ndim == 3 else 1)

    @property
    def additive(self) -> bool:
        """Whether the noise's covariance is already that of the image's error."""
        return not self.noise_enters and (self.noise_mean is None or is_flat(self.target))


def is_flat(space: Space) -> bool:
    """Say whether plus and minus have the identity for their Jacobians."""
    return isinstance(space, Angles)


def is_curved(space: Space | None) -> bool:
    """Say whether the errors in a model's space may be other than plain differences."""
    return space is not None and not is_flat(unseal(space))


class Equation(NamedTuple):
    """The motion or the sensor, over all rows."""

    at: Callable[[dict[str, Array], Any], Map]  # of one row of the PerStep fields, and of u
    constant: dict[str, Array]  # the fields that do not change, in full shape
    shaped: Callable[[str, Array], Array]  # gives one row of a PerStep field its full shape
    width: int  # of the value
    size: int  # of the error
    noises: int
    space: Space
    reads_u: bool
    noise_enters: bool


class _Names(NamedTuple):
    function: str
    matrix: str
    inputs: str
    cov: str
    mean: str


_MOTION, _SENSOR = _Names("f", "F", "B", "Q", "q_mean"), _Names("h", "H", "D", "R", "r_mean")


def motion(model: Model, state: Array, u: PyTree) -> Equation:
    """Return the transition, checked against a state and one row of inputs."""
    return _equation(model, _MOTION, state, u)


def sensor(model: Model, state: Array, u: PyTree) -> Equation:
    """Return the measurement, checked against a state and one row of inputs."""
    return _equation(model, _SENSOR, state, u)


def _equation(model: Model, names: _Names, state: Array, u: PyTree) -> Equation:
    require_shared(model)
    fields = {name: getattr(model, name, None) for name in names[1:]}
    source = functions.prepared_space(getattr(model, "state_space", None), state.dtype)
    if isinstance(model, LinearModel):
        width = size = noises = declare.matrix_shape(fields[names.matrix])[0]
        enters, function, target, reverse_only = False, None, source, False
        reads_u = _check_linear_inputs(names.inputs, fields[names.inputs], u)
    else:
        enters = getattr(model, f"noise_in_{names.function}")
        width, size, noises, reads_u, reverse_only = _check_function(model, names, state, u)
        function = functions.prepared(getattr(model, names.function), state.dtype)
        space = model.measurement_space
        target = source if names is _MOTION else functions.prepared_space(space, state.dtype)

    def shaped(name: str, field: Array | Blocks) -> Array:
        field = jax.tree.map(lambda array: array.astype(state.dtype), field)
        stacks = name == "R" and not enters
        if stacks and isinstance(field, Blocks) and field.cov.ndim == 2 and field.count > 1:
            return jnp.broadcast_to(symmetrise(field.cov), (field.count, *field.cov.shape))
        value = without_blocks(field)
        if name == names.cov:
            return compact(value, noises) if name == "R" and value.ndim < 2 else full(value, noises)
        return value if value.ndim else value.reshape((1,) if name == names.mean else (1, 1))

    constant = {
        name: shaped(name, field)
        for name, field in fields.items()
        if field is not None and not isinstance(field, PerStep)
    }

    bands = getattr(model, "_bands", None) if names is _MOTION else None
    if bands is not None:  # so that every product with F gives it the same derivatives
        constant["F"] = jnp.where(pattern(bands), constant["F"], 0)

    def at(row: dict[str, Array], u: PyTree) -> Map:
        now = constant | {name: shaped(name, row[name]) for name in fields if name in row}

        def image(x: Array, *noise: Array) -> Array:
            if function is not None:
                return function(x, u, *noise)
            value = matvec(now[names.matrix], x)
            return value + matvec(now[names.inputs], u.reshape(-1)) if reads_u else value

        cov, mean, matrix = now[names.cov], now.get(names.mean), now.get(names.matrix)
        return Map(image, cov, mean, enters, matrix, source, target, reverse_only, bands)

    return Equation(at, constant, shaped, width, size, noises, target, reads_u, enters)


def _check_linear_inputs(name: str, matrix: FieldLike, u: PyTree) -> bool:
    if matrix is None:
        return False
    inputs = declare.matrix_shape(matrix)[1]
    if u is None:
        raise ValueError(
            f"u is missing, but the model has {name}, which takes {inputs} input(s) a row. "
            f"Pass u, or leave {name} out."
        )
    if not hasattr(u, "shape"):
        raise TypeError(f"u must be one array for a LinearModel, not a {type(u).__name__}.")
    if (u.shape or (1,)) != (inputs,):
        raise ValueError(
            f"Each row of u must have shape ({inputs},), as {name} has {inputs} column(s), but it "
            f"has {u.shape}. Inputs that differ between sequences go in jkf.PerRun."
        )
    return True


def _check_function(
    model: Any, names: _Names, state: Array, u: PyTree
) -> tuple[int, int, int, bool, bool]:
    name, cov = names.function, getattr(model, names.cov)
    arguments = {"x": jax.ShapeDtypeStruct(state.shape, state.dtype), "u": u}
    enters = getattr(model, f"noise_in_{name}")
    if enters:
        noise = jax.ShapeDtypeStruct(declare.row_shape(cov)[:1], state.dtype)
        arguments["w" if name == "f" else "v"] = noise
    output, reads, reverse_only = functions.trace(name, getattr(model, name), **arguments)
    if names is _MOTION and output.shape != state.shape:
        raise ValueError(
            f"f must return a state of shape {state.shape}, like the prior's mean, but it "
            f"returned {output.shape}."
        )
    space = "state_space" if names is _MOTION else "measurement_space"
    value = jax.ShapeDtypeStruct(output.shape, state.dtype)
    size = functions.error_size(space, getattr(model, space), value)
    noises = noise.size if enters else size
    why = f"{names.cov} has {noises}" if enters else f"it is added to {name}'s {size}"
    declare.require_size(names.cov, cov, noises, f"{why} (noise_in_{name} is False)")
    declare.require_size(names.mean, getattr(model, names.mean), noises, why)
    return output.size, size, noises, reads["u"], reverse_only


def start(belief: Belief, dtype: np.dtype) -> Gaussian:
    """Return a checked prior or belief in the run's type."""
    if isinstance(belief, Diffuse):
        return diffuse_belief(belief, dtype)
    typed = declare.with_type("belief", belief, dtype)
    return evolve(typed, cov=symmetrise(typed.cov))


class System(NamedTuple):
    """A whole model, checked against its inputs. It is made while tracing, and costs no more."""

    prior: Gaussian
    motion: Equation
    sensor: Equation
    varying: dict[str, Array]
    linear: bool
    stationary: bool = False  # whether the prior was solved for, and is NaN if F is not stable


def system(
    model: Model, u: PyTree, steps: int, dtype: np.dtype, *, must_read_u: bool = True
) -> System:
    """Check that `model` can run for `steps` rows of `u`, and put it in the algorithms' terms."""
    varying = per_step_fields(model)
    for name, rows in varying.items():
        if rows.shape[0] != steps:
            raise ValueError(
                f"{name} is a PerStep with {len(rows)} rows, but the run has {steps}. "
                "Give it one row per step."
            )
    prior = start(resolved(model.prior, vars(model), dtype), dtype)
    row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), u)
    equations = motion(model, prior.mean, row), sensor(model, prior.mean, row)
    if must_read_u:
        require_reader(model, u, any(equation.reads_u for equation in equations))
    linear = isinstance(model, LinearModel)
    return System(prior, *equations, varying, linear, is_stationary(model.prior))


def require_reader(model: Model, u: PyTree, read: bool) -> None:
    """Refuse inputs that nothing uses."""
    if u is not None and not read:
        linear = isinstance(model, LinearModel)
        cause = "the model has neither B nor D" if linear else "neither f nor h reads it"
        raise ValueError(f"u was given, but nothing uses it: {cause}. Use it, or leave u out.")
