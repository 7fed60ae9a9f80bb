"""The core of a match on one score: an integer program on the items whose use is in doubt.

The free items cut the line into *stretches*. Within one, every gap's flow differs from its fixed
part by the same amount d, the free treated items less the free controls that are used before it. So
a stretch's cost is convex and piecewise linear in d, and each linear piece is a variable.

The variables are the free items, the running counts of those that are treated and of those that are
controls, the pieces, and a constant. With running counts, each of Hall's conditions for the caliper
has two terms.
"""

import numpy as np
from scipy import sparse

from matchwright.solvers.arrays import Bools, Floats, Ints, Matrix
from matchwright.solvers.lagrangian.line_dual import LineProblem
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import indicators
from matchwright.solvers.run import Run

# A stretch's flow may be this far from that of the known match, which limits the number of pieces.
_LEEWAY = 20


class LineCore:
    """The sorted positions `free` may change, and all others stay as the match `known` has them."""

    def __init__(self, task: LineProblem, known: Bools, free: Ints) -> None:
        self._task = task
        self._known = known
        self.free = free
        self._fixed = known.copy()
        self._fixed[free] = False
        line = task.line
        # Items with the same score share a site, so that tied items make no stretches.
        self._begins_site = np.r_[True, (task.gaps > 0)[:-1] | line.last[:-1]]
        sites = np.cumsum(self._begins_site)
        self._stretch = np.searchsorted(np.unique(sites[self.free]), sites, "right")
        """For each position, its stretch. The first comes before all free items."""
        self._count = int(self._stretch[-1]) + 1
        flow = self._flow(known)
        leeway = np.full(self._count, _LEEWAY)
        leeway[self._stretch[line.last]] = 0  # no pair may cross the end of a stratum
        self._least, self._most = flow - leeway, flow + leeway

    def _running(self, values: Floats) -> Floats:
        """Sum values of the free items up to each stretch."""
        return np.cumsum(np.bincount(self._stretch[self.free], values, self._count))

    def _flow(self, used: Bools) -> Floats:
        return self._running((self._task.signs * used)[self.free].astype(np.float64))

    def _pieces(self) -> tuple[Ints, Floats, Floats, Floats]:
        """Return the stretch, the start, the length and the slope of each linear piece."""
        task, every = self._task, np.arange(self._count)
        kinks = -np.cumsum(task.signs * self._fixed)
        kinks = np.clip(kinks, self._least[self._stretch], self._most[self._stretch])
        stretch = np.r_[self._stretch, every, every]
        kinks = np.r_[kinks, self._least, self._most]
        order = np.lexsort((kinks, stretch))
        stretch, kinks = stretch[order], kinks[order]
        passed = np.cumsum(np.r_[task.gaps, np.zeros(2 * self._count)][order])
        totals = np.bincount(self._stretch, task.gaps, self._count)
        slopes = 2 * (passed - (np.cumsum(totals) - totals)[stretch]) - totals[stretch]
        lengths = np.diff(kinks)
        real = np.flatnonzero((lengths > 0) & (np.diff(stretch) == 0))
        return stretch[real], kinks[real], lengths[real], slopes[real]

    def _hall(self, group: Bools) -> tuple[Matrix, Matrix, Floats]:
        """Return the rows under which the items of `group` have partners in reach above them.

        They are given as the terms in its own running counts, those in the others', and the limits.
        """
        line = self._task.line
        places = np.flatnonzero(self._begins_site & (line.reach > line.first))
        reach = line.reach[places]
        ours, theirs = (np.r_[0, np.cumsum(self._fixed & side)] for side in (group, ~group))
        room = theirs[places] - ours[reach]
        own, other = self._stretch[reach - 1], self._stretch[places - 1]
        can_bind = np.flatnonzero(room < self._running(group[self.free].astype(np.float64))[own])
        tightest = can_bind[np.argsort(room[can_bind], kind="stable")]
        kept = tightest[np.unique((own * self._count + other)[tightest], return_index=True)[1]]
        counts = sparse.eye_array(self._count, format="csr")
        return counts[own[kept]], -counts[other[kept]], room[kept].astype(np.float64)

    def _constraints(self, pieces: Ints) -> tuple[Matrix, Floats, Floats]:
        """Return the program's rows and their limits, given the stretch of each piece."""
        task, count = self._task, self._count
        treated = task.line.treated[self.free]
        same = sparse.eye_array(count)
        growth = same - sparse.eye_array(count, k=-1)
        where = self._stretch[self.free]
        by_treated, by_controls = self._hall(task.line.treated), self._hall(~task.line.treated)
        blocks = [
            [-indicators(where, treated, count), growth, None, None, sparse.csr_array((count, 1))],
            [-indicators(where, ~treated, count), None, growth, None, None],
            [None, same, -same, -indicators(pieces, 1, count), None],
            [sparse.csr_array(task.matrix[:, self.free]), None, None, None, None],
            [None, by_treated[0], by_treated[1], None, None],
            [None, by_controls[1], by_controls[0], None, None],
        ]
        equal, base = np.r_[np.zeros(2 * count), self._least], task.matrix @ self._fixed
        room = np.r_[by_treated[2], by_controls[2]]
        lower = np.r_[equal, task.low - base, np.full(len(room), -np.inf)]
        return sparse.block_array(blocks), lower, np.r_[equal, task.high - base, room]

    def _match(self, x: Floats) -> Bools:
        used = self._fixed.copy()
        used[self.free] = x[: len(self.free)] > 0.5
        return used

    def solve(self, unit: float, nodes: int, gap: float, run: Run) -> Bools | None:
        """Return the best match found in the core, if any.

        The backend starts from the known match if that is feasible, and counts costs in `unit`.
        """
        task, known, size = self._task, self._known, len(self.free)
        stretch, begins, lengths, slopes = self._pieces()
        chosen, treated = known[self.free] * 1.0, task.line.treated[self.free]
        filled = np.clip(self._flow(known)[stretch] - begins, 0, lengths)
        counts = np.r_[self._running(chosen * treated), self._running(chosen * ~treated)]
        start = np.r_[chosen, counts, filled, 1]
        cost = np.r_[-task.problem.total_penalty(1) * treated, np.zeros(len(counts)), slopes, 0]
        cost[-1] = task.cost(known) - cost @ start
        program = LinearProgram(
            cost / unit,
            *self._constraints(stretch),
            lower=np.r_[np.zeros(len(cost) - 1), 1],
            upper=np.r_[np.ones(size), np.full(len(counts), size), lengths, 1],
            integer=np.arange(len(cost)) < size,
        )
        is_feasible = program.violation(start) <= 1e-7
        solution = run.solve_integer(
            program,
            nodes,
            lambda x: task.holds(self._match(x)),
            start if is_feasible else None,
            gap,
        )
        return None if solution.x is None else self._match(solution.x)
