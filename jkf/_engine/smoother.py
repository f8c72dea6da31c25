"""The smoother's backward pass over the rows of one sequence."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base.records import select
from jkf._base.types import PyTree
from jkf._engine import backward
from jkf._engine.backward import Adjoint, ForwardRow, Step
from jkf._engine.failures import nan_if
from jkf._engine.parallel import compose_backwards
from jkf._engine.precision import spacing
from jkf._gaussian.spread import PartlyDiffuse, cov_of, finite_cov, is_factored
from jkf._linalg.products import as_matrix, diagonal, matmul, matvec
from jkf._model.system import System
from jkf._step.protocols import Form
from jkf._step.step import State
from jkf._xla import control
from jkf._xla.loops import in_any_run


def _own_rounding(cov: Array) -> Array:
    return as_matrix(jnp.finfo(cov.dtype).eps * diagonal(jax.lax.stop_gradient(cov)))


def sequential_pass(
    system: System, form: Form, links: ForwardRow, last: State
) -> tuple[Array, ...]:
    """Return each row's mean, covariance, covariance with the row before, and `Step.loss`."""

    def step(carry: PyTree, link: ForwardRow) -> tuple[PyTree, PyTree]:
        later, filtered_cov, adjoint, later_loss, errors = carry
        earlier_adjoint = backward.pull_back(link, adjoint)
        fast = backward.by_adjoint(link, filtered_cov, adjoint, earlier_adjoint)
        worst = jnp.maximum(fast.loss, later_loss)
        doubt = backward.doubtful(link, worst)

        def careful(errors: Array) -> Step:
            back = backward.look_back(system, form, link, later.mean)
            wanted = doubt & backward.prefers_gain(system, link, finite_cov(later.spread), worst)
            # The gain acts on the rounding in the means as it does on that in the covariance.
            space = system.motion.space
            squares = spacing(space, later.mean) ** 2 + spacing(space, link.predicted_mean) ** 2
            rounded = errors + as_matrix(squares)
            slow = backward.by_gain(back, later.spread, rounded)
            loss = jnp.maximum(slow.loss, backward.proven_loss(system, link, back, later.spread))
            loss = jnp.where(backward.underflows(system, link), jnp.inf, loss)
            slow = slow._replace(loss=loss)
            if is_factored(link.before.spread):
                wanted |= backward.contradicts(slow, fast)
            return select(wanted, slow, fast)

        shift, spread, cross, loss, errors = (
            careful(errors)
            if is_factored(link.before.spread)
            else control.cond(in_any_run(doubt), careful, lambda _: fast, errors)
        )
        loss = jnp.where(backward.is_impossible(link.before.spread, spread), jnp.inf, loss)
        earlier = State(system.motion.space.plus(link.before.mean, shift), spread)
        # Before a failed row, the smoother starts afresh from the filter.
        carry = select(
            link.failed,
            start(link.before),
            (earlier, finite_cov(link.before.spread), earlier_adjoint, fast.loss, errors),
        )
        if isinstance(link.before.spread, PartlyDiffuse):
            cross = jnp.where(link.before.spread.at_first_row, 0, cross)
        return carry, nan_if(link.failed, (later.mean, cov_of(later.spread), cross, loss))

    def start(state: State) -> PyTree:
        cov = finite_cov(state.spread)
        plain = State(state.mean, backward.with_cov(state.spread, cov))
        return (
            plain,
            cov,
            Adjoint(jnp.zeros_like(cov[0]), jnp.zeros_like(cov)),
            jnp.zeros_like(cov[0, 0]),
            _own_rounding(cov),
        )

    return control.scan(step, start(last), links, reverse=True)[1]


def parallel_pass(system: System, form: Form, links: ForwardRow, last: State) -> tuple[Array, ...]:
    """Return what `sequential_pass` does, by associative scans."""

    def shifted(rows: PyTree, end: PyTree) -> PyTree:
        return jax.tree.map(lambda a, z: jnp.concatenate([a[1:], z[None]]), rows, end)

    def zeros(rows: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, rows)

    def one_zero(rows: PyTree) -> PyTree:
        return jax.tree.map(lambda a: jnp.zeros_like(a[0]), rows)

    def unless_failed(rows: PyTree, otherwise: PyTree) -> PyTree:
        return jax.vmap(select)(links.failed, otherwise, rows)

    filtered = shifted(links.before, last)
    maps: PyTree = links.closed_loop.mT, *links.own
    earlier = Adjoint(*compose_backwards(*unless_failed(maps, zeros(maps))))
    adjoints = shifted(earlier, one_zero(earlier))
    fast = jax.vmap(backward.by_adjoint)(links, filtered.spread, adjoints, earlier)
    loss = fast.loss
    worst = jnp.maximum(loss, shifted(loss, one_zero(loss)))
    wanted = jax.vmap(backward.doubtful)(links, worst) & ~links.failed
    wanted &= jax.vmap(functools.partial(backward.prefers_gain, system))(
        links, filtered.spread, worst
    )
    # A row that the adjoint serves does not depend on the next: its gain is zero.
    back = jax.vmap(functools.partial(backward.look_back, system, form))(links, filtered.mean)
    settled = zeros(back.gain), fast.shift, fast.spread
    maps = jax.vmap(select)(wanted, (back.gain, back.shift, back.spread), settled)
    end = select(links.failed[-1], one_zero(maps), (*one_zero(maps)[:2], last.spread))
    shifts, covs = compose_backwards(*shifted(maps, end))
    cross = jax.vmap(select)(wanted, jax.vmap(matmul)(covs, back.gain.mT), fast.cross)
    squares = jnp.square(spacing(system.motion.space, filtered.mean))
    errors = jax.vmap(lambda cov, more: _own_rounding(cov) + as_matrix(more))(covs, 2 * squares)
    by_gain = jax.vmap(backward.by_gain)(back, covs, errors)
    proven = jax.vmap(functools.partial(backward.proven_loss, system))(links, back, covs)
    by_gain = by_gain._replace(
        shift=back.shift + jax.vmap(matvec)(back.gain, shifts),
        loss=jnp.maximum(by_gain.loss, proven),
    )
    # The adjoint assumes that each belief follows from the one before, as in a loop. The scan's do
    # so only to its rounding, which can matter beside a smoothed variance. The gain shows that.
    differ = jax.vmap(backward.differ)(by_gain, fast._replace(loss=worst)) & ~links.failed
    loss = jnp.where(wanted, by_gain.loss, jnp.where(differ, jnp.inf, loss))
    earlier_covs = jax.vmap(select)(wanted, by_gain.spread, fast.spread)
    impossible = jax.vmap(backward.is_impossible)(links.before.spread, earlier_covs)
    loss = jnp.where(impossible, jnp.inf, loss)
    return jax.vmap(nan_if)(links.failed, (filtered.mean + shifts, covs, cross, loss))
