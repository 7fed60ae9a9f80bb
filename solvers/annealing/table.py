"""Bounds on the values of a graph's edges, where each value is the optimum of a search."""

from collections.abc import Callable

import numpy as np

from matchwright.solvers.anytime import Search
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.run import Run


class EdgeTable:
    """Edge e joins the treated node `tails[e]` to the control node `heads[e]`.

    Its value lies between `lower[e]` and `upper[e]`, and it earns `bonus` on top of that. An edge
    whose value is 0 cannot be used. `start(e)` creates the edge's search when it is first needed.
    Without `start`, the upper values are exact. `prepare(edges, effort, run)` is called with each
    batch of edges before their searches are improved.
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
        """The highest effort that each edge's search has had, or -1."""
        self.bonus = bonus
        self.grain = grain
        """Every matching's value is a multiple of this. It is 0 if there is no such number."""
        self.searches: dict[int, Search] = {}
        self._start, self._prepare = start, prepare

    def __len__(self) -> int:
        return len(self.tails)

    def worth(self, values: Floats) -> Floats:
        """Return `values` with the bonus added to the edges that can be used."""
        return np.where(values > 0, values + self.bonus, 0.0)

    def pending(self, effort: int) -> np.ndarray:
        """Return which edges are not yet settled and have had less than this effort."""
        return (self.effort < effort) & (self.upper > self.lower)

    def refine(self, edges: Ints, effort: int, run: Run) -> int:
        """Bring the searches of `edges` up to `effort` in parallel. Return how many needed it."""
        todo = edges[self.pending(effort)[edges]].tolist()
        if self._prepare is not None:
            self._prepare(todo, effort, run)
        inner = run.subproblem()
        start = self._start

        def advance(edge: int) -> Search | None:
            if inner.stopped or start is None:
                return None
            search = self.searches.get(edge) or start(edge)
            # Effort 0 only computes a bound, so it is skipped on the way to a higher effort.
            first = min(max(self.effort[edge] + 1, 1), effort)
            for step in range(first, effort + 1):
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
