"""The route for a variable ratio, and for a full match that may leave items out.

Both are flows, unless an item that is left out takes several partners with it. Then a flow that
keeps all who have enough partners is tried first, and the general program next.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from matchwright.engine.execution.plan import Attempt, Plan
from matchwright.engine.match.matched import Result
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.formulations.lowering.helpers.obstacles import pair_obstacle
from matchwright.formulations.lowering.routes.flows import FlowPlan
from matchwright.formulations.lowering.routes.program import ProgramPlan
from matchwright.formulations.lowering.structure import Closest
from matchwright.solvers.arrays import Ints
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.flows.solve import most_pairs, solve_pairs, with_partners
from matchwright.solvers.run import Run


class SetsPlan(FlowPlan):
    def __init__(self, model: Model, found: Closest) -> None:
        super().__init__(model, found)
        self._general = ProgramPlan(model, found)

    def problem(self, items: Ints) -> PairProblem:
        problem, total = super().problem(items), self.found.n_controls
        if self.found.most_items:
            return replace(problem, penalty=None)
        assert problem.degrees is not None
        low, high = (
            problem.degrees[0],
            max(min(problem.degrees[1], len(problem.controls)), problem.degrees[0] + 1),
        )
        total = None if total is None else round(total)
        return replace(problem, degrees=None, ratio=high, spare=high - low, n_controls=total)

    def attempt(self, items: Ints, run: Run) -> Result | None:
        problem, seen, total = self.problem(items), self.seen(items, run), self.found.n_controls
        if (degrees := problem.degrees) is not None:
            problem = with_partners(problem, degrees[0], degrees[2], run)
            if (pairs := solve_pairs(problem, seen)) is not None or not len(problem.treated):
                return self.judged(pairs, items)
            if degrees[0::2] != (1, 1):
                return self._general.attempt(items, run)
            some = solve_pairs(replace(problem, lenient=True), run.unstoppable())
            assert some is not None
            # Solved again on those kept, so that its sets are even.
            kept = replace(
                problem, treated=np.unique(some.treated), controls=np.unique(some.control)
            )
            return self.judged(solve_pairs(kept, seen), items)
        if problem.least > len(problem.treated) or (total is not None and (total < 1 or total % 1)):
            return None
        if problem.penalty is None or problem.fewest == 1:
            return self.judged(solve_pairs(problem, seen), items)
        if problem.penalty == np.inf:
            able = replace(with_partners(problem, problem.fewest, 0, run), penalty=None)
            if len(able.treated) >= max(able.least, 1) and (pairs := solve_pairs(able, seen)):
                return self.judged(pairs, items)
        return self._general.attempt(items, run)

    def attempts(
        self, members: Sequence[Ints], tails: Ints, heads: Ints, run: Run
    ) -> list[Attempt]:
        return Plan.attempts(self, members, tails, heads, run)

    def obstacle(self, items: Ints, run: Run) -> str:
        problem, noun = self.problem(items), self.level.noun
        if problem.degrees is not None:
            return (
                f"No set of {noun} is allowed. Widen the caliper, or min_controls and max_controls."
            )
        if total := problem.n_controls:
            most = len(
                most_pairs(
                    replace(problem, treated=np.repeat(problem.treated, problem.ratio)), run
                ).treated
            )
            least = problem.fewest * (problem.fixed_size or problem.least or 1)
            if least <= most and not least <= total <= most:
                return f"n_controls is {total:,}, but only {least:,} to {most:,} can be matched."
        return pair_obstacle(
            replace(problem, ratio=problem.fewest, spare=0), self.level, self.model.exact, run
        )

    def written_out(self, run: Run) -> Compiled:
        return self._general.written_out(run)
