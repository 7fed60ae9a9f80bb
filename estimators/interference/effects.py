"""Direct, indirect, total and overall effects."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.arguments import Columns, flag, number, share
from matchwright.engine.data.study import Study
from matchwright.engine.diagnostics.plotting import axes
from matchwright.estimators.interference.propensity import ClusterPropensity
from matchwright.estimators.interference.weighting import (
    AS_ALLOCATED,
    IF_TREATED,
    IF_UNTREATED,
    Weighting,
)
from matchwright.estimators.results import Estimate, summary, wald
from matchwright.solvers.errors import DataError, SpecError

Parts = list[tuple[int, float, float]]
"""Each is a kind of mean, an alpha, and its multiple."""


class InterferenceEffects:
    """From `interference_effects`. Its methods take any alpha, not only those first given."""

    def __init__(
        self, weighting: Weighting, outcome: str, alphas: Iterable[float], level: float
    ) -> None:
        self._weighting, self._outcome, self._level = weighting, outcome, level
        self._alphas = weighting.prepare(alphas)

    def _figures(self, parts: Parts) -> dict[str, Any]:
        return wald(*self._weighting.contrast(_multiples(parts)), np.inf, self._level)

    def _estimate(self, words: str, parts: Parts) -> Estimate:
        weighting = self._weighting
        weighting.prepare(alpha for _, alpha, _ in parts)
        return Estimate(
            estimand=f"{words} on {self._outcome!r}, averaged over clusters",
            method=weighting.method,
            notes=(*weighting.notes, *weighting.disagreement([_multiples(parts)])),
            **self._figures(parts),
        )

    @property
    def notes(self) -> tuple[str, ...]:
        first, *others = alphas = self._alphas
        shown = [[(IF_TREATED, alpha, 1.0), (IF_UNTREATED, alpha, -1.0)] for alpha in alphas]
        shown += [[(IF_UNTREATED, alpha, 1.0), (IF_UNTREATED, first, -1.0)] for alpha in others]
        return (*self._weighting.notes, *self._weighting.disagreement(map(_multiples, shown)))

    @property
    def propensity(self) -> ClusterPropensity | None:
        """The model of the treatment, fitted or given."""
        return self._weighting.model

    @property
    def potential_outcomes(self) -> pd.DataFrame:
        """The population's mean for each `alpha` and own `treatment`."""
        rows = [
            {"alpha": alpha, "treatment": kind, **self._figures([(kind, alpha, 1)])}
            for alpha in self._alphas
            for kind in (IF_UNTREATED, IF_TREATED)
        ]
        return pd.DataFrame(rows).drop(columns=["level", "p_value"])

    @property
    def group_outcomes(self) -> pd.DataFrame:
        """Each `cluster`'s estimate for each `alpha` and own `treatment`."""
        ids = self._weighting.data.ids
        tables = [
            pd.DataFrame({"cluster": ids, "alpha": alpha, "treatment": kind, "estimate": means})
            for alpha in self._alphas
            for kind, means in enumerate(self._weighting.means(alpha)[:AS_ALLOCATED])
        ]
        return pd.concat(tables, ignore_index=True)

    @property
    def direct(self) -> pd.DataFrame:
        """The effect of a unit's own treatment at each `alpha`."""
        rows = [
            {"alpha": alpha, **self._figures([(IF_TREATED, alpha, 1), (IF_UNTREATED, alpha, -1)])}
            for alpha in self._alphas
        ]
        return pd.DataFrame(rows).drop(columns="level")

    @property
    def diagnostics(self) -> pd.DataFrame:
        """For each `alpha`, the effective number of clusters, and the mean weight, ideally 1."""
        return self._weighting.diagnostics(self._alphas)

    def indirect(self, a1: float, a2: float, treatment: int = 0) -> Estimate:
        """The effect of moving a unit's neighbours from `a1` to `a2`, its own treatment fixed."""
        kind = int(flag("treatment", treatment))
        words = f"Indirect effect, with own treatment {kind}, of alpha {a2} against {a1}"
        return self._estimate(words, [(kind, a2, 1), (kind, a1, -1)])

    def total(self, a1: float, a2: float) -> Estimate:
        """Being treated under `a2` against being untreated under `a1`."""
        words = f"Total effect of treatment at alpha {a2} against none at {a1}"
        return self._estimate(words, [(IF_TREATED, a2, 1), (IF_UNTREATED, a1, -1)])

    def overall(self, a1: float, a2: float) -> Estimate:
        """The change in everyone's mean outcome from `a1` to `a2`."""
        words = f"Overall effect of alpha {a2} against {a1}"
        return self._estimate(words, [(AS_ALLOCATED, a2, 1), (AS_ALLOCATED, a1, -1)])

    def shift(self, f1: Any, f2: Any, treatment: int = 0) -> Estimate:
        """The indirect effect of moving the clusters' alphas from the distribution `f1` to `f2`.

        Each is a dict or series of probabilities by alpha, or a list with one for each of `alphas`.
        """
        kind = int(flag("treatment", treatment))
        parts = [
            (kind, alpha, sign * chance)
            for name, given, sign in (("f1", f1, -1), ("f2", f2, 1))
            for alpha, chance in self._distribution(name, given)
        ]
        return self._estimate(f"Effect, with own treatment {kind}, of a shift in alphas", parts)

    def outcome_under(self, f: Any, treatment: int = 0) -> Estimate:
        """The mean outcome, own treatment fixed, if the alphas follow `f`, as in `shift`."""
        kind = int(flag("treatment", treatment))
        parts = [(kind, alpha, chance) for alpha, chance in self._distribution("f", f)]
        words = f"Mean, with own treatment {kind}, under a distribution of alphas"
        return replace(self._estimate(words, parts), p_value=None)

    def direct_under(self, f: Any) -> Estimate:
        """The effect of a unit's own treatment if the clusters' alphas follow `f`."""
        parts = [
            (kind, alpha, sign * chance)
            for kind, sign in ((IF_TREATED, 1), (IF_UNTREATED, -1))
            for alpha, chance in self._distribution("f", f)
        ]
        return self._estimate("Direct effect under a distribution of alphas", parts)

    def _distribution(self, name: str, given: Any) -> list[tuple[float, float]]:
        if isinstance(given, Mapping | pd.Series):
            pairs = list(given.items())
        elif np.shape(given) == (len(self._alphas),):
            pairs = list(zip(self._alphas, given, strict=True))
        else:
            raise SpecError(f"{name} must be a dict of probabilities by alpha, not {given!r}.")
        if abs((total := sum(number(f"A probability in {name}", p) for _, p in pairs)) - 1) > 1e-6:
            raise SpecError(f"The probabilities in {name} add up to {total:g}. Scale them to 1.")
        return pairs

    def observed_distribution(self, low: float = 0.2, high: float = 0.8) -> pd.Series:
        """The clusters' treated shares between two of their quantiles, for `shift`."""
        if not number("low", low) < number("high", high) <= 1:
            raise SpecError("low and high are quantiles. Use 0 <= low < high <= 1.")
        shares = self._weighting.shares
        ends = np.quantile(shares, [low, high], method="inverted_cdf")
        if ends[0] == 0 or ends[1] == 1:
            raise DataError(
                "These quantiles take in clusters with nobody or everybody treated, where alpha "
                f"has no meaning. Keep low above {(shares == 0).mean():.3f} and high below "
                f"{(shares < 1).mean():.3f}."
            )
        kept = pd.Series(shares[(shares >= ends[0]) & (shares <= ends[1])], name="alpha")
        return kept.value_counts(normalize=True).sort_index().rename("probability")

    def _indirect_table(self, baseline: float) -> pd.DataFrame:
        rows = [self.indirect(baseline, alpha).tidy() for alpha in self._alphas]
        return pd.concat(rows, ignore_index=True).assign(alpha=self._alphas)

    def tidy(self) -> pd.DataFrame:
        """The direct effects, and the indirect ones against the first alpha."""
        direct, indirect = self.direct, self._indirect_table(self._alphas[0])[1:]
        tables = {"direct": direct, "indirect": indirect[direct.columns]}
        return pd.concat(tables, names=["effect"]).reset_index(0).reset_index(drop=True)

    def plot_direct(self, ax: Any = None) -> Any:
        """The direct effect against alpha, with pointwise intervals; returns matplotlib axes."""
        return _band(self.direct, "Direct effect", ax)

    def plot_indirect(self, baseline: float | None = None, ax: Any = None) -> Any:
        """The indirect effect of each alpha against `baseline`, by default the first."""
        baseline = self._alphas[0] if baseline is None else baseline
        return _band(self._indirect_table(baseline), f"Indirect effect against {baseline:g}", ax)

    def __repr__(self) -> str:
        title = f"Effects on {self._outcome!r} under interference"
        head = summary(title, [("method", self._weighting.method)], self.notes)
        return f"{head}\n{self.tidy().to_string(index=False, float_format='{:.4g}'.format)}"


def _multiples(parts: Parts) -> dict[tuple[int, float], float]:
    multiples: dict[tuple[int, float], float] = defaultdict(float)
    for kind, alpha, multiple in parts:
        multiples[kind, float(alpha)] += multiple
    return multiples


def interference_effects(
    study: Study,
    outcome: str,
    covariates: Columns,
    alphas: Iterable[float] | float,
    allocation: Any = "covariate",
    propensity: Any = None,
    *,
    variance: str = "sandwich",
    n_boot: int = 200,
    seed: int = 0,
    level: float = 0.95,
    normalize: bool = False,
) -> InterferenceEffects:
    """Mean outcomes and effects if each cluster's units were treated with mean probability alpha.

    `allocation` is "covariate", "bernoulli", an `Allocation`, or a function of a cluster's rows and
    alpha. `propensity=None` fits a random-intercept logistic model on `covariates`; a known one is
    a probability, a column of them, a `ClusterPropensity`, or a function of a cluster's rows.
    `normalize` scales the weights to average 1 (Hájek), so that no effect depends on the outcome's
    origin.
    """
    level = share("level", level)
    if isinstance(study, Study) and study.weights is not None:
        raise SpecError(
            "interference_effects cannot use sampling weights. Leave them out of the study."
        )
    values = [share("alpha", a) for a in (alphas if isinstance(alphas, Iterable) else [alphas])]
    if not values:
        raise SpecError("alphas is empty. Give at least one, such as [0.3, 0.5].")
    weighting = Weighting(
        study,
        outcome,
        covariates,
        allocation,
        propensity,
        variance,
        n_boot,
        seed,
        flag("normalize", normalize),
    )
    return InterferenceEffects(weighting, outcome, values, level)


def _band(table: pd.DataFrame, label: str, ax: Any) -> Any:
    ax, table = axes(ax), table.sort_values("alpha")
    ax.plot(table["alpha"], table["estimate"], marker="o", markersize=3)
    ax.fill_between(table["alpha"], table["ci_low"], table["ci_high"], alpha=0.2, linewidth=0)
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set(xlabel="Mean probability of treatment in the cluster, alpha", ylabel=label)
    return ax
