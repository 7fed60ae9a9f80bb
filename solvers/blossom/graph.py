"""The allowed pairs within one group, and the search for promising ones."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from matchwright.solvers.arrays import Floats, Ints, distinct
from matchwright.solvers.errors import SolverError
from matchwright.solvers.flows.pricing import Pricer
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.problems.metrics import Fined, Metric, Same
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.run import Run

MOST_EDGES = 3_000_000
_NEAREST, _BLOCK = 8, 2_000_000


@dataclass(frozen=True, eq=False)
class OneGroup:
    """The allowed pairs among `items`. The edge of positions i < j is the number i * n + j."""

    items: Ints
    strata: Ints
    metric: Metric

    def __len__(self) -> int:
        return len(self.items)

    def among(self, positions: Ints) -> "OneGroup":
        return OneGroup(self.items[positions], self.strata, self.metric)

    def ends(self, edges: Ints) -> tuple[Ints, Ints]:
        return np.divmod(edges, len(self))

    def edges(self, i: Ints, j: Ints) -> Ints:
        return distinct(np.minimum(i, j) * len(self) + np.maximum(i, j))

    def cost(self, edges: Ints) -> Floats:
        i, j = self.ends(edges)
        return self.metric.paired(self.items[i], self.items[j])

    def rows(self) -> list[Ints]:
        """The positions, in blocks small enough for `later`."""
        return np.array_split(np.arange(len(self)), min(1 + len(self) ** 2 // _BLOCK, len(self)))

    def later(self, rows: Ints) -> Floats:
        """The distances from these positions to all from the first on; inf without an edge."""
        ours, theirs = self.items[rows], self.items[rows[0] :]
        costs = self.metric.between(ours, theirs)
        if np.ptp(self.strata[theirs]):
            costs[self.strata[ours, None] != self.strata[theirs]] = np.inf
        costs[np.tril_indices(len(rows))] = np.inf
        return costs

    def everything(self) -> Ints:
        found, count = [self.items[:0]], 0
        for rows in self.rows() if len(self) else ():
            i, j = np.nonzero(self.later(rows) < np.inf)
            found.append(rows[i] * len(self) + rows[0] + j)
            if (count := count + len(i)) > MOST_EDGES:
                raise SolverError(
                    f"Over {MOST_EDGES:,} pairs are allowed, too many to list. Add an Exact "
                    "constraint or a narrower Caliper."
                )
        return np.concatenate(found)

    def nearest(self, run: Run) -> Ints:
        """Each item's few cheapest edges."""
        if len(self) <= 4 * _NEAREST:
            return self.everything()
        metric = Fined(self.metric, Same(np.arange(len(self.strata))), 0.5, np.inf)
        problem = PairProblem(self.items, self.items, self.strata, metric)
        labels = problem.labels()
        tails, heads, _ = Pricer(problem, labels, False).best(
            1 / problem.unit(), 0.0, None, _NEAREST, (labels[:0], labels[:0]), run.seed, 0.0, run
        )
        return self.edges(tails, heads - len(self))

    def program(self, edges: Ints, count: int) -> LinearProgram:
        """`count` disjoint edges of least cost. After the edges, a variable leaves each item out.

        Counting those instead of the edges keeps the last row short, which is ten times faster.
        """
        n, m, items = len(self), len(edges), np.arange(len(self))
        rows = np.r_[*self.ends(edges), items, np.full(n, n)]
        columns = np.r_[np.tile(np.arange(m), 2), m + items, m + items]
        matrix = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(n + 1, m + n))
        totals = np.r_[np.ones(n), n - 2 * count]
        return LinearProgram(np.r_[self.cost(edges), np.zeros(n)], matrix, totals, totals)
