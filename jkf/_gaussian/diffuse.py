"""The prior that knows nothing."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jkf._base import options
from jkf._base.arrays import readable
from jkf._base.records import Record, evolve, fields_of, static
from jkf._base.types import PyTree
from jkf._gaussian.gaussian import Gaussian, belief, components
from jkf._gaussian.spread import Factored, PartlyDiffuse
from jkf._gaussian.stationary import Stationary
from jkf._linalg.products import restrict


class Diffuse(Record):
    """A prior for a linear model whose state at the first row, x_1, is unknown.

    The treatment is exact, with no large number. A variance is inf until the data pins it, and
    the measurements that do so add only their log-determinant to the likelihood, as in R's KFAS.

    Args:
        n: the number of states.
        only: the unknown components; by default all.
        rest: the prior of the other components, like them at the first row. It has either just
            those components or all n, of which the unknown ones are then ignored. Or
            `Stationary()`.
    """

    n: int = static()
    only: tuple[int, ...] | None = static()
    rest: Gaussian | Stationary | None

    def __init__(
        self, n: int, only: Sequence[int] | None = None, rest: Gaussian | Stationary | None = None
    ) -> None:
        n = options.count("n", n)
        unknown = None if only is None else tuple(sorted(components("only", only, n).tolist()))
        known = 0 if unknown is None else n - len(unknown)
        if unknown == ():
            raise ValueError("only is empty. With no unknown component, use a jkf.Gaussian prior.")
        if rest is None and known:
            raise ValueError(
                f"rest is missing: only leaves {known} of {n} components that need a prior. "
                "Pass rest=jkf.Gaussian(mean, cov), or rest=jkf.Stationary()."
            )
        if isinstance(rest, Stationary):
            if not known:
                raise ValueError(
                    "rest is Stationary, but every component is unknown. List just the unknown "
                    "ones in `only`."
                )
        elif rest is not None:
            if not isinstance(rest, Gaussian):
                raise TypeError(
                    f"rest must be a jkf.Gaussian or jkf.Stationary(), not {rest!r:.60}."
                )
            if not known or rest.mean.shape not in ((known,), (n,)):
                raise ValueError(
                    f"rest must describe the {known} components that `only` leaves, but its mean "
                    f"has shape {rest.mean.shape}. List the unknown components in `only`."
                )
            if rest.cov.shape[:1] not in ((), rest.mean.shape):
                raise ValueError(
                    f"rest.cov must have {len(rest.mean)} components, as rest.mean has, but it has "
                    f"shape {rest.cov.shape}."
                )
        vars(self).update(n=n, only=unknown, rest=rest)

    def replace(self, **changes: PyTree) -> "Diffuse":
        """Return a copy with a new `n`, `only` or `rest`."""
        return Diffuse(**options.with_changes(self, fields_of(self), changes))


# What a user may give as a prior, or to `predict`, `update` and `forecast`.
Belief = Gaussian | Diffuse | Stationary


def is_diffuse(belief: Belief) -> bool:
    """Say whether a belief has directions of infinite variance, or may have."""
    return isinstance(belief, Diffuse) or isinstance(
        getattr(belief, "_spread", None), PartlyDiffuse
    )


def diffuse_belief(prior: Diffuse, dtype: np.dtype) -> Gaussian:
    """Return the belief that a filter starts from."""
    unknown = np.isin(np.arange(prior.n), range(prior.n) if prior.only is None else prior.only)
    eye = np.eye(prior.n, dtype=dtype)
    mean, cov = jnp.zeros(prior.n, dtype), jnp.zeros((prior.n, prior.n), dtype)
    if prior.rest is not None:
        assert isinstance(prior.rest, Gaussian)
        rest = prior.rest.affine(eye if len(prior.rest.mean) == prior.n else eye[:, ~unknown])
        mean = jnp.where(unknown, 0, rest.mean).astype(dtype)
        cov = restrict(rest.cov, jnp.asarray(~unknown), 0).astype(dtype)
    return belief(mean, PartlyDiffuse(cov, jnp.asarray(eye[:, unknown]), jnp.asarray(True)))


def plain_if_pinned(gaussian: Gaussian, *, always: bool) -> Gaussian:
    """Return a belief that followed a diffuse start as an ordinary one, if the data has pinned it.

    Unless `always` is true, it stays as it is while one covariance would lose digits.
    """
    spread = gaussian._spread
    assert isinstance(spread, PartlyDiffuse)
    cov, directions = readable(gaussian.cov), readable(spread.directions)
    if cov is None or directions is None or np.isinf(cov).any():
        return gaussian
    if not directions.any():
        factor = spread.finite if isinstance(spread.finite, Factored) else None
        return evolve(gaussian, _spread=factor)
    safe = spread.regression is None or np.all(spread.regression.collapsible)
    return evolve(gaussian, _spread=None) if always or safe else gaussian
