"""Lower and upper values of the edges of a graph, each edge being a search of its own."""

from collections.abc import Callable

import numpy as np

from matchwright.solvers.anytime import Search
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.run import Run


class EdgeTable:
    """Edge e joins the treated node `tails[e]` to the control node `heads[e]`.

    It is worth between `lower[e]` and `upper[e]`, plus `bonus`; an edge worth 0 cannot be used.
    `start(e)` opens its search when first needed. Without `start` the upper values are exact.
    `prepare(edges, effort, run)` is told of each batch before its searches are improved.
    """

    def __init__(
        self,
        tails: Ints,
        heads: Ints,
        upper: Floats,
        start: Callable[[int], Search] | None = None,
        bonus: float = 0.0,
        grain: float = 1.0,
        prepare: Callable[[list[int], int, Run], None] | None = None,
    ) -> None:
        self.tails, self.heads, self.upper = tails, heads, upper.astype(np.float64)
        self.lower = self.upper.copy() if start is None else np.zeros(len(tails))
        self.effort = np.full(len(tails), -1)
        self.bonus = bonus
        self.grain = grain
        """Every total is a multiple of this; 0 if there is no such number."""
        self.searches: dict[int, Search] = {}
        self._start, self._prepare = start, prepare

    def __len__(self) -> int:
        return len(self.tails)

    def worth(self, values: Floats) -> Floats:
        """`values` with the bonus, for the edges that can be used."""
        return np.where(values > 0, values + self.bonus, 0.0)

    def pending(self, effort: int) -> np.ndarray:
        """Which edges could still gain from this effort."""
        return (self.effort < effort) & (self.upper > self.lower)

    def refine(self, edges: Ints, effort: int, run: Run) -> int:
        """Bring `edges` up to `effort`, on all workers; return how many needed it."""
        todo = edges[self.pending(effort)[edges]].tolist()
        if self._prepare is not None:
            self._prepare(todo, effort, run)
        inner, start = run.subproblem(), self._start

        def advance(edge: int) -> Search | None:
            if inner.stopped or start is None:
                return None
            search = self.searches.get(edge) or start(edge)
            for step in range(min(max(self.effort[edge] + 1, 1), effort), effort + 1):
                search.improve(step, inner)
            search.rest()
            return search

        for edge, search in zip(todo, run.map(advance, todo), strict=True):
            if search is not None:
                self.searches[edge], self.effort[edge] = search, effort
                self.lower[edge] = search.lower
                reach = search.lower if search.settled else search.upper
                self.upper[edge] = min(self.upper[edge], reach)
        return len(todo)
