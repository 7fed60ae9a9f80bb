"""Effects in experiments on pairs of clusters (Imai, King and Nall, 2009)."""

import numpy as np
import pandas as pd

from matchwright.engine.arguments import choice
from matchwright.engine.match.match import Match
from matchwright.estimators.experiments.trial import EffectRequest, Trial
from matchwright.estimators.results import Estimate, Value
from matchwright.estimators.sample import Sample
from matchwright.solvers.errors import DataError, SpecError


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
    """Estimate the average effect in a trial that was randomized within pairs of clusters.

    The estimate is a weighted mean of the pairs' differences in mean outcome. Its variance rests on
    the randomization alone, and the interval is a t interval.

    Parameters
    ----------
    match : Match
        Pairs of clusters or of units, from `randomize` or `Match.from_sets`.
    outcome : str
        The outcome's column.
    estimand : {"SATE", "CATE", "UATE", "PATE"}
        The target population. "SATE" is the observed units of these clusters, and "CATE" all units
        of these clusters. "UATE" and "PATE" are their counterparts in the population from which the
        clusters were sampled.
    population : str, optional
        The column with each cluster's population size, which "CATE" and "PATE" need.
    received : str, optional
        A 0/1 column of the treatment that was in fact received. The result is then the effect among
        compliers. That assumes no defiers, no interference within clusters, and that assignment
        acts only through receipt.
    weights : {"equal", "harmonic"}, optional
        By default a pair is weighted by its size. "equal" counts each pair once. "harmonic" is the
        conventional estimator, which assumes one effect and one variance throughout.
    groups : str or int, optional
        Groups of pairs that share an effect, within which pairs are weighted by their precision.
        Give a column or, to fit a normal mixture, the number of groups or "auto".
    variance : {"design", "tight"}
        "tight" is a less conservative variance for the SATE or CATE, if the pairs differ in size.
    level : float
        The confidence level of the interval.
    missing : {"error", "drop"}
        Whether a missing value is an error, or its row is left out. In either case, a cluster with
        no outcomes at all is dropped with its pair, and a warning says so.

    Returns
    -------
    Estimate
        Its `details` have the number of `pairs` and, with `received`, the share of `compliers` and
        the `intention_to_treat` effect.

    References
    ----------
    Imai, King and Nall (2009).

    Examples
    --------
    >>> import matchwright as mw
    >>> study, design = mw.instances.load("hsb_pairing")
    >>> trial = mw.randomize(mw.solve(design, study), seed=1)
    >>> mw.estimators.paired_cluster_effect(trial, "mathach").details["pairs"]
    80
    """
    tight = choice("variance", variance, ("design", "tight")) == "tight"
    if tight and (estimand not in ("SATE", "CATE") or received or weights or groups):
        raise SpecError(
            "variance='tight' is for the SATE or CATE, with no received, weights or groups."
        )
    request = EffectRequest(outcome, level, received, groups, tight)
    sample = _sample(match, missing, outcome, population, received, request.groups_column)
    return Trial(sample, estimand, population, weights).effect(request)


def bias_bound(
    match: Match, outcome: str, population: str | None = None, *, missing: str = "error"
) -> Value:
    """Estimate the largest bias that unequal cluster sizes can cause in `paired_cluster_effect`.

    Parameters
    ----------
    match : Match
        Pairs of clusters or of units, from `randomize` or `Match.from_sets`.
    outcome : str
        The outcome's column.
    population : str, optional
        The column with each cluster's population size. With it the bound is for the CATE, and
        otherwise for the SATE.
    missing : {"error", "drop"}
        Whether a missing value is an error, or its row is left out. A matched set that then lacks
        one of the groups is left out too.

    Returns
    -------
    float
        The bound, in the outcome's units. It is 0 if the two clusters of every pair are of one
        size.

    References
    ----------
    Imai, King and Nall (2009), section 4.2.
    """
    sample = _sample(match, missing, outcome, population)
    trial = Trial(sample, "SATE" if population is None else "CATE", population, None)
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
    """Estimate the effect of a paired trial in each subgroup of its units.

    A pair counts toward a subgroup if both of its clusters have units in it. For an observational
    match, use `matching_effect(..., by=)`.

    Parameters
    ----------
    match : Match
        Pairs of clusters or of units, from `randomize` or `Match.from_sets`.
    outcome : str
        The outcome's column.
    by : str
        The pre-treatment column whose values define the subgroups.
    estimand, population, received, weights, level, missing
        As in `paired_cluster_effect`.

    Returns
    -------
    pandas.DataFrame
        A row for each subgroup, with the columns of `Estimate.tidy`. `notes` names the clusters
        that were left out, or says why the subgroup has no estimate.

    Examples
    --------
    >>> import matchwright as mw
    >>> study, design = mw.instances.load("hsb_pairing")
    >>> trial = mw.randomize(mw.solve(design, study), seed=1)
    >>> len(mw.estimators.subgroup_effects(trial, "mathach", by="female"))
    2
    """
    sample = _sample(match, missing, outcome, population, received, by)
    # An error in the whole trial must be raised here, and not become a note on each subgroup.
    Trial(sample, estimand, population, weights)
    codes, labels = sample.columns(by).categories(by)
    rows = []
    for code, label in enumerate(labels):
        try:
            part = sample.where(codes == code, f"Only units with {by}={label}.")
            fractions = part.sizes / sample.sizes[np.searchsorted(sample.items, part.items)]
            trial = Trial(part, estimand, population, weights, fractions)
            rows.append(trial.effect(EffectRequest(outcome, level, received)).tidy())
        except DataError as error:
            rows.append(Estimate(estimand=estimand, method="none", notes=(str(error),)).tidy())
    return pd.concat(rows).set_axis(labels.rename(by))


def pair_effects(match: Match, outcome: str, *, missing: str = "error") -> pd.DataFrame:
    """Tabulate the difference in mean outcome within each pair.

    Parameters
    ----------
    match : Match
        Pairs of clusters or of units, from `randomize` or `Match.from_sets`.
    outcome : str
        The outcome's column.
    missing : {"error", "drop"}
        Whether a missing value is an error, or its row is left out. A matched set that then lacks
        one of the groups is left out too.

    Returns
    -------
    pandas.DataFrame
        A row for each pair, with its members' ids (`treated`, `control`), sizes (`n_treated`,
        `n_control`) and means (`mean_treated`, `mean_control`), and the difference, `estimate`.
    """
    sample = _sample(match, missing, outcome)
    trial = Trial(sample, "SATE", None, None)
    ids = sample.level.ids[sample.items]
    mean_treated, mean_control = trial.means(outcome)
    return pd.DataFrame(
        {
            "treated": ids[trial.treated],
            "control": ids[trial.controls],
            "n_treated": sample.sizes[trial.treated],
            "n_control": sample.sizes[trial.controls],
            "mean_treated": mean_treated,
            "mean_control": mean_control,
            "estimate": mean_treated - mean_control,
        }
    )


def relative_efficiency(
    match: Match,
    outcome: str,
    estimand: str = "UATE",
    population: str | None = None,
    weights: str | None = None,
    *,
    missing: str = "error",
) -> Value:
    """Estimate how much precision was gained by pairing before randomization.

    Parameters
    ----------
    match : Match
        Pairs of clusters or of units, from `randomize` or `Match.from_sets`.
    outcome : str
        The outcome's column.
    estimand, population, weights, missing
        As in `paired_cluster_effect`.

    Returns
    -------
    float
        The variance that an unpaired trial would have had, divided by that of this trial. A value
        of 2 means that an unpaired trial would have needed twice as many clusters.

    References
    ----------
    Imai, King and Nall (2009).
    """
    trial = Trial(_sample(match, missing, outcome, population), estimand, population, weights)
    treated, controls = (trial.weights * means for means in trial.means(outcome))
    if len(treated) < 2 or not np.ptp(treated - controls):
        raise DataError(
            f"The weighted differences in {outcome!r} do not vary over the {len(treated):,} "
            "pair(s), so there is no variance to compare. Use more pairs, or another outcome."
        )
    ratio = (treated.var() + controls.var()) / (treated - controls).var()
    description = f"Variance without pairing over variance with it, for {outcome!r}"
    return Value(ratio, "relative_efficiency", description, trial.sample.notes)
