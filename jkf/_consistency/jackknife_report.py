"""What `jackknife` returns, and how it reads."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax import Array

from jkf._base.records import Record, is_traced
from jkf._consistency.text import listed, wrapped
from jkf._engine.status import Status, failed
from jkf._inference.frames import DataFrame, Labels, to_frame
from jkf._inference.results import Filtered
from jkf.spaces import Space

# A right model often gives a widening, or an influence, of up to this. It affects only the wording.
_ORDINARY = 1.5


class Jackknife(Record):
    """A filtered run with error bars that allow for persistent errors. Print it for a report.

    Attributes:
        mean: the filter's means, (T, n).
        cov: the widened covariances, (T, n, n). They are never smaller than the filter's.
        status: the filter's `Status`, or that of a run without one group if it failed or never
            determined a `Diffuse` state. After a failure, `mean` and `cov` are NaN.
        filtered: the ordinary result with every group, whose `cov` is the filter's own.
        factor: how many times wider the standard deviations are than the filter's, on a typical
            row.
        groups: the labels of the G groups that have readings, in increasing order.
        shift: how far leaving out each group moves the estimate, as the root mean square of each
            component of the error, (G, n).
        influence: the size of each group's shifts as a multiple of what the model expects, (G,).
            It is near 1 for a right model, however often the group is seen.
        suspect: whether each group's influence is far above the others' and above chance, (G,).
            A sound group can be, beside a faulty one; and several faulty ones can hide each other.
    """

    mean: Array
    cov: Array
    status: Status
    filtered: Filtered
    factor: Array
    groups: Array
    shift: Array
    influence: Array
    suspect: Array
    _essential: Array  # whether each group is nearly the only source of some component
    _statuses: Status  # of the run without each group

    @property
    def _space(self) -> Space | None:
        return self.filtered._space

    def to_dataframe(
        self, index: Labels | None = None, *, names: Sequence[str] | None = None
    ) -> DataFrame:
        """Return a pandas DataFrame of the means and the widened standard deviations."""
        return to_frame(self.mean, self.cov, index, names, {}, self._space)

    def __repr__(self) -> str:
        if is_traced(self):
            return "Jackknife(traced)"
        if self.factor.ndim:
            return f"Jackknife(a stack of shape {self.factor.shape})"
        host = jax.device_get(self)
        lines = [f"Jackknife over {len(self.groups)} groups"]
        if not failed(self.status):
            lines += wrapped(host._figures(), "  ")
        return "\n".join(lines + wrapped(host._notes(), "- "))

    def _problem(self) -> str:
        """Say which run is not ok, and why."""
        same = (self._statuses._cause == self.status._cause) & (
            self._statuses.step == self.status.step
        )
        own = self.filtered.status
        if own._cause == self.status._cause and own.step == self.status.step:
            return str(self.status)
        return f"without group {self.groups[np.argmax(same)]}, {self.status}"

    def _figures(self) -> Iterator[str]:
        if self.factor < _ORDINARY:
            verdict = f"look about right: these are {self.factor:.2g} times as wide"
        else:
            verdict = f"are about {self.factor:.{int(self.factor < 10)}f} times too small"
        yield f"The filter's own error bars {verdict}."
        own, wide = (np.diagonal(c, axis1=1, axis2=2) for c in (self.filtered.cov, self.cov))
        usable = np.isfinite(own) & (own > 0)
        ratios = np.ma.array(wide, mask=~usable) / np.where(usable, own, 1)
        by_component = np.sqrt(np.ma.median(ratios, axis=0).filled(np.nan))
        yield f"widening by component: {listed(by_component, '{:.1f}')}"
        if not np.isnan(self.influence).all():
            low, middle, high = np.nanquantile(self.influence, [0, 0.5, 1])
            yield f"influence of a group (ideal 1): {low:.1f} to {high:.1f}, median {middle:.1f}"

    def _notes(self) -> Iterator[str]:
        if not self.status:
            yield f"The result is not ok: {self._problem()}"
        if failed(self.status):
            return
        influence = np.asarray(self.influence)
        if self.suspect.any():
            worst = np.nanargmax(np.where(self.suspect, influence, 0))
            yield (
                f"Group {self.groups[worst]} moves the estimate far more than the others: its "
                f"influence is {influence[worst]:.1f}. Check its position or calibration, or "
                "drop it."
            )
            if (others := self.suspect & (np.arange(len(influence)) != worst)).any():
                yield (
                    f"Then run this again. Group {self._named(others)} also stood out, but so can "
                    "a sound group that is seen together with a faulty one."
                )
        if self._essential.any():
            yield (
                f"Part of the state is measured only by group {self._named(self._essential)}, so "
                "no other group can check it. The error bars there are about those of a filter "
                "without it. If it has separate sources, such as satellites, make each a group."
            )
        if self.status and not self._statuses:
            yield (
                f"Without group {self._named(~self._statuses.ok)}, the outlier rule locked the "
                "filter out, which may widen the error bars more than they need."
            )
        if self.factor >= _ORDINARY and 2 * (influence < _ORDINARY).sum() > len(influence):
            yield (
                "Most groups agree about as well as the model expects, so some of the widening "
                "may be only caution."
            )
        yield "An error that all groups share, such as a clock offset, is not included."

    def _named(self, chosen: Array) -> str:
        return listed(np.asarray(self.groups)[np.asarray(chosen)], "{}")
