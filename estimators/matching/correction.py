"""The regression bias correction of one contrast: its covariates, outcome model and variance.

Matched groups still differ a little in their covariates. With m_0 and m_1 the regressions of the
outcome within the controls and the treated, and w and f as in `contrast.py`, the estimate is

    sum_i f_i (m_1(x_i) - m_0(x_i))  +  sum_i w_i (y_i - m_{z_i}(x_i)).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.engine.model.features import Feature
from matchwright.estimators.columns import columns_of
from matchwright.estimators.matching.contrast import Contrast
from matchwright.estimators.matching.linear_form import LinearForm
from matchwright.estimators.matching.options import EffectOptions
from matchwright.estimators.matching.uncertainty import Variance, independent_blocks, variance_of
from matchwright.estimators.regression.covariates import (
    Covariate,
    cluster_variables,
    design_covariates,
    matrix_of,
    supported,
)
from matchwright.estimators.regression.fits import Fit
from matchwright.estimators.regression.named_covariates import features_of
from matchwright.estimators.regression.outcome_models import OutcomeModel, RegressionData, box_cox
from matchwright.estimators.regression.prognosis import Prognosis
from matchwright.solvers.arrays import Bools, Floats
from matchwright.solvers.errors import DataError, SpecError

_OVERFITTED = (
    "The outcome model has more covariates than the matched units or clusters can support, so it "
    "may extrapolate wildly. Name fewer, or use outcome_model='auto'."
)
_UNITS_PER_TERM = 3
"""A group with fewer units than this for each variable gets no prognostic score."""


@dataclass(frozen=True)
class ScoreSource:
    """Where a correction gets its prognostic scores."""

    of_group: Callable[[bool, tuple[str, ...]], Prognosis | None]
    """Takes whether the group is the treated one, and the names of the covariates."""
    aim: Callable[[Contrast, list[Prognosis]], Contrast]
    """Gives the contrast whose estimand also fixes the means of these scores."""


@dataclass(frozen=True, eq=False)
class _GroupFit:
    """One group's model. `plain` is the fit without a prognostic score."""

    plain: Fit
    chosen: Fit
    pilot: Fit
    prognosis: Prognosis | None = None


def _is_essential(covariate: Covariate) -> bool:
    return covariate.codes is None and not covariate.optional


class Correction:
    """Fits the outcome model of `options` to one contrast."""

    def __init__(
        self, match: Match, contrast: Contrast, options: EffectOptions, scores: ScoreSource
    ) -> None:
        self._match, self._scores = match, scores
        self.contrast, self.options = contrast, options
        table = columns_of(match.study, contrast.units, [options.outcome, *options.covariates])
        self.y = table.numbers(options.outcome)
        self.is_binary = bool(np.isin(self.y, (0, 1)).all())
        self._check_scale()
        self.blocks = independent_blocks(match, contrast, options.variance)
        self.wanted = [Covariate.of(table, name) for name in options.covariates]
        if options.regresses and not options.covariates:
            self.wanted = design_covariates(match, options.outcome, contrast.units)
        self.used, self.refusals = self._usable_covariates()
        self.is_corrected = bool(self.used) if options.is_auto else options.model is not None
        self.model = self._outcome_model(table)
        self._groups = [self._fit_group(rows) for rows, _ in contrast.imbalances()]

    def _check_scale(self) -> None:
        scale, outcome = self.options.scale, self.options.outcome
        if scale == "odds_ratio" and not self.is_binary:
            raise DataError(f"contrast={scale!r} needs {outcome!r} to be 0 or 1. Use 'difference'.")
        if scale == "ratio" and self.y.min() < 0:
            raise DataError(
                f"contrast={scale!r} needs {outcome!r} to be 0 or more. Use 'difference'."
            )

    def _usable_covariates(self) -> tuple[list[Covariate], list[str]]:
        """Return the covariates that enter the model, and notes on any that cannot."""
        options, contrast = self.options, self.contrast
        insists = options.select or options.box_cox or not options.is_auto
        if not self.wanted and options.model is not None and insists:
            raise SpecError(
                "This match has no covariates of its own. Name them with covariates=, or pass "
                "outcome_model=None."
            )
        groups = [rows for rows, _ in contrast.imbalances()]
        used, refusals = supported(self.wanted, groups, contrast.clusters)
        if options.model is None:
            return used, []
        if options.is_auto:
            return used, refusals
        # A model that the user names is fitted regardless, but for the design's widest categories.
        used = [c for c in self.wanted if options.covariates or c in used or _is_essential(c)]
        return used, [_OVERFITTED] if refusals and not options.select else []

    def _outcome_model(self, table: Level) -> OutcomeModel:
        options, sampling = self.options, self.contrast.sampling
        x = matrix_of(self.used, len(self.y))
        x = box_cox(x) if options.box_cox else x
        # Measuring from one outcome keeps a difference free of their origin. A user's regressor
        # may need the outcome as it is, as a Poisson model does.
        is_own = isinstance(options.model, str | None)
        origin = self.y[0] if options.scale == "difference" and is_own else 0.0
        data = RegressionData(
            x=x,
            y=self.y - origin,
            sampling=np.ones(len(x)) if sampling is None else sampling,
            blocks=self.blocks,
            logistic=self.is_binary and options.scale != "difference",
            features=self._features(x, table),
        )
        kind = "linear" if options.is_auto or options.model is None else options.model
        return OutcomeModel(kind, data, options.select, options.seed)

    def _features(self, x: Floats, table: Level) -> list[Feature]:
        """Name the columns of `x`, if the model is the user's own."""
        if isinstance(self.options.model, str | None):
            return []
        if self.options.covariates:
            return features_of(self.used, x, table, np.arange(len(x)))
        return features_of(self.used, x, self._match.study.level(), self.contrast.units)

    def _fit_group(self, rows: Bools) -> _GroupFit:
        """Fit one group, with the prognostic score if there is one and it predicts better."""
        plain = self.model.fit(rows)
        if (prognosis := self._prognosis(rows)) is not None:
            flexible = self.model.fit(rows, self._as_term(prognosis.score))
            if self.held_out_error(flexible) < self.held_out_error(plain):
                pilot = self.model.fit(rows, self._as_term(prognosis.pilot))
                return _GroupFit(plain, flexible, pilot, prognosis)
        return _GroupFit(plain, plain, plain)

    def _prognosis(self, rows: Bools) -> Prognosis | None:
        data = self.model.data
        has_room = rows.sum() >= _UNITS_PER_TERM * (data.x.shape[1] + 2)
        if not (self.options.is_auto and self.used and has_room) or self.refusals:
            return None
        names = tuple(dict.fromkeys(covariate.name for covariate in self.used))
        found = self._scores.of_group(bool(self.contrast.treated[rows][0]), names)
        if found is None or (data.logistic and not found.beats_logistic):
            return None
        return found

    def _as_term(self, score: Floats) -> Floats:
        """Put a prognostic score on the scale of the model's linear predictor."""
        from scipy.special import logit

        score = score[self.contrast.units]
        if not self.model.data.logistic:
            return score
        margin = max(min(self.y.mean(), 1 - self.y.mean()), 1 / len(self.y)) / 20
        return logit(np.clip(score, margin, 1 - margin))

    def held_out_error(self, fit: Fit) -> float:
        return float(fit.group.weights @ (self.model.data.y[fit.group.rows] - fit.held_out) ** 2)

    @property
    def is_flexible(self) -> bool:
        return any(group.prognosis is not None for group in self._groups)

    @property
    def unexplained_share(self) -> float:
        """The held-out squared error, as a share of that without prognostic scores."""
        left = sum(self.held_out_error(group.chosen) for group in self._groups)
        return left / (sum(self.held_out_error(group.plain) for group in self._groups) or 1.0)

    @property
    def name(self) -> str:
        """The outcome model's name, for the estimate's `method`."""
        return "flexible" if self.is_flexible else self.model.name

    def _form(self, fits: list[Fit]) -> LinearForm:
        prognoses = [group.prognosis for group in self._groups if group.prognosis is not None]
        contrast = self._scores.aim(self.contrast, prognoses)
        imbalances = [imbalance for _, imbalance in contrast.imbalances()]
        reuses = anatomy(self._match).with_replacement
        return LinearForm(
            contrast,
            self.model.data.y,
            list(zip(fits, imbalances, strict=True)),
            self.options.scale,
            corrected=self.is_corrected,
            small_sample=self.options.small_sample and (self.is_corrected or reuses),
        )

    @cached_property
    def form(self) -> LinearForm:
        return self._form([group.chosen for group in self._groups])

    @cached_property
    def pilot_shift(self) -> float:
        """How far the estimate is from one whose scores were learned on a quarter of the units."""
        return self._shift_from([group.pilot for group in self._groups])

    @cached_property
    def flexible_shift(self) -> float:
        """How far the estimate is from one without prognostic scores."""
        return self._shift_from([group.plain for group in self._groups])

    def _shift_from(self, fits: list[Fit]) -> float:
        if not self.is_flexible:
            return 0.0
        try:
            return self.form.estimate - self._form(fits).estimate
        except DataError:  # the other model's mean is one at which a ratio has no logarithm
            return 0.0

    @cached_property
    def sampling_variance(self) -> Variance:
        """The variance if the prognostic scores were fixed."""
        found = variance_of(self.form, self.blocks, self.options, self.is_corrected)
        freedom = found.freedom
        if self.is_corrected and self.options.variance == "sets":
            freedom = max(freedom - cluster_variables(self.used, self.contrast.clusters) / 2, 1.0)
        return replace(found, freedom=freedom if self.options.small_sample else np.inf)

    @property
    def variance(self) -> Variance:
        """The sampling variance, plus an allowance for what the flexible model has yet to learn.

        If a learner's error falls with the root of its sample size, the pilot's is twice as large,
        and so their difference estimates the error that remains.
        """
        found = self.sampling_variance
        return replace(found, value=found.value + self.pilot_shift**2)
