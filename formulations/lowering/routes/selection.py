"""Cardinality matching: the largest sample that meets side constraints, paired afterwards.

    maximize  the number of matched treated items
    over      x in {0, 1} for each item
    such that each stratum has k chosen controls for each chosen treated item, and A x <= b.

If some pairs are forbidden, the sample must also be one that can be paired.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from matchwright.engine.execution.plan import SearchPlan, counts
from matchwright.engine.match.matched import Layers, Matched, Result
from matchwright.engine.model.expressions import TREATED
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.engine.model.values import givens, group_sizes, ruled
from matchwright.formulations.lowering.helpers.caliper_sets import CaliperSetsSearch
from matchwright.formulations.lowering.helpers.obstacles import count_obstacle
from matchwright.formulations.lowering.helpers.samples import (
    NOT_ONE_PROGRAM,
    paired_sample,
    pairing_metric,
    sample_problem,
)
from matchwright.formulations.lowering.helpers.side_constraints import (
    can_price,
    closest_pairs,
    of_size,
)
from matchwright.formulations.lowering.helpers.unlisted import UnlistedSearch
from matchwright.formulations.lowering.patterns.largest import Largest
from matchwright.solvers import thresholds
from matchwright.solvers.annealing import edges
from matchwright.solvers.annealing.graph import Bipartite
from matchwright.solvers.annealing.table import EdgeTable
from matchwright.solvers.anytime import Search, Together
from matchwright.solvers.arrays import Floats, Ints, shuffled
from matchwright.solvers.backends.protocol import Kind
from matchwright.solvers.balancing.balancer import Balancer
from matchwright.solvers.balancing.imbalance import Imbalance
from matchwright.solvers.balancing.walk import Subsample
from matchwright.solvers.errors import SpecError
from matchwright.solvers.flows.pricing import some_pairs
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.outcome import Outcome
from matchwright.solvers.problems.metrics import Metric
from matchwright.solvers.problems.rows import Requirement, Rows, stack
from matchwright.solvers.routing import ACCEPT, Route, Verdict, accepting, accepts_all, decline
from matchwright.solvers.run import Run
from matchwright.solvers.selection import items
from matchwright.solvers.selection.hall import Reach
from matchwright.solvers.selection.nonlinear import with_requirements
from matchwright.solvers.selection.problem import Selection

_NEIGHBOURS = 32
"""Where the allowed pairs are too many to list, balancing sees this many for each item."""


class SelectionPlan(SearchPlan):
    def __init__(self, model: Model, found: Largest, run: Run, strata: Ints | None = None) -> None:
        run.require(Kind.INTEGER)
        self.model = model
        self.level = model.level
        self.treated = model.level.treated
        self.ratio = model.shape.ratio
        self.agree = found.agree
        self.seed = run.seed
        self.strata = self.level.strata(model.exact) if strata is None else strata
        self._blocks = [item for item in found.requirements if isinstance(item, Rows)]
        self._nonlinear = [item for item in found.requirements if not isinstance(item, Rows)]
        self.requirements = [*self._blocks, *self._nonlinear]
        self.given = ruled(model)
        """The design's own distance, or zero, with its calipers."""
        goal = model.goals[0]
        self.maximizes = goal.sign < 0
        self.counts_size = (
            self.maximizes and goal.cost.factor(TREATED) == -1 and goal.cost.is_in("count")
        )
        self._prefers_closest = found.closest
        self._last: Matched | None = None
        lists_pairs = self.given.forbids and not self.has_many_pairs
        self.budget = edges.BUDGET if lists_pairs else items.BUDGET

    @cached_property
    def has_many_pairs(self) -> bool:
        """Whether some pairs are forbidden, and the others are too many for a variable each."""
        if not self.given.forbids or self.model.nested or self.model.within is not None:
            return False
        everyone = self.pairing(np.arange(len(self.level)), self.given)
        return everyone.allowed() > thresholds.LISTED_PAIRS

    @property
    def prefers_pairs(self) -> bool:
        """Whether the design says anything about which pairing is better."""
        return self.given.ceiling > 0 or bool(self.agree)

    @cached_property
    def metric(self) -> Metric:
        return pairing_metric(self.model)

    def attempt(self, items: Ints, run: Run) -> Outcome[Result]:
        """The search counts sets, and the objective is a multiple of that plus a constant."""
        goal = self.model.goals[0]
        known = givens(self.model, *group_sizes(self.model, items))
        shift = goal.cost.only("given").value(known.get)[0] / goal.cost.factor(TREATED)
        factor = goal.sign * goal.cost.factor(TREATED)

        def as_objective(found: Result) -> Result:
            assert found.bound is not None
            objective, bound = (factor * (size + shift) for size in (found.objective, found.bound))
            return Result(found.layers, objective, bound)

        return super().attempt(items, run.scaled(factor, shift)).map(as_objective)

    @cached_property
    def _selection(self) -> Selection:
        return Selection.of(self.treated, self.strata, self.ratio, self._blocks)

    @cached_property
    def _side_rows(self) -> Rows:
        return stack(self._blocks, len(self.level))

    def start(self, items: Ints) -> Search:
        return _first_search(ROUTES, SelectionTask(self, items, self.given))

    def start_within(self, members: Ints, metric: Metric) -> Search:
        """Return a search that lists the pairs, if `metric` forbids any, however many they are."""
        return _first_search(LISTING_ROUTES, SelectionTask(self, members, metric))

    @cached_property
    def halves(self) -> Sequence[Selection] | None:
        """The treated's and the controls' own problems, if no constraint joins them."""
        if self._nonlinear or self.model.nested:
            return None
        return self._selection.halves() or None

    def search_items(self, members: Ints, more: Sequence[Requirement] = ()) -> Search:
        """Return the search that takes no account of forbidden pairs."""

        def start(extra: Rows | None) -> Search:
            return items.ItemSearch(self._selection, members, extra)

        return with_requirements(start, [*self._nonlinear, *more], members, self.treated)

    def can_pair(self, chosen: Ints, run: Run) -> bool:
        return self._paired(chosen, run) is not None

    def edges(self, members: Ints, metric: Metric, some: Run | None = None) -> tuple[Ints, Ints]:
        """Return the allowed pairs as positions in `members`; given `some`, only near ones."""
        problem = self.pairing(members, metric)
        tails, heads = (
            problem.all_pairs() if some is None else some_pairs(problem, _NEIGHBOURS, some)
        )
        treated = self.treated[members]
        return np.flatnonzero(treated)[tails], np.flatnonzero(~treated)[heads]

    def search_edges(self, members: Ints, table: EdgeTable) -> Search:
        """Return the search for the heaviest set of the table's edges whose ends are balanced."""

        def start(extra: Rows | None) -> Search:
            rows = self._side_rows.take(members)
            rows = rows if extra is None else stack([rows, extra], len(members))
            return edges.EdgeSearch(table, members, self.treated[members], self.ratio or 1, rows)

        return with_requirements(start, self._nonlinear, members, self.treated)

    def ceiling(self, members: Sequence[Ints], tails: Ints, heads: Ints) -> np.ndarray:
        treated, controls = counts(members, tails, heads)
        if self.ratio is None:
            return treated + controls
        return np.minimum(treated, controls // self.ratio)

    def size(self, layers: Layers) -> float:
        chosen = layers[-1].items
        return len(chosen) if self.ratio is None else int(self.treated[chosen].sum())

    def pairing(self, chosen: Ints, metric: Metric) -> PairProblem:
        return sample_problem(self.model, chosen, metric, self.strata, self.agree)

    def pair(self, chosen: Ints, metric: Metric, run: Run) -> Matched | None:
        return paired_sample(self.pairing(chosen, metric), run)

    def _paired(self, chosen: Ints, run: Run) -> Matched | None:
        """Pair a sample. The search may have just asked about it, so the last answer is kept."""
        if (last := self._last) is not None and np.array_equal(last.items, np.sort(chosen)):
            return last
        matched = self.pair(chosen, self.metric, run)
        self._last = matched if self.has_many_pairs else None
        return matched

    def matched(self, chosen: Ints, run: Run) -> Matched:
        if not self.model.shape.paired or not len(chosen):
            return Matched.unpaired(chosen)
        matched = self._paired(chosen, run)
        assert matched is not None, "the search chooses only samples that can be paired"
        return matched

    def decode(self, search: Search, run: Run) -> Layers:
        assert search.best is not None
        chosen = search.best.items
        everyone = self.candidates()
        if not run.top or (self.balancer is None and not self._prefers_closest):
            return (self.matched(chosen, run),)
        if self.given.forbids or self.balancer is None:
            return self.rebalanced([(everyone, (self.matched(chosen, run),))], run)[0]
        run.announce("balancing")
        balancer = self.balancer
        undecided = search.undecided(run.unstoppable())
        parts = [self.part(everyone, chosen)]
        free = None if undecided is None else np.isin(parts[0].members, undecided)
        balancer.improve(parts, lambda k, now: balancer.free_step(parts[k], now, run, free))
        return (self.matched(parts[0].items, run),)

    @cached_property
    def balancer(self) -> Balancer | None:
        """The search for better balance; None if the design has no such preference."""
        if not (self.model.prefers_balance and (means := self.model.means)):
            return None
        return Balancer(self.treated, self.strata, self._side_rows, self._nonlinear, means)

    def part(self, members: Ints, chosen: Ints) -> Subsample:
        members = shuffled(members, self.seed)
        size = self.size((Matched.unpaired(chosen),))
        return Subsample(members, np.isin(members, chosen), int(size))

    def rebalanced(self, parts: list[tuple[Ints, Layers]], run: Run) -> list[Layers]:
        parts = [(self.candidates(members), layers) for members, layers in parts]
        if self._prefers_closest:
            return [(self._closest(members, layers[0], run),) for members, layers in parts]
        if (balancer := self.balancer) is None:
            return super().rebalanced(parts, run)
        samples = [self.part(members, layers[0].items) for members, layers in parts]

        def step(k: int, now: Imbalance) -> Subsample:
            if not self.given.forbids:
                return balancer.free_step(samples[k], now, run)
            members, matched = samples[k].members, self.matched(samples[k].items, run)
            order = np.argsort(members)
            pairs = order[np.searchsorted(members[order], [matched.treated, matched.control])]
            edges = np.array(self.edges(members, self.given, run if self.has_many_pairs else None))
            return balancer.paired_step(samples[k], pairs, edges, now, run)[0]

        run.announce("balancing")
        balancer.improve(samples, step)
        return [
            layers
            if np.array_equal(np.sort(sample.items), layers[0].items)
            else (self.matched(sample.items, run),)
            for sample, (_, layers) in zip(samples, parts, strict=True)
        ]

    def _closest(self, members: Ints, matched: Matched, run: Run) -> Matched:
        """Return a match of the same size with less distance, or else this one."""
        problem = of_size(self.pairing(members, self.metric), int(self.size((matched,))))
        needs = self.requirements
        quiet = replace(run.helper(), backend=None)
        start = PairSolution(matched.treated, matched.control)
        if (problem.penalty is not None and problem.ratio > 1) or not can_price(problem, needs):
            # Only the choice of controls is then a flow under linear rows.
            problem = replace(problem, treated=np.unique(matched.treated))
            problem = of_size(problem, len(problem.treated))
        outcome = closest_pairs(problem, needs, quiet, lambda: start)
        pairs = outcome.solution if outcome.is_solved else start

        def worth(own: PairSolution) -> list[float]:
            apart = [(codes[own.treated] != codes[own.control]).sum() for codes in self.agree]
            return [*apart, self.metric.paired(own.treated, own.control).sum()]

        best = min(start, pairs, key=worth)
        ends = best.treated, best.control
        return Matched.of_pairs(*ends, self.metric.plain.paired(*ends))

    def obstacle(self, items: Ints, run: Run) -> str:
        counting = count_obstacle(self.level, self.model.exact, self.ratio or 1)
        return counting or (
            f"No match of even one of the treated {self.level.noun} satisfies the design. "
            "Loosen a tolerance, a slack or a caliper, or drop a constraint; explain(design, "
            "study) says which."
        )

    def written_out(self, run: Run) -> Compiled:
        if self._nonlinear:
            raise SpecError(NOT_ONE_PROGRAM)
        n = len(self.level)
        ratio = self.ratio or 1
        first = 0  # the position of the items' variables, which follow any for pairs
        if self.given.forbids:
            tails, heads = self.edges(np.arange(n), self.given)
            graph = Bipartite(self.treated, tails, heads, ratio, self._side_rows)
            program, first = graph.program(np.full(len(tails), 1 / ratio)), len(tails)
        else:
            program = self._selection.program()
        upper = program.upper.copy()
        upper[first + np.flatnonzero(~self.eligible)] = 0
        program = program.replace(upper=upper)

        def decode(x: Floats) -> Matched:
            return self.matched(np.flatnonzero(x[first : first + n] > 0.5), run)

        return Compiled(program, decode)


@dataclass(frozen=True, eq=False)
class SelectionTask:
    """A search among `items` that may use no pair that `metric` forbids."""

    plan: SelectionPlan
    items: Ints
    metric: Metric

    @property
    def members(self) -> Ints:
        """The items in an order drawn by the seed, so that ids settle no tie."""
        return shuffled(self.items, self.plan.seed)


def _first_search(table: list[Route[SelectionTask, Search]], task: SelectionTask) -> Search:
    run = Run(seed=task.plan.seed)  # a search gets its real run with each step
    chosen = next(accepting(table, task, run))
    search = chosen.apply(task, run)
    search.route = chosen.name
    return search


def _accepts_unlisted(task: SelectionTask, run: Run) -> Verdict:
    if not task.plan.has_many_pairs:
        return decline("no pair is forbidden, or the allowed pairs are few")
    return ACCEPT


def _unlisted(task: SelectionTask, run: Run) -> Search:
    plan, members = task.plan, task.members
    reach = Reach.of(plan.pairing(members, task.metric))
    start = partial(plan.search_items, more=[] if reach is None else [reach])
    if reach is not None and reach.ratio > 1:
        relaxed: Search = CaliperSetsSearch(plan.pairing(members, task.metric), members, start)
    else:
        relaxed = start(members)
    listed = partial(plan.start_within, task.items, task.metric)
    problem = plan.pairing(members, plan.metric)
    return UnlistedSearch(relaxed, problem, plan.requirements, plan.can_pair, listed)


def _accepts_listed(task: SelectionTask, run: Run) -> Verdict:
    return ACCEPT if task.metric.forbids else decline("no pair is forbidden")


def _listed(task: SelectionTask, run: Run) -> Search:
    plan, members = task.plan, task.members
    tails, heads = plan.edges(members, task.metric)
    share_of_set = np.full(len(tails), 1 / (plan.ratio or 1))
    return plan.search_edges(members, EdgeTable(tails, heads, share_of_set))


def _accepts_halves(task: SelectionTask, run: Run) -> Verdict:
    return decline("a constraint joins the two groups") if task.plan.halves is None else ACCEPT


def _by_halves(task: SelectionTask, run: Run) -> Search:
    assert task.plan.halves is not None
    members = task.members
    sides = members[task.plan.treated[members]], members[~task.plan.treated[members]]
    return Together(list(map(items.ItemSearch, task.plan.halves, sides)))


def _on_items(task: SelectionTask, run: Run) -> Search:
    return task.plan.search_items(task.members)


LISTING_ROUTES: list[Route[SelectionTask, Search]] = [
    Route("search over the allowed pairs", _accepts_listed, _listed),
    Route("a search within each group", _accepts_halves, _by_halves),
    Route("search over units", accepts_all, _on_items),
]
ROUTES: list[Route[SelectionTask, Search]] = [
    Route("search over units, checked for pairing", _accepts_unlisted, _unlisted),
    *LISTING_ROUTES,
]
