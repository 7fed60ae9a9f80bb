"""Counterfactual ways to assign the treatment within a cluster."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from matchwright.engine.arguments import Columns, column_names, number
from matchwright.estimators.interference.data import Data, coefficient_table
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

Law = tuple[Floats, Floats]
"""The log probability of each cluster's observed treatments, and of each unit's own."""
_FIELDS = 1024


@dataclass(frozen=True)
class Allocation:
    """A unit's logit is `coefficients` times its covariates, a normal term, and a cluster's shift.

    The shift makes the cluster's mean probability alpha. `coefficients=None` takes those of the
    propensity score. The normal term has SD `sd` and is common to the cluster or, with
    `coordinates`, has the correlation exp(-distance / `reach`).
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


def logistic_law(
    data: Data, allocation: Allocation, logits: Floats, seed: int, alpha: float
) -> Law:
    if allocation.coordinates is not None:
        return _spatial(data, allocation, logits, seed, alpha)
    clusters, sd = data.clusters, allocation.sd
    terms, weights = (sd * NODES[:, None], WEIGHTS) if sd else (np.zeros((1, 1)), np.ones(1))
    if sd > 2:  # the logistic curve is then too sharp for Gauss's rule
        grid = np.linspace(-7, 7, int(20 * sd))
        terms, weights = sd * grid[:, None], np.exp(-(grid**2) / 2) / np.exp(-(grid**2) / 2).sum()
    logits = _shifted(clusters, logits, terms, weights, alpha)
    return log_probability(clusters, logits, sd)[0], _own(clusters, logits, terms, weights)


def _shifted(
    clusters: Clusters, logits: Floats, terms: Floats, weights: Floats, alpha: float
) -> Floats:
    """The logits moved so that each cluster's mean probability, over a mixture, is alpha."""

    def excess(shift: Floats) -> tuple[Floats, Floats]:
        moved = logits + shift[clusters.owner]
        mean = np.zeros(len(logits))
        slope = np.zeros(len(logits))
        for rows in np.array_split(
            np.arange(len(terms)), min(len(terms), 1 + len(terms) * len(logits) // 2**18)
        ):
            p = expit(moved + terms[rows])
            mean += weights[rows] @ p
            slope += weights[rows] @ (p * (1 - p))
        return clusters.sums(mean - alpha), clusters.sums(slope)

    start = np.log(alpha / (1 - alpha)) - clusters.sums(logits) / clusters.sizes
    reach = np.ptp(logits) + np.abs(terms).max() + 1
    return logits + roots(excess, start - reach, start + reach, start)[clusters.owner]


def _own(clusters: Clusters, logits: Floats, terms: Floats, weights: Floats) -> Floats:
    logs = np.log(weights)[:, None] + log_expit(clusters.signs * (logits + terms))
    return np.logaddexp.reduce(logs, axis=0)


def _spatial(data: Data, allocation: Allocation, logits: Floats, seed: int, alpha: float) -> Law:
    """The allocation is the mixture of a fixed sample of fields, for which the law is exact."""
    from scipy.spatial.distance import cdist

    places = np.column_stack([data.numbers(name) for name in allocation.coordinates or ()])
    rng, weights = np.random.default_rng(seed), np.full(_FIELDS, 1 / _FIELDS)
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
        own.append(_own(cluster, moved, fields, weights))
    return np.array(joint), np.concatenate(own)


def users_law(data: Data, allocation: Callable[..., Any], alpha: float) -> Law:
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
