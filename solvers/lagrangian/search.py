"""The closest pairs whose items satisfy rows: multipliers for the bound, cores for the match."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from matchwright.solvers.arrays import Floats
from matchwright.solvers.flows.problem import RESOLUTION, PairProblem, PairSolution
from matchwright.solvers.flows.staged import StagedFlow
from matchwright.solvers.flows.twins import Twins
from matchwright.solvers.lagrangian.core import Core
from matchwright.solvers.lagrangian.dual import Dual, Point
from matchwright.solvers.problems.rows import TOLERANCE, Rows
from matchwright.solvers.run import Run

# The default work ends at this gap, or after so many cores; with no match, after some more.
CLOSE, _CORES, _MORE_CORES = 5e-4, 2, 2
_ASCENTS, _STEPS, _BOXES, _PROBES = 30, 20, 25, 6
# The first core lets about this many arcs move, and some more for each row that binds.
_MOVES, _MOVES_PER_ROW, _NODES = 300, 20, 50
# The best flow joins a core if that makes it at most so many times larger.
_START = 10
_PROVEN = 1e-8
Start = Callable[[], PairSolution | None]


class SideSearch:
    """Holds the `best` flow that keeps the rows, its `cost`, and a proven `bound`."""

    def __init__(self, flow: StagedFlow, rows: Rows, run: Run) -> None:
        self._flow, self._dual, self._run = flow, Dual(flow, rows), run
        self.best: Floats | None = None
        self.cost, self.bound = np.inf, 0.0
        problem = flow.problem
        self._ceiling = problem.n_treated * problem.ratio * problem.metric.ceiling
        self._ceiling += problem.fine(problem.n_treated)
        self._point = self._dual.at(np.zeros(len(self._dual.limit)))
        self._typical = self._point.value / problem.n_treated or flow.unit / RESOLUTION
        self._radius, self._noise = self._typical / 4, self._typical / 100

    @property
    def infeasible(self) -> bool:
        return self.bound > self._ceiling * (1 + 1e-6) + 1e-6 * self._typical

    @property
    def multipliers(self) -> tuple[Floats, float]:
        return self._dual.by_row(self._point.multipliers)

    @property
    def slack(self) -> float:
        slack = self.cost - self.bound
        return 0.0 if slack <= _PROVEN * self.bound else slack

    def _done(self) -> bool:
        near = self.best is not None and self._run.near(self.cost, self.slack)
        return near or self.infeasible or self._run.stopped

    def offer(self, x: Floats) -> None:
        holds = self._dual.excess(x).max(initial=0) <= TOLERANCE
        if holds and (cost := self._dual.cost(x)) < self.cost:
            self.best, self.cost = x, cost
            self._report()

    def _report(self) -> None:
        self._run.report(None if self.best is None else self.cost, min(self.bound, self.cost))

    def _prove(self, point: Point) -> float:
        """Price the missing arcs at `point`; return what they could gain."""
        self._point, bound = point, self._dual.bound(point)
        self.bound = max(self.bound, bound)
        self.offer(point.x)
        self._report()
        return point.value - bound

    def solve(self, fallback: Callable[[], Floats | None]) -> None:
        """`fallback` gives some flow that keeps the rows. It is asked for if a core has none."""
        self._prove(self._point)
        if not self._done():
            self._ascend()
        for step in itertools.count():
            spent = step >= _CORES + _MORE_CORES * (self.best is None)
            close = self.best is not None and self.slack <= CLOSE * self.cost
            enough = spent or (close and not self._flow.explicit)
            if self._done() or (enough and not self._run.open_ended):
                return
            self._round(step)
            lacking = step == 0 and self.best is None and not self._done()
            if lacking and (x := fallback()) is not None:
                self.offer(x)

    def _ascend(self) -> None:
        for _ in range(_ASCENTS):
            start, before = self._point.multipliers, self.bound
            point = self._dual.ascend(start, self._radius, _STEPS)
            gain = self._prove(point)
            moved = (np.abs(point.multipliers - start) / self._dual.scale).max(initial=0)
            if moved > 0.9 * self._radius:
                self._radius *= 4
            elif max(gain, self.bound - before) <= CLOSE / 2 * point.value:
                return
            else:
                self._radius = max(2 * moved, self._radius / 8)
            if self._done():
                return

    def _round(self, step: int) -> None:
        """Find the best whole flow within a core, which triples with each step."""
        moves = (_MOVES + _MOVES_PER_ROW * np.count_nonzero(self._point.multipliers)) * 3**step
        core = self._probed(moves, np.random.default_rng(self._run.seed_for(step)))
        self._surround(core)
        if self._done():
            return
        beyond, gap = (
            self.bound,
            (CLOSE if self._run.gap is None else min(CLOSE, self._run.gap)) / 2,
        )
        if self._flow.explicit or step > 0:
            beyond = self._complete(core, moves)
        gap *= beyond < self.cost * (1 - gap)
        start = self.best
        if start is not None and core.distance(start) <= _START * moves:
            core.admit(start)
        else:
            start = None
        x, within = core.solve(start, _NODES * 4 ** min(step, 12), gap, self._run)
        self.bound = max(self.bound, min(within, beyond))
        if x is not None:
            self.offer(x)

    def _probed(self, moves: int, rng: np.random.Generator) -> Core:
        """The arcs that change when the tolls are shaken: the cheap exchanges of every kind."""
        centre = self._dual.at(self._point.multipliers)
        core = Core(self._dual, centre.x, self._typical)
        for _ in range(_PROBES):
            noise = self._noise * rng.normal(size=len(self._flow.problem.items))
            x = self._dual.at(centre.multipliers, noise).x
            if (changed := np.count_nonzero(x != centre.x)) <= moves:
                core.admit(x)
            self._noise *= np.clip(moves / 3 / np.maximum(changed, 1), 0.1, 4)
            self._noise = min(self._noise, max(self._radius, self._typical))
        return core

    def _surround(self, core: Core) -> None:
        """Admit the flows at the core's own multipliers, until a mixture of them keeps the rows."""
        dual, centre, width = self._dual, self._point, self._noise / 2
        for _ in range(_BOXES):
            box = centre.multipliers + np.outer([-width, width], dual.scale)
            if (found := core.relax(np.maximum(box[0], 0), box[1], self._run)) is None:
                break
            core.admit((point := dual.at(found[0])).x)
            self.offer(point.x)
            holds = dual.excess(found[1]).max() <= 1e-6
            if point.value > centre.value:
                centre, width = point, width * (1 if holds else 2)
            if holds and dual.cost(found[1]) - centre.value <= CLOSE / 10 * centre.value:
                break
            if centre.value > self._ceiling:
                break
        self._prove(dual.at(centre.multipliers))

    def _complete(self, core: Core, moves: int) -> float:
        """Free the arcs of least reduced cost; return the least that moving any other can cost."""
        flow, rank = self._flow, len(self._flow.problem.items) + moves
        if rank > 4 * moves:  # as many arcs as there are items may have a reduced cost of 0
            return self.bound
        point = self._dual.at(self._point.multipliers)
        for _ in range(_PROBES):
            network = flow.costed(point.goal)
            price = np.abs(network.reduced(point.duals)) * flow.unit
            reach = np.partition(price, rank)[rank] if rank < len(price) else np.inf
            reach = min(reach, max(self.cost - point.value, 0.0) * (1 + 1e-6))
            if complete := self._dual.has_all_within(point, min(reach, self._ceiling)):
                break
        if not complete:
            return self.bound
        core.admit(point.x)
        for end in (network.lower, network.capacity):
            core.admit(np.where(price < reach, end, flow.padded(point.x)))
        return point.value + (reach if flow.explicit else min(reach, self._ceiling))


@dataclass(frozen=True, eq=False)
class Found:
    """The best pairs, if any, and a bound on their cost: inf if none exist."""

    pairs: PairSolution | None
    bound: float
    multipliers: tuple[Floats, float] | None = None
    """As `Dual.by_row` gives them."""


def closest_under(problem: PairProblem, rows: Rows, run: Run, start: Start) -> Found:
    """The best pairs found whose items keep `rows`.

    Goals before the distance are held at their optimum without the rows. `start` may give a match
    that keeps the rows.
    """
    problem = problem.shuffled(run.seed)
    marks = np.random.default_rng(0).random(len(rows)) @ rows.matrix
    twins = Twins(problem, marks[problem.items].round(12))
    merged = twins.merged if 2 * len(twins.merged.items) <= len(problem.items) else problem
    flow = StagedFlow(merged, problem.unit(), replace(run.helper(), backend=None))
    if flow.settle_priorities() is None or flow.optimize(flow.goals[-1]) is None:
        return Found(None, np.inf)
    search = SideSearch(flow, rows.take(merged.items), run)

    def fallback() -> Floats | None:
        if (pairs := start()) is None:
            return None
        ends = pairs.treated, pairs.control
        return flow.flow_of(
            *(merged.nodes(e if merged is problem else twins.kinds(e)) for e in ends)
        )

    search.solve(fallback)
    if search.best is None:
        return Found(None, np.inf if search.infeasible else search.bound)
    pairs = flow.decode(search.best, search.slack)
    pairs = pairs if merged is problem else twins.dealt(pairs)
    return Found(pairs, search.cost - search.slack, search.multipliers)
