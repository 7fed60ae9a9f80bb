"""The search for a selection: relaxation, rounding, swaps, then branching on a core."""

import numpy as np

from matchwright.solvers.anytime import Choice, Search, work
from matchwright.solvers.arrays import Bools, Floats, Ints, dense, smallest
from matchwright.solvers.problems.rows import DENSE_ROWS, Rows
from matchwright.solvers.run import Run
from matchwright.solvers.selection import simplex
from matchwright.solvers.selection.problem import Selection, capacity
from matchwright.solvers.selection.relaxation import Relaxation, Simplex
from matchwright.solvers.selection.repair import repair

BUDGET = 4
_SWAPS, _SWAP_ROWS, _NODES, _BRANCH_ENTRIES = 300, 1000, 25, 30_000
# Within this gap a first, small core seldom gains a unit, and takes longer than all the rest.
_CLOSE = 0.002
# The effort from which the backend is called: for the whole problem, and within a subproblem.
_BACKEND_FROM = {True: BUDGET, False: BUDGET + 2}


class ItemSearch(Search):
    """Solves `problem` on the positions `items`, with `extra` rows on those."""

    def __init__(self, problem: Selection, items: Ints, extra: Rows | None = None) -> None:
        self._whole, self._items, self._extra = problem, items, extra
        self._state: tuple[Selection, Relaxation] | None = None
        self.upper = int(
            capacity(problem.treated[items], problem.strata[items], problem.ratio).sum()
            if problem.arms is None
            else problem.capacity.sum()
        )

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
        return self._items[_undecided(self._state[1], size, size, run)[0]]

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
        named = run.top and run.backend is not None
        if named and effort == 1:
            self._call_backend(problem, relaxed, 0, run)
        # A swap looks at every row, so under thousands of them the backend is the cheaper search.
        if effort > 1 and run.top and len(problem.rows) > _SWAP_ROWS:
            close = effort <= BUDGET and self.upper <= self.lower * (1 + _CLOSE)
            self._call_backend(problem, relaxed, 0 if close else effort - 2, run)
            if self.best is not None:
                return
        self._swap(problem, relaxed, effort, run)
        if effort > 1 and not named:
            self._branch(problem, relaxed, effort, run)
        if effort >= _BACKEND_FROM[run.top] or (named and effort > 1 and self.best is None):
            self._call_backend(problem, relaxed, max(effort - _BACKEND_FROM[run.top], 0), run)

    def _offer(self, problem: Selection, chosen: Bools) -> None:
        if problem.size(chosen) > self.lower:
            self.lower, self.best = problem.size(chosen), Choice(self._items[chosen])

    def _swap(self, problem: Selection, relaxed: Relaxation, effort: int, run: Run) -> None:
        def reach(size: int, width: int) -> bool:
            chosen = repair(problem, relaxed, size, work(_SWAPS, effort), width, run)
            if chosen is not None:
                self._offer(problem, chosen)
            return chosen is not None

        # A narrow core suits a tight relaxation, a wide one a degenerate relaxation.
        widths = [1] if effort < 3 else [1, 2 ** min(effort - 2, 6)]
        # Without a match, walk down from the bound in growing strides; with one, climb.
        size = int(self.upper)
        while self.best is None and size > 0 and not self.done(run):
            if any(reach(size, width) for width in widths) and effort == 1:
                if self.upper - size < 4:
                    return
                break
            size -= 1 + int(self.upper - size) // 3
        stride = max(1, int(self.upper - self.lower) // 8)
        while self.best is not None and stride > 0 and not self.done(run):
            size = int(min(self.lower + stride, self.upper))
            if not any(reach(size, width) for width in widths):
                stride //= 2

    def _branch(self, problem: Selection, relaxed: Relaxation, effort: int, run: Run) -> None:
        """Find a match as large as the bound, or rule that size out and try the next."""
        while not self.done(run) and len(problem.rows) <= DENSE_ROWS:
            size = int(self.upper)
            free, chosen = _undecided(relaxed, size, size, run)
            if len(free) * len(problem.rows) > _BRANCH_ENTRIES * 2 ** min(effort, 8):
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

    def _call_backend(self, problem: Selection, relaxed: Relaxation, step: int, run: Run) -> None:
        """Solve the integer program on a core that grows with `step`, up to the whole problem."""
        if self.done(run):
            return
        least, most = int(self.lower) + 1, int(self.upper)
        free, fixed = _undecided(relaxed, least, most, run)
        room = (100 + len(problem.rows)) * 2 ** min(step, 30)
        if not isinstance(problem.rows.matrix, np.ndarray):
            room *= 4  # sparse rows are mostly counts, which backends handle well
        whole = len(free) <= room
        if not whole and step == 0 and self.upper <= self.lower * (1 + _CLOSE):
            return
        if not whole:
            doubt = np.minimum(relaxed.x, 1 - relaxed.x)
            free = free[smallest((np.abs(relaxed.reduced) - doubt)[free], room)]
            fixed = relaxed.x > 0.5
            fixed[free] = False

        def decode(x: np.ndarray) -> Bools:
            chosen = fixed.copy()
            chosen[free] = x[:-1] > 0.5
            return chosen

        solution = run.solve_integer(
            problem.program(least, most, free, fixed),
            work(100, step + 1),
            lambda x: problem.holds(decode(x)),
        )
        if solution.x is not None:
            self._offer(problem, decode(solution.x))
        if whole and solution.status == "infeasible":
            self.upper = self.lower
        elif whole and solution.bound is not None:
            self.upper = int(max(self.lower, min(most, np.floor(solution.bound + 1e-4))))


def _undecided(relaxed: Relaxation, least: int, most: int, run: Run) -> tuple[Ints, Bools]:
    """Among matches of these sizes: the items that may go either way, and those always chosen."""
    relaxed.solve(most, run)
    room = relaxed.bound - least + simplex.SAFETY
    return np.flatnonzero(np.abs(relaxed.reduced) <= room), relaxed.reduced > max(room, 0.0)
