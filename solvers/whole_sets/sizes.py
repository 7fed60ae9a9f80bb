"""How many sets a match may have, and what a match of whole sets then costs."""

from dataclasses import dataclass, replace

import numpy as np

from matchwright.solvers.arrays import Ints
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.run import Run

PRECISION = 1e-7
"""A match that is within this share of its bound is optimal."""


def keeping(problem: PairProblem, treated: Ints) -> PairProblem:
    """Return the flow in which exactly these treated items are matched."""
    return replace(problem, treated=treated, penalty=None, least=0, most=None)


@dataclass(frozen=True, eq=False)
class Sizes:
    """The range of the number of sets. If the goal is the most sets, it is that one number."""

    problem: PairProblem
    least: int
    most: int

    @staticmethod
    def of(problem: PairProblem, possible: int) -> "Sizes":
        """Return the sizes that are left if no match has more than `possible` sets."""
        most = possible if problem.most is None else min(possible, problem.most)
        least = max(problem.least, most) if problem.most_pairs_first else problem.least
        return Sizes(problem, least, most)

    @property
    def penalty(self) -> float:
        """The cost of leaving a treated item out, or 0 where the size is fixed."""
        return self.problem.total_penalty(1) if self.least < self.most else 0.0

    @property
    def all_left_out(self) -> float:
        return self.penalty * len(self.problem.treated)

    def cost(self, pairs: PairSolution) -> float:
        distance = float(self.problem.metric.paired(pairs.treated, pairs.control).sum())
        return distance + self.all_left_out - self.penalty * len(np.unique(pairs.treated))

    def judged(self, pairs: PairSolution, bound: float) -> PairSolution:
        """Return the pairs with their slack, given a lower bound on `cost`."""
        slack = self.cost(pairs) - bound
        distance = self.problem.metric.paired(pairs.treated, pairs.control).sum()
        return replace(pairs, slack=slack if slack > PRECISION * (distance or bound) else 0.0)

    def is_close_enough(self, pairs: PairSolution, run: Run) -> bool:
        """Return whether the pairs are optimal, or within the gap that was asked for."""
        return pairs.slack is not None and run.near(self._shown(pairs), pairs.slack)

    def report(self, pairs: PairSolution, run: Run) -> None:
        cost = self._shown(pairs)
        run.report(cost, None if pairs.slack is None else cost - pairs.slack)

    def _shown(self, pairs: PairSolution) -> float:
        """Return the cost as the run counts it, with the penalties even where they are fixed."""
        left_out = len(self.problem.treated) - len(np.unique(pairs.treated))
        distance = float(self.problem.metric.paired(pairs.treated, pairs.control).sum())
        return distance + self.problem.total_penalty(left_out)
