"""`fit`: maximum likelihood over whatever a function builds a model from."""

import contextlib
import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.sharding import Mesh

from jkf._base import options
from jkf._base.arrays import float_type, on_device, readable
from jkf._base.progress import progress_bar
from jkf._base.records import is_traced, is_tracing, seal
from jkf._base.sharding import read_mesh
from jkf._base.types import ArrayLike, InputsLike, PyTree
from jkf._base.verbs import quick_verb
from jkf._base.warn import warn
from jkf._engine import wide_start
from jkf._engine.truth import read_truth
from jkf._model.declare import matrix_shape
from jkf._model.models import LinearModel, NonlinearModel
from jkf._model.runs import one_run
from jkf._step.method import Method
from jkf._switching.either import AnyModel, plan_for, read_data, require_model
from jkf._switching.model import SwitchingModel
from jkf._tuning import differences, layout, objective
from jkf._tuning.objective import Point, Problem, WithNoise
from jkf._tuning.result import Fit
from jkf._tuning.search import by_values, lbfgs, optimizers, rounds
from jkf._tuning.search.optimizers import Optimizer
from jkf._tuning.search.state import Search, SearchState
from jkf._tuning.status import FitStatus, Reason
from jkf._tuning.uncertainty import at_optimum


@quick_verb
def fit(
    build: Callable[[PyTree], AnyModel],
    params: PyTree,
    y: ArrayLike,
    u: InputsLike = None,
    *,
    method: Method | None = None,
    truth: ArrayLike | None = None,
    penalty: Callable[[PyTree], PyTree] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    key: Array | None = None,
    max_steps: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find the parameters that maximise the innovation log-likelihood of `build(params)`.

    Args:
        build: makes a model, or a `SwitchingModel`, from parameters that it sees as plain arrays.
        params: the start: any pytree, whose leaves may be wrapped in `Positive`, `Covariance`,
            `Between`, `Stable`, `Invertible` or `Probabilities`. Or an earlier `Fit`, to go on
            from its estimates under its constraints.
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
    earlier = params if isinstance(params, Fit) else None
    problem = _problem(build, params, y, u, method, truth, penalty, mesh)
    descent = _optimizer(problem, optimizer, batch_size, key)
    default_steps = 500 if optimizer is None else 2000
    max_steps = options.count(
        "max_steps", default_steps if max_steps is None else max_steps, least=0
    )
    result = _run(problem, earlier, descent, max_steps, progress)
    if not is_traced(result.status) and not result.status:
        warn(f"The fit did not reach an optimum, {result.status}")
    return result


def _problem(
    build: Callable[[PyTree], AnyModel],
    params: PyTree,
    y: ArrayLike,
    u: InputsLike,
    method: Method | None,
    truth: PyTree,
    penalty: Callable[[PyTree], ArrayLike] | None,
    mesh: Mesh | None,
) -> Problem:
    if not callable(build):
        raise TypeError(
            f"build must be a function from params to a model, not a {type(build).__name__}. "
            "To tune the Q and R of a model, use jkf.tune."
        )
    if penalty is not None and not callable(penalty):
        raise TypeError(f"penalty must be a function of the parameters, not {penalty!r:.60}.")
    earlier = params if isinstance(params, Fit) else None
    if earlier is not None and earlier.log_likelihood.ndim:
        raise ValueError("params is a stack of fits. Pick one, or map over them with jax.vmap.")
    params = layout.constrained(params) if earlier is None else earlier._problem.params
    if not layout.constraints_of(params):
        raise ValueError("params holds no parameter. For a fixed model, use jkf.log_likelihood.")
    model = build(layout.starting_values(params) if earlier is None else earlier.params)
    require_model(first := one_run(model), "What build returns")
    data = read_data(model, y, u, trust_r=False)
    plan, model = plan_for(method, model, data.y.shape[-1]), first
    dtype = float_type(data.y)
    partial = False
    if truth is not None:
        n = matrix_shape(model.F)[0] if isinstance(model, LinearModel) else len(model.prior.mean)
        space = getattr(model, "state_space", None)
        truth, partial = read_truth(truth, (*data.y.shape[:-1], n), dtype, space)
    elif (values := readable(data.y)) is not None and np.isnan(values).all():
        warn("Every value in y is missing, so the data says nothing about any parameter.")
    if mesh is not None and data.y.ndim != 3:
        raise ValueError(
            f"mesh shares out sequences, so y must be a batch, (N, T, m), but it has shape "
            f"{data.y.shape}. Leave mesh out for one sequence."
        )
    data, truth = jax.tree.map(on_device, (data, truth))
    params = layout.with_type(params, dtype)
    build = build if isinstance(build, WithNoise) else seal(build)
    states = len(model.prior.cov) if isinstance(model, NonlinearModel) else 0
    shortcut = truth is None and wide_start.applies(model, data, plan)
    kind = partial, states, shortcut, isinstance(model, SwitchingModel)
    return Problem(build, params, data, plan, truth, seal(penalty), read_mesh(mesh), *kind)


def _optimizer(
    problem: Problem,
    optimizer: optax.GradientTransformation | None,
    batch_size: int | None,
    key: Array | None,
) -> Optimizer | None:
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
    return None if optimizer is None else Optimizer(optimizer, batch_size, key)


def _run(
    problem: Problem,
    earlier: Fit | None,
    optimizer: Optimizer | None,
    max_steps: int,
    progress: bool | None,
) -> Fit:
    z, free = layout.start(
        lax.stop_gradient(problem.params) if is_traced(problem.params) else problem.params
    )
    z = z if earlier is None else lax.stop_gradient(earlier._z).astype(z.dtype)
    ready = objective.staged(problem, z)
    if problem.switching:
        _require_probabilities(ready, z)
    if is_traced((ready, z)) or is_tracing():
        found = _traced_search(ready, z, free, optimizer, max_steps)
    else:
        found = jax.tree.map(on_device, _watched(ready, z, free, optimizer, max_steps, progress))
    result = Fit(*found, problem)  # type: ignore[call-arg]
    if not is_traced(result):  # fixed now, in case what `build` reads changes later
        vars(result).update(_staged=ready)
        with contextlib.suppress(ValueError):  # an invalid start raises when the model is read
            _ = result.model
    return result


def _require_probabilities(ready: Problem, z: Array) -> None:
    """Refuse parameters that can move a row of a transition matrix off a sum of 1."""
    change = readable(_change_in_row_sums(ready, lax.stop_gradient(z)))
    if change is not None and change > 1e-4:
        raise ValueError(
            "The parameters move the rows of transition, which then do not sum to 1. In params, "
            "wrap the matrix in jkf.Probabilities."
        )


@jax.jit
def _change_in_row_sums(ready: Problem, z: Array) -> Array:
    def sums(z: Array) -> Array:
        model = cast(Callable[..., SwitchingModel], ready.build)(ready.params, z)
        return jax.tree.leaves(model.transition)[0].sum(-1)

    return jnp.abs(jax.jvp(sums, (z,), (jnp.linspace(1, 2, len(z), dtype=z.dtype),))[1]).max()


def _descend(optimizer: Optimizer | None) -> rounds.Descend:
    return lbfgs.descend if optimizer is None else functools.partial(optimizers.descend, optimizer)


def _fields(first: Point, outcome: rounds.Outcome, free: Array) -> list[PyTree]:
    """Return all the fields of a `Fit` but its problem."""
    (best, steps, history), reason, boundary = outcome
    status = FitStatus(reason, best.diagnostics.status, best.diagnostics.sequence, boundary.any())
    start = first.diagnostics.log_likelihood
    return [best.diagnostics.log_likelihood, status, steps, history, best.z, free, boundary, start]


@functools.partial(jax.jit, static_argnames="max_steps")
def _traced_search(
    problem: Problem, z: Array, free: Array, optimizer: Optimizer | None, max_steps: int
) -> list[PyTree]:
    """Search in compiled code. The result's derivatives are those of the optimum."""

    def minimise(problem: Problem, z: Array, free: Array, optimizer: Optimizer | None) -> PyTree:
        search = Search(problem, free, max_steps, True, lambda _: None)
        first = search.evaluate(z)
        return first, rounds.minimise(search, search.begin(first), _descend(optimizer))

    # `vmap` would make every search wait at each loop for the slowest. A CPU gains too little from
    # vectorising to repay that, so there the searches of a batch run in turn.
    if jax.default_backend() == "cpu":
        minimise = jax.custom_batching.sequential_vmap(minimise)
    first, outcome = minimise(*lax.stop_gradient((problem, z)), free, optimizer)
    best, steps, history = outcome.state
    z, value = at_optimum(
        problem, best.z, best.diagnostics.log_likelihood, free & ~outcome.boundary
    )
    best = best._replace(z=z, diagnostics=best.diagnostics._replace(log_likelihood=value))
    history = jnp.where(jnp.arange(max_steps + 1) > steps, -best.loss, history)
    return _fields(first, outcome._replace(state=SearchState(best, steps, history)), free)


def _watched(
    problem: Problem,
    z: Array,
    free: Array,
    optimizer: Optimizer | None,
    max_steps: int,
    progress: bool | None,
) -> list[PyTree]:
    """Search from Python, with a progress bar, keeping the best point in case of Ctrl-C."""
    latest: SearchState
    bar = progress_bar("tuning", max_steps, progress, "is compiling the likelihood")
    with bar as report, np.errstate(all="ignore"):

        def on_step(state: SearchState) -> None:
            nonlocal latest
            latest = state
            report(int(state.steps), f"steps, objective {-state.best.loss:.3f}")

        exact = Search(problem, free, max_steps, False, on_step)
        if optimizer is None and differences.by_values(problem, len(z)):
            quick = by_values.ValueSearch(problem, free, max_steps, on_step)
            first = quick.values([np.asarray(z)])[0]
        else:
            quick, first = None, exact.evaluate(z)
        latest = exact.begin(first)
        try:
            outcome = None if quick is None else by_values.minimise(quick, latest)
            if quick is not None and outcome is None:
                report(int(latest.steps), "steps, compiling the exact gradient")
                latest = latest._replace(best=exact.evaluate(latest.best.z))
            outcome = outcome or rounds.minimise(exact, latest, _descend(optimizer))
        except KeyboardInterrupt:
            outcome = rounds.Outcome(latest, np.int32(Reason.INTERRUPTED), np.zeros(len(z), bool))
    state = outcome.state._replace(history=outcome.state.history[: outcome.state.steps + 1])
    return _fields(first, outcome._replace(state=state), free)
