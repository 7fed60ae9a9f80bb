"""One outcome of one match: its estimate, overall or in a subgroup, and the notes on it."""

import math
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from matchwright.engine.diagnostics.overlap import overlap_notes
from matchwright.engine.diagnostics.weighting import weighted_imbalance
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.estimators.matching import model_checks
from matchwright.estimators.matching.contrast import Contrast
from matchwright.estimators.matching.correction import Correction, ScoreSource
from matchwright.estimators.matching.linear_form import CONTRASTS
from matchwright.estimators.matching.options import EffectOptions
from matchwright.estimators.matching.tilting import tilted
from matchwright.estimators.regression import cautions
from matchwright.estimators.regression.covariates import candidate_covariates
from matchwright.estimators.regression.prognosis import Prognosis, PrognosisTask, prognosis
from matchwright.estimators.results import Estimate, exponentiated, wald
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import listing


class Analysis:
    """Estimates one outcome's effect from `match`, which has two groups.

    If those are two of several groups, `all_groups` is the whole match.
    """

    def __init__(self, match: Match, options: EffectOptions, everyone: Contrast, all_groups: Match):
        self.match, self.options, self.everyone = match, options, everyone
        self._all_groups = anatomy(all_groups)
        # Subgroups share the scores, which are learned once.
        self._scores = ScoreSource(cache(self._prognosis), self._aimed_at_scores)

    def effect(self, contrast: Contrast) -> tuple[Estimate, Floats]:
        """Return the estimate for everyone or a subgroup, and each unit's term in its error."""
        correction = Correction(self.match, contrast, self.options, self._scores)
        return _estimate(correction, self._notes(correction)), correction.form.terms

    def _prognosis(self, treated: bool, names: tuple[str, ...]) -> Prognosis | None:
        options, everyone = self.options, self.everyone
        task = PrognosisTask(
            self.match, options.outcome, names, bool(options.covariates), options.seed
        )
        group = everyone.units[everyone.treated == treated]
        return prognosis(task, group, self._all_groups.layers[0].items)

    def _aimed_at_scores(self, contrast: Contrast, prognoses: list[Prognosis]) -> Contrast:
        """Among several groups, give each score the mean that it has over all their matched units.

        Every comparison is then about one population, so that the effects add up.
        """
        level, target = self.match.study.level(), anatomy(self.match).record.target
        if not (level.groups and prognoses and target) or contrast is not self.everyone:
            return contrast
        if not target["means"]:
            return contrast
        x, means = level.matrix(list(target["means"])), np.concatenate([*target["means"].values()])
        units = np.flatnonzero(np.all([own.known for own in prognoses], axis=0))
        start = self._all_groups.final_weights(level)[units]
        population = tilted(start / start.sum(), x[units], means)
        scores = np.column_stack([own.score for own in prognoses])
        focal = tilted(
            contrast.focal,
            np.c_[x, scores][contrast.units],
            np.r_[means, population @ scores[units]],
        )
        return replace(contrast, focal=focal)

    @cached_property
    def balance_notes(self) -> list[str]:
        """The notes on how the matched groups still differ."""
        overlap = overlap_notes(self.match, self.options.covariates or None)
        return overlap + weighted_imbalance(anatomy(self.match))

    @cached_property
    def match_notes(self) -> list[str]:
        """The other notes on the match that bear on every estimate from it."""
        match, notes = self.match, list(self.everyone.notes)
        if anatomy(match).with_replacement or match.solver is None:
            notes += match.notes
        if match.study.cluster and self.options.variance in ("unit", "abadie_imbens"):
            notes.append(
                "This variance ignores the clusters, so the interval may be far too short."
            )
        return notes

    def _notes(self, correction: Correction) -> list[str]:
        contrast, form = correction.contrast, correction.form
        notes = list(self.match_notes)
        if correction.variance.value == 0:
            notes.append("Nothing varies beyond the fit, so the standard error is 0.")
        notes += correction.refusals
        notes += model_checks.notes_on_model(correction, lambda: self._with_auto(contrast))
        if contrast is not self.everyone:
            notes += self._subgroup_imbalance(correction)
        notes += cautions.extrapolation(contrast.weights, form.implied, correction.blocks)
        notes += cautions.few_events(correction.y, contrast.treated, contrast.weights)
        return notes + self.balance_notes

    def _with_auto(self, contrast: Contrast) -> Correction:
        return Correction(self.match, contrast, replace(self.options, model="auto"), self._scores)

    def _subgroup_imbalance(self, correction: Correction) -> list[str]:
        """Return a note on uncorrected covariates that are less balanced here than overall."""
        everyone, contrast = self.everyone, correction.contrast
        corrected = {c.name for c in correction.used} if correction.is_corrected else set()
        candidates = candidate_covariates(self.match, self.options.outcome, everyone.units)
        names = cautions.less_balanced(
            [c for c in candidates if c.name not in corrected],
            everyone.weights,
            cautions.Subgroup(
                np.searchsorted(everyone.units, contrast.units),
                contrast.weights,
                correction.y,
                model_checks.error_of_difference(correction),
            ),
        )
        if not names:
            return []
        return [
            f"Within this subgroup, the treated and the controls differ on {listing(names)}, which "
            "may bias its effect and the test of equal effects. If they precede the treatment, "
            "correct for them with covariates= and an outcome_model, or match within the subgroups."
        ]


def _estimate(correction: Correction, notes: list[str]) -> Estimate:
    options, form, variance = correction.options, correction.form, correction.variance
    is_difference = options.scale == "difference"
    figures = wald(form.estimate, variance.value, variance.freedom, options.level)
    details: dict[str, Any] = {}
    if correction.is_corrected or (options.is_auto and correction.wanted):
        details["uncorrected"] = form.uncorrected if is_difference else math.exp(form.uncorrected)
    if not is_difference:
        details["contrast"] = options.scale
        details["treated_mean"] = form.means[1]
        details["control_mean"] = form.means[0]
        details["log_std_error"] = figures["std_error"]
        figures = exponentiated(figures)
    details["degrees_of_freedom"] = variance.freedom
    means = "weighted difference in means" if is_difference else "weighted means"
    model = correction.name if correction.is_corrected else "no"
    name, whom = correction.contrast.estimand.name, correction.contrast.estimand.population
    return Estimate(
        estimand=f"{name}: {CONTRASTS[options.scale]} {options.outcome!r} for {whom}",
        method=f"{means}, {model} bias correction, {variance.method}",
        details=details,
        notes=tuple(notes),
        limits=(-1.0, 1.0) if correction.is_binary and is_difference else None,
        **figures,
    )
