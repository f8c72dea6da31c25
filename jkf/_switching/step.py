"""One row of the IMM: mix the modes' beliefs, run the ordinary step on each, and weigh them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base.records import evolve
from jkf._gaussian.spread import finite_cov
from jkf._linalg.factor import ldl
from jkf._linalg.products import as_matrix, diagonal, matmul, matvec, outer, restrict, sandwich
from jkf._model.system import Map
from jkf._step import step
from jkf._step.method import Plan
from jkf._step.outliers.rules import only_skips
from jkf._step.protocols import Affine
from jkf._step.sensors import difference, masked
from jkf._step.step import Evidence, State
from jkf._switching import chain
from jkf._switching.mixture import Modes, average, centre, merge, stack
from jkf._switching.status import ModeCause
from jkf.spaces import Angles


class Weighed(NamedTuple):
    """What an update computed, apart from the new belief."""

    by_mode: list[Evidence]
    log_likelihood: Array
    weights: Array | None  # that an outlier rule gave the channels, over all the modes

    @property
    def cause(self) -> Array:
        """Why the modes' likelihoods cannot be compared, or 0."""
        seen = jnp.stack([evidence.seen for evidence in self.by_mode])
        return (seen != seen[:1]).any() * jnp.int32(ModeCause.DIFFERENT_CHANNELS)

    @property
    def outline(self) -> Evidence:
        """Evidence in which only the channels, their weights and the likelihood are the row's."""
        return self.by_mode[0]._replace(log_likelihood=self.log_likelihood, weights=self.weights)


def predict(
    plan: Plan, fs: Sequence[Map], transition: Array, modes: Modes
) -> tuple[Modes, Modes, list[Affine]]:
    """Return the mixed beliefs from which the modes start, their predictions, and each one's F."""
    chances, origins = chain.predict(modes.chances, transition)
    states = jax.vmap(lambda weights: merge(fs[0].source, weights, modes.states), 1)(origins)
    mixed = Modes(states, chances)
    moved = [
        step.predict(plan, plan.base_form, *pair) for pair in zip(fs, mixed.each(), strict=True)
    ]
    return mixed, Modes(stack([state for state, _ in moved]), chances), [f for _, f in moved]


def update(
    plan: Plan, hs: Sequence[Map], modes: Modes, y: Array, present: Array, *, kept: bool = True
) -> tuple[Modes, Weighed]:
    """Condition each mode on one row, and weigh the modes by their likelihoods."""
    form, before = plan.base_form, modes.each()
    results = [
        step.update(plan, form, h, state, y, present, always_linearise=kept)
        for h, state in zip(hs, before, strict=True)
    ]
    chances, log_likelihood = _weigh(modes, results)
    weights, seen = results[0][1].weights, results[0][1].seen
    if weights is not None:
        by_mode = stack([evidence.weights for _, evidence in results])
        weights = 1 - average(chances.values, 1 - by_mode)
        if only_skips(plan.outliers):
            # A gate is shared: every mode uses a reading that passes in any one of them. Otherwise
            # a quiet mode would refuse the very readings that tell against it.
            weights = jnp.where(modes.chances.possible[:, None], by_mode, 0).max(0)
            results = [
                _with_channels(plan, h, state, evidence, weights)
                for h, state, (_, evidence) in zip(hs, before, results, strict=True)
            ]
            chances, of_used = _weigh(modes, results)
            # A skipped reading still pays the gate's cost, so tuning cannot gain by skipping it.
            log_likelihood = jnp.where((seen & (weights == 0)).any(), log_likelihood, of_used)
    weighed = Weighed(
        [one for _, one in results], jnp.where(seen.any(), log_likelihood, 0), weights
    )
    return Modes(stack([state for state, _ in results]), chances), weighed


def _weigh(modes: Modes, results: list[tuple[State, Evidence]]) -> tuple[chain.Chances, Array]:
    return chain.update(modes.chances, jnp.stack([one.log_likelihood for _, one in results]))


def _with_channels(
    plan: Plan, h: Map, state: State, judged: Evidence, weights: Array
) -> tuple[State, Evidence]:
    """Repeat an update in the error's coordinates, on the channels whose weight is not zero."""
    used, flat = judged.seen & (weights > 0), Angles()
    H, R = masked(judged.sensor.matrix, judged.sensor.noise, used)
    linear = Map(lambda dx: matvec(H, dx), R, None, False, H, flat, flat)
    error = State(jnp.zeros_like(H[0]), state.spread)
    plain = evolve(plan, outliers=None)
    (shift, spread), again = step.update(
        plain, plan.base_form, linear, error, judged.innovation, used
    )
    same = {name: getattr(judged, name) for name in ("sensor", "innovation", "seen")}
    evidence = again._replace(**same, singular=again.singular | judged.singular, weights=weights)
    return State(h.source.plus(state.mean, shift), spread), evidence


def overall_sensor(h: Map, predicted: Modes, overall: State, sensors: Sequence[Affine]) -> Affine:
    """Return the linear sensor that gives the mixture's own mean of y, S and Cov(x, y).

    It is the regression of y on x over all the modes. `overall` is the merged prediction.
    """
    weights, values = predicted.chances.values, jnp.stack([one.value for one in sensors])
    value, y_errors = centre(h.target, weights, values)
    x_errors = jax.vmap(h.source.minus, (0, None))(predicted.states.mean, overall.mean)
    covs, Hs = jax.vmap(finite_cov)(predicted.states.spread), stack([s.matrix for s in sensors])
    Rs = jnp.stack([as_matrix(one.noise) for one in sensors])
    finite = jax.vmap(diagonal)(Rs).max(0) != jnp.inf
    Rs = jax.vmap(lambda R: restrict(R, finite, 0))(Rs)

    def left_by(H: Array) -> tuple[Array, Array]:
        """Return Cov(y - H x, x) and Cov(y - H x)."""

        def one(own: Array, R: Array, P: Array, dx: Array, dy: Array) -> tuple[Array, Array]:
            offset = dy - matvec(H, dx)
            cross = matmul(own - H, P) + outer(offset, dx)
            return cross, sandwich(own - H, P, R + outer(offset, offset))

        cross, noise = jax.vmap(one)(Hs, Rs, covs, x_errors, y_errors)
        return average(weights, cross), average(weights, noise)

    H = Hs[0] + average(weights, Hs - Hs[:1])  # exact if the modes share one H
    H += ldl(finite_cov(overall.spread)).solve(left_by(H)[0].T).T
    ignored = as_matrix(jnp.where(finite, 0, jnp.inf).astype(H.dtype))
    return Affine(value, H, left_by(H)[1] + ignored)


def overall_evidence(
    plan: Plan, h: Map, predicted: Modes, overall: State, weighed: Weighed, y: Array, present: Array
) -> Evidence:
    """Return a row's innovation and NIS, against the mixture's mean and covariance of y."""
    sensor = overall_sensor(h, predicted, overall, [one.sensor for one in weighed.by_mode])
    innovation, seen = difference(h, y, present, sensor.value)
    one = plan.base_form.update(overall.spread, *masked(*sensor[1:], seen), innovation)
    dof = seen.sum(dtype=jnp.int32)
    return weighed.outline._replace(
        sensor=sensor, innovation=innovation, gain=one.gain, nis=one.nis, dof=dof
    )
