"""How a filter is computed."""

import dataclasses

import jax
import numpy as np

from jkf._base import options
from jkf._base.arrays import readable
from jkf._base.records import Record, static
from jkf._base.types import PyTree
from jkf._gaussian.diffuse import is_diffuse
from jkf._gaussian.gaussian import Gaussian
from jkf._linalg.factor import rounding
from jkf._model.declare import row_shape
from jkf._model.models import LinearModel, Model, is_checked
from jkf._model.runs import one_run
from jkf._step.forms import FORMS
from jkf._step.forms.diffuse import DiffuseForm
from jkf._step.linearisers.taylor import Taylor
from jkf._step.outliers.gate import Gate
from jkf._step.outliers.rules import prepared_rule, require_rule
from jkf._step.outliers.student_t import StudentT
from jkf._step.protocols import Form, Lineariser, OutlierRule


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """How a filter is computed. Every verb that filters takes one as `method=`.

    Args:
        form: "joseph"; "standard", P - K S K'; "sqrt", which carries a factor and suits float32;
            or "information", which suits many more channels than states and needs a regular R.
        linearize: `Taylor()`, `Taylor(iterations=k)` or `Unscented()`. Linear models ignore it.
        outliers: a rule for surprising measurements, `StudentT(4)` or `Gate(0.999)`.
        gate: a probability p, as a short way to write `outliers=Gate(p)`.
        parallel: run a linear model as an associative scan over time, for an accelerator.
    """

    form: str = "joseph"
    linearize: Lineariser = dataclasses.field(default=Taylor())
    outliers: Gate | StudentT | OutlierRule | None = None
    gate: float | None = None
    parallel: bool = False

    def __post_init__(self) -> None:
        options.choice("form", self.form, FORMS)
        options.flag("parallel", self.parallel)
        if isinstance(self.linearize, type) or not isinstance(self.linearize, Lineariser):
            raise TypeError(
                f"linearize must be jkf.Taylor() or jkf.Unscented(), not {self.linearize!r}."
            )
        if isinstance(self.gate, jax.core.Tracer):
            raise TypeError("gate must be a Python number, not traced. Pass a whole Method to jit.")
        if self.gate is not None:
            vars(self).update(gate=options.probability("gate", self.gate, 0.999))
        if self.outliers is not None:
            require_rule(self.outliers)
            if self.gate is not None:
                raise ValueError(
                    "gate and outliers are both given, but gate=p means outliers=jkf.Gate(p). "
                    "Set one of them to None."
                )
        if self.parallel and self._rule is not None:
            raise ValueError(
                f"{'outliers' if self.gate is None else 'gate'} cannot be used with parallel=True: "
                "a row's weight depends on the rows before it. Use parallel=False."
            )
        if self.parallel and not FORMS[self.form].carries_covariance:
            raise ValueError(
                f"form={self.form!r} cannot be used with parallel=True, whose scan combines "
                "covariances. Use form='joseph', or parallel=False."
            )

    @property
    def _rule(self) -> Gate | StudentT | OutlierRule | None:
        return self.outliers if self.gate is None else Gate(self.gate)

    def replace(self, **changes: PyTree) -> "Method":
        """Return a copy with some options changed."""
        return Method(**options.with_changes(self, vars(self), changes))


class Plan(Record):
    """A `Method` that has been checked against a model, with its parts ready to call."""

    outliers: OutlierRule | None
    base_form: Form = static()
    linearize: Lineariser = static()
    parallel: bool = static()
    validate: bool = static(default=True)  # whether the run must check the model's covariances
    monitored: bool = static(default=True)  # whether it must estimate its own rounding
    # Whether a likelihood may come from a shortcut alone. If its status is not ok, the caller then
    # runs again without this.
    provisional: bool = static(default=False)

    def form(self, belief: Gaussian) -> Form:
        """Return the form that can carry this belief."""
        return DiffuseForm(self.base_form) if is_diffuse(belief) else self.base_form


def plan_for(method: Method | None, model: Model, channels: int) -> Plan:
    """Check that `method` can take `model`, whose rows have at most `channels` channels."""
    if method is None:
        return Plan(None, FORMS["joseph"], Taylor(), False, not is_checked(model))
    if not isinstance(method, Method):
        option = "form" if isinstance(method, str) else "linearize"
        raise TypeError(
            f"method must be a jkf.Method, not {method!r}. Write method=jkf.Method({option}=...)."
        )
    if method.parallel and (not isinstance(model, LinearModel) or is_diffuse(one_run(model).prior)):
        raise ValueError(
            "parallel=True needs a LinearModel with a Gaussian prior, not a NonlinearModel or a "
            "Diffuse. Use parallel=False."
        )
    form = FORMS[method.form]
    if form.inverts_r and _singular_r(model):
        raise ValueError(
            f"form={method.form!r} inverts R, but R is singular (a variance of zero, or perfectly "
            "correlated channels). Use form='joseph' or form='sqrt'."
        )
    rule = prepared_rule(method._rule, channels)
    return Plan(rule, form, method.linearize, method.parallel, not is_checked(model))


def _singular_r(model: Model) -> bool:
    R = readable(jax.tree.leaves(model.R)[0])
    if R is None or getattr(model, "noise_in_h", False):
        return False
    if len(row_shape(model.R)) < 2:
        return bool((R == 0).any())
    deviations = np.sqrt(np.diagonal(R, axis1=-2, axis2=-1))
    if (deviations == 0).any():
        return True
    others = np.where(np.eye(R.shape[-1], dtype=bool), 0, R)
    correlations = np.nan_to_num(others / deviations[..., :, None] / deviations[..., None, :])
    return bool((1 + np.linalg.eigvalsh(correlations) <= rounding(R.dtype)).any())
