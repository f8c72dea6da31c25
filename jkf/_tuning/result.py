"""What `fit` and `tune` return."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.progress import progress_bar
from jkf._base.records import Record, evolve, is_traced, is_tracing, lazy, over_leading_axes
from jkf._base.saving import can_pickle, portable
from jkf._base.types import ArrayLike, PyTree
from jkf._base.verbs import quick_verb
from jkf._model.models import Model
from jkf._tuning import differences, layout, objective, uncertainty
from jkf._tuning.objective import Problem
from jkf._tuning.status import FitStatus

_SHOWN = 24  # rows of a printed table
_MOST_ERRORS = 100  # coordinates; printing should not start a long computation


class Fit(Record):
    """The end of a search. Print it for a report.

    `jax.vmap` of a fit gives a batch of fits. It has a length, `fits[k]` is one of them, and it
    prints how many converged.

    Attributes:
        model: the tuned model.
        params: the estimates, as plain arrays in their own units.
        stderr: their standard errors, from the Hessian, computed when first read. An error is 0
            for what is fixed, NaN on the boundary and inf for what the data cannot identify.
            None with `truth=`, whose objective is no likelihood.
        cov: the covariance of the estimates, as one matrix in the order of
            `jax.flatten_util.ravel_pytree(fit.params)`, in which a dict's keys are sorted. Its
            diagonal holds the squares of `stderr`. Where one is NaN or inf, the rest of that row
            and column is NaN. None with `truth=`.
        log_likelihood: of the data under `model`, summed over sequences, without any penalty.
        converged: whether the search ended at an optimum.
        status: why it stopped.
        steps: how many steps it took.
        history: the best objective at the start and after each step. Under `jit` it has
            `max_steps + 1` entries, and the last value repeats.
        aic: Akaike's criterion; None with `truth=`.
        bic: Schwarz's criterion, counting the rows that hold data; None with `truth=`.
        boundary: the names of the variances that the data puts at zero, and of the bounded
            parameters that it puts at a limit. In a full covariance, that is the variance left
            given the components before it.
        unidentified: the names of the parameters that can move without changing the objective.
    """

    log_likelihood: Array
    status: FitStatus
    steps: Array
    history: Array
    _z: Array
    _free: Array
    _boundary: Array
    _first_log_likelihood: Array
    _problem: Problem

    @lazy
    def params(self) -> PyTree:
        params = self._problem.params
        if any(map(callable, layout.constraints_of(layout.starting_values(params)))):
            return layout.natural(params, self._z)  # a function cannot leave a jit
        return over_leading_axes(_natural, self.log_likelihood.ndim)(params, self._z)

    @lazy
    def model(self) -> Model:
        rebuild = over_leading_axes(lambda build, params: build(params), self.log_likelihood.ndim)
        return rebuild(self._problem.build, self.params)

    @property
    def converged(self) -> Array:
        return self.status.ok

    @lazy
    @quick_verb
    def stderr(self) -> PyTree:
        return self._from_hessian(uncertainty.standard_errors)

    @lazy
    @quick_verb
    def cov(self) -> Array | None:
        return self._from_hessian(uncertainty.covariance)

    def _from_hessian(self, function: Callable[..., PyTree]) -> PyTree:
        if self._problem.truth is not None:
            return None
        return over_leading_axes(function, self.log_likelihood.ndim)(
            self._problem.params, self._z, self._moving(), self._boundary, *self._hessian
        )

    def _moving(self) -> Any:
        xp: Any = jnp if is_traced(self) else np
        return xp.asarray(self._free) & ~xp.asarray(self._boundary)

    @lazy
    def _hessian(self) -> tuple[ArrayLike, ArrayLike]:
        """The Hessian in the coordinates, and the eigenvalue below which it is flat."""
        if is_traced(self) or is_tracing() or self.log_likelihood.ndim:
            return over_leading_axes(_exact_hessian_of, self.log_likelihood.ndim)(self)
        problem = vars(self).get("_staged") or objective.staged(self._problem, self._z)
        with progress_bar("tuning", None, None, "finds the standard errors"):
            return differences.hessian(problem, np.asarray(self._z), self._moving())

    def __len__(self) -> int:
        if not self.log_likelihood.ndim:
            raise TypeError("This is one Fit, not a batch. Its estimates are in .params.")
        return len(self.log_likelihood)

    def __bool__(self) -> bool:
        return True  # as for any object, whatever `len` says

    def __getitem__(self, index: Any) -> "Fit":
        if isinstance(index, list):
            index = np.asarray(index)
        count = len(self)
        # JAX would answer an index that is out of range with the last fit.
        chosen = index if is_traced(index) else np.arange(count)[index]
        return jax.tree.map(lambda leaf: leaf[chosen], self)

    def __getstate__(self) -> dict[str, PyTree]:
        state = {name: value for name, value in vars(self).items() if name != "_staged"}
        state["_problem"] = evolve(self._problem, mesh=None)  # devices belong to this process
        functions = self._problem.build, self._problem.penalty
        if can_pickle([portable(function) for function in functions]):
            return state
        # A lambda has no name to be saved under. Save all that would need it instead.
        model = self.model if can_pickle(self.model) else None
        problem = evolve(
            state["_problem"],
            build=_Unsaved(),
            penalty=None if functions[1] is None else _Unsaved(),
        )
        state.pop("model", None)
        return (
            state
            | {"_problem": problem, "stderr": self.stderr}
            | ({"_hessian": self._hessian} if "_hessian" in vars(self) else {})
            | ({} if model is None else {"model": model})
        )

    @property
    def aic(self) -> Array | None:
        return None if self._problem.truth is not None else self._criteria()[0]

    @property
    def bic(self) -> Array | None:
        return None if self._problem.truth is not None else self._criteria()[1]

    def _criteria(self) -> tuple[Array, Array]:
        return _criteria(self.log_likelihood, self._free, self._problem.data.y)

    @property
    def boundary(self) -> tuple[str, ...]:
        return self._names(np.asarray(self._boundary))

    @property
    def unidentified(self) -> tuple[str, ...]:
        return () if self.stderr is None else self._names(np.isinf(self._column(self.stderr)))

    def _entries(self) -> list[tuple[str, int, tuple[int, ...]]]:
        if self.log_likelihood.ndim:
            raise ValueError(
                "This is a stack of fits, and names describe one. Pick it with fits[k]."
            )
        return layout.entries(self._problem.params)

    def _names(self, chosen: np.ndarray) -> tuple[str, ...]:
        return tuple(name for (name, _, _), yes in zip(self._entries(), chosen, strict=True) if yes)

    def _column(self, tree: PyTree) -> np.ndarray:
        structure: Any = jax.tree.structure(self._problem.params, layout.is_constraint)
        leaves = structure.flatten_up_to(tree)
        return np.array([np.asarray(leaves[number])[entry] for _, number, entry in self._entries()])

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Fit({self.status})"
        if np.ndim(self.log_likelihood):
            ok = np.asarray(self.converged)
            reasons = "" if ok.all() else f": {self.status}"
            return f"Fit({ok.sum():,} of {ok.size:,} converged{reasons})"
        lines = [f"Fit after {self.steps} steps: {self.status}", *self._table()]
        before, after = float(self._first_log_likelihood), float(self.log_likelihood)
        lines.append(f"log-likelihood {after:.3f}, from {before:.3f} at the start")
        if self._problem.truth is not None or self._problem.penalty is not None:
            lines.append(f"objective {self.history[-1]:.3f}, from {self.history[0]:.3f}")
        if self._problem.truth is None:
            lines.append(f"AIC {self.aic:.2f}, BIC {self.bic:.2f}")
        else:
            lines.append(
                "No standard errors, AIC or BIC: errors against the truth are correlated in time, "
                "so the sum of their log-densities is no likelihood."
            )
        if self._problem.switching:
            lines.append(
                "The IMM's likelihood is approximate. If a reading cannot tell the modes apart, "
                "the estimates can be off by many standard errors. To see how far, fit data "
                "simulated from fit.model."
            )
        return "\n".join(lines)

    def _table(self) -> list[str]:
        names = [name for name, _, _ in self._entries()]
        with_errors = self.status and self._problem.truth is None and len(names) <= _MOST_ERRORS
        errors = self._column(self.stderr) if with_errors else np.full(len(names), np.nan)
        free, edge = np.asarray(self._free), np.asarray(self._boundary)
        errors = np.where(free, errors, np.nan)
        bounded = layout.kinds(self._problem.params).is_angle
        notes = np.select(
            [~free & bounded, ~free, edge & np.isfinite(errors) & ~bounded, edge, np.isinf(errors)],
            [
                "set by the rest of its row, or by a start of 0",
                "fixed, as it started at 0 or inf",
                "on the boundary: loses rank",
                "on the boundary",
                "not identified by the data",
            ],
            np.array(layout.remarks(self._problem.params, np.asarray(self._z)), str),
        )
        width = max(map(len, names), default=0)
        lines = [f"  {'':{width}} {'estimate':>12} {'std. error':>12}"]
        for name, value, error, note in zip(
            names, self._column(self.params), errors, notes, strict=True
        ):
            shown = f"{error:.4g}" if np.isfinite(error) else "-"
            lines.append(f"  {name:{width}} {value:12.6g} {shown:>12}  {note}".rstrip())
        more = [f"  and {len(names) - _SHOWN} more, in .params"] if len(names) > _SHOWN else []
        return lines[: _SHOWN + 1] + more


@jax.jit
def _criteria(log_likelihood: Array, free: Array, y: Array) -> tuple[Array, Array]:
    """Return the AIC and the BIC."""
    rows = (~jnp.isnan(y).all(-1)).reshape(*log_likelihood.shape, -1).sum(-1)
    count, price = free.sum(-1).astype(y.dtype), jnp.log(jnp.maximum(rows, 1).astype(y.dtype))
    return 2 * count - 2 * log_likelihood, price * count - 2 * log_likelihood


_natural = jax.jit(layout.natural)


_exact_hessian = jax.jit(uncertainty.exact_hessian)


def _exact_hessian_of(fit: Fit) -> tuple[Array, float]:
    return _exact_hessian(objective.staged(fit._problem, fit._z), fit._z)


class _Unsaved(Record):
    """Stands in a loaded `Fit` for a function that could not be pickled."""

    def __call__(self, params: PyTree) -> NoReturn:
        raise ValueError(
            "This fit was saved without its functions, which pickle could not find by their names. "
            "Rebuild the model with build(fit.params). To save such functions, install cloudpickle."
        )
