"""The route for the largest sample: a 0/1 variable for each unit, and pairing afterwards."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from matchwright.engine.execution.plan import SearchPlan, counts
from matchwright.engine.matched import Layers, Matched, Result
from matchwright.engine.model.expressions import TREATED
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.engine.model.values import givens, group_sizes, ruled
from matchwright.formulations.lowering.obstacles import count_obstacle
from matchwright.formulations.lowering.samples import (
    NOT_ONE_PROGRAM,
    paired_sample,
    pairing_metric,
    sample_problem,
)
from matchwright.formulations.lowering.structure import Largest
from matchwright.solvers.annealing import edges
from matchwright.solvers.annealing.graph import Bipartite
from matchwright.solvers.annealing.table import EdgeTable
from matchwright.solvers.anytime import Search
from matchwright.solvers.arrays import Floats, Ints, shuffled
from matchwright.solvers.backends.protocol import Kind
from matchwright.solvers.balancing.balancer import Balancer
from matchwright.solvers.balancing.imbalance import Imbalance
from matchwright.solvers.balancing.walk import Part
from matchwright.solvers.errors import SpecError
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.problems.metrics import Metric
from matchwright.solvers.problems.rows import Rows, stack
from matchwright.solvers.run import Run
from matchwright.solvers.selection import items
from matchwright.solvers.selection.nonlinear import with_requirements
from matchwright.solvers.selection.problem import Selection


class SelectionPlan(SearchPlan):
    def __init__(self, model: Model, found: Largest, run: Run) -> None:
        run.require(Kind.INTEGER)
        self.model, self.level, self.treated = model, model.level, model.level.treated
        self.ratio, self.agree, self.seed = model.shape.ratio, found.agree, run.seed
        self.strata = self.level.strata(model.exact)
        self._blocks = [item for item in found.requirements if isinstance(item, Rows)]
        self._nonlinear = [item for item in found.requirements if not isinstance(item, Rows)]
        self.given = ruled(model)
        """The design's own distance, or zero, with its calipers."""
        goal = model.goals[0]
        self.maximizes = goal.sign < 0
        self.counts_size = (
            self.maximizes and goal.cost.factor(TREATED) == -1 and goal.cost.is_in("count")
        )
        self.budget = edges.BUDGET if self.given.forbids else items.BUDGET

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
        return self.start_within(items, self.given)

    def start_within(self, members: Ints, metric: Metric) -> Search:
        """The search, using no pair that `metric` forbids."""
        members = shuffled(members, self.seed)
        if not metric.forbids:
            return with_requirements(
                lambda extra: items.ItemSearch(self._selection, members, extra),
                self._nonlinear, members, self.treated,
            )  # fmt: skip
        tails, heads = self.edges(members, metric)
        share = np.full(len(tails), 1 / (self.ratio or 1))
        return self.search_edges(members, EdgeTable(tails, heads, share))

    def edges(self, members: Ints, metric: Metric) -> tuple[Ints, Ints]:
        """The pairs that may be formed, as positions in `members`."""
        tails, heads = self.pairing(members, metric).all_pairs()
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

    def _matched(self, chosen: Ints, run: Run) -> Matched:
        if not self.model.shape.paired or not len(chosen):
            return Matched.unpaired(chosen)
        matched = self.pair(chosen, self.metric, run)
        assert matched is not None, "the search chooses only samples that can be paired"
        return matched

    def decode(self, search: Search, run: Run) -> Layers:
        assert search.best is not None
        chosen, everyone = search.best.items, np.arange(len(self.level))
        if not run.top or self.balancer is None:
            return (self._matched(chosen, run),)
        if self.given.forbids:
            return self.rebalanced([(everyone, (self._matched(chosen, run),))], run)[0]
        balancer, undecided = self.balancer, search.undecided(run.unstoppable())
        parts = [self.part(everyone, chosen)]
        free = None if undecided is None else np.isin(parts[0].members, undecided)
        balancer.improve(parts, lambda k, now: balancer.free_step(parts[k], now, run, free))
        return (self._matched(parts[0].items, run),)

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
        if (balancer := self.balancer) is None:
            return super().rebalanced(parts, run)
        samples = [self.part(members, layers[0].items) for members, layers in parts]

        def step(k: int, now: Imbalance) -> Part:
            if not self.given.forbids:
                return balancer.free_step(samples[k], now, run)
            members, matched = samples[k].members, self._matched(samples[k].items, run)
            order = np.argsort(members)
            pairs = order[np.searchsorted(members[order], [matched.treated, matched.control])]
            edges = np.array(self.edges(members, self.given))
            return balancer.paired_step(samples[k], pairs, edges, now, run)[0]

        balancer.improve(samples, step)
        return [
            layers
            if np.array_equal(np.sort(sample.items), layers[0].items)
            else (self._matched(sample.items, run),)
            for sample, (_, layers) in zip(samples, parts, strict=True)
        ]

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

        def decode(x: Floats) -> Matched:
            return self._matched(np.flatnonzero(x[first : first + n] > 0.5), run)

        return Compiled(program, decode)
