"""The items of a pairing problem, sorted along one score.

Where the distance is |s_i - s_j|, a match is a flow along the sorted items. Its cost is the sum,
over the gaps between neighbours, of each gap's length times the number of pairs that cross it, and
a caliper limits that number. Some best match has no two pairs that cross, so once the matched items
are known, they are paired in order. `slopes.sweep` finds the items, and `sweeps.py` uses it.
"""

from dataclasses import dataclass, replace

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.problems.metrics import Penalized, Points

_STEPS = 2.0**46
"""Scores are rounded to this many steps across the widest stratum."""
TICKS = 2**12
"""The whole numbers within one step, which leave room for a random cost that settles ties."""


@dataclass(frozen=True, eq=False)
class Line:
    """A problem's items, sorted by stratum and then score. Ties keep the problem's order."""

    items: Ints
    treated: Bools
    places: Ints
    """Each item's score in ticks, from the start of its stratum."""
    last: Bools
    """Whether each item is the last of its stratum."""
    first: Ints
    """For each item, the position of the first of its stratum."""
    reach: Ints
    """For each item, the earliest position that the caliper lets it pair with."""
    step: float
    """The length of one step, on the score's own scale."""

    @staticmethod
    def of(problem: PairProblem) -> "Line | None":
        """Return None unless the distance is one score's, and every rule a hard caliper on it."""
        geometry, items = problem.metric.geometry, problem.items
        if geometry is None or geometry.coordinates.shape[1] > 1 or geometry.squared:
            return None
        if problem.categories or problem.agree or problem.owners is not None:
            return None
        strata, score = problem.strata[items], geometry.coordinates[items, 0]
        order = np.argsort(score, kind="stable")
        if np.ptp(strata):
            order = order[np.argsort(strata[order], kind="stable")]
        items, score = items[order], score[order]
        last = np.diff(strata[order], append=-1) != 0
        starts = np.flatnonzero(np.r_[True, last[:-1]])
        first = reach = np.repeat(starts, np.diff(starts, append=len(items)))
        for values, width, penalty in geometry.gates:
            changes = np.diff(values[items])[~last[:-1]]
            is_monotone = changes.min(initial=0) >= 0 or changes.max(initial=0) <= 0
            if penalty < np.inf or width < 0 or not is_monotone:
                return None
            reach = np.maximum(reach, _earliest_within(values[items], width, first))
        step = 2.0 ** np.ceil(np.log2((score - score[first]).max() or 1.0)) / _STEPS
        places = np.rint((score - score[first]) / step).astype(np.int64) * TICKS
        return Line(items, order < len(problem.treated), places, last, first, reach, step)

    @staticmethod
    def of_caliper(problem: PairProblem) -> "Line | None":
        """Return the line of the only hard caliper on a score, whatever the distance and goals."""
        calipers = [caliper for caliper in problem.metric.barriers if caliper[1] >= 0]
        if len(calipers) != 1:
            return None
        score = Points(calipers[0][0][:, None])
        metric = Penalized(score, score, calipers[0][1], np.inf)
        return Line.of(PairProblem(problem.treated, problem.controls, problem.strata, metric))

    @staticmethod
    def without_rules(problem: PairProblem) -> "tuple[PairProblem, Line] | None":
        """Return a problem on one score with only its strata and sizes kept, and its line."""
        geometry = problem.metric.geometry
        if geometry is None or problem.degrees or problem.spare or problem.copies is not None:
            return None
        plain = Points(geometry.coordinates, geometry.squared)
        problem = replace(problem, metric=plain, nested=(), quotas=None, agree=(), owners=None)
        line = Line.of(problem)
        return None if line is None else (problem, line)

    @property
    def length(self) -> int:
        """A number of ticks that is more than one further pair can add to a match's cost."""
        return int(self.places.max()) + TICKS

    def most_pairs(self, ratio: int, seed: int) -> tuple[Ints, Ints]:
        """Return as many pairs as the caliper allows. Above a ratio of 1: everyone's, or none."""
        if ratio == 1:
            used = self.most_rewarding(self.length * self.treated, seed)
        elif (everyone := self.keeping_all(ratio, seed)) is not None:
            used = everyone
        else:
            used = np.zeros(len(self.items), bool)
        treated, controls = self.ends(used, ratio)
        return self.items[treated], self.items[controls]

    def most_rewarding(self, rewards: Ints, seed: int) -> Bools:
        """Return the items of the 1:1 match with the least distance less its items' `rewards`."""
        used = self._cheapest_flow(rewards, 0, seed)
        assert used is not None, "the empty match is always feasible"
        return used

    def keeping_all(self, ratio: int, seed: int) -> Bools | None:
        """Return the items of the best match of all the treated; None if there is no such match."""
        return self._cheapest_flow(np.zeros(len(self.items), np.int64), ratio, seed)

    def _cheapest_flow(self, rewards: Ints, forced: int, seed: int) -> Bools | None:
        """Each treated item must take `forced` controls or, if that is 0, may take one."""
        from matchwright.solvers.flows.slopes import sweep

        gaps = np.where(self.last, 0, np.diff(self.places, append=0))
        costs = np.random.default_rng(seed).integers(TICKS // 4, size=len(gaps)) - rewards
        most_treated = self._may_cross(self.treated) * max(forced, 1)
        most_controls = self._may_cross(~self.treated)
        used = np.zeros(len(gaps), dtype=bool)
        is_feasible = sweep(gaps, self.treated, costs, forced, most_treated, most_controls, used)
        return used if is_feasible else None

    def _may_cross(self, members: Bools) -> Ints:
        """For the gap after each item, count the `members` before it that the next can reach."""
        before = np.r_[0, np.cumsum(members)]
        return np.r_[before[1:-1] - before[self.reach[1:]], 0]

    def ends(self, used: Bools, ratio: int = 1) -> tuple[Ints, Ints]:
        """Pair the used items in order, which is both cheapest and narrowest. Return positions."""
        treated = np.repeat(np.flatnonzero(used & self.treated), ratio)
        return treated, np.flatnonzero(used & ~self.treated)


def _earliest_within(values: Floats, width: float, first: Ints) -> Ints:
    """Find each item's earliest neighbour within `width`, by bisection with the caliper's test."""
    low, high = first.copy(), np.arange(len(values))
    while len(unsettled := np.flatnonzero(low < high)):
        middle = (low[unsettled] + high[unsettled]) // 2
        near = np.abs(values[unsettled] - values[middle]) <= width
        high[unsettled[near]] = middle[near]
        low[unsettled[~near]] = middle[~near] + 1
    return low
