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
# Old names whose objects were renamed without `saved_as`.
RENAMED = {"Partly": "PartlyDiffuse"}


def install() -> None:
    """Name everything that can be saved. `jkf` calls this once its modules are imported."""
    package = sys.modules["jkf"]
    vars(package)["_saved"] = _saved
    modules = [module for name, module in sys.modules.copy().items() if name.startswith("jkf.")]
    for module in [package, *modules]:
        if "._" not in module.__name__:
            for name in getattr(module, "__all__", ()):
                _make_public(getattr(module, name), module.__name__)
    old = {RENAMED.get(name, name) for names in OLD_PATHS.values() for name in names.split()}
    for module in modules:
        for name, value in vars(module).items():
            if _is_definition(value) and value.__module__ == module.__name__:
                is_record = isinstance(value, type) and issubclass(value, Record)
                taken = hasattr(_saved, name) or name in package.__all__
                is_old = name in old and (name != "Problem" or is_record) and not taken
                if "._" in module.__name__ and (is_old or (is_record and value is not Record)):
                    saved_as(name)(value)
    for value in [*vars(_saved).values(), *(getattr(package, name) for name in package.__all__)]:
        if dataclasses.is_dataclass(value) and not hasattr(value, "__setstate__"):
            value.__getstate__, value.__setstate__ = get_state, set_state  # type: ignore
    for path, names in OLD_PATHS.items():
        module = _old_module(f"jkf.{path}")
        for name in names.split():
            if (value := _current(name)) is not None:
                vars(module).setdefault(name, value)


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
    """Return today's object for a name in an old pickle."""
    places = vars(_saved) | vars(sys.modules["jkf"])
    return places.get(name) or places.get(RENAMED.get(name, name))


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
