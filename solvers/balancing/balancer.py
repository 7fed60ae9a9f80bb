"""Among samples of one size that satisfy the same rows, looking for the best balanced."""

from collections.abc import Callable, Sequence

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints, dense
from matchwright.solvers.balancing.imbalance import Imbalance, spreads
from matchwright.solvers.balancing.walk import ENOUGH, GAIN, Part, Seats, Walk
from matchwright.solvers.problems.rows import (
    DENSE_ROWS,
    TOLERANCE,
    MeanGaps,
    Means,
    Requirement,
    Rows,
    stack,
)
from matchwright.solvers.run import Run

# Tries at requirements that are only approximately, or only partly, known as rows.
_TRIES = 4


class Balancer:
    """Exchanges items for others of their group and stratum, so that sizes never change."""

    def __init__(
        self,
        treated: Bools,
        strata: Ints,
        rows: Rows,
        nonlinear: Sequence[Requirement],
        means: Sequence[Means],
    ) -> None:
        self.treated, self._cells = treated, 2 * strata + treated
        self._rows, self._means = rows, means
        self._guides = [spreads(own, treated) for own in means]
        self._separators = [r for r in nonlinear if callable(r)]
        self._gaps = [r for r in nonlinear if isinstance(r, MeanGaps)]

    def imbalance(self, parts: Sequence[Part]) -> Imbalance:
        chosen = np.concatenate([part.items for part in parts])
        return Imbalance(self._means, self.treated, chosen, self._guides)

    def improve(self, parts: list[Part], step: Callable[[int, Imbalance], Part]) -> None:
        """Replace each part in turn by its `step`, for as long as their union's balance gains."""
        imbalance = self.imbalance(parts)
        alone = len(parts) == 1 and not any(np.ptp(own.weights) for own in self._means)
        for _ in range(1 if alone else _TRIES):
            before = imbalance.value
            trial = [step(k, imbalance) for k in range(len(parts))]
            imbalance = self.imbalance(trial)
            if imbalance.value > before * (1 + 1e-9) + 1e-18:
                break
            parts[:] = trial
            if imbalance.value <= ENOUGH**2 or imbalance.value > before * (1 - GAIN):
                break

    def free_step(
        self, part: Part, imbalance: Imbalance, run: Run, free: Bools | None = None
    ) -> Part:
        """Let any two members of a cell trade places; only those that are `free`, if given."""
        movable = np.arange(len(part.members)) if free is None else np.flatnonzero(free)
        holders = movable[part.chosen[movable]]
        seats = Seats(holders, 0 * holders, 0 * movable, movable)
        return part.reseated(holders, self.reseat(part, seats, imbalance, run))

    def paired_step(
        self, part: Part, pairs: Ints, edges: Ints, imbalance: Imbalance, run: Run,
        worth: tuple[Floats, Floats] | None = None,
    ) -> tuple[Part, Ints]:  # fmt: skip
        """Give some items other partners along `edges`; return the new sample and its pairs.

        Both arrays have a row of treated ends and a row of control ends. With the `worth` of each
        pair and of each edge, a pair is replaced only by an edge of equal worth.
        """
        pairs, shared = pairs.copy(), len(np.unique(pairs[0])) < pairs.shape[1]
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

    def reseat(self, part: Part, seats: Seats, imbalance: Imbalance, run: Run) -> Ints:
        """The seats' new holders. `imbalance.gaps` follow."""
        rows = self._rows.take(part.members)
        low, high = (end - rows.matrix @ (part.chosen * 1.0) for end in rows.limits(part.size))
        cells, loose = self._frozen(part, rows, high - low)
        walk = Walk(part, seats, cells, imbalance, run)
        if not walk.possible:
            return seats.holders
        matrix = dense(rows.matrix[:, walk.core][loose].T)
        limits = [(matrix, low[loose], high[loose])]
        for attempt in range(_TRIES):
            ranges = [*limits, *self._linearized(part, walk.core, attempt)]
            holders = walk.run(*(np.hstack(block) for block in zip(*ranges, strict=True)))
            moved = part.reseated(seats.holders, holders)
            items = np.sort(moved.items)
            cuts = [
                found for separate in self._separators if (found := separate(items)) is not None
            ]
            sides = items[self.treated[items]], items[~self.treated[items]]
            if not cuts and all(gap.hold(*sides) for gap in self._gaps):
                if not rows.hold(moved.chosen, part.size):
                    break
                imbalance.gaps = imbalance.gaps + walk.shift
                return holders
            added = stack([cut.take(part.members) for cut in cuts], len(part.members))
            held = added.matrix @ (part.chosen * 1.0)
            ends = (end - held for end in added.limits(part.size))
            limits.append((dense(added.matrix[:, walk.core].T), next(ends), next(ends)))
        return seats.holders

    def _frozen(self, part: Part, rows: Rows, room: Floats) -> tuple[Ints, Ints]:
        """Cells within which no exchange moves an equation; and the other rows."""
        frozen = room <= 4 * TOLERANCE
        if len(rows) - frozen.sum() > DENSE_ROWS:  # too many to follow, so keep the counts as well
            frozen |= (rows.matrix != 0).sum(axis=1) < len(part.members) / 4
        cells = self._cells[part.members]
        if frozen.any():
            blend = (np.random.default_rng(0).random(len(rows)) * frozen) @ rows.matrix
            cells = np.unique(cells + 1j * blend.round(10), return_inverse=True)[1]
        return cells, np.flatnonzero(~frozen)

    def _linearized(self, part: Part, core: Ints, attempt: int) -> list[tuple[Floats, ...]]:
        """Weighted mean gaps as rows. Each attempt leaves more room for the error in that."""
        found = []
        for gap in self._gaps:
            tolerance = gap.tolerance + TOLERANCE
            treated = self.treated if gap.treated is None else gap.treated
            now = Imbalance([Means(gap.values, gap.weights, tolerance)], treated, part.items)
            reach = np.maximum(1 - 0.1 * attempt, np.abs(now.gaps))
            found.append((now.columns(part.members[core]), -reach - now.gaps, reach - now.gaps))
        return list(found)
