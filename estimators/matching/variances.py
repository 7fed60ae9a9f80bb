"""Variance estimators for a sum of terms, one for each unit.

Units are grouped in *blocks* (sets, clusters or people). Terms may be correlated in any way within
a block, and blocks are independent, so the variance is estimated from the blocks' sums.
"""

import numpy as np

from matchwright.engine.match.matched import Shared
from matchwright.solvers.arrays import Floats, Ints

_MOST_BLOCKS = 20_000
"""More blocks than this are merged at random before a bootstrap, to bound its time."""
_CELLS = 2**20
"""Replicates are drawn in batches of about this many numbers."""


def bootstrap(terms: Floats, blocks: Ints, replicates: int, seed: int) -> float:
    """Return the weighted bootstrap variance, which resamples the blocks' sums, not the match."""
    rng = np.random.default_rng(seed)
    sums = np.bincount(blocks, terms)
    if len(sums) > _MOST_BLOCKS:
        sums = np.bincount(rng.permutation(len(sums)) % _MOST_BLOCKS, sums)
    batch = _CELLS // len(sums)
    totals = [
        rng.choice(sums, (min(batch, replicates - done), len(sums))).sum(axis=1)
        for done in range(0, replicates, batch)
    ]
    return float(np.concatenate(totals).var(ddof=1))


def sandwich(terms: Floats, blocks: Ints) -> float:
    """Return the cluster-robust variance, with the blocks as clusters."""
    sums = np.bincount(blocks, terms)
    return float(len(sums) * sums.var(ddof=1))


def two_way(terms: Floats, first: Ints, second: Ints) -> float:
    """Return the two-way cluster-robust variance of Cameron, Gelbach and Miller.

    It can be negative, so it is kept at least as large as the smaller one-way variance.
    """
    both = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
    a, b = sandwich(terms, first), sandwich(terms, second)
    return max(a + b - sandwich(terms, both), min(a, b))


def effective_freedom(weights: Floats, blocks: Ints, dependent: bool) -> float:
    """Return Satterthwaite's degrees of freedom, from each block's share of the variance.

    If the units of a block may be `dependent`, the result is the smaller of those under no
    dependence and under perfect dependence.
    """
    shares = [np.bincount(blocks, weights**2)]
    if dependent:
        shares.append(np.bincount(blocks, np.abs(weights)) ** 2)
    return max(min(float(v.sum() ** 2 / (v @ v)) for v in shares) - 1, 1.0)


def observed_freedom(terms: Floats, blocks: Ints) -> float:
    """Return Satterthwaite's degrees of freedom, from the fourth moments of the blocks' sums."""
    sums = np.bincount(blocks, terms)
    squares = (sums / (np.abs(sums).max() or 1.0)) ** 2
    return float(np.clip(3 * squares.sum() ** 2 / (squares @ squares or 1.0) - 2, 1, len(sums) - 1))


def abadie_imbens(shared: Shared, weights: Floats, sides: list[Floats], estimate: float) -> float:
    """Return Abadie and Imbens's homoskedastic variance, for the effect in the population.

    It is the variance of the units' own estimated effects, plus the covariance that comes from
    sharing neighbours. `sides` has the outcomes to compare where a control was given neighbours,
    and then where a treated unit was. Identical units ("twins") are handled through their mean and
    variance, without listing their pairs.
    """
    twins = shared.twins
    pair_weights = shared.flows()
    counts = np.maximum(shared.sizes, 1)
    # Sums of squares about the estimate: of the pairs' differences, and of the units' effects.
    by_pair = by_unit = 0.0
    for side, values in enumerate(sides):
        own = np.where(shared.for_treated == side, pair_weights, 0.0)
        means = np.bincount(twins, values) / counts
        spread = np.bincount(twins, (values - means[twins]) ** 2) / counts
        gaps = means[shared.treated] - means[shared.control] - estimate
        by_pair += float(own @ (gaps**2 + spread[shared.treated] + spread[shared.control]))
        by_unit += (np.bincount(shared.seekers, own * gaps, len(counts)) ** 2 / counts).sum()
        by_unit += own @ spread[shared.seekers]
    n = pair_weights.sum()
    residual_variance = by_pair / (2 * n)
    neighbours = shared.neighbours()[shared.seekers]
    sharing = n**2 * (weights @ weights) - n - pair_weights @ (1 / neighbours)
    return float((by_unit + residual_variance * sharing) / n**2)
