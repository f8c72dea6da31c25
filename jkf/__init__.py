"""Kalman filtering in JAX that is differentiable, tunes its own noise, and checks itself."""

from jkf._xla.flag import allow_fused_loops as _allow_fused_loops

_allow_fused_loops()

from jkf import _pickles, models, noise, plot, robots, series, spaces
from jkf._base.warn import FilterWarning
from jkf._consistency.checking import check
from jkf._consistency.jackknife import jackknife
from jkf._consistency.jackknife_report import Jackknife
from jkf._consistency.monte_carlo import monte_carlo
from jkf._consistency.report import Check, Finding
from jkf._consistency.scoring import Score, score
from jkf._consistency.study import Study
from jkf._engine.status import Status
from jkf._gaussian.diffuse import Diffuse
from jkf._gaussian.gaussian import Gaussian, lmmse
from jkf._gaussian.stationary import Stationary
from jkf._inference.filtering import filter
from jkf._inference.forecasting import Forecast, forecast
from jkf._inference.likelihood import log_likelihood
from jkf._inference.online import Updated, predict, update
from jkf._inference.results import Filtered, Smoothed
from jkf._inference.sampling import sample
from jkf._inference.simulation import simulate
from jkf._inference.smoothing import smooth
from jkf._model.data import pad
from jkf._model.models import LinearModel, NonlinearModel
from jkf._model.wrappers import Blocks, PerRun, PerStep
from jkf._steady.modes import is_detectable, is_observable, is_stabilisable
from jkf._steady.steady_state import SteadyState, steady_state
from jkf._step.linearisers.taylor import Taylor
from jkf._step.linearisers.unscented import Unscented
from jkf._step.method import Method
from jkf._step.outliers.gate import Gate
from jkf._step.outliers.student_t import StudentT
from jkf._switching.model import SwitchingModel
from jkf._tuning.bounded import Between, Invertible, Probabilities, Stable
from jkf._tuning.constraints import Covariance, Positive
from jkf._tuning.fitting import fit
from jkf._tuning.result import Fit
from jkf._tuning.tuning import tune

__all__ = [
    "Between",
    "Blocks",
    "Check",
    "Covariance",
    "Diffuse",
    "FilterWarning",
    "Filtered",
    "Finding",
    "Fit",
    "Forecast",
    "Gate",
    "Gaussian",
    "Invertible",
    "Jackknife",
    "LinearModel",
    "Method",
    "NonlinearModel",
    "PerRun",
    "PerStep",
    "Positive",
    "Probabilities",
    "Score",
    "Smoothed",
    "Stable",
    "Stationary",
    "Status",
    "SteadyState",
    "StudentT",
    "Study",
    "SwitchingModel",
    "Taylor",
    "Unscented",
    "Updated",
    "check",
    "filter",
    "fit",
    "forecast",
    "is_detectable",
    "is_observable",
    "is_stabilisable",
    "jackknife",
    "lmmse",
    "log_likelihood",
    "models",
    "monte_carlo",
    "noise",
    "pad",
    "plot",
    "predict",
    "robots",
    "sample",
    "score",
    "series",
    "simulate",
    "smooth",
    "spaces",
    "steady_state",
    "tune",
    "update",
]

_pickles.install()
