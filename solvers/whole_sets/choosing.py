"""Which treated items can have k controls each at the same time, whatever the distance.

If no pair is forbidden, this is a matter of counting. Within one caliper on a score, a pass along
the score settles it. Under other rules it is NP-hard from k = 3: a maximum flow then limits the
number of sets, and augmenting paths serve the treated items one after another.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, ranks_within
from matchwright.solvers.flows.line import Line
from matchwright.solvers.flows.pricing import some_pairs
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.flows.staged import StagedFlow
from matchwright.solvers.flows.twins import Twins
from matchwright.solvers.run import Run
from matchwright.solvers.whole_sets import passes
from matchwright.solvers.whole_sets.alignment import Alignment
from matchwright.solvers.whole_sets.windows import Windows

# Under general rules, each item has this many random arcs for each control of a set.
_RANDOM_ARCS = 6

Arcs = tuple[Ints, Ints]
"""Pairs, as positions in a problem's `treated` and in its `controls`."""


class Chooser(ABC):
    """Forms whole sets. Arrays are indexed by position in `problem.treated`, or by stratum."""

    limits: Ints
    """It is proven that no match has more sets than this in each stratum."""
    largest: PairSolution
    """The match with the most sets that was found."""

    def __init__(self, problem: PairProblem) -> None:
        self._problem = problem
        labels = problem.labels()
        self._strata = int(labels.max()) + 1
        self._labels, self._control_labels = np.split(labels, [len(problem.treated)])

    @abstractmethod
    def choose(self, costs: Floats, wanted: int, arcs: Arcs, run: Run) -> Ints:
        """Return up to `wanted` treated items of low `costs` that can all be matched.

        `arcs` are pairs that a good match is likely to use.
        """

    def _count(self, treated: Ints) -> Ints:
        """Return how many of these items each stratum has."""
        return np.bincount(self._labels[self._problem.nodes(treated)], minlength=self._strata)


def chooser_for(problem: PairProblem, run: Run) -> Chooser:
    """Return the chooser that suits the problem's rules on pairs."""
    if not problem.metric.forbids:
        return _Counting(problem)
    line = Line.of_caliper(problem)
    geometry = problem.metric.geometry
    if line is not None and geometry is not None and len(problem.metric.barriers) == 1:
        return _InCaliper(problem, line, run)
    return _Augmenting(problem, line, run)


class _Counting(Chooser):
    def __init__(self, problem: PairProblem) -> None:
        super().__init__(problem)
        room = np.bincount(self._control_labels, minlength=self._strata) // problem.ratio
        self.limits = np.minimum(self._count(problem.treated), room)
        treated = _first_of_strata(self._labels, self.limits)
        controls = _first_of_strata(self._control_labels, self.limits * problem.ratio)
        self.largest = PairSolution(
            np.repeat(problem.treated[treated], problem.ratio), problem.controls[controls]
        )

    def choose(self, costs: Floats, wanted: int, arcs: Arcs, run: Run) -> Ints:
        order = np.argsort(costs, kind="stable")
        fitting = np.sort(_first_of_strata(self._labels[order], self.limits))
        return self._problem.treated[order[fitting[:wanted]]]


def _first_of_strata(labels: Ints, counts: Ints) -> Ints:
    """Return the first `counts[s]` positions of each stratum s, one stratum after another."""
    order = np.argsort(labels, kind="stable")
    return order[ranks_within(labels[order]) < counts[labels[order]]]


class _InCaliper(Chooser):
    def __init__(self, problem: PairProblem, line: Line, run: Run) -> None:
        super().__init__(problem)
        self._windows = Windows.of(line, problem.ratio, problem.ratio, run.seed)
        self.largest = self._windows.pairs(self._windows.earliest())
        self.limits = self._count(self.largest.treated) // problem.ratio

    def choose(self, costs: Floats, wanted: int, arcs: Arcs, run: Run) -> Ints:
        windows = self._windows
        windows = windows.costing(costs[self._problem.nodes(windows.treated.items)])
        return windows.treated.items[Alignment(windows, run).of_size(wanted).rows]


class _Augmenting(Chooser):
    def __init__(self, problem: PairProblem, line: Line | None, run: Run) -> None:
        super().__init__(problem)
        most = _most_pairs(problem, run.unstoppable())
        self.limits = self._count(most.treated) // problem.ratio
        known = [self._positions(most), some_pairs(problem, _RANDOM_ARCS * problem.ratio, run)]
        if line is not None:
            in_caliper = _InCaliper(problem, line, run)
            self.limits = np.minimum(self.limits, in_caliper.limits)
        self._arcs = _joined(known)
        served = np.bincount(known[0][0], minlength=len(problem.treated))
        self.largest = self._serve(-served, int(self.limits.sum()), self._arcs, run.unstoppable())

    def choose(self, costs: Floats, wanted: int, arcs: Arcs, run: Run) -> Ints:
        return np.unique(self._serve(costs, wanted, _joined([arcs, self._arcs]), run).treated)

    def _positions(self, pairs: PairSolution) -> Arcs:
        problem = self._problem
        return problem.nodes(pairs.treated), problem.nodes(pairs.control) - len(problem.treated)

    def _serve(self, costs: np.ndarray, wanted: int, arcs: Arcs, run: Run) -> PairSolution:
        problem = self._problem
        by_tail = np.argsort(arcs[0], kind="stable")
        starts = np.searchsorted(arcs[0][by_tail], np.arange(len(costs) + 1))
        order, heads = np.argsort(costs, kind="stable"), arcs[1][by_tail]
        owner = np.full(len(problem.controls), -1)
        run.watch(
            lambda stop: passes.serve_in_order(
                order, starts, heads, problem.ratio, wanted, owner, stop
            )
        )
        return PairSolution(problem.treated[owner[owner >= 0]], problem.controls[owner >= 0])


def _most_pairs(problem: PairProblem, run: Run) -> PairSolution:
    """Return a maximum flow in which each treated item takes up to k controls."""
    twins = Twins(problem)
    merged = twins.merged
    is_treated = np.arange(len(merged.items)) < len(merged.treated)
    copies = merged.sizes * np.where(is_treated, problem.ratio, 1)
    relaxed = replace(merged, ratio=1, copies=copies, penalty=np.inf, least=0, most=None)
    flow = StagedFlow(relaxed, problem.unit(), run)
    found = flow.optimize(flow.goals[0])
    assert found is not None and found[0].x is not None, "the empty flow is feasible"
    return twins.dealt(flow.decode(found[0].x))


def _joined(parts: list[Arcs]) -> Arcs:
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
