"""The largest sample when some pairs are forbidden, and the others are too many to list."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from matchwright.formulations.lowering.balanced import can_price, closest_pairs
from matchwright.solvers.anytime import Choice, Search
from matchwright.solvers.arrays import Ints
from matchwright.solvers.flows.problem import RESOLUTION, PairProblem
from matchwright.solvers.flows.solve import solve_pairs
from matchwright.solvers.problems.rows import Requirement
from matchwright.solvers.run import Run
from matchwright.solvers.selection.items import BUDGET

# What leaving a treated item out costs the priced flows, in typical distances.
_PENALTY = 30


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
        self._fallen_back = False

    def improve(self, effort: int, run: Run) -> None:
        if self.done(run):
            return
        relaxed = self._relaxed
        relaxed.improve(effort, run.helper())
        self.upper = min(self.upper, relaxed.upper)
        if relaxed.best is None or relaxed.lower <= self.lower:
            return
        if self._pairable(relaxed.best.items, run):
            self.adopt(relaxed)
        elif not self._fallen_back:
            self._fallen_back = True
            self._by_flows(run.helper())
        elif self.best is None or (run.gap is not None and effort > BUDGET):
            self._relaxed = self._listed()

    def _by_flows(self, run: Run) -> None:
        problem, run = self._problem, replace(run, backend=None)
        if problem.ratio > 1:
            return
        most = solve_pairs(replace(problem, penalty=np.inf), run.unstoppable())
        self.upper = min(self.upper, 0 if most is None else len(most.treated))
        problem = replace(problem, penalty=_PENALTY * problem.unit() / RESOLUTION, agree=())
        pairs = None
        if self.upper == len(problem.cases):
            pairs = closest_pairs(replace(problem, penalty=None), self._needs, run)[0]
        if pairs is None and can_price(problem, self._needs):
            pairs = closest_pairs(problem, self._needs, run)[0]
        if pairs is not None and len(pairs.treated) > self.lower:
            self.lower, self.best = len(pairs.treated), Choice(np.r_[pairs.treated, pairs.control])
