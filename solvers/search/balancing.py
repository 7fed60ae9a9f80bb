"""Among samples of one size that satisfy the same rows, looking for the best balanced."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints, dense
from matchwright.solvers.native.exchange import exchange
from matchwright.solvers.rows import (
    DENSE_ROWS,
    TOLERANCE,
    MeanGaps,
    Means,
    Requirement,
    Rows,
    stack,
)
from matchwright.solvers.run import Run
from matchwright.solvers.search.imbalance import Imbalance

# Gaps within this share of their tolerances are as good as none.
_ENOUGH = 0.02
# Random exchanges for each item, and in all besides. They make the sample a typical balanced one,
# not an extreme one.
_MIXING, _MORE_MIXING = 5, 1000
# The careful rounds: candidates for each move, the most rounds, and the gain that earns another.
_WIDTH, _ROUNDS, _GAIN = 256, 16, 0.05
# Gaps that are smaller than one exchange yield to luck. Above this, they get every round.
_WORTH_LUCK = 0.07
# Tries at requirements that are only approximately, or only partly, known as rows.
_TRIES = 4


@dataclass(frozen=True, eq=False)
class Seats:
    """Seat s is held by `holders[s]`, and may go to any `candidates[k]` with `lists[k] == own[s]`.

    All are positions among the members of one part.
    """

    holders: Ints
    own: Ints
    lists: Ints
    candidates: Ints


@dataclass(frozen=True, eq=False)
class Part:
    """A sample `chosen` among `members`, of `size`, on which the rows hold by themselves."""

    members: Ints
    chosen: Bools
    size: int

    @property
    def items(self) -> Ints:
        return self.members[self.chosen]

    def reseated(self, before: Ints, after: Ints) -> "Part":
        chosen = self.chosen.copy()
        chosen[before] = False
        chosen[after] = True
        return Part(self.members, chosen, self.size)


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
        self._separators = [r for r in nonlinear if callable(r)]
        self._gaps = [r for r in nonlinear if isinstance(r, MeanGaps)]

    def imbalance(self, parts: Sequence[Part]) -> Imbalance:
        return Imbalance(self._means, self.treated, np.concatenate([p.items for p in parts]))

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
            if imbalance.value <= _ENOUGH**2 or imbalance.value > before * (1 - _GAIN):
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
        walk = _Walk(part, seats, cells, imbalance, run)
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
            now = Imbalance([Means(gap.values, gap.weights, tolerance)], self.treated, part.items)
            reach = np.maximum(1 - 0.1 * attempt, np.abs(now.gaps))
            found.append((now.columns(part.members[core]), -reach - now.gaps, reach - now.gaps))
        return list(found)


class _Walk:
    """The kernel's arrays for the seats that anyone else could take, and its schedule."""

    def __init__(
        self, part: Part, seats: Seats, cells: Ints, imbalance: Imbalance, run: Run
    ) -> None:
        self._seats, self._run, self._gaps = seats, run, imbalance.gaps
        stride = int(cells.max()) + 1
        keys, own = (
            lists * stride + cells[items]
            for lists, items in ((seats.lists, seats.candidates), (seats.own, seats.holders))
        )
        self._open = np.isin(own, keys[~part.chosen[seats.candidates]])
        self.possible = bool(self._open.any())
        if not self.possible:
            return
        used, self._lists = np.unique(own[self._open], return_inverse=True)
        entries = np.flatnonzero(np.isin(keys, used))
        entries = entries[np.argsort(keys[entries], kind="stable")]
        self._starts = np.r_[np.searchsorted(keys[entries], used), len(entries)]
        place, listed = np.full(len(cells), -1), seats.candidates[entries]
        self.core = np.flatnonzero(np.bincount(np.r_[listed, seats.holders[self._open]]))
        place[self.core] = np.arange(len(self.core))
        self._candidates, self._first = place[listed], place[seats.holders[self._open]]
        self._taken = part.chosen[self.core]
        self._goals = imbalance.columns(part.members[self.core])
        self.shift = np.zeros(len(self._gaps))

    def run(self, rows: Floats, low: Floats, high: Floats) -> Ints:
        """The holders of all the seats. `shift` is then the change in the gaps."""
        goals, first, run = self._goals, self._first, self._run
        sample = slice(None, None, len(goals) // 500 + 1)
        scale = 1 / np.maximum(rows[sample].std(axis=0), 1e-3 * np.abs(rows).max(axis=0) + 1e-12)
        rows = np.ascontiguousarray(rows * scale)
        low, high = np.clip(low * scale, -1e9, 0.0), np.clip(high * scale, 0.0, 1e9)
        step = float(goals[sample].var(axis=0).sum()) + 1e-30
        seats = first.copy()

        def anneal(
            moves: int, width: int, hot: float, cold: float, fine: float, salt: int
        ) -> float:
            taken, net = self._taken.copy(), np.zeros(len(goals))
            taken[first], net[first] = False, -1.0
            taken[seats] = True
            net[seats] += 1.0
            moved = np.flatnonzero(net)
            change, self.shift = net[moved] @ rows[moved], net[moved] @ goals[moved]
            return exchange(
                goals, self._gaps + self.shift, rows, np.minimum(low - change, 0.0),
                np.maximum(high - change, 0.0), seats, self._lists, self._starts, self._candidates,
                taken, moves, width, hot, cold, fine, run.seed_for(salt),
            )  # fmt: skip

        value = float(self._gaps @ self._gaps)
        slope = np.sqrt(value * step) / len(self._gaps) + step
        value = anneal(_MIXING * len(goals) + _MORE_MIXING, 1, step, step / 50, slope / 4, 0)
        moves, idle = int(np.clip(2 * len(seats), 100, 1000)), 0
        for salt in range(1, _ROUNDS + 1):
            lucky = _WORTH_LUCK**2 < value < step / 2
            if value <= _ENOUGH**2 or (idle >= 2 and not lucky) or run.interrupted.is_set():
                break
            # Rounds take turns to allow a broken row for a while, and to allow none.
            fine = 1e20 if salt % 2 else slope
            heat = value / 2 if lucky else min(value, step) / len(self._gaps)
            value, before = anneal(moves, _WIDTH, heat, heat / 3, fine, salt), value
            idle = idle + 1 if value > before * (1 - _GAIN) else 0
        anneal(0, 1, 1.0, 1.0, 1.0, 0)
        holders = self._seats.holders.copy()
        holders[self._open] = self.core[seats]
        return holders
