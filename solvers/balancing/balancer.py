"""Choosing a well-balanced sample among those of the same size, by local search.

    minimize    the sum of squared differences in means (imbalance.py)
    subject to  the side constraints, and each group's number of items in each stratum.

The largest sample is rarely unique, and a solver's first one tends to lie at the limits of its
tolerances. Simulated annealing (walk.py) exchanges its items for others. Nonlinear constraints are
linearized for the walk, and checked exactly afterwards.
"""

from collections.abc import Callable, Sequence

import numpy as np

from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Bools, Floats, Ints, dense
from matchwright.solvers.balancing.imbalance import Imbalance, spreads
from matchwright.solvers.balancing.walk import ENOUGH, GAIN, Seats, Subsample, Walk
from matchwright.solvers.problems.rows import (
    TOLERANCE,
    MeanGaps,
    Means,
    Requirement,
    Rows,
    stack,
)
from matchwright.solvers.run import Run

# The number of attempts when the objective or a constraint is only approximated by linear rows.
_TRIES = 4


class Balancer:
    """Exchanges items within *cells*, of one group and stratum, so that sizes never change."""

    def __init__(
        self,
        treated: Bools,
        strata: Ints,
        rows: Rows,
        nonlinear: Sequence[Requirement],
        means: Sequence[Means],
    ) -> None:
        self.treated = treated
        self._cells = 2 * strata + treated
        self._rows, self._means = rows, means
        self._guides = [spreads(own, treated) for own in means]
        self._separators = [r for r in nonlinear if callable(r)]
        self._gaps = [r for r in nonlinear if isinstance(r, MeanGaps)]

    def imbalance(self, parts: Sequence[Subsample]) -> Imbalance:
        """Return the imbalance of the union of these parts."""
        chosen = np.concatenate([part.items for part in parts])
        return Imbalance(self._means, self.treated, chosen, self._guides)

    def improve(self, parts: list[Subsample], step: Callable[[int, Imbalance], Subsample]) -> None:
        """Replace each part in place by its `step`, while that improves their joint balance."""
        imbalance = self.imbalance(parts)
        # With one part and equal weights, the linearized imbalance is exact.
        exact = len(parts) == 1 and not any(np.ptp(own.weights) for own in self._means)
        for _ in range(1 if exact else _TRIES):
            before = imbalance.value
            trial = [step(k, imbalance) for k in range(len(parts))]
            imbalance = self.imbalance(trial)
            if imbalance.value > before * (1 + 1e-9) + 1e-18:
                break
            parts[:] = trial
            if imbalance.value <= ENOUGH**2 or imbalance.value > before * (1 - GAIN):
                break

    def free_step(
        self, part: Subsample, imbalance: Imbalance, run: Run, free: Bools | None = None
    ) -> Subsample:
        """Return the part after exchanges within cells, among the `free` members if given."""
        movable = np.arange(len(part.members)) if free is None else np.flatnonzero(free)
        holders = movable[part.chosen[movable]]
        seats = Seats(holders, np.zeros_like(holders), np.zeros_like(movable), movable)
        return part.reseated(holders, self.reseat(part, seats, imbalance, run))

    def paired_step(
        self,
        part: Subsample,
        pairs: Ints,
        edges: Ints,
        imbalance: Imbalance,
        run: Run,
        worth: tuple[Floats, Floats] | None = None,
    ) -> tuple[Subsample, Ints]:
        """Give some items other partners along `edges`, and return the new part and its pairs.

        `pairs` and `edges` each have a row of treated ends and a row of control ends. If `worth`
        gives the value of each pair and of each edge, a pair is replaced only by an edge of equal
        value.
        """
        pairs = pairs.copy()
        # A treated item that has several controls stays, and only controls are exchanged.
        shared = len(np.unique(pairs[0])) < pairs.shape[1]
        for side in (1,) if shared else (1, 0):
            usable = np.ones(edges.shape[1], dtype=bool)
            if worth is not None:
                held = np.full(len(part.members), np.nan)
                held[pairs[1 - side]] = worth[0]
                usable = worth[1] == held[edges[1 - side]]
            seats = Seats(
                pairs[side], pairs[1 - side], edges[1 - side, usable], edges[side, usable]
            )
            holders = self.reseat(part, seats, imbalance, run)
            part, pairs[side] = part.reseated(pairs[side], holders), holders
        return part, pairs

    def reseat(self, part: Subsample, seats: Seats, imbalance: Imbalance, run: Run) -> Ints:
        """Return the seats' new holders, and update `imbalance.gaps` to match.

        If no walk ends in a sample that satisfies every constraint, the holders stay as they are.
        """
        rows = self._rows.take(part.members)
        low, high = _room(rows, part)
        cells, loose = self._frozen(part, rows, high - low)
        walk = Walk(part, seats, cells, imbalance, run)
        if not walk.possible:
            return seats.holders
        matrix = dense(rows.matrix[:, walk.core][loose].T)
        limits: list[tuple[Floats, ...]] = [(matrix, low[loose], high[loose])]
        for attempt in range(_TRIES):
            ranges = [*limits, *self._linearized(part, walk.core, attempt)]
            holders = walk.run(*(np.hstack(block) for block in zip(*ranges, strict=True)))
            moved = part.reseated(seats.holders, holders)
            items = np.sort(moved.items)
            separated = (separate(items) for separate in self._separators)
            cuts = [cut for cut in separated if cut is not None]
            sides = items[self.treated[items]], items[~self.treated[items]]
            if not cuts and all(gap.hold(*sides) for gap in self._gaps):
                if not rows.hold(moved.chosen, part.size):
                    break
                imbalance.gaps = imbalance.gaps + walk.shift
                return holders
            added = stack([cut.take(part.members) for cut in cuts], len(part.members))
            limits.append((dense(added.matrix[:, walk.core].T), *_room(added, part)))
        return seats.holders

    def _frozen(self, part: Subsample, rows: Rows, room: Floats) -> tuple[Ints, Ints]:
        """Split the cells so that no exchange changes a row that has no room.

        Return the members' new cells, and the rows that the walk must still track.
        """
        frozen = room <= 4 * TOLERANCE
        if len(rows) - frozen.sum() > thresholds.DENSE_ROWS:
            # There are too many rows to track, so the sparse ones are frozen as well.
            frozen |= (rows.matrix != 0).sum(axis=1) < len(part.members) / 4
        cells = self._cells[part.members]
        if frozen.any():
            # Members that agree on a random blend of the frozen rows agree on each of them.
            factors = np.where(frozen, np.random.default_rng(0).random(len(rows)), 0.0)
            blend = factors @ rows.matrix
            cells = np.unique(cells + 1j * blend.round(10), return_inverse=True)[1]
        return cells, np.flatnonzero(~frozen)

    def _linearized(self, part: Subsample, core: Ints, attempt: int) -> list[tuple[Floats, ...]]:
        """Return the `MeanGaps` as linear rows. Each attempt leaves more room for the error."""
        found = []
        for gap in self._gaps:
            tolerance = gap.tolerance + TOLERANCE
            treated = self.treated if gap.treated is None else gap.treated
            now = Imbalance([Means(gap.values, gap.weights, tolerance)], treated, part.items)
            reach = np.maximum(1 - 0.1 * attempt, np.abs(now.gaps))
            found.append((now.columns(part.members[core]), -reach - now.gaps, reach - now.gaps))
        return list(found)


def _room(rows: Rows, part: Subsample) -> tuple[Floats, Floats]:
    """Return the range within which each row's value may change from that of the sample."""
    low, high = rows.limits(part.size)
    activity = rows.matrix @ part.chosen.astype(np.float64)
    return low - activity, high - activity
