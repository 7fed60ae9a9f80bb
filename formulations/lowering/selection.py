"""How cardinality matching compiles: a 0/1 variable for each unit, and pairing afterwards."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from matchwright.engine.distances import Mahalanobis
from matchwright.engine.level import Level
from matchwright.engine.matched import Layers, Matched
from matchwright.engine.protocols import Compiled, requirements, restricted
from matchwright.formulations.cardinality import Cardinality
from matchwright.formulations.obstacles import count_obstacle
from matchwright.formulations.pairs_plan import agreements
from matchwright.formulations.plans import SearchPlan, constraint_list, counts
from matchwright.solvers.arrays import Floats, Ints, shuffled
from matchwright.solvers.backend import Kind
from matchwright.solvers.errors import SpecError
from matchwright.solvers.metrics import Metric, Points
from matchwright.solvers.pairs.problem import PairProblem
from matchwright.solvers.pairs.solve import solve_pairs
from matchwright.solvers.rows import Rows, stack
from matchwright.solvers.run import Run
from matchwright.solvers.search import edges, items
from matchwright.solvers.search.balancing import Balancer
from matchwright.solvers.search.base import Search
from matchwright.solvers.search.graph import Graph
from matchwright.solvers.search.imbalance import Imbalance
from matchwright.solvers.search.nonlinear import with_requirements
from matchwright.solvers.search.selection import Selection
from matchwright.solvers.search.table import EdgeTable
from matchwright.solvers.search.walk import Part


class CardinalityPlan(SearchPlan):
    def __init__(self, design: Cardinality, level: Level, run: Run) -> None:
        run.require(Kind.INTEGER)
        self.design, self.level, self.treated = design, level, level.treated
        self.strata, self.seed = level.strata(design.exact), run.seed
        self._constraints = constraint_list("Cardinality", design.constraints)
        compiled = requirements(self._constraints, level, design.ratio)
        self._blocks = [item for item in compiled if isinstance(item, Rows)]
        self._nonlinear = [item for item in compiled if not isinstance(item, Rows)]
        self.agree = agreements(self._constraints, level)
        self._nothing = Points(np.zeros((len(level), 1)))
        base = self._nothing if design.distance is None else design.distance.bind(level)
        self.given = restricted(self._constraints, level, base)
        """The design's own distance, or zero, with its calipers."""
        self.budget = edges.BUDGET if self.given.forbids else items.BUDGET

    @property
    def prefers_pairs(self) -> bool:
        """Whether the design says anything about which pairing is better."""
        return self.given.ceiling > 0 or bool(self.agree)

    @cached_property
    def metric(self) -> Metric:
        # Paired units agree on the exact columns, which may have thousands of categories.
        columns = [c for c in self.design.covariates if c not in self.design.exact]
        columns += [c for c in self.design.exact if len(self.level.categories(c)[1]) <= 100]
        if self.design.distance is not None or not columns:
            return self.given
        return restricted(self._constraints, self.level, Mahalanobis(columns).bind(self.level))

    @cached_property
    def _selection(self) -> Selection:
        return Selection.of(self.treated, self.strata, self.design.ratio, self._blocks)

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
        share = np.full(len(tails), 1 / (self.design.ratio or 1))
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
            return edges.EdgeSearch(
                table, members, self.treated[members], self.design.ratio or 1, rows
            )

        return with_requirements(start, self._nonlinear, members, self.treated)

    def ceiling(self, members: Sequence[Ints], tails: Ints, heads: Ints) -> np.ndarray:
        (cases, controls), ratio = counts(members, tails, heads), self.design.ratio
        return cases + controls if ratio is None else np.minimum(cases, controls // ratio)

    def size(self, layers: Layers) -> float:
        chosen = layers[-1].items
        return len(chosen) if self.design.ratio is None else int(self.treated[chosen].sum())

    def pairing(self, chosen: Ints, metric: Metric) -> PairProblem:
        cases, controls = chosen[self.treated[chosen]], chosen[~self.treated[chosen]]
        return PairProblem(
            cases, controls, self.strata, metric, self.design.ratio or 1, agree=self.agree
        )

    def pair(self, chosen: Ints, metric: Metric, run: Run) -> Matched | None:
        """The best pairing of all of `chosen`, or None if forbidden pairs leave none."""
        pairs = solve_pairs(self.pairing(chosen, metric), replace(run.unhurried(), backend=None))
        if pairs is None:
            return None
        return Matched.of_pairs(
            pairs.treated, pairs.control, metric.plain.paired(pairs.treated, pairs.control)
        )

    def _matched(self, chosen: Ints, run: Run) -> Matched:
        if self.design.ratio is None or not self.design.pair or not len(chosen):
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
        balancer, undecided = self.balancer, search.undecided(run.unhurried())
        parts = [self.part(everyone, chosen)]
        free = None if undecided is None else np.isin(parts[0].members, undecided)
        balancer.improve(parts, lambda k, now: balancer.free_step(parts[k], now, run, free))
        return (self._matched(parts[0].items, run),)

    @cached_property
    def balancer(self) -> Balancer | None:
        """None where the design has no preference among samples of one size."""
        rules = self._constraints if self.design.prefer == "balance" else ()
        if not (means := [own for rule in rules if (own := rule.preference(self.level))]):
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
        counting = count_obstacle(self.level, self.design.exact, self.design.ratio or 1)
        return counting or (
            f"No match of even one of the treated {self.level.noun} satisfies the design. "
            "Loosen a tolerance, a slack or a caliper, or drop a constraint; explain(design, "
            "study) says which."
        )

    def written_out(self, run: Run) -> Compiled:
        if self._nonlinear:
            raise SpecError(
                "Weighted or free means without a target, and KSBalance(grid=None), are solved as "
                "a sequence of programs. To get one program, give a target or a grid."
            )
        n, first, ratio = len(self.level), 0, self.design.ratio or 1
        if self.given.forbids:
            tails, heads = self.edges(np.arange(n), self.given)
            graph = Graph(self.treated, tails, heads, ratio, self._side_rows)
            program, first = graph.program(np.full(len(tails), 1 / ratio)), len(tails)
        else:
            program = self._selection.program()

        def decode(x: Floats) -> Matched:
            return self._matched(np.flatnonzero(x[first : first + n] > 0.5), run)

        return Compiled(program, decode)
