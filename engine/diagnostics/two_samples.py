"""How far two weighted samples of one variable differ, and whether chance could explain it.

There are two measures: the Kolmogorov-Smirnov distance, and the share of one sample that lies
outside the other's range. Their p-values are the usual ones for independent draws, at effective
sample sizes that allow for weights (Kish), for copies of one person, and for clusters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints

_CORRELATION_RISK = 0.05


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """Values with positive weights that add up to 1, and codes for their people and clusters."""

    values: Floats
    weights: Floats
    people: Ints | None = None
    clusters: Ints | None = None

    def outside(self, values: Floats) -> Bools:
        """Return which members lie outside the range of `values`."""
        return (self.values < values.min()) | (self.values > values.max())

    def effective_size(self, correlation: float, among: Bools | slice = slice(None)) -> float:
        """Return the number of independent draws whose mean would be as precise as this one."""
        weights = self.weights[among]
        squares = _sum_of_squares(weights, None if self.people is None else self.people[among])
        if self.clusters is not None:
            by_cluster = _sum_of_squares(weights, self.clusters[among])
            squares += correlation * max(by_cluster - squares, 0.0)
        return float(weights.sum() ** 2 / squares)


def _sum_of_squares(weights: Floats, codes: Ints | None) -> float:
    totals = weights if codes is None else np.bincount(codes, weights)
    return float(np.square(totals).sum())


@dataclass(frozen=True, eq=False)
class TwoSamples:
    first: WeightedSample
    second: WeightedSample

    @cached_property
    def _codes(self) -> list[Ints]:
        """Each sample's values, as positions among the distinct values of both."""
        codes = np.unique(np.r_[self.first.values, self.second.values], return_inverse=True)[1]
        return np.split(codes, [len(self.first.values)])

    @cached_property
    def ks(self) -> float:
        """The largest gap between the two distribution functions."""
        signed = np.r_[self.first.weights, -self.second.weights]
        return float(np.abs(np.bincount(np.concatenate(self._codes), signed).cumsum()).max())

    def ks_p_value(self) -> float:
        from scipy.special import kolmogorov

        sizes = [own.effective_size(self._correlation) for own in (self.first, self.second)]
        return float(kolmogorov(self.ks / np.sqrt(1 / sizes[0] + 1 / sizes[1])))

    @cached_property
    def share_outside(self) -> float:
        """The share of the first sample that lies outside the range of the second."""
        return float(self.first.weights[self.first.outside(self.second.values)].sum())

    def outside_p_value(self) -> float:
        """Return a bound on the chance that so many extreme values all fall to the first sample."""
        from scipy.special import gammaln

        share = self.share_outside
        outside = self.first.outside(self.second.values)
        count = min(
            self.first.effective_size(self._correlation, outside),
            share * self.first.effective_size(self._correlation),
        )
        size = count / share
        total = size + self.second.effective_size(self._correlation)
        ways = gammaln(size + 1) - gammaln(size - count + 1)
        all_ways = gammaln(total + 1) - gammaln(total - count + 1)
        # The extremes can be split between the two tails in count + 1 ways.
        return float((count + 1) * np.exp(ways - all_ways))

    @cached_property
    def _correlation(self) -> float:
        """An upper confidence limit for the intracluster correlation of the ranks.

        It comes from a one-way analysis of variance. The estimate itself would often be too low
        with few clusters.
        """
        from scipy.special import fdtri

        if self.first.clusters is None or self.second.clusters is None:
            return 0.0
        counts = np.bincount(np.concatenate(self._codes))
        midranks = counts.cumsum() - counts / 2
        between = within = 0.0
        n_clusters = 0
        for codes, own in zip(
            self._codes, (self.first.clusters, self.second.clusters), strict=True
        ):
            ranks = midranks[codes]
            clusters = np.unique(own, return_inverse=True)[1]
            means = (np.bincount(clusters, ranks) / np.bincount(clusters))[clusters]
            between += np.square(means - ranks.mean()).sum()
            within += np.square(ranks - means).sum()
            n_clusters += clusters.max() + 1
        freedom = n_clusters - 2, counts.sum() - n_clusters
        if min(freedom) < 1 or within == 0:
            return 1.0
        ratio = (between / freedom[0]) / (within / freedom[1]) / fdtri(*freedom, _CORRELATION_RISK)
        return float(max((ratio - 1) / (ratio + counts.sum() / n_clusters - 1), 0.0))
