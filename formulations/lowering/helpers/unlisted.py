"""The largest sample when some pairs are forbidden, and the others are too many to list."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from matchwright.formulations.lowering.helpers.side_constraints import can_price, closest_pairs
from matchwright.solvers.annealing import edges
from matchwright.solvers.anytime import Choice, Search
from matchwright.solvers.arrays import Ints
from matchwright.solvers.flows.problem import RESOLUTION, PairProblem
from matchwright.solvers.flows.reach import most_pairs
from matchwright.solvers.problems.rows import Requirement
from matchwright.solvers.run import Run
from matchwright.solvers.selection.items import BUDGET

# What leaving a treated item out costs the priced flows, in typical distances.
_PENALTY = 30
# Up to so many allowed pairs are listed instead, which gives a tighter bound.
FEW = 100_000


class UnlistedSearch(Search):
    """`relaxed` ignores some forbidden pairs, and gives the bound.

    Where its sample cannot be paired, priced flows look for one that can. `problem` pairs everyone.
    """

    def __init__(
        self, relaxed: Search, problem: PairProblem, needs: Sequence[Requirement],
        pairable: Callable[[Ints, Run], bool], listed: Callable[[], Search],
    ) -> None:  # fmt: skip
        self._relaxed, self._problem, self._needs = relaxed, problem, needs
        self._pairable, self._listed, self.upper = pairable, listed, relaxed.upper
        self._fallen_back, self._behind = False, 0

    def improve(self, effort: int, run: Run) -> None:
        if self.done(run):
            return
        relaxed = self._relaxed
        relaxed.improve(max(effort - self._behind, 0), run.helper())
        self.upper = min(self.upper, relaxed.upper)
        if relaxed.best is None or relaxed.lower <= self.lower:
            return
        if self._pairable(relaxed.best.items, run):
            self.adopt(relaxed)
            return
        stuck = self.best is None or (run.gap is not None and effort > BUDGET)
        if (self._fallen_back and stuck) or self._problem.allowed() <= FEW:
            # That search does far more at the same effort.
            self._relaxed, self._behind = self._listed(), max(effort - 1, BUDGET - edges.BUDGET)
            self._relaxed.improve(1, run.helper())
            self.adopt(self._relaxed)
        elif not self._fallen_back:
            self._fallen_back = True
            self._by_flows(run.helper())

    def _by_flows(self, run: Run) -> None:
        problem, run = self._problem, replace(run, backend=None)
        if problem.ratio > 1:
            return
        self.upper = min(self.upper, len(most_pairs(problem, run).treated))
        problem = replace(problem, penalty=_PENALTY * problem.unit() / RESOLUTION, agree=())
        pairs = None
        if self.upper == len(problem.treated):
            pairs = closest_pairs(replace(problem, penalty=None), self._needs, run)[0]
        if pairs is None and can_price(problem, self._needs):
            pairs = closest_pairs(problem, self._needs, run)[0]
        if pairs is not None and len(pairs.treated) > self.lower:
            self.lower, self.best = len(pairs.treated), Choice(np.r_[pairs.treated, pairs.control])
