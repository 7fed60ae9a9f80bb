"""Sets of k controls or none, for any distance: a Lagrangian heuristic with a bound.

Once the treated items are chosen, the best sets are a min-cost flow. So each round raises the
Lagrangian bound (multipliers.py), chooses the treated items that the relaxation favours among those
that fit together (choosing.py), and solves their flow.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import SolverError
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.flows.reach import with_partners
from matchwright.solvers.flows.solve import solve_pairs
from matchwright.solvers.outcome import Outcome, infeasible, solved, unknown
from matchwright.solvers.run import Run
from matchwright.solvers.whole_sets.alignment import GaveUpError
from matchwright.solvers.whole_sets.choosing import Chooser, chooser_for
from matchwright.solvers.whole_sets.multipliers import Ascent, flow_multipliers
from matchwright.solvers.whole_sets.sizes import Sizes, keeping

# The ascent takes this many steps between two searches of all the controls.
_STEPS = 80
# The number of such searches before each choice of treated items.
_CLIMBS = 2
_DEFAULT_ROUNDS = 2
# Under a time limit or a gap, the search ends after this many rounds in a row that gain nothing.
_PATIENCE = 3
_GAIN = 0.01
"""A round counts as a gain if it closes this share of the gap."""


def closest_whole_sets(problem: PairProblem, run: Run) -> Outcome[PairSolution]:
    """Return the best sets found. They have no slack if the most sets are wanted but not proven."""
    everyone = len(problem.treated)
    problem = with_partners(problem.shuffled(run.seed), problem.ratio, 1, run.unstoppable())
    unavoidable = problem.total_penalty(everyone - len(problem.treated))
    run = replace(run.scaled(1.0, unavoidable), shift=run.shift + unavoidable)
    if not len(problem.treated):
        return infeasible()
    chooser = chooser_for(problem, run)
    possible = Sizes.of(problem, int(chooser.limits.sum()))
    if possible.least > possible.most or not possible.most:
        return infeasible()
    found = len(chooser.largest.treated) // problem.ratio
    if found < max(problem.least, 1):
        return unknown()
    run.used.add("native")
    sizes = Sizes.of(problem, found) if found < possible.least else possible
    search = _Search(sizes, chooser, is_size_proven=sizes is possible)
    try:
        with suppress(GaveUpError):
            search.improve(run)
    except SolverError:
        if not run.stopped:  # a flow that is stopped before it is feasible raises this
            raise
    return solved(search.result())


class _Search:
    def __init__(self, sizes: Sizes, chooser: Chooser, is_size_proven: bool) -> None:
        self._sizes = sizes
        self._chooser = chooser
        self._is_size_proven = is_size_proven
        self._bound = 0.0
        self._best = self._trimmed(chooser.largest)

    def result(self) -> PairSolution:
        if not self._is_size_proven:
            return replace(self._best, slack=None)
        return self._sizes.judged(self._best, self._bound)

    def improve(self, run: Run) -> None:
        sizes, limits = self._sizes, self._chooser.limits
        if run.stopped:
            return
        quotas = limits if sizes.least == limits.sum() and len(limits) > 1 else None
        ascent = Ascent(sizes, quotas, flow_multipliers(sizes, run), run)
        rounds = idle = 0
        while not run.stopped and not sizes.is_close_enough(self.result(), run):
            before = sizes.cost(self._best) - self._bound
            self._round(ascent, run)
            rounds += 1
            idle = 0 if sizes.cost(self._best) - self._bound < (1 - _GAIN) * before else idle + 1
            if idle >= _PATIENCE or (rounds >= _DEFAULT_ROUNDS and not run.open_ended):
                break

    def _round(self, ascent: Ascent, run: Run) -> None:
        sizes = self._sizes
        for _ in range(_CLIMBS):
            # The first match may be far too costly to aim at.
            target = min(sizes.cost(self._best), 1.1 * ascent.bound or np.inf)
            if not run.stopped:
                ascent.climb(_STEPS, target, run)
        self._bound = ascent.bound
        wanted = int(np.clip(round(ascent.shares.sum()), sizes.least, sizes.most))
        if wanted and not run.stopped:
            self._pair(self._chooser.choose(_priorities(ascent), wanted, ascent.arcs(), run), run)
        sizes.report(self.result(), run)

    def _pair(self, treated: Ints, run: Run) -> None:
        """Solve the flow of these treated items, and keep it if it is the best match so far."""
        sizes = self._sizes
        if len(treated) < max(sizes.least, 1):
            return
        outcome = solve_pairs(keeping(sizes.problem, treated), run.helper())
        if outcome.is_solved:
            pairs = self._trimmed(outcome.solution)
            self._best = min(self._best, pairs, key=sizes.cost)

    def _trimmed(self, pairs: PairSolution) -> PairSolution:
        """Drop the costliest sets, if there are too many or they cost more than their penalty."""
        sizes = self._sizes
        treated, sets = np.unique(pairs.treated, return_inverse=True)
        costs = np.bincount(sets, sizes.problem.metric.paired(pairs.treated, pairs.control))
        order = np.lexsort((sizes.problem.nodes(treated), costs))
        count = np.clip((costs < sizes.penalty).sum(), sizes.least, sizes.most)
        kept = np.isin(sets, order[:count])
        return PairSolution(pairs.treated[kept], pairs.control[kept])


def _priorities(ascent: Ascent) -> Floats:
    """Return a cost for choosing each treated item: mostly how seldom the relaxation chose it."""
    worth = ascent.worth
    return (worth - worth.min()) / (np.ptp(worth) or 1.0) - ascent.shares
