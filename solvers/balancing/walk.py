"""One annealing walk over the seats of a sample, toward balance."""

from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.balancing.exchange import exchange
from matchwright.solvers.balancing.imbalance import Imbalance
from matchwright.solvers.run import Run

# Gaps within this share of their tolerances are as good as none.
ENOUGH = 0.02
# Random exchanges for each item, and in all besides. They make the sample a typical balanced one,
# not an extreme one.
_MIXING, _MORE_MIXING = 3, 2000
# Among so few items there is no choice to spare for the guides, and mixing sees most samples.
_FEW = 40
# The careful rounds: candidates for each move, the most rounds, and the gain that earns another.
_WIDTH, _ROUNDS, GAIN = 256, 16, 0.05
# Gaps that are smaller than one exchange yield to luck. Above this, they get every round.
_WORTH_LUCK = 0.07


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


class Walk:
    """The kernel's arrays for the seats that anyone else could take, and its schedule."""

    def __init__(
        self, part: Part, seats: Seats, cells: Ints, imbalance: Imbalance, run: Run
    ) -> None:
        self._seats, self._run = seats, run
        self._gaps, self._counted = imbalance.gaps, imbalance.counted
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
        first, counted, seats = self._first, self._counted, self._first.copy()
        sample = slice(None, None, len(rows) // 500 + 1)
        scale = 1 / np.maximum(rows[sample].std(axis=0), 1e-3 * np.abs(rows).max(axis=0) + 1e-12)
        rows = np.ascontiguousarray(rows * scale)
        low, high = np.clip(low * scale, -1e9, 0.0), np.clip(high * scale, 0.0, 1e9)
        goals = np.ascontiguousarray(self._goals[:, :counted])

        def moved(columns: Floats) -> Floats:
            changed = seats != first
            return columns[seats[changed]].sum(axis=0) - columns[first[changed]].sum(axis=0)

        def anneal(
            goals: Floats,
            moves: int,
            width: int,
            heat: float,
            cooling: float,
            fine: float,
            salt: int,
        ) -> float:
            taken, change = self._taken.copy(), moved(rows)
            taken[first] = False
            taken[seats] = True
            return exchange(
                goals, self._gaps[: goals.shape[1]] + moved(goals), rows,
                np.minimum(low - change, 0.0), np.maximum(high - change, 0.0), seats, self._lists,
                self._starts, self._candidates, taken, moves, width, heat, heat / cooling, fine,
                self._run.seed_for(salt),
            )  # fmt: skip

        # The mean square of one item's effect on the gaps sets every scale.
        step = float(goals[sample].var(axis=0).sum()) + 1e-30
        start = float(np.square(self._gaps[:counted]).sum())
        slope = np.sqrt(start * step) / counted + step
        guided = self._goals if len(goals) > _FEW else goals
        anneal(guided, _MIXING * len(goals) + _MORE_MIXING, 1, step, 50, slope / 4, 0)
        if (value := float(np.square(self._gaps[:counted] + moved(goals)).sum())) > 1.001 * start:
            seats[:], value = first, start
        moves, idle = int(np.clip(2 * len(seats), 100, 1000)), 0
        for salt in range(1, _ROUNDS + 1):
            lucky = _WORTH_LUCK**2 < value < step / 2
            if value <= ENOUGH**2 or (idle >= 2 and not lucky) or self._run.interrupted.is_set():
                break
            # Rounds take turns to allow no broken row, and to allow one for a while.
            fine = 1e20 if salt % 2 else slope
            heat = value / 2 if lucky else min(value, step) / counted
            value, before = anneal(goals, moves, _WIDTH, heat, 3, fine, salt), value
            idle = idle + 1 if value > before * (1 - GAIN) else 0
        holders, self.shift = self._seats.holders.copy(), moved(self._goals)
        holders[self._open] = self.core[seats]
        return holders
