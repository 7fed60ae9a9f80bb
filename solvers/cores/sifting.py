"""Linear relaxations with far more edge variables than rows, solved on a few at a time."""

from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints, ranks_within, smallest
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.run import Run


@dataclass(frozen=True, eq=False)
class Priced:
    """A relaxation's proven bound (None: it is infeasible), and each edge's value and gain.

    An edge's gain is its reduced cost, signed so that using the edge helps when it is positive.
    """

    bound: float | None
    x: Floats
    gain: Floats

    def promising(self, usable: Bools, count: int) -> Ints:
        """The relaxation's own edges, and the `count` usable ones nearest to entering it."""
        edges = np.flatnonzero(usable)
        near = edges[smallest(1e-9 * _scrambled(edges) - self.gain[edges], count)]
        return np.union1d(near, np.flatnonzero(usable & (self.x > 1e-6)))


def _scrambled(edges: Ints) -> Floats:
    """Spreads ties, which would otherwise all go to the same few nodes."""
    return np.asarray((edges % 1_000_003) ** 2 * 0.6180339887498949 % 1.0)


def _best_per_node(ends: tuple[Ints, Ints], edges: Ints, score: Floats, count: int) -> Ints:
    """Those of `edges` that are among the `count` highest in `score` at either end."""
    ranked = edges[np.lexsort((_scrambled(edges), -score[edges]))]
    keep = np.zeros(len(score), dtype=bool)
    for nodes in ends:
        order = ranked[np.argsort(nodes[ranked], kind="stable")]
        keep[order[ranks_within(nodes[order]) < count]] = True
    return np.flatnonzero(keep)


def with_edges(program: LinearProgram, total: int, edges: Ints) -> Ints:
    """The columns of a program whose first `total` are edges, when only `edges` may be used."""
    return np.r_[edges, np.arange(total, len(program.cost))]


def sift(
    program: LinearProgram, ends: tuple[Ints, Ints], guess: Floats, width: int, run: Run
) -> Priced | None:
    """Relax a program whose first variables are edges between `ends`; None if the run stopped.

    It starts from the `width` edges at each node with the highest `guess`.
    """
    count, sign = len(guess), 1.0 if program.maximize else -1.0
    active = usable = np.flatnonzero(program.upper[:count] > 0)
    if len(usable) > 30 * (len(program.cost) - count):
        active = _best_per_node(ends, usable, guess, width)
    reach = width
    while True:
        solution = run.solve_relaxation(program.keep(with_edges(program, count, active)))
        if solution.status == "infeasible":
            if len(active) == len(usable):
                return Priced(None, np.zeros(count), np.zeros(count))
            reach *= 4
            active = np.union1d(active, _best_per_node(ends, usable, guess, reach))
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
