"""Which treated items can have k controls each at the same time, whatever the distance.

If no pair is forbidden, this is a matter of counting. Within one caliper on a score, a pass along
the score settles it. Under other rules it is NP-hard from k = 3: a maximum flow then limits the
number of sets, and augmenting paths serve the treated items one after another.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from matchwright.solvers.arrays import Floats, Ints, distinct, ranks_within
from matchwright.solvers.flows.line import Line
from matchwright.solvers.flows.pricing import some_pairs
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.run import Run
from matchwright.solvers.whole_sets import passes
from matchwright.solvers.whole_sets.alignment import Alignment
from matchwright.solvers.whole_sets.windows import Windows

# Under general rules, each item has this many random arcs for each control of a set.
_RANDOM_ARCS = 6
# How far the items of the largest match move ahead in the order, as shares of all treated items.
_HEAD_STARTS = (0.0, 0.02, 0.1, 0.3, 1.0)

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
    def choose(self, costs: Floats, wanted: int, arcs: Arcs, run: Run) -> PairSolution:
        """Return up to `wanted` sets whose treated items have low `costs`, whatever the distance.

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
        self.largest = self._dealt(problem.treated[_first_of_strata(self._labels, self.limits)])

    def choose(self, costs: Floats, wanted: int, arcs: Arcs, run: Run) -> PairSolution:
        order = np.argsort(costs, kind="stable")
        fitting = np.sort(_first_of_strata(self._labels[order], self.limits))
        chosen = order[fitting[:wanted]]
        by_stratum = chosen[np.argsort(self._labels[chosen], kind="stable")]
        return self._dealt(self._problem.treated[by_stratum])

    def _dealt(self, treated: Ints) -> PairSolution:
        """Give the first controls of each stratum to these items, which are sorted by stratum."""
        problem = self._problem
        controls = _first_of_strata(self._control_labels, self._count(treated) * problem.ratio)
        return PairSolution(np.repeat(treated, problem.ratio), problem.controls[controls])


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

    def choose(self, costs: Floats, wanted: int, arcs: Arcs, run: Run) -> PairSolution:
        windows = self._windows
        windows = windows.costing(costs[self._problem.nodes(windows.treated.items)])
        return windows.pairs(Alignment(windows, run).of_size(wanted))


class _Augmenting(Chooser):
    def __init__(self, problem: PairProblem, line: Line | None, run: Run) -> None:
        super().__init__(problem)
        self._arcs, served = _most_pairs(problem, run.unstoppable())
        self.limits = np.bincount(self._labels, served, self._strata).astype(np.int64)
        self.limits //= problem.ratio
        if line is not None:
            self.limits = np.minimum(self.limits, _InCaliper(problem, line, run).limits)
        self.largest = self._serve(-served, int(self.limits.sum()), self._arcs, run.unstoppable())

    def choose(self, costs: Floats, wanted: int, arcs: Arcs, run: Run) -> PairSolution:
        problem, arcs = self._problem, _joined([arcs, self._arcs])
        is_known = np.isin(problem.treated, self.largest.treated)
        # Another order may end with fewer sets. Those known to fit together then move ahead.
        for head_start in _HEAD_STARTS:
            ranks = np.argsort(np.argsort(costs, kind="stable")) / len(costs)
            pairs = self._serve(ranks - head_start * is_known, wanted, arcs, run)
            if len(pairs.treated) == wanted * problem.ratio:
                break
        return pairs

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


def _most_pairs(problem: PairProblem, run: Run) -> tuple[Arcs, Ints]:
    """Find a maximum flow in which each treated item takes up to k controls.

    Return the arcs that were tried, and each treated item's flow. The arcs start as a random few,
    and more are added across the minimum cut until no allowed pair crosses it.
    """
    t, c = len(problem.treated), len(problem.controls)
    source, sink = t + c, t + c + 1
    count = _RANDOM_ARCS * problem.ratio
    arcs = some_pairs(problem, count, run)
    flow = sparse.csr_array((sink + 1, sink + 1), dtype=np.int32)
    while True:
        arcs = np.divmod(distinct(arcs[0] * c + arcs[1]), c)
        tails = np.r_[np.full(t, source), arcs[0], t + np.arange(c)]
        heads = np.r_[np.arange(t), t + arcs[1], np.full(c, sink)]
        # A pair's arc has room to spare, so that it is never part of the cut.
        room = np.r_[np.full(t, problem.ratio), np.full(len(arcs[0]), 2), np.ones(c)]
        ends = tails.astype(np.int32), heads.astype(np.int32)
        network = sparse.csr_array((room.astype(np.int32), ends), shape=(sink + 1, sink + 1))
        flow = flow + csgraph.maximum_flow(network - flow, source, sink).flow
        reached = csgraph.breadth_first_order((network - flow) > 0, source)[0]
        rows = np.sort(reached[reached < t])
        columns = np.setdiff1d(np.arange(c), reached - t)
        across = replace(problem, treated=problem.treated[rows], controls=problem.controls[columns])
        new = some_pairs(across, count, run) if len(rows) and len(columns) else (rows[:0],) * 2
        if not len(new[0]):
            return arcs, flow[[source], :t].toarray().ravel().astype(np.int64)
        arcs = _joined([arcs, (rows[new[0]], columns[new[1]])])


def _joined(parts: list[Arcs]) -> Arcs:
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
