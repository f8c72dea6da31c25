"""A shortcut for the likelihood of a large time series model under a `Diffuse` prior.

The augmented filter solves for the unknown start on every row until it is pinned, at O(n^3) a row.
A likelihood needs that only once. So this gives the unknown states a finite variance and runs the
ordinary filter. That likelihood is quadratic in the prior's mean z. Integrating z out gives the
diffuse likelihood exactly, whatever the variance was.

The integral takes normal equations, which are accurate only if the data determines the start well.
The shortcut tests that, and otherwise leaves the run to the augmented filter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.records import evolve
from jkf._base.types import PyTree
from jkf._engine import driver
from jkf._engine.driver import Inputs, Row
from jkf._engine.failures import term_or_nan
from jkf._engine.status import Cause, Status, first_of, status_of
from jkf._engine.validity import invalid_model
from jkf._gaussian.diffuse import Diffuse
from jkf._gaussian.gaussian import LOG_TWO_PI, belief
from jkf._gaussian.spread import PartlyDiffuse, finite_cov
from jkf._linalg.factor import reciprocal
from jkf._linalg.products import diagonal, matmul, matvec, outer
from jkf._model.data import Data
from jkf._model.structural import StructuralModel
from jkf._model.system import Map, System
from jkf._step import step
from jkf._step.method import Plan
from jkf._step.step import Evidence, State
from jkf._xla import control
from jkf._xla.limits import STORED_NUMBERS, is_small

_WIDTH = 100.0  # the finite variance, as a multiple of one row's noise
_CONDITION = 1e4  # of the normal equations, at most
_ACCURACY = 1e-11  # the share of the likelihood that cancellation may cost


class Found(NamedTuple):
    """What a run gives to a likelihood and its derivatives."""

    log_likelihood: Array
    status: Status
    totals: PyTree
    start: tuple[Array, Array, Array]  # as in `Regression`
    collapsed: Array  # whether the start is well conditioned


def applies(model: object, data: Data, plan: Plan) -> bool:
    """Say whether the shortcut can take this run, and would repay its compiling."""
    if not isinstance(model, StructuralModel) or not isinstance(model.prior, Diffuse):
        return False
    n, steps, channels = model.prior.n, *data.y.shape[-2:]
    plain = plan.base_form.carries_covariance and plan.outliers is None and channels == 1
    fits = isinstance(steps, int) and n < steps < STORED_NUMBERS / n
    return plain and fits and data.y.dtype == np.float64 and not is_small(n)


def run(system: System, plan: Plan, inputs: Inputs, add: Callable[[Row], PyTree]) -> Found:
    """Filter one sequence of one channel. Unless the status is ok, the result means nothing."""
    first, later = (jax.tree.map(lambda a, k=k: a[k], inputs) for k in (0, slice(1, None)))
    f, h = (equation.at(first.varying, first.u) for equation in (system.motion, system.sensor))
    prior = system.prior._spread
    assert isinstance(prior, PartlyDiffuse)
    guess, deviations = _scales(system, inputs, f, prior.directions)
    effect = prior.directions * deviations[None, :]
    mean = system.prior.mean + matvec(prior.directions, guess)

    # A diffuse prior describes the first row, so that row has no prediction.
    state = State(mean, finite_cov(prior) + matmul(effect, effect.T))
    state, evidence = step.update(plan, plan.base_form, h, state, first.y, first.present)
    rest = driver.run(
        system._replace(prior=belief(*state)),
        evolve(plan, validate=False),
        later,
        keep=lambda row: _kept(row.evidence),
        add=add,
    )
    rows = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), _kept(evidence), rest.kept)
    whitened = _effects_on_innovations(f, effect, rows)
    information, pull = matmul(whitened.T, whitened), matvec(whitened.T, rows.error)

    eye, unknown = jnp.eye(len(pull), dtype=pull.dtype), len(pull)
    factor = lax.linalg.cholesky(information, symmetrize_input=False)
    root = lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True).T
    shift = matvec(root.T, pull)
    gain = (shift * shift).sum() / 2
    value = term_or_nan(evidence) + rest.log_likelihood + gain + unknown * LOG_TWO_PI / 2
    value += jnp.log(deviations / diagonal(factor)).sum()
    # The finite variance keeps the eigenvalues of the information under 1.
    condition = jnp.square(root).sum(1).max()
    rounding = jnp.finfo(value.dtype).eps * condition * gain
    sure = (condition < _CONDITION) & (rounding < _ACCURACY * (jnp.abs(value) + len(whitened)))
    status = first_of(rest.status, invalid_model(system, plan, inputs.varying))
    status = first_of(status, status_of(~sure * int(Cause.OVERFLOW), 0))

    # The start's own covariance is that of z, less the finite variance. Either has the right size.
    start = guess + deviations * matvec(root, shift), deviations[:, None] * root
    return Found(value, status, rest.totals, (*start, jnp.ones(unknown, bool)), jnp.asarray(True))


def _scales(system: System, inputs: Inputs, f: Map, directions: Array) -> tuple[Array, Array]:
    """Return a first guess at the unknown states, and a standard deviation for each."""

    def sensor(varying: dict[str, Array]) -> tuple[Array, Array]:
        h = system.sensor.at(varying, None)
        assert h.matrix is not None
        return h.matrix[0], diagonal(h.cov)[0]

    present = inputs.present[:, 0]
    H, R = jax.vmap(sensor, axis_size=len(present))(inputs.varying)
    sizes = jnp.where(present[:, None], jnp.abs(H), 0).max(0)
    sizes = jnp.where(sizes > 0, sizes, 1)  # the states that y does not show are in its units
    noise = jnp.where(present, R, jnp.inf).min() + (diagonal(f.cov) * sizes * sizes).sum()
    deviations = jnp.sqrt(_WIDTH * noise) / matvec(directions.T, sizes)
    # An offset in y would cancel in the integral. So a level, or a like state, starts at y.
    row = jnp.argmax(present)
    assert f.matrix is not None
    steady = (diagonal(f.matrix) == 1) & (~present[:, None] | (H[row][None, :] == H)).all(0)
    weights = matvec(directions.T, jnp.where(steady, H[row], 0))
    chosen = (jnp.arange(len(weights)) == jnp.argmax(weights != 0)) & (weights != 0)
    return jnp.where(present[row], inputs.y[row, 0], 0) * reciprocal(weights, chosen), deviations


class _Kept(NamedTuple):
    """One row of the ordinary filter. All are 0 where y is missing."""

    gain: Array
    H: Array
    weight: Array  # 1 / sqrt(S)
    error: Array  # the innovation times that


def _kept(evidence: Evidence) -> _Kept:
    seen = evidence.seen[0]
    weight = reciprocal(jnp.sqrt(evidence.pivots[0]), seen)
    H = jnp.where(seen, evidence.sensor.matrix[0], 0)
    return _Kept(evidence.gain[:, 0], H, weight, weight * evidence.innovation[0])


def _effects_on_innovations(f: Map, effect: Array, rows: _Kept) -> Array:
    """Return each whitened prediction's derivative in z, given that of the first row's state."""

    def body(effect: Array, row: _Kept) -> tuple[Array, Array]:
        seen = matvec(effect.T, row.H)
        return f.times(effect - outer(row.gain, seen)), row.weight * seen

    return control.scan(body, effect, rows)[1]
