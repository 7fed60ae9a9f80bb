"""How far a sample's means are from balance, as a sum of squares that is linear in each item."""

from collections.abc import Sequence

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.problems.rows import Means

# Only the difference between the groups confounds, so it counts for more than that from a target.
_TARGET_WEIGHT = 0.3
# What a gap in a square counts for, beside one of as many SDs in a mean.
_SPREAD_WEIGHT = 0.5


class Imbalance:
    """The `gaps` of the sample `chosen` in tolerances, and how each item moves them.

    That is exact while each group keeps its total weight, and otherwise a first approximation. Only
    the first `counted` gaps make the `value`; those of `guides` follow.
    """

    def __init__(
        self, means: Sequence[Means], treated: Bools, chosen: Ints, guides: Sequence[Means] = ()
    ) -> None:
        self._means, self._treated = [*means, *guides], treated
        sides = chosen[~treated[chosen]], chosen[treated[chosen]]
        self._totals, self._centres, gaps = [], [], []
        for own in self._means:
            weights = np.zeros((2, len(treated)))
            for k, side in enumerate(sides):
                weights[k, side] = own.weights[side]
            totals = weights.sum(axis=1)
            centres = np.einsum("sn,pn->sp", weights, own.values) / totals[:, None]
            self._totals.append(totals)
            self._centres.append(centres)
            gaps.append((centres[1] - centres[0]) / own.tolerance)
            if own.target is not None:
                gaps += list(_TARGET_WEIGHT * (centres - own.target) / own.tolerance)
        self.gaps = np.concatenate(gaps)
        self.counted = len(self.gaps) - sum(len(own.tolerance) for own in guides)

    @property
    def value(self) -> float:
        return float(np.square(self.gaps[: self.counted]).sum())

    def columns(self, items: Ints) -> Floats:
        """What choosing each item adds to the gaps, a row each."""
        side, blocks = self._treated[items].astype(np.int64), []
        for own, totals, centres in zip(self._means, self._totals, self._centres, strict=True):
            pull = own.values.take(items, axis=1).T - centres[side]
            pull *= (own.weights[items] / totals[side])[:, None] / own.tolerance
            blocks.append(pull * (2.0 * side - 1)[:, None])
            if own.target is not None:
                blocks += [pull * (_TARGET_WEIGHT * (side == k))[:, None] for k in (0, 1)]
        return np.ascontiguousarray(np.hstack(blocks))


def spreads(means: Means, treated: Bools) -> Means:
    """The squares of the variables, and of the direction in which the groups differ.

    Means are easily balanced by a sample of too little spread, which biases any curved outcome.
    """
    values, sample = means.values, slice(None, None, len(treated) // 5000 + 1)
    seen = values[:, sample]
    centre, sd = seen.mean(axis=1), np.where(np.ptp(seen, axis=1) > 0, seen.std(axis=1), np.inf)
    contrast = np.where(treated, 1 / treated.sum(), -1 / (~treated).sum())
    direction = np.einsum("pn,n->p", values, contrast) / sd**2
    ends = (seen == seen.min(axis=1, keepdims=True)) | (seen == seen.max(axis=1, keepdims=True))
    graded = np.flatnonzero(~ends.all(axis=1))
    index = np.einsum("p,pn->n", direction, values) - direction @ centre
    squares = np.array([*(values[k] - centre[k] for k in graded), index])
    squares *= squares
    in_sds = np.where(sd < np.inf, means.tolerance / sd, 1.0)
    unit = squares[:, sample].std(axis=1) * np.r_[in_sds[graded], in_sds.max()] / _SPREAD_WEIGHT
    return Means(squares, means.weights, np.where(unit > 1e-12, unit, np.inf))
