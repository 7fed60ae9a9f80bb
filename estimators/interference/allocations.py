"""Allocations: hypothetical policies for assigning the treatment within a cluster.

Under the logistic allocation, unit j of cluster i is treated with probability

    expit(shift_i + x_ij . coefficients + b_ij),

where b is a normal random effect, and shift_i is solved for so that the cluster's mean probability
is alpha. The weights need the probability of the observed treatments under that policy.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from matchwright.engine.arguments import Columns, column_names, number
from matchwright.estimators.interference.data import ClusteredData, coefficient_table
from matchwright.estimators.interference.logistic import (
    NODES,
    WEIGHTS,
    Clusters,
    expit,
    log_expit,
    log_probability,
    roots,
)
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import SpecError

LogProbabilities = tuple[Floats, Floats]
"""Under an allocation: those of each cluster's observed treatments, and of each unit's own."""
_FIELDS = 1024
"""The number of random fields that are drawn to represent a spatial random effect."""


@dataclass(frozen=True)
class Allocation:
    """A hypothetical policy for treating the units of a cluster, for `interference_effects`.

    A unit's log odds of treatment are a linear function of its covariates, plus an optional random
    effect. Each cluster's intercept is set so that its mean probability of treatment is alpha.

    Parameters
    ----------
    coefficients : dict, optional
        The log odds ratio for each covariate, by name. A categorical covariate has a name such as
        "race_white" for each category but the first. By default they are the propensity model's.
    sd : float
        The SD of the normal random effect. Without `coordinates`, a cluster's units share it.
    coordinates : str or list of str, optional
        The columns with the units' locations. Each unit then has its own random effect, and two
        units' effects have the correlation exp(-distance / `reach`).
    reach : float, optional
        The range of that correlation, in the units of the coordinates.
    """

    coefficients: Mapping[str, float] | None = None
    sd: float = 0.0
    coordinates: Columns | None = None
    reach: float | None = None

    def __post_init__(self) -> None:
        own = self.__dict__
        own["sd"] = number("Allocation: sd", self.sd)
        if self.coefficients is not None:
            own["coefficients"] = coefficient_table("Allocation", self.coefficients)
        if self.coordinates is not None or self.reach is not None:
            own["coordinates"] = column_names("Allocation: coordinates", self.coordinates)
            own["reach"] = number("Allocation: reach", self.reach, strict=True)
            number("Allocation: with coordinates, sd", self.sd, strict=True)


def logistic_allocation(
    data: ClusteredData, allocation: Allocation, logits: Floats, seed: int, alpha: float
) -> LogProbabilities:
    """Return the log probabilities of the observed treatments under `allocation` at `alpha`."""
    if allocation.coordinates is not None:
        return _spatial(data, allocation, logits, seed, alpha)
    clusters, sd = data.clusters, allocation.sd
    terms, weights = _quadrature(sd)
    logits = _shifted(clusters, logits, terms, weights, alpha)
    return log_probability(clusters, logits, sd)[0], _unit_log_probabilities(
        clusters, logits, terms, weights
    )


def _quadrature(sd: float) -> tuple[Floats, Floats]:
    """Return a column of values of a normal random effect, and their probabilities."""
    if sd == 0:
        return np.zeros((1, 1)), np.ones(1)
    if sd <= 2:
        return sd * NODES[:, None], WEIGHTS
    # On this scale the logistic curve is too sharp for Gauss-Hermite quadrature.
    grid = np.linspace(-7, 7, int(20 * sd))
    density = np.exp(-(grid**2) / 2)
    return sd * grid[:, None], density / density.sum()


def _shifted(
    clusters: Clusters, logits: Floats, terms: Floats, weights: Floats, alpha: float
) -> Floats:
    """Return the logits, shifted so that each cluster's mean probability of treatment is `alpha`.

    The mean is also over the random effect, whose values `terms` have the probabilities `weights`.
    """

    batches = min(len(terms), 1 + len(terms) * len(logits) // 2**18)  # to limit the memory used

    def excess(shift: Floats) -> tuple[Floats, Floats]:
        moved = logits + shift[clusters.owner]
        mean = np.zeros(len(logits))
        slope = np.zeros(len(logits))
        for rows in np.array_split(np.arange(len(terms)), batches):
            p = expit(moved + terms[rows])
            mean += weights[rows] @ p
            slope += weights[rows] @ (p * (1 - p))
        return clusters.sums(mean - alpha), clusters.sums(slope)

    start = np.log(alpha / (1 - alpha)) - clusters.sums(logits) / clusters.sizes
    reach = np.ptp(logits) + np.abs(terms).max() + 1
    return logits + roots(excess, start - reach, start + reach, start)[clusters.owner]


def _unit_log_probabilities(
    clusters: Clusters, logits: Floats, terms: Floats, weights: Floats
) -> Floats:
    """Return the log probability of each unit's own treatment, averaged over the random effect."""
    logs = np.log(weights)[:, None] + log_expit(clusters.signs * (logits + terms))
    return np.logaddexp.reduce(logs, axis=0)


def _spatial(
    data: ClusteredData, allocation: Allocation, logits: Floats, seed: int, alpha: float
) -> LogProbabilities:
    """Return the log probabilities under a spatially correlated random effect.

    The allocation is defined as the mixture of a seeded sample of random fields. Its probabilities
    are therefore exact, and have no Monte Carlo error.
    """
    from scipy.spatial.distance import cdist

    places = np.column_stack([data.numbers(name) for name in allocation.coordinates or ()])
    rng = np.random.default_rng(seed)
    weights = np.full(_FIELDS, 1 / _FIELDS)
    joint, own = [], []
    for at in np.split(np.arange(len(logits)), data.clusters.starts[1:]):
        cluster = Clusters(np.zeros(len(at), dtype=np.int64), data.clusters.treated[at])
        correlation = np.exp(-cdist(places[at], places[at]) / allocation.reach)
        root = np.linalg.cholesky(correlation + 1e-9 * np.eye(len(at)))
        half = allocation.sd * rng.normal(size=(_FIELDS // 2, len(at))) @ root.T
        fields = np.vstack([half, -half])
        moved = _shifted(cluster, logits[at], fields, weights, alpha)
        logs = log_expit(cluster.signs * (moved + fields)).sum(axis=1)
        joint.append(np.logaddexp.reduce(logs) - np.log(_FIELDS))
        own.append(_unit_log_probabilities(cluster, moved, fields, weights))
    return np.array(joint), np.concatenate(own)


def custom_allocation(
    data: ClusteredData, allocation: Callable[..., Any], alpha: float
) -> LogProbabilities:
    """Return the log probabilities from a user's function of a cluster's rows and alpha."""
    joint, own = [], []
    for table, treated in zip(
        data.tables(), np.split(data.clusters.treated, data.clusters.starts[1:]), strict=True
    ):
        given = allocation(table, alpha)
        chances, total = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
        chances = np.asarray(chances, dtype=np.float64)
        if (
            chances.shape not in ((), treated.shape)
            or not ((chances > 0) & (chances < 1)).all()
            or not (total is None or total <= 0)
        ):
            raise SpecError(
                "allocation must return a probability above 0 and below 1 for each row, or a tuple "
                "of those and the log of the probability of the cluster's observed treatments."
            )
        own.append(np.log(np.where(treated, chances, 1 - chances)))
        joint.append(own[-1].sum() if total is None else total)
    return np.array(joint, dtype=np.float64), np.concatenate(own)
