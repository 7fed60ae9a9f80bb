"""The objective of balancing: a sum of squared differences in means, linearized in each item.

    gap = (treated mean - control mean) / tolerance,    imbalance = sum of gap ** 2.

If there is a target, each group's difference from it is a further gap, of less weight.
"""

from collections.abc import Sequence

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.problems.rows import Means

# Only a difference between the groups confounds, so a difference from the target counts for less.
_TARGET_WEIGHT = 0.3
# The weight of a standardized difference in a square, relative to one in a mean.
_SPREAD_WEIGHT = 0.5


class Imbalance:
    """The `gaps` of the sample `chosen`, and how each item would change them.

    The changes are exact while each group keeps its total weight, and otherwise first-order
    approximations. Only the first `counted` gaps enter the `value`. The rest belong to `guides`,
    which steer the search without being part of its objective.
    """

    def __init__(
        self, means: Sequence[Means], treated: Bools, chosen: Ints, guides: Sequence[Means] = ()
    ) -> None:
        self._means = [*means, *guides]
        self._treated = treated
        sides = chosen[~treated[chosen]], chosen[treated[chosen]]
        self._totals, self._centres, gaps = [], [], []
        for block in self._means:
            weights = np.zeros((2, len(treated)))
            for k, side in enumerate(sides):
                weights[k, side] = block.weights[side]
            totals = weights.sum(axis=1)
            centres = np.einsum("sn,pn->sp", weights, block.values) / totals[:, None]
            self._totals.append(totals)
            self._centres.append(centres)
            gaps.append((centres[1] - centres[0]) / block.tolerance)
            if block.target is not None:
                gaps += list(_TARGET_WEIGHT * (centres - block.target) / block.tolerance)
        self.gaps = np.concatenate(gaps)
        self.counted = len(self.gaps) - sum(len(block.tolerance) for block in guides)

    @property
    def value(self) -> float:
        return float(np.square(self.gaps[: self.counted]).sum())

    def columns(self, items: Ints) -> Floats:
        """Return what choosing each item adds to the gaps, with a row for each item."""
        side, blocks = self._treated[items].astype(np.int64), []
        for block, totals, centres in zip(self._means, self._totals, self._centres, strict=True):
            pull = block.values.take(items, axis=1).T - centres[side]
            pull *= (block.weights[items] / totals[side])[:, None] / block.tolerance
            blocks.append(pull * (2.0 * side - 1)[:, None])
            if block.target is not None:
                blocks += [pull * np.where(side == k, _TARGET_WEIGHT, 0.0)[:, None] for k in (0, 1)]
        return np.ascontiguousarray(np.hstack(blocks))


def spreads(means: Means, treated: Bools) -> Means:
    """Return guides: the squares of the variables, and of the score on which the groups differ.

    Means are easily balanced by a sample with too little spread, which would bias the estimate for
    any outcome that is not linear in the covariates.
    """
    values = means.values
    sample = slice(None, None, len(treated) // 5000 + 1)
    seen = values[:, sample]
    centre = seen.mean(axis=1)
    sd = np.where(np.ptp(seen, axis=1) > 0, seen.std(axis=1), np.inf)
    contrast = np.where(treated, 1 / treated.sum(), -1 / (~treated).sum())
    direction = np.einsum("pn,n->p", values, contrast) / sd**2
    at_extreme = (seen == seen.min(axis=1, keepdims=True)) | (
        seen == seen.max(axis=1, keepdims=True)
    )
    non_binary = np.flatnonzero(~at_extreme.all(axis=1))
    index = np.einsum("p,pn->n", direction, values) - direction @ centre
    squares = np.array([*(values[k] - centre[k] for k in non_binary), index])
    squares *= squares
    in_sds = np.where(sd < np.inf, means.tolerance / sd, 1.0)
    unit = squares[:, sample].std(axis=1) * np.r_[in_sds[non_binary], in_sds.max()] / _SPREAD_WEIGHT
    return Means(squares, means.weights, np.where(unit > 1e-12, unit, np.inf))
