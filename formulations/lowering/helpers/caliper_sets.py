"""The largest sample of sets with several controls, under side constraints and one caliper.

The relaxation gives fractions of sets wherever controls are scarce, and no rounding of those meets
all of Hall's conditions. So the treated items are chosen first, as a largest match in the caliper
alone, which a dynamic program finds exactly and which bounds the size. Among just those treated
items, Hall's conditions limit whole numbers of controls, and the usual search succeeds.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from matchwright.solvers.anytime import Search
from matchwright.solvers.arrays import Ints
from matchwright.solvers.flows.line import Line
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.problems.metrics import Penalized, Points
from matchwright.solvers.run import Run
from matchwright.solvers.whole_sets.one_score import closest_on_line


class CaliperSetsSearch(Search):
    """Tries the treated items of a largest match in the caliper, and then the search on everyone.

    `problem` is that of pairing everyone, and must have exactly one hard caliper on a score.
    `start` returns the search under the side constraints and Hall's conditions among some items.
    """

    def __init__(
        self, problem: PairProblem, members: Ints, start: Callable[[Ints], Search]
    ) -> None:
        self._problem = problem
        self._members = members
        self._start = start
        self._everyone = start(members)
        self._restricted: Search | None = None
        self.upper = self._everyone.upper

    def improve(self, effort: int, run: Run) -> None:
        if self.done(run):
            return
        if self._restricted is None:
            self._restricted = self._restrict(run)
        if self._restricted is not self._everyone and self._restricted.upper > self.lower:
            self._restricted.improve(effort, run)
            self.adopt(self._restricted)
        if not self.done(run):
            self._everyone.improve(effort, run)
            self.adopt(self._everyone)
            self.upper = max(min(self.upper, self._everyone.upper), self.lower)

    def _restrict(self, run: Run) -> Search:
        """Lower the bound to the most sets in the caliper, and search among their treated."""
        problem = self._problem
        [(values, width)] = [caliper for caliper in problem.metric.barriers if caliper[1] >= 0]
        score = Points(values[:, None])
        metric = Penalized(score, score, width, np.inf)
        on_score = replace(problem, metric=metric, penalty=np.inf, agree=())
        line = Line.of(on_score)
        assert line is not None
        outcome = closest_on_line(on_score, line, run.helper())
        if outcome.is_infeasible:
            self.upper = 0
        if not outcome.is_solved:  # the dynamic program gives up under a gross outlier
            return self._everyone
        treated = np.unique(outcome.solution.treated)
        self.upper = min(self.upper, len(treated))
        if len(treated) == len(problem.treated):
            return self._everyone
        left_out = np.setdiff1d(problem.treated, treated)
        return self._start(self._members[~np.isin(self._members, left_out)])
