"""The route for the largest sample: a 0/1 variable for each unit, and pairing afterwards."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from matchwright.engine.execution.plan import SearchPlan, counts
from matchwright.engine.match.matched import Layers, Matched, Result
from matchwright.engine.model.expressions import TREATED
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.engine.model.values import givens, group_sizes, ruled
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
from matchwright.formulations.lowering.structure import Largest
from matchwright.solvers.annealing import edges
from matchwright.solvers.annealing.graph import Bipartite
from matchwright.solvers.annealing.table import EdgeTable
from matchwright.solvers.anytime import Search, Together
from matchwright.solvers.arrays import Floats, Ints, shuffled
from matchwright.solvers.backends.protocol import Kind
from matchwright.solvers.balancing.balancer import Balancer
from matchwright.solvers.balancing.imbalance import Imbalance
from matchwright.solvers.balancing.walk import Part
from matchwright.solvers.errors import SpecError
from matchwright.solvers.flows.pricing import some_pairs
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.problems.metrics import Metric
from matchwright.solvers.problems.rows import Requirement, Rows, stack
from matchwright.solvers.run import Run
from matchwright.solvers.selection import items
from matchwright.solvers.selection.hall import Reach
from matchwright.solvers.selection.nonlinear import with_requirements
from matchwright.solvers.selection.problem import Selection

# Up to so many allowed pairs get a variable each; otherwise balancing sees some for each item.
LISTED, _SOME = 2000, 32


class SelectionPlan(SearchPlan):
    def __init__(self, model: Model, found: Largest, run: Run, strata: Ints | None = None) -> None:
        run.require(Kind.INTEGER)
        self.model, self.level, self.treated = model, model.level, model.level.treated
        self.ratio, self.agree, self.seed = model.shape.ratio, found.agree, run.seed
        self.strata = self.level.strata(model.exact) if strata is None else strata
        self._blocks = [item for item in found.requirements if isinstance(item, Rows)]
        self._nonlinear = [item for item in found.requirements if not isinstance(item, Rows)]
        self.given = ruled(model)
        """The design's own distance, or zero, with its calipers."""
        goal = model.goals[0]
        self.maximizes = goal.sign < 0
        self.counts_size = (
            self.maximizes and goal.cost.factor(TREATED) == -1 and goal.cost.is_in("count")
        )
        self._closer = found.closest
        self._last: Matched | None = None
        alone = self.given.forbids and not model.nested and model.within is None
        everyone = np.arange(len(self.level))
        self._unlisted = alone and self.pairing(everyone, self.given).allowed() > LISTED
        self.budget = edges.BUDGET if self.given.forbids and not self._unlisted else items.BUDGET

    @property
    def prefers_pairs(self) -> bool:
        """Whether the design says anything about which pairing is better."""
        return self.given.ceiling > 0 or bool(self.agree)

    @cached_property
    def metric(self) -> Metric:
        return pairing_metric(self.model)

    def attempt(self, items: Ints, run: Run) -> Result | None:
        goal = self.model.goals[0]
        factor = -goal.cost.factor(TREATED)
        known = givens(self.model, *group_sizes(self.model, items))
        shift = -goal.cost.only("given").value(known.get)[0] / factor
        found = super().attempt(items, run.scaled(-goal.sign * factor, shift))
        if found is None or found.bound is None:
            return found
        values = (-goal.sign * factor * (size + shift) for size in (found.objective, found.bound))
        return Result(found.layers, *values)

    @cached_property
    def _selection(self) -> Selection:
        return Selection.of(self.treated, self.strata, self.ratio, self._blocks)

    @cached_property
    def _side_rows(self) -> Rows:
        return stack(self._blocks, len(self.level))

    def start(self, items: Ints) -> Search:
        if not self._unlisted:
            return self.start_within(items, self.given)
        members = shuffled(items, self.seed)
        reach = Reach.of(self.pairing(members, self.given))
        needs, listed = (
            [*self._blocks, *self._nonlinear],
            partial(self.start_within, items, self.given),
        )

        def pairable(chosen: Ints, run: Run) -> bool:
            return self._paired(chosen, run) is not None

        relaxed = self._by_items(members, [] if reach is None else [reach])
        return UnlistedSearch(relaxed, self.pairing(members, self.metric), needs, pairable, listed)

    def _by_items(self, members: Ints, needs: list[Requirement]) -> Search:
        if not self._nonlinear and not self.model.nested and (halves := self._selection.halves()):
            sides = members[self.treated[members]], members[~self.treated[members]]
            return Together(list(map(items.ItemSearch, halves, sides)))
        return with_requirements(
            lambda extra: items.ItemSearch(self._selection, members, extra),
            [*self._nonlinear, *needs], members, self.treated,
        )  # fmt: skip

    def start_within(self, members: Ints, metric: Metric) -> Search:
        """The search, using no pair that `metric` forbids."""
        members = shuffled(members, self.seed)
        if not metric.forbids:
            return self._by_items(members, [])
        tails, heads = self.edges(members, metric)
        share = np.full(len(tails), 1 / (self.ratio or 1))
        return self.search_edges(members, EdgeTable(tails, heads, share))

    def edges(self, members: Ints, metric: Metric, some: Run | None = None) -> tuple[Ints, Ints]:
        """The pairs that may be formed, or `some` of them, as positions in `members`."""
        problem = self.pairing(members, metric)
        tails, heads = problem.all_pairs() if some is None else some_pairs(problem, _SOME, some)
        treated = self.treated[members]
        return np.flatnonzero(treated)[tails], np.flatnonzero(~treated)[heads]

    def search_edges(self, members: Ints, table: EdgeTable) -> Search:
        """The search for the heaviest set of the table's edges whose ends are balanced."""

        def start(extra: Rows | None) -> Search:
            rows = self._side_rows.take(members)
            rows = rows if extra is None else stack([rows, extra], len(members))
            return edges.EdgeSearch(table, members, self.treated[members], self.ratio or 1, rows)

        return with_requirements(start, self._nonlinear, members, self.treated)

    def ceiling(self, members: Sequence[Ints], tails: Ints, heads: Ints) -> np.ndarray:
        (cases, controls), ratio = counts(members, tails, heads), self.ratio
        return cases + controls if ratio is None else np.minimum(cases, controls // ratio)

    def size(self, layers: Layers) -> float:
        chosen = layers[-1].items
        return len(chosen) if self.ratio is None else int(self.treated[chosen].sum())

    def pairing(self, chosen: Ints, metric: Metric) -> PairProblem:
        return sample_problem(self.model, chosen, metric, self.strata, self.agree)

    def pair(self, chosen: Ints, metric: Metric, run: Run) -> Matched | None:
        return paired_sample(self.pairing(chosen, metric), run)

    def _paired(self, chosen: Ints, run: Run) -> Matched | None:
        """The search asks whether a sample can be paired, so the last answer is kept."""
        if (last := self._last) is not None and np.array_equal(last.items, np.sort(chosen)):
            return last
        matched = self.pair(chosen, self.metric, run)
        self._last = matched if self._unlisted else None
        return matched

    def matched(self, chosen: Ints, run: Run) -> Matched:
        if not self.model.shape.paired or not len(chosen):
            return Matched.unpaired(chosen)
        matched = self._paired(chosen, run)
        assert matched is not None, "the search chooses only samples that can be paired"
        return matched

    def decode(self, search: Search, run: Run) -> Layers:
        assert search.best is not None
        chosen, everyone = search.best.items, self.candidates()
        if not run.top or (self.balancer is None and not self._closer):
            return (self.matched(chosen, run),)
        if self.given.forbids or self.balancer is None:
            return self.rebalanced([(everyone, (self.matched(chosen, run),))], run)[0]
        run.announce("balancing")
        balancer, undecided = self.balancer, search.undecided(run.unstoppable())
        parts = [self.part(everyone, chosen)]
        free = None if undecided is None else np.isin(parts[0].members, undecided)
        balancer.improve(parts, lambda k, now: balancer.free_step(parts[k], now, run, free))
        return (self.matched(parts[0].items, run),)

    @cached_property
    def balancer(self) -> Balancer | None:
        """None where the design has no preference among samples of one size."""
        if not (self.model.prefers_balance and (means := self.model.means)):
            return None
        return Balancer(self.treated, self.strata, self._side_rows, self._nonlinear, means)

    def part(self, members: Ints, chosen: Ints) -> Part:
        members = shuffled(members, self.seed)
        size = self.size((Matched.unpaired(chosen),))
        return Part(members, np.isin(members, chosen), int(size))

    def rebalanced(self, parts: list[tuple[Ints, Layers]], run: Run) -> list[Layers]:
        parts = [(self.candidates(members), layers) for members, layers in parts]
        if self._closer:
            return [(self._closest(members, layers[0], run),) for members, layers in parts]
        if (balancer := self.balancer) is None:
            return super().rebalanced(parts, run)
        samples = [self.part(members, layers[0].items) for members, layers in parts]

        def step(k: int, now: Imbalance) -> Part:
            if not self.given.forbids:
                return balancer.free_step(samples[k], now, run)
            members, matched = samples[k].members, self.matched(samples[k].items, run)
            order = np.argsort(members)
            pairs = order[np.searchsorted(members[order], [matched.treated, matched.control])]
            edges = np.array(self.edges(members, self.given, run if self._unlisted else None))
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
        """A match as large as this one, and closer if one is found."""
        problem = of_size(self.pairing(members, self.metric), int(self.size((matched,))))
        needs, quiet = [*self._blocks, *self._nonlinear], replace(run.helper(), backend=None)
        start = PairSolution(matched.treated, matched.control)
        if (problem.penalty is not None and problem.ratio > 1) or not can_price(problem, needs):
            # Only the choice of controls is then a flow under linear rows.
            problem = replace(problem, treated=np.unique(matched.treated))
            problem = of_size(problem, len(problem.treated))
        pairs = closest_pairs(problem, needs, quiet, lambda: start)[0] or start

        def worth(own: PairSolution) -> list[float]:
            apart = [(codes[own.treated] != codes[own.control]).sum() for codes in self.agree]
            return [*apart, self.metric.paired(own.treated, own.control).sum()]

        ends = (pairs := min(start, pairs, key=worth)).treated, pairs.control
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
        n, first, ratio = len(self.level), 0, self.ratio or 1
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
