"""The schedule of one annealing walk toward balance. exchange.py states the problem.

A hot phase of random exchanges comes first. This *mixing* makes the result a typical balanced
sample, and not an extreme one. Short, cool rounds of *descent* then reduce what imbalance is left.
"""

from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.balancing.exchange import exchange
from matchwright.solvers.balancing.imbalance import Imbalance
from matchwright.solvers.run import Run

# Gaps within this share of their tolerances are as good as none.
ENOUGH = 0.02
# A round must cut the imbalance by this share to count as progress.
GAIN = 0.05
# Mixing makes this many moves for each item, and this many more in all.
_MIXING, _MORE_MIXING = 3, 2000
# With so few items there is no choice to spare for the guides, and mixing sees most samples.
_FEW = 40
# Descent tries this many candidates in each move, for at most this many rounds.
_WIDTH, _ROUNDS = 256, 16
# A gap smaller than the effect of one exchange shrinks only by luck. If it is still larger than
# this, all the rounds are used, whether or not they make progress.
_WORTH_LUCK = 0.07


@dataclass(frozen=True)
class _Schedule:
    """The settings of one call of the kernel."""

    moves: int
    width: int
    heat: float
    cooling: float
    """The first temperature divided by the last."""
    penalty: float
    """The first weight of a violated row."""
    seed: int


@dataclass(frozen=True, eq=False)
class Seats:
    """The places in a sample, and who may take each of them.

    Seat s is held by `holders[s]`, and may go to any `candidates[k]` for which `lists[k]` equals
    `own[s]`. Holders and candidates are positions among the members of one `Subsample`.
    """

    holders: Ints
    own: Ints
    lists: Ints
    candidates: Ints


@dataclass(frozen=True, eq=False)
class Subsample:
    """The items `chosen` among `members`, which satisfy the side constraints by themselves.

    `size` is the size of their match, as `Rows` defines it.
    """

    members: Ints
    chosen: Bools
    size: int

    @property
    def items(self) -> Ints:
        return self.members[self.chosen]

    def reseated(self, before: Ints, after: Ints) -> "Subsample":
        """Return the sample with the members at `before` replaced by those at `after`."""
        chosen = self.chosen.copy()
        chosen[before] = False
        chosen[after] = True
        return Subsample(self.members, chosen, self.size)


class Walk:
    """One walk over the seats that have a free candidate. Exchanges stay within `cells`."""

    def __init__(
        self, sample: Subsample, seats: Seats, cells: Ints, imbalance: Imbalance, run: Run
    ) -> None:
        self._seats = seats
        self._run = run
        self._gaps, self._counted = imbalance.gaps, imbalance.counted
        # A seat's candidates must share both its list and its cell, so the two make one key.
        stride = int(cells.max()) + 1
        keys = seats.lists * stride + cells[seats.candidates]
        own = seats.own * stride + cells[seats.holders]
        self._open = np.isin(own, keys[~sample.chosen[seats.candidates]])
        self.possible = bool(self._open.any())
        """Whether any seat has a free candidate. If not, the walk cannot be run."""
        if not self.possible:
            return
        used, self._lists = np.unique(own[self._open], return_inverse=True)
        entries = np.flatnonzero(np.isin(keys, used))
        entries = entries[np.argsort(keys[entries], kind="stable")]
        self._starts = np.r_[np.searchsorted(keys[entries], used), len(entries)]
        listed = seats.candidates[entries]
        self.core = np.flatnonzero(np.bincount(np.r_[listed, seats.holders[self._open]]))
        """The members that can enter or leave."""
        place = np.full(len(cells), -1)
        place[self.core] = np.arange(len(self.core))
        self._candidates, self._first = place[listed], place[seats.holders[self._open]]
        self._taken = sample.chosen[self.core]
        self._effects = imbalance.columns(sample.members[self.core])
        self.shift = np.zeros(len(self._gaps))

    def run(self, rows: Floats, low: Floats, high: Floats) -> Ints:
        """Return the new holders of all seats, and set `shift` to the change in the gaps.

        `rows` has a row for each member of the core. Its total may change by `low` to `high`.
        """
        some = slice(None, None, len(rows) // 500 + 1)
        scale = 1 / np.maximum(rows[some].std(axis=0), 1e-3 * np.abs(rows).max(axis=0) + 1e-12)
        self._rows = np.ascontiguousarray(rows * scale)
        self._low, self._high = np.clip(low * scale, -1e9, 0.0), np.clip(high * scale, 0.0, 1e9)
        self._holders = self._first.copy()
        effects = np.ascontiguousarray(self._effects[:, : self._counted])
        # Temperatures are set by the mean square of one item's effect on the gaps, and penalties
        # by how much one exchange can change the objective.
        step = float(effects[some].var(axis=0).sum()) + 1e-30
        start = float(np.square(self._gaps[: self._counted]).sum())
        slope = np.sqrt(start * step) / self._counted + step
        value = self._mix(effects, start, step, slope)
        self._descend(effects, value, step, slope)
        self.shift = self._change(self._effects)
        holders = self._seats.holders.copy()
        holders[self._open] = self.core[self._holders]
        return holders

    def _mix(self, effects: Floats, start: float, step: float, slope: float) -> float:
        """Make many random exchanges, and return the imbalance. Undo them if it has grown."""
        moves = _MIXING * len(effects) + _MORE_MIXING
        schedule = _Schedule(moves, width=1, heat=step, cooling=50, penalty=slope / 4, seed=0)
        self._anneal(self._effects if len(effects) > _FEW else effects, schedule)
        value = float(np.square(self._gaps[: self._counted] + self._change(effects)).sum())
        if value > 1.001 * start:
            self._holders[:] = self._first
            return start
        return value

    def _descend(self, effects: Floats, value: float, step: float, slope: float) -> None:
        """Run short, cool rounds until the balance is good enough or stops improving."""
        moves = int(np.clip(2 * len(self._holders), 100, 1000))
        idle = 0
        for turn in range(1, _ROUNDS + 1):
            needs_luck = _WORTH_LUCK**2 < value < step / 2
            stalled = idle >= 2 and not needs_luck
            if value <= ENOUGH**2 or stalled or self._run.interrupted.is_set():
                break
            # Odd rounds allow no violated row, and even rounds allow one for a while.
            penalty = 1e20 if turn % 2 else slope
            heat = value / 2 if needs_luck else min(value, step) / self._counted
            before = value
            schedule = _Schedule(moves, _WIDTH, heat, cooling=3, penalty=penalty, seed=turn)
            value = self._anneal(effects, schedule)
            idle = idle + 1 if value > before * (1 - GAIN) else 0

    def _anneal(self, effects: Floats, schedule: _Schedule) -> float:
        """Move the holders by one call of the kernel, and return the sum of squared gaps."""
        taken = self._taken.copy()
        taken[self._first] = False
        taken[self._holders] = True
        gaps = self._gaps[: effects.shape[1]] + self._change(effects)
        used = self._change(self._rows)
        rows = self._rows, np.minimum(self._low - used, 0.0), np.maximum(self._high - used, 0.0)
        seats = self._holders, self._lists, self._starts, self._candidates, taken
        moves = schedule.moves, schedule.width
        temperatures = schedule.heat, schedule.heat / schedule.cooling
        seed = self._run.seed_for(schedule.seed)
        return exchange(effects, gaps, *rows, *seats, *moves, *temperatures, schedule.penalty, seed)

    def _change(self, columns: Floats) -> Floats:
        """Return how the total of `columns` over the holders has changed since the start."""
        moved = self._holders != self._first
        return columns[self._holders[moved]].sum(axis=0) - columns[self._first[moved]].sum(axis=0)
