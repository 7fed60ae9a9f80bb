"""Pairs formed before randomization."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from matchwright.engine.arguments import whole
from matchwright.engine.distances import Distance
from matchwright.engine.level import Level
from matchwright.engine.matched import Matched, Result
from matchwright.engine.protocols import Compiled, Constraint, Formulation, restricted
from matchwright.engine.sets import whole_clusters
from matchwright.formulations.closeness import NearExact, pair_constraints
from matchwright.formulations.pairs import Constraints
from matchwright.formulations.plans import constraint_list
from matchwright.solvers.arrays import Ints, groups, shuffled
from matchwright.solvers.backend import Kind
from matchwright.solvers.errors import InfeasibleError, SolverError, SpecError, listing
from matchwright.solvers.metrics import Fined, Metric, Points
from matchwright.solvers.run import Run

if TYPE_CHECKING:
    from matchwright.solvers.nonbipartite import Graph


@dataclass(frozen=True)
class Pairing(Formulation):
    """The closest pairs of clusters, or of units where there are none, for `randomize`.

    It forms `n_pairs` pairs, by default as many as possible, and chooses who is left out. A
    treatment in the study is ignored.
    """

    distance: Distance
    constraints: Constraints = ()
    n_pairs: int | None = None

    two_groups = False

    def __post_init__(self) -> None:
        if not isinstance(self.distance, Distance):
            raise SpecError(
                f"Pairing: distance must be such as Mahalanobis([...]), not {self.distance!r}."
            )
        self._set(
            constraints=pair_constraints("Pairing", self.constraints, NearExact),
            n_pairs=None if self.n_pairs is None else whole("Pairing: n_pairs", self.n_pairs),
        )

    def _metric(self, level: Level) -> Metric:
        return restricted(self._rules, level, self.distance.bind(level))

    @property
    def _rules(self) -> tuple[Constraint, ...]:
        return constraint_list("Pairing", self.constraints)

    def _starts(
        self, level: Level, metric: Metric, split: bool, seed: int = 0
    ) -> list[tuple["Graph", Ints]]:
        """The independent parts, each with a matching of the size wanted."""
        # Imported here because it loads scipy.
        from matchwright.solvers.nonbipartite import Graph, largest

        for rule in reversed([rule for rule in self._rules if isinstance(rule, NearExact)]):
            # One more pair that agrees outweighs every distance, and every later NearExact.
            fine = len(level) * metric.ceiling or 1.0
            codes = level.strata(rule.covariates).astype(np.float64)
            metric = Fined(metric, Points(codes[:, None]), 0.5, fine)
        strata = level.strata(self.exact)
        parts = groups(strata, strata.max() + 1) if split else [np.arange(len(level))]
        graphs = [Graph(shuffled(items, seed), strata, metric) for items in parts]
        starts = [(graph, largest(graph)) for graph in graphs]
        if (most := sum(len(start) for _, start in starts)) < (self.n_pairs or 1):
            remedy = f"Use n_pairs={most} or fewer, or loosen" if most else "Loosen"
            raise InfeasibleError(
                f"The {len(level):,} {level.noun} can form at most {most:,} pairs. "
                f"{remedy} any Exact or Caliper."
            )
        return [(graph, start[: self.n_pairs]) for graph, start in starts if len(start)]

    def compile(self, level: Level) -> Compiled:
        [(graph, start)] = self._starts(level, self._metric(level), split=False)
        edges = graph.everything()
        return Compiled(
            graph.program(edges, len(start)), lambda x: _decode(graph, edges[x[: len(edges)] > 0.5])
        )

    def solve(self, level: Level, run: Run) -> Result:
        from matchwright.solvers.nonbipartite import closest

        run.require(Kind.INTEGER)
        metric, maximal = self._metric(level), self.n_pairs is None
        starts = self._starts(level, metric, split=maximal, seed=run.seed)
        run.start_clock()
        found = [
            closest(graph, start, maximal, run)
            if run.backend is None
            else _by_backend(graph, start, run)
            for graph, start in starts
        ]
        top = Matched.union([_decode(g, e) for (g, _), (e, _) in zip(starts, found, strict=True)])
        objective = float(metric.paired(top.treated, top.control).sum())
        bound = max(objective - sum(slack for _, slack in found), 0.0)
        return Result(whole_clusters(level, top), objective, bound)

    def remarks(self, level: Level, matched: Matched) -> Iterator[str]:
        if left := level.ids.delete(matched.items).tolist():
            yield f"In no pair: the {level.noun} {listing(left, 20)}."

    def check(self, level: Level, matched: Matched) -> Iterator[str]:
        if not np.array_equal(np.sort(np.r_[matched.treated, matched.control]), matched.items):
            yield f"not all {level.noun} are in exactly one pair"
        if self.n_pairs not in (None, len(matched.treated)):
            yield f"there are {len(matched.treated):,} pairs"
        yield from super().check(level, matched)


def _by_backend(graph: "Graph", start: Ints, run: Run) -> tuple[Ints, float]:
    edges = graph.everything()
    program = graph.program(edges, len(start))
    if not (unit := float(graph.cost(start).mean()) / 1e3):
        return start, 0.0
    solution = run.solve_program(program.replace(cost=np.minimum(program.cost / unit, 1e12)))
    if solution.x is None or solution.objective is None:
        raise SolverError("No pairing was found in time. Set a longer time_limit, or use 'auto'.")
    slack = 0.0 if solution.status == "optimal" else solution.objective - (solution.bound or 0.0)
    return edges[solution.x[: len(edges)] > 0.5], slack * unit


def _decode(graph: "Graph", edges: Ints) -> Matched:
    first, second = np.sort([graph.items[side] for side in graph.ends(edges)], axis=0)
    return Matched.of_pairs(first, second, graph.metric.plain.paired(first, second))
