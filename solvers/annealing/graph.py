"""A bipartite matching with side constraints on its matched nodes, as an integer program.

maximize    values @ x
subject to  the edges x at node v sum to y[v], or to ratio * y[v] if v is treated,
            the side constraints hold for y,
            x and y are 0 or 1.
"""

from dataclasses import replace

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.cores.sifting import Priced, sift, with_edges
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import Rows, indicators
from matchwright.solvers.run import Run


class Bipartite:
    """A graph in which a matched treated node takes `ratio` edges, and a matched control one."""

    def __init__(self, treated: Bools, tails: Ints, heads: Ints, ratio: int, rows: Rows) -> None:
        self.treated, self.tails, self.heads = treated, tails, heads
        self.ratio, self.rows = ratio, rows
        self.most = min(len(np.unique(tails)), len(np.unique(heads)) // ratio)
        self._program: LinearProgram | None = None
        self._edge_duals: Floats | None = None
        """What the last relaxation's duals charged each edge. It guides the next one's start."""

    def nodes(self, edges: Ints) -> Bools:
        """Return which nodes these edges touch."""
        chosen = np.zeros(len(self.treated), dtype=bool)
        chosen[self.tails[edges]] = chosen[self.heads[edges]] = True
        return chosen

    def holds(self, edges: Ints) -> bool:
        """Return whether `edges` are a non-empty matching that satisfies the side constraints."""
        chosen = self.nodes(edges)
        degree = np.bincount(np.r_[self.tails[edges], self.heads[edges]], minlength=len(chosen))
        matching = (degree == chosen * np.where(self.treated, self.ratio, 1)).all()
        return bool(len(edges) and matching and self.rows.hold(chosen, len(edges) // self.ratio))

    def program(self, values: Floats) -> LinearProgram:
        """Return the program, whose variables are the edges, the nodes and the number of sets.

        Edges whose value is 0 cannot be used.
        """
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
        """Return the program in which only `edges` may be used."""
        program = self.program(values)
        return program.keep(with_edges(program, len(values), edges))

    def relax(self, values: Floats, run: Run) -> Priced | None:
        """Solve the LP relaxation. Its bound is 0 if it is infeasible. Return None if stopped."""
        priced: Priced | None = Priced(None, np.zeros(len(values)), np.zeros(len(values)))
        if values.any() and self.most > 0:
            guess = values if self._edge_duals is None else values - self._edge_duals
            priced = sift(
                self.program(values), (self.tails, self.heads), guess, 5 * self.ratio, run
            )
        if priced is None:
            return None
        if priced.bound is None:
            return replace(priced, bound=0.0)
        self._edge_duals = values - priced.gain
        return priced
