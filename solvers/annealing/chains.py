"""Independent chains of simulated annealing (anneal.py) on some of a graph's edges."""

import math

import numpy as np

from matchwright.solvers.annealing.anneal import anneal
from matchwright.solvers.annealing.graph import Bipartite
from matchwright.solvers.anytime import work
from matchwright.solvers.arrays import Floats, Ints, dense
from matchwright.solvers.run import Run

_MOVES_PER_EDGE = 1000
_MOVES_PER_CHAIN = 4_000_000
_MOST_CHAINS = 10_000
# The first and last temperatures, in typical edge values, which the chains use in turn. Tight side
# constraints need the hot schedules, and a large graph needs the cold ones.
_SCHEDULES = ((0.05, 0.003), (0.1, 0.02), (0.1, 0.02), (0.015, 0.003))
# The top level gets this many times the moves, and this many chains for each step of effort.
_TOP_MOVES, _TOP_CHAINS = 3, 4
# At effort 0, which only looks for a first match, the moves are divided by this.
_HURRIED = 10


class Chains:
    """The kernel's arrays for matching along `edges`. `values` covers all the graph's edges."""

    def __init__(self, graph: Bipartite, edges: Ints, values: Floats) -> None:
        self._graph = graph
        self._n_edges = len(edges)
        self._typical = float(values[edges].mean())
        owners = np.r_[graph.tails[edges], graph.heads[edges]]
        others = np.r_[graph.heads[edges], graph.tails[edges]]
        order = np.lexsort((others, owners))
        self._owners, self._others = owners[order], others[order]
        self._slot_edges = np.r_[edges, edges][order]
        starts = np.searchsorted(self._owners, np.arange(len(graph.treated) + 1))
        self._slots = starts, self._owners, self._others, values[self._slot_edges]
        # Rows are scaled to a root mean square of 1, so that one penalty weight suits them all.
        columns = dense(graph.rows.matrix.T)
        scale = 1 / np.maximum(np.sqrt((columns**2).mean(axis=0)), 1e-9)
        ranges = np.array([graph.rows.limits(size) for size in range(graph.most + 1)]) * scale
        low, high = (np.clip(ranges[:, side], -1e9, 1e9) for side in (0, 1))
        self._rows = columns * scale, low, high

    def run(self, starts: list[Ints], effort: int, run: Run) -> list[Ints]:
        """Return the edges that each chain ends with. The chains take the `starts` in turn."""
        chains, moves = self._budget(len(starts), effort, run)

        def chain(k: int) -> Ints:
            if k > 0 and run.stopped:
                return starts[0][:0]
            graph, start = self._graph, starts[k % len(starts)]
            mate = np.full(len(graph.treated), -1)
            mate[graph.tails[start]] = graph.heads[start]
            mate[graph.heads[start]] = graph.tails[start]
            hot, cold = (self._typical * share for share in _SCHEDULES[k % len(_SCHEDULES)])
            anneal(*self._slots, *self._rows, mate, hot, cold, moves, run.seed_for(effort, k))
            return np.unique(self._slot_edges[mate[self._owners] == self._others])

        return run.map(chain, range(chains))

    def _budget(self, fewest_chains: int, effort: int, run: Run) -> tuple[int, int]:
        """Return the number of chains, and the number of moves in each."""
        moves = _MOVES_PER_EDGE * self._n_edges
        if run.top:
            moves = max(moves, min(_TOP_MOVES * moves, _MOVES_PER_CHAIN))
            fewest_chains = max(fewest_chains, _TOP_CHAINS * effort)
        moves = work(moves, effort)
        if effort == 0:
            moves //= _HURRIED
        chains = max(fewest_chains, min(math.ceil(moves / _MOVES_PER_CHAIN), _MOST_CHAINS))
        return chains, min(moves // chains, _MOVES_PER_CHAIN)
