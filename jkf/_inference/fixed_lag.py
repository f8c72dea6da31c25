"""The fixed-lag smoother: the ordinary pass back, over a window that slides along the rows."""

import jax
import jax.numpy as jnp
from jax import Array

from jkf._base.types import PyTree
from jkf._engine.backward import ForwardRow
from jkf._engine.smoother import sequential_pass
from jkf._gaussian.spread import PartlyDiffuse, undetermined, with_infinite_variances
from jkf._model.system import System
from jkf._step.protocols import Form
from jkf._step.step import State
from jkf._xla import control


def lagged_pass(
    system: System, form: Form, links: ForwardRow, filtered: State, lag: int
) -> tuple[Array, ...]:
    """Return what `sequential_pass` does, with each row given only the `lag` rows after it.

    `filtered` holds every row's belief. There must be more than `lag` + 1 rows.
    """

    # The window is carried, not sliced from the rows: a slice's gradient costs as much as all rows.
    @jax.checkpoint
    def slide(carry: PyTree, row: tuple[ForwardRow, State]) -> tuple[PyTree, PyTree]:
        window = jax.tree.map(lambda a, new: jnp.concatenate([a[1:], new[None]]), carry[0], row[0])
        *moments, losses = smoothed = sequential_pass(system, form, window, row[1])
        # The first loss is that of a step back out of the window, which no row here needs.
        return (window, smoothed), (
            [rows[0] for rows in moments],
            jnp.nanmax(losses[1:], initial=0),
        )

    # The first slide drops one row, so the window starts with a spare copy of row 0.
    start = jax.tree.map(lambda a: jnp.concatenate([a[:1], a[:lag]]), links)
    ends = jax.tree.map(lambda a: a[lag:], (links, filtered))
    moments = filtered.mean, *[links.closed_loop] * 2, filtered.mean[:, 0]
    blank = tuple(jnp.zeros_like(rows[: lag + 1]) for rows in moments)
    (_, last), (firsts, losses) = control.scan(slide, (start, blank), ends)
    mean, cov, cross = (jnp.concatenate([a, b[1:]]) for a, b in zip(firsts, last, strict=False))
    if isinstance(filtered.spread, PartlyDiffuse):
        ends = jnp.minimum(jnp.arange(len(mean)) + lag, len(mean) - 1)
        window_ends = jax.tree.map(lambda a: a[ends], filtered.spread)
        cov = jax.vmap(_as_far_as_determined)(cov, filtered.spread, window_ends)
    return mean, cov, cross, jnp.pad(losses, (1, lag))[: len(mean)]


def _as_far_as_determined(cov: Array, own: PartlyDiffuse, end: PartlyDiffuse) -> Array:
    """Keep inf where only the pass back, which is not exact, says that a state is pinned.

    That is so if the filter has pinned it neither on its `own` row nor at the window's `end`. And
    if a state only looks pinned at the end, all that depend on the start are in doubt.
    """
    here, there = undetermined(own), undetermined(end)
    misled = (there & (end.unknown == 0).all(1)).any()
    on_start = here | (own.directions != 0).any(1)
    return with_infinite_variances(cov, (here & there) | (misled & on_start))
