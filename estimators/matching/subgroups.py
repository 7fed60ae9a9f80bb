"""An effect in each subgroup, and the test that those effects are equal."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from matchwright.estimators.matching.analysis import Analysis
from matchwright.estimators.matching.uncertainty import independent_blocks
from matchwright.estimators.results import Estimate, Parts, on_its_scale, shown
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import DataError

_MOST = 100


@dataclass(frozen=True, repr=False, kw_only=True)
class Subgroups(Estimate):
    """The result of `matching_effect(..., by=)`: an effect for each subgroup.

    `result[label]` is one subgroup's `Estimate`. The `p_value` is for the hypothesis that all the
    subgroups have the same effect.
    """

    by: str
    groups: Mapping[Any, Estimate] = field(default_factory=dict)
    covariance: pd.DataFrame | None = field(default=None, compare=False)
    """The covariance of the subgroups' estimates, by label; for ratios, of their logarithms."""
    test_freedom: float = np.inf
    """The denominator's degrees of freedom in the F test of equal effects."""

    def __getitem__(self, label: Any) -> Estimate:
        return self.groups[label]

    def tidy(self) -> pd.DataFrame:
        """Return a table with a row for each subgroup.

        Returns
        -------
        pandas.DataFrame
            The columns of `Estimate.tidy`, with `subgroup` and with `p_heterogeneity`, the p-value
            for equal effects.
        """
        table = pd.concat([own.tidy() for own in self.groups.values()], ignore_index=True)
        table.insert(0, "subgroup", list(self.groups))
        return table.assign(p_heterogeneity=self.p_value).set_axis(
            pd.Index(self.groups, name=self.by)
        )

    def parts_shown(self) -> Parts:
        rows = [(f"{self.by} = {label}", _in_brief(own)) for label, own in self.groups.items()]
        if self.p_value is not None:
            rows.append(("p-value for equal effects in all subgroups", shown(self.p_value)))
        return self.estimand, [*rows, ("method", self.method)], self.notes


def _in_brief(own: Estimate) -> str:
    if own.estimate is None or own.level is None:
        return "no estimate"
    interval = f"{100 * own.level:g}% interval {shown(own.ci_low)} to {shown(own.ci_high)}"
    return f"{shown(own.estimate)} ({interval})"


def without_estimate(by: str, label: Any, reason: str) -> Estimate:
    return Estimate(estimand=f"{by}={label}", method="none", notes=(reason,))


def by_subgroup(analysis: Analysis, by: str, codes: Ints, labels: pd.Index) -> Subgroups:
    """Estimate each subgroup's effect, and test that they are equal.

    Subgroups may share sets or clusters, so the test allows for their correlation.
    """
    if len(labels) > _MOST:
        raise DataError(f"by={by!r} has {len(labels):,} values. Group them, as in '{by} > 40'.")
    everyone = analysis.everyone
    blocks = independent_blocks(analysis.match, everyone, analysis.options.variance)
    groups, block_sums = {}, {}
    for code, label in enumerate(labels.tolist()):
        members = codes == code
        try:
            groups[label], terms = analysis.effect(everyone.where(members, f"with {by}={label}"))
            block_sums[label] = np.bincount(blocks[members], terms, blocks.max() + 1)
        except DataError as error:
            groups[label] = without_estimate(by, label, str(error))
    if not (found := [groups[label] for label in block_sums]):
        raise DataError(f"No subgroup has an estimate. {next(iter(groups.values())).notes[0]}")
    values, errors = np.array([on_its_scale(own) for own in found]).T
    covariance = _covariance(np.array(list(block_sums.values())), errors)
    freedom = _test_freedom(found, errors, len(np.unique(blocks)))
    shared_notes = [*analysis.match_notes, *analysis.balance_notes]
    own_notes = [
        f"{by}={label}: {note}"
        for label, own in groups.items()
        for note in own.notes
        if note not in shared_notes
    ]
    effect = found[0].estimand.split(" for those with ")[0]
    return Subgroups(
        estimand=f"{effect} by {by!r}, among {everyone.estimand.population}",
        method="; ".join(dict.fromkeys(own.method for own in found)),
        p_value=equal_effects_test(values, covariance, freedom),
        level=found[0].level,
        notes=(*shared_notes, *own_notes),
        by=by,
        groups=groups,
        covariance=pd.DataFrame(covariance, list(block_sums), list(block_sums)),
        test_freedom=freedom,
    )


def _covariance(block_sums: Floats, errors: Floats) -> Floats:
    """Return the correlations of the subgroups' block sums, scaled by their standard errors."""
    lengths = np.linalg.norm(block_sums, axis=1)
    scaled = block_sums * (errors / np.where(lengths > 0, lengths, np.inf))[:, None]
    return scaled @ scaled.T


def _test_freedom(found: list[Estimate], errors: Floats, blocks: int) -> float:
    """Return Satterthwaite's degrees of freedom, capped by the number of independent blocks."""
    freedoms = np.array([own.details["degrees_of_freedom"] for own in found])
    if not (scant := (errors**4 / freedoms).sum()):
        return np.inf
    return float(max(min((errors**2).sum() ** 2 / scant, blocks - len(found) + 1), 1))


def differences(count: int) -> Floats:
    """Return the matrix that subtracts the first of `count` effects from each of the others."""
    return np.c_[-np.ones(count - 1), np.eye(count - 1)]


def equal_effects_test(values: Floats, covariance: Floats, freedom: float) -> float | None:
    """Return the p-value of Wald's test, or None if there is nothing to compare."""
    from scipy.stats import chi2, f

    if (count := len(values) - 1) == 0 or not covariance.diagonal().all():
        return None
    contrasts = differences(len(values))
    gaps = contrasts @ values
    statistic = gaps @ np.linalg.pinv(contrasts @ covariance @ contrasts.T, hermitian=True) @ gaps
    if freedom == np.inf:
        return float(chi2.sf(statistic, count))
    return float(f.sf(statistic / count, count, freedom))
