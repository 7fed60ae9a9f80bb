"""The design-based estimator for a trial randomized within pairs (Imai, King and Nall, 2009).

With D_k the treated-minus-control difference in the means of pair k, and weights w_k that add up
to 1, the estimate is sum_k w_k D_k. Its variance is estimated from the spread of the m terms
w_k D_k, on m - 1 degrees of freedom. The effect on compliers divides that estimate by the same
estimate for the receipt of treatment (the Wald ratio).
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from matchwright.engine.arguments import choice, share, whole
from matchwright.estimators.experiments.mixture import mixture_effect
from matchwright.estimators.results import Estimate, variance_of_sum, wald
from matchwright.estimators.sample import Sample
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import DataError, SpecError, listing

_ESTIMANDS = {
    "SATE": "the observed units of these clusters",
    "CATE": "all units of these clusters",
    "UATE": "the observable units of the population of clusters",
    "PATE": "all units of the population of clusters",
}
_WEAK_INSTRUMENT = 10
"""The usual limit on the first-stage F statistic."""


@dataclass(frozen=True)
class EffectRequest:
    """The arguments of `paired_cluster_effect` that say what to estimate, and how."""

    outcome: str
    level: float
    received: str | None = None
    groups: str | int | None = None
    tight: bool = False

    @property
    def groups_column(self) -> str | None:
        return self.groups if isinstance(self.groups, str) and self.groups != "auto" else None

    @property
    def fits_mixture(self) -> bool:
        return self.groups is not None and self.groups_column is None


@dataclass(frozen=True)
class _PairFit:
    """An estimate and its variance, which is infinite for a single pair."""

    estimate: float
    variance: float
    method: str
    details: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


class Trial:
    """The pairs of a trial, and their weights, which add up to 1.

    For a subgroup, `fractions` is its share of each cluster's units, which scales `population`.
    """

    def __init__(
        self,
        sample: Sample,
        estimand: str,
        population: str | None,
        weights: str | None,
        fractions: Floats | float = 1.0,
    ) -> None:
        self.sample = sample
        self.treated, self.controls = sample.pairs()
        _check_weighting(estimand, population, weights)
        self.estimand = estimand
        self._weighting = weights
        n1, n0 = sample.sizes[self.treated], sample.sizes[self.controls]
        self._precisions = n1 * n0 / (n1 + n0)
        self._sizes = (
            sample.sizes if population is None else self._population(population) * fractions
        )
        raw = self._unscaled_weights()
        self.weights = raw / raw.sum()

    def _unscaled_weights(self) -> Floats:
        if self._weighting == "equal":
            return np.ones(len(self.treated))
        if self._weighting == "harmonic":
            return self._precisions
        return np.asarray(self._sizes[self.treated] + self._sizes[self.controls], np.float64)

    def _population(self, name: str) -> Floats:
        """Return each cluster's population, from the column `name`."""
        sample = self.sample
        values = sample.numbers(name)
        sizes = sample.means(values)
        varies = sample.member[values != sizes[sample.member]]
        if len(bad := np.union1d(varies, np.flatnonzero(sizes < sample.sizes))):
            raise DataError(
                f"The population {name!r} must be one number for each cluster, no smaller than its "
                f"sample. Correct it for {listing(sample.level.ids[sample.items[bad]].tolist())}."
            )
        return sizes

    def means(self, name: str) -> tuple[Floats, Floats]:
        """Return a column's mean in the treated, and in the control, member of each pair."""
        means = self.sample.means(self.sample.numbers(name))
        return means[self.treated], means[self.controls]

    def differences(self, name: str) -> Floats:
        return np.subtract(*self.means(name))

    def bias_bound(self, outcome: str) -> float:
        """Return the Cauchy-Schwarz bound on the bias in the paper's equation 4.

        The spread of each arm's means estimates that of all clusters under its treatment.
        """
        excess = (self._sizes[self.treated] - self._sizes[self.controls]) / 2
        spreads = sum(np.linalg.norm(means - means.mean()) for means in self.means(outcome))
        return float(2 * np.linalg.norm(excess) * spreads / self._sizes.sum())

    def effect(self, request: EffectRequest) -> Estimate:
        level = share("level", request.level)
        count = len(self.treated)
        y = self.sample.numbers(request.outcome)
        fit = self._fit(request)
        notes = [*self.sample.notes, *self.sample.dependence_notes(y), *fit.notes]
        if count == 1:
            notes.append(
                "One pair gives no estimate of the variance, so the interval is unbounded."
            )
            figures = _uninformative(fit.estimate, level)
        else:
            figures = wald(fit.estimate, fit.variance, count - 1, level)
        if np.isin(y, (0, 1)).all():
            notes += _impossible_risk_notes(fit.estimate)
            # Truncating to the possible values loses no coverage.
            for name in ("estimate", "ci_low", "ci_high"):
                figures[name] = float(np.clip(figures[name], -1, 1))
        whom = self._whom(request)
        return Estimate(
            estimand=f"{self.estimand}: average effect on {request.outcome!r} for {whom}",
            method=f"{self.sample.description}, {fit.method}, t on {count - 1} degrees of freedom",
            details={"pairs": count, **fit.details},
            notes=(*notes, *self._variance_notes(figures["std_error"])),
            **figures,
        )

    def _fit(self, request: EffectRequest) -> _PairFit:
        if request.groups is not None and self._weighting == "harmonic":
            raise SpecError("groups uses harmonic weights within each group. Leave weights out.")
        differences = self.differences(request.outcome)
        weights, method = self._weights_within(request.groups_column)
        fit = _PairFit(float(weights @ differences), np.inf, method)
        if request.received is not None:
            if request.fits_mixture:
                raise SpecError(
                    "A fitted mixture cannot be used with received. Name a groups column."
                )
            return self._among_compliers(fit, weights, differences, request.received)
        if len(differences) == 1:
            return fit
        if request.fits_mixture:
            return self._mixture(differences, request.groups)
        squares = (differences - fit.estimate) ** 2
        if request.tight:
            variance = float((weights**2 / (1 - weights)) @ squares)
            method += ", the tighter bound on the variance"
        elif self._weighting == "harmonic":
            variance = float((weights @ weights) * (weights @ squares))
            method += " with Donner's variance"
        else:
            variance = variance_of_sum(weights * differences)
        return _PairFit(fit.estimate, variance, method)

    def _weights_within(self, column: str | None) -> tuple[Floats, str]:
        """Return the pairs' weights and their name.

        A group of pairs in `column` keeps its total weight, but divides it by precision.
        """
        if column is None:
            return self.weights, f"{self._weighting or 'design'} weights"
        codes = self._groups(column)
        totals = np.bincount(codes, self.weights)[codes]
        precisions = np.bincount(codes, self._precisions)[codes]
        return totals / precisions * self._precisions, f"harmonic weights within {column!r}"

    def _groups(self, name: str) -> Ints:
        """Return each pair's category in the column `name`."""
        codes = self.sample.columns(name).categories(name)[0]
        pair = self.sample.sets[self.sample.member]
        by_pair = np.zeros(len(self.treated), dtype=np.int64)
        by_pair[pair] = codes
        if len(split := np.unique(pair[by_pair[pair] != codes])):
            raise DataError(
                f"The groups {name!r} must be constant within pairs, but vary where "
                f"{self.sample.name_sets(split)}. For groups of units, use subgroup_effects."
            )
        return by_pair

    def _among_compliers(
        self, assigned: _PairFit, weights: Floats, differences: Floats, received: str
    ) -> _PairFit:
        """Divide the effect of assignment by the share of compliers; use the delta method."""
        if not np.isin(self.sample.numbers(received), (0, 1)).all():
            raise DataError(f"received={received!r} must be 0 or 1 in every row. Recode it.")
        uptake = self.differences(received)
        if (compliers := float(weights @ uptake)) <= 1e-12:
            raise DataError(
                f"There are no compliers: assignment changes {received!r} by {compliers:.3g}, "
                "so their effect is undefined. Leave received out for the effect of assignment."
            )
        details = {"compliers": compliers, "intention_to_treat": assigned.estimate}
        fit = _PairFit(assigned.estimate / compliers, np.inf, assigned.method, details)
        if len(weights) == 1:
            return fit
        terms = weights * (differences - fit.estimate * uptake) / compliers
        fit = replace(fit, variance=variance_of_sum(terms))
        if compliers**2 >= _WEAK_INSTRUMENT * variance_of_sum(weights * uptake):
            return fit
        note = (
            "Assignment is a weak instrument for receiving the treatment "
            f"(F < {_WEAK_INSTRUMENT}), so the interval is unreliable."
        )
        return replace(fit, notes=(note,))

    def _mixture(self, differences: Floats, groups: str | int | None) -> _PairFit:
        given = None if groups == "auto" else whole("groups", groups)
        estimate, variance, count = mixture_effect(
            differences, self._precisions, self.weights, given
        )
        method = "normal mixture of pairs, jackknife variance"
        return _PairFit(estimate, variance, method, {"groups": count})

    def _whom(self, request: EffectRequest) -> str:
        if request.received is not None:
            return f"the compliers among {_ESTIMANDS[self.estimand]}"
        if self._weighting == "equal":
            return "a cluster, each counting once"
        return _ESTIMANDS[self.estimand]

    def _variance_notes(self, std_error: float) -> list[str]:
        notes = []
        if std_error == 0:
            notes.append("The pairs do not vary at all, so the standard error is 0.")
        if self._weighting == "harmonic":
            notes.append(
                "Harmonic weights assume the same effect and variance in every pair. Use this "
                "result only for comparison."
            )
        if self.estimand in ("SATE", "CATE"):
            notes.append(f"For the {self.estimand}, the standard error is an upper bound.")
        return notes


def _check_weighting(estimand: str, population: str | None, weights: str | None) -> None:
    choice("estimand", estimand, _ESTIMANDS)
    if weights is not None:
        choice("weights", weights, ("equal", "harmonic"))
    needs_population = weights is None and estimand in ("CATE", "PATE")
    if needs_population and population is None:
        raise SpecError(
            f"{estimand} weights each cluster by its population. Name that column with "
            "population=, or use SATE or UATE."
        )
    if population is not None and not needs_population:
        raise SpecError(
            "population is used only for CATE and PATE with their own weights. "
            "Set estimand to one of those, or leave population out."
        )


def _uninformative(estimate: float, level: float) -> dict[str, Any]:
    """Return the figures of an estimate whose variance is unknown."""
    return {
        "estimate": estimate,
        "std_error": np.inf,
        "ci_low": -np.inf,
        "ci_high": np.inf,
        "p_value": 1.0,
        "level": level,
    }


def _impossible_risk_notes(estimate: float) -> list[str]:
    if abs(estimate) <= 1 + 1e-12:
        return []
    return [
        f"The estimate, {estimate:.3g}, is impossible for a risk difference, and is cut to the "
        "nearest possible value."
    ]
