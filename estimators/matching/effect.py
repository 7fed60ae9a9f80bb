"""Matching estimators with bias correction, for clustered data (Cui et al., 2022)."""

from typing import Any

from matchwright.engine.arguments import Columns, choice, column_names, flag, share, whole
from matchwright.engine.data.terms import source_columns
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.estimators.columns import columns_of, unimputed
from matchwright.estimators.matching.analysis import Analysis
from matchwright.estimators.matching.contrast import Contrast
from matchwright.estimators.matching.groups import two_groups
from matchwright.estimators.matching.linear_form import CONTRASTS
from matchwright.estimators.matching.options import EffectOptions
from matchwright.estimators.matching.subgroups import by_subgroup
from matchwright.estimators.matching.uncertainty import variance_kind
from matchwright.estimators.regression.outcome_models import checked_model
from matchwright.estimators.results import Estimate
from matchwright.estimators.sample import analysable
from matchwright.solvers.errors import SpecError


def matching_effect(
    match: Match,
    outcome: str,
    outcome_model: Any = "auto",
    variance: str = "auto",
    n_boot: int = 1000,
    seed: int = 0,
    *,
    covariates: Columns | None = None,
    select: bool = False,
    box_cox: bool = False,
    small_sample: bool = True,
    level: float = 0.95,
    missing: str = "error",
    contrast: str = "difference",
    by: str | None = None,
    between: tuple[Any, Any] | None = None,
) -> Estimate:
    """Estimate the average treatment effect from any match, with a confidence interval.

    The estimate is the weighted difference in mean outcome between the matched groups, corrected by
    regression for the covariate imbalance that remains. The design decides the target population,
    which the result's `estimand` states. It assumes no unmeasured confounding.

    Parameters
    ----------
    match : Match
        From `solve` or `Match.from_sets`. Outcomes in another table can be added with its `join`.
    outcome : str
        The outcome's column.
    outcome_model : str, scikit-learn regressor or None
        The regression for the bias correction: "linear", "sieve" (with squares and products),
        "spline", "forest", your own model, or None for no correction. "auto" is linear, unless a
        flexible model predicts held-out outcomes clearly better.
    variance : {"auto", "cluster", "unit", "abadie_imbens"}
        For a match with replacement: a bootstrap of clusters (the default if the study has any), a
        bootstrap of units, or Abadie and Imbens's formula. Without replacement, the variance is
        robust to dependence within matched sets and clusters, and needs no choice.
    n_boot : int
        The number of bootstrap replicates.
    seed : int
        The seed of the bootstrap and of cross-validation.
    covariates : str or list of str, optional
        The pre-treatment columns or terms of the regression. By default they are the design's.
    select : bool
        Whether to keep only the terms that a cross-validated lasso chooses.
    box_cox : bool
        Whether to apply a Box-Cox transformation to the non-negative covariates first.
    small_sample : bool
        Whether to use a t interval, and a variance that allows for fitting the regression.
    level : float
        The confidence level of the interval.
    missing : {"error", "drop"}
        Whether a missing value is an error, or its row is left out, along with any unit that then
        has no partner.
    contrast : {"difference", "ratio", "odds_ratio"}
        How the two marginal means are compared. For a 0/1 outcome these are the risk difference,
        the risk ratio and the marginal odds ratio; the last two use logistic regression.
    by : str, optional
        A pre-treatment column. The effect is estimated for each of its values, with a test that the
        effects are equal.
    between : tuple, optional
        In a study of several groups, `(a, b)` asks for the effect of group a compared with group b.

    Returns
    -------
    Estimate
        Its `details` include the `uncorrected` estimate, if a correction was tried, and for a ratio
        the two means. With `by`, `result[label]` is one subgroup's estimate, `tidy()` has them all,
        and `p_value` is for equal effects.

    References
    ----------
    Cui et al. (2022).

    Examples
    --------
    >>> import matchwright as mw
    >>> study, design = mw.instances.load("lalonde_pairs")
    >>> match = mw.solve(design, study)
    >>> print(mw.estimators.matching_effect(match, "re78").estimand)
    ATT: average effect on 're78' for the 185 matched treated units
    >>> ratio = mw.estimators.matching_effect(match, "re78 > 0", contrast="ratio")
    >>> ratio.ci_low < 1 < ratio.ci_high
    True
    """
    compared = two_groups(analysable(match), between)
    options = EffectOptions(
        outcome=outcome,
        model=checked_model(outcome_model),
        covariates=() if covariates is None else column_names("covariates", covariates),
        scale=choice("contrast", contrast, CONTRASTS),
        variance=variance_kind(compared, variance),
        n_boot=whole("n_boot", n_boot, 2),
        seed=whole("seed", seed, 0),
        select=flag("select", select),
        box_cox=flag("box_cox", box_cox),
        small_sample=flag("small_sample", small_sample),
        level=share("level", level),
    )
    _check_options(compared, options, by)
    others = [*options.covariates, *([] if by is None else [by])]
    drop = choice("missing", missing, ("error", "drop")) == "drop"
    everyone = Contrast.of(compared, [outcome, *unimputed(compared.study, others)], drop)
    _check_pretreatment(compared, options, by)
    analysis = Analysis(compared, options, everyone, all_groups=match)
    if by is None:
        return analysis.effect(everyone)[0]
    codes, labels = columns_of(compared.study, everyone.units, [by]).categories(by)
    return by_subgroup(analysis, by, codes, labels)


def _check_options(match: Match, options: EffectOptions, by: str | None) -> None:
    if not options.regresses and (options.covariates or options.select or options.box_cox):
        raise SpecError("covariates, select and box_cox need an outcome_model, such as 'linear'.")
    is_plain = options.scale == "difference" and by is None and anatomy(match).sampling is None
    if options.variance == "abadie_imbens" and not is_plain:
        raise SpecError(
            "variance='abadie_imbens' is for one plain difference, without sampling weights. Leave "
            "variance out."
        )


def _check_pretreatment(match: Match, options: EffectOptions, by: str | None) -> None:
    """Refuse covariates and subgroups that are made of the treatment or of the outcome."""
    level = match.study.level()
    outcome = set(source_columns(level.frame, [options.outcome]))

    def is_later(name: str) -> bool:
        # An outcome such as "after - before" may be adjusted for one of its parts.
        sources = set(source_columns(level.frame, [name]))
        return match.study.treatment in sources or (bool(outcome) and outcome <= sources)

    for name in options.covariates:
        if is_later(name):
            raise SpecError(
                f"The covariates include the outcome or the treatment, in {name!r}. Name only "
                "pre-treatment columns with covariates=."
            )
    if by is not None and is_later(by):
        raise SpecError(
            f"by={by!r} is made of the outcome or the treatment, so its subgroups are not "
            "comparable. Give a pre-treatment column."
        )
