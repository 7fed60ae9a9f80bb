"""Weighted least squares and logistic regression within one group, with held-out predictions."""

from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints, groups
from matchwright.solvers.errors import DataError

_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class FittingGroup:
    """The units that a regression is fitted on, among all those for which it predicts."""

    rows: Bools
    weights: Floats
    """The sampling weights of the rows, averaging 1."""
    folds: Ints
    """For each of the rows, the fold with which it is held out."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Predictions for all units and, for those fitted, the same without their own fold."""

    group: FittingGroup
    predicted: Floats
    held_out: Floats
    basis: Floats | None = None
    """The terms of all units, orthonormal over those fitted when weighted by `working_weights`."""
    slope: Floats | None = None
    """For a logistic model, each unit's p (1 - p)."""

    @property
    def slopes(self) -> Floats:
        """How fast each unit's prediction moves with its linear predictor."""
        return np.ones(len(self.predicted)) if self.slope is None else self.slope

    @property
    def working_weights(self) -> Floats:
        return self.group.weights * self.slopes[self.group.rows]


def orthonormal_basis(terms: Floats, group: FittingGroup) -> Floats:
    """Return a basis for a constant and `terms`, orthonormal under the group's weights."""
    count = len(group.weights)
    centred = terms - group.weights @ terms[group.rows] / count
    weighted = centred[group.rows] * np.sqrt(group.weights)[:, None]
    values, axes = np.linalg.eigh(weighted.T @ weighted)
    keep = values > 1e-11 * max(values.max(initial=0.0), count)
    if keep.sum() + 1 >= count:
        raise DataError(
            f"The outcome model has as many terms as one group has units ({count:,}). "
            "Use fewer covariates, select=True, or a simpler outcome_model."
        )
    constant = np.full(len(terms), count**-0.5)
    return np.c_[constant, centred @ (axes[:, keep] / np.sqrt(values[keep]))]


def least_squares(basis: Floats, y: Floats, group: FittingGroup) -> Fit:
    own, origin = basis[group.rows], y[group.rows][0]
    predicted = origin + basis @ (own.T @ (group.weights * (y[group.rows] - origin)))
    held_out = predicted[group.rows]
    residuals = y[group.rows] - held_out
    for fold in groups(group.folds, group.folds.max() + 1):
        weighted = own[fold] * group.weights[fold, None]
        # Where only this fold determines a direction, the full fit stays.
        rest, axes = np.linalg.eigh(np.eye(own.shape[1]) - weighted.T @ own[fold])
        axes, rest = axes[:, rest > 1e-8], rest[rest > 1e-8]
        held_out[fold] -= own[fold] @ (axes @ (residuals[fold] @ weighted @ axes / rest))
    return Fit(group, predicted, held_out, basis)


def logistic_coefficients(terms: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The coefficients and the information matrix, by Newton's method. The first term is 1.

    A faint ridge keeps the coefficient of a category without events from running away.
    """
    from scipy.special import expit, logit

    ridge = _RIDGE * np.diag(np.arange(terms.shape[1]) > 0)
    beta = np.r_[logit(np.average(y, weights=weights)), np.zeros(terms.shape[1] - 1)]
    for _ in range(200):
        p = expit(terms @ beta)
        information = (terms.T * (weights * p * (1 - p))) @ terms + ridge
        step = np.linalg.solve(information, terms.T @ (weights * (y - p)) - ridge @ beta)
        beta += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-10:
            break
    return beta, information


def logistic(basis: Floats, y: Floats, group: FittingGroup) -> Fit:
    from scipy.special import expit

    rows, weights = group.rows, group.weights
    terms = basis * len(weights) ** 0.5
    beta, information = logistic_coefficients(terms[rows], y[rows], weights)
    predicted = expit(terms @ beta)
    slope = predicted * (1 - predicted)
    basis = np.linalg.solve(np.linalg.cholesky(information), terms.T).T.astype(float)
    # One Newton step gives each unit's prediction without itself.
    leverage = weights * (basis[rows] ** 2).sum(axis=1)
    shift = (y - predicted)[rows] * leverage / np.maximum(1 - slope[rows] * leverage, 1e-6)
    return Fit(group, predicted, expit(terms[rows] @ beta - shift), basis, slope)


def dealt_folds(blocks: Ints, rows: Bools, most: int, seed: int) -> Ints:
    """Return each unit's fold. Blocks stay whole, and every fold has some blocks of `rows`."""
    own = np.zeros(blocks.max() + 1, dtype=bool)
    own[blocks[rows]] = True
    order = np.argsort(np.random.default_rng(seed).random(len(own)) - own)
    return np.argsort(order)[blocks] % min(most, own.sum())


def improvement(worse: Floats, better: Floats, weights: Floats, blocks: Ints) -> float:
    """The z-score of a paired test that the residuals `better` are smaller than `worse`.

    It is 0 unless their squared error is lower. A few huge errors can hide a clear gain in squared
    error, so the test on absolute errors counts too.
    """
    if weights @ better**2 >= weights @ worse**2:
        return 0.0
    present = np.bincount(blocks) > 0
    scores = []
    for change in (worse**2 - better**2, np.abs(worse) - np.abs(better)):
        sums = np.bincount(blocks, weights * change)[present]
        scores.append(sums.sum() / max(np.linalg.norm(sums - sums.mean()), 1e-9 * abs(sums.sum())))
    return float(max(scores))
