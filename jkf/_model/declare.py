"""Checks a model's fields and gives them one floating-point type. Shapes stay as written."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jkf._base import options
from jkf._base.arrays import cast, float_type, on_device, readable, require_finite
from jkf._base.records import assemble, evolve, seal, unseal
from jkf._base.types import FieldLike, PyTree
from jkf._gaussian.covariance import check_covariance, full
from jkf._gaussian.diffuse import Belief, Diffuse, plain_if_pinned
from jkf._gaussian.gaussian import Gaussian
from jkf._gaussian.spread import PartlyDiffuse
from jkf._gaussian.stationary import Stationary
from jkf._model.functions import error_size
from jkf._model.runs import one_run, run_count
from jkf._model.stationary import require_stable
from jkf._model.wrappers import Blocks, PerRun, PerStep, rewrapped, step_counts, unwrapped

Fields = dict[str, PyTree]
_MATRICES, _COVARIANCES, _MEANS = ("F", "H", "B", "D"), ("Q", "R"), ("q_mean", "r_mean")
_OPTIONAL = ("B", "D", *_MEANS)


def linear(fields: Fields, changed: Collection[str]) -> Fields:
    """Return a linear model's fields, checked. Only the `changed` values are looked at again."""
    fields = _numbers(fields, changed, infinite_r=True)
    n, columns = matrix_shape(fields["F"])
    if n != columns:
        raise ValueError(
            f"F must be square, (n, n), but it has shape {(n, columns)}"
            + (
                " at each step."
                if isinstance(fields["F"], PerStep)
                else ". If its rows are steps, wrap it in jkf.PerStep."
            )
        )
    m = matrix_shape(fields["H"])[0]
    _require_shape("H", fields["H"], (None, n), f"F has {n} states")
    _require_shape("B", fields["B"], (n, None), f"F has {n} states")
    _require_shape("D", fields["D"], (m, None), f"H has {m} rows")
    if fields["B"] is not None:
        inputs = matrix_shape(fields["B"])[1]
        _require_shape("D", fields["D"], (m, inputs), f"B takes {inputs} inputs")
    for name in ("Q", "q_mean"):
        require_size(name, fields[name], n, f"F has {n} states")
    for name in ("R", "r_mean"):
        require_size(name, fields[name], m, f"H has {m} rows")
    prior = _checked_prior(fields["prior"], n, None)
    require_stable("prior", prior, one_run(fields), n)
    return fields | {"prior": prior}


def nonlinear(fields: Fields, changed: Collection[str]) -> Fields:
    """Return a nonlinear model's fields, checked as far as they can be without the inputs."""
    fields = dict(fields)
    for function, noise in (("f", "Q"), ("h", "R")):
        if not callable(unseal(fields[function])):
            raise TypeError(
                f"{function} must be a function {function}(x, u), not a "
                f"{type(fields[function]).__name__}. For matrices, use jkf.LinearModel."
            )
        name = f"noise_in_{function}"
        fields[name], fields[function] = options.flag(name, fields[name]), seal(fields[function])
        changed = {*changed, noise} if name in changed else changed
    for name in ("state_space", "measurement_space"):
        fields[name] = _space(name, fields[name])
    fields = _numbers(fields, changed, infinite_r=not fields["noise_in_h"])
    for function, noise in (("f", "Q"), ("h", "R")):
        if fields[f"noise_in_{function}"] and not row_shape(fields[noise]):
            raise ValueError(
                f"{noise} is a scalar, but with noise_in_{function}=True the noise takes its size "
                f"from {noise}. Give a vector of variances or a matrix."
            )
    prior = _checked_prior(fields["prior"], None, fields["state_space"])
    return fields | {"prior": prior}


def _space(name: str, space: Any) -> Any:
    if space is None:
        return None
    if isinstance(space, type):
        raise TypeError(f"{name} must be an instance, as in {space.__name__}(), not the class.")
    if not all(callable(getattr(space, function, None)) for function in ("plus", "minus")):
        raise TypeError(
            f"{name} must have the functions plus(x, dx) and minus(a, b), as jkf.spaces.Angles(0) "
            f"does, but it is {space!r:.60}."
        )
    return seal(space)


def _numbers(fields: Fields, changed: Collection[str], *, infinite_r: bool) -> Fields:
    names = [name for name in _MATRICES + _COVARIANCES + _MEANS if name in fields]
    arrays = {
        name: _checked(name, fields[name], infinite_r) if name in changed else fields[name]
        for name in names
    }
    lengths = step_counts(arrays)
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"Every PerStep field must have one row per step, but their lengths differ: {lengths}."
        )
    prior = arrays["prior"] = fields["prior"]
    if not isinstance(prior, PerRun):
        require_belief("prior", prior)
    elif not isinstance(prior.u, Gaussian) or prior.u.mean.ndim != 2:
        raise TypeError(
            "prior is a PerRun, so it must hold a list or a stack of Gaussians, one for each "
            "sequence, such as a batch's .last."
        )
    run_count(arrays)
    dtype = float_type(arrays)
    return fields | {name: with_type(name, array, dtype) for name, array in arrays.items()}


def with_type(name: str, tree: PyTree, dtype: np.dtype) -> Any:
    """Give every number in a field or belief this type."""
    return jax.tree.map(
        lambda leaf: leaf if leaf.dtype == bool and name in ("prior", "belief")
        else on_device(cast(name, leaf, dtype)),
        tree,
    )  # fmt: skip


def _checked(name: str, field: FieldLike, infinite_r: bool) -> Any:
    if field is None:
        if name in _OPTIONAL:
            return None
        raise TypeError(f"{name} must be an array or a scalar, not None. For no noise, pass 0.")
    if isinstance(field, Blocks):
        if name not in _COVARIANCES:
            raise TypeError(f"{name} cannot be Blocks, which is for Q and R. Pass an array.")
        infinite = name == "R" and infinite_r
        return evolve(field, cov=check_covariance(f"{name}'s block", field.cov, infinite=infinite))
    array, rows = unwrapped(name, field)
    shape, varies = array.shape[rows:], bool(step_counts({name: field}))
    values = readable(array) if varies and name in ("H", "D", "R", "r_mean") else None
    if values is not None and np.isnan(values).any():
        # NaN may stand for a missing reading's entries. Each run checks that against its y.
        _checked(name, rewrapped(field, _without_nan(name, values, len(shape))), infinite_r)
        return field
    if name in _COVARIANCES:
        array = check_covariance(name, array, rows=rows, infinite=name == "R" and infinite_r)
    else:
        rank, wanted = (2, "a matrix") if name in _MATRICES else (1, "a vector")
        if len(shape) not in (0, rank) or not array.size:
            fix = f"If it changes with time, wrap it: jkf.PerStep({name})."
            if rows:
                fix = "Give the PerStep one axis for time, and then the field's own."
            if isinstance(field, PerRun):
                fix = (
                    "Give one axis for the sequences, then one for time in a PerStep, then its own."
                )
            if varies and len(shape) < rank:
                fix = "For one row a step, as with regressors X, write X[:, None, :]."
                fix += " For one column, write X[:, :, None]."
            elif len(shape) < rank:
                fix = f"Write one row as [[a, b]] and one column as [[a], [b]]. {fix}"
            subject = f"Each row of {name}" if rows else name
            raise ValueError(f"{subject} must be {wanted} or a scalar, not of shape {shape}. {fix}")
        require_finite(name, array)
    return rewrapped(field, array)


def _without_nan(name: str, rows: np.ndarray, rank: int) -> np.ndarray:
    """Return per-step values with zeros for NaN, and for the covariances of a NaN variance."""
    unknown = np.isnan(rows)
    if name == "R" and rank == 2 and rows.shape[-2] == rows.shape[-1]:
        channels = np.diagonal(unknown, axis1=-2, axis2=-1)
        unknown = unknown | unknown.mT | channels[..., :, None] | channels[..., None, :]
    return np.where(unknown, 0, rows)


def row_shape(field: FieldLike) -> tuple[int, ...]:
    """Return the shape of a field at one step. For `Blocks`, that is the shape of all of them."""
    if isinstance(field, Blocks):
        return tuple(field.count * size for size in field.cov.shape)
    if isinstance(field, PerRun):
        return row_shape(field.u)[1:]
    return field.array.shape[1:] if isinstance(field, PerStep) else field.shape


def matrix_shape(field: FieldLike) -> tuple[int, ...]:
    """Return the shape of a matrix at one step."""
    return row_shape(field) or (1, 1)


def _require_shape(
    name: str, field: FieldLike, wanted: tuple[int | None, int | None], why: str
) -> None:
    def fits(shape: tuple[int, ...]) -> bool:
        return all(size in (None, got) for size, got in zip(wanted, shape, strict=True))

    if field is None or fits(shape := matrix_shape(field)):
        return
    expected = f"({wanted[0] or 'm'}, {wanted[1] or 'k'})"
    fix = f"It looks transposed: try {name}.T." if fits(shape[::-1]) else "Make the sizes agree."
    fix = fix if row_shape(field) else "A scalar stands for a 1 x 1 matrix."
    raise ValueError(f"{name} must have shape {expected}, as {why}, but it has {shape}. {fix}")


def require_size(name: str, field: FieldLike, size: int, why: str) -> None:
    """Refuse a noise covariance or mean that does not have `size` components."""
    if field is None:
        return
    shape = row_shape(field)
    if isinstance(field, Blocks) and shape[0] != size:
        raise ValueError(
            f"{name} must have {size} components, as {why}, but its {field.count} blocks of "
            f"{len(field.cov)} make {shape[0]}. Change the count or the block."
        )
    if (shape[0] if shape else size if name in _COVARIANCES else 1) != size:
        fix = f"If it changes with time, wrap it: jkf.PerStep({name})."
        raise ValueError(
            f"{name} must have {size} components, as {why}, but it has shape {shape}"
            + (" at each step." if isinstance(field, PerStep) else f". {fix}")
        )


def require_belief(name: str, belief: Any) -> None:
    """Refuse anything but a Gaussian, a Diffuse or a Stationary."""
    if not isinstance(belief, Belief):
        fix = "Pass its .last." if hasattr(belief, "last") else "Pass jkf.Gaussian(mean, cov)."
        if belief is Stationary:
            fix = "Write jkf.Stationary(), with the brackets."
        if isinstance(belief, tuple) and belief and isinstance(belief[0], Gaussian):
            fix = "jkf.update returns a pair: write belief, row = jkf.update(...)."
        raise TypeError(f"{name} must be a jkf.Gaussian, not a {type(belief).__name__}. {fix}")


def _checked_prior(prior: Any, n: int | None, space: Any) -> Any:
    if not isinstance(prior, PerRun):
        return checked_belief("prior", prior, n, space)
    stack = prior.u
    if isinstance(stack._spread, PartlyDiffuse):
        stack = plain_if_pinned(stack, always=n is None)
    checked = assemble(PerRun, u=stack)
    checked_belief("prior", one_run({"prior": checked})["prior"], n, space)
    return checked


def checked_belief(name: str, belief: Any, n: int | None, space: Any) -> Belief:
    """Return one belief with a full covariance. `n` is None for a nonlinear model."""
    if isinstance(belief, Stationary):
        if n is None:
            raise ValueError(
                f"{name} is Stationary, which needs a LinearModel. Use a jkf.Gaussian, such as the "
                "mean and covariance of a long run from jkf.simulate."
            )
        return belief
    if isinstance(belief, Gaussian) and isinstance(belief._spread, PartlyDiffuse):
        belief = plain_if_pinned(belief, always=n is None)
    if n is None and (isinstance(belief, Diffuse) or isinstance(belief._spread, PartlyDiffuse)):
        raise ValueError(
            f"{name} is Diffuse, which needs a LinearModel: an unknown state gives no point to "
            "linearise at. Use a wide jkf.Gaussian."
        )
    shape = (belief.n,) if isinstance(belief, Diffuse) else belief.mean.shape
    if len(shape) != 1 or n not in (None, shape[0]):
        batch = (
            "write prior=jkf.PerRun(prior), or use jax.vmap" if name == "prior" else "use jax.vmap"
        )
        fix = f"For a batch, {batch}." if len(shape) > 1 else "Give one entry per state."
        raise ValueError(
            f"{name} must describe one state of shape ({n or 'n'},), but its mean has shape "
            f"{shape}. {fix}"
        )
    if isinstance(belief, Diffuse):
        return belief
    size = error_size("state_space", space, belief.mean)
    if belief.cov.ndim and len(belief.cov) != size:
        raise ValueError(
            f"{name}.cov must have {size} components, as the state's error has, but it has shape "
            f"{belief.cov.shape}."
        )
    if belief.cov.ndim == 2:
        return belief
    cov = readable(belief.cov)
    if cov is None:
        return evolve(belief, cov=full(belief.cov, size))
    return evolve(belief, cov=on_device(np.diag(np.broadcast_to(cov, size))))
