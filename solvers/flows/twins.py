"""Merging interchangeable items, which turns an assignment into a smaller transportation problem.

Two items are of one *kind* if they have the same group, stratum, categories and distances. Discrete
covariates give few kinds. Each becomes one node whose supply or capacity is its number of items.
"""

from dataclasses import replace

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, first_twins, ranks_within
from matchwright.solvers.flows.problem import PairProblem, PairSolution

_BLOCK_CELLS = 2_000_000


class Twins:
    """A problem's kinds. `merged` is the problem on the first item of each, with its `copies`.

    If `marks` gives a value for each node of the problem, items of one kind must agree on that too.
    """

    def __init__(self, problem: PairProblem, marks: Floats | None = None) -> None:
        items, t = problem.items, len(problem.treated)
        codes = [problem.strata, *problem.categories, *problem.agree]
        if problem.owners is not None:
            codes.append(problem.owners)
        columns = [np.arange(len(items)) < t, *(c[items] for c in codes), *_signatures(problem)]
        if marks is not None:
            columns.append(marks)
        first = first_twins(columns)
        kinds = np.flatnonzero(first == np.arange(len(items)))
        treated, controls = items[kinds[kinds < t]], items[kinds[kinds >= t]]
        self._sizes = np.bincount(first, minlength=len(items))
        self.merged = replace(
            problem, treated=treated, controls=controls, copies=self._sizes[kinds]
        )
        self._items = items
        self._members = items[np.argsort(first, kind="stable")]
        self._place = np.zeros(len(problem.strata), np.int64)
        self._place[items] = first

    def dealt(self, pairs: PairSolution) -> PairSolution:
        """Turn a solution of `merged` into one of the original problem.

        The items of each kind take turns, in the problem's order.
        """
        return PairSolution(self._deal(pairs.treated), self._deal(pairs.control), pairs.slack)

    def kinds(self, items: Ints) -> Ints:
        """Return the item that represents each of these in `merged`."""
        return self._items[self._place[items]]

    def _deal(self, items: Ints) -> Ints:
        kinds = self._place[items]
        turn = np.empty(len(items), np.int64)
        order = np.argsort(kinds, kind="stable")
        turn[order] = ranks_within(kinds[order])
        starts = np.cumsum(self._sizes) - self._sizes
        return self._members[starts[kinds] + turn % self._sizes[kinds]]


def _signatures(problem: PairProblem) -> list[np.ndarray]:
    """Return columns such that two nodes which agree on all of them have the same distances."""
    items, metric = problem.items, problem.metric
    if (columns := metric.signature) is not None:
        return [column[items] for column in columns]
    # The metric offers none, so hash each row and each column of the distance matrix.
    t, c = len(problem.treated), len(problem.controls)
    factors = np.random.default_rng(0).integers(2**63, size=t + c, dtype=np.uint64) * 2 + 1
    hashes = np.zeros(t + c, np.uint64)
    for rows in np.array_split(np.arange(t), 1 + t * c // _BLOCK_CELLS):
        bits = metric.between(problem.treated[rows], problem.controls).view(np.uint64)
        bits = bits ^ (bits >> np.uint64(32))
        hashes[rows] = bits @ factors[t:]
        hashes[t:] += factors[rows] @ bits
    return [hashes >> np.uint64(32), hashes & np.uint64(2**32 - 1)]
