"""Wrappers that say what an array's axes mean (time, runs or blocks), so that none is guessed."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base import options
from jkf._base.arrays import HostOrDevice, as_array, as_floats
from jkf._base.records import Record, assemble, is_traced, static
from jkf._base.types import ArrayLike, InputsLike, PyTree
from jkf._gaussian.gaussian import Gaussian

Other = TypeVar("Other")
_BLOCKS_ARE_CONSTANT = (
    "Blocks repeats one constant block, so it cannot be combined with PerStep. For noise that "
    "changes with time, give PerStep the whole of each row's variances or covariance matrix."
)


class PerStep(Record):
    """A model field that changes with time.

    Args:
        array: one row for each row of the data. Each row is written as the field would be.
    """

    array: Array

    def __init__(self, array: ArrayLike) -> None:
        if isinstance(array, PerStep):
            raise TypeError("PerStep's array is a PerStep already. Wrap it only once.")
        if isinstance(array, PerRun):
            raise TypeError("PerRun goes outside: write jkf.PerRun(jkf.PerStep(array)).")
        if isinstance(array, Blocks):
            raise TypeError(_BLOCKS_ARE_CONSTANT)
        rows = as_floats("PerStep's array", array)
        if not rows.ndim or not rows.size:
            raise ValueError(
                f"PerStep needs an array with one row per step, but it has shape {rows.shape}. "
                "A constant field needs no PerStep."
            )
        vars(self).update(array=rows)

    def replace(self, *, array: ArrayLike) -> "PerStep":
        """Return a PerStep of other rows."""
        return PerStep(array)


class Blocks(Record):
    """A Q or R that repeats one block down its diagonal, such as one camera's noise per landmark.

    `tune` fits the one block, so the copies stay equal. As an additive R, it costs time in
    proportion to `count`, and any of a block's channels may be missing.

    Args:
        cov: one block, as a (b, b) matrix or as a vector of b variances. A scalar is a block of
            one component.
        count: the number of copies. Copy k covers the components from k b to (k + 1) b - 1.

    Examples:
        >>> R = jkf.Blocks([[2.0, 1.0], [1.0, 2.0]], 3)
        >>> model = jkf.LinearModel(F=1, Q=1, H=[[1.0]] * 6, R=R, prior=jkf.Gaussian(0, 1))
        >>> model.R.cov.shape, model.R.count
        ((2, 2), 3)
    """

    cov: Array
    count: int = static()

    def __init__(self, cov: ArrayLike, count: int) -> None:
        if isinstance(cov, PerStep):
            raise TypeError(_BLOCKS_ARE_CONSTANT)
        block = as_array("Blocks' cov", cov)
        if block.ndim > 2 or len(set(block.shape)) > 1 or not block.size:
            raise ValueError(
                "Blocks' cov must be one block, as a square matrix or a vector of variances, but "
                f"it has shape {block.shape}. If the blocks differ, give the model their whole "
                "matrix, from jax.scipy.linalg.block_diag."
            )
        block = as_floats("Blocks' cov", block if block.ndim else block.reshape(1))
        vars(self).update(cov=block, count=options.count("Blocks' count", count))

    def replace(self, *, cov: ArrayLike | None = None, count: int | None = None) -> "Blocks":
        """Return Blocks with another block or another count."""
        return Blocks(self.cov if cov is None else cov, self.count if count is None else count)


def without_blocks(cov: Other | Blocks) -> Other | Array:
    """Write `Blocks` out as all their variances or as the whole matrix. Anything else is kept."""
    if not isinstance(cov, Blocks):
        return cov
    if cov.cov.ndim == 1:
        return jnp.tile(cov.cov, cov.count)
    # Selection, unlike a Kronecker product, keeps an infinite variance from turning into NaN.
    on_diagonal = np.kron(np.eye(cov.count), np.ones(cov.cov.shape)) > 0
    return jnp.where(on_diagonal, jnp.tile(cov.cov, (cov.count, cov.count)), 0)


class PerRun(Record):
    """Inputs, or a model's field, that differ between the N sequences of a batch.

    Args:
        u: what differs, with a first axis of length N. Inputs are an array of shape (N, T, ...), or
            a dict or named tuple of such arrays. A field is an array whose entries are each written
            as the field would be, or a `PerStep` of shape (N, T, ...). A prior is a list of N
            Gaussians, or a stack of them such as a batch's `.last`.

    Examples:
        >>> R = jkf.PerRun([1.0, 3.0])
        >>> model = jkf.LinearModel(F=1, Q=0, H=1, R=R, prior=jkf.Gaussian(0, 1))
        >>> jkf.filter(model, [[[4.0]], [[4.0]]]).mean.ravel().round(3).tolist()
        [2.0, 1.0]
    """

    u: PyTree

    def __init__(self, u: InputsLike) -> None:
        if isinstance(u, list | tuple) and u and all(isinstance(one, Gaussian) for one in u):
            u = _stacked(u)
        if isinstance(u, Record) and not isinstance(u, PerStep | Gaussian | PerRun):
            raise TypeError(
                f"PerRun cannot hold a {type(u).__name__}. Give it an array, a PerStep or a stack "
                "of Gaussians, each with one entry per sequence."
            )
        vars(self).update(u=u if isinstance(u, PerStep | Gaussian) else map_inputs(as_array, u))

    def replace(self, *, u: InputsLike) -> "PerRun":
        """Return a PerRun of other inputs."""
        return PerRun(u)


def _stacked(gaussians: PyTree) -> Gaussian:
    if len({one.mean.shape for one in gaussians}) > 1 or gaussians[0].mean.ndim > 1:
        raise ValueError(
            "PerRun's Gaussians must each describe one state of the same size, but their means "
            f"have the shapes {sorted({one.mean.shape for one in gaussians})}."
        )
    numpy: PyTree = jnp if is_traced(gaussians) else np
    # A scalar covariance takes its size from the mean. In a space, write it as a vector or matrix.
    covs = [numpy.asarray(one.cov) for one in gaussians]
    sizes = [len(cov) if cov.ndim else len(gaussians[0].mean) for cov in covs]
    covs = [
        cov if cov.ndim == 2 else numpy.diag(numpy.broadcast_to(cov, (size,)))
        for cov, size in zip(covs, sizes, strict=True)
    ]
    return Gaussian(numpy.stack([one.mean for one in gaussians]), numpy.stack(covs))


def unwrapped(name: str, field: ArrayLike) -> tuple[HostOrDevice, int]:
    """Return a field's array, and how many axes of runs and rows come before the field's own."""
    inner = field.u if isinstance(field, PerRun) else field
    leading = isinstance(field, PerRun) + isinstance(inner, PerStep)
    array = as_array(name, inner.array if isinstance(inner, PerStep) else inner)
    if array.ndim < leading:
        raise ValueError(
            f"{name} is a PerRun, so it needs a first axis for the sequences"
            f"{', and a second for the rows' * (leading == 2)}, but it has shape {array.shape}."
        )
    return array, leading


def rewrapped(field: ArrayLike, array: HostOrDevice) -> PyTree:
    """Return `array` in the `PerRun` and `PerStep` that `field` has."""
    if isinstance(field, PerRun):
        return assemble(PerRun, u=rewrapped(field.u, array))
    return assemble(PerStep, array=array) if isinstance(field, PerStep) else array


def step_counts(fields: Mapping[str, PyTree]) -> dict[str, int]:
    """Return the number of rows of each field that changes with time."""
    inner = {name: f.u if isinstance(f, PerRun) else f for name, f in fields.items()}
    return {
        name: field.array.shape[isinstance(fields[name], PerRun)]
        for name, field in inner.items()
        if isinstance(field, PerStep)
    }


def map_inputs(function: Callable[..., ArrayLike], u: InputsLike, name: str = "u") -> PyTree:
    """Apply `function(name, array)` within dicts and named tuples. Lists and tuples are data."""
    if u is None:
        return None
    if isinstance(u, PerStep):
        raise TypeError(f"{name} always has one row per step: pass the array without PerStep.")
    if isinstance(u, PerRun):
        raise TypeError(f"{name} cannot be a PerRun here: wrap the whole of u, and only once.")
    if isinstance(u, Mapping):
        return {key: map_inputs(function, item, f"{name}[{key!r}]") for key, item in u.items()}
    if isinstance(u, tuple) and hasattr(u, "_fields"):
        named = zip(u._fields, u, strict=True)
        return type(u)(*(map_inputs(function, item, f"{name}.{key}") for key, item in named))
    return function(name, u)
