"""A matching in a bipartite graph, with side rows on its matched nodes, as a linear program."""

from dataclasses import replace

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.cores.sifting import Priced, sift, with_edges
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import Rows, indicators
from matchwright.solvers.run import Run


class Bipartite:
    """Each matched treated node takes `ratio` edges, each matched control node one."""

    def __init__(self, treated: Bools, tails: Ints, heads: Ints, ratio: int, rows: Rows) -> None:
        self.treated, self.tails, self.heads = treated, tails, heads
        self.ratio, self.rows = ratio, rows
        self.most = min(len(np.unique(tails)), len(np.unique(heads)) // ratio)
        self._program: LinearProgram | None = None
        self._prices: Floats | None = None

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

    def core(self, values: Floats, edges: Ints) -> LinearProgram:
        """The program when only `edges` may be used."""
        program = self.program(values)
        return program.keep(with_edges(program, len(values), edges))

    def relax(self, values: Floats, run: Run) -> Priced | None:
        """The relaxation, with a bound of 0 if it is infeasible; None if the run stopped."""
        priced: Priced | None = Priced(None, np.zeros(len(values)), np.zeros(len(values)))
        if values.any() and self.most > 0:
            guess = values if self._prices is None else values - self._prices
            priced = sift(
                self.program(values), (self.tails, self.heads), guess, 5 * self.ratio, run
            )
        if priced is None or priced.bound is None:
            return priced and replace(priced, bound=0.0)
        self._prices = values - priced.gain
        return priced
