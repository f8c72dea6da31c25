"""What `monte_carlo` returns: averages over the runs, and the verdict on them.

References:
    Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and Navigation", 2001,
    section 5.4.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._base.records import Record, is_traced, lazy, over_leading_axes, static
from jkf._consistency.chi_square import interval, tails, two_sided
from jkf._consistency.ensemble import Totals
from jkf._consistency.text import (
    IN_ERROR_COORDINATES,
    for_model,
    judgement,
    listed,
    remedy,
    verdict_line,
    wrapped,
)

# Heavy tails widen the bands up to this limit. Without one, a few diverged runs would pass.
_MOST_INFLATION = 8.0


class Study(Record):
    """A Monte Carlo study. Each array has a row per step, averaged over the runs that did not fail.

    Print it for a report with advice.

    Attributes:
        consistent: whether the NEES, the NIS and the bias pass at every step.
        nees: the mean NEES, (T,).
        nis: the mean NIS, (T,).
        nees_expected: what a consistent filter gives: the rank of its covariance, (T,).
        nis_expected: likewise: the number of channels measured, (T,).
        nees_band: the limits that the verdict holds `nees` to, (T, 2).
        nis_band: likewise for `nis`.
        bias: the mean of estimate minus truth, (T, n).
        mse: the mean outer product of that error, (T, n, n).
        cov: the mean of the filter's own covariance, which `mse` should match, (T, n, n).
        bound: with `bound=True`, the least `mse` that any estimator could have, (T, n, n).
        runs: how many were made.
        failed: how many broke down. They are in no average.
        diverged: how many ended far outside their own covariance. They are in every average.
        alpha: the verdict's false-alarm rate.
    """

    consistent: Array
    nees: Array
    nis: Array
    nees_expected: Array
    nis_expected: Array
    bias: Array
    mse: Array
    cov: Array
    runs: Array
    failed: Array
    diverged: Array
    alpha: Array
    _dof: Array  # (2, T): of the chi-square laws that the mean NEES and NIS are held to
    _passed: Array  # (3, T): NEES, NIS and bias
    _curved: bool = static(default=False)  # whether the errors are in a space's own coordinates
    bound: Array | None = None
    _switching: bool = static(default=False)

    @lazy
    def nees_band(self) -> Array:
        return self.nees_expected[..., None] * _bands(self)[..., 0, :, :]

    @lazy
    def nis_band(self) -> Array:
        return self.nis_expected[..., None] * _bands(self)[..., 1, :, :]

    def __repr__(self) -> str:
        if is_traced(self):
            return "Study(traced)"
        return jax.device_get(self)._text()  # on the host, where formatting compiles nothing

    def _text(self) -> str:
        if np.ndim(self.consistent):
            return f"Study({np.sum(self.consistent)} of {np.size(self.consistent)} consistent)"
        passed, steps = np.asarray(self._passed), len(self.nees)
        size = f"{self.runs:,} runs of {steps:,} steps"
        lines = [f"{verdict_line(self.consistent, self.alpha)}: {size}"]
        lines.append(f"  {'':6}{'mean':>10}{'last step':>11}{'expected':>10}{'steps outside':>15}")
        for (name, values, expected), ok in zip(self._series(), passed, strict=False):
            lines.append(
                f"  {name:6}{values.mean():10.4g}{values[-1]:11.4g}{expected.mean():10.4g}"
                f"{np.sum(~ok):15}"
            )
        lines.append(f"  {'bias':37}{np.sum(~passed[2]):15}")
        actual, claimed = (np.sqrt(np.diagonal(np.asarray(m)[-1])) for m in (self.mse, self.cov))
        rmse = f"RMSE{(IN_ERROR_COORDINATES + ':') * self._curved} {listed(actual)}"
        lines.append(f"  last step: {rmse}; the filter claims {listed(claimed)}")
        if self.bound is not None:
            least = np.sqrt(np.diagonal(np.asarray(self.bound)[-1]))
            ratios = listed(actual / np.where(least > 0, least, np.nan))
            lines.append(f"  Cramer-Rao bound there: {listed(least)}; RMSE over bound: {ratios}")
        lines.append(f"  {self.failed:,} runs failed and are left out; {self.diverged:,} diverged")
        return "\n".join(lines + wrapped(for_model(self._advice(), self._switching), "- "))

    def _series(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        pairs = {"NEES": (self.nees, self.nees_expected), "NIS": (self.nis, self.nis_expected)}
        return [(name, np.asarray(a), np.asarray(b)) for name, (a, b) in pairs.items()]

    def _advice(self) -> Iterator[str]:
        if self.failed:
            yield "The verdict covers only the runs that did not fail. Filter one to see why."
        if self.failed == self.runs:
            return
        passed = np.asarray(self._passed)
        for (name, values, expected), ok in zip(self._series(), passed, strict=False):
            if not ok.all():
                ratio = values[~ok].sum() / expected[~ok].sum()
                brief = "That is brief: look at the prior, or at what a few runs meet there."
                yield (
                    f"{judgement(ratio)}: where it is outside its band, first at step "
                    f"{ok.argmin()}, the {name} is {ratio:.3g} times what it should be. "
                    + (brief if ok.mean() > 0.9 else remedy(ratio))
                )
        if not passed[2].all():
            yield (
                f"The mean error, first at step {passed[2].argmin()}, is more than the filter's "
                "covariance allows. If the NEES is right, look for an offset or a curved f or h."
            )
        if self._switching and not self.consistent:
            yield (
                "The IMM is an approximation, and its errors have heavy tails. So with many runs, "
                "even the right model can fail by a small ratio."
            )
        if self.diverged:
            yield "Diverged runs weigh on the averages. Try another lineariser, space or prior."


def _level(alpha: Array, steps: int) -> Array:
    """Share alpha between three tests at each step, which holds however they are correlated."""
    return alpha / (3 * steps)


@jax.jit
def _bands(study: Study) -> Array:
    def relative(alpha: Array, dof: Array) -> Array:
        return interval(_level(alpha, dof.shape[-1]), dof) / jnp.where(dof > 0, dof, 1)[..., None]

    return over_leading_axes(relative, study.alpha.ndim)(study.alpha, study._dof)


@jax.jit
def conclude(totals: Totals, runs: Array, alpha: Array) -> Study:
    """Turn sums into averages, and judge them."""
    good = totals.good.astype(totals.error.dtype)
    alpha = jnp.asarray(alpha, good.dtype)
    sums, squares, dof = jnp.stack([totals.nees, totals.nis], axis=1)
    # Noise with heavy tails leaves the means right but scatters them more than a chi-square does.
    usable = (sums > 0) & (good > 1)
    scatter = (squares / sums * (good / sums) - 1) * dof / (2 * (good - 1))
    scatter = jnp.where(usable, scatter, 0)
    usual = (scatter.sum(1) / jnp.maximum(usable.sum(1), 1))[:, None]
    # If the tails are clearly heavy overall, a step with even heavier ones uses its own scatter.
    inflation = jnp.where(usual > 1.2, jnp.maximum(usual, scatter), usual)
    inflation = jax.lax.stop_gradient(jnp.clip(inflation, 1, _MOST_INFLATION))
    bias = tails(jnp.square(totals.white).sum(1) / good, jnp.ceil(dof[0] / good))[1]
    p_values = jnp.concatenate([two_sided(sums / inflation, dof / inflation), bias[None]])
    passed = p_values >= _level(alpha, len(bias))
    return Study(
        consistent=passed.all() & (good > 0),
        nees=sums[0] / good,
        nis=sums[1] / good,
        nees_expected=dof[0] / good,
        nis_expected=dof[1] / good,
        bias=totals.error / good,
        mse=totals.squares / good,
        cov=totals.cov / good,
        runs=runs,
        failed=runs - totals.good,
        diverged=totals.diverged,
        alpha=alpha,
        _dof=dof / inflation,
        _passed=passed,
    )
