"""The posterior Cramér-Rao bound: no estimator's mean squared error is below it.

With additive Gaussian noise, the information about the state follows

    J_k = (Q + F (J_{k-1} + A)^-1 F')^-1 + H' R^-1 H + B

where F and H are the Jacobians averaged over the true trajectories, and A and B are what their
scatter adds: A = E[dF' Q^-1 dF] and B = E[dH' R^-1 dH]. That is a Kalman filter's recursion with
two more readings a row. Written so, it takes a singular Q, R or prior, provided that the Jacobians
vary only in the directions that have noise.

References:
    Tichavský, Muravchik and Nehorai, "Posterior Cramér-Rao bounds for discrete-time nonlinear
    filtering", IEEE Transactions on Signal Processing 46(5), 1998.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jkf._base.arrays import readable
from jkf._base.sharding import sharded
from jkf._base.types import PyTree
from jkf._consistency.ensemble import Job, systems
from jkf._engine.validity import invalid_model
from jkf._gaussian.covariance import standard_normal
from jkf._gaussian.spread import Spread, cov_of
from jkf._inference.simulation import draw
from jkf._linalg.factor import ldl, root
from jkf._linalg.products import as_matrix, diagonal, matmul, matvec, restrict
from jkf._linalg.sums import Sum
from jkf._linalg.tangents import negligible
from jkf._model.models import LinearModel, NonlinearModel
from jkf._model.system import Map, System, is_curved
from jkf._step.forms import FORMS
from jkf._step.linearisers.taylor import Taylor
from jkf._step.sensors import masked
from jkf._switching.model import SwitchingModel
from jkf._xla import control

_UNDEFINED = "bound=True is not defined for {name}, as "


def require_defined(truth: object, name: str) -> None:
    """Refuse a source of data that has no bound. `name` is the argument that gave it."""
    why = None
    if isinstance(truth, SwitchingModel):
        why = (
            "it is a SwitchingModel, whose mode has no derivative. For the bound in one mode, "
            f"pass source={name}.models[k]."
        )
    elif not isinstance(truth, LinearModel | NonlinearModel):
        why = "a function has no density to differentiate. Pass the true model as source."
    elif isinstance(truth, NonlinearModel):
        for function, cov in ("f", "Q"), ("h", "R"):
            if getattr(truth, f"noise_in_{function}"):
                why = (
                    f"with noise_in_{function}=True the density of its noise is not known. If "
                    f"the noise adds through a constant G, use {cov}=jkf.noise.projected(G, cov)."
                )
        for space in "state_space", "measurement_space":
            if is_curved(getattr(truth, space)):
                why = f"its {space} may be curved. Use plain vectors, or jkf.spaces.Angles."
    if why is not None:
        raise ValueError(_UNDEFINED.format(name=name) + why)


class Scatter(NamedTuple):
    """Sums over the runs of how a Jacobian differs from the first run's. Each has a row a step."""

    gaps: Array
    information: Array  # gap' noise^-1 gap
    noiseless: Array  # how many gaps lie in a direction that has no noise


def _truth(job: Job) -> System:
    source = systems(job)[1]
    assert isinstance(source, System)
    return source


def _inputs(job: Job, index: Array) -> PyTree:
    return (
        jax.tree.map(lambda a: a[jnp.minimum(index, len(a) - 1)], job.u) if job.per_run else job.u
    )


def _jacobians(job: Job, truth: System, index: Array) -> tuple[Array, Array]:
    """Return each row's F and H along one run of the study."""
    key, u, prior = jax.random.fold_in(job.key, index), _inputs(job, index), truth.prior

    def jacobian(g: Map, x: Array) -> Array:
        return Taylor().transition(g, x, prior.cov).matrix if g.matrix is None else g.matrix

    def row(varying: PyTree, u: PyTree, before: Array, after: Array) -> tuple[Array, Array]:
        f, h = truth.motion.at(varying, u), truth.sensor.at(varying, u)
        return jacobian(f, before), jacobian(h, after)

    states = draw(key, truth, u, job.steps)[0]
    # Only the first row's F needs x_0, and only its average. So any draw of it serves.
    normals = standard_normal(jax.random.fold_in(key, 1), prior.mean.shape, job.dtype)
    start = truth.motion.space.plus(prior.mean, matvec(root(prior.cov), normals))
    return jax.vmap(row)(truth.varying, u, jnp.concatenate([start[None], states[:-1]]), states)


def _noises(job: Job, truth: System) -> tuple[Array, Array]:
    """Return each row's Q and R, as matrices."""

    def row(varying: PyTree, u: PyTree) -> tuple[Array, Array]:
        f, h = truth.motion.at(varying, u), truth.sensor.at(varying, u)
        return f.cov, as_matrix(h.cov)

    return jax.vmap(row, axis_size=job.steps)(truth.varying, _inputs(job, jnp.int32(0)))


def _scatter(noise: Array, first: Array, jacobians: Array, wanted: Array) -> Scatter:
    """Sum one row over a block of runs."""
    finite = diagonal(noise) != jnp.inf
    factors = ldl(restrict(noise, finite))

    def one(jacobian: Array, wanted: Array) -> Scatter:
        gap = jnp.where(wanted & finite[:, None], jacobian - first, 0)
        white, parts = matmul(factors.whitener, gap), matmul(factors.inverse, gap)
        terms = matmul(jnp.abs(factors.inverse), jnp.abs(jacobian) + jnp.abs(first))
        outside = ~factors.kept[:, None] & (jnp.abs(parts) > negligible(gap.dtype) * terms)
        return Scatter(gap, matmul(white.T, white), outside.any().astype(gap.dtype))

    return jax.tree.map(lambda a: a.sum(0), jax.vmap(one)(jacobians, wanted))


@jax.jit
def scatters(job: Job, first: Array) -> tuple[Scatter, Scatter]:
    """Sum the scatter of F and of H over the job's blocks on each device, from run `first` on."""

    def on_device(job: Job, start: Array) -> tuple[Scatter, Scatter]:
        truth = _truth(job)
        along = jax.jit(lambda index: _jacobians(job, truth, index), inline=True)
        noises, firsts = _noises(job, truth), along(jnp.int32(0))

        @jax.jit
        @jax.checkpoint
        def block(number: Array) -> PyTree:
            indices = start[0] + number * job.block + jnp.arange(job.block, dtype=jnp.int32)
            if str(jax.random.key_impl(job.key)) == "threefry2x32":
                jacobians = jax.vmap(along)(indices)
            else:  # under vmap, the other generators draw every run from the block's first key
                jacobians = lax.map(along, indices)
            by_row = jax.vmap(_scatter, (0, 0, 1, None))
            parts = zip(noises, firsts, jacobians, strict=True)
            return tuple(by_row(*part, indices < job.runs) for part in parts)

        zero = Sum.zeros_like(jax.eval_shape(block, jnp.int32(0)))
        sums = control.fori_loop(0, job.blocks, lambda k, sums: sums.add(block(jnp.int32(k))), zero)
        return jax.tree.map(lambda a: a[None], sums.value)

    devices = 1 if job.mesh is None else job.mesh.size
    starts = first + job.blocks * job.block * jnp.arange(devices, dtype=jnp.int32)
    return jax.tree.map(lambda a: a.sum(0), sharded(on_device, job.mesh, job, starts))


@jax.jit
def _recursion(job: Job, sums: tuple[Scatter, Scatter] | None) -> Array:
    truth, form = _truth(job), FORMS["sqrt"]
    runs = job.runs.astype(job.dtype)

    def averaged(spread: Spread, first: Array, noise: Array, sums: Scatter) -> tuple[Spread, Array]:
        """Return the spread with the scatter's information added, and the mean Jacobian."""
        gap = sums.gaps / runs
        white = matmul(ldl(restrict(noise, diagonal(noise) != jnp.inf)).whitener, gap)
        reading = root(sums.information / runs - matmul(white.T, white)).T
        zeros = jnp.zeros_like(reading[0])
        spread = form.update(spread, reading, zeros + 1, zeros).spread
        return spread, jnp.where(sums.noiseless > 0, jnp.nan, first + gap)

    def step(spread: Spread, row: PyTree) -> tuple[Spread, Array]:
        (F, H), (Q, R), sums = row
        spread, F = (spread, F) if sums is None else averaged(spread, F, Q, sums[0])
        spread = form.predict(spread, F, Q)
        spread, H = (spread, H) if sums is None else averaged(spread, H, R, sums[1])
        sensor = masked(H, R, diagonal(R) != jnp.inf)
        spread = form.update(spread, *sensor, jnp.zeros_like(R[0])).spread
        return spread, jnp.where(jnp.isfinite(F.sum() + sensor[0].sum()), cov_of(spread), jnp.nan)

    rows = _jacobians(job, truth, jnp.int32(0)), _noises(job, truth), sums
    bound = control.scan(step, form.lift(truth.prior.cov), rows)[1]
    undefined = jnp.cumsum(jnp.isnan(bound).any((1, 2))) > 0
    undefined |= ~invalid_model(truth, job.plan, truth.varying).ok
    return jnp.where(undefined[:, None, None], jnp.nan, bound)


def posterior_bound(job: Job, sums: tuple[Scatter, Scatter] | None, name: str) -> Array:
    """Return the bound at each step. `sums` is None for a linear model, which has no scatter."""
    for own, (function, cov) in zip(sums or (), (("f", "Q"), ("h", "R")), strict=False):
        if (rows := readable(own.noiseless)) is not None and rows.any():
            raise ValueError(
                _UNDEFINED.format(name=name) + f"{function} is nonlinear in a direction in which "
                f"{cov} has no noise, first at step {(rows > 0).argmax()}. Give {cov} full rank"
                + ", as density= does in jkf.noise." * (cov == "Q")
                + "." * (cov == "R")
            )
    bound = _recursion(job, sums)
    if (values := readable(bound)) is not None and jnp.isnan(values).any():
        raise ValueError(
            _UNDEFINED.format(name=name) + "a true state or a Jacobian there is not finite at step "
            f"{int(jnp.isnan(values).any((1, 2)).argmax())}. Keep f and h stable and "
            "differentiable wherever the state may go, or use fewer steps."
        )
    return bound
