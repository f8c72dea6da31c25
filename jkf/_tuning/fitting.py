"""`fit`: maximum likelihood over whatever a function builds a model from."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from jkf._base import options
from jkf._base.arrays import float_type, on_device, readable
from jkf._base.progress import progress_bar
from jkf._base.records import is_traced, seal
from jkf._base.sharding import flat_mesh
from jkf._base.warn import warn
from jkf._engine.truth import read_truth
from jkf._gaussian.diffuse import Diffuse
from jkf._model.data import read_data
from jkf._model.models import Model, require_model
from jkf._step.method import Method, plan_for
from jkf._tuning import layout, objective
from jkf._tuning.objective import Problem
from jkf._tuning.result import Fit
from jkf._tuning.search import lbfgs, optimizers, rounds
from jkf._tuning.search.state import Search, Trail
from jkf._tuning.status import FitStatus, Reason
from jkf._tuning.uncertainty import at_optimum


def fit(
    build: Callable[[Any], Model],
    params: Any,
    y: Any,
    u: Any = None,
    *,
    method: Method | None = None,
    truth: Any = None,
    penalty: Callable[[Any], Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    key: Array | None = None,
    max_steps: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find the parameters that maximise the innovation log-likelihood of `build(params)`.

    Args:
        build: makes a model from parameters, which it sees as plain arrays.
        params: the start: any pytree, whose leaves may be wrapped in `Positive` or `Covariance`.
        y: measurements, as for `filter`. The sequences of a batch share the one model.
        u: inputs, as for `filter`.
        method: a `Method`.
        truth: true states, with NaN where unknown. The objective is then their log-density under
            the filter's posterior.
        penalty: a function of the parameters that is subtracted from the objective. Minus a log
            prior density gives the MAP estimate.
        optimizer: any optax optimiser; by default L-BFGS. It sees the loss per measurement, and
            variances on a logarithmic scale.
        batch_size: the number of sequences in each of `optimizer`'s steps; by default all.
        key: draws those mini-batches.
        max_steps: by default 500, or 2,000 with an `optimizer`.
        mesh: devices to share the sequences between.
        progress: whether to show a bar; by default only on a terminal or in a notebook.

    Returns:
        A `Fit`, which holds the best point found, even after Ctrl-C. Outside `jit`, a fit that has
        not converged also warns.

    Examples:
        >>> def build(params):
        ...     return jkf.LinearModel(F=0, Q=0, H=0, R=params["R"], prior=jkf.Gaussian(0, 0))
        >>> fitted = jkf.fit(build, {"R": jkf.Positive(1.0)}, [3.0, -3.0])
        >>> round(float(fitted.params["R"]), 2)
        9.0
    """
    problem = _problem(build, params, y, u, method, truth, penalty, mesh)
    descend = _descent(problem, optimizer, batch_size, key)
    default_steps = 500 if optimizer is None else 2000
    max_steps = options.count(
        "max_steps", default_steps if max_steps is None else max_steps, least=0
    )
    result = _run(problem, descend, max_steps, progress)
    if not is_traced(result.status) and not result.status:
        warn(f"The fit did not reach an optimum, {result.status}")
    return result


def _problem(
    build: Any, params: Any, y: Any, u: Any, method: Any, truth: Any, penalty: Any, mesh: Any
) -> Problem:
    if not callable(build):
        raise TypeError(
            f"build must be a function from params to a model, not a {type(build).__name__}. "
            "To tune the Q and R of a model, use jkf.tune."
        )
    if penalty is not None and not callable(penalty):
        raise TypeError(f"penalty must be a function of the parameters, not {penalty!r:.60}.")
    params = layout.constrained(params)
    if not layout.constraints_of(params):
        raise ValueError("params holds no parameter. For a fixed model, use jkf.log_likelihood.")
    model = build(layout.starting_values(params))
    require_model(model, "What build returns")
    data = read_data(model, y, u, trust_r=False)
    dtype = float_type(data.y)
    if truth is not None:
        n = model.prior.n if isinstance(model.prior, Diffuse) else len(model.prior.mean)
        truth = read_truth(truth, (*data.y.shape[:-1], n), dtype)
    elif (values := readable(data.y)) is not None and np.isnan(values).all():
        warn("Every value in y is missing, so the data says nothing about any parameter.")
    if mesh is not None and data.y.ndim != 3:
        raise ValueError(
            f"mesh shares out sequences, so y must be a batch, (N, T, m), but it has shape "
            f"{data.y.shape}. Leave mesh out for one sequence."
        )
    plan = plan_for(method, model, data.y.shape[-1])
    data, truth = jax.tree.map(on_device, (data, truth))
    params = layout.with_type(params, dtype)
    return Problem(seal(build), params, data, plan, truth, seal(penalty), flat_mesh(mesh))


def _descent(problem: Problem, optimizer: Any, batch_size: Any, key: Any) -> rounds.Descend:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, like optax.adam(0.05), not {optimizer!r:.60}."
        )
    if batch_size is not None:
        batch_size = options.count("batch_size", batch_size)
        if optimizer is None or key is None:
            raise ValueError(
                "batch_size needs an optimizer that tolerates noise, such as optax.adam(0.05), and "
                "a key to draw the mini-batches, such as jax.random.key(0). Pass both."
            )
        if problem.data.y.ndim != 3 or batch_size > problem.data.runs:
            raise ValueError(
                f"batch_size counts sequences, so y must be (N, T, m) with N >= {batch_size}, "
                f"but it has shape {problem.data.y.shape}."
            )
        key = options.random_key(key)
    if optimizer is None:
        return lbfgs.descend
    return functools.partial(optimizers.descend, optimizers.Optimizer(optimizer, batch_size, key))


def _run(problem: Problem, descend: rounds.Descend, max_steps: int, progress: bool | None) -> Fit:
    still = jax.lax.stop_gradient(problem) if is_traced(problem) else problem
    z, free = layout.start(still.params)
    first = objective.evaluate(still, z, None)
    traced = is_traced(first)
    if traced:
        search = Search(still, free, max_steps, True, _ignore)
        outcome = rounds.minimise(search, search.begin(first), descend)
    else:
        outcome = _watched(
            still, free, max_steps, jax.tree.map(np.asarray, first), descend, progress
        )
    (best, steps, history), reason, boundary = outcome
    z, log_likelihood = best.z, best.facts.log_likelihood
    if is_traced(problem):
        z, log_likelihood = at_optimum(problem, z, log_likelihood, free & ~boundary)
    if traced:
        history = jnp.where(jnp.arange(max_steps + 1) > steps, -best.loss, history)
    else:
        history = history[: steps + 1]
    status = FitStatus(reason, best.facts.status, best.facts.sequence, boundary.any())
    found = log_likelihood, status, steps, history, z, free, boundary, first.facts.log_likelihood
    return Fit(*jax.tree.map(on_device, found), problem)  # type: ignore[call-arg]


def _ignore(trail: Trail) -> None:
    """Under a transformation there is no progress to show."""


def _watched(
    problem: Problem, free: Any, max_steps: int, first: Any, descend: Any, progress: bool | None
) -> rounds.Outcome:
    """Search from Python, with a progress bar, keeping the best point in case of Ctrl-C."""
    latest: Trail
    with progress_bar("tuning", max_steps, progress) as report, np.errstate(all="ignore"):

        def on_step(trail: Trail) -> None:
            nonlocal latest
            latest = trail
            report(int(trail.steps), f"steps, objective {-trail.best.loss:.3f}")

        search = Search(problem, free, max_steps, False, on_step)
        latest = search.begin(first)
        with contextlib.suppress(KeyboardInterrupt):
            return rounds.minimise(search, latest, descend)
    return rounds.Outcome(latest, np.int32(Reason.INTERRUPTED), np.zeros(search.size, bool))
