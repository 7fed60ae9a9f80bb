"""The size and a first sample for pairs under side constraints, whatever their distance.

The search for the largest sample is far quicker than any search on pairs. It settles the number of
pairs or proves that there is no match, and its sample, once paired, is a match to fall back on.
"""

from dataclasses import dataclass, replace

import numpy as np

from matchwright.engine.model.model import Model
from matchwright.formulations.lowering.helpers.samples import sample_problem
from matchwright.formulations.lowering.helpers.side_constraints import of_size
from matchwright.formulations.lowering.patterns.largest import Largest
from matchwright.formulations.lowering.routes.selection import SelectionPlan
from matchwright.solvers.anytime import Search, drive
from matchwright.solvers.arrays import Ints
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.flows.solve import solve_pairs
from matchwright.solvers.outcome import Outcome, infeasible, solved, unknown
from matchwright.solvers.problems.rows import Requirement, Rows, indicators
from matchwright.solvers.run import Run


@dataclass(frozen=True, eq=False)
class Sized:
    """What the search for the largest sample has settled."""

    problem: PairProblem
    """With its number of sets fixed, if the goal was the most sets."""
    sample: Ints | None = None
    """Items that meet the side constraints."""
    is_proven: bool = True
    """Whether no match is better in the goals that come before the distance."""


class Sizing:
    """One search for the largest sample of `problem` that meets `side`, which all routes share."""

    def __init__(self, model: Model, problem: PairProblem, side: list[Requirement]) -> None:
        self._model = model
        self._problem = problem
        self._side = side
        self._least = len(problem.treated) if problem.penalty is None else max(problem.least, 1)
        self._search: Search | None = None

    def _plan(self, run: Run) -> SelectionPlan:
        problem, requirements = self._problem, list(self._side)
        treated = self._model.level.treated
        if problem.most is not None:
            requirements.append(Rows(treated * 1.0, 0, problem.most, step=1))
        if problem.quotas is not None:
            codes, slack = problem.quotas
            counts = indicators(codes, np.where(treated, problem.ratio, -1))
            requirements.append(Rows(counts, -problem.ratio * slack, problem.ratio * slack, step=1))
        return SelectionPlan(self._model, Largest(requirements, problem.agree), run)

    def _largest(self, run: Run) -> Search:
        size_matters = self._problem.penalty is None or self._problem.most_pairs_first
        # A gap is about the distance, which has no bound until the size is proven.
        goes_on = run.open_ended and size_matters
        if self._search is not None and not goes_on:
            return self._search
        quiet = replace(run.helper(), backend=None, gap=0.0 if goes_on else None)
        plan = self._plan(quiet)
        if self._search is None:
            self._search = plan.start(np.sort(self._problem.items))
        drive(self._search, plan.budget if size_matters else 1, quiet)
        return self._search

    def settle(self, problem: PairProblem, run: Run) -> Outcome[Sized]:
        """Settle the size of `problem`, which may differ from the original in its costs alone."""
        search = self._largest(run)
        if search.upper < self._least:
            return infeasible()
        if search.best is None or search.lower < self._least:
            return solved(Sized(problem))
        if problem.categories or not problem.most_pairs_first:
            return solved(Sized(problem, search.best.items))
        return solved(Sized(of_size(problem, int(search.lower)), search.best.items, search.settled))

    def paired(self, sample: Ints | None, run: Run) -> PairSolution | None:
        """Return the closest pairs of a sample, even if the run has been stopped."""
        if sample is None:
            return None
        whole = self._problem
        problem = sample_problem(self._model, sample, whole.metric, whole.strata, whole.agree)
        outcome = solve_pairs(problem, replace(run.unstoppable(), backend=None))
        return outcome.solution if outcome.is_solved else None

    def first_match(self, run: Run) -> Outcome[PairSolution]:
        """Give a run that was stopped without a match the first sample that is found, paired."""
        search = self._search
        if search is None or search.best is None:
            quiet = replace(run.unstoppable(), backend=None)
            search = self._plan(quiet).start(np.sort(self._problem.items))
            search.improve(0, quiet)
            search.improve(1, quiet)
        if search.best is None or search.lower < self._least:
            return unknown()
        pairs = self.paired(search.best.items, run)
        return unknown() if pairs is None else solved(replace(pairs, slack=None))
