"""The structural components: trend, season, cycle and regression."""

import numpy as np
from scipy.linalg import block_diag

from jkf._base import options
from jkf._base.arrays import as_array, first_index, readable
from jkf._base.records import is_traced
from jkf._base.types import ArrayLike
from jkf._linalg.bands import Band, Bands
from jkf._model.dates import dated, index_of
from jkf._model.wrappers import PerRun
from jkf.series._component import Component, namespace, numbers, precision_of, variance_of


def trend(level: ArrayLike, slope: ArrayLike | None = None) -> Component:
    """Return a level that moves as a random walk, perhaps along a slope that does too.

    Its states are the level and the slope. They start diffuse.

    Args:
        level: the variance of the level's change in a row; 0 for a smooth trend, or a constant.
        slope: the variance of the slope's change; 0 for a fixed drift, and None for no slope.
    """
    given = {"level": level} if slope is None else {"level": level, "slope": slope}
    n = len(given)
    return Component(
        "trend",
        F=np.triu(np.ones((n, n))),
        H=np.eye(n)[0],
        variances={name: variance_of(name, value) for name, value in given.items()},
        loadings={name: np.eye(n)[:, [k]] for k, name in enumerate(given)},
        unknown=n,
        bands=(Band(0, n, (0, 1)[:n]),),
        precision=precision_of(level, slope),
    )


def seasonal(period: ArrayLike, variance: ArrayLike, *, harmonics: int | None = None) -> Component:
    """Return a pattern that repeats, sums to zero over a period, and may drift. It starts diffuse.

    Args:
        period: in rows. It must be whole, unless `harmonics` is given.
        variance: of the sum over a period, or with `harmonics` of each state's change in a row.
            0 gives a fixed pattern.
        harmonics: how many sinusoids make the pattern, at most period / 2. Each has two states, but
            one whose period is 2 has one. By default the states are the last period - 1 effects,
            newest first ("dummies").
    """
    variances, length = {"seasonal": variance_of("variance", variance)}, numbers("period", period)
    precision = precision_of(period, variance)
    if not is_traced(length) and length < 2:
        raise ValueError(f"period counts rows, so it must be at least 2, not {length:g}.")
    if harmonics is None:
        if is_traced(length) or length % 1:
            raise ValueError(
                "period must be a whole Python number, as each row of a period has its own "
                "effect. For any other period, pass harmonics=, such as 3."
            )
        n = int(length) - 1
        F = np.vstack([-np.ones(n), np.eye(n)[:-1]])
        loadings = {"seasonal": np.eye(n)[:, :1]}
        bands: Bands = (Band(0, 1, None), Band(1, n, (-1,)))
        return Component("seasonal", F, np.eye(n)[0], variances, loadings, n, bands, precision)
    count = options.count("harmonics", harmonics)
    if not is_traced(length) and 2 * count > length:
        raise ValueError(
            f"harmonics must be at most {int(length // 2)}, half the period, not {count}. On whole "
            "rows, a higher one repeats a lower one."
        )
    # At two rows a period the sine is zero on every row, so nothing could determine its state.
    n = 2 * count - (not is_traced(length) and int(2 * count == length))
    F = _rotations(2 * np.pi * np.arange(1, count + 1) / length)[:n, :n]
    H, loadings = 1.0 - np.arange(n) % 2, {"seasonal": np.eye(n)}
    bands = (Band(0, n, (-1, 0, 1)),)
    return Component("seasonal", F, H, variances, loadings, n, bands, precision)


def _rotations(angles: np.ndarray) -> np.ndarray:
    """Return the matrix that turns each pair of states by its angle."""
    xp, quarter_turns = namespace(angles), block_diag(*[[[0, 1], [-1, 0]]] * len(angles))
    each = xp.repeat(angles, 2)[:, None]
    return xp.cos(each) * np.eye(len(each)) + xp.sin(each) * quarter_turns


def cycle(period: ArrayLike, damping: ArrayLike, variance: ArrayLike) -> Component:
    """Return a damped oscillation that noise keeps going. It has two states.

    Args:
        period: in rows, above 2. For `fit`, wrap it as in `Between(20, 6, 48)`.
        damping: what is left of the amplitude after a row, from 0 to 1. Under 1 the cycle starts
            stationary. With the constant 1 it starts diffuse.
        variance: of the noise on each state.
    """
    length, factor = numbers("period", period), numbers("damping", damping)
    if not is_traced(length) and length <= 2:
        raise ValueError(f"period counts rows, so it must be above 2, not {length:g}.")
    if not is_traced(factor) and not 0 <= factor <= 1:
        raise ValueError(
            f"damping must be from 0 to 1, not {factor:g}. For jkf.fit, wrap it as in "
            "jkf.Between(0.9, 0, 1)."
        )
    return Component(
        "cycle",
        F=factor * _rotations(2 * np.pi / length.reshape(1)),
        H=np.eye(2)[0],
        variances={"cycle": variance_of("variance", variance)},
        loadings={"cycle": np.eye(2)},
        unknown=2 if not is_traced(factor) and factor == 1 else 0,
        bands=(Band(0, 2, (-1, 0, 1)),),
        precision=precision_of(period, damping, variance),
    )


def regression(X: ArrayLike, variance: ArrayLike = 0) -> Component:
    """Return the effect of regressors. The states are their coefficients, and start diffuse.

    `forecast` takes the future rows of X as its `u`. If both are DataFrames, their columns are
    matched by name.

    Args:
        X: (T, k), or (T,) for one regressor. It may hold NaN only in rows where y is missing.
        variance: of each coefficient's change in a row: one that all share, or one for each. With
            0 the coefficient is constant.
    """
    if isinstance(X, PerRun):
        raise TypeError("X cannot be a PerRun. For regressors of each series' own, use jax.vmap.")
    rows = as_array("X", X)
    if rows.ndim not in (1, 2) or not rows.size:
        raise ValueError(
            f"X must have shape (T, k), or (T,) for one regressor, but it has {rows.shape}."
        )
    if (values := readable(rows)) is not None and np.isinf(values).any():
        raise ValueError(
            f"X holds infinity{first_index(np.isinf(values))}. Replace it by a number."
        )
    rows = (rows if values is None else values).reshape(len(rows), -1)
    k, variances = rows.shape[1], variance_of("variance", variance, 1)
    if variances.shape not in ((), (k,)):
        raise ValueError(
            f"variance must be one number, or one for each of X's {k} column(s), but it has shape "
            f"{variances.shape}."
        )
    labels = () if index_of(X) is None else getattr(X, "columns", [getattr(X, "name", None)])
    component = Component(
        "regression",
        F=np.eye(k),
        H=rows,
        variances={"regression": variances},
        loadings={"regression": np.eye(k)},
        unknown=k,
        bands=(Band(0, k, (0,)),),
        precision=precision_of(rows, variance),
        labels=tuple(map(str, labels)),
    )
    return dated(component, index_of(X))
