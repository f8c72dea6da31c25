"""Filtering and smoothing as associative scans, whose depth is log T.

References:
    Särkkä and García-Fernández, "Temporal parallelization of Bayesian smoothers", 2021.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.types import PyTree
from jkf._gaussian.spread import finite_cov
from jkf._linalg.factor import shrinkage
from jkf._linalg.products import matmul, matvec, sandwich, symmetrise
from jkf._model.system import System
from jkf._step.protocols import Form
from jkf._step.sensors import difference, masked
from jkf._step.step import State


class _Element(NamedTuple):
    """An element of the scan: the effect of some consecutive rows, given the state x before them.

    The state after them is N(transition x + mean, cov), and their data has the log-likelihood
    gradient' x - x' information x / 2 plus a constant.
    """

    transition: Array
    mean: Array
    cov: Array
    gradient: Array
    information: Array


def _join(early: _Element, late: _Element) -> _Element:
    shrink, _ = shrinkage(early.cov, late.information)
    ahead, back = matmul(late.transition, shrink), matmul(shrink, early.transition).T
    return _Element(
        matmul(ahead, early.transition),
        matvec(ahead, early.mean + matvec(early.cov, late.gradient)) + late.mean,
        sandwich(late.transition, matmul(shrink, early.cov), late.cov),
        matvec(back, late.gradient - matvec(late.information, early.mean)) + early.gradient,
        matmul(matmul(back, late.information), early.transition) + early.information,
    )


def states_before(
    system: System,
    form: Form,
    start: State,
    y: Array,
    present: Array,
    u: PyTree,
    varying: dict[str, Array],
) -> tuple[State, Array]:
    """Return the belief before each row, and the rows whose H Q H' + R is singular.

    Mapping the ordinary step over these beliefs then gives all the other results.
    """
    cov = finite_cov(start.spread)
    zeros = jnp.zeros_like(cov)

    def element(
        first: Array, y: Array, present: Array, u: PyTree, row: PyTree
    ) -> tuple[_Element, Array]:
        f, h = system.motion.at(row, u), system.sensor.at(row, u)
        assert f.matrix is not None and h.matrix is not None
        mean, F = f(jnp.where(first, start.mean, 0)), jnp.where(first, 0, f.matrix)
        innovation, seen = difference(h, y, present, h(mean))
        H, R = masked(h.matrix, h.cov, seen)
        P = sandwich(f.matrix, jnp.where(first, cov, zeros), f.cov)
        one, HF = form.update(P, H, R, innovation), matmul(H, F)
        weighted = matmul(one.sensitivity, F).T
        gradient, information = matvec(weighted, innovation), symmetrise(matmul(weighted, HF))
        transition = F - matmul(one.gain, HF)
        return _Element(
            transition, mean + one.shift, finite_cov(one.spread), gradient, information
        ), one.singular

    rows, irregular = jax.vmap(element)(jnp.asarray(np.arange(len(y)) == 0), y, present, u, varying)
    after = lax.associative_scan(jax.vmap(_join), rows)
    means = jnp.concatenate([start.mean[None], after.mean[:-1]])
    return State(means, jnp.concatenate([cov[None], after.cov[:-1]])), irregular


def compose_backwards(gains: Array, shifts: Array, covs: Array) -> tuple[Array, Array]:
    """Solve d_k = G_k d_{k+1} + shift_k and P_k = G_k P_{k+1} G_k' + cov_k, where G_T is 0."""

    def join(late: PyTree, early: PyTree) -> tuple[Array, Array, Array]:
        gain, shift, cov = early
        return matmul(gain, late[0]), matvec(gain, late[1]) + shift, sandwich(gain, late[2], cov)

    return lax.associative_scan(jax.vmap(join), (gains, shifts, covs), reverse=True)[1:]
