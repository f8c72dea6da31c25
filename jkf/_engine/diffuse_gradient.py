"""The derivatives of the likelihood under a `Diffuse` prior.

Autodiff can follow the augmented filter, but that takes ten times as long to compile. Once a run
has found the start, there is a shorter formula with the same derivatives. Write the start as
estimate + W z, with z flat, and give it a finite variance too, which changes nothing. Then an
ordinary filter gives a likelihood that is quadratic in z, and z can be integrated out. With W about
the size of the start's uncertainty, those normal equations are well conditioned.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.records import select
from jkf._base.types import PyTree
from jkf._engine import driver, wide_start
from jkf._engine.batches import system_for
from jkf._engine.driver import Inputs, Row, Run
from jkf._engine.status import failed
from jkf._engine.validity import has_noiseless_reading
from jkf._engine.wide_start import Found
from jkf._gaussian.diffuse import Diffuse
from jkf._gaussian.spread import PartlyDiffuse, finite_cov
from jkf._linalg.factor import ldl
from jkf._linalg.products import diagonal, matmul, matvec, restrict, symmetrise
from jkf._linalg.sums import Sum
from jkf._linalg.tangents import derivative_only
from jkf._model.data import Data
from jkf._model.models import Model
from jkf._model.system import System
from jkf._step import step
from jkf._step.method import Plan
from jkf._step.step import State
from jkf._xla import control
from jkf._xla.loops import checkpointed_scan, in_any_run


def likelihood_runner(
    model: Model, data: Data, system: System, plan: Plan, add: Callable[[Row], PyTree] | None = None
) -> Callable[[Inputs], Run]:
    """Return a function that filters one sequence. Only its likelihood may be differentiated.

    The run may have no `last` state.
    """
    options: dict[str, PyTree] = {} if add is None else {"add": add}
    if not isinstance(model.prior, Diffuse) or plan.outliers is not None:
        return lambda inputs: driver.run(system, plan, inputs, **options)
    constant = system_for(*lax.stop_gradient((model, data)))

    def augmented(inputs: Inputs) -> Found:
        result = driver.run(constant, plan, inputs, **options)
        last = result.last.spread
        assert isinstance(last, PartlyDiffuse) and last.regression is not None
        start = last.regression.start
        return Found(result.log_likelihood, result.status, result.totals, start, last.collapsed)

    def values(inputs: Inputs) -> Found:
        if not wide_start.applies(model, data, plan):
            return augmented(inputs)
        quick = wide_start.run(constant, plan, inputs, add or (lambda row: None))
        if plan.provisional:
            return quick
        unsure = ~quick.status.ok
        return control.cond(
            in_any_run(unsure), lambda: select(unsure, augmented(inputs), quick), lambda: quick
        )

    def run(inputs: Inputs) -> Run:
        found = values(lax.stop_gradient(inputs))
        change = derivative_only(_likelihood(system, plan, inputs, found))
        value = found.log_likelihood + jnp.where(failed(found.status), 0, change)
        return Run(None, value, found.status, None, found.totals, None)  # type: ignore[arg-type]

    return run


def _noise_scale(system: System, varying: dict[str, Array]) -> Array:
    """Return the variance that process noise first gives each state, directly or through F."""

    def largest(name: str) -> Array:
        if name in system.motion.constant:
            return jnp.abs(system.motion.constant[name])
        return jnp.abs(jax.vmap(lambda row: system.motion.shaped(name, row))(varying[name])).max(0)

    F, variances = lax.stop_gradient((largest("F"), diagonal(largest("Q"))))
    return control.fori_loop(
        1, len(F), lambda _, v: jnp.where(v > 0, v, matvec(F * F, v)), variances
    )


def _scaled_start(system: System, inputs: Inputs, found: Found) -> tuple[State, Array, Array]:
    """Return the belief at the first row given z = 0, its derivative in z, and z's known parts."""
    prior = system.prior._spread
    assert isinstance(prior, PartlyDiffuse)
    estimate, root, known = found.start
    variances = jnp.square(root).sum(1)
    # A nearly exact reading leaves a variance so small that its derivatives would cancel.
    floor = matvec(prior.directions.T, _noise_scale(system, inputs.varying))
    noiseless = has_noiseless_reading(system.sensor, inputs.varying)
    variances = jnp.where(noiseless & (floor > 0), floor, variances + floor)
    # A start that never collapsed is ill-conditioned, and as a finite variance would lose digits.
    widen = found.collapsed | noiseless
    W = jnp.where(widen & known.all(), jnp.diag(jnp.sqrt(variances)), root)
    effect = matmul(prior.directions, W)
    cov = finite_cov(prior) + jnp.where(widen, matmul(effect, effect.T), 0)
    return State(system.prior.mean + matvec(prior.directions, estimate), cov), effect, known


def _likelihood(system: System, plan: Plan, inputs: Inputs, found: Found) -> Array:
    """Return the log-likelihood, up to a constant."""
    start, effect, known = _scaled_start(system, inputs, found)
    form, steps = plan.base_form, inputs.y.shape[0]

    def body(carry: PyTree, row: tuple[Array, Inputs]) -> tuple[PyTree, None]:
        (state, effect, sums), (is_first, now) = carry, row
        f, h = (equation.at(now.varying, now.u) for equation in (system.motion, system.sensor))
        moved = step.predict(plan, form, f, state)[0], f.times(effect)
        state, effect = select(is_first, (state, effect), moved)
        state, evidence = step.update(plan, form, h, state, now.y, now.present)
        seen = matmul(jnp.where(evidence.seen[:, None], evidence.sensor.matrix, 0), effect)
        weighted = matmul(evidence.sensitivity, effect).T
        terms = (
            evidence.log_likelihood,
            matvec(weighted, evidence.innovation),
            matmul(weighted, seen),
        )
        return (state, effect - matmul(evidence.gain, seen), sums.add(terms)), None

    zeros = jnp.zeros(len(known), effect.dtype)
    sums = Sum.zeros_like((zeros[0], zeros, np.diag(np.zeros(len(known), effect.dtype))))
    carry = start._replace(spread=form.lift(start.spread)), effect, sums
    scan = checkpointed_scan if driver.is_long(system, steps) else control.scan
    value, gradient, information = scan(body, carry, (jnp.arange(steps) == 0, inputs))[0][2].value
    factors = ldl(restrict(symmetrise(information), known))
    return value + (factors.distance(gradient) - factors.log_det) / 2
