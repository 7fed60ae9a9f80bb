"""Regressions of the outcome within one group, for bias correction."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from matchwright.engine.arguments import choice
from matchwright.engine.extras import optional
from matchwright.solvers.arrays import Bools, Floats, Ints, groups
from matchwright.solvers.errors import DataError, SpecError

_NAMES = ("linear", "sieve", "spline", "forest")
_FOLDS, _LEAVE_OUT_FOLDS, _MOST_CELLS = 5, 50, 300_000_000
_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Fit:
    """Predictions for all units; and for those fitted, the same without their own block."""

    predicted: Floats
    held_out: Floats
    basis: Floats | None = None
    """For least squares: the terms of all units, orthonormal over those fitted."""
    slope: Floats | float = 1.0
    """For a logistic model: p (1 - p), with which weights the basis is orthonormal."""


class OutcomeModel:
    """`blocks` are the independent groups of units; each stays whole when data are held out."""

    def __init__(
        self, model: Any, x: Floats, blocks: Ints, select: bool, seed: int, logistic: bool = False
    ) -> None:
        if isinstance(model, str):
            choice("outcome_model", model, _NAMES)
        elif isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, "predict")):
            raise SpecError(
                f"outcome_model must be None, one of {_NAMES} or a scikit-learn regressor, "
                f"not {model!r}."
            )
        self._blocks, self._select, self._seed, self._logistic = blocks, select, seed, logistic
        self._learner = None if isinstance(model, str) else model
        if self._learner is None and model == "forest":
            self._learner = optional("sklearn.ensemble").RandomForestRegressor(
                40,
                min_samples_leaf=_leaf_size(x, blocks),
                max_features=0.5,
                random_state=seed % 2**32,
            )
        self._x, self._kind = x, model if self._learner is None else None

    def fit(self, y: Floats, rows: Bools) -> Fit:
        terms = self._x if self._kind is None else _terms(self._x, self._kind, rows)
        if self._select and terms.shape[1]:
            terms = terms[:, self._selected(terms[rows], y, rows)]
        if self._learner is None or not terms.shape[1]:
            return self._least_squares(terms, y, rows)
        folds, predicted = self._folds(rows, _FOLDS), np.empty(len(y))
        for fold in np.unique(folds):
            learner = optional("sklearn.base").clone(self._learner)
            training = rows & (folds != fold)
            if learner.get_params().get("random_state", 0) is None:
                learner.set_params(random_state=self._seed % 2**32)
            learner.fit(terms[training], y[training])
            predicted[folds == fold] = np.ravel(learner.predict(terms[folds == fold]))
        if not np.isfinite(predicted).all():
            raise DataError("The outcome_model predicts missing or infinite values. Use another.")
        return Fit(predicted, predicted[rows])

    def _folds(self, rows: Bools, most: int) -> Ints:
        """Each unit's fold. The blocks of `rows` are dealt first, so every fold has some."""
        own = np.zeros(self._blocks.max() + 1, dtype=bool)
        own[self._blocks[rows]] = True
        order = np.argsort(np.random.default_rng(self._seed).random(len(own)) - own)
        return np.argsort(order)[self._blocks] % min(most, own.sum())

    def _selected(self, terms: Floats, y: Floats, rows: Bools) -> Bools:
        folds = self._folds(rows, _FOLDS)[rows]
        splits = [
            (np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in np.unique(folds)
        ]
        spread = terms.std(axis=0)
        lasso = optional("sklearn.linear_model").LassoCV(cv=splits, max_iter=10_000, tol=1e-3)
        return lasso.fit(terms / np.where(spread > 1e-12, spread, np.inf), y[rows]).coef_ != 0

    def _least_squares(self, terms: Floats, y: Floats, rows: Bools) -> Fit:
        centred = terms - terms[rows].mean(axis=0)
        values, axes = np.linalg.eigh(centred[rows].T @ centred[rows])
        keep = values > 1e-11 * max(values.max(initial=0.0), rows.sum())
        if keep.sum() + 1 >= rows.sum():
            raise DataError(
                f"The outcome model has as many terms as one group has units ({rows.sum():,}). "
                "Use fewer covariates, select=True, or a simpler outcome_model."
            )
        basis = np.c_[
            np.full(len(y), rows.sum() ** -0.5), centred @ (axes[:, keep] / np.sqrt(values[keep]))
        ]
        if self._logistic and keep.any() and np.ptp(y[rows]):
            return _logistic(basis * rows.sum() ** 0.5, y, rows)
        own, origin = basis[rows], y[rows][0]
        predicted = origin + basis @ (own.T @ (y[rows] - origin))
        residuals, held_out = y[rows] - predicted[rows], predicted[rows]
        folds = self._folds(rows, _LEAVE_OUT_FOLDS)[rows]
        for at in groups(folds, folds.max() + 1):
            # Where only this fold determines a direction, the full fit stays.
            rest, turn = np.linalg.eigh(np.eye(own.shape[1]) - own[at].T @ own[at])
            turn, rest = turn[:, rest > 1e-8], rest[rest > 1e-8]
            held_out[at] -= own[at] @ (turn @ (residuals[at] @ own[at] @ turn / rest))
        return Fit(predicted, held_out, basis)


def _logistic(terms: Floats, y: Floats, rows: Bools) -> Fit:
    """Newton's method. A faint ridge keeps a category without events from running away."""
    from scipy.special import expit

    own, ridge = terms[rows], _RIDGE * np.diag(np.arange(terms.shape[1]) > 0)
    beta = np.r_[np.log(y[rows].mean() / (1 - y[rows].mean())), np.zeros(terms.shape[1] - 1)]
    for _ in range(200):
        p = expit(own @ beta)
        curvature = (own.T * (p * (1 - p))) @ own + ridge
        step = np.linalg.solve(curvature, own.T @ (y[rows] - p) - ridge @ beta)
        beta += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-10:
            break
    predicted = expit(terms @ beta)
    basis = np.linalg.solve(np.linalg.cholesky(curvature), terms.T).T.astype(float)
    # One Newton step gives each unit's prediction without itself.
    reach = (basis[rows] ** 2).sum(axis=1)
    shift = (y[rows] - p) * reach / np.maximum(1 - p * (1 - p) * reach, 1e-6)
    return Fit(predicted, expit(own @ beta - shift), basis, predicted * (1 - predicted))


def _leaf_size(x: Floats, blocks: Ints) -> int:
    """Five units; or two blocks' worth, lest a leaf copy one block, if `x` is fixed within each."""
    _, first, block = np.unique(blocks, return_index=True, return_inverse=True)
    return max(5, 2 * len(x) // len(first)) if (x == x[first[block]]).all() else 5


def _terms(x: Floats, kind: str, rows: Bools) -> Floats:
    x = x[:, np.ptp(x, axis=0) > 0]
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    n, p = x.shape
    if n * {"linear": p, "sieve": p * (p + 3) // 2, "spline": 4 * p}[kind] > _MOST_CELLS:
        raise SpecError(
            f"outcome_model={kind!r} on {p} variables and {n:,} units needs too much memory. "
            "Name fewer covariates."
        )
    extra = []
    if kind == "sieve":
        extra = [a * b for a, b in itertools.combinations_with_replacement(x.T, 2)]
    for column in x.T if kind == "spline" else []:
        # Ten values of the fitted group to each piece: a cluster's covariate has few of them.
        distinct = np.unique(column[rows])
        knots = int(np.clip(len(distinct) // 10 - 1, 0, 3))
        cuts = np.quantile(distinct, np.arange(1, knots + 1) / (knots + 1))
        extra += [np.maximum(column - cut, 0.0) for cut in cuts]
    return np.column_stack([x, *extra])


def box_cox(x: Floats) -> Floats:
    """Transforms each non-negative column of more than two values, adding 1 if it has zeros."""
    from scipy.stats import boxcox

    x = x.copy()
    for column in x.T:
        if column.min() >= 0 and len(np.unique(column)) > 2:
            positive = column + (column.min() == 0)
            column[:] = boxcox(positive / np.exp(np.log(positive).mean()))[0]
    return x
