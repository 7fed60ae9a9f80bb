"""The route for the least distance under rows on the chosen items."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np
from scipy import sparse

from matchwright.engine.execution.plan import Attempt, Plan
from matchwright.engine.match.matched import Result
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.formulations.lowering.helpers.samples import sample_problem
from matchwright.formulations.lowering.helpers.side_constraints import (
    can_price,
    closest_pairs,
    keeps,
    of_size,
)
from matchwright.formulations.lowering.routes.flows import FlowPlan
from matchwright.formulations.lowering.routes.program import ProgramPlan
from matchwright.formulations.lowering.routes.selection import SelectionPlan
from matchwright.formulations.lowering.structure import Closest, Largest
from matchwright.solvers import thresholds
from matchwright.solvers.anytime import Search, drive
from matchwright.solvers.arrays import Ints
from matchwright.solvers.backends.protocol import Kind
from matchwright.solvers.blossom.owners import closest_owned
from matchwright.solvers.cores.columns import closest_by_columns
from matchwright.solvers.errors import NOT_FOUND, SolverError
from matchwright.solvers.flows.line import Line
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.flows.solve import solve_pairs, with_partners
from matchwright.solvers.memory import TooLargeError
from matchwright.solvers.problems.rows import DENSE_ROWS, Rows, stack
from matchwright.solvers.run import Run


class PricedPlan(FlowPlan):
    """A search for a sample gives the size and a first match; priced flows then bring it closer."""

    def __init__(self, model: Model, found: Closest) -> None:
        super().__init__(model, found)
        self._general = ProgramPlan(model, found)

    def attempt(self, items: Ints, run: Run) -> Result | None:
        problem, found = self.problem(items), self.found
        if not found.side and problem.penalty == np.inf:
            # Most often, all who have enough controls in reach can be kept.
            able = replace(with_partners(problem, problem.ratio, 0, run), penalty=None)
            fits = len(able.treated) > 0 and problem.allows(len(able.treated))
            if fits and (kept := solve_pairs(able, self.seen(items, run))) is not None:
                return self.judged(kept, items)
        if len(problem.treated) * len(
            problem.controls
        ) <= thresholds.GENERAL_PROGRAM_CELLS or not can_price(problem, found.side):
            return self._general.attempt(items, run)
        if problem.penalty is None and not problem.allows(len(problem.treated)):
            return None
        if (swept := self._swept(problem, run)) is not None:
            return self.judged(swept, items) if swept else None
        run.require(Kind.INTEGER)
        if self._by_columns(problem):
            blocks, n = [need for need in found.side if isinstance(need, Rows)], len(self.level)
            seen, owned = self.seen(items, run), None
            for k, owners in enumerate(map(_owners, blocks)):
                if owners is not None and (problem.penalty == np.inf or problem.fixed_size):
                    owned = closest_owned(
                        problem, owners, stack(blocks[:k] + blocks[k + 1 :], n), seen
                    )
                    break
            best = owned or closest_by_columns(problem, stack(blocks, n), seen)
            if isinstance(best, PairSolution) and (best.slack == 0 or run.gap != 0):
                return self.judged(best, items)
            return None if best is True else self._in_general(items, run)
        if not _is_flow(problem):
            return self._general.attempt(items, run)
        sample, proven = None, True
        if not problem.categories:
            least = len(problem.treated) if problem.penalty is None else max(problem.least, 1)
            search = self._sample(problem, items, run)
            if search.upper < least:
                return None
            if search.best is not None and search.lower >= least:
                sample = search.best.items
                if problem.penalty == np.inf:
                    problem, proven = of_size(problem, int(search.lower)), search.settled

        @cache
        def start() -> PairSolution | None:
            if sample is None:
                return None
            paired = sample_problem(self.model, sample, found.metric, problem.strata, problem.agree)
            return solve_pairs(paired, replace(run.unstoppable(), backend=None))

        pairs, bound = closest_pairs(problem, found.side, self.seen(items, run), start)
        if pairs is None and (pairs := start()) is not None and problem.agree:
            proven = False
        if pairs is not None and (proven or run.gap != 0):
            cost = problem.metric.paired(pairs.treated, pairs.control).sum()
            cost += problem.fine(len(problem.treated) - len(pairs.treated))
            slack = 0.0 if cost <= bound * (1 + 1e-8) else cost - bound
            return self.judged(replace(pairs, slack=slack if proven else None), items)
        if bound == np.inf and not (problem.nested or problem.agree or problem.most_pairs_first):
            return None
        return self._in_general(items, run)

    def _swept(self, problem: PairProblem, run: Run) -> PairSolution | Literal[False] | None:
        """On one score, the best match is nearly free, and it may keep the rows by itself."""
        needs = self.found.side
        if run.backend is not None or not _is_flow(problem) or Line.of(problem) is None:
            return None
        if (pairs := solve_pairs(problem, run.helper())) is None:
            return False
        return pairs if pairs.slack == 0 and keeps(problem, needs, pairs) else None

    def _by_columns(self, problem: PairProblem) -> bool:
        """Whether the rows are too many for multipliers, or the sets are no flow."""
        needs = self.found.side
        if problem.agree or problem.categories or not all(isinstance(n, Rows) for n in needs):
            return False
        blocks = [need for need in needs if isinstance(need, Rows)]
        once = any(_owners(own) is not None for own in blocks)
        return once or not _is_flow(problem) or sum(map(len, blocks)) > DENSE_ROWS

    def _in_general(self, items: Ints, run: Run) -> Result | None:
        problem = self.problem(items)
        if _is_flow(problem) and solve_pairs(problem, replace(run.helper(), backend=None)) is None:
            return None
        try:
            return self._general.attempt(items, run)
        except TooLargeError:
            raise SolverError(NOT_FOUND) from None

    def _sample(self, problem: PairProblem, items: Ints, run: Run) -> Search:
        """The search for the largest match, whatever its distance."""
        needs, quiet = list(self.found.side), replace(run.helper(), backend=None)
        if problem.most is not None:
            needs.append(Rows(self.level.treated * 1.0, 0, problem.most, step=1))
        quiet.gap = 0.0 if run.gap == 0 else None
        plan = SelectionPlan(self.model, Largest(needs, problem.agree), quiet)
        search = plan.start(items)
        drive(search, plan.budget if problem.penalty in (None, np.inf) else 1, quiet)
        return search

    def attempts(
        self, members: Sequence[Ints], tails: Ints, heads: Ints, run: Run
    ) -> list[Attempt]:
        return Plan.attempts(self, members, tails, heads, run)

    def written_out(self, run: Run) -> Compiled:
        return self._general.written_out(run)


def _is_flow(problem: PairProblem) -> bool:
    """A case that may be left out takes all its controls or none, which no arc can say."""
    return problem.penalty is None or problem.ratio == 1


def _owners(rows: Rows) -> Ints | None:
    """If the rows only allow one item each of separate groups: a code for each item's group."""
    if len(rows) < 2 or (rows.upper != 1).any() or (rows.lower > 0).any() or rows.margin.any():
        return None
    entries, n = sparse.coo_array(rows.matrix), rows.matrix.shape[1]
    if (entries.data != 1).any() or np.bincount(entries.col, minlength=n).max() > 1:
        return None
    codes = len(rows) + np.arange(n)
    codes[entries.col] = entries.row
    return codes
