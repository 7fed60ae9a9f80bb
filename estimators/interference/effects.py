"""Direct, indirect, total and overall effects, as contrasts of the means in `weighting.py`."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.arguments import Columns, choice, column_names, flag, number, share, whole
from matchwright.engine.data.study import Study
from matchwright.engine.diagnostics.plotting import axes
from matchwright.estimators.interference.data import ClusteredData
from matchwright.estimators.interference.propensity import ClusterPropensity
from matchwright.estimators.interference.weighting import (
    AS_ALLOCATED,
    IF_TREATED,
    IF_UNTREATED,
    Combination,
    Weighting,
    WeightingOptions,
)
from matchwright.estimators.results import Estimate, summary, wald
from matchwright.solvers.errors import DataError, SpecError

Terms = list[tuple[int, float, float]]
"""The terms of a contrast. Each is a kind of mean, an alpha and a coefficient."""


class InterferenceEffects:
    """The result of `interference_effects`.

    Alpha is the coverage: the mean probability of treatment in a cluster. The tables are for the
    alphas that were first given, but the methods take any alpha between 0 and 1.
    """

    def __init__(
        self, weighting: Weighting, outcome: str, alphas: Iterable[float], level: float
    ) -> None:
        self._weighting = weighting
        self._outcome = outcome
        self._level = level
        self._alphas = weighting.prepare(alphas)

    def _figures(self, parts: Terms) -> dict[str, Any]:
        return wald(*self._weighting.contrast(_combination(parts)), np.inf, self._level)

    def _estimate(self, words: str, parts: Terms) -> Estimate:
        weighting = self._weighting
        weighting.prepare(alpha for _, alpha, _ in parts)
        return Estimate(
            estimand=f"{words} on {self._outcome!r}, averaged over clusters",
            method=weighting.method,
            notes=(*weighting.notes, *weighting.disagreement([_combination(parts)])),
            **self._figures(parts),
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """Anything that qualifies the effects in `tidy`."""
        first, *others = alphas = self._alphas
        shown = [[(IF_TREATED, alpha, 1.0), (IF_UNTREATED, alpha, -1.0)] for alpha in alphas]
        shown += [[(IF_UNTREATED, alpha, 1.0), (IF_UNTREATED, first, -1.0)] for alpha in others]
        return (*self._weighting.notes, *self._weighting.disagreement(map(_combination, shown)))

    @property
    def propensity(self) -> ClusterPropensity | None:
        """The propensity model, fitted or given. It is None if that was given in another form."""
        return self._weighting.model

    @property
    def potential_outcomes(self) -> pd.DataFrame:
        """A table of the mean potential outcome, for each `alpha` and own `treatment`."""
        rows = [
            {"alpha": alpha, "treatment": kind, **self._figures([(kind, alpha, 1)])}
            for alpha in self._alphas
            for kind in (IF_UNTREATED, IF_TREATED)
        ]
        return pd.DataFrame(rows).drop(columns=["level", "p_value"])

    @property
    def group_outcomes(self) -> pd.DataFrame:
        """A table like `potential_outcomes`, with the estimates for each `cluster`."""
        ids = self._weighting.data.ids
        tables = [
            pd.DataFrame({"cluster": ids, "alpha": alpha, "treatment": kind, "estimate": means})
            for alpha in self._alphas
            for kind, means in enumerate(self._weighting.means(alpha)[:AS_ALLOCATED])
        ]
        return pd.concat(tables, ignore_index=True)

    @property
    def direct(self) -> pd.DataFrame:
        """A table of the effect of a unit's own treatment, at each `alpha`."""
        rows = [
            {"alpha": alpha, **self._figures([(IF_TREATED, alpha, 1), (IF_UNTREATED, alpha, -1)])}
            for alpha in self._alphas
        ]
        return pd.DataFrame(rows).drop(columns="level")

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A table of the effective number of clusters, and the mean weight (ideally 1)."""
        return self._weighting.diagnostics(self._alphas)

    def indirect(self, a1: float, a2: float, treatment: int = 0) -> Estimate:
        """Estimate the indirect (spillover) effect of a change in the coverage of a unit's cluster.

        Parameters
        ----------
        a1, a2 : float
            The reference coverage, and the coverage that is compared with it.
        treatment : {0, 1}
            The value at which the unit's own treatment is held.

        Returns
        -------
        Estimate
            The mean outcome under `a2` minus that under `a1`.
        """
        kind = int(flag("treatment", treatment))
        words = f"Indirect effect, with own treatment {kind}, of alpha {a2} against {a1}"
        return self._estimate(words, [(kind, a2, 1), (kind, a1, -1)])

    def total(self, a1: float, a2: float) -> Estimate:
        """Estimate the combined effect of a unit's own treatment and a change in coverage.

        Parameters
        ----------
        a1, a2 : float
            The reference coverage, and the coverage that is compared with it.

        Returns
        -------
        Estimate
            The mean outcome if treated under `a2`, minus that if untreated under `a1`.
        """
        words = f"Total effect of treatment at alpha {a2} against none at {a1}"
        return self._estimate(words, [(IF_TREATED, a2, 1), (IF_UNTREATED, a1, -1)])

    def overall(self, a1: float, a2: float) -> Estimate:
        """Estimate the effect of a change in coverage on everyone, treated or not.

        Parameters
        ----------
        a1, a2 : float
            The reference coverage, and the coverage that is compared with it.

        Returns
        -------
        Estimate
            The population's mean outcome under `a2` minus that under `a1`.
        """
        words = f"Overall effect of alpha {a2} against {a1}"
        return self._estimate(words, [(AS_ALLOCATED, a2, 1), (AS_ALLOCATED, a1, -1)])

    def shift(self, f1: Any, f2: Any, treatment: int = 0) -> Estimate:
        """Estimate the indirect effect of a change in the distribution of coverage across clusters.

        Parameters
        ----------
        f1, f2 : dict, pandas.Series or list
            The reference distribution, and the one that is compared with it. Each gives
            probabilities by alpha. A list has one for each of the alphas that were first given.
        treatment : {0, 1}
            The value at which the unit's own treatment is held.

        Returns
        -------
        Estimate
            The mean outcome under `f2` minus that under `f1`.
        """
        kind = int(flag("treatment", treatment))
        parts = [
            (kind, alpha, sign * chance)
            for name, given, sign in (("f1", f1, -1), ("f2", f2, 1))
            for alpha, chance in self._distribution(name, given)
        ]
        return self._estimate(f"Effect, with own treatment {kind}, of a shift in alphas", parts)

    def outcome_under(self, f: Any, treatment: int = 0) -> Estimate:
        """Estimate the mean potential outcome if coverage varies across clusters.

        Parameters
        ----------
        f : dict, pandas.Series or list
            The distribution of coverage, as in `shift`.
        treatment : {0, 1}
            The value at which the unit's own treatment is held.

        Returns
        -------
        Estimate
            The mean, with its interval and no p-value.
        """
        kind = int(flag("treatment", treatment))
        parts = [(kind, alpha, chance) for alpha, chance in self._distribution("f", f)]
        words = f"Mean, with own treatment {kind}, under a distribution of alphas"
        return replace(self._estimate(words, parts), p_value=None)

    def direct_under(self, f: Any) -> Estimate:
        """Estimate the effect of a unit's own treatment if coverage varies across clusters.

        Parameters
        ----------
        f : dict, pandas.Series or list
            The distribution of coverage, as in `shift`.

        Returns
        -------
        Estimate
            The direct effect, averaged over `f`.
        """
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
        total = sum(number(f"A probability in {name}", p) for _, p in pairs)
        if abs(total - 1) > 1e-6:
            raise SpecError(f"The probabilities in {name} add up to {total:g}. Scale them to 1.")
        return pairs

    def observed_distribution(self, low: float = 0.2, high: float = 0.8) -> pd.Series:
        """Return the observed distribution of the clusters' coverage, for use in `shift`.

        Parameters
        ----------
        low, high : float
            Only clusters between these quantiles of coverage are counted.

        Returns
        -------
        pandas.Series
            Probabilities, indexed by alpha.
        """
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
        """Return the direct and the indirect effects as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each `effect` and `alpha`. Indirect effects are on the untreated, and are
            relative to the first alpha.
        """
        direct, indirect = self.direct, self._indirect_table(self._alphas[0])[1:]
        tables = {"direct": direct, "indirect": indirect[direct.columns]}
        return pd.concat(tables, names=["effect"]).reset_index(0).reset_index(drop=True)

    def plot_direct(self, ax: Any = None) -> Any:
        """Plot the direct effect against alpha, with pointwise confidence intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return _band(self.direct, "Direct effect", ax)

    def plot_indirect(self, baseline: float | None = None, ax: Any = None) -> Any:
        """Plot the indirect effect on the untreated against alpha, with pointwise intervals.

        Parameters
        ----------
        baseline : float, optional
            The reference coverage. By default it is the first alpha.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        baseline = self._alphas[0] if baseline is None else baseline
        return _band(self._indirect_table(baseline), f"Indirect effect against {baseline:g}", ax)

    def __repr__(self) -> str:
        title = f"Effects on {self._outcome!r} under interference"
        head = summary(title, [("method", self._weighting.method)], self.notes)
        return f"{head}\n{self.tidy().to_string(index=False, float_format='{:.4g}'.format)}"


def _combination(parts: Terms) -> Combination:
    coefficients: dict[tuple[int, float], float] = defaultdict(float)
    for kind, alpha, coefficient in parts:
        coefficients[kind, float(alpha)] += coefficient
    return coefficients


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
    """Estimate direct and spillover effects, where one unit's treatment can affect its cluster.

    The estimates say what would happen under a policy that treats each cluster's units with mean
    probability alpha (the coverage). They use inverse probability weights, and count each cluster
    once. They assume no interference between clusters, no unmeasured confounding, and a correct
    propensity model.

    Parameters
    ----------
    study : Study
        A study with clusters, within which the treatment varies.
    outcome : str
        The outcome's column.
    covariates : str or list of str
        The confounders. The list may be empty.
    alphas : float or iterable of float
        The coverages to compare. They should lie within the range of the observed ones.
    allocation : {"covariate", "bernoulli"}, Allocation or callable
        Who is treated under the policy. With "covariate", treatment depends on the covariates as it
        does in the propensity model. With "bernoulli", everyone has the probability alpha. A
        function takes a cluster's rows and alpha, and returns each row's probability.
    propensity : float, str, ClusterPropensity or callable, optional
        By default a logistic model with a random intercept is fitted. A known propensity is one
        probability, a column of them, a model, or a function that takes a cluster's rows and
        returns the log probability of their treatments.
    variance : {"sandwich", "bootstrap"}
        Both allow for fitting the propensity model, and both need many clusters.
    n_boot : int
        The number of bootstrap resamples of the clusters.
    seed : int
        The seed of the bootstrap, and of a spatial `Allocation`.
    level : float
        The confidence level of the interval.
    normalize : bool
        Whether to scale the weights to average 1 (the Hájek estimator). Adding a constant to the
        outcome then changes no effect, at the cost of a small bias.

    Returns
    -------
    InterferenceEffects
        It has the tables `direct` and `potential_outcomes`, and methods such as `indirect`,
        `total`, `overall` and `tidy`.

    References
    ----------
    Papadogeorgou, Mealli and Zigler (2019).

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import matchwright as mw
    >>> rng = np.random.default_rng(0)
    >>> frame = pd.DataFrame({"home": np.arange(2000) // 4, "vaccine": rng.random(2000) < 0.5})
    >>> frame["ill"] = rng.random(2000) < 0.5 - 0.3 * frame["vaccine"]
    >>> study = mw.Study(frame, "vaccine", cluster="home")
    >>> effects = mw.estimators.interference_effects(study, "ill", [], [0.4, 0.6], propensity=0.5)
    >>> effects.total(0.4, 0.6).ci_high < 0
    True
    """
    level = share("level", level)
    if isinstance(study, Study) and study.weights is not None:
        raise SpecError(
            "interference_effects cannot use sampling weights. Leave them out of the study."
        )
    values = [share("alpha", a) for a in (alphas if isinstance(alphas, Iterable) else [alphas])]
    if not values:
        raise SpecError("alphas is empty. Give at least one, such as [0.3, 0.5].")
    options = WeightingOptions(
        allocation=allocation,
        propensity=propensity,
        variance=choice("variance", variance, ("sandwich", "bootstrap")),
        n_boot=whole("n_boot", n_boot, 2),
        seed=whole("seed", seed, 0),
        normalize=flag("normalize", normalize),
    )
    data = ClusteredData(study, outcome, column_names("covariates", covariates, allow_empty=True))
    return InterferenceEffects(Weighting(data, options), outcome, values, level)


def _band(table: pd.DataFrame, label: str, ax: Any) -> Any:
    ax, table = axes(ax), table.sort_values("alpha")
    ax.plot(table["alpha"], table["estimate"], marker="o", markersize=3)
    ax.fill_between(table["alpha"], table["ci_low"], table["ci_high"], alpha=0.2, linewidth=0)
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set(xlabel="Mean probability of treatment in the cluster, alpha", ylabel=label)
    return ax
