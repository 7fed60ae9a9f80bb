"""Sets of k controls or none, for any distance: a Lagrangian heuristic with a bound.

Once the treated items are chosen, the best sets are a min-cost flow. So each round raises the
Lagrangian bound (multipliers.py), chooses the treated items that the relaxation favours among those
that fit together (choosing.py), and solves their flow on the arcs that the bound has priced.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from matchwright.solvers.arrays import Floats, distinct
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.flows.reach import with_partners
from matchwright.solvers.flows.solve import solve_pairs
from matchwright.solvers.outcome import Outcome, infeasible, solved, unknown
from matchwright.solvers.problems.network import FlowNetwork
from matchwright.solvers.run import Run
from matchwright.solvers.whole_sets.alignment import GaveUpError
from matchwright.solvers.whole_sets.choosing import Arcs, Chooser, chooser_for
from matchwright.solvers.whole_sets.kinds import relax_by_kinds
from matchwright.solvers.whole_sets.multipliers import Ascent
from matchwright.solvers.whole_sets.sizes import Sizes, keeping

# A round has at most this many climbs. The first ends once the temperature is below this share of
# the bound for one pair, and each later one at a tenth of the temperature before.
_CLIMBS = 12
_COOL = 0.01
# Under a time limit or a gap, the search ends after this many rounds in a row that gain nothing.
_PATIENCE = 3
# Among identical items the ascent is slow, and by default is left out below this gap.
_NEAR = 0.05
# Below this gap, a default search goes on for as long as the gap falls quickly toward a proof.
_PROMISING = 5e-4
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
    with suppress(GaveUpError):
        search.improve(run)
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
        if (relaxed := relax_by_kinds(sizes, run)) is not None:
            self._round_kinds(*relaxed, run)
            is_near = sizes.cost(self._best) <= (1 + _NEAR) * self._bound
            if is_near and not run.open_ended:
                return
        quotas = limits if sizes.least == limits.sum() and len(limits) > 1 else None
        ascent = Ascent(sizes, quotas, self._chooser.largest, run)
        idle, cool = 0, _COOL
        while not run.stopped and not sizes.is_close_enough(self.result(), run):
            before = sizes.cost(self._best) - self._bound
            self._round(ascent, cool, run)
            slack = sizes.cost(self._best) - self._bound
            idle = 0 if slack < (1 - _GAIN) * before else idle + 1
            may_prove = slack < min(_PROMISING * self._bound, before / 3)
            if idle >= _PATIENCE or not (run.open_ended or may_prove):
                break
            cool /= 10

    def _round_kinds(self, shares: Floats, bound: float, run: Run) -> None:
        sizes = self._sizes
        self._bound = bound
        if wanted := int(np.clip((shares > 0.5).sum(), sizes.least, sizes.most)):
            none = np.zeros(0, np.int64)
            chosen = self._chooser.choose(-shares, wanted, (none, none), run)
            kept = keeping(sizes.problem, np.unique(chosen.treated))
            self._offer(solve_pairs(kept, run.unstoppable()).solution)

    def _round(self, ascent: Ascent, cool: float, run: Run) -> None:
        sizes = self._sizes
        for _ in range(_CLIMBS):
            is_cool = ascent.temperature * sizes.problem.ratio * sizes.most < cool * ascent.bound
            if run.stopped:
                break
            ascent.climb(run)
            self._bound = max(self._bound, ascent.bound)
            sizes.report(self.result(), run)
            if is_cool:
                break
        losses = ascent.losses()
        wanted = int(np.clip((losses < 0).sum(), sizes.least, sizes.most))
        if wanted and not run.stopped:
            arcs = ascent.arcs()
            chosen = self._chooser.choose(losses, wanted, arcs, run)
            self._offer(_closest_on(sizes.problem, chosen, arcs, run))
        sizes.report(self.result(), run)

    def _offer(self, pairs: PairSolution) -> None:
        if len(pairs.treated) >= max(self._sizes.least, 1) * self._sizes.problem.ratio:
            self._best = min(self._best, self._trimmed(pairs), key=self._sizes.cost)

    def _trimmed(self, pairs: PairSolution) -> PairSolution:
        """Drop the costliest sets, if there are too many or they cost more than their penalty."""
        sizes = self._sizes
        treated, sets = np.unique(pairs.treated, return_inverse=True)
        costs = np.bincount(sets, sizes.problem.metric.paired(pairs.treated, pairs.control))
        order = np.lexsort((sizes.problem.nodes(treated), costs))
        count = np.clip((costs < sizes.penalty).sum(), sizes.least, sizes.most)
        kept = np.isin(sets, order[:count])
        return PairSolution(pairs.treated[kept], pairs.control[kept])


def _closest_on(problem: PairProblem, pairs: PairSolution, arcs: Arcs, run: Run) -> PairSolution:
    """Return the closest sets for the treated items of `pairs`, from those pairs and `arcs`."""
    t, sink = len(problem.treated), len(problem.items)
    own = problem.nodes(pairs.treated)
    supply = np.bincount(own, minlength=sink + 1)
    supply[sink] = -len(own)
    keys = np.r_[own * sink + problem.nodes(pairs.control), arcs[0] * sink + t + arcs[1]]
    tails, heads = np.divmod(distinct(keys[supply[keys // sink] > 0]), sink)
    treated, controls = problem.items[tails], problem.items[heads]
    costs = np.rint(problem.metric.paired(treated, controls) / problem.unit())
    network = FlowNetwork(
        tails=np.r_[tails, np.arange(t, sink)],
        heads=np.r_[heads, np.full(sink - t, sink)],
        cost=np.r_[costs, np.zeros(sink - t)],
        capacity=1,
        supply=supply,
    )
    flow = run.solve_flow(network).x
    assert flow is not None, "the given pairs are a feasible flow"
    used = flow[: len(tails)] > 0.5
    return PairSolution(treated[used], controls[used])
