"""Matching estimators with bias correction, for clustered data (Cui et al., 2022)."""

from typing import Any

from matchwright.engine.arguments import Columns, choice, column_names, flag, share, whole
from matchwright.engine.data.terms import source_columns
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.estimators.matching.analysis import Analysis
from matchwright.estimators.matching.contrast import Contrast
from matchwright.estimators.matching.groups import two_groups
from matchwright.estimators.matching.linear_form import CONTRASTS
from matchwright.estimators.matching.options import Options
from matchwright.estimators.matching.subgroups import by_subgroup
from matchwright.estimators.matching.uncertainty import variance_kind
from matchwright.estimators.regression.outcome_models import checked_model
from matchwright.estimators.results import Estimate
from matchwright.estimators.sample import analysable, columns_of, unimputed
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
    """The weighted difference in matched outcomes, less the bias that a regression finds in it.

    `outcome_model` is "auto", None, "linear", "sieve", "spline", "forest" or a scikit-learn
    regressor, on `covariates` (by default the design's). "auto" is linear, unless a flexible model
    predicts held-out outcomes clearly better. `select` keeps the terms that a lasso chooses.

    `variance` is "cluster" (the default with clusters), "unit" or "abadie_imbens". Without
    replacement, it comes from the matched sets and the clusters.

    `contrast` may be "ratio" or "odds_ratio" of the two marginal means; a 0/1 outcome is then
    modelled by logistic regression. `by` gives the effect for each value of a pre-treatment column,
    and tests that they are equal. Among several groups, `between=(a, b)` gives the effect of a
    against b.
    """
    compared = two_groups(analysable(match), between)
    options = Options(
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


def _check_options(match: Match, options: Options, by: str | None) -> None:
    if not options.regresses and (options.covariates or options.select or options.box_cox):
        raise SpecError("covariates, select and box_cox need an outcome_model, such as 'linear'.")
    is_plain = options.scale == "difference" and by is None and anatomy(match).sampling is None
    if options.variance == "abadie_imbens" and not is_plain:
        raise SpecError(
            "variance='abadie_imbens' is for one plain difference, without sampling weights. Leave "
            "variance out."
        )


def _check_pretreatment(match: Match, options: Options, by: str | None) -> None:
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
