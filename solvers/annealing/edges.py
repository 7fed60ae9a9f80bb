"""Maximum-weight matching with side constraints, when each edge's value is costly to find.

The program is that of graph.py, and each edge has only a lower and an upper value (table.py). In a
multilevel match the nodes are clusters, and an edge's value is the best match of their units. Edges
are evaluated lazily, where a relaxation shows that they matter:

1. The LP relaxation on the upper values gives the bound.
2. Simulated annealing on the lower values gives the match.
3. Once reduced costs rule out all but a few edges, the integer program on those gives a proof.
"""

import numpy as np

from matchwright.solvers.annealing.chains import Chains
from matchwright.solvers.annealing.graph import Bipartite
from matchwright.solvers.annealing.table import EdgeTable
from matchwright.solvers.anytime import EPSILON, Choice, Search, work
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.cores.sifting import Priced
from matchwright.solvers.problems.rows import Rows
from matchwright.solvers.run import Run

# The default effort. Up to it, annealing improves the match without the integer program.
BUDGET = 2
# Annealing sees this many edges for each node.
_EDGES_PER_NODE = 10
# It needs the side constraints as a dense matrix, and is skipped if that has more entries.
_MOST_ENTRIES = 10**7
# At effort 1, a proof gets so many rounds, edges in its core, and branch-and-bound nodes.
_PROOF_ROUNDS, _PROOF_EDGES, _PROOF_NODES = 4, 60, 50


class EdgeSearch(Search):
    """The anytime search for the best matching on the edges of `table`.

    `items` gives the item of each node, for the choices that are returned.
    """

    def __init__(
        self, table: EdgeTable, items: Ints, treated: np.ndarray, ratio: int, rows: Rows
    ) -> None:
        self.table, self._items = table, items
        self.graph = Bipartite(treated, table.tails, table.heads, ratio, rows)
        self._edges = np.zeros(0, dtype=np.int64)
        best_edge = np.zeros(len(items))
        np.maximum.at(best_edge, table.tails, table.worth(table.upper))
        self.upper = float(best_edge.sum() * ratio)

    def improve(self, effort: int, run: Run) -> None:
        if self.done(run):
            return
        self._offer(self._edges, run)
        ceiling = self.bound(run, hurry=run.anytime)
        if effort > 0 and ceiling is not None and not self.done(run):
            if effort == 1 and run.top and run.backend is not None:
                self._prove(ceiling, effort, run)
            floor = self._explore(effort, run)
            if floor is not None and not self.done(run):
                self._anneal(floor, effort, run)
                self._polish(floor, effort, run)
            if not self.done(run) and (ceiling := self.bound(run)) is not None:
                self._prove(ceiling, effort, run)
        if run.stopped and run.top:
            self._anneal(None, 0, run)

    def bound(self, run: Run, hurry: bool = False) -> Priced | None:
        """Tighten the bound, and return the last relaxation, or None if the run was stopped.

        The relaxation is solved on the upper values, and the edges that it favours get bounds of
        their own, until it uses no others. With `hurry`, a first match is sought too, in case the
        run is cut short.
        """
        table = self.table
        batch = len(self._items)
        while (priced := self.graph.relax(table.worth(table.upper), run)) is not None:
            self._cap(priced.bound or 0.0, run)
            used = np.flatnonzero(priced.x > 1e-6)
            if not table.pending(0)[used].any() or self.done(run):
                return priced
            if hurry and self.best is None:
                table.refine(used, 1, run)
                self._anneal(priced, 0, run)
            batch += batch // 4
            table.refine(priced.promising(table.pending(0), batch), 0, run)
        return None

    def _explore(self, effort: int, run: Run) -> Priced | None:
        """Search the edges that an optimistic relaxation favours, until it uses no others."""
        table = self.table
        nodes = len(self._items)
        while True:
            # A searched edge is hoped to gain at most 1 more, and nothing once it had this effort.
            hope = np.where(table.effort > 0, np.minimum(table.lower + 1, table.upper), table.upper)
            hope = np.where(table.pending(effort), hope, table.lower)
            priced = self.graph.relax(table.worth(hope), run)
            if priced is None or not priced.bound:
                return None
            # The best integer matching lies near the relaxation's edges, not among them.
            near = priced.promising(hope > 0, 2 * nodes if effort == 1 else nodes // 2)
            table.refine(near, 0, run)
            fresh = table.pending(effort)[priced.x > 1e-6].any()
            table.refine(near[table.upper[near] >= hope[near]], effort, run)
            if not fresh or run.stopped:
                return priced

    def _anneal(self, guide: Priced | None, effort: int, run: Run) -> None:
        """Anneal on the lower values, starting from the best match and from the `guide`."""
        graph, values = self.graph, self.table.worth(self.table.lower)
        usable = values > 0
        nodes = len(self._items)
        if (
            graph.ratio != 1
            or not usable.any()
            or graph.rows.matrix.shape[0] * nodes > _MOST_ENTRIES
        ):
            return
        edges = np.flatnonzero(usable)
        starts = [self._edges]
        if guide is not None:
            edges = np.union1d(guide.promising(usable, _EDGES_PER_NODE * nodes), self._edges)
            starts.insert(0, np.flatnonzero(usable & (guide.x > 0.5 + 1e-6)))
        for found in Chains(graph, edges, values).run(starts, effort, run):
            self._offer(found, run)

    def _polish(self, guide: Priced, effort: int, run: Run) -> None:
        """Improve the match by the integer program on the lower values of a core of edges."""
        if self.done(run) or (effort <= BUDGET and self.graph.ratio == 1 and self.best is not None):
            return
        values = self.table.worth(self.table.lower)
        core = guide.promising(values > 0, len(self._items) * 2 ** min(effort - 1, 30))
        self._solve(values, np.union1d(core, self._edges), effort, run)

    def _prove(self, ceiling: Priced, effort: int, run: Run) -> None:
        """Solve the integer program on the upper values of all edges that could still help."""
        table = self.table
        named_backend = effort == 1 and run.top and run.backend is not None and self.upper > 0
        for _ in range(_PROOF_ROUNDS * effort):
            room = (ceiling.bound or 0.0) - self.lower - max(table.grain - EPSILON, 0.0)
            core = np.flatnonzero((table.upper > 0) & (ceiling.gain >= -room - EPSILON))
            if self.done(run):
                return
            if len(core) > work(_PROOF_EDGES, effort):
                if named_backend:
                    # The core is too large for a proof, but a named backend must get some work.
                    core = ceiling.promising(table.upper > 0, len(self._items))
                    table.refine(core, 1, run)
                    self._solve(table.worth(table.lower), core, effort, run)
                return
            bound, edges = self._solve(table.worth(table.upper), core, effort, run)
            self._cap(max(bound, self.lower), run)
            if not table.refine(edges, effort, run):
                return
            self._offer(edges, run)

    def _solve(self, values: Floats, core: Ints, effort: int, run: Run) -> tuple[float, Ints]:
        """Return a bound on the matchings within `core`, and the edges of the best one found."""
        solution = run.solve_integer(
            self.graph.core(values, core),
            work(_PROOF_NODES, effort),
            lambda x: self.graph.holds(core[x[: len(core)] > 0.5]),
        )
        edges = core[:0] if solution.x is None else core[solution.x[: len(core)] > 0.5]
        self._offer(edges, run)
        if solution.status == "infeasible":
            return 0.0, edges
        if solution.status == "optimal":
            return float(values[edges].sum()), edges
        return np.inf if solution.bound is None else solution.bound, edges

    def _offer(self, edges: Ints, run: Run) -> None:
        """Keep these edges as the best match if they are feasible and better."""
        lower = self.table.lower[edges]
        value = float(self.table.worth(lower).sum())
        if value > self.lower and (lower > 0).all() and self.graph.holds(edges):
            self.lower, self._edges = value, edges
            self.best = Choice(self._items[self.graph.nodes(edges)], edges)
            run.report(self.lower, self.upper)

    def _cap(self, bound: float, run: Run) -> None:
        """Lower the upper bound to `bound`, rounded down to a value that a match can have."""
        if grain := self.table.grain:
            bound = float(np.floor(bound / grain + EPSILON) * grain)
        self.upper = max(min(self.upper, bound if bound > EPSILON else 0.0), self.lower)
        run.report(self.lower, self.upper)
