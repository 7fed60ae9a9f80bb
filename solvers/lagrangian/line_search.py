"""The closest pairs on one score whose items satisfy side constraints.

This is a core search (see `cores.driver`) in which no pair is ever listed. The Lagrangian dual
(`line_dual`) gives the bound, and a mixture of matches that satisfies the constraints. The mixture
is rounded, and some of its fractional items, with those that small changes to the node costs move,
are the core (`line_core`).
Lazy constraints, among them the caliper's, are added as they are violated.
"""

from collections.abc import Sequence

import numpy as np

from matchwright.solvers.arrays import Bools, Ints
from matchwright.solvers.cores.driver import DEFAULT_GAP, CoreSearch, Round, core_gap, search_cores
from matchwright.solvers.flows.line import Line
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.lagrangian.line_core import LineCore
from matchwright.solvers.lagrangian.line_dual import LineDual, LineProblem
from matchwright.solvers.outcome import Outcome, infeasible, solved, unknown
from matchwright.solvers.problems.rows import Rows, Separator
from matchwright.solvers.run import Run
from matchwright.solvers.selection.hall import Reach

# One ascent of the dual takes at most so many sweeps, over so many items in all.
_SWEEPS = 600
_SWEPT_ITEMS = 100_000_000
# Lazy rows are looked for after this many sweeps.
_SWEEPS_PER_CUT = 40
_PROBES = 12
_FIRST_CORE = 150
_FIRST_NODE_LIMIT = 20
# A core is solved again up to this many times while its match violates lazy rows.
_RETRIES = 3
# The mixture is rounded at this many thresholds.
_ROUNDINGS = 16
# Rounding n items misses a row by about the root of n. A core has this many times that to mend it.
_MENDING = 6
# Items are freed in runs of this many, since it takes neighbours to make a cheap exchange.
_RUN = 6
# These cores cannot raise the bound, so after this round another method should take over.
_LAST_ROUND = 4


def closest_on_line(
    problem: PairProblem,
    rows: Rows,
    lazy: Sequence[Separator],
    start: PairSolution | None,
    run: Run,
) -> Outcome[PairSolution]:
    """Return the closest pairs found that satisfy `rows` and `lazy`, as `start` must if given.

    The problem must lie on a `Line`. It must keep all treated items, or else have a ratio of 1 and
    a finite penalty.
    """
    search = LineSearch(problem.shuffled(run.seed), rows, lazy, run.seed)
    run.used.update(("native", "highs"))
    if start is not None:
        search.start_from(start)
    search_cores(search, run)
    if search.best is None:
        return infeasible() if search.is_infeasible else unknown()
    return solved(search.pairs(search.best, search.slack))


class LineSearch(CoreSearch):
    """`best` marks the positions of the cheapest match found that meets every constraint."""

    def __init__(
        self, problem: PairProblem, rows: Rows, lazy: Sequence[Separator], seed: int
    ) -> None:
        self._task = LineProblem(problem)
        self._task.add(rows)
        self._lazy = lazy
        self._reach = None
        if problem.metric.forbids and (line := Line.of(problem)) is not None:
            self._reach = Reach(line, problem.ratio, len(problem.strata))
        self._dual = LineDual(self._task, seed)
        self._noise = self._dual.typical / 10
        self._ceiling = problem.n_treated * problem.ratio * self._task.gaps.sum()
        self._ceiling += problem.total_penalty(problem.n_treated)
        """No match costs more."""
        self.best: Bools | None = None
        self.bound = 0.0

    def pairs(self, used: Bools, slack: float | None = None) -> PairSolution:
        line = self._task.line
        treated, controls = line.ends(used)
        return PairSolution(line.items[treated], line.items[controls], slack)

    def start_from(self, pairs: PairSolution) -> None:
        used = np.isin(self._task.line.items, np.r_[pairs.treated, pairs.control])
        self._dual.admit(used)
        self._offer(used)

    def _keeps_enough(self, used: Bools) -> bool:
        task = self._task
        return task.problem.penalty is not None or bool(used[task.line.treated].all())

    def _cuts(self, used: Bools) -> list[Rows]:
        """Return the lazy rows that a match violates."""
        items = np.unique(self._task.line.items[used])
        found = [separate(items) for separate in self._lazy] if len(items) else []
        return [rows for rows in found if rows is not None]

    def _offer(self, used: Bools) -> None:
        task = self._task
        if not (used.any() and self._keeps_enough(used) and task.holds(used)):
            return
        pairs = self.pairs(used)
        cost = float(task.problem.metric.paired(pairs.treated, pairs.control).sum())
        cost += task.problem.total_penalty(int(np.count_nonzero(task.line.treated & ~used)))
        if cost < self.cost and not self._cuts(used):
            self.best = used
            self.cost = cost

    def _add(self, cuts: list[Rows]) -> bool:
        """Add lazy rows to the problem, and return whether any were new."""
        new = [unseen for rows in cuts if len(unseen := self._task.unseen(rows))]
        for rows in new:
            self._task.add(rows)
        if new:
            self._dual.rebuild()
        return bool(new)

    def _mixture_cuts(self) -> list[Rows]:
        """Return Hall's conditions that the mixture violates, and the centre's lazy rows."""
        task, dual = self._task, self._dual
        cuts = self._cuts(dual.centre.used)
        if self._reach is not None:
            shares = dual.mixture() * task.share
            if (rows := self._reach.broken_by(task.line.items, shares)) is not None:
                cuts.append(rows)
        return cuts

    def relax(self, run: Run) -> None:
        dual = self._dual
        if not self._keeps_enough(dual.centre.used):
            self.bound = np.inf
            return
        self._offer(dual.centre.used)
        for sweep in range(1, 1 + min(_SWEEPS, _SWEPT_ITEMS // len(self._task.gaps))):
            above_every_match = dual.centre.value > self._ceiling * (1 + 1e-6) + dual.typical
            self.bound = np.inf if above_every_match else max(self.bound, dual.centre.value)
            self.report(run)
            if self.done(run) or (point := dual.step(run)) is None:
                return
            self._offer(point.used)
            left = dual.mixture_cost - dual.centre.value
            converged = dual.is_mixed and left <= DEFAULT_GAP / 5 * dual.mixture_cost
            wants_cuts = converged or sweep % _SWEEPS_PER_CUT == 0
            if wants_cuts and not self._add(self._mixture_cuts()) and converged:
                break
        self.bound = max(self.bound, dual.centre.value)

    def solve_core(self, current: Round, run: Run) -> None:
        for _ in range(1 + _RETRIES):
            if (used := self._best_in_core(current, run)) is None:
                break
            if not self._add(self._cuts(used)):
                self._offer(used)
                break
            self.relax(run)
        self.exhausted = current.number >= _LAST_ROUND

    def _best_in_core(self, current: Round, run: Run) -> Bools | None:
        """Mend a rounding of the mixture or, in every other round, improve the best match."""
        task, shares = self._task, self._dual.mixture()
        rng = np.random.default_rng(run.seed_for(current.number))
        if self.best is not None and current.number % 2:
            known = self.best
        else:
            roundings = (
                task.rounded(shares, level) for level in rng.uniform(0.01, 0.99, _ROUNDINGS)
            )
            known = min(roundings, key=task.violation)
        doubtful = np.flatnonzero(np.abs(shares - known) > 1e-6)
        size = current.core_size(_FIRST_CORE)
        wanted = current.core_size(max(_FIRST_CORE, int(_MENDING * np.sqrt(len(doubtful)))))
        free = np.union1d(_in_runs(doubtful, wanted, rng), self._probed(size, rng))
        if not len(free):
            return None
        nodes, gap = current.node_limit(_FIRST_NODE_LIMIT), core_gap(self, self.bound, run)
        return LineCore(task, known, free).solve(self._dual.typical, nodes, gap, run)

    def _probed(self, size: int, rng: np.random.Generator) -> Ints:
        """Return about `size` positions whose use changes when the node costs are shaken."""
        centre = self._dual.centre.used
        moved = np.zeros(len(centre), bool)
        for _ in range(_PROBES):
            changed = self._dual.perturbed(self._noise * rng.normal(size=len(centre))) != centre
            count = int(changed.sum())
            self._noise *= np.clip(size / 2 / max(count, 1), 0.1, 4)
            self._noise = min(self._noise, self._ceiling)
            if count <= size:
                moved |= changed
            if moved.sum() >= size:
                break
        return np.flatnonzero(moved)


def _in_runs(positions: Ints, count: int, rng: np.random.Generator) -> Ints:
    """Return about `count` of the positions, in runs that are spread evenly over them."""
    if len(positions) <= count:
        return positions
    period = len(positions) * _RUN / count
    return positions[(np.arange(len(positions)) + rng.uniform(0, period)) % period < _RUN]
