"""Gives jkf's classes their lasting names in pickles, and maps the names of old releases."""

import dataclasses
import importlib
import inspect
import sys
import types
from typing import Any

import numpy as np

from jkf._base.records import Record
from jkf._base.saving import MIGRATIONS, Fields, _saved, get_state, saved_as, set_state
from jkf._steady import riccati

# The paths that pickles of commit 340f7d5 hold. Each name is still public, or is a saved name.
OLD_PATHS = {
    "_base.arrays": "_Scalar",
    "_base.records": "Sealed _ByIdentity",
    "_consistency.report": "Check Finding",
    "_consistency.study": "Study",
    "_gaussian.diffuse": "Diffuse",
    "_gaussian.gaussian": "Gaussian",
    "_gaussian.spread": "Factored Partly",
    "_inference.fixed_gain": "Tracked",
    "_inference.forecasting": "Forecast",
    "_inference.online": "Updated",
    "_inference.results": "Filtered Smoothed",
    "_inference.riccati": "Problem",
    "_inference.status": "Status",
    "_inference.steady": "SteadyState",
    "_inference.steady_status": "SteadyStatus",
    "_model.data": "Data",
    "_model.models": "LinearModel NonlinearModel",
    "_model.wrappers": "PerRun PerStep",
    "_step.covariance_form": "CovarianceForm",
    "_step.diffuse_form": "DiffuseForm",
    "_step.information_form": "InformationForm",
    "_step.method": "Method Plan",
    "_step.sqrt_form": "SqrtForm",
    "_step.taylor": "Taylor",
    "_step.unscented": "Unscented",
    "_tuning.constraints": "Constraint Covariance Factor Fixed Positive Scaled",
    "_tuning.objective": "Problem",
    "_tuning.result": "Fit",
    "_tuning.status": "FitStatus",
    "_tuning.tuning": "_with_noise",
    "robots._localisation": "_drive_continuous _drive_sampled _sight_all _sight_one",
    "robots._merge": "Rows",
}
# The saved names of those that have another name today.
RENAMED = {
    "_gaussian.spread.Partly": "PartlyDiffuse",
    "_inference.riccati.Problem": "RiccatiProblem",
}


def install() -> None:
    """Name everything that can be saved. `jkf` calls this once its modules are imported."""
    package = sys.modules["jkf"]
    vars(package)["_saved"] = _saved
    modules = [module for name, module in sys.modules.copy().items() if name.startswith("jkf.")]
    for module in [package, *modules]:
        if "._" not in module.__name__:
            for name in getattr(module, "__all__", ()):
                _make_public(getattr(module, name), module.__name__)
    saved_as("RiccatiProblem")(riccati.Problem)
    old = {
        (path, name): RENAMED.get(f"{path}.{name}", name)
        for path, names in OLD_PATHS.items()
        for name in names.split()
    }
    for module in (module for module in modules if "._" in module.__name__):
        for name, value in vars(module).items():
            if _is_definition(value) and value.__module__ == module.__name__:
                is_record = isinstance(value, type) and Record in value.__mro__[1:]
                if is_record or (name in old.values() and _current(name) is None):
                    saved_as(name)(value)
    for value in [*vars(_saved).values(), *(getattr(package, name) for name in package.__all__)]:
        if dataclasses.is_dataclass(value) and not hasattr(value, "__setstate__"):
            value.__getstate__, value.__setstate__ = get_state, set_state  # type: ignore
    for (path, name), saved_name in old.items():
        if (value := _current(saved_name)) is not None:
            vars(_old_module(f"jkf.{path}")).setdefault(name, value)


def _is_definition(value: object) -> bool:
    return inspect.isclass(value) or inspect.isfunction(value)


def _make_public(value: Any, module: str) -> None:
    if _is_definition(value) and value.__module__.startswith("jkf.") and "._" in value.__module__:
        value.__module__ = module


def _old_module(path: str) -> types.ModuleType:
    """Return the module at this path, or put an empty one there if the file has moved."""
    try:
        return importlib.import_module(path)
    except ModuleNotFoundError:
        return sys.modules.setdefault(path, types.ModuleType(path))


def _current(name: str) -> Any:
    """Return the public or saved object of this name, or None."""
    return vars(sys.modules["jkf"]).get(name) or vars(_saved).get(name)


def _restore(name: str, **fields: Any) -> Any:
    """Make an object as a pickle would, so that its own migration runs too."""
    instance = object.__new__(_current(name))
    instance.__setstate__(fields)
    return instance


def _gate(limits: Any) -> Any:
    return None if limits is None else _restore("GateLimits", limits=limits)


def _plan(fields: Fields) -> Fields:
    if "gates" in fields:
        name = fields.pop("name")
        other = {"sqrt": "SqrtForm", "information": "InformationForm"}.get(name, "CovarianceForm")
        options = {} if name == "sqrt" else {"joseph": name != "standard"}
        fields |= {"outliers": _gate(fields.pop("gates")), "base_form": _restore(other, **options)}
    return fields


def _filtered(fields: Fields) -> Fields:
    if "_gates" in fields:
        rule, innovation = _gate(fields.pop("_gates")), np.asarray(fields["innovation"])
        weights = np.where(np.asarray(fields["rejected"])[..., None], 0, np.ones_like(innovation))
        fields |= {"_rule": rule, "_weights": None if rule is None else weights}
    return fields


MIGRATIONS.update(Plan=_plan, Filtered=_filtered)
