"""A Lagrangian bound on the cost of sets of k controls or none, for any distance.

Each control j may be used once, and that constraint gets a multiplier u[j] >= 0. The treated items
are then independent. Let v[i] be the sum of item i's k least values of distance(i, j) + u[j]. Then

    L(u) = the least sum of v[i] over an allowed number of items, less the sum of u

is a lower bound. Its maximum is the linear relaxation in which a pair is used no more than its
treated item, which is tighter than any flow. The duals of a flow are the start. The volume
algorithm, a subgradient method that also averages its choices, raises L on a shortlist of controls
for each treated item. Only values from a search of all controls count as bounds.
"""

from dataclasses import dataclass, replace

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints, dot, ranks_within
from matchwright.solvers.flows.pricing import Pricer, PricingRound
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.flows.staged import StagedFlow
from matchwright.solvers.flows.twins import Twins
from matchwright.solvers.run import Run
from matchwright.solvers.whole_sets.sizes import Sizes

# A shortlist holds this many controls besides those of one set.
_SHORTLIST = 24
# The weight of the newest choice in the averages.
_AVERAGING = 0.1
# The step is a share of the way to the best match's cost. It grows on success, and else shrinks.
_FIRST_STEP, _GROWTH, _DECAY = 0.1, 1.1, 0.95
# The flow that gives the first multipliers stops at this gap.
_FLOW_GAP = 1e-3
_FAR = 1e30


def partial_sets(problem: PairProblem) -> tuple[PairProblem, Twins]:
    """Return the flow in which each treated item takes up to k controls, on its distinct items."""
    twins = Twins(problem)
    merged = twins.merged
    is_treated = np.arange(len(merged.items)) < len(merged.treated)
    copies = merged.sizes * np.where(is_treated, problem.ratio, 1)
    return replace(merged, ratio=1, copies=copies, least=0, most=None), twins


def flow_multipliers(sizes: Sizes, run: Run) -> Floats:
    """Return the controls' duals in the flow that allows partial sets."""
    problem, ratio = sizes.problem, sizes.problem.ratio
    relaxed, twins = partial_sets(problem)
    least, most = ratio * sizes.least, ratio * sizes.most
    relaxed = replace(relaxed, penalty=sizes.penalty / ratio, least=least, most=most)
    quiet = replace(run.helper(), gap=_FLOW_GAP, shift=0.0)
    flow = StagedFlow(relaxed, problem.unit(), quiet)
    found = flow.optimize(flow.goals[-1])
    assert found is not None and found[0].duals is not None, "whole sets are a feasible flow"
    duals = found[0].duals
    sink = len(relaxed.items)
    return (
        np.maximum(duals[relaxed.nodes(twins.kinds(problem.controls))] - duals[sink], 0) * flow.unit
    )


@dataclass(frozen=True, eq=False)
class _Point:
    """The Lagrangian at some multipliers, on the shortlists."""

    value: float
    worth: Floats
    chosen: Bools
    excess: Floats
    """How much more than once each control is used, which is the subgradient."""


class Ascent:
    """The search for multipliers. Treated items and controls are positions in the problem's own.

    With `quotas`, each stratum has exactly that many sets.
    """

    def __init__(self, sizes: Sizes, quotas: Ints | None, multipliers: Floats, run: Run) -> None:
        self._sizes = sizes
        self._problem = problem = sizes.problem
        self._labels = problem.labels()
        self._quotas = quotas
        self._unit = problem.unit()
        self._multipliers = multipliers
        self._step = _FIRST_STEP
        self.bound = 0.0
        self._point = self._search_all(run)
        self._direction = self._point.excess
        self.shares = self._point.chosen.astype(np.float64)
        """How often each treated item was chosen of late: an estimate of the relaxation."""

    @property
    def worth(self) -> Floats:
        """What each treated item's best set costs at the best multipliers."""
        return self._point.worth

    def arcs(self) -> tuple[Ints, Ints]:
        """Return the pairs on the shortlists, with each treated item's best first."""
        rows, places = np.nonzero(np.isfinite(self._distances))
        return rows, self._lists[rows, places]

    def climb(self, steps: int, target: float, run: Run) -> None:
        """Take steps toward `target`, the cost of a known match, and then update the bound."""
        for _ in range(steps):
            direction = np.where(self._multipliers > 0, self._direction, self._direction.clip(0))
            length = dot(direction, direction)
            if run.stopped or not length or self._point.value >= target:
                break
            stride = self._step * (target - self._point.value) / length
            multipliers = np.maximum(self._multipliers + stride * direction, 0)
            point = self._at(multipliers)
            self._direction = self._direction + _AVERAGING * (point.excess - self._direction)
            self.shares += _AVERAGING / 2 * (point.chosen - self.shares)
            if point.value > self._point.value:
                self._multipliers, self._point = multipliers, point
                self._step = min(self._step * _GROWTH, 2.0)
            else:
                self._step *= _DECAY
        self._point = self._search_all(run)

    def _search_all(self, run: Run) -> _Point:
        """Draw up new shortlists from all the controls, on which the Lagrangian is a true bound."""
        problem = self._problem
        t, width = len(problem.treated), problem.ratio + _SHORTLIST
        duals = np.r_[np.full(t, _FAR), np.rint(self._multipliers / self._unit)]
        wanted = PricingRound(scale=1 / self._unit, count=width, duals=duals, seed=run.seed)
        pricer = Pricer(problem, self._labels, flip=False)
        rows, nodes, _ = pricer.search(wanted, run.unstoppable())
        distances = problem.metric.paired(problem.items[rows], problem.items[nodes])
        order = np.lexsort((distances + self._multipliers[nodes - t], rows))
        at = rows[order], ranks_within(rows[order])
        self._lists = np.zeros((t, width), np.int64)
        self._distances = np.full((t, width), np.inf)
        self._lists[at], self._distances[at] = nodes[order] - t, distances[order]
        point = self._at(self._multipliers)
        rounding = 2 * self._unit * problem.ratio * self._sizes.most
        self.bound = max(self.bound, point.value - rounding)
        return point

    def _at(self, multipliers: Floats) -> _Point:
        sizes, ratio = self._sizes, self._problem.ratio
        values = self._distances + multipliers[self._lists]
        places = np.argpartition(values, ratio - 1, axis=1)[:, :ratio]
        worth = np.take_along_axis(values, places, 1).sum(axis=1)
        chosen = self._cheapest(worth)
        controls = np.take_along_axis(self._lists, places, 1)[chosen]
        excess = np.bincount(controls.ravel(), minlength=len(multipliers)).astype(np.float64) - 1
        value = (worth[chosen] - sizes.penalty).sum() + sizes.all_left_out - multipliers.sum()
        return _Point(float(value), worth, chosen, excess)

    def _cheapest(self, worth: Floats) -> Bools:
        chosen = np.zeros(len(worth), bool)
        order = np.argsort(worth, kind="stable")
        if self._quotas is None:
            sizes = self._sizes
            chosen[order[: np.clip((worth < sizes.penalty).sum(), sizes.least, sizes.most)]] = True
        else:
            order = order[np.argsort(self._labels[order], kind="stable")]
            strata = self._labels[order]
            chosen[order] = ranks_within(strata) < self._quotas[strata]
        return chosen
