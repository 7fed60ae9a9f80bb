"""How far a sample's means are from balance, as a sum of squares that is linear in each item."""

from collections.abc import Sequence

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.rows import Means

# Only the difference between the groups confounds, so it counts for more than that from a target.
_TARGET_WEIGHT = 0.3


class Imbalance:
    """The `gaps` of the sample `chosen` in tolerances, and how each item moves them.

    That is exact while each group keeps its total weight, and otherwise a first approximation.
    """

    def __init__(self, means: Sequence[Means], treated: Bools, chosen: Ints) -> None:
        self._means, self._treated = means, treated
        sides = chosen[~treated[chosen]], chosen[treated[chosen]]
        self._totals, self._centres, gaps = [], [], []
        for own in means:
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

    @property
    def value(self) -> float:
        return float(self.gaps @ self.gaps)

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
