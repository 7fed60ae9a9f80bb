"""The search for the largest selection of items that satisfies the side constraints.

    maximize the size s  over 0/1 vectors x  with  lower - margin * s <= A @ x <= upper + margin * s

This is cardinality matching. Each step of effort adds a stronger method:

0. The linear relaxation gives the bound.
1. Its solution is rounded, and repaired by swaps.
2. Compiled branch and bound finds a selection as large as the bound, or lowers the bound.
4. The backend solves a core, which then grows with each step up to the whole problem.

The steps are rounds of `cores.driver`, which `anytime.drive` takes one at a time, so that the
searches of many subproblems can be interleaved, saved and resumed.
"""

import numpy as np

from matchwright.solvers import thresholds
from matchwright.solvers.anytime import Choice, Search, work
from matchwright.solvers.arrays import Bools, Floats, Ints, dense, smallest
from matchwright.solvers.cores.driver import DEFAULT_SIZE_GAP, Round
from matchwright.solvers.problems.rows import Rows
from matchwright.solvers.run import Run
from matchwright.solvers.selection import simplex
from matchwright.solvers.selection.problem import Selection, capacity
from matchwright.solvers.selection.relaxation import Relaxation, Simplex
from matchwright.solvers.selection.repair import repair

BUDGET = 4
"""The default effort, at which the whole problem gets its first core."""
# A subproblem is one of many, so it gets its first core only at this effort.
_FIRST_CORE_IN_SUBPROBLEM = BUDGET + 2

# The swaps and the compiled branch-and-bound nodes at effort 1.
_SWAPS = 300
_NODES = 25
# The first core has an item for each row, and the spare ones on top.
_SPARE_ITEMS = 100
_FIRST_NODE_LIMIT = 100


class ItemSearch(Search):
    """The search for `problem` on the positions `items`, with `extra` rows on those."""

    def __init__(self, problem: Selection, items: Ints, extra: Rows | None = None) -> None:
        self._whole = problem
        self._items = items
        self._extra = extra
        self._state: tuple[Selection, Relaxation] | None = None
        if problem.arms is None:
            limits = capacity(problem.treated[items], problem.strata[items], problem.ratio)
        else:
            limits = problem.capacity
        self.upper = int(limits.sum())

    def rest(self) -> None:
        self._state = None

    def resume(self, lower: float, upper: float, best: Choice | None) -> bool:
        self.lower, self.upper, self.best = lower, upper, best
        return True

    def relaxed(self) -> Floats | None:
        return self._state[1].x if self._state and self.upper > 0 else None

    def undecided(self, run: Run) -> Ints | None:
        if self._state is None:
            return None
        size = int(self.lower)
        return self._items[_fix_by_reduced_costs(self._state[1], size, size, run)[0]]

    def improve(self, effort: int, run: Run) -> None:
        if self.done(run):
            return
        if self._state is None:
            part = self._whole.take(self._items, self._extra)
            self._state = part, Relaxation(part.rows, part.cost, run.seed)
        problem, relaxed = self._state
        run.used.add("native")
        self.upper = relaxed.largest(int(self.upper), run)
        if effort == 0 or self.done(run):
            return
        # A backend that the user named gets the first core at once, and replaces our branching.
        named = run.top and run.backend is not None
        if named and effort == 1:
            self._solve_core(problem, relaxed, Round(0), run)
        if effort > 1 and run.top and len(problem.rows) > thresholds.SWAP_ROWS:
            stays_small = effort <= BUDGET and self._is_close
            self._solve_core(problem, relaxed, Round(0 if stays_small else effort - 2), run)
            if self.best is not None:
                return
        self._swap(problem, relaxed, effort, run)
        if effort > 1 and not named:
            self._branch(problem, relaxed, effort, run)
        first_core = BUDGET if run.top else _FIRST_CORE_IN_SUBPROBLEM
        if effort >= first_core or (named and effort > 1 and self.best is None):
            self._solve_core(problem, relaxed, Round(max(effort - first_core, 0)), run)

    @property
    def _is_close(self) -> bool:
        return self.upper <= self.lower * (1 + DEFAULT_SIZE_GAP)

    def _offer(self, problem: Selection, chosen: Bools) -> None:
        if problem.size(chosen) > self.lower:
            self.lower = problem.size(chosen)
            self.best = Choice(self._items[chosen])

    def _swap(self, problem: Selection, relaxed: Relaxation, effort: int, run: Run) -> None:
        """Round and repair the relaxation at several sizes, looking for the largest that works."""
        # Few candidates suit a tight relaxation, and many suit a degenerate one.
        widths = [1] if effort < 3 else [1, 2 ** min(effort - 2, 6)]

        def reaches(size: int) -> bool:
            for width in widths:
                chosen = repair(problem, relaxed, size, work(_SWAPS, effort), width, run)
                if chosen is not None:
                    self._offer(problem, chosen)
                    return True
            return False

        # Without a selection, walk down from the bound in growing strides.
        size = int(self.upper)
        while self.best is None and size > 0 and not self.done(run):
            if reaches(size) and effort == 1 and self.upper - size < 4:
                return
            size -= 1 + int(self.upper - size) // 3
        # With one, climb toward the bound in shrinking strides.
        stride = max(1, int(self.upper - self.lower) // 8)
        while self.best is not None and stride > 0 and not self.done(run):
            if not reaches(int(min(self.lower + stride, self.upper))):
                stride //= 2

    def _branch(self, problem: Selection, relaxed: Relaxation, effort: int, run: Run) -> None:
        """Find a selection as large as the bound, or rule that size out and try the next."""
        while not self.done(run) and len(problem.rows) <= thresholds.DENSE_ROWS:
            size = int(self.upper)
            free, chosen = _fix_by_reduced_costs(relaxed, size, size, run)
            if len(free) * len(problem.rows) > thresholds.BRANCHING_ENTRIES * 2 ** min(effort, 8):
                return
            base = problem.rows.matrix @ chosen.astype(np.float64)
            core = Simplex(dense(problem.rows.matrix[:, free]), problem.cost[free], run.seed)
            core.set_ranges(*(limit - base for limit in problem.rows.limits(size)))
            status = core.branch(size - problem.cost[chosen].sum(), work(_NODES, effort), run)
            if status == simplex.FOUND:
                chosen[free] = core.x[: len(free)] > 0.5
                if problem.holds(chosen):
                    self._offer(problem, chosen)
            if status != simplex.EXHAUSTED:
                return
            self.upper = relaxed.largest(size - 1, run)

    def _solve_core(
        self, problem: Selection, relaxed: Relaxation, current: Round, run: Run
    ) -> None:
        """Ask the backend for a larger selection within a core.

        The bound falls only if the core holds every item that reduced costs leave undecided.
        """
        if self.done(run):
            return
        least, most = int(self.lower) + 1, int(self.upper)
        free, fixed = _fix_by_reduced_costs(relaxed, least, most, run)
        size = current.core_size(_SPARE_ITEMS + len(problem.rows))
        if not isinstance(problem.rows.matrix, np.ndarray):
            size *= 4  # Sparse rows are mostly counts, which backends handle well.
        complete = len(free) <= size
        if not complete:
            if current.number == 0 and self._is_close:
                return
            doubt = np.minimum(relaxed.x, 1 - relaxed.x)
            free = free[smallest((np.abs(relaxed.reduced) - doubt)[free], size)]
            fixed = relaxed.x > 0.5
            fixed[free] = False

        def decode(x: Floats) -> Bools:
            chosen = fixed.copy()
            chosen[free] = x[:-1] > 0.5
            return chosen

        solution = run.solve_integer(
            problem.program(least, most, free, fixed),
            current.node_limit(_FIRST_NODE_LIMIT),
            lambda x: problem.holds(decode(x)),
        )
        if solution.x is not None:
            self._offer(problem, decode(solution.x))
        if complete and solution.status == "infeasible":
            self.upper = self.lower
        elif complete and solution.bound is not None:
            self.upper = int(max(self.lower, min(most, np.floor(solution.bound + 1e-4))))


def _fix_by_reduced_costs(
    relaxed: Relaxation, least: int, most: int, run: Run
) -> tuple[Ints, Bools]:
    """Return the items that may go either way in selections of these sizes, and those always in.

    Going against an item's reduced cost lowers the bound by that much. If the bound would then be
    under `least`, the item is decided.
    """
    relaxed.solve(most, run)
    room = relaxed.bound - least + simplex.SAFETY
    return np.flatnonzero(np.abs(relaxed.reduced) <= room), relaxed.reduced > max(room, 0.0)
