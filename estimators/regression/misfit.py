"""A quick test of an outcome model for curvature that it misses (a score test on added terms).

The added terms are squares, products and ranks of the covariates. The test also finds how far they
would move the estimate, since misfit is harmless where the matched groups are alike in them.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from matchwright.estimators.randomization.scores import ranks
from matchwright.estimators.regression.cautions import CHANCE, MATTERS, orthonormal, score_test
from matchwright.estimators.regression.fits import Fit, FittingGroup
from matchwright.solvers.arrays import Bools, Floats, Ints

CURVED = (
    "The outcome is curved in the covariates in a way that the model misses, and the matched "
    "groups differ in more than their means, so the estimate may be biased."
)
_SUSPICIOUS = 0.1
"""Below this p-value, it is worth trying a more flexible model."""
_SURE = 2.5
"""A shift of this many of its own standard errors is beyond chance."""
# Limits on the number of added terms: in all, by memory, and by the size of the group.
_MOST_CURVES = 80
_MOST_CELLS = 20_000_000
_UNITS_PER_CURVE = 6


@dataclass(frozen=True)
class Misfit:
    """What the added terms would do to the difference in means."""

    shift: float
    shift_error: float
    p_value: float
    """For the hypothesis that the outcome does not depend on them."""

    @property
    def is_sure(self) -> bool:
        return self.p_value < CHANCE or abs(self.shift) > _SURE * self.shift_error

    @property
    def is_suspected(self) -> bool:
        return self.p_value < _SUSPICIOUS or self.is_sure

    def matters(self, error: float) -> bool:
        """Whether it is beyond chance, and large beside the estimate's standard `error`."""
        return self.is_sure and abs(self.shift) > MATTERS * error


def linear_fit(x: Floats, y: Floats, rows: Bools) -> Fit:
    """Ordinary least squares on `rows`, for a caller that has no fit of its own to test."""
    basis, count = orthonormal(x, rows), int(rows.sum())
    predicted = y[0] + basis @ (basis[rows].T @ (y[rows] - y[0]))
    return Fit(
        FittingGroup(rows, np.ones(count), np.arange(count)), predicted, predicted[rows], basis
    )


def find_misfit(x: Floats, y: Floats, fits: Sequence[tuple[Fit, Floats]], blocks: Ints) -> Misfit:
    """Test the `fits`, each given with the weights by which its predictions enter the estimate."""
    shift = 0.0
    terms = np.zeros(len(y))
    p_value = 1.0
    for fit, imbalance in fits:
        rows = fit.group.rows
        errors = (y - fit.predicted)[rows]
        if not x.shape[1] or errors.std() <= 1e-9 * y.std():
            continue
        curves = _added_terms(x, fit, imbalance)
        if not curves.shape[1]:
            continue
        residuals = fit.group.weights * errors
        weights = curves[rows] @ ((imbalance * fit.slopes) @ curves)
        shift += float(weights @ residuals)
        terms[rows] = weights * residuals
        p_value = min(p_value, score_test(curves[rows] * residuals[:, None], blocks[rows]))
    return Misfit(shift, float(np.linalg.norm(np.bincount(blocks, terms))), p_value)


def _added_terms(x: Floats, fit: Fit, imbalance: Floats) -> Floats:
    """Terms that are orthonormal, and orthogonal to the model's own, under its weights."""
    rows, weights = fit.group.rows, fit.working_weights
    linear = orthonormal(x, rows)
    own = np.full((len(x), 1), weights.sum() ** -0.5) if fit.basis is None else fit.basis
    room = (len(weights) - own.shape[1]) // _UNITS_PER_CURVE
    most = max(min(_MOST_CURVES, _MOST_CELLS // len(x), room), 0)
    # The two directions that matter most: the model's own, and that in which the groups differ.
    indices = fit.predicted - fit.predicted.mean(), linear @ (imbalance @ linear)
    found = list(itertools.islice(_curves(x, indices, fit.basis is None), most))
    if not found:
        return np.zeros((len(x), 0))
    curves = np.column_stack(found)
    size = curves[rows].std(axis=0)
    curves /= np.where(size > 0, size, np.inf)
    weighted = own[rows].T * weights
    curves -= own @ np.linalg.lstsq(weighted @ own[rows], weighted @ curves[rows], rcond=None)[0]
    values, axes = np.linalg.eigh((curves[rows].T * weights) @ curves[rows])
    keep = values > 1e-8 * weights.sum()
    return curves @ (axes[:, keep] / np.sqrt(values[keep]))


def _curves(x: Floats, indices: Sequence[Floats], with_linear: bool) -> Iterator[Floats]:
    """Nonlinear terms, the likeliest first. A forest can miss even the linear ones."""
    if with_linear:
        yield from indices
    for a, b in itertools.combinations_with_replacement(indices, 2):
        yield a * b
    centred = [column - column.mean() for column in x.T if np.ptp(column)]
    graded = [c for c in centred if not np.isin(c, (c.min(), c.max())).all()]
    skewed = [abs(np.mean(c * c * c)) > c.std() ** 3 for c in graded]
    yield from (column**2 for column in graded)
    # Squares miss the bend of a logarithm in a skewed covariate, and ranks also catch steps.
    yield from (ranks(c, 0.0) for c in itertools.compress(graded, skewed))
    yield from (a * b for a, b in itertools.combinations(centred, 2))
    yield from (ranks(c, 0.0) for c, done in zip(graded, skewed, strict=True) if not done)
    yield from (index * index * index for index in indices)
