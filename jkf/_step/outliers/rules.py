"""How a run holds an outlier rule, and what it may ask of one."""

from jax import Array

from jkf._base.records import Record, seal, static
from jkf._step.outliers.groups import Labels, read_groups
from jkf._step.protocols import OutlierRule


class ByGroup(Record):
    """A rule that judges each group of channels alone."""

    rule: OutlierRule
    labels: Labels = static()

    def weigh(self, nis: Array, dof: Array) -> tuple[Array, Array]:
        return self.rule.weigh(nis, dof)


def require_rule(rule: object) -> None:
    """Refuse anything but an outlier rule as a `Method`'s `outliers`."""
    if isinstance(rule, type) or not (isinstance(rule, OutlierRule) or hasattr(rule, "_prepare")):
        raise TypeError(
            "outliers must be a rule, such as jkf.StudentT(4) or jkf.Gate(0.999), not "
            f"{rule!r:.60}."
        )


def prepared_rule(rule: object, channels: int) -> OutlierRule | None:
    """Return `rule` as a run uses it, for rows of at most this many channels."""
    if rule is None:
        return None
    labels = read_groups(getattr(rule, "groups", None))
    ready = seal(rule._prepare(channels) if hasattr(rule, "_prepare") else rule)
    return ready if labels is None else ByGroup(ready, labels)


def labels_of(rule: OutlierRule | None) -> Labels | None:
    """Return the group of each channel, or None if the rule judges a row as a whole."""
    return rule.labels if isinstance(rule, ByGroup) else None


def ungrouped(rule: OutlierRule | None) -> OutlierRule | None:
    """Return the rule that judges each group."""
    return rule.rule if isinstance(rule, ByGroup) else rule


def only_skips(rule: OutlierRule | None) -> bool:
    """Say whether the rule promises that every weight is 0 or 1."""
    return getattr(ungrouped(rule), "only_skips", False)


def only_skips_whole_rows(rule: OutlierRule | None) -> bool:
    """Say whether every row gets either the plain update or none."""
    return rule is None or (only_skips(rule) and labels_of(rule) is None)
