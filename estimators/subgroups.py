"""An effect in each subgroup, and the test that those differ."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from matchwright.estimators.contrast import Contrast
from matchwright.estimators.results import Estimate, Parts, on_its_scale, shown
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import DataError

_MOST = 100


@dataclass(frozen=True, repr=False, kw_only=True)
class Subgroups(Estimate):
    """Its `p_value` is for "all are equal". `result[label]` is one subgroup's `Estimate`."""

    by: str
    groups: Mapping[Any, Estimate] = field(default_factory=dict)

    def __getitem__(self, label: Any) -> Estimate:
        return self.groups[label]

    def tidy(self) -> pd.DataFrame:
        """A row for each subgroup, with the test that they differ as `p_heterogeneity`."""
        table = pd.concat([own.tidy() for own in self.groups.values()], ignore_index=True)
        table.insert(0, "subgroup", list(self.groups))
        return table.assign(p_heterogeneity=self.p_value).set_axis(
            pd.Index(self.groups, name=self.by)
        )

    def parts_shown(self) -> Parts:
        rows = [
            (
                f"{self.by} = {label}",
                "no estimate"
                if own.estimate is None
                else f"{shown(own.estimate)} ({100 * (own.level or 0):g}% interval "
                f"{shown(own.ci_low)} to {shown(own.ci_high)})",
            )
            for label, own in self.groups.items()
        ]
        test = [("p-value that they differ", shown(self.p_value))] * (self.p_value is not None)
        return self.estimand, [*rows, *test, ("method", self.method)], self.notes


def by_subgroup(
    effect: Callable[[Contrast], tuple[Estimate, Floats]], everyone: Contrast, by: str, codes: Ints,
    labels: pd.Index, blocks: Ints,
) -> Subgroups:  # fmt: skip
    """Subgroups may share sets or clusters, so the test allows for their correlation."""
    from scipy.stats import chi2, f

    if len(labels) > _MOST:
        raise DataError(f"by={by!r} has {len(labels):,} values. Group them, as in '{by} > 40'.")
    groups, sums = {}, []
    for code, label in enumerate(labels.tolist()):
        try:
            groups[label], terms = effect(everyone.where(codes == code, f"with {by}={label}"))
            sums.append(np.bincount(blocks[codes == code], terms, blocks.max() + 1))
        except DataError as error:
            groups[label] = Estimate(estimand=f"{by}={label}", method="none", notes=(str(error),))
    if not (found := [own for own in groups.values() if own.estimate is not None]):
        raise DataError(f"No subgroup has an estimate. {next(iter(groups.values())).notes[0]}")
    (values, errors), p_value = np.array([on_its_scale(own) for own in found]).T, None
    if (count := len(found) - 1) and errors.all():
        shares = np.array(sums) * (errors / np.linalg.norm(sums, axis=1))[:, None]
        gaps, spread = values[1:] - values[0], (shares[1:] - shares[0]) @ (shares[1:] - shares[0]).T
        statistic = gaps @ np.linalg.pinv(spread, hermitian=True) @ gaps
        # Satterthwaite's degrees of freedom, and at most those of all subgroups' shared blocks.
        scant = sum(
            e**4 / own.details["degrees_of_freedom"] for e, own in zip(errors, found, strict=True)
        )
        freedom = (
            min((errors**2).sum() ** 2 / scant, len(np.unique(blocks)) - count) if scant else 0
        )
        p_value = float(
            f.sf(statistic / count, count, max(freedom, 1)) if scant else chi2.sf(statistic, count)
        )
    notes = [
        f"{by}={label}: {note}"
        for label, own in groups.items()
        for note in own.notes
        if note not in everyone.notes
    ]
    return Subgroups(
        estimand=f"{found[0].estimand.split(' for those with ')[0]} by {by!r}, among "
        f"{everyone.estimand[1]}",
        method=found[0].method,
        p_value=p_value,
        level=found[0].level,
        notes=(*everyone.notes, *notes),
        by=by,
        groups=groups,
    )
