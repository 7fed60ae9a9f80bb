"""Covariance adjustment in randomization inference, and notes on when it is needed.

The outcomes, less the hypothesized effect, are regressed on the covariates without regard to the
treatment. The test is then applied to the residuals.
"""

from collections.abc import Callable, Iterator

import numpy as np

from matchwright.estimators.randomization.scores import huber_residuals, robust_sd
from matchwright.estimators.regression import cautions
from matchwright.estimators.regression.covariates import (
    Covariate,
    design_covariates,
    matrix_of,
    supported,
)
from matchwright.estimators.regression.misfit import CURVED, find_misfit, linear_fit
from matchwright.estimators.results import shown
from matchwright.estimators.sample import Sample
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import SpecError


class Adjustment:
    """The covariates of one analysis. `adjust` names them, or says whether to use the design's.

    Without adjustment, the design's covariates are still kept, to check them for imbalance.
    """

    def __init__(
        self, sample: Sample, outcome: str, y: Floats, adjust: tuple[str, ...] | bool
    ) -> None:
        self._sample = sample
        self._y = y
        self._sets = sample.sets[sample.member]
        self._requested = bool(adjust)
        used, self._refusals = _covariates(sample, outcome, adjust)
        self._x = matrix_of(used, len(y))
        self.basis: Floats | None = None
        """An orthonormal basis of the covariates to adjust for, if there are any."""
        if adjust and used:
            self.basis = cautions.orthonormal(self._x, np.ones(len(y), dtype=bool))

    def notes(
        self, robust: bool, adjusted_shift: Callable[[float], float] | None = None
    ) -> Iterator[str]:
        """Yield notes on any imbalance in the covariates that may still bias the result.

        `robust` says that the statistic resists outliers. `adjusted_shift` takes a rough guess,
        and returns how far `adjust=True` moves the estimate. A test has no estimate, and so
        its note quotes no figure.
        """
        if self._requested:
            yield from self._refusals
        sample, x, y = self._sample, self._x, self._y
        if not x.shape[1] or self._sets.max() + 1 < 3 or not np.ptp(y):
            return
        explained = self._explained(robust)
        if self._requested:
            controls = [(linear_fit(x, y, ~sample.z), -sample.contrast)]
            error = self._standard_error(y - explained, robust)
            if find_misfit(x, y, controls, self._sets).matters(error):
                yield f"{CURVED} Add squares and products to adjust, or balance them in the design."
            return
        error = self._standard_error(y, robust)
        guess = float(-sample.contrast @ explained)
        if abs(guess) > cautions.MATTERS * error > 0:
            yield _imbalance_note(None if adjusted_shift is None else adjusted_shift(guess))

    def _explained(self, robust: bool) -> Floats:
        """Return the part of the outcome that is linear in the covariates."""
        x, y, z = self._x, self._y, self._sample.z
        # Slopes come from within the groups, so that the effect cannot pass for imbalance.
        within = x - np.where(z[:, None], x[z].mean(axis=0), x[~z].mean(axis=0))
        basis = cautions.orthonormal(np.c_[within, z], np.ones(len(y), dtype=bool))
        fitted = y - huber_residuals(basis, y - y[0]) if robust else basis @ (basis.T @ y)
        spread = np.where(within.std(axis=0) > 1e-9 * x.std(axis=0), within.std(axis=0), np.inf)
        scaled = within / spread
        slopes = np.linalg.lstsq(scaled.T @ scaled, scaled.T @ fitted, rcond=1e-10)[0] / spread
        return (x - x.mean(axis=0)) @ slopes

    def _standard_error(self, values: Floats, robust: bool) -> float:
        """Return the standard error of the sets' average treated-minus-control difference."""
        count = self._sets.max() + 1
        differences = np.bincount(self._sets, self._sample.contrast * values) * count
        spread = robust_sd(differences) if robust else differences.std(ddof=1)
        return float(spread / np.sqrt(count))

    def heterogeneity_notes(self, estimate: float, error: float) -> Iterator[str]:
        """Yield a note if effects vary, so that a constant `estimate` is not their average."""
        sample, z = self._sample, self._sample.z
        # A set's treated share stands in for the propensity score, also in a match made elsewhere.
        treated_share = np.bincount(sample.sets, sample.treated) / np.bincount(sample.sets)
        x = np.c_[self._x, treated_share[self._sets]]
        if min(z.sum(), (~z).sum()) < 3 * x.shape[1] or not 0 < error < np.inf:
            return
        differs = abs(self._effect_on_treated() - estimate) > cautions.MATTERS * error
        if differs and cautions.effects_vary(x, self._y, z, self._sets):
            yield (
                "The effect varies with the covariates, but this estimate assumes that it is the "
                "same for everyone, so it may be far from the average effect. For the average "
                "effect, use matching_effect."
            )

    def _effect_on_treated(self) -> float:
        """Return a quick estimate of the ATT. It is not the one that `matching_effect` gives."""
        y, z = self._y, self._sample.z
        weights = np.abs(self._sample.contrast) * np.bincount(self._sets, z)[self._sets]
        if self.basis is not None:
            basis = cautions.orthonormal(self._x, ~z)
            y = y - basis @ (basis[~z].T @ y[~z])
        return float(np.average(y[z], weights=weights[z]) - np.average(y[~z], weights=weights[~z]))


def _covariates(
    sample: Sample, outcome: str, adjust: tuple[str, ...] | bool
) -> tuple[list[Covariate], list[str]]:
    """Return the covariates, and notes on any of the design's that the data cannot support."""
    if adjust and isinstance(adjust, tuple):
        return [Covariate.of(sample.columns(name), name) for name in adjust], []
    wanted = design_covariates(sample.match, outcome, sample.units)
    if adjust and not wanted:
        raise SpecError(
            "adjust=True takes the design's covariates, and this match has none of its own. "
            "Name them: adjust=['age', ...]."
        )
    study = sample.match.study
    clusters = study.level("cluster").owner[sample.units] if study.cluster else None
    return supported(wanted, [np.ones(len(sample.units), dtype=bool)], clusters)


def _imbalance_note(shift: float | None) -> str:
    finding = "The matched groups still differ in covariates that predict the outcome"
    if shift is None:
        return f"{finding}, which may bias this result. Pass adjust=True to allow for them."
    return (
        f"{finding}. Adjusting for them changes the estimate by about "
        f"{shown(float(f'{shift:.2g}'))}, so pass adjust=True."
    )
