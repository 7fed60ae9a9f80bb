"""Linear programs with far more edge variables than rows, solved by sifting.

Sifting is column generation on columns that are all listed. The program is solved on a working set
of edges, the duals price the others, and those that would improve the solution join the set.
"""

from dataclasses import dataclass

import numpy as np

from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Bools, Floats, Ints, ranks_within, smallest
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.run import Run


@dataclass(frozen=True, eq=False)
class Priced:
    """A solved relaxation."""

    bound: float | None
    """The bound that it proves, or None if it is infeasible."""
    x: Floats
    """The value of each edge."""
    gain: Floats
    """The reduced cost of each edge, signed so that using the edge helps when it is positive."""

    def promising(self, usable: Bools, count: int) -> Ints:
        """Return the usable edges that the relaxation uses, and the `count` of highest gain."""
        edges = np.flatnonzero(usable)
        near = edges[smallest(1e-9 * _scrambled(edges) - self.gain[edges], count)]
        return np.union1d(near, np.flatnonzero(usable & (self.x > 1e-6)))


def _scrambled(edges: Ints) -> Floats:
    """Return a number in [0, 1) for each edge, so that ties do not all favour the same nodes."""
    return np.asarray((edges % 1_000_003) ** 2 * 0.6180339887498949 % 1.0)


def _best_per_node(ends: tuple[Ints, Ints], edges: Ints, score: Floats, count: int) -> Ints:
    """Return the `edges` that are among the `count` highest in `score` at one of their nodes."""
    ranked = edges[np.lexsort((_scrambled(edges), -score[edges]))]
    keep = np.zeros(len(score), dtype=bool)
    for nodes in ends:
        order = ranked[np.argsort(nodes[ranked], kind="stable")]
        keep[order[ranks_within(nodes[order]) < count]] = True
    return np.flatnonzero(keep)


def with_edges(program: LinearProgram, total: int, edges: Ints) -> Ints:
    """Return the columns to keep if, of the program's first `total`, only `edges` may be used."""
    return np.r_[edges, np.arange(total, len(program.cost))]


def sift(
    program: LinearProgram, ends: tuple[Ints, Ints], guess: Floats, width: int, run: Run
) -> Priced | None:
    """Solve the relaxation of a program whose first variables are the edges between `ends`.

    The working set starts with the `width` edges of highest `guess` at each node. Return None if
    the run stopped first.
    """
    count = len(guess)
    sign = 1.0 if program.maximize else -1.0
    active = usable = np.flatnonzero(program.upper[:count] > 0)
    if len(usable) > thresholds.SIFTING_EDGES_PER_VARIABLE * (len(program.cost) - count):
        active = _best_per_node(ends, usable, guess, width)
    wider = width
    while True:
        solution = run.solve_relaxation(program.keep(with_edges(program, count, active)))
        if solution.status == "infeasible":
            if len(active) == len(usable):
                return Priced(None, np.zeros(count), np.zeros(count))
            wider *= 4
            active = np.union1d(active, _best_per_node(ends, usable, guess, wider))
            continue
        if solution.x is None or solution.duals is None:
            return None
        bound, reduced = program.price(solution.duals)
        gain = sign * reduced[:count]
        wanted = np.setdiff1d(usable[gain[usable] > 1e-7], active, assume_unique=True)
        if not len(wanted):
            x = np.zeros(count)
            x[active] = solution.x[: len(active)]
            return Priced(bound, x, gain)
        active = np.union1d(active, _best_per_node(ends, wanted, gain, width))
