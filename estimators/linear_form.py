"""A matching estimate's error as a sum over units, and its scale: a difference or a ratio."""

import numpy as np

from matchwright.estimators import outcome_models
from matchwright.estimators.contrast import Contrast
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import DataError

CONTRASTS = {
    "difference": "average effect on",
    "ratio": "ratio of means of",
    "odds_ratio": "odds ratio of",
}


class LinearForm:
    """The `estimate`, for a ratio its logarithm, errs by the sum of `terms`, one for each unit.

    Under least squares, the difference in `means` is `implied` times the outcomes. `balancing`
    is what least squares would imply, and leaves only the imbalance that no model can correct.
    """

    def __init__(
        self, contrast: Contrast, model: outcome_models.OutcomeModel, y: Floats, corrected: bool,
        small_sample: bool, scale: str,
    ) -> None:  # fmt: skip
        # Measuring from one outcome keeps a difference free of their origin.
        origin = y[0] if scale == "difference" else 0.0
        y, plain, sides = y - origin, contrast.weights, (~contrast.treated, contrast.treated)
        self.implied, residuals, fitted = plain.copy(), np.zeros(len(y)), [y, y]
        raw = np.array([np.abs(plain[side]) @ y[side] for side in sides])
        means, self.balancing = raw.copy(), plain.copy()
        for rows, imbalance in contrast.imbalances():
            fit, arm = model.fit(y, rows), int(contrast.treated[rows][0])
            # Unless neighbours tie the groups' weights, each mean is a ratio, centred on itself.
            offset = np.abs(plain[rows]) @ (y - fit.predicted)[rows] * (contrast.shared is None)
            means[arm] += (2 * arm - 1) * float(imbalance @ fit.predicted)
            residuals[rows] = y[rows] - fit.predicted[rows]
            if small_sample:
                # Residuals are too small where they were fitted, and too large where held out.
                residuals[rows] = (residuals[rows] + y[rows] - fit.held_out) / 2
            residuals[rows] -= offset
            if corrected and fit.basis is not None:
                own = fit.basis[rows]
                self.implied[rows] += own @ ((imbalance * fit.slope) @ fit.basis)
                self.balancing[rows] += own @ np.linalg.lstsq(own.T @ own, imbalance @ fit.basis)[0]
            fitted[arm] = fit.predicted + offset
        self.weights = self.implied if small_sample else plain
        shown = means if corrected else raw
        self.means, (self.estimate, slopes) = shown + origin, _linked(shown, scale)
        self.uncorrected = _linked(raw, scale)[0]
        self.slope = float(np.mean(slopes))
        """About what a change of 1 in the difference of means does to the estimate."""
        control, treated = (
            slopes[arm]
            * (
                contrast.focal * (fitted[arm] - means[arm])
                + (2 * arm - 1) * self.weights * residuals * sides[arm]
            )
            for arm in (0, 1)
        )
        self.terms = treated - control
        self.compared = [y - own * corrected for own in fitted[::-1]]


def _linked(means: Floats, scale: str) -> tuple[float, Floats]:
    """The treated against the control mean, and how fast each moves that."""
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
