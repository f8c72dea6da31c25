"""One adapter for each library, with a `prepare(job, problem)` that returns the call to time.

By task, the call returns finished arrays:

    likelihood      a scalar, or (N,)
    gradient        (log-likelihood, (its gradient in Q, in R))
    filter, smooth  (means, covariances)
    online          (the last mean, the last covariance)
    study           (bias, MSE, NEES, NIS), per step
    fit             (log-likelihood, Q, R)
"""

from collections.abc import Callable
from typing import Any

from benchmarks.jobs import Job

Call = Callable[[], Any]


class UnsupportedError(Exception):
    """The library cannot do this job."""


class NotInstalledError(Exception):
    """Something that the adapter needs is not on this machine."""


def refuse(job: Job, *features: str) -> None:
    """Raise if the job needs any of `features`, which are tasks or the keys below."""
    needs = {
        job.task: True,
        "gaps": job.spec.gaps,
        "R per step": job.spec.R == "varying",
        "EKF": not job.spec.linear,
    }
    for feature in features:
        if needs.get(feature):
            raise UnsupportedError(f"no {feature}")
