"""Which modes a sensor cannot see, or noise cannot reach.

This runs on the host, in float64, as it needs the eigenvalues of a general matrix.

References:
    Hautus, "Controllability and observability conditions of linear autonomous systems", 1969.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._base.arrays import HostOrDevice, as_array, is_float, require_finite
from jkf._base.records import is_traced
from jkf._base.types import FieldLike
from jkf._gaussian.covariance import check_covariance
from jkf._linalg.factor import rounding
from jkf._model.wrappers import PerStep


def is_observable(F: FieldLike, H: FieldLike) -> bool | Array:
    """Say whether the measurements determine the whole state.

    That is so if [F - z I; H] has full column rank at every eigenvalue z of F. Rank is judged to
    the rounding of the arguments' type, and whatever the units of the states and channels.

    Args:
        F: the transition, (n, n).
        H: the measurement matrix, (m, n).

    Returns:
        A bool. Under `jit` or `vmap` it is an array, computed by a callback to the host.

    Examples:
        >>> jkf.is_observable([[1, 1], [0, 1]], [[1, 0]])
        True
        >>> jkf.is_observable([[1, 1], [0, 1]], [[0, 1]])
        False
    """
    return _on_host(lambda F, H: not hidden_modes(F, H), *_with_sensor(F, H))


def is_detectable(F: FieldLike, H: FieldLike) -> bool | Array:
    """Say whether every mode that the measurements miss dies away by itself.

    A steady state needs this. A mode on the unit circle, to rounding, does not die away.

    Args:
        F: the transition, (n, n).
        H: the measurement matrix, (m, n).

    Returns:
        A bool, as `is_observable` does.

    Examples:
        >>> jkf.is_detectable([[2, 0], [0, 0.5]], [[1, 0]])
        True
    """
    return _on_host(lambda F, H: not lasting(hidden_modes(F, H)), *_with_sensor(F, H))


def is_stabilisable(F: FieldLike, Q: FieldLike) -> bool | Array:
    """Say whether every mode that the process noise misses dies away by itself.

    This is the stabilisability of (F, Q^1/2). If (F, H) is detectable too, the filter reaches its
    steady state from every prior, even one of zero variance.

    Args:
        F: the transition, (n, n).
        Q: the covariance of the process noise: a matrix, its diagonal or one variance.

    Returns:
        A bool, as `is_observable` does.

    Examples:
        >>> jkf.is_stabilisable([[1, 1], [0, 1]], [0, 1])
        True
        >>> jkf.is_stabilisable([[1, 1], [0, 1]], [1, 0])
        False
    """
    F, Q = _transition(F), check_covariance("Q", _constant("Q", Q))
    if Q.ndim and len(Q) != len(F):
        raise ValueError(
            f"Q must have {len(F)} components, as F has {len(F)} states, but it has shape "
            f"{Q.shape}. Make the sizes agree."
        )

    def test(F: np.ndarray, Q: np.ndarray) -> bool:
        Q = Q if Q.ndim == 2 else np.diag(np.broadcast_to(Q, len(F)))
        return not lasting(hidden_modes(F.T, Q))

    return _on_host(test, F, Q)


def _constant(name: str, value: Any) -> HostOrDevice:
    if isinstance(value, PerStep):
        raise TypeError(f"{name} is a PerStep, but modes need a constant {name}. Pass one row.")
    return as_array(name, value)


def _matrix(name: str, value: Any) -> HostOrDevice:
    array = _constant(name, value)
    if array.ndim not in (0, 2) or not array.size:
        raise ValueError(
            f"{name} must be a matrix or a scalar, not of shape {array.shape}. "
            "Write one row as [[a, b]]."
        )
    require_finite(name, array)
    return array if array.ndim else array[None, None]


def _transition(F: FieldLike) -> HostOrDevice:
    F = _matrix("F", F)
    if F.shape[0] != F.shape[1]:
        raise ValueError(f"F must be square, (n, n), but it has shape {F.shape}. Pass F first.")
    return F


def _with_sensor(F: FieldLike, H: FieldLike) -> tuple[HostOrDevice, HostOrDevice]:
    F, H = _transition(F), _matrix("H", H)
    if H.shape[1] != len(F):
        fix = "It looks transposed: try H.T." if len(H) == len(F) else "Make the sizes agree."
        raise ValueError(
            f"H must have shape (m, {len(F)}), as F has {len(F)} states, not {H.shape}. {fix}"
        )
    return F, H


def _on_host(test: Callable[[np.ndarray, np.ndarray], bool], *matrices: Any) -> bool | Array:
    def answer(*values: Any) -> np.bool_:
        arrays = list(map(np.asarray, values))
        return np.bool_(all(np.isfinite(array).all() for array in arrays) and test(*arrays))

    if not is_traced(matrices):
        return bool(answer(*matrices))
    values = lax.stop_gradient([jnp.asarray(matrix) for matrix in matrices])
    result = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(answer, result, *values, vmap_method="sequential")


def on_circle(mode: complex) -> bool:
    """Say whether `hidden_modes` put this eigenvalue on the unit circle."""
    return abs(abs(mode) - 1) < rounding(np.float64)


def lasting(modes: list[complex]) -> list[complex]:
    """Return the eigenvalues whose modes do not die away."""
    return [mode for mode in modes if abs(mode) > 1 or on_circle(mode)]


def hidden_modes(F: np.ndarray, H: np.ndarray) -> list[complex]:
    """Return the eigenvalues of the modes of F that H misses, largest first.

    One that rounding could move onto the unit circle is put there.
    """
    coarse = any(is_float(matrix) and matrix.dtype.itemsize < 8 for matrix in (F, H))
    F, H = _balanced(F.astype(float), H.astype(float))
    tolerance = rounding(np.float32 if coarse else np.float64) * np.linalg.norm(
        np.vstack([F, H]), 2
    )

    def gap(mode: complex) -> tuple[float, complex]:
        """Return the least change to F and H that would hide this mode, and its slope."""
        left, values, right = np.linalg.svd(np.vstack([F - mode * np.eye(len(F)), H]), False)
        return values[-1], np.vdot(left[: len(F), -1], right[-1].conj())

    modes = []
    for mode in np.linalg.eigvals(F):
        size, slope = gap(mode)
        # A repeated eigenvalue is computed inaccurately, so refine it by Newton's method.
        while size > tolerance and abs(slope) > size:
            nearer = mode + size / slope
            smaller, slope = gap(nearer)
            if smaller > 0.75 * size:
                break
            mode, size = nearer, smaller
        if size <= tolerance:
            marginal = abs(abs(mode) - 1) < 0.1 and gap(mode / abs(mode))[0] <= tolerance
            modes.append(complex(mode / abs(mode) if marginal else mode))
    return sorted(modes, key=lambda mode: (-abs(mode), -mode.imag))


def _balanced(F: np.ndarray, H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Change to the units in which the entries' logarithms are nearest zero."""
    n, m = len(F), len(H)
    links = np.zeros((n + m, n + m))
    links[:, :n] = np.abs(np.vstack([F - np.diag(np.diag(F)), H]))
    present = links > 0
    logs, weights = np.log2(np.where(present, links, 1)), present * 1.0
    for _ in range(8):
        both, pull = weights + weights.T, weights * logs
        units = np.linalg.lstsq(np.diag(both.sum(1)) - both, pull.sum(1) - pull.sum(0))[0]
        # An entry that stays tiny beside the others is probably rounding, so it gets less weight.
        weights = present / (1 + np.minimum(logs - units[:, None] + units[None, :], 0) ** 2)
    scales = np.exp2(np.round(units))
    H = H * scales[None, :n]
    largest = np.abs(H).max(1, keepdims=True)
    return F * (scales[None, :n] / scales[:n, None]), H / np.where(largest > 0, largest, 1)
