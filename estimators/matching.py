"""Matching estimators with bias correction, for clustered data (Cui et al., 2022)."""

import math
from functools import partial
from typing import Any

import numpy as np

from matchwright.engine.anatomy import anatomy
from matchwright.engine.arguments import Columns, choice, column_names, flag, share, whole
from matchwright.engine.match import Match
from matchwright.estimators import cautions, outcome_models, variances
from matchwright.estimators.contrast import Contrast
from matchwright.estimators.covariates import (
    Covariate,
    cluster_variables,
    design_covariates,
    matrix_of,
    supported,
)
from matchwright.estimators.groups import two_groups
from matchwright.estimators.linear_form import CONTRASTS, LinearForm
from matchwright.estimators.results import Estimate, exponentiated, wald
from matchwright.estimators.sample import analysable, columns_of, unimputed
from matchwright.estimators.subgroups import by_subgroup
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import DataError, SpecError

_VARIANCES = {
    "cluster": "cluster-weighted bootstrap",
    "unit": "unit-weighted bootstrap",
    "abadie_imbens": "Abadie and Imbens's variance",
}
_CURVED = "Try outcome_model='sieve' or 'spline', or balance squares and products in the design."
_OVERFITTED = (
    "The outcome model has more covariates than the matched units or clusters can support, so it "
    "may extrapolate wildly. Name fewer, or use outcome_model='auto'."
)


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

    `outcome_model` is None, "linear", "sieve", "spline", "forest" or a scikit-learn regressor, on
    `covariates` (by default the design's). "auto" is linear, on as many of them as the matched
    units and clusters can support. `select` keeps the terms that a lasso chooses.

    `variance` is "cluster" (the default with clusters), "unit" or "abadie_imbens". Without
    replacement, it comes from the matched sets and the clusters.

    `contrast` may be "ratio" or "odds_ratio" of the two marginal means; a 0/1 outcome is then
    modelled by logistic regression. `by` gives the effect for each value of a pre-treatment column,
    and tests that they differ. Among several groups, `between=(a, b)` gives the effect of a against
    b.
    """
    match = two_groups(analysable(match), between)
    level, n_boot, seed = share("level", level), whole("n_boot", n_boot, 2), whole("seed", seed, 0)
    select, box_cox = flag("select", select), flag("box_cox", box_cox)
    small_sample, scale = (
        flag("small_sample", small_sample),
        choice("contrast", contrast, CONTRASTS),
    )
    variance = _variance_kind(match, variance)
    if not _regresses(outcome_model, variance) and (covariates is not None or select or box_cox):
        raise SpecError("covariates, select and box_cox need an outcome_model, such as 'linear'.")
    names = () if covariates is None else column_names("covariates", covariates)
    if {outcome, match.study.treatment} & set(names):
        raise SpecError(
            "The covariates include the outcome or the treatment. Name others with covariates=."
        )
    if variance == "abadie_imbens" and (scale != "difference" or by or match.study.weights):
        raise SpecError(
            "variance='abadie_imbens' is for one plain difference, without sampling weights. Leave "
            "variance out."
        )
    read = [outcome, *unimputed(match.study, [*names, *filter(None, [by])])]
    everyone = Contrast.of(match, read, choice("missing", missing, ("error", "drop")) == "drop")
    effect = partial(
        _effect, match=match, outcome=outcome, names=names, outcome_model=outcome_model,
        variance=variance, scale=scale, n_boot=n_boot, seed=seed, select=select, box_cox=box_cox,
        small_sample=small_sample, level=level,
    )  # fmt: skip
    if by is None:
        return effect(everyone)[0]
    if by in (outcome, match.study.treatment):
        raise SpecError("by must be a pre-treatment column, not the outcome or the treatment.")
    codes, labels = columns_of(match.study, everyone.units, [by]).categories(by)
    return by_subgroup(effect, everyone, by, codes, labels, _blocks(match, everyone, variance))


def _regresses(outcome_model: Any, variance: str) -> bool:
    """The bootstrap resamples residuals, so it needs a regression even for the plain estimate."""
    return outcome_model is not None or variance in ("cluster", "unit")


def _effect(
    contrast: Contrast, *, match: Match, outcome: str, names: tuple[str, ...], outcome_model: Any,
    variance: str, scale: str, n_boot: int, seed: int, select: bool, box_cox: bool,
    small_sample: bool, level: float,
) -> tuple[Estimate, Floats]:  # fmt: skip
    """The estimate, and each unit's term in its error."""
    auto = isinstance(outcome_model, str) and outcome_model == "auto"
    regress, reused = _regresses(outcome_model, variance), anatomy(match).with_replacement
    table = columns_of(match.study, contrast.units, [outcome, *names])
    y, blocks = table.numbers(outcome), _blocks(match, contrast, variance)
    binary = bool(np.isin(y, (0, 1)).all())
    if (scale == "odds_ratio" and not binary) or (scale == "ratio" and y.min() < 0):
        need = "0 or 1" if scale == "odds_ratio" else "0 or more"
        raise DataError(f"contrast={scale!r} needs {outcome!r} to be {need}. Use 'difference'.")
    logistic = binary and scale != "difference"
    wanted = [Covariate.of(table, name) for name in names]
    if regress and not names:
        wanted = design_covariates(match, outcome, contrast.units)
    if not wanted and outcome_model is not None and (select or box_cox or not auto):
        raise SpecError(
            "This match has no covariates of its own. Name them with covariates=, or pass "
            "outcome_model=None."
        )
    used, refusals = supported(
        wanted, [rows for rows, _ in contrast.imbalances()], contrast.clusters
    )
    if auto:
        outcome_model = "linear" if used else None
    elif outcome_model is not None:
        used = [c for c in wanted if names or c.codes is None or c in used]
        refusals = [_OVERFITTED] * (bool(refusals) and not select)
    x = matrix_of(used, len(y))
    x = outcome_models.box_cox(x) if box_cox else x
    model = outcome_models.OutcomeModel(
        "linear" if outcome_model is None else outcome_model, x, blocks, select, seed, logistic
    )
    corrected = outcome_model is not None
    form = LinearForm(contrast, model, y, corrected, small_sample and (corrected or reused), scale)

    spread, freedom, words = _variance(variance, form, contrast, blocks, n_boot, seed)
    if corrected and variance == "sets":
        freedom = max(freedom - cluster_variables(used, contrast.clusters) / 2, 1.0)
    freedom, error = freedom if small_sample else np.inf, float(np.sqrt(spread))
    notes = [*contrast.notes, *(match.notes if reused or match.solver is None else ())]
    if match.study.cluster and variance in ("unit", "abadie_imbens"):
        notes.append("This variance ignores the clusters, so the interval may be far too short.")
    if spread == 0:
        notes.append("Nothing varies beyond the fit, so the standard error is 0.")
    name = outcome_model if isinstance(outcome_model, str) else type(outcome_model).__name__
    name, error = (
        f"logistic {name}".removesuffix(" linear")
        if logistic and name in ("linear", "sieve", "spline")
        else name,
        error / form.slope,
    )
    notes += refusals if auto or corrected else ()
    if (auto or name in ("linear", "logistic")) and not refusals and not (select or box_cox):
        notes += cautions.uncorrected(wanted, form.balancing, error, y)
        notes += (
            ()
            if logistic
            else cautions.curvature(x, y, contrast.imbalances(), blocks, error, _CURVED)
        )
    notes += cautions.extrapolation(contrast.weights, form.implied, blocks)
    notes += cautions.few_events(y, contrast.treated, contrast.weights)
    correction = f"{name} bias correction" if corrected else "no bias correction"
    back = float if scale == "difference" else math.exp
    details: dict[str, Any] = (
        {"uncorrected": back(form.uncorrected)} if corrected or (auto and wanted) else {}
    )
    figures = wald(form.estimate, spread, freedom, level)
    if scale != "difference":
        details |= {"contrast": scale, "treated_mean": form.means[1], "control_mean": form.means[0]}
        details["log_std_error"], figures = figures["std_error"], exponentiated(figures)
    found = Estimate(
        estimand=f"{contrast.estimand[0]}: {CONTRASTS[scale]} {outcome!r} for "
        f"{contrast.estimand[1]}",
        method=f"weighted {'difference in ' * (scale == 'difference')}means, {correction}, {words}",
        details=details | {"degrees_of_freedom": freedom},
        notes=tuple(notes),
        **figures,
    )
    return found, form.terms


def _variance(
    kind: str, form: LinearForm, contrast: Contrast, blocks: Ints, n_boot: int, seed: int
) -> tuple[float, float, str]:
    """The variance, its degrees of freedom, and its name."""
    terms, shared, sets = form.terms, contrast.shared, contrast.sets
    if kind == "abadie_imbens" and shared is not None:
        spread = variances.abadie_imbens(shared, contrast.weights, form.compared, form.estimate)
        return spread, np.inf, _VARIANCES[kind]
    if kind != "sets":
        spread = variances.bootstrap(terms, blocks, n_boot, seed)
        return spread, variances.observed_freedom(terms, blocks), _VARIANCES[kind]
    freedom = variances.effective_freedom(form.weights, blocks)
    if sets is not None and blocks is not sets:
        noun = "cluster" if contrast.people is None else "unit"
        return variances.two_way(terms, sets, blocks), freedom, f"variance by set and {noun}"
    noun = "set" if sets is not None else "unit" if contrast.clusters is None else "cluster"
    return variances.sandwich(terms, blocks), freedom, f"variance by {noun}"


def _variance_kind(match: Match, variance: str) -> str:
    clustered = bool(match.study.cluster)
    if choice("variance", variance, ("auto", *_VARIANCES)) == "cluster" and not clustered:
        raise SpecError("variance='cluster' needs clusters. Pass cluster= to Study.")
    if anatomy(match).with_replacement:
        return variance if variance != "auto" else "cluster" if clustered else "unit"
    if variance not in ("auto", "cluster"):
        raise SpecError(
            f"variance={variance!r} is for NearestNeighbors. For matched sets, use 'auto'."
        )
    return "sets"


def _blocks(match: Match, contrast: Contrast, variance: str) -> Ints:
    """The coarsest groups of units that are taken to be independent."""
    blocks, noun = np.arange(len(contrast.units)), "units"
    if contrast.people is not None:
        blocks = contrast.people
    elif contrast.sets is not None and (
        contrast.clusters is None or len(anatomy(match).layers) > 1
    ):
        blocks, noun = contrast.sets, "sets"
    elif contrast.clusters is not None and variance in ("cluster", "sets"):
        blocks, noun = contrast.clusters, "clusters"
    if any(np.ptp(blocks[side]) == 0 for side in (contrast.treated, ~contrast.treated)):
        raise DataError(
            f"Too few {noun} for a variance: one group of the match lies in just one. "
            f"Match more {noun}."
        )
    return blocks
