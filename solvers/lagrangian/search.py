"""The closest pairs whose items satisfy side constraints, by Lagrangian relaxation and cores.

    minimize c @ x  over whole flows x  with  A @ x <= b

This is a core search (see `cores.driver`). The Lagrangian dual (see `dual`) gives the bound. A core
starts from the flow at the best multipliers, and frees three kinds of arcs:

1. those whose flow changes when the node costs are perturbed, which are the cheap exchanges;
2. those whose flow changes at nearby multipliers, until a mixture satisfies the side constraints;
3. where the core is large enough, those of least reduced cost, which can complete a proof.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from matchwright.solvers.arrays import Floats
from matchwright.solvers.cores.driver import (
    DEFAULT_GAP,
    ROUNDING,
    SMALL,
    STANDARD,
    Budget,
    CoreSearch,
    Round,
    core_gap,
    search_cores,
)
from matchwright.solvers.flows.problem import RESOLUTION, PairProblem, PairSolution
from matchwright.solvers.flows.staged import StagedFlow
from matchwright.solvers.flows.twins import Twins
from matchwright.solvers.lagrangian.core import FlowCore
from matchwright.solvers.lagrangian.dual import Dual, DualPoint
from matchwright.solvers.lagrangian.sample import balanced_sample, paired
from matchwright.solvers.outcome import Outcome, infeasible, solved, unknown
from matchwright.solvers.problems.rows import Rows
from matchwright.solvers.run import Run

# The dual is maximized within at most this many trust regions, with this many flows in each.
_ASCENTS = 30
_FLOWS_PER_ASCENT = 20
# The limits on the three steps that build a core.
_PROBES = 6
_BOX_STEPS = 25
_PRICING_ROUNDS = 6
# The first core frees about this many arcs, and more for each side constraint that binds.
_FIRST_CORE = 300
_ARCS_PER_ROW = 20
_FIRST_NODE_LIMIT = 50
# The best flow so far joins a core unless that would make the core this many times larger.
_START_GROWTH = 10
# Twins are merged if that leaves at most this share of the items. Ties make flows slow.
_MERGED_SHARE = 0.8
# By default the dual gets this much `Dual.work` for each item, counting at least so many items.
_WORK_PER_ITEM = 750
_FEWEST_ITEMS = 20_000
# So many ascents are exempt, since a sample chosen after fewer is poor and slow to pair.
_FIRST_ASCENTS = 2
# Beyond that work there is one core, if the last ascent left the dual within this share of settled.
_NEARLY_SETTLED = 2e-3
# Where cores are too dear, a sample is chosen and paired so many times, or until this gap.
_SAMPLES = 2
_SAMPLE_GAP = 0.01

Start = Callable[[], PairSolution | None]
"""Returns some match that satisfies the side constraints, if one is known. It may be slow."""


@dataclass(frozen=True, eq=False)
class ConstrainedPairs:
    """Pairs that satisfy the side constraints, and the multipliers that gave their bound."""

    pairs: PairSolution
    multipliers: tuple[Floats, float] | None = None
    """In the form that `Dual.by_row` returns."""


def closest_under(
    problem: PairProblem, rows: Rows, run: Run, start: Start
) -> Outcome[ConstrainedPairs]:
    """Return the closest pairs found whose items satisfy `rows`.

    The goals that come before the distance are held at their optimum without the rows. If the
    search finds no match, that of `start` is returned.
    """
    problem = problem.shuffled(run.seed)
    twins = _twins_worth_merging(problem, rows)
    merged = problem if twins is None else twins.merged
    flow = StagedFlow(merged, problem.unit(), replace(run.helper(), backend=None))
    if flow.settle_priorities().is_infeasible or flow.optimize(flow.goals[-1]) is None:
        return infeasible()

    def starting_flow() -> Floats | None:
        if (pairs := start()) is None:
            return None
        ends = [pairs.treated, pairs.control]
        if twins is not None:
            ends = [twins.kinds(items) for items in ends]
        return flow.flow_of(merged.nodes(ends[0]), merged.nodes(ends[1]))

    search = LagrangianSearch(flow, rows.take(merged.items), starting_flow)
    search_cores(search, run)
    if search.best is None:
        return _without_a_flow(problem, search, start())
    pairs = flow.decode(search.best, search.slack)
    if twins is not None:
        pairs = twins.dealt(pairs)
    return solved(ConstrainedPairs(pairs, search.multipliers))


def _twins_worth_merging(problem: PairProblem, rows: Rows) -> Twins | None:
    """Return the interchangeable items, if merging them makes the problem much smaller."""
    # Items with different columns almost surely differ on a random combination of the rows.
    marks = np.random.default_rng(0).random(len(rows)) @ rows.matrix
    twins = Twins(problem, marks[problem.items].round(12))
    return twins if len(twins.merged.items) <= _MERGED_SHARE * len(problem.items) else None


def _without_a_flow(
    problem: PairProblem, search: CoreSearch, known: PairSolution | None
) -> Outcome[ConstrainedPairs]:
    """Return the outcome of a search that found nothing, given any match that is `known`."""
    if known is not None:
        bound = None if search.is_infeasible else search.bound
        return solved(ConstrainedPairs(with_bound(problem, known, bound)))
    # Holding the earlier goals at their optimum may have cut off every match.
    restricted = problem.nested or problem.agree or problem.most_pairs_first
    return infeasible() if search.is_infeasible and not restricted else unknown()


def total_cost(problem: PairProblem, pairs: PairSolution) -> float:
    """Return the total distance of the pairs, plus the penalties for the treated items left out."""
    left_out = len(problem.treated) - len(pairs.treated) // problem.ratio
    distance = float(problem.metric.paired(pairs.treated, pairs.control).sum())
    return distance + problem.total_penalty(left_out)


def with_bound(problem: PairProblem, pairs: PairSolution, bound: float | None) -> PairSolution:
    """Return pairs that were found by other means, with the slack that a search's bound gives.

    They may fall short in a goal that comes before the distance, and then their slack is unknown.
    """
    if bound is None or problem.nested or problem.agree or problem.penalty == np.inf:
        return replace(pairs, slack=None)
    cost = total_cost(problem, pairs)
    return replace(pairs, slack=0.0 if cost <= bound * (1 + ROUNDING) else cost - bound)


class LagrangianSearch(CoreSearch):
    """`best` is the cheapest flow found that satisfies the side constraints.

    `fallback` is asked for such a flow if the first core holds none.
    """

    def __init__(self, flow: StagedFlow, rows: Rows, fallback: Callable[[], Floats | None]) -> None:
        problem = flow.problem
        self._flow = flow
        self._dual = Dual(flow, rows)
        self._fallback = fallback
        self.best: Floats | None = None
        self.bound = 0.0
        self._ceiling = problem.n_treated * problem.ratio * problem.metric.ceiling
        self._ceiling += problem.total_penalty(problem.n_treated)
        """No flow costs more."""
        self._point = self._dual.at(np.zeros(len(self._dual.limit)))
        self._typical = self._point.value / problem.n_treated or flow.unit / RESOLUTION
        """The cost of a typical treated item."""
        self._radius = self._typical / 4
        self._noise = self._typical / 100
        self._is_nearly_settled = False

    @property
    def budget(self) -> Budget:
        return SMALL if self._flow.explicit else STANDARD

    @property
    def multipliers(self) -> tuple[Floats, float]:
        return self._dual.by_row(self._point.multipliers)

    def _offer(self, x: Floats | None) -> None:
        if x is None or not self._dual.is_feasible(x):
            return
        if (cost := self._dual.cost(x)) < self.cost:
            self.best = x
            self.cost = cost

    def _raise_bound(self, bound: float) -> None:
        above_every_flow = bound > self._ceiling * (1 + 1e-6) + 1e-6 * self._typical
        self.bound = np.inf if above_every_flow else max(self.bound, bound)

    def _move_to(self, point: DualPoint, run: Run) -> float:
        """Take up a point and its bound. Return how much the missing arcs weakened that bound."""
        self._point = point
        bound = self._dual.bound(point)
        self._raise_bound(bound)
        self._offer(point.x)
        self.report(run)
        return point.value - bound

    def relax(self, run: Run) -> None:
        """Maximize the dual within a trust region, which moves and changes size as needed."""
        self._move_to(self._point, run)
        for ascent in range(_ASCENTS):
            work = np.inf if ascent < _FIRST_ASCENTS else self._allowed_work(run)
            if self.done(run) or self._dual.work > work:
                return
            start, bound_before = self._point.multipliers, self.bound
            point = self._dual.ascend(start, self._radius, _FLOWS_PER_ASCENT, work)
            missing = self._move_to(point, run)
            moved = (np.abs(point.multipliers - start) / self._dual.scale).max(initial=0)
            unsettled = max(missing, self.bound - bound_before)
            self._is_nearly_settled = unsettled <= _NEARLY_SETTLED * point.value
            if moved > 0.9 * self._radius:
                self._radius *= 4
            elif unsettled <= DEFAULT_GAP / 2 * point.value:
                return
            else:
                self._radius = max(2 * moved, self._radius / 8)

    def solve_core(self, current: Round, run: Run) -> None:
        has_work = self._dual.work <= self._allowed_work(run)
        if has_work or (current.number == 0 and self._is_nearly_settled):
            self._solve_on_arcs(current, run)
        if self._dual.work > self._allowed_work(run):
            self._choose_samples(run)
            self.exhausted = True
        is_last_chance = current.number == 0 or self.exhausted
        if is_last_chance and not (self.has_solution or self.is_infeasible or run.stopped):
            self._offer(self._fallback())

    def _allowed_work(self, run: Run) -> float:
        items = max(len(self._flow.problem.items), _FEWEST_ITEMS)
        return np.inf if run.open_ended else _WORK_PER_ITEM * items

    def _choose_samples(self, run: Run) -> None:
        """Choose a sample by the node potentials and pair it, for as long as that gains enough."""
        point: DualPoint | None = self._point
        for _ in range(_SAMPLES):
            is_close = self.has_solution and self.slack <= _SAMPLE_GAP * self.cost
            if point is None or is_close or self.done(run):
                return
            sample = balanced_sample(self._dual, point, self._typical, run)
            point = None if sample is None or run.stopped else paired(self._dual, sample)
            self._offer(None if point is None else point.x)

    def _solve_on_arcs(self, current: Round, run: Run) -> None:
        binding = int(np.count_nonzero(self._point.multipliers))
        size = current.core_size(_FIRST_CORE + _ARCS_PER_ROW * binding)
        core = self._perturbed_core(size, np.random.default_rng(run.seed_for(current.number)))
        self._admit_nearby_flows(core, run)
        if self.done(run):
            return
        outside = self.bound
        if self._flow.explicit or current.number > 0:
            outside = self._admit_cheap_arcs(core, size)
        start = None
        if self.best is not None and core.arcs_outside(self.best) <= _START_GROWTH * size:
            start = self.best
            core.admit(start)
        nodes = current.node_limit(_FIRST_NODE_LIMIT)
        x, inside = core.solve(start, nodes, core_gap(self, outside, run), run)
        self._raise_bound(min(inside, outside))
        self._offer(x)

    def _perturbed_core(self, size: int, rng: np.random.Generator) -> FlowCore:
        """Return a core of the arcs whose flow changes under random changes to the node costs."""
        centre = self._dual.at(self._point.multipliers)
        core = FlowCore(self._dual, centre.x, self._typical)
        for _ in range(_PROBES):
            noise = self._noise * rng.normal(size=len(self._flow.problem.items))
            x = self._dual.at(centre.multipliers, noise).x
            changed = int(np.count_nonzero(x != centre.x))
            if changed <= size:
                core.admit(x)
            # Aim for each probe to change a third of the arcs that the core may free.
            self._noise *= np.clip(size / 3 / max(changed, 1), 0.1, 4)
            self._noise = min(self._noise, max(self._radius, self._typical))
        return core

    def _admit_nearby_flows(self, core: FlowCore, run: Run) -> None:
        """Admit the flows at the core's own best multipliers, until its relaxation is feasible.

        This is the boxstep method, and it refines the multipliers and the bound as well.
        """
        dual, centre = self._dual, self._point
        width = self._noise / 2
        for _ in range(_BOX_STEPS):
            least = np.maximum(centre.multipliers - width * dual.scale, 0)
            relaxed = core.relax(least, centre.multipliers + width * dual.scale, run)
            if relaxed is None or dual.work > 2 * self._allowed_work(run):
                break
            multipliers, mixture = relaxed
            point = dual.at(multipliers)
            core.admit(point.x)
            self._offer(point.x)
            feasible = dual.excess(mixture).max() <= 1e-6
            if point.value > centre.value:
                centre = point
                if not feasible:
                    width *= 2
            close = dual.cost(mixture) - centre.value <= DEFAULT_GAP / 10 * centre.value
            if (feasible and close) or centre.value > self._ceiling:
                break
        self._move_to(dual.at(centre.multipliers), run)

    def _admit_cheap_arcs(self, core: FlowCore, size: int) -> float:
        """Free the arcs of least reduced cost. Return a bound on flows that change any other."""
        flow = self._flow
        # As many arcs as there are items may have no reduced cost, and would swamp a small core.
        if len(flow.problem.items) > 3 * size:
            return self.bound
        count = len(flow.problem.items) + size
        point = self._dual.at(self._point.multipliers)
        for _ in range(_PRICING_ROUNDS):
            network = flow.costed(point.stage)
            reduced = np.abs(network.reduced(point.duals)) * flow.unit
            threshold = np.partition(reduced, count)[count] if count < len(reduced) else np.inf
            threshold = min(threshold, max(self.cost - point.value, 0.0) * (1 + 1e-6))
            if self._dual.has_all_below(point, min(threshold, self._ceiling)):
                break
        else:
            return self.bound
        core.admit(point.x)
        for limit in (network.lower, network.capacity):
            core.admit(np.where(reduced < threshold, limit, flow.padded(point.x)))
        return point.value + (threshold if flow.explicit else min(threshold, self._ceiling))
