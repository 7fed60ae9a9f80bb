"""The route for the closest pairs within one group."""

from dataclasses import replace

import numpy as np

from matchwright.engine.data.columns import combine
from matchwright.engine.execution.plan import DirectPlan
from matchwright.engine.match.matched import Matched, Result
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.engine.model.values import evaluate, givens, group_sizes
from matchwright.formulations.lowering.patterns.closest import Closest
from matchwright.solvers.arrays import Ints, groups, shuffled
from matchwright.solvers.backends.protocol import Kind
from matchwright.solvers.blossom.graph import OneGroup
from matchwright.solvers.blossom.matching import closest_matching, largest_matching, twin_pairs
from matchwright.solvers.errors import InfeasibleError, SolverError
from matchwright.solvers.outcome import Outcome, infeasible, solved
from matchwright.solvers.problems.metrics import Fined, Points
from matchwright.solvers.run import Run


class BlossomPlan(DirectPlan):
    def __init__(self, model: Model, found: Closest) -> None:
        super().__init__(model)
        self.found, self._strata = found, model.level.strata(model.exact)

    def _starts(
        self, items: Ints, split: bool, run: Run
    ) -> tuple[list[tuple[OneGroup, Ints]], int]:
        """The independent parts, each with a matching of the size wanted; and the largest size."""
        metric, strata = self.found.metric, self._strata
        for codes in reversed(self.found.agree):
            # One more pair that agrees outweighs every distance, and every later agreement.
            fine = len(items) * metric.ceiling or 1.0
            metric = Fined(metric, Points(codes[:, None].astype(np.float64)), 0.5, fine)
        parts = [items[at] for at in groups(strata[items], strata.max() + 1)] if split else [items]
        graphs = [OneGroup(shuffled(part, run.seed), strata, metric) for part in parts if len(part)]
        starts, count = (
            [(graph, largest_matching(graph, run)) for graph in graphs],
            self._count(items),
        )
        most = sum(len(start) for _, start in starts)
        return [(g, s[:count]) for g, s in starts if len(s) and most >= (count or 1)], most

    def _twins(self, items: Ints, run: Run) -> Matched:
        metric = self.found.metric
        if not isinstance(metric, Points) or metric.squared or run.backend is not None:
            return Matched.unpaired(items[:0])
        strata = combine([self._strata, *self.found.agree], len(self.level))
        graph = OneGroup(shuffled(items, run.seed), strata, metric)
        return self._decode(graph, twin_pairs(graph))

    def _count(self, items: Ints) -> int | None:
        return self.found.count_range(givens(self.model, *group_sizes(self.model, items)))[1]

    def attempt(self, items: Ints, run: Run) -> Outcome[Result]:
        run.require(Kind.INTEGER)
        maximal = self._count(items) is None
        twins = self._twins(items, run) if maximal else Matched.unpaired(items[:0])
        starts = self._starts(np.setdiff1d(items, twins.items), maximal, run)[0]
        if not starts and not len(twins.items):
            return infeasible()
        seen = (
            run if len(starts) == 1 and not self.found.agree else replace(run.helper(), gap=run.gap)
        )
        found = [
            closest_matching(graph, start, maximal, seen)
            if run.backend is None
            else _by_backend(graph, start, run)
            for graph, start in starts
        ]
        parts = [self._decode(g, e) for (g, _), (e, _) in zip(starts, found, strict=True)]
        top = Matched.union([twins, *parts])
        total = float(self.found.metric.paired(top.treated, top.control).sum())
        slack = min(sum(slack for _, slack in found), total) * self.found.scale
        cost = float(evaluate(self.model, self.model.goals[-1].cost, top, items)[0])
        return solved(self.result(top, cost, 0.0 if self.model.preferences else slack))

    def _decode(self, graph: OneGroup, edges: Ints) -> Matched:
        first, second = np.sort([graph.items[side] for side in graph.ends(edges)], axis=0)
        return Matched.of_pairs(first, second, self.model.own_metric.paired(first, second))

    def obstacle(self, items: Ints, run: Run) -> str:
        most = self._starts(items, True, run)[1]
        remedy = f"Use n_pairs={most} or fewer, or loosen" if most else "Loosen"
        return (
            f"The {len(items):,} {self.level.noun} can form at most {most:,} pairs. {remedy} any "
            "Exact or Caliper."
        )

    def written_out(self, run: Run) -> Compiled:
        items = np.arange(len(self.level))
        if not (starts := self._starts(items, False, run)[0]):
            raise InfeasibleError(self.obstacle(items, run))
        [(graph, start)] = starts
        edges = graph.everything()
        program = graph.program(edges, len(start))
        return Compiled(program, lambda x: self._decode(graph, edges[x[: len(edges)] > 0.5]))


def _by_backend(graph: OneGroup, start: Ints, run: Run) -> tuple[Ints, float]:
    if not graph.cost(start).any():
        return start, 0.0
    edges = graph.everything()
    solution = run.solve_program(graph.program(edges, len(start)))
    if solution.x is None or solution.objective is None:
        raise SolverError("No pairing was found in time. Set a longer time_limit, or use 'auto'.")
    slack = 0.0 if solution.status == "optimal" else solution.objective - (solution.bound or 0.0)
    return edges[solution.x[: len(edges)] > 0.5], slack
