"""Variances of a sum of terms that are independent between blocks."""

import numpy as np

from matchwright.engine.match.matched import Shared
from matchwright.solvers.arrays import Floats, Ints

_MOST_BLOCKS, _CELLS = 20_000, 2**20


def bootstrap(terms: Floats, blocks: Ints, replicates: int, seed: int) -> float:
    """One multinomial weight for each block's sum. Very many blocks are first pooled at random."""
    rng, sums = np.random.default_rng(seed), np.bincount(blocks, terms)
    if len(sums) > _MOST_BLOCKS:
        sums = np.bincount(rng.permutation(len(sums)) % _MOST_BLOCKS, sums)
    batch = _CELLS // len(sums)
    totals = [
        rng.choice(sums, (min(batch, replicates - done), len(sums))).sum(axis=1)
        for done in range(0, replicates, batch)
    ]
    return float(np.concatenate(totals).var(ddof=1))


def sandwich(terms: Floats, blocks: Ints) -> float:
    sums = np.bincount(blocks, terms)
    return float(len(sums) * sums.var(ddof=1))


def two_way(terms: Floats, first: Ints, second: Ints) -> float:
    """For blocks that cross (Cameron, Gelbach and Miller), kept from falling below both."""
    both = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
    a, b = sandwich(terms, first), sandwich(terms, second)
    return max(a + b - sandwich(terms, both), min(a, b))


def effective_freedom(weights: Floats, blocks: Ints, dependent: bool) -> float:
    """Satterthwaite's degrees of freedom, from the share of the variance in each block.

    If the units of a block may be `dependent`, it takes the less favourable of no dependence and
    perfect dependence.
    """
    shares = [np.bincount(blocks, weights**2)]
    if dependent:
        shares.append(np.bincount(blocks, np.abs(weights)) ** 2)
    return max(min(float(v.sum() ** 2 / (v @ v)) for v in shares) - 1, 1.0)


def observed_freedom(terms: Floats, blocks: Ints) -> float:
    """Satterthwaite's, from the fourth moments of the blocks' sums, as if those were normal."""
    sums = np.bincount(blocks, terms)
    squares = (sums / (np.abs(sums).max() or 1.0)) ** 2
    return float(np.clip(3 * squares.sum() ** 2 / (squares @ squares or 1.0) - 2, 1, len(sums) - 1))


def abadie_imbens(shared: Shared, weights: Floats, sides: list[Floats], estimate: float) -> float:
    """Homoskedastic, for the effect in the population.

    `sides` are the outcomes as they are compared in finding matches for controls, then for treated.
    """
    twins, flows, t, c = shared.twins, shared.flows(), shared.treated, shared.control
    counts, by_pair, by_unit = np.maximum(shared.sizes, 1), 0.0, 0.0
    for side, values in enumerate(sides):
        own = flows * (shared.for_treated == side)
        means = np.bincount(twins, values) / counts
        spread = np.bincount(twins, (values - means[twins]) ** 2) / counts
        gaps = means[t] - means[c] - estimate
        by_pair += own @ (gaps**2 + spread[t] + spread[c])
        by_unit += (np.bincount(shared.seekers, own * gaps, len(counts)) ** 2 / counts).sum()
        by_unit += own @ spread[shared.seekers]
    n = flows.sum()
    # What the units' own effects leave out: the covariance between those that share a neighbour.
    overlap = n**2 * (weights @ weights) - n - flows @ (1 / shared.neighbours()[shared.seekers])
    return float((by_unit + by_pair / (2 * n) * overlap) / n**2)
