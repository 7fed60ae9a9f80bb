"""A matching in a bipartite graph, with side rows on its matched nodes, as a linear program."""

from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints, ranks_within, smallest
from matchwright.solvers.program import LinearProgram
from matchwright.solvers.rows import Rows, indicators
from matchwright.solvers.run import Run


@dataclass(frozen=True, eq=False)
class Priced:
    """A relaxation's proven bound, and the value and reduced cost of each edge."""

    bound: float
    x: Floats
    reduced: Floats


class Graph:
    """Each matched treated node takes `ratio` edges, each matched control node one."""

    def __init__(self, treated: Bools, tails: Ints, heads: Ints, ratio: int, rows: Rows) -> None:
        self.treated, self.tails, self.heads = treated, tails, heads
        self.ratio, self.rows = ratio, rows
        self.most = min(len(np.unique(tails)), len(np.unique(heads)) // ratio)
        self._program: LinearProgram | None = None
        self._reduced: Floats | None = None

    def nodes(self, edges: Ints) -> Bools:
        chosen = np.zeros(len(self.treated), dtype=bool)
        chosen[self.tails[edges]] = chosen[self.heads[edges]] = True
        return chosen

    def holds(self, edges: Ints) -> bool:
        """Whether `edges` are a non-empty matching that satisfies the rows."""
        chosen = self.nodes(edges)
        degree = np.bincount(np.r_[self.tails[edges], self.heads[edges]], minlength=len(chosen))
        matching = (degree == chosen * np.where(self.treated, self.ratio, 1)).all()
        return bool(len(edges) and matching and self.rows.hold(chosen, len(edges) // self.ratio))

    def program(self, values: Floats) -> LinearProgram:
        """Variables: the edges, the nodes, the number of sets. Edges worth 0 are closed."""
        from scipy import sparse

        n, edges = len(self.treated), len(self.tails)
        if self._program is None:
            side, low, high = self.rows.linear(self.most)
            ends = indicators(self.tails, 1, n) + indicators(self.heads, 1, n)
            degrees = indicators(np.arange(n), np.where(self.treated, -self.ratio, -1))
            links = sparse.bmat(
                [[degrees, None], [sparse.csr_array(self.treated[None] * 1.0), [[-1.0]]]]
            )
            ends = sparse.vstack([ends, sparse.csc_array((1, edges))])
            self._program = LinearProgram(
                0.0,
                sparse.bmat([[ends, links], [None, side]], format="csc"),
                np.r_[np.zeros(n + 1), low],
                np.r_[np.zeros(n + 1), high],
                lower=np.r_[np.zeros(edges + n), 1],
                maximize=True,
            )
        return self._program.replace(
            cost=np.r_[values, np.zeros(n + 1)], upper=np.r_[values > 0, np.ones(n), self.most]
        )

    def columns(self, edges: Ints) -> Ints:
        """The program's columns when only `edges` may be used."""
        return np.r_[edges, len(self.tails) + np.arange(len(self.treated) + 1)]

    def best_per_node(self, edges: Ints, score: Floats, count: int) -> Ints:
        """Those of `edges` that are among the `count` highest in `score` at either end."""
        # A fixed scramble spreads ties, which would all go to the same few nodes.
        tie = edges * 0.6180339887498949 % 1.0
        ranked = edges[np.lexsort((tie, -score[edges]))]
        keep = np.zeros(len(self.tails), dtype=bool)
        for ends in (self.tails, self.heads):
            order = ranked[np.argsort(ends[ranked], kind="stable")]
            keep[order[ranks_within(ends[order]) < count]] = True
        return np.flatnonzero(keep)

    def relax(self, values: Floats, run: Run) -> Priced | None:
        """Solve the relaxation by sifting edges. The bound is 0 if infeasible; None if stopped."""
        program, count = self.program(values), len(values)
        usable = np.flatnonzero(values > 0)
        if not len(usable) or self.most == 0:
            return Priced(0.0, np.zeros(count), np.zeros(count))
        active = usable
        if len(usable) > 30 * len(self.treated):
            guess = values if self._reduced is None else values + self._reduced
            active = self.best_per_node(usable, guess, 5 * self.ratio)
        while True:
            solution = run.solve_relaxation(program.keep(self.columns(active)))
            if solution.status == "infeasible" and len(active) < len(usable):
                active = usable
                continue
            if solution.status == "infeasible":
                return Priced(0.0, np.zeros(count), np.zeros(count))
            if solution.x is None or solution.duals is None:
                return None
            bound, reduced = program.price(solution.duals)
            reduced = reduced[:count]
            wanted = np.setdiff1d(usable[reduced[usable] > 1e-7], active, assume_unique=True)
            if not len(wanted):
                break
            active = np.union1d(active, self.best_per_node(wanted, reduced, 5 * self.ratio))
        self._reduced = reduced - values
        x = np.zeros(count)
        x[active] = solution.x[: len(active)]
        return Priced(bound, x, reduced)

    @staticmethod
    def promising(priced: Priced, usable: Bools, count: int) -> Ints:
        """The relaxation's own edges, and the `count` usable ones nearest to entering it."""
        edges = np.flatnonzero(usable)
        tie = 1e-9 * (edges * 0.6180339887498949 % 1.0)
        near = edges[smallest(tie - priced.reduced[edges], count)]
        return np.union1d(near, np.flatnonzero(usable & (priced.x > 1e-6)))
