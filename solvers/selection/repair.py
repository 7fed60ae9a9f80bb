"""From a fractional point to a selection of a given size: round, then repair by swaps."""

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints, dense, ranks_within, smallest
from matchwright.solvers.problems.rows import TOLERANCE
from matchwright.solvers.run import Run
from matchwright.solvers.selection.problem import Selection
from matchwright.solvers.selection.relaxation import Relaxation
from matchwright.solvers.selection.swaps import standardize, swap_search

_WINDOW, _LEAST_CORE, _MOST_CORE = 60, 40, 3000
# Matrix entries that one call to the kernel may touch, so that a stop is noticed in time.
_SLICE = 500_000_000


def repair(
    problem: Selection, relaxed: Relaxation, size: int, swaps: int, width: int, run: Run
) -> Bools | None:
    """A selection of exactly `size`, if `swaps` swaps find one. `width` widens the core."""
    relaxed.solve(size, run)
    room = relaxed.bound - size
    if room < -1e-6:
        return None
    cells, counts = _cells(problem, relaxed.x, size)
    order = np.lexsort((-(relaxed.x + relaxed.reduced), cells))
    place = ranks_within(cells[order]) - counts[cells[order]] + 0.5
    chosen = np.zeros(len(cells), dtype=bool)
    chosen[order[place < 0]] = True
    activity = problem.rows.matrix @ chosen.astype(np.float64)
    low, high = (limit - activity for limit in problem.rows.limits(size))
    if low.max() <= TOLERANCE and high.min() >= -TOLERANCE:
        return chosen

    # The core holds the items near each cell's cut whose reduced cost is affordable.
    window = max(2, 2 * width * max(_WINDOW, len(problem.rows)) // max(len(counts), 2))
    core = order[np.abs(place) < window]
    price = np.abs(relaxed.reduced[core])
    affordable = int((price <= min(0.5 * width, 1.0) * room).sum())
    core = core[smallest(price, min(max(affordable, _LEAST_CORE * width), _MOST_CORE))]
    own, state, swaps = cells[core], chosen[core], min(swaps, len(core) ** 3)
    starts = np.flatnonzero(np.concatenate([[True], own[1:] != own[:-1], [True]]))
    matrix, columns = problem.rows.matrix, np.empty((len(core), len(low)))
    rows = matrix.take(core, axis=1) if isinstance(matrix, np.ndarray) else dense(matrix[:, core])
    if not (count := standardize(rows, starts, state, relaxed.duals, low, high, columns)):
        return None
    columns, low, high = np.ascontiguousarray(columns[:, :count]), low[:count], high[:count]
    per_call = max(100, _SLICE // max(columns.size, 1))
    for done in range(0, swaps, per_call):
        seed = run.seed_for(size, swaps, done)
        if swap_search(columns, low, high, starts, state, min(per_call, swaps - done), seed):
            chosen[core] = state
            return chosen if problem.holds(chosen) else None
        if run.stopped:
            break
    return None


def _cells(problem: Selection, x: Floats, size: int) -> tuple[Ints, Ints]:
    """Each item's cell, and how many to choose from each cell."""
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
