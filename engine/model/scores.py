"""Coordinates for distances: whitened covariates, and the logits of propensity scores."""

import warnings
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.model.features import Feature
from matchwright.engine.model.logistic import CERTAIN, fit_logistic, gross_outliers
from matchwright.engine.model.sklearn_models import (
    Training,
    cross_fitted,
    may_give_probabilities,
    unfitted_copy,
)
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import DataError, SpecError, listing

SEED = ContextVar("seed", default=0)
"""The seed of the solve in progress, which draws the folds of a cross-fitted score."""
_FOLDS = 5
# An outlier's logit is cut off at this distance beyond the largest of the others.
_FAR = 100
_ARGUMENT = "Propensity: model"


def _weights(level: Level) -> Floats:
    """Return the units' sampling weights, scaled to average 1. Clusters weigh the same."""
    weights = level.weights(None if level.depth else level.sampling)
    return weights / weights.mean()


class Logits(NamedTuple):
    """The logits of a propensity score."""

    values: Floats
    finite: Bools
    """False for units that are separated from the other group, or are gross outliers."""
    notes: tuple[str, ...] = ()


def logistic_logits(level: Level, columns: Sequence[str]) -> Logits:
    """Fit a logistic regression of the treatment, and warn of whatever makes it doubtful."""
    treated = level.treated
    fit = fit_logistic(level.matrix(columns), treated, _weights(level))
    if fit.logits[treated].min() > fit.logits[~treated].max() + 1:
        raise DataError(
            f"The columns {listing(columns)} separate the groups, so no propensity "
            "score can be fitted. Drop the one that predicts the treatment, or use Mahalanobis."
        )
    outliers, notes = _outliers(level, columns)
    if not fit.converged:
        remedy = " ".join(notes) or "Look for extreme values or nearly redundant columns."
        raise DataError(f"The propensity score on {listing(columns)} did not converge. {remedy}")
    if fit.separated.any():
        notes.append(_separation_note(level, fit.separated))
    for note in notes:
        warnings.warn(note, stacklevel=2)
    # An outlier's logit may be in the millions, and would swamp every SD and total distance.
    runaway = outliers & (np.abs(fit.logits) > CERTAIN)
    limit = np.abs(fit.logits[~runaway]).max(initial=0.0) + _FAR
    return Logits(np.clip(fit.logits, -limit, limit), ~(fit.separated | runaway), tuple(notes))


def _outliers(level: Level, columns: Sequence[str]) -> tuple[Bools, list[str]]:
    """Return which items are gross outliers on any column, and a note with one example."""
    found = {
        label: (values, outlying)
        for column in columns
        if not level.is_text(column)
        for label, values in zip(*level.variables(column), strict=True)
        if (outlying := gross_outliers(values)).any()
    }
    if not found:
        return np.zeros(len(level), dtype=bool), []
    values, outlying = next(iter(found.values()))
    note = (
        f"Gross outliers in {listing(found)} can dominate the propensity score, such as "
        f"{values[outlying][0]:.10g} (id {level.ids[outlying][0]}). If those are codes for missing "
        "values, mark them as missing; otherwise transform the column, as with log1p."
    )
    return np.any([outlying for _, outlying in found.values()], axis=0), [note]


def _separation_note(level: Level, separated: Bools) -> str:
    return (
        f"The propensity score is 0 or 1 for {(separated & level.treated).sum():,} treated and "
        f"{(separated & ~level.treated).sum():,} control {level.noun}, whose covariates occur in "
        f"one group only (ids {listing(level.ids[separated].tolist())}). Their distances are large "
        "but arbitrary. Merge rare categories, or leave them out with CommonSupport."
    )


def own_classifier(model: Any) -> Any:
    """Validate a user's classifier, and return an unfitted copy that the user cannot change."""
    if isinstance(model, type) or not (hasattr(model, "fit") and may_give_probabilities(model)):
        raise SpecError(
            "Propensity: model must be a scikit-learn classifier with predict_proba, such as "
            f"RandomForestClassifier(), not {model!r}."
        )
    return unfitted_copy(model, _ARGUMENT)


def _folds(level: Level, count: int, seed: int) -> Ints:
    """Return each item's fold. A subject's rows share one, or its score would learn its future."""
    subjects = np.arange(len(level)) if level.panel is None else level.panel.subjects
    subjects = np.unique(subjects, return_inverse=True)[1]
    ever_treated = np.bincount(subjects, level.treated) > 0
    order = np.lexsort((np.random.default_rng(seed).random(len(ever_treated)), ever_treated))
    folds = np.empty(len(order), np.int64)
    folds[order] = np.arange(len(order)) % count
    return folds[subjects]


def crossed_logits(level: Level, columns: Sequence[str], model: Any, seed: int) -> Logits:
    """Return cross-fitted logits: each item's comes from the classifier fitted to the other folds.

    Both groups are spread evenly over the folds.
    """
    treated = level.treated
    x = level.matrix(columns)
    n = len(level)
    if (fewest := min(treated.sum(), (~treated).sum())) < 2:
        raise DataError(
            "A classifier needs two or more in each group. Leave Propensity's model out."
        )
    folds = _folds(level, min(_FOLDS, fewest), seed)
    is_weighted = level.sampling is not None and not level.depth
    data = Training(
        x=x,
        features=[Feature.of(level, name) for name in columns],
        y=treated,
        weights=_weights(level) if is_weighted else None,
        folds=folds,
        usable=np.ones(n, dtype=bool),
    )
    chances = cross_fitted(model, data, seed, _ARGUMENT)
    if not np.isfinite(chances).all():
        raise DataError(f"{_ARGUMENT} predicts missing or infinite probabilities. Use another.")
    # Trees give chances of exactly 0 and 1.
    chances = np.clip(chances, 0.5 / n, 1 - 0.5 / n)
    return Logits(np.log(chances / (1 - chances)), np.ones(n, dtype=bool))


def whiten(values: Floats, groups: Ints | None = None, unit_diagonal: bool = False) -> Floats:
    """Return coordinates in which the Euclidean distance is the Mahalanobis distance.

    The covariance is pooled within `groups`, if given. Directions without variance are dropped,
    which amounts to a pseudo-inverse. With `unit_diagonal`, the correlation matrix stands in for
    the covariance.
    """
    values = values[:, np.ptp(values, axis=0) > 0]
    if not values.shape[1]:
        return np.zeros((len(values), 1))
    centred = values - values.mean(axis=0)
    # Standardizing first keeps the rank cut-off free of the units of measure.
    spread = centred.std(axis=0, ddof=1)
    standard = centred / spread
    residual = standard
    if groups is not None:
        means = np.array([standard[groups == k].mean(axis=0) for k in range(groups.max() + 1)])
        residual = standard - means[groups]
    freedom = max(len(values) - (1 if groups is None else int(groups.max()) + 1), 1)
    variances, axes = np.linalg.eigh(residual.T @ residual / freedom)
    keep = variances > 1e-11 * max(variances[-1], 1.0)
    if not keep.any():
        return np.zeros((len(values), 1))
    return (centred if unit_diagonal else standard) @ (axes[:, keep] / np.sqrt(variances[keep]))
