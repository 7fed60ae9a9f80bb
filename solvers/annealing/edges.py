"""The search for a heavy matching whose edge values are only worked out where they matter."""

import math

import numpy as np

from matchwright.solvers.annealing.anneal import anneal
from matchwright.solvers.annealing.graph import Bipartite
from matchwright.solvers.annealing.table import EdgeTable
from matchwright.solvers.anytime import EPSILON, Choice, Search, work
from matchwright.solvers.arrays import Floats, Ints, dense
from matchwright.solvers.cores.sifting import Priced
from matchwright.solvers.problems.rows import Rows
from matchwright.solvers.run import Run

BUDGET = 2
_MOVES_PER_EDGE, _MOVES_PER_CHAIN = 1000, 4_000_000
# First and last temperatures, in typical edge values. Tight side rows need the hot chains, and a
# large graph the cold ones.
_SCHEDULES = ((0.05, 0.003), (0.1, 0.02), (0.1, 0.02), (0.015, 0.003))
# The top level gets this many times the moves and the chains; a first, hurried match this fraction.
_TOP_MOVES, _TOP_CHAINS, _HURRIED, _MOST_CHAINS = 3, 4, 10, 10_000
# Annealing sees this many edges for each node, and takes dense rows of up to this many entries.
_EDGES_PER_NODE, _MOST_ENTRIES = 10, 10**7
# At effort 1, a proof takes this many rounds, on a core of so many edges, with so many nodes.
_PROOF_ROUNDS, _PROOF_EDGES, _PROOF_NODES = 4, 60, 50


class EdgeSearch(Search):
    """Upper edge values give the bound, lower ones the match, and relaxations what to refine.

    `items` names the graph's nodes in the choices that are returned.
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
        """Relax on the upper values, and bound its favourite edges, until it uses bounded ones.

        With `hurry`, also look for a first match, in case the run is cut short.
        """
        table, batch = self.table, len(self._items)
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
        """Search the edges that a hopeful relaxation favours, until it uses searched ones."""
        table, nodes = self.table, len(self._items)
        while True:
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
        """Anneal on the lower values, from the best match and from the relaxation's edges."""
        graph, values = self.graph, self.table.worth(self.table.lower)
        usable, nodes = values > 0, len(self._items)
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
        owners = np.r_[graph.tails[edges], graph.heads[edges]]
        others = np.r_[graph.heads[edges], graph.tails[edges]]
        order = np.lexsort((others, owners))
        owners, others, slot_edge = owners[order], others[order], np.r_[edges, edges][order]
        first = np.searchsorted(owners, np.arange(nodes + 1))
        columns = dense(graph.rows.matrix.T)
        scale = 1 / np.maximum(np.sqrt((columns**2).mean(axis=0)), 1e-9)
        ranges = np.array([graph.rows.limits(size) for size in range(graph.most + 1)]) * scale
        low, high = (np.clip(ranges[:, side], -1e9, 1e9) for side in (0, 1))
        typical = float(values[edges].mean())
        moves = _MOVES_PER_EDGE * len(edges)
        moves = max(moves, min(_TOP_MOVES * moves, _MOVES_PER_CHAIN)) if run.top else moves
        moves = work(moves, effort) // (1 if effort else _HURRIED)
        needed = min(math.ceil(moves / _MOVES_PER_CHAIN), _MOST_CHAINS)
        chains = max(len(starts), _TOP_CHAINS * effort * run.top, needed)

        def chain(k: int) -> Ints:
            start, mate = starts[k % len(starts)], np.full(nodes, -1)
            if k > 0 and run.stopped:
                return self._edges
            mate[graph.tails[start]] = graph.heads[start]
            mate[graph.heads[start]] = graph.tails[start]
            seed, (hot, cold) = run.seed_for(effort, k), _SCHEDULES[k % len(_SCHEDULES)]
            anneal(
                first, owners, others, values[slot_edge], columns * scale, low, high, mate,
                typical * hot, typical * cold, min(moves // chains, _MOVES_PER_CHAIN), seed,
            )  # fmt: skip
            return np.unique(slot_edge[mate[owners] == others])

        for found in run.map(chain, range(chains)):
            self._offer(found, run)

    def _polish(self, guide: Priced, effort: int, run: Run) -> None:
        """The integer program on lower values, over a core of edges."""
        if self.done(run) or (effort <= BUDGET and self.graph.ratio == 1 and self.best is not None):
            return
        values = self.table.worth(self.table.lower)
        core = guide.promising(values > 0, len(self._items) * 2 ** min(effort - 1, 30))
        self._solve(values, np.union1d(core, self._edges), effort, run)

    def _prove(self, ceiling: Priced, effort: int, run: Run) -> None:
        """The integer program on upper values, over every edge that a better match could use."""
        table = self.table
        named = effort == 1 and run.top and run.backend is not None and self.upper > 0
        for _ in range(_PROOF_ROUNDS * effort):
            room = (ceiling.bound or 0.0) - self.lower - max(table.grain - EPSILON, 0.0)
            core = np.flatnonzero((table.upper > 0) & (ceiling.gain >= -room - EPSILON))
            if self.done(run):
                return
            if len(core) > work(_PROOF_EDGES, effort):
                if named:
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
        """The bound over matchings within `core`, and the best one found."""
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
        lower = self.table.lower[edges]
        value = float(self.table.worth(lower).sum())
        if value > self.lower and (lower > 0).all() and self.graph.holds(edges):
            self.lower, self._edges = value, edges
            self.best = Choice(self._items[self.graph.nodes(edges)], edges)
            run.report(self.lower, self.upper)

    def _cap(self, bound: float, run: Run) -> None:
        if grain := self.table.grain:
            bound = float(np.floor(bound / grain + EPSILON) * grain)
        self.upper = max(min(self.upper, bound if bound > EPSILON else 0.0), self.lower)
        run.report(self.lower, self.upper)
