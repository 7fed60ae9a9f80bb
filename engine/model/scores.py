"""Coordinates for distances: whitened covariates, and the logits of propensity scores."""

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.extras import optional
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import DataError, SpecError, listing

SEED = ContextVar("seed", default=0)
"""That of the solve in progress."""
# Beyond this logit, on the side of its own group, a unit may be separated from the other group.
_CERTAIN, _FOLDS = 8, 5


def _weights(level: Level) -> Floats:
    weights = level.weights(None if level.depth else level.sampling)
    return weights / weights.mean()


def logistic_logits(level: Level, columns: Sequence[str]) -> tuple[Floats, Bools]:
    from scipy.optimize import minimize
    from scipy.special import expit

    z, weights = level.treated, _weights(level)
    x = np.c_[np.ones(len(z)), whiten(level.matrix(columns))]

    def loss(beta: Floats) -> tuple[float, Floats]:
        logit = x @ beta
        return np.mean(weights * (np.logaddexp(0, logit) - z * logit)), x.T @ (
            weights * (expit(logit) - z)
        ) / len(z)

    def curvature(beta: Floats) -> Floats:
        p = expit(x @ beta)
        return (x.T * (weights * p * (1 - p))) @ x / len(z)

    start = np.zeros(x.shape[1])
    fit = minimize(loss, start, jac=True, hess=curvature, method="trust-exact", tol=1e-10)
    logit = x @ fit.x
    if logit[z].min() > logit[~z].max() + 1 or np.abs(fit.jac).max() > 1e-6:
        raise DataError(
            f"The columns {listing(columns)} separate the groups, so no propensity "
            "score can be fitted. Drop the one that predicts the treatment, or use Mahalanobis."
        )
    finite = np.where(z, logit, -logit) < _CERTAIN
    if not finite.all():
        # A merely extreme logit is one that the other units' covariates determine.
        sizes, axes = np.linalg.eigh(x[finite].T @ x[finite])
        finite = np.abs(x @ axes[:, sizes < 1e-10 * sizes[-1]]).sum(axis=1) < 1e-4
    return logit, finite


def own_classifier(model: Any) -> Any:
    """An unfitted copy, so that the design cannot change."""
    if isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, "predict_proba")):
        raise SpecError(
            "Propensity: model must be a scikit-learn classifier with predict_proba, such as "
            f"RandomForestClassifier(), not {model!r}."
        )
    return optional("sklearn.base").clone(model)


def crossed_logits(
    level: Level, columns: Sequence[str], model: Any, seed: int
) -> tuple[Floats, Bools]:
    """Each item's from a fit to the other folds. Both groups are spread evenly over those."""
    z, x, n = level.treated, level.matrix(columns), len(level)
    if (fewest := min(z.sum(), (~z).sum())) < 2:
        raise DataError(
            "A classifier needs two or more in each group. Leave Propensity's model out."
        )
    folds, chances = np.empty(n, np.int64), np.empty(n)
    folds[np.lexsort((np.random.default_rng(seed).random(n), z))] = np.arange(n) % min(
        _FOLDS, fewest
    )
    for fold in range(folds.max() + 1):
        learner, rest = own_classifier(model), folds != fold
        unseeded = [
            k for k, v in learner.get_params().items() if k.endswith("random_state") and v is None
        ]
        learner.set_params(**dict.fromkeys(unseeded, seed % 2**32))
        options = {}
        if level.sampling is not None and not level.depth:
            last, step = (
                (learner[-1], f"{learner.steps[-1][0]}__")
                if hasattr(learner, "steps")
                else (learner, "")
            )
            if not optional("sklearn.utils.validation").has_fit_parameter(last, "sample_weight"):
                raise SpecError(
                    f"{type(last).__name__} cannot use sampling weights. Choose another."
                )
            options = {f"{step}sample_weight": _weights(level)[rest]}
        chances[~rest] = learner.fit(x[rest], z[rest], **options).predict_proba(x[~rest])[:, 1]
    # Trees give chances of exactly 0 and 1.
    chances = np.clip(chances, 0.5 / n, 1 - 0.5 / n)
    return np.log(chances / (1 - chances)), np.ones(n, dtype=bool)


def whiten(values: Floats, groups: Ints | None = None, unit_diagonal: bool = False) -> Floats:
    """Coordinates in which the covariance, pooled within `groups` if given, is the identity.

    With `unit_diagonal`, the correlation matrix stands in for the covariance.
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
