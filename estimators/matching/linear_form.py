"""A matching estimate's error as a sum over units, and its scale: a difference or a ratio."""

from collections.abc import Sequence

import numpy as np

from matchwright.estimators.matching.contrast import Contrast
from matchwright.estimators.regression.fits import Fit
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import DataError

CONTRASTS = {
    "difference": "average effect on",
    "ratio": "ratio of means of",
    "odds_ratio": "odds ratio of",
}
Fits = Sequence[tuple[Fit, Floats]]
"""For each group that needs a model, its fit and the weights on its predictions."""


class LinearForm:
    """An estimate, linearized: its error is about the sum of `terms`, one for each unit.

    For a ratio, `estimate` is its logarithm. Under least squares, the difference in `means` is the
    weights `implied` times the outcomes. `balancing` holds the weights that least squares would
    imply, which leave only the imbalance that no model can correct. Pairs of values are for the
    controls, then the treated.
    """

    def __init__(
        self,
        contrast: Contrast,
        y: Floats,
        fits: Fits,
        scale: str,
        *,
        corrected: bool,
        small_sample: bool,
    ) -> None:
        self.contrast, self.fits = contrast, fits
        self._y, self._corrected, self._small_sample = y, corrected, small_sample
        self._sides = ~contrast.treated, contrast.treated
        plain_means = np.array([np.abs(contrast.weights[side]) @ y[side] for side in self._sides])
        self._model_means = plain_means.copy()
        self._residuals = np.zeros(len(y))
        self._held_out_residuals = np.zeros(len(y))
        self._fitted = [y, y]
        self.implied = contrast.weights.copy()
        self.balancing = contrast.weights.copy()
        for fit, imbalance in fits:
            self._apply(fit, imbalance)

        self.weights = self.implied if small_sample else contrast.weights
        self.means = self._model_means if corrected else plain_means
        self.estimate, self._slopes = _linked(self.means, scale)
        self.uncorrected = _linked(plain_means, scale)[0]
        self.slope = float(np.mean(self._slopes))
        """About what a change of 1 in the difference of means does to the estimate."""
        self.terms = self._terms(self._residuals)

    def _apply(self, fit: Fit, imbalance: Floats) -> None:
        """Correct one group's mean, and record its residuals and the weights that are implied."""
        contrast, rows = self.contrast, fit.group.rows
        arm = int(contrast.treated[rows][0])
        self._model_means[arm] += _sign(arm) * float(imbalance @ fit.predicted)
        residuals = (self._y - fit.predicted)[rows]
        # Unless neighbours tie the groups' weights, each mean is a ratio, centred on itself.
        offset = np.abs(contrast.weights[rows]) @ residuals if contrast.shared is None else 0.0
        self._held_out_residuals[rows] = self._y[rows] - fit.held_out
        if self._small_sample:
            # Residuals are too small where they were fitted, and too large where held out.
            residuals = (residuals + self._held_out_residuals[rows]) / 2
        self._residuals[rows] = residuals - offset
        self._fitted[arm] = fit.predicted + offset
        if self._corrected and fit.basis is not None:
            weighted = fit.basis[rows] * fit.group.weights[:, None]
            self.implied[rows] += weighted @ ((imbalance * fit.slopes) @ fit.basis)
            moments = weighted.T @ fit.basis[rows]
            self.balancing[rows] += weighted @ np.linalg.lstsq(moments, imbalance @ fit.basis)[0]

    def _terms(self, residuals: Floats) -> Floats:
        terms = np.zeros(len(residuals))
        for arm, side in enumerate(self._sides):
            predictions = self.contrast.focal * (self._fitted[arm] - self._model_means[arm])
            terms += self._slopes[arm] * _sign(arm) * predictions
            terms[side] += self._slopes[arm] * (self.weights * residuals)[side]
        return terms

    @property
    def held_out_terms(self) -> Floats:
        """The terms with held-out residuals that are not centred, as in the HC3 variance."""
        return self._terms(self._held_out_residuals) if self._small_sample else self.terms

    @property
    def compared(self) -> list[Floats]:
        """The outcomes as they are compared in finding matches for controls, then for treated."""
        if not self._corrected:
            return [self._y, self._y]
        return [self._y - fitted for fitted in reversed(self._fitted)]


def _sign(arm: int) -> int:
    return 1 if arm else -1


def _linked(means: Floats, scale: str) -> tuple[float, Floats]:
    """Return the contrast of two means on `scale`, and the size of its derivative in each."""
    if scale == "difference":
        return float(means[1] - means[0]), np.ones(2)
    if means.min() <= 1e-12 or (scale == "odds_ratio" and means.max() >= 1 - 1e-12):
        raise DataError(
            f"The treated and control means are {means[1]:.3g} and {means[0]:.3g}, so their "
            f"{scale.replace('_', ' ')} has no interval. Use contrast='difference'."
        )
    if scale == "ratio":
        return float(np.log(means[1] / means[0])), 1 / means
    return float(np.diff(np.log(means / (1 - means)))[0]), 1 / (means * (1 - means))
