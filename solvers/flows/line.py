"""Matching on one score, where a match is a flow along the sorted units."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from matchwright.solvers.arrays import Bools, Floats, Ints, ranks_within
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.problems.metrics import Fined, Points

# Positions are whole multiples of a step, this many to the widest stratum. Each step has room for a
# lot that settles ties.
_STEPS, _LOTS = 2.0**46, 2**12
_BISECTIONS, _MOST_COPIES = 60, 50


@dataclass(frozen=True, eq=False)
class Line:
    """A problem's items, sorted by stratum and score. Ties keep the problem's order."""

    items: Ints
    treated: Bools
    places: Ints
    last: Bools
    """Whether each is the last of its stratum."""
    first: Ints
    """For each, the first of its stratum."""
    reach: Ints
    """For each, the earliest that the caliper lets it pair with."""
    step: float

    @staticmethod
    def of(problem: PairProblem) -> "Line | None":
        """None unless the distance is one score's, and any gate a hard caliper on that score."""
        geometry, items = problem.metric.geometry, problem.items
        if geometry is None or geometry.coordinates.shape[1] > 1 or geometry.squared:
            return None
        if problem.categories or problem.agree or problem.owners is not None:
            return None
        strata, score = problem.strata[items], geometry.coordinates[items, 0]
        order = np.argsort(score, kind="stable")
        order = order[np.argsort(strata[order], kind="stable")] if np.ptp(strata) else order
        items, treated, score = items[order], order < len(problem.treated), score[order]
        last = np.diff(strata[order], append=-1) != 0
        starts = np.flatnonzero(np.r_[True, last[:-1]])
        first = reach = np.repeat(starts, np.diff(starts, append=len(items)))
        for values, width, fine in geometry.gates:
            steps = np.diff(values[items])[~last[:-1]]
            if fine < np.inf or width < 0 or steps.min(initial=0) < 0 < steps.max(initial=0):
                return None
            reach = np.maximum(reach, _reach(values[items], width, first))
        step = 2.0 ** np.ceil(np.log2((score - score[first]).max() or 1.0)) / _STEPS
        places = np.rint((score - score[first]) / step).astype(np.int64) * _LOTS
        return Line(items, treated, places, last, first, reach, step)

    @staticmethod
    def of_caliper(problem: PairProblem) -> "Line | None":
        """Along the score of the only hard caliper on one, whatever the distance and the goals."""
        gates = [gate for gate in problem.metric.barriers if gate[1] >= 0]
        if len(gates) != 1:
            return None
        score = Points(gates[0][0][:, None])
        metric = Fined(score, score, gates[0][1], np.inf)
        return Line.of(PairProblem(problem.treated, problem.controls, problem.strata, metric))

    @staticmethod
    def without_rules(problem: PairProblem) -> "tuple[PairProblem, Line] | None":
        """The problem on one score and its line, less all but the strata and the sizes."""
        geometry = problem.metric.geometry
        if geometry is None or problem.degrees or problem.spare or problem.copies is not None:
            return None
        plain = Points(geometry.coordinates, geometry.squared)
        problem = replace(problem, metric=plain, nested=(), quotas=None, agree=(), owners=None)
        return None if (line := Line.of(problem)) is None else (problem, line)

    def most_pairs(self, ratio: int, seed: int) -> tuple[Ints, Ints]:
        """As many as the caliper allows, as items. With a ratio above 1, all cases or none."""
        reward = int(self.places.max()) + _LOTS
        used = self.used(reward * self.treated * (ratio == 1), ratio * (ratio > 1), seed)
        ends = self.ends(np.zeros(len(self.items), bool) if used is None else used, ratio)
        return self.items[ends[0]], self.items[ends[1]]

    def used(self, rewards: Ints, forced: int, seed: int) -> Bools | None:
        """The items in the cheapest flow, if each earns its reward; None if there is no flow."""
        from matchwright.solvers.flows.slopes import sweep

        gaps = np.where(self.last, 0, np.diff(self.places, append=0))
        costs = np.random.default_rng(seed).integers(_LOTS // 4, size=len(gaps)) - rewards
        # At each gap wait at most those of a group that the next item can reach.
        counts = (np.r_[0, np.cumsum(side)] for side in (self.treated, ~self.treated))
        ours, theirs = (np.r_[own[1:-1] - own[self.reach[1:]], 0] for own in counts)
        used = np.zeros(len(gaps), dtype=bool)
        return (
            used
            if sweep(gaps, self.treated, costs, forced, ours * (forced or 1), theirs, used)
            else None
        )

    def ends(self, used: Bools, ratio: int = 1) -> tuple[Ints, Ints]:
        """The pairs of those used, as positions: in order, which is both cheapest and narrowest."""
        return np.repeat(np.flatnonzero(used & self.treated), ratio), np.flatnonzero(
            used & ~self.treated
        )


def _reach(values: Floats, width: float, first: Ints) -> Ints:
    """For each item, the earliest within `width` of it, by bisection with the metric's own test."""
    low, high = first.copy(), np.arange(len(values))
    while len(open_ := np.flatnonzero(low < high)):
        middle = (low[open_] + high[open_]) // 2
        near = np.abs(values[open_] - values[middle]) <= width
        high[open_[near]], low[open_[~near]] = middle[near], middle[~near] + 1
    return low


def solve_line(problem: PairProblem, line: Line, seed: int) -> PairSolution | bool:
    """The best pairs; False if there are none, and True if another route must decide."""
    if problem.degrees is not None:
        ends = _covering(line, seed) if _unlimited(problem) and not problem.lenient else None
    elif problem.spare:
        return _variable(problem, line, seed)
    elif problem.penalty is None:
        if (used := line.used(np.zeros(len(line.items), np.int64), problem.ratio, seed)) is None:
            return False
        ends = line.ends(used, problem.ratio)
    else:
        ends = _subset(problem, line, seed)
    if ends is None:
        return True
    return _checked(problem, line, PairSolution(line.items[ends[0]], line.items[ends[1]]))


def _checked(problem: PairProblem, line: Line, pairs: PairSolution) -> PairSolution | bool:
    total = problem.metric.paired(pairs.treated, pairs.control).sum()
    rounded = total > 0 and len(pairs.treated) * line.step > 1e-7 * total
    return True if total == np.inf or rounded else pairs


def _unlimited(problem: PairProblem) -> bool:
    assert problem.degrees is not None
    return problem.degrees[0::2] == (1, 1) and min(problem.degrees[1::2]) >= len(problem.items)


def _subset(problem: PairProblem, line: Line, seed: int) -> tuple[Ints, Ints] | None:
    """A limit on the number of pairs is met by bisection on the reward, if ties allow."""
    # One more pair never costs more than the length of the line.
    low, high = 0, int(line.places.max()) + _LOTS
    assert problem.penalty is not None
    reward = int(min(problem.penalty / line.step * _LOTS + _LOTS / 2, high))
    wanted: int | None = None
    for _ in range(_BISECTIONS):
        used = line.used(reward * line.treated, 0, seed)
        assert used is not None
        count = int((used & line.treated).sum())
        if wanted is None:
            wanted = max(problem.least, count if problem.most is None else min(count, problem.most))
        if count == wanted:
            return line.ends(used)
        low, high = (reward, high) if count < wanted else (low, reward)
        if (reward := int(np.sqrt(max(low, 1) * float(high)))) in (low, high):
            break
    return None


def _variable(problem: PairProblem, line: Line, seed: int) -> PairSolution | bool:
    """Each case is `ratio` items, of which those that it needs earn more than the rest.

    A caliper is then only relaxed to a capacity, so the pairs are tested against it.
    """
    if problem.penalty not in (None, np.inf) or problem.least or problem.ratio > _MOST_COPIES:
        return True
    if problem.penalty is not None:
        # Where cases go without, every control in reach is some case's only one.
        short = replace(problem, **_crowded(line, seed), ratio=1, spare=0, n_controls=None)
        rest = {
            k: getattr(problem, k)[~np.isin(getattr(problem, k), getattr(short, k))]
            for k in ("treated", "controls")
        }
        wanted = problem.n_controls and problem.n_controls - len(short.controls)
        if wanted is not None and wanted < max(len(rest["treated"]), 1):
            return True
        found = []
        for part in (short, replace(problem, **rest, penalty=None, n_controls=wanted)):
            if len(part.treated) and len(part.controls):
                own = Line.of(part)
                if not isinstance(
                    pairs := own is None or solve_line(part, own, seed), PairSolution
                ):
                    return True
                found.append((pairs.treated, pairs.control))
            elif part.n_controls:
                return True
        return PairSolution(np.hstack(found)[0], np.hstack(found)[1]) if found else True
    copies = Line.of(replace(problem, treated=np.tile(problem.treated, problem.ratio)))
    assert copies is not None
    order, turn = np.argsort(copies.items, kind="stable"), np.empty(len(copies.items), np.int64)
    turn[order] = ranks_within(copies.items[order])
    needed, length = copies.treated & (turn < problem.fewest), int(copies.places.max()) + _LOTS
    low, high, reward = 0, length, length
    for _ in range(_BISECTIONS):
        used = copies.used(np.where(needed, 2 * length + _LOTS, reward) * copies.treated, 0, seed)
        assert used is not None
        count = int((used & copies.treated).sum())
        if not used[needed].all():
            return False
        if count == (problem.n_controls or count):
            cases, controls = copies.ends(used)
            return _checked(
                problem, line, PairSolution(copies.items[cases], copies.items[controls])
            )
        low, high = (reward, high) if count < (problem.n_controls or 0) else (low, reward)
        if (reward := int(np.sqrt(max(low, 1) * float(high)))) in (low, high):
            break
    return True


def _crowded(line: Line, seed: int) -> dict[str, Any]:
    """The cases that some largest match leaves out, and the controls in their reach."""
    used = line.used((int(line.places.max()) + _LOTS) * line.treated, 0, seed)
    assert used is not None
    (cases, controls), at = line.ends(used), np.arange(len(line.items))
    crowd, onward = line.treated & ~used, np.searchsorted(line.reach, at, "right")
    while True:
        before = np.r_[0, np.cumsum(crowd)]
        near = ~line.treated & (before[onward] > before[line.reach])
        if crowd[cases[near[controls]]].all():
            return {"treated": line.items[crowd], "controls": line.items[near]}
        crowd[cases[near[controls]]] = True


def _covering(line: Line, seed: int) -> tuple[Ints, Ints] | None:
    """A full match: everyone takes the nearest of the other group, unless a pair saves on that."""
    n, at = len(line.items), np.arange(len(line.items))
    stratum, nearest = line.first, np.zeros(n, np.int64)
    distance, coin = np.zeros(n), np.random.default_rng(seed).random(n) - 0.5
    for side in (line.treated, ~line.treated):
        others, own = at[~side], at[side]
        both = others[
            np.clip(np.searchsorted(others, own) - np.array([[1], [0]]), 0, len(others) - 1)
        ]
        gaps = np.where(
            stratum[both] == stratum[own], np.abs(line.places[both] - line.places[own]), np.inf
        )
        nearest[own] = np.where(gaps[1] < gaps[0] + coin[own], both[1], both[0])
        distance[own] = gaps.min(axis=0)
    if np.isinf(distance).any():
        return None
    # The rewards differ, so a caliper is no capacity here. The caller tests the pairs against it.
    free = replace(line, reach=line.first)
    used = free.used(distance.astype(np.int64) + _LOTS // 4, 0, seed)
    assert used is not None
    alone, (cases, controls) = at[~used], line.ends(used)
    ours = line.treated[alone]
    return (
        np.r_[cases, alone[ours], nearest[alone[~ours]]],
        np.r_[controls, nearest[alone[ours]], alone[~ours]],
    )
