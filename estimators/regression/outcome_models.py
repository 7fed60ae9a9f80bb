"""Regressions of the outcome within one group, for bias correction."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from matchwright.engine.arguments import choice
from matchwright.engine.model.features import Feature, selected
from matchwright.engine.model.sklearn_models import Training, cross_fitted
from matchwright.estimators.regression import fits as regression
from matchwright.estimators.regression.fits import Fit, FittingGroup, dealt_folds
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import DataError, SpecError

_NAMES = ("auto", "linear", "sieve", "spline", "forest")
_FOLDS = 5
_LEAVE_OUT_FOLDS = 50
"""Least squares can hold out many folds, since that needs no refit."""
_MOST_CELLS = 300_000_000


def checked_model(model: Any) -> Any:
    """The argument `outcome_model`, if it is valid."""
    if isinstance(model, str):
        return choice("outcome_model", model, _NAMES)
    is_regressor = hasattr(model, "fit") and hasattr(model, "predict")
    if model is not None and (isinstance(model, type) or not is_regressor):
        raise SpecError(
            f"outcome_model must be None, one of {_NAMES} or a scikit-learn regressor, "
            f"not {model!r}."
        )
    return model


@dataclass(frozen=True, eq=False)
class RegressionData:
    """The analysed units, as a regression sees them."""

    x: Floats
    y: Floats
    sampling: Floats
    blocks: Ints
    """The independent groups of units. Each stays whole when data are held out."""
    logistic: bool
    features: Sequence[Feature] = ()
    """The columns of `x` by name, for a user's scikit-learn model."""


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """A model to fit to either group. `kind` is a name or a scikit-learn regressor."""

    kind: Any
    data: RegressionData
    select: bool
    seed: int

    @property
    def name(self) -> str:
        if not isinstance(self.kind, str):
            return type(self.kind).__name__
        if not self.data.logistic or self.kind == "forest":
            return self.kind
        return "logistic" if self.kind == "linear" else f"logistic {self.kind}"

    def fit(self, rows: Bools, score: Floats | None = None) -> Fit:
        """Fit the model to `rows`. `score` is one more term, which the lasso cannot drop."""
        data = self.data
        weights = data.sampling[rows] / data.sampling[rows].mean()
        group = FittingGroup(rows, weights, self._folds(rows, _LEAVE_OUT_FOLDS)[rows])
        learner = self._learner()
        terms = _terms(data.x, self.kind, rows) if learner is None else data.x
        features = data.features
        if self.select and terms.shape[1]:
            kept = self._selected(terms[rows], group)
            terms = terms[:, kept]
            features = selected(features, kept)
        if learner is not None and terms.shape[1]:
            return self._cross_fitted(learner, terms, features, group)
        if score is not None:
            terms = np.c_[terms, score / (score.std() or 1.0)]
        basis = regression.orthonormal_basis(terms, group)
        if data.logistic and basis.shape[1] > 1 and np.ptp(data.y[rows]):
            return regression.logistic(basis, data.y, group)
        return regression.least_squares(basis, data.y, group)

    def _folds(self, rows: Bools, most: int) -> Ints:
        return dealt_folds(self.data.blocks, rows, most, self.seed)

    def _learner(self) -> Any:
        """The scikit-learn regressor, or None for a model that is fitted by least squares."""
        if not isinstance(self.kind, str):
            return self.kind
        if self.kind != "forest":
            return None
        from sklearn.ensemble import RandomForestRegressor

        leaf = _leaf_size(self.data.x, self.data.blocks)
        return RandomForestRegressor(40, min_samples_leaf=leaf, max_features=0.5)

    def _cross_fitted(
        self, learner: Any, terms: Floats, features: Sequence[Feature], group: FittingGroup
    ) -> Fit:
        sampling = self.data.sampling
        training = Training(
            x=terms,
            features=features,
            y=self.data.y,
            weights=sampling / sampling.mean() if np.ptp(sampling) else None,
            folds=self._folds(group.rows, _FOLDS),
            usable=group.rows,
        )
        predicted = cross_fitted(learner, training, self.seed, "outcome_model")
        if not np.isfinite(predicted).all():
            raise DataError("The outcome_model predicts missing or infinite values. Use another.")
        return Fit(group, predicted, predicted[group.rows])

    def _selected(self, terms: Floats, group: FittingGroup) -> Bools:
        from sklearn.linear_model import LassoCV

        folds = self._folds(group.rows, _FOLDS)[group.rows]
        splits = [
            (np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in np.unique(folds)
        ]
        spread = terms.std(axis=0)
        lasso = LassoCV(cv=splits, max_iter=10_000, tol=1e-3).fit(
            terms / np.where(spread > 1e-12, spread, np.inf),
            self.data.y[group.rows],
            sample_weight=group.weights if np.ptp(group.weights) else None,
        )
        return lasso.coef_ != 0


def _leaf_size(x: Floats, blocks: Ints) -> int:
    """Return a forest's smallest leaf: five units, or more if `x` is constant within blocks.

    A leaf then holds two blocks' worth of units, so that it cannot simply copy one block's mean.
    """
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
