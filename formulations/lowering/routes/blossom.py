"""Optimal nonbipartite matching: the closest pairs within one group, before any treatment.

    minimize  the total distance within pairs
    such that no item is in two pairs, and there are n pairs, or else as many as possible.

This is a minimum-weight matching in a general graph, which Edmonds's blossom algorithm solves.
If each owner of several items may be used only once, the owners are the graph's vertices.
"""

from dataclasses import dataclass, replace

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
from matchwright.solvers.problems.metrics import Metric, Penalized, Points, Same
from matchwright.solvers.run import Run


@dataclass(frozen=True, eq=False)
class _Subgraph:
    """Items that can be paired apart from all others, and a matching of them to start from."""

    graph: OneGroup
    start: Ints


class BlossomPlan(DirectPlan):
    def __init__(self, model: Model, found: Closest, owners: Ints | None) -> None:
        super().__init__(model)
        self.found = found
        self._owners = owners
        self._strata = model.level.strata(model.exact)

    def attempt(self, items: Ints, run: Run) -> Outcome[Result]:
        run.require(Kind.INTEGER)
        # A fixed number of pairs is shared among the strata, and may leave twins unpaired.
        as_many_as_possible = self._wanted(items) is None
        twins = self._twins(items, run) if as_many_as_possible else Matched.unpaired(items[:0])
        parts = self._subgraphs(np.setdiff1d(items, twins.items), as_many_as_possible, run)
        if not parts and not len(twins.items):
            return infeasible()
        # Progress is shown only where the figures of one graph are those of the whole match.
        shows_progress = len(parts) == 1 and not self.found.agree
        inner = run if shows_progress else replace(run.helper(), gap=run.gap)
        matches = [twins]
        slack = 0.0
        for part in parts:
            if run.backend is None:
                edges, excess = closest_matching(part.graph, part.start, as_many_as_possible, inner)
            else:
                edges, excess = _by_backend(part.graph, part.start, run)
            matches.append(self._decode(part.graph, edges))
            slack += excess
        return solved(self._result(Matched.union(matches), slack, items))

    def _result(self, matched: Matched, slack: float, items: Ints) -> Result:
        """Return the result for a match whose total may exceed the optimum by `slack`."""
        total = float(self.found.metric.paired(matched.treated, matched.control).sum())
        slack = 0.0 if self.model.preferences else min(slack, total) * self.found.scale
        cost = float(evaluate(self.model, self.model.goals[-1].cost, matched, items)[0])
        return self.result(matched, cost, slack)

    def _wanted(self, items: Ints) -> int | None:
        """Return the number of pairs that the design asks for, or None for as many as possible."""
        return self.found.count_range(givens(self.model, *group_sizes(self.model, items)))[1]

    def _twins(self, items: Ints, run: Run) -> Matched:
        """Pair identical items at once. Under the triangle inequality, some optimum does so."""
        metric = self.found.metric
        if not isinstance(metric, Points) or metric.squared or run.backend is not None:
            return Matched.unpaired(items[:0])
        if self._owners is not None:
            items = items[np.bincount(self._owners)[self._owners[items]] == 1]
        strata = combine([self._strata, *self.found.agree], len(self.level))
        graph = OneGroup(shuffled(items, run.seed), strata, metric)
        return self._decode(graph, twin_pairs(graph))

    def _subgraphs(self, items: Ints, by_stratum: bool, run: Run) -> list[_Subgraph]:
        """Return the graphs to solve, each with a matching of the size wanted.

        The list is empty if the items cannot form that many pairs.
        """
        parts = self._largest_matchings(items, by_stratum, run)
        wanted = self._wanted(items)
        if sum(len(part.start) for part in parts) < (wanted or 1):
            return []
        return [_Subgraph(part.graph, part.start[:wanted]) for part in parts if len(part.start)]

    def _largest_matchings(self, items: Ints, by_stratum: bool, run: Run) -> list[_Subgraph]:
        """Return the graph of all the items or of each stratum, with a largest matching in it."""
        metric = self._metric(len(items))
        strata = self._strata
        parts = [items]
        if by_stratum and self._owners is None:
            parts = [items[stratum] for stratum in groups(strata[items], strata.max() + 1)]
        orders = [shuffled(part, run.seed) for part in parts if len(part)]
        graphs = [OneGroup(order, strata, metric, self._owners) for order in orders]
        return [_Subgraph(graph, largest_matching(graph, run)) for graph in graphs]

    def _metric(self, n_items: int) -> Metric:
        """Return the distance, plus a penalty for each near-exact column that differs."""
        metric = self.found.metric
        for codes in reversed(self.found.agree):
            # One more pair that agrees outweighs every distance, and every later agreement.
            penalty = n_items * metric.ceiling or 1.0
            metric = Penalized(metric, Points(codes[:, None].astype(np.float64)), 0.5, penalty)
        if self._owners is not None:
            metric = Penalized(metric, Same(self._owners), 0.5, np.inf)
        return metric

    def _decode(self, graph: OneGroup, edges: Ints) -> Matched:
        first, second = np.sort([graph.items[side] for side in graph.ends(edges)], axis=0)
        return Matched.of_pairs(first, second, self.model.own_metric.paired(first, second))

    def obstacle(self, items: Ints, run: Run) -> str:
        parts = self._largest_matchings(items, by_stratum=True, run=run)
        most = sum(len(part.start) for part in parts)
        remedy = f"Use n_pairs={most} or fewer, or loosen" if most else "Loosen"
        rules = "Exact or Caliper" if self._owners is None else "Exact, Caliper or AtMostOnce"
        return (
            f"The {len(items):,} {self.level.noun} can form at most {most:,} pairs. {remedy} any "
            f"{rules}."
        )

    def written_out(self, run: Run) -> Compiled:
        items = np.arange(len(self.level))
        parts = self._subgraphs(items, by_stratum=False, run=run)
        if not parts:
            raise InfeasibleError(self.obstacle(items, run))
        [whole] = parts
        graph = whole.graph
        edges = graph.everything()
        program = graph.program(edges, len(whole.start))
        return Compiled(program, lambda x: self._decode(graph, edges[x[: len(edges)] > 0.5]))


def _by_backend(graph: OneGroup, start: Ints, run: Run) -> tuple[Ints, float]:
    """Solve the integer program for the closest matching that is as large as `start`.

    Return its edges, and the most by which its cost can exceed the optimum.
    """
    if not graph.cost(start).any():
        return start, 0.0
    edges = graph.everything()
    solution = run.solve_program(graph.program(edges, len(start)))
    if solution.x is None or solution.objective is None:
        raise SolverError("No pairing was found in time. Set a longer time_limit, or use 'auto'.")
    slack = 0.0 if solution.status == "optimal" else solution.objective - (solution.bound or 0.0)
    return edges[solution.x[: len(edges)] > 0.5], slack
