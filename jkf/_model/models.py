"""The two kinds of model."""

from collections.abc import Callable
from typing import Any, Self

from jax import Array

from jkf._base import options
from jkf._base.arrays import readable
from jkf._base.records import AnyRecord, Record, assemble, fields_of, is_traced, static
from jkf._base.types import FieldLike, PyTree
from jkf._gaussian.diffuse import Belief
from jkf._gaussian.gaussian import Gaussian
from jkf._model import declare
from jkf._model.runs import own_fields, require_shared
from jkf._model.stationary import is_stationary
from jkf._model.wrappers import Blocks, PerStep
from jkf.spaces import Space

Field = Array | PerStep


def _with_changes(model: Record, changes: dict[str, PyTree]) -> dict[str, PyTree]:
    return options.with_changes(model, fields_of(model), changes)


def _fill(model: AnyRecord, fields: dict[str, PyTree], checked: bool) -> AnyRecord:
    """Set a model's fields, and note whether the checks could read its covariances."""
    prior = fields["prior"]
    checked = checked and not is_traced((fields["Q"], fields["R"], prior))
    if own_fields(fields).keys() & {"F", "B", "prior"}:  # only the first sequence's was checked
        checked = False
    if is_stationary(prior):  # it depends on these too
        checked = checked and not is_traced((fields["F"], fields["B"]))
    if checked and isinstance(prior, Gaussian):  # it may have been made under jit, unchecked
        cov = readable(prior.cov)
        checked = cov is not None and bool((cov.diagonal() >= 0).all())
    vars(model).update(fields, _checked=checked)
    return model


def is_checked(model: Record) -> bool:
    """Say whether Q, R and the prior are known to be valid. A copy that JAX makes is not."""
    return vars(model).get("_checked", False)


class LinearModel(Record):
    """A linear-Gaussian model, whose prior is on x_0, before any data.

        x_k = F x_{k-1} + B u_k + w_k,    w_k ~ N(q_mean, Q)
        y_k = H x_k + D u_k + v_k,        v_k ~ N(r_mean, R)

    Wrap any field but the prior in `PerStep` to make it change with time, and any field in `PerRun`
    to make it differ between the sequences of a batch. A scalar stands for a 1 x 1 matrix.
    A covariance is a matrix, a vector of variances, one variance for every axis or
    `Blocks`, and may be singular.

    Args:
        F: the transition, (n, n).
        Q: the covariance of the process noise.
        H: the measurement matrix, (m, n).
        R: the covariance of the measurement noise. A channel of infinite variance is ignored.
        prior: a `Gaussian`, a `Diffuse` or `Stationary()`.
        B: the input's effect on the state, (n, k).
        D: the input's effect on the measurement, (m, k).
        q_mean: the mean of the process noise, (n,).
        r_mean: the mean of the measurement noise, (m,).
    """

    F: Field
    Q: Field | Blocks
    H: Field
    R: Field | Blocks
    prior: Belief
    B: Field | None
    D: Field | None
    q_mean: Field | None
    r_mean: Field | None

    def __init__(
        self,
        *,
        F: FieldLike,
        Q: FieldLike,
        H: FieldLike,
        R: FieldLike,
        prior: Belief,
        B: FieldLike = None,
        D: FieldLike = None,
        q_mean: FieldLike = None,
        r_mean: FieldLike = None,
    ) -> None:
        fields = dict(F=F, Q=Q, H=H, R=R, prior=prior, B=B, D=D, q_mean=q_mean, r_mean=r_mean)
        _fill(self, declare.linear(fields, fields), checked=True)

    def replace(self, **changes: PyTree) -> Self:
        """Return a copy with some fields changed, and checked."""
        fields = declare.linear(_with_changes(self, changes), changes)
        return _fill(assemble(type(self)), fields, is_checked(self))


class NonlinearModel(Record):
    """A model given by two functions, written with `jax.numpy`. Their Jacobians are automatic.

        x_k = f(x_{k-1}, u_k) + w_k   or   f(x_{k-1}, u_k, w_k),    w_k ~ N(q_mean, Q)
        y_k = h(x_k, u_k) + v_k       or   h(x_k, u_k, v_k),        v_k ~ N(r_mean, R)

    `f` and `h` get one row of `u`, or None. They may be callable pytrees, such as
    `jax.tree_util.Partial`, whose numbers can then change without recompiling.

    Args:
        f: the transition.
        Q: the covariance of the process noise, written as for a `LinearModel`.
        h: the measurement function.
        R: the covariance of the measurement noise.
        prior: the `Gaussian` of x_0.
        noise_in_f: whether the noise is f's third argument. Its size is then that of Q.
        noise_in_h: whether the noise is h's third argument. Its size is then that of R.
        state_space: where states live (see `jkf.spaces`); by default plain vectors.
        measurement_space: where measurements live.
        q_mean: the mean of the process noise.
        r_mean: the mean of the measurement noise.
    """

    f: Callable[..., PyTree]
    Q: Field | Blocks
    h: Callable[..., PyTree]
    R: Field | Blocks
    prior: Gaussian
    noise_in_f: bool = static()
    noise_in_h: bool = static()
    state_space: Space | None
    measurement_space: Space | None
    q_mean: Field | None
    r_mean: Field | None

    def __init__(
        self,
        *,
        f: Callable[..., PyTree],
        Q: FieldLike,
        h: Callable[..., PyTree],
        R: FieldLike,
        prior: Gaussian,
        noise_in_f: bool = False,
        noise_in_h: bool = False,
        state_space: Space | None = None,
        measurement_space: Space | None = None,
        q_mean: FieldLike = None,
        r_mean: FieldLike = None,
    ) -> None:
        fields = dict(f=f, Q=Q, h=h, R=R, prior=prior, q_mean=q_mean, r_mean=r_mean)
        fields |= dict(noise_in_f=noise_in_f, noise_in_h=noise_in_h)
        fields |= dict(state_space=state_space, measurement_space=measurement_space)
        _fill(self, declare.nonlinear(fields, fields), checked=True)

    def replace(self, **changes: PyTree) -> Self:
        """Return a copy with some fields changed, and checked."""
        fields = declare.nonlinear(_with_changes(self, changes), changes)
        return _fill(assemble(type(self)), fields, is_checked(self))


Model = LinearModel | NonlinearModel


def require_model(model: Any, name: str = "model") -> None:
    """Refuse anything but one model, with no `PerRun` field."""
    if not isinstance(model, LinearModel | NonlinearModel):
        hint = " Pass its .model." if hasattr(type(model), "model") else ""
        hint = getattr(type(model), "_instead", hint)
        raise TypeError(
            f"{name} must be a jkf.LinearModel or a jkf.NonlinearModel, not a "
            f"{type(model).__name__}.{hint}"
        )
    require_shared(model, name)
    stacked = isinstance(model.prior, Gaussian) and model.prior.mean.ndim > 1
    if stacked or (isinstance(model, LinearModel) and len(declare.matrix_shape(model.F)) != 2):
        raise ValueError(
            f"{name} must be one model, but it is a stack of them. Map over it with jax.vmap, or "
            "pick one with jax.tree.map(lambda a: a[k], models)."
        )


def per_step_fields(model: Model) -> dict[str, Array]:
    """Return the rows of every field that changes with time."""
    return {name: field.array for name, field in vars(model).items() if isinstance(field, PerStep)}
