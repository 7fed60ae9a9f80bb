"""The cluster propensity score: the probability of a cluster's observed treatments."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from matchwright.engine.arguments import number, share
from matchwright.engine.model.scores import whiten
from matchwright.estimators.interference import logistic
from matchwright.estimators.interference.data import ClusteredData, coefficient_table
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import DataError, SpecError


@dataclass(frozen=True)
class ClusterPropensity:
    """A logistic model of the treatment, with a normal random intercept for each cluster.

    Pass one to `interference_effects` if the model is known. A fitted one is in the `propensity` of
    that function's result.

    Parameters
    ----------
    intercept : float
        The log odds of treatment when all covariates and the random intercept are 0.
    coefficients : dict
        The log odds ratio for each covariate, by name. A categorical covariate has a name such as
        "race_white" for each category but the first.
    intercept_sd : float
        The SD of the clusters' random intercepts.
    """

    intercept: float
    coefficients: Mapping[str, float]
    intercept_sd: float = 0.0

    def __post_init__(self) -> None:
        self.__dict__.update(
            intercept=number("ClusterPropensity: intercept", self.intercept, -np.inf),
            coefficients=coefficient_table("ClusterPropensity", self.coefficients),
            intercept_sd=number("ClusterPropensity: intercept_sd", self.intercept_sd),
        )


class FittedPropensity:
    """The propensity model, fitted by maximum likelihood.

    `logs` has each cluster's log propensity score, and `scores` its gradient in the parameters.
    """

    def __init__(self, data: ClusteredData) -> None:
        self._clusters = clusters = data.clusters
        white = whiten(data.x)
        self._x = np.c_[np.ones(len(white)), white[:, white.any(axis=0)]]
        count = len(clusters.sizes)
        least = self._x.shape[1] + 4
        if count < least:
            raise DataError(
                f"There are too few clusters ({count}) to fit the propensity score; it takes at "
                f"least {least}. Use fewer covariates, smaller clusters or a known propensity."
            )
        self._theta = logistic.fit(clusters, self._x, np.ones(count))
        self.logs, self.scores = logistic.scores(clusters, self._x, self._theta)
        self.model = self._in_original_units(data)

    def _in_original_units(self, data: ClusteredData) -> ClusterPropensity:
        """Return the model with coefficients for the user's covariates, not the whitened ones."""
        logits = self._x @ self._theta[:-1]
        centre, spread = data.x.mean(axis=0), data.x.std(axis=0)
        spread[np.ptp(data.x, axis=0) == 0] = np.inf
        slopes = (
            np.linalg.lstsq((data.x - centre) / spread, logits - logits.mean(), rcond=1e-7)[0]
            / spread
        )
        return ClusterPropensity(
            logits.mean() - centre @ slopes,
            dict(zip(data.names, slopes, strict=True)),
            self._theta[-1],
        )

    def refitted(self, counts: Floats) -> Floats:
        """Return each cluster's log propensity score, refitted to a bootstrap sample's `counts`."""
        theta = logistic.fit(self._clusters, self._x, counts, self._theta)
        return logistic.scores(self._clusters, self._x, theta)[0]


def known_log_propensities(data: ClusteredData, propensity: Any) -> Floats:
    """Return each cluster's log propensity score, from the argument `propensity`."""
    clusters = data.clusters
    if isinstance(propensity, ClusterPropensity):
        logits = propensity.intercept + data.logits(propensity.coefficients)
        return logistic.log_probability(clusters, logits, propensity.intercept_sd)[0]
    if callable(propensity):
        logs = np.array([propensity(table) for table in data.tables()], dtype=np.float64)
        if logs.ndim != 1 or not (np.isfinite(logs) & (logs <= 0)).all():
            raise SpecError(
                "propensity must return the log of the probability of a cluster's treatments: "
                "one finite number, 0 or less."
            )
        return logs
    if isinstance(propensity, Real):
        chances = np.full(len(data.y), share("propensity", propensity))
    elif isinstance(propensity, str):
        chances = data.numbers(propensity)
        if not ((chances > 0) & (chances < 1)).all():
            raise DataError(
                f"The propensity {propensity!r} must be above 0 and below 1 in every row."
            )
    else:
        raise SpecError(
            "propensity must be None, a probability, a column of them, a ClusterPropensity or a "
            f"function, not {propensity!r}."
        )
    return clusters.sums(np.log(np.where(clusters.treated, chances, 1 - chances)))
