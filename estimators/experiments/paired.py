"""Effects in experiments on pairs of clusters (Imai, King and Nall, 2009)."""

from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.arguments import choice, share, whole
from matchwright.engine.match.match import Match
from matchwright.estimators.experiments.mixture import mixture_effect
from matchwright.estimators.results import Estimate, Value, variance_of_sum, wald
from matchwright.estimators.sample import Sample
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import DataError, SpecError, listing

_ESTIMANDS = {
    "SATE": "the observed units of these clusters",
    "CATE": "all units of these clusters",
    "UATE": "the observable units of the population of clusters",
    "PATE": "all units of the population of clusters",
}


class _Trial:
    """The pairs, and their weights, which add up to 1."""

    def __init__(
        self,
        sample: Sample,
        estimand: str,
        population: str | None,
        weights: str | None,
        fractions: Floats | float = 1.0,
    ) -> None:
        self.sample, (self.cases, self.controls) = sample, sample.pairs()
        self.estimand, self.kind = choice("estimand", estimand, _ESTIMANDS), weights
        if weights is not None:
            choice("weights", weights, ("equal", "harmonic"))
        needed = weights is None and estimand in ("CATE", "PATE")
        if needed and population is None:
            raise SpecError(
                f"{estimand} weights each cluster by its population. Name that column with "
                "population=, or use SATE or UATE."
            )
        if population is not None and not needed:
            raise SpecError(
                "population is used only for CATE and PATE with their own weights. "
                "Set estimand to one of those, or leave population out."
            )
        n1, n0 = sample.sizes[self.cases], sample.sizes[self.controls]
        self.precisions = n1 * n0 / (n1 + n0)
        sizes = sample.sizes if population is None else self._population(population) * fractions
        raw = {"equal": np.ones(len(n1)), "harmonic": self.precisions}.get(
            weights or "", sizes[self.cases] + sizes[self.controls]
        )
        self.weights, self._sizes = raw / raw.sum(), sizes

    def bias_bound(self, outcome: str) -> float:
        """Cauchy and Schwarz's bound on equation 4. Each arm stands for all clusters under it."""
        excess = (self._sizes[self.cases] - self._sizes[self.controls]) / 2
        spreads = sum(np.linalg.norm(means - means.mean()) for means in self.means(outcome))
        return float(2 * np.linalg.norm(excess) * spreads / self._sizes.sum())

    def _population(self, name: str) -> Floats:
        sample, values = self.sample, self.sample.numbers(name)
        sizes = sample.means(values)
        varies = sample.member[values != sizes[sample.member]]
        if len(bad := np.union1d(varies, np.flatnonzero(sizes < sample.sizes))):
            raise DataError(
                f"The population {name!r} must be one number for each cluster, no smaller than its "
                f"sample. Mend it for {listing(sample.level.ids[sample.items[bad]].tolist())}."
            )
        return sizes

    def means(self, name: str) -> tuple[Floats, Floats]:
        means = self.sample.means(self.sample.numbers(name))
        return means[self.cases], means[self.controls]

    def differences(self, name: str) -> Floats:
        return np.subtract(*self.means(name))

    def groups(self, name: str) -> Ints:
        codes = self.sample.columns(name).categories(name)[0]
        pair, own = self.sample.sets[self.sample.member], np.zeros(len(self.cases), dtype=np.int64)
        own[pair] = codes
        if len(split := np.unique(pair[own[pair] != codes])):
            raise DataError(
                f"The groups {name!r} must be constant within pairs, but vary where "
                f"{self.sample.name_sets(split)}. For groups of units, use subgroup_effects."
            )
        return own

    def effect(
        self, outcome: str, received: str | None, groups: Any, level: float, tight: bool = False
    ) -> Estimate:
        level, m = share("level", level), len(self.cases)
        differences, weights = self.differences(outcome), self.weights
        notes, details = list(self.sample.notes), dict[str, Any](pairs=m)
        notes += self.sample.dependence(self.sample.numbers(outcome))
        whom = (
            "a cluster, each counting once" if self.kind == "equal" else _ESTIMANDS[self.estimand]
        )
        method = f"{self.kind or 'design'} weights"
        if groups is not None and self.kind == "harmonic":
            raise SpecError("groups uses harmonic weights within each group. Leave weights out.")
        if isinstance(groups, str) and groups != "auto":
            codes = self.groups(groups)
            totals = np.bincount(codes, weights)[codes] / np.bincount(codes, self.precisions)[codes]
            weights, method = totals * self.precisions, f"harmonic weights within {groups!r}"
        estimate, terms = weights @ differences, weights * differences
        if received is not None:
            uptake = self._uptake(received)
            if (compliers := float(weights @ uptake)) <= 1e-12:
                raise DataError(
                    f"There are no compliers: assignment changes {received!r} by {compliers:.3g}, "
                    "so their effect is undefined. Leave received out for the effect of assignment."
                )
            details |= {"compliers": compliers, "intention_to_treat": float(estimate)}
            estimate /= compliers
            terms = weights * (differences - estimate * uptake) / compliers
            whom = f"the compliers among {_ESTIMANDS[self.estimand]}"
            if m > 1 and compliers**2 < 10 * variance_of_sum(weights * uptake):
                notes.append(
                    "Assignment barely moves receipt (F < 10): the interval is unreliable."
                )
        if m == 1:
            notes.append("One pair gives no variance, so the interval rules out no effect.")
            figures: dict[str, Any] = {"estimate": float(estimate), "std_error": np.inf}
            figures |= {"ci_low": -np.inf, "ci_high": np.inf, "p_value": 1.0, "level": level}
        elif groups is None or (isinstance(groups, str) and groups != "auto"):
            variance = variance_of_sum(terms)
            if self.kind == "harmonic" and received is None:
                variance = (weights @ weights) * (weights @ (differences - estimate) ** 2)
                method += " with Donner's variance"
            if tight:
                variance = (weights**2 / (1 - weights)) @ (differences - estimate) ** 2
                method += ", the tighter bound on the variance"
            figures = wald(estimate, variance, m - 1, level)
        elif received is not None:
            raise SpecError("A fitted mixture cannot be used with received. Name a groups column.")
        else:
            count = None if groups == "auto" else whole("groups", groups)
            estimate, variance, count = mixture_effect(differences, self.precisions, weights, count)
            figures = wald(estimate, variance, m - 1, level)
            method, details["groups"] = "normal mixture of pairs, jackknife variance", count
        if np.isin(self.sample.numbers(outcome), (0, 1)).all():
            figures = _as_risk_difference(figures, notes)
        if figures["std_error"] == 0:
            notes.append("The pairs do not vary at all, so the standard error is 0.")
        if self.kind == "harmonic":
            notes.append("For comparison: it assumes the same effect and variance in every pair.")
        if self.estimand in ("SATE", "CATE"):
            notes.append(f"For the {self.estimand}, the standard error is an upper bound.")
        return Estimate(
            estimand=f"{self.estimand}: average effect on {outcome!r} for {whom}",
            method=f"{self.sample.description}, {method}, t on {m - 1} degrees of freedom",
            details=details,
            notes=tuple(notes),
            **figures,
        )

    def _uptake(self, received: str) -> Floats:
        if not np.isin(self.sample.numbers(received), (0, 1)).all():
            raise DataError(f"received={received!r} must be 0 or 1 in every row. Recode it.")
        return self.differences(received)


def _as_risk_difference(figures: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """Cut the figures to the possible values, from -1 to 1, which loses no coverage."""
    if abs(figures["estimate"]) > 1 + 1e-12:
        notes.append(
            f"The estimate, {figures['estimate']:.3g}, is impossible for a risk difference, and is "
            "cut to the nearest possible value."
        )
    names = ("estimate", "ci_low", "ci_high")
    return figures | {name: float(np.clip(figures[name], -1, 1)) for name in names}


def _sample(match: Match, missing: str, *names: str | None) -> Sample:
    return Sample.of(match, [n for n in names if n is not None], missing, lose_clusters=True)


def paired_cluster_effect(
    match: Match,
    outcome: str,
    estimand: str = "SATE",
    population: str | None = None,
    received: str | None = None,
    weights: str | None = None,
    *,
    groups: str | int | None = None,
    variance: str = "design",
    level: float = 0.95,
    missing: str = "error",
) -> Estimate:
    """The weighted mean of the pairs' differences, with its design-based variance.

    `estimand` is "SATE", "UATE" or, given the clusters' `population`, "CATE" or "PATE". `received`
    gives the effect on compliers. `weights` may be "equal" or "harmonic". `groups` pools pairs
    with a common effect: a column, or for a fitted mixture a number of groups or "auto".
    `variance="tight"` is a closer upper bound for the SATE or CATE, where pairs differ in size.
    """
    tight = choice("variance", variance, ("design", "tight")) == "tight"
    if tight and (estimand not in ("SATE", "CATE") or received or weights or groups):
        raise SpecError(
            "variance='tight' is for the SATE or CATE, with no received, weights or groups."
        )
    column = groups if isinstance(groups, str) and groups != "auto" else None
    sample = _sample(match, missing, outcome, population, received, column)
    return _Trial(sample, estimand, population, weights).effect(
        outcome, received, groups, level, tight
    )


def bias_bound(
    match: Match, outcome: str, population: str | None = None, *, missing: str = "error"
) -> Value:
    """The most that unequal sizes within pairs can bias `paired_cluster_effect`, as estimated.

    It is for the SATE or, given the clusters' `population`, the CATE.
    """
    sample = _sample(match, missing, outcome, population)
    trial = _Trial(sample, "SATE" if population is None else "CATE", population, None)
    description = f"Largest bias of the {trial.estimand} on {outcome!r} from unequal cluster sizes"
    return Value(trial.bias_bound(outcome), "bias_bound", description, sample.notes)


def subgroup_effects(
    match: Match,
    outcome: str,
    by: str,
    estimand: str = "SATE",
    population: str | None = None,
    received: str | None = None,
    weights: str | None = None,
    *,
    level: float = 0.95,
    missing: str = "error",
) -> pd.DataFrame:
    """`paired_cluster_effect` among the units with each value of the pre-treatment column `by`.

    A pair counts where both its clusters have such units; the column `notes` names the others.
    """
    sample = _sample(match, missing, outcome, population, received, by)
    _Trial(sample, estimand, population, weights)  # a fault of the whole is not a subgroup's
    codes, labels = sample.columns(by).categories(by)
    rows = []
    for code, label in enumerate(labels):
        try:
            part = sample.where(codes == code, f"Only units with {by}={label}.")
            fractions = part.sizes / sample.sizes[np.searchsorted(sample.items, part.items)]
            trial = _Trial(part, estimand, population, weights, fractions)
            rows.append(trial.effect(outcome, received, None, level).tidy())
        except DataError as error:
            rows.append(Estimate(estimand=estimand, method="none", notes=(str(error),)).tidy())
    return pd.concat(rows).set_axis(labels.rename(by))


def pair_effects(match: Match, outcome: str, *, missing: str = "error") -> pd.DataFrame:
    """A row for each pair: its members, their sizes and means, and the difference, `estimate`."""
    trial = _Trial(_sample(match, missing, outcome), "SATE", None, None)
    sample, table = trial.sample, dict[str, Any]()
    sides = {"treated": trial.cases, "control": trial.controls}
    table |= {name: sample.level.ids[sample.items[side]] for name, side in sides.items()}
    table |= {f"n_{name}": sample.sizes[side] for name, side in sides.items()}
    table |= dict(zip(("mean_treated", "mean_control"), trial.means(outcome), strict=True))
    return pd.DataFrame(table).assign(estimate=trial.differences(outcome))


def relative_efficiency(
    match: Match,
    outcome: str,
    estimand: str = "UATE",
    population: str | None = None,
    weights: str | None = None,
    *,
    missing: str = "error",
) -> Value:
    """The variance that randomizing without pairs would have given, over that with them."""
    trial = _Trial(_sample(match, missing, outcome, population), estimand, population, weights)
    cases, controls = (trial.weights * means for means in trial.means(outcome))
    if len(cases) < 2 or not np.ptp(cases - controls):
        raise DataError(
            f"The weighted differences in {outcome!r} do not vary over the {len(cases):,} pair(s), "
            "so there is no variance to compare. Use more pairs, or another outcome."
        )
    ratio = (cases.var() + controls.var()) / (cases - controls).var()
    description = f"Variance without pairing over variance with it, for {outcome!r}"
    return Value(ratio, "relative_efficiency", description, trial.sample.notes)
