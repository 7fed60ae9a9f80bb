"""The graph of allowed pairs within one group, whose edges are listed only on demand."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from matchwright.solvers.arrays import Floats, Ints, distinct
from matchwright.solvers.errors import SolverError
from matchwright.solvers.flows.pricing import Pricer, PricingRound
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.problems.metrics import Metric, Penalized, Same
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.run import Run

MOST_EDGES = 3_000_000
# Each item starts with edges to this many of its nearest neighbours.
_NEAREST = 8
_BLOCK_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class OneGroup:
    """The allowed pairs among `items`. The edge between positions i < j is numbered i * n + j.

    A matching uses each *vertex* at most once. That is an item or, with `owners`, all the items of
    one owner, so that two vertices may be joined by several edges.
    """

    items: Ints
    strata: Ints
    metric: Metric
    owners: Ints | None = None
    """The owner of each item of the level. The metric must forbid pairs within an owner."""

    def __len__(self) -> int:
        return len(self.items)

    def among(self, positions: Ints) -> "OneGroup":
        return replace(self, items=self.items[positions])

    @cached_property
    def vertices(self) -> Ints:
        """The vertex of each position. Vertices are numbered in order of first appearance."""
        if self.owners is None:
            return np.arange(len(self))
        _, first, codes = np.unique(self.owners[self.items], return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[codes]

    @property
    def n_vertices(self) -> int:
        return int(self.vertices.max(initial=-1)) + 1

    def joined(self, edges: Ints) -> tuple[Ints, Ints]:
        """Return the two vertices that each edge joins."""
        i, j = self.ends(edges)
        return self.vertices[i], self.vertices[j]

    def without_parallel(self, edges: Ints) -> Ints:
        """Return the cheapest of the edges between each two vertices."""
        if self.owners is None:
            return edges
        edges = edges[np.argsort(self.cost(edges), kind="stable")]
        low, high = np.sort(self.joined(edges), axis=0)
        return np.sort(edges[np.unique(low * len(self) + high, return_index=True)[1]])

    def ends(self, edges: Ints) -> tuple[Ints, Ints]:
        """Return the two positions that each edge joins."""
        return np.divmod(edges, len(self))

    def edges(self, i: Ints, j: Ints) -> Ints:
        """Return the distinct edges that join `i[k]` and `j[k]`, sorted."""
        return distinct(np.minimum(i, j) * len(self) + np.maximum(i, j))

    def cost(self, edges: Ints) -> Floats:
        i, j = self.ends(edges)
        return self.metric.paired(self.items[i], self.items[j])

    def rows(self) -> list[Ints]:
        """Return all positions, in blocks that are small enough for `later`."""
        return np.array_split(
            np.arange(len(self)), min(1 + len(self) ** 2 // _BLOCK_CELLS, len(self))
        )

    def later(self, rows: Ints) -> Floats:
        """Return the distances from a block of positions to all positions from its first on.

        An entry is inf if the pair is not allowed, or if its column does not come after its row.
        """
        ours, theirs = self.items[rows], self.items[rows[0] :]
        costs = self.metric.between(ours, theirs)
        if np.ptp(self.strata[theirs]):
            costs[self.strata[ours, None] != self.strata[theirs]] = np.inf
        costs[np.tril_indices(len(rows))] = np.inf
        return costs

    def everything(self) -> Ints:
        """Return every allowed edge, or raise an error if there are too many to list."""
        if not len(self):
            return self.items[:0]
        found = []
        count = 0
        for rows in self.rows():
            i, j = np.nonzero(self.later(rows) < np.inf)
            found.append(rows[i] * len(self) + rows[0] + j)
            count += len(i)
            if count > MOST_EDGES:
                raise SolverError(
                    f"Over {MOST_EDGES:,} pairs are allowed, too many to list. Add an Exact "
                    "constraint or a narrower Caliper."
                )
        return np.concatenate(found)

    @cached_property
    def _against_itself(self) -> PairProblem:
        """The items as both treated and controls, with each forbidden to be its own partner."""
        metric = Penalized(self.metric, Same(np.arange(len(self.strata))), 0.5, np.inf)
        return PairProblem(self.items, self.items, self.strata, metric)

    @cached_property
    def resolution(self) -> float:
        """The unit to which `nearest` rounds distances."""
        return self._against_itself.unit()

    def nearest(self, run: Run) -> Ints:
        """Return each item's few cheapest edges."""
        if len(self) <= 4 * _NEAREST:
            return self.everything()
        problem = self._against_itself
        wanted = PricingRound(scale=1 / self.resolution, count=_NEAREST, seed=run.seed)
        tails, heads, _ = Pricer(problem, problem.labels(), flip=False).search(wanted, run)
        return self.edges(tails, heads - len(self))

    def program(self, edges: Ints, count: int) -> LinearProgram:
        """Return the integer program that chooses `count` disjoint edges of least cost.

        After a variable for each edge comes one for each vertex, which is 1 if it is left out.
        Counting those instead of the edges keeps the last row short, which is ten times faster.
        """
        n, m = self.n_vertices, len(edges)
        vertices = np.arange(n)
        rows = np.r_[*self.joined(edges), vertices, np.full(n, n)]
        columns = np.r_[np.tile(np.arange(m), 2), m + vertices, m + vertices]
        matrix = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(n + 1, m + n))
        totals = np.r_[np.ones(n), n - 2 * count]
        return LinearProgram(np.r_[self.cost(edges), np.zeros(n)], matrix, totals, totals)
