"""The best sets of k controls or none on one score, by a dynamic program like sequence alignment.

Let f(i, j) be the least cost, less a reward for each set, within the first i treated items and the
first j controls. Since each set is a run of controls (windows.py),

    f(i, j) = min(f(i - 1, j), f(i, j - 1), f(i - 1, j - k) + cost(i, j - k + 1..j) - reward).

Only the cells in each treated item's window are computed. The costs of the runs have the Monge
property, so the least cost is convex in the number of sets, and a search on the reward, which is a
Lagrange multiplier, reaches any given number exactly.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from matchwright.solvers.arrays import Ints
from matchwright.solvers.run import Run
from matchwright.solvers.whole_sets import passes
from matchwright.solvers.whole_sets.windows import MOST_COST, NOISE, Chain, Windows

# The moves of this many cells are held at once. Earlier blocks are computed again when needed.
_BLOCK_CELLS = 2**27
_INFINITE = -1
# The first rewards rise by this factor, until there are enough sets.
_REWARD_GROWTH = 4
# A search for a number of sets takes about this many passes, so each may have fewer cells.
_PASSES = 8


class GaveUpError(Exception):
    """The run was stopped, or a pass would have had more cells than were allowed."""


@dataclass(frozen=True, eq=False)
class Alignment:
    """The dynamic program on some windows. Its methods may raise `GaveUpError`."""

    windows: Windows
    run: Run
    most_cells: float = np.inf

    def largest(self) -> Chain:
        """Return the cheapest match among those with the most sets, and then the most controls."""
        return self._solve(self.windows, _INFINITE, 0)

    def rewarded(self, reward: int, tie_reward: int = 0) -> Chain:
        """Return the match with the least cost, less `reward` for each set."""
        if reward >= MOST_COST:
            return self.largest()
        return self._solve(self.windows.within(reward), reward, tie_reward)

    def of_size(self, size: int) -> Chain:
        """Return the cheapest match of `size` sets, which must be possible."""
        if size == len(self.windows.earliest()):
            return self.largest()
        search = Alignment(self.windows, self.run, self.most_cells / _PASSES)
        fewer, more = search._bracket(size)
        while len(fewer) < size < len(more):
            middle = search.rewarded(*self._slope(fewer, more))
            if not len(fewer) < len(middle) < len(more):
                return _blend(fewer, more, size)
            fewer, more = (middle, more) if len(middle) < size else (fewer, middle)
        return fewer if len(fewer) == size else more

    def _bracket(self, size: int) -> tuple[Chain, Chain]:
        """Return best matches of at most and at least `size` sets. Small rewards are quickest."""
        windows = self.windows
        span = int(windows.controls.places.max() + windows.costs.max())
        reward = 1 + span // len(windows.controls.items)
        fewer = windows.earliest().only(np.arange(0))
        while windows.within(reward).cells < windows.cells:
            if len(found := self.rewarded(reward)) >= size:
                return fewer, found
            fewer, reward = found, reward * _REWARD_GROWTH
        return fewer, self.largest()

    def _slope(self, fewer: Chain, more: Chain) -> tuple[int, int]:
        """Return rewards whose match lies strictly between these two, unless costs are linear."""
        (low, low_noise), (high, high_noise) = map(self.windows.value, (fewer, more))
        steps = len(more) - len(fewer)
        reward, remainder = divmod(high - low, steps)
        if remainder:  # the reward was rounded down, so every set that just breaks even is taken
            return reward, NOISE * (len(self.windows.controls.items) + len(self.windows.costs))
        return reward, (high_noise - low_noise) // steps

    def _solve(self, windows: Windows, reward: int, tie_reward: int) -> Chain:
        if windows.cells * (1 + windows.most - windows.fewest) > self.most_cells:
            raise GaveUpError
        able = np.flatnonzero(windows.end - windows.first >= windows.fewest)
        treated = windows.treated
        columns = windows.first, windows.end, treated.places, windows.costs, treated.noise
        terms = np.array([windows.fewest, windows.most, reward, tie_reward])
        sets = _Table(windows, terms, self.run).solve(np.column_stack(columns)[able])
        matched = sets[:, 1] > 0
        return Chain(able[matched], sets[matched, 0], sets[matched, 1])


class _Table:
    """One pass of the program, in blocks of rows, with a checkpoint at the start of each."""

    def __init__(self, windows: Windows, terms: Ints, run: Run) -> None:
        self._windows = windows
        self._terms = terms
        self._run = run
        self._noise = np.r_[0, np.cumsum(windows.controls.noise)]
        self._values = np.zeros((len(self._noise), 3), np.int64)

    def solve(self, rows: Ints) -> Ints:
        """Return each row's first control and its number of controls."""
        sets = np.zeros((len(rows), 2), np.int64)
        cells = np.cumsum(rows[:, passes.END] - rows[:, passes.FIRST])
        edges = [*np.flatnonzero(np.diff(cells // _BLOCK_CELLS, prepend=-1)), len(rows)]
        checkpoints = []
        filled = 0
        for start, stop in pairwise(edges):
            live = slice(min(rows[start, passes.FIRST], filled), filled + 1)
            checkpoints.append((slice(start, stop), live, self._values[live].copy()))
            if stop < len(rows):
                self._advance(rows[start:stop], filled)
            filled = rows[stop - 1, passes.END]
        free = filled
        for block, live, values in reversed(checkpoints):
            self._values[live] = values
            moves = self._advance(rows[block], live.stop - 1)
            free = passes.trace(rows[block], self._windows.fewest, moves, free, sets[block])
        return sets

    def _advance(self, rows: Ints, filled: int) -> np.ndarray:
        if self._run.stopped:
            raise GaveUpError
        self._run.report()
        moves = np.empty((rows[:, passes.END] - rows[:, passes.FIRST]).sum(), np.uint8)
        places = self._windows.controls.places
        passes.advance(rows, places, self._noise, self._terms, self._values, filled, moves)
        return moves


def _blend(fewer: Chain, more: Chain, size: int) -> Chain:
    """Return a match of `size` sets that is best at a reward at which both of these are.

    Each set takes the later row and the later run of two sets that are aligned with it. The earlier
    ones form a second match, and by the Monge property the two cost no more than those given.
    """
    padding = np.full(size - len(fewer), -1)
    rows = np.maximum(more.rows[:size], np.r_[padding, fewer.rows])
    starts = np.maximum(more.starts[:size], np.r_[padding, fewer.starts])
    return Chain(rows, starts, more.sizes[:size])
