"""The largest sample when some pairs are forbidden, and the others are too many to list.

The method is a relaxation with a check. A search over items ignores some of the forbidden pairs, so
its bound holds for the whole problem. If its sample can be paired, that sample is a match. If not,
min-cost flows under the side constraints look for one, and as a last resort the pairs are listed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from matchwright.formulations.lowering.helpers.side_constraints import can_price, closest_pairs
from matchwright.solvers import thresholds
from matchwright.solvers.annealing import edges
from matchwright.solvers.anytime import Choice, Search
from matchwright.solvers.arrays import Ints
from matchwright.solvers.flows.problem import RESOLUTION, PairProblem, PairSolution
from matchwright.solvers.flows.reach import most_pairs
from matchwright.solvers.outcome import Outcome, unknown
from matchwright.solvers.problems.rows import Requirement
from matchwright.solvers.run import Run
from matchwright.solvers.selection.items import BUDGET

# The penalty in the flows for each treated item that is left out, in typical distances.
_PENALTY = 30


class UnlistedSearch(Search):
    """The search for the largest sample that can be paired.

    `relaxed` is the search that ignores some forbidden pairs, and `problem` is that of pairing
    everyone. `pairable` tells whether a sample can be paired, and `listed` starts the search that
    has a variable for each allowed pair.
    """

    def __init__(
        self,
        relaxed: Search,
        problem: PairProblem,
        needs: Sequence[Requirement],
        pairable: Callable[[Ints, Run], bool],
        listed: Callable[[], Search],
    ) -> None:
        self.upper = relaxed.upper
        self._search = relaxed
        self._problem = problem
        self._needs = needs
        self._pairable = pairable
        self._listed = listed
        self._tried_flows = False
        self._effort_lag = 0

    def improve(self, effort: int, run: Run) -> None:
        if self.done(run):
            return
        search = self._search
        search.improve(max(effort - self._effort_lag, 0), run.helper())
        self.upper = min(self.upper, search.upper)
        if search.best is None or search.lower <= self.lower:
            return
        if self._pairable(search.best.items, run):
            self.adopt(search)
            return
        stuck = self.best is None or (run.gap is not None and effort > BUDGET)
        if (self._tried_flows and stuck) or self._problem.allowed() <= thresholds.FALLBACK_PAIRS:
            self._list_pairs(effort, run.helper())
        elif not self._tried_flows:
            self._tried_flows = True
            self._by_flows(run.helper())

    def _list_pairs(self, effort: int, run: Run) -> None:
        """Change to the search over listed pairs for the rest of the solve."""
        self._search = self._listed()
        # That search does far more work at the same effort, so it stays some steps behind.
        self._effort_lag = max(effort - 1, BUDGET - edges.BUDGET)
        self._search.improve(1, run)
        self.adopt(self._search)

    def _by_flows(self, run: Run) -> None:
        """Look for a large match as the closest pairs, under a high penalty for the unmatched."""
        problem = self._problem
        run = replace(run, backend=None)
        if problem.ratio > 1:
            return
        self.upper = min(self.upper, len(most_pairs(problem, run).treated))
        problem = replace(problem, penalty=_PENALTY * problem.unit() / RESOLUTION, agree=())
        outcome: Outcome[PairSolution] = unknown()
        if self.upper == len(problem.treated):
            outcome = closest_pairs(replace(problem, penalty=None), self._needs, run)
        if not outcome.is_solved and can_price(problem, self._needs):
            outcome = closest_pairs(problem, self._needs, run)
        if outcome.is_solved and len(outcome.solution.treated) > self.lower:
            pairs = outcome.solution
            self.lower = len(pairs.treated)
            self.best = Choice(np.r_[pairs.treated, pairs.control])
