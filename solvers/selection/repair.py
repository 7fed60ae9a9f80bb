"""From the relaxation's fractional point to a selection of a given size: round, then repair.

Rounding takes the most favoured items of each cell, where a cell is one group within one stratum.
That gets the counts right, but it may violate side constraints. A tabu search (see `swaps`) then
exchanges items within cells, among the few candidates that were nearly rounded the other way.
"""

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints, dense, ranks_within, smallest
from matchwright.solvers.problems.rows import TOLERANCE
from matchwright.solvers.run import Run
from matchwright.solvers.selection.problem import Selection
from matchwright.solvers.selection.relaxation import Relaxation
from matchwright.solvers.selection.swaps import standardize, swap_search

# With two cells, the candidates come from at least this many places on each side of a cell's cut.
_WINDOW = 60
_FEWEST_CANDIDATES = 40
_MOST_CANDIDATES = 3000
# One call to the kernel touches at most this many matrix entries, so that a stop is soon noticed.
_ENTRIES_PER_CALL = 500_000_000


def repair(
    problem: Selection, relaxed: Relaxation, size: int, swaps: int, width: int, run: Run
) -> Bools | None:
    """Return a selection of exactly `size`, or None if this many `swaps` find none.

    `width` multiplies the number of candidates.
    """
    relaxed.solve(size, run)
    room = relaxed.bound - size
    if room < -1e-6:
        return None
    cells, counts = _counts_by_cell(problem, relaxed.x, size)
    order = np.lexsort((-(relaxed.x + relaxed.reduced), cells))
    past_cut = ranks_within(cells[order]) - counts[cells[order]] + 0.5
    chosen = np.zeros(len(cells), dtype=bool)
    chosen[order[past_cut < 0]] = True
    activity = problem.rows.matrix @ chosen.astype(np.float64)
    low, high = (limit - activity for limit in problem.rows.limits(size))
    if low.max() <= TOLERANCE and high.min() >= -TOLERANCE:
        return chosen

    window = max(2, 2 * width * max(_WINDOW, len(problem.rows)) // max(len(counts), 2))
    candidates = _affordable(order[np.abs(past_cut) < window], relaxed.reduced, room, width)
    starts = np.flatnonzero(np.r_[True, np.diff(cells[candidates]) != 0, True])
    state = chosen[candidates]
    columns = np.empty((len(candidates), len(low)))
    rows = _dense_columns(problem, candidates)
    count = standardize(rows, starts, state, relaxed.duals, low, high, columns)
    if not count:
        return None
    columns = np.ascontiguousarray(columns[:, :count])
    low, high = low[:count], high[:count]

    swaps = min(swaps, len(candidates) ** 3)
    per_call = max(100, _ENTRIES_PER_CALL // max(columns.size, 1))
    for done in range(0, swaps, per_call):
        seed = run.seed_for(size, swaps, done)
        if swap_search(columns, low, high, starts, state, min(per_call, swaps - done), seed):
            chosen[candidates] = state
            return chosen if problem.holds(chosen) else None
        if run.stopped:
            break
    return None


def _affordable(items: Ints, reduced: Floats, room: float, width: int) -> Ints:
    """Return those of `items` whose reduced cost fits in the `room` between size and bound."""
    losses = np.abs(reduced[items])
    count = int((losses <= min(0.5 * width, 1.0) * room).sum())
    return items[smallest(losses, min(max(count, _FEWEST_CANDIDATES * width), _MOST_CANDIDATES))]


def _dense_columns(problem: Selection, items: Ints) -> Floats:
    matrix = problem.rows.matrix
    return matrix.take(items, axis=1) if isinstance(matrix, np.ndarray) else dense(matrix[:, items])


def _counts_by_cell(problem: Selection, x: Floats, size: int) -> tuple[Ints, Ints]:
    """Return each item's cell, and how many items to choose from each cell.

    The sets are shared among the strata in proportion to `x`, by the largest remainder method.
    """
    if problem.ratio is None:
        return np.zeros(len(x), dtype=np.int64), np.array([size])
    most = problem.capacity
    sets = np.array([size])
    if len(most) > 1:
        share = np.bincount(problem.strata, np.clip(x, 0, 1) * problem.treated, len(most))
        share = share * (size / max(share.sum(), 1e-9))
        sets = np.minimum(np.floor(share + 1e-9).astype(np.int64), most)
        while (missing := size - sets.sum()) > 0:
            open_strata = np.flatnonzero(sets < most)
            sets[open_strata[smallest((sets - share)[open_strata], missing)]] += 1
    return problem.cells, np.outer(sets, problem.shares).ravel()
