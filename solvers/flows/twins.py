"""Solving on one item of each kind, where many are interchangeable."""

from dataclasses import replace

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, first_twins, ranks_within
from matchwright.solvers.flows.problem import PairProblem, PairSolution

_BLOCK_CELLS = 2_000_000


class Twins:
    """`merged` is the problem on the first item of each kind, with their `copies`.

    Items of one kind also agree on `marks`, which has a value for each of the problem's items.
    """

    def __init__(self, problem: PairProblem, marks: Floats | None = None) -> None:
        items, t = problem.items, len(problem.treated)
        codes = [problem.strata, *problem.categories, *problem.agree]
        codes += [] if problem.owners is None else [problem.owners]
        columns = [np.arange(len(items)) < t, *(c[items] for c in codes), *_signatures(problem)]
        first = first_twins(columns if marks is None else [*columns, marks])
        kinds = np.flatnonzero(first == np.arange(len(items)))
        cases, controls = items[kinds[kinds < t]], items[kinds[kinds >= t]]
        self._sizes = np.bincount(first, minlength=len(items))
        self.merged = replace(problem, treated=cases, controls=controls, copies=self._sizes[kinds])
        self._items = items
        self._members = items[np.argsort(first, kind="stable")]
        self._place = np.zeros(len(problem.strata), np.int64)
        self._place[items] = first

    def dealt(self, pairs: PairSolution) -> PairSolution:
        """Pairs of kinds as pairs of items. A kind's items take turns, in the problem's order."""
        return PairSolution(self._deal(pairs.treated), self._deal(pairs.control), pairs.slack)

    def kinds(self, items: Ints) -> Ints:
        """The item that stands for each of these."""
        return self._items[self._place[items]]

    def _deal(self, items: Ints) -> Ints:
        kinds, turn = self._place[items], np.empty(len(items), np.int64)
        order = np.argsort(kinds, kind="stable")
        turn[order] = ranks_within(kinds[order])
        starts = np.cumsum(self._sizes) - self._sizes
        return self._members[starts[kinds] + turn % self._sizes[kinds]]


def _signatures(problem: PairProblem) -> list[np.ndarray]:
    """Columns on which two items agree only if all their distances do."""
    items, metric = problem.items, problem.metric
    if (columns := metric.signature) is not None:
        return [column[items] for column in columns]
    t, c = len(problem.treated), len(problem.controls)
    factors = np.random.default_rng(0).integers(2**63, size=t + c, dtype=np.uint64) * 2 + 1
    hashes = np.zeros(t + c, np.uint64)
    for rows in np.array_split(np.arange(t), 1 + t * c // _BLOCK_CELLS):
        bits = metric.between(problem.treated[rows], problem.controls).view(np.uint64)
        bits = bits ^ (bits >> np.uint64(32))
        hashes[rows] = bits @ factors[t:]
        hashes[t:] += factors[rows] @ bits
    return [hashes >> np.uint64(32), hashes & np.uint64(2**32 - 1)]
