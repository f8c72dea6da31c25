"""`steady_state`: the covariances and gain that a time-invariant filter settles to."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.arrays import float_type, readable
from jkf._base.records import Record
from jkf._base.types import ArrayLike, InputsLike
from jkf._base.verbs import verb
from jkf._engine.status import Cause, Status, announce, computed_with, status_of
from jkf._engine.validity import invalid_field
from jkf._gaussian.covariance import full
from jkf._linalg.products import diagonal, sandwich
from jkf._model.models import LinearModel, is_checked, per_step_fields, require_model
from jkf._model.wrappers import Blocks, without_blocks
from jkf._steady import riccati
from jkf._steady.fixed_gain import Tracked, track
from jkf._steady.status import SteadyStatus
from jkf._step.sensors import masked


class SteadyState(Record):
    """What a filter settles to. If `status` is not ok, the four matrices are NaN.

    Attributes:
        predicted_cov: P, the covariance before a measurement, (n, n).
        cov: the covariance after it, (n, n).
        gain: K = P H' S^-1, (n, m); 0 for a channel of infinite variance.
        innovation_cov: S = H P H' + R, (m, m).
        status: a `Status`, whose text names the mode at fault. Its `step` is 0 if there is one.
    """

    predicted_cov: Array
    cov: Array
    gain: Array
    innovation_cov: Array
    status: Status
    _model: LinearModel

    def filter(self, y: ArrayLike, u: InputsLike = None) -> Tracked:
        """Filter with the steady gain at every row, from the mean of the model's prior.

        Without gaps, the means are those of `jkf.filter` from a prior whose covariance is `cov`.
        A missing channel corrects nothing and the others keep their gains, so with frequent gaps
        use `jkf.filter`, whose gain adapts.

        Args:
            y: measurements, as for `jkf.filter`.
            u: inputs, as for `jkf.filter`.

        Returns:
            A record of `mean`, (T, n); `innovation`, (T, m); and `status`.

        Examples:
            >>> model = jkf.LinearModel(F=1, Q=1, H=1, R=2, prior=jkf.Gaussian(0, 1))
            >>> jkf.steady_state(model).filter([4.0, 4.0]).mean[:, 0].round().tolist()
            [2.0, 3.0]
        """
        if self.gain.ndim != 2:
            raise ValueError(
                f"This is a stack of steady states, with gains of shape {self.gain.shape}. "
                "Call filter inside jax.vmap."
            )
        if readable(self.status.step) is not None and not self.status:
            raise ValueError(f"There is no gain to filter with, as the model has {self.status}")
        steady = self.gain, self.predicted_cov, self.cov, self.innovation_cov
        return track(self._model, steady, y, u)


@verb
def steady_state(model: LinearModel) -> SteadyState:
    """Return the covariances and gain that the filter of a time-invariant model settles to.

    The predicted covariance is the stabilising solution of the discrete Riccati equation

        P = F P F' + Q - F P H' (H P H' + R)^-1 H P F',

    the one under which the filter's errors die away. It needs (F, H) to be detectable, and noise
    to reach every mode on the unit circle. F may be unstable, and F, Q and R singular. Derivatives
    come from the equation, not from the iterations that solve it.

    Args:
        model: a `LinearModel` whose F, Q, H and R are constant. Its prior plays no part.

    Returns:
        A `SteadyState`. If there is none, its `status` says why, and outside `jit` also warns.

    Examples:
        >>> model = jkf.LinearModel(F=2, Q=0, H=1, R=1, prior=jkf.Gaussian(0, 1))
        >>> round(jkf.steady_state(model).predicted_cov.item(), 3)
        3.0
    """
    require_model(model)
    if not isinstance(model, LinearModel):
        raise TypeError(
            "model must be a jkf.LinearModel, not a NonlinearModel, whose gain depends on the "
            "state. Linearise it at an operating point with jax.jacfwd."
        )
    if varying := [name for name in "FQHR" if name in per_step_fields(model)]:
        raise ValueError(
            f"model.{varying[0]} is a PerStep, but a steady state needs constant F, Q, H and R. "
            f"Choose one value with model.replace({varying[0]}=...)."
        )
    matrices, status = _solve(model.F, model.Q, model.H, model.R, not is_checked(model))
    announce(status, "steady_state")
    return SteadyState(**matrices, status=status, _model=model)


@functools.partial(jax.jit, static_argnums=4)
def _solve(
    F: Array, Q: Array | Blocks, H: Array, R: Array | Blocks, validate: bool
) -> tuple[dict[str, Array], Status]:
    Q, R = without_blocks(Q), without_blocks(R)
    dtype = float_type(F, Q, H, R)
    F, H = (jnp.atleast_2d(matrix).astype(dtype) for matrix in (F, H))
    Q, R = full(Q.astype(dtype), len(F)), full(R.astype(dtype), len(H))
    declared = riccati.Problem(F, Q, *masked(H, R, diagonal(R) != np.inf))
    values = lax.stop_gradient(declared)
    found = riccati.search(values)
    invalid = invalid_field({"Q": Q, "R": R}) if validate else jnp.int32(0)
    found = found._replace(ok=found.ok & (invalid == 0))
    problem, P = riccati.stand_in_unless(found.ok, declared, found.cov)
    P = riccati.with_derivative(problem, P)
    update = riccati.update_at(problem, P)
    matrices = dict(
        predicted_cov=P,
        cov=update.cov,
        gain=update.gain,
        innovation_cov=sandwich(jnp.where(found.ok, H, 0), P, R),
    )
    cause = jnp.where(found.singular, int(Cause.SINGULAR), int(Cause.OVERFLOW))
    plain = status_of(jnp.where(found.ok, 0, jnp.where(invalid > 0, invalid, cause)), 0)
    status = computed_with(SteadyStatus(plain.step, plain._cause, values, found.closed_loop), dtype)
    return {name: jnp.where(found.ok, a, jnp.nan) for name, a in matrices.items()}, status
