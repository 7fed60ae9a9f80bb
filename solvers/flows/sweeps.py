"""Optimal matching on one score, by sweeps along a `Line`.

One sweep solves the problem in which each matched item earns a reward. The other problems are
reduced to that: a limit on the size by bisection on the reward, which is a Lagrange multiplier; a
variable ratio by copies of each treated item; a full match by rewarding what a pair saves.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from matchwright.solvers.arrays import Bools, Ints, ranks_within
from matchwright.solvers.flows.line import TICKS, Line
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.outcome import Outcome, declined, infeasible, solved, unknown

_MOST_BISECTIONS = 60
_MOST_COPIES = 50
_TIED = "Ties keep any reward from giving exactly the size that is asked for."


def solve_line(problem: PairProblem, line: Line, seed: int) -> Outcome[PairSolution]:
    """Return the best pairs of a problem that lies on `line`."""
    if problem.degrees is not None:
        return _full_match(problem, line, seed)
    if problem.spare:
        return _variable_ratio(problem, line, seed)
    if problem.penalty is not None:
        return _subset(problem, line, seed)
    if (used := line.keeping_all(problem.ratio, seed)) is None:
        return infeasible()
    return _checked(problem, line, line.ends(used, problem.ratio))


def _checked(problem: PairProblem, line: Line, ends: tuple[Ints, Ints]) -> Outcome[PairSolution]:
    """Turn positions into pairs, unless they break the caliper or rounding could have mattered."""
    pairs = PairSolution(line.items[ends[0]], line.items[ends[1]], slack=0.0)
    total = problem.metric.paired(pairs.treated, pairs.control).sum()
    if total == np.inf:
        return unknown("The sweep's pairs break the caliper.")
    if total > 0 and len(pairs.treated) * line.step > 1e-7 * total:
        return unknown("The distances are too small beside the range of the score.")
    return solved(pairs)


class _Bisection:
    """Rewards to try, each the geometric mean of the nearest that gave too few and too many."""

    def __init__(self, start: int, most: int) -> None:
        self._reward, self._low, self._high = start, 0, most

    def __iter__(self) -> Iterator[int]:
        for _ in range(_MOST_BISECTIONS):
            yield self._reward
            self._reward = int(np.sqrt(max(self._low, 1) * float(self._high)))
            if self._reward in (self._low, self._high):
                return

    def record(self, too_few: bool) -> None:
        if too_few:
            self._low = self._reward
        else:
            self._high = self._reward


def _subset(problem: PairProblem, line: Line, seed: int) -> Outcome[PairSolution]:
    """Solve for pairs where treated items may be left out, perhaps with limits on their number."""
    assert problem.penalty is not None
    penalty = int(min(problem.penalty / line.step * TICKS + TICKS / 2, line.length))
    rewards = _Bisection(penalty, line.length)
    wanted: int | None = None
    for reward in rewards:
        used = line.most_rewarding(reward * line.treated, seed)
        count = int((used & line.treated).sum())
        if wanted is None:  # the cost is convex in the size, so the nearest allowed size is best
            wanted = max(problem.least, count if problem.most is None else min(count, problem.most))
        if count == wanted:
            return _checked(problem, line, line.ends(used))
        rewards.record(too_few=count < wanted)
    return unknown(_TIED)


def _variable_ratio(problem: PairProblem, line: Line, seed: int) -> Outcome[PairSolution]:
    if problem.penalty not in (None, np.inf) or problem.least or problem.ratio > _MOST_COPIES:
        return declined("the variable ratio is very wide, or has a penalty or a least size")
    if problem.penalty is None:
        return _with_copies(problem, seed)
    return _crowded_part_apart(problem, line, seed)


def _with_copies(problem: PairProblem, seed: int) -> Outcome[PairSolution]:
    """Give each treated item `ratio` copies, of which those that it must fill earn the most.

    The caliper is then only relaxed to a capacity, so the pairs are tested against it afterwards.
    """
    line = Line.of(replace(problem, treated=np.tile(problem.treated, problem.ratio)))
    assert line is not None
    order = np.argsort(line.items, kind="stable")
    copy_number = np.empty(len(line.items), np.int64)
    copy_number[order] = ranks_within(line.items[order])
    needed = line.treated & (copy_number < problem.fewest)
    rewards = _Bisection(line.length, line.length)
    for reward in rewards:
        earned = np.where(needed, 2 * line.length + TICKS, reward) * line.treated
        used = line.most_rewarding(earned, seed)
        if not used[needed].all():
            return infeasible()
        count = int((used & line.treated).sum())
        if not problem.n_controls or count == problem.n_controls:
            return _checked(problem, line, line.ends(used))
        rewards.record(too_few=count < problem.n_controls)
    return unknown(_TIED)


def _crowded_part_apart(problem: PairProblem, line: Line, seed: int) -> Outcome[PairSolution]:
    """Solve a variable ratio that keeps the most treated items, in two independent parts.

    Where some treated items must go without, every control in reach is the only one of its set.
    All other treated items are kept.
    """
    crowded, contested = _crowded(line, seed)
    short = replace(
        problem,
        treated=line.items[crowded],
        controls=line.items[contested],
        ratio=1,
        spare=0,
        n_controls=None,
    )
    rest = replace(
        problem,
        treated=problem.treated[~np.isin(problem.treated, short.treated)],
        controls=problem.controls[~np.isin(problem.controls, short.controls)],
        penalty=None,
    )
    if problem.n_controls:
        rest = replace(rest, n_controls=problem.n_controls - len(short.controls))
        if (rest.n_controls or 0) < max(len(rest.treated), 1) or not _has_both_groups(rest):
            return declined("n_controls is too small for every treated item that could be kept")
    parts = [_on_own_line(part, seed) for part in (short, rest) if _has_both_groups(part)]
    if not parts or not all(part.is_solved for part in parts):
        return unknown()
    treated = np.concatenate([part.solution.treated for part in parts])
    controls = np.concatenate([part.solution.control for part in parts])
    return solved(PairSolution(treated, controls, slack=0.0))


def _has_both_groups(problem: PairProblem) -> bool:
    return len(problem.treated) > 0 and len(problem.controls) > 0


def _on_own_line(problem: PairProblem, seed: int) -> Outcome[PairSolution]:
    line = Line.of(problem)
    return declined("a part is not on a line") if line is None else solve_line(problem, line, seed)


def _crowded(line: Line, seed: int) -> tuple[Bools, Bools]:
    """Return the treated items that some largest match leaves out, and the controls they reach."""
    used = line.most_rewarding(line.length * line.treated, seed)
    treated, controls = line.ends(used)
    crowded = line.treated & ~used
    beyond_reach = np.searchsorted(line.reach, np.arange(len(line.items)), "right")
    while True:
        before = np.r_[0, np.cumsum(crowded)]
        contested = ~line.treated & (before[beyond_reach] > before[line.reach])
        rivals = treated[contested[controls]]
        if crowded[rivals].all():
            return crowded, contested
        crowded[rivals] = True


def _full_match(problem: PairProblem, line: Line, seed: int) -> Outcome[PairSolution]:
    """Solve a min-cost edge cover: everyone joins its nearest, unless a pair saves on that."""
    assert problem.degrees is not None
    has_limits = problem.degrees[0::2] != (1, 1) or min(problem.degrees[1::2]) < len(problem.items)
    if has_limits or problem.lenient:
        return declined("the sizes of the sets are limited")
    if (found := _nearest_of_other_group(line, seed)) is None:
        return declined("some stratum has only one group")
    nearest, distance = found
    # The rewards differ between items, so the caliper is no capacity here. It is tested afterwards.
    used = replace(line, reach=line.first).most_rewarding(distance + TICKS // 4, seed)
    treated, controls = line.ends(used)
    lone_treated = np.flatnonzero(~used & line.treated)
    lone_controls = np.flatnonzero(~used & ~line.treated)
    treated = np.r_[treated, lone_treated, nearest[lone_controls]]
    controls = np.r_[controls, nearest[lone_treated], lone_controls]
    return _checked(problem, line, (treated, controls))


def _nearest_of_other_group(line: Line, seed: int) -> tuple[Ints, Ints] | None:
    """Return each item's nearest in its stratum, and the distance; None if an item has none."""
    nearest, distance = np.zeros(len(line.items), np.int64), np.zeros(len(line.items))
    coin = np.random.default_rng(seed).random(len(line.items)) - 0.5
    for side in (line.treated, ~line.treated):
        own, others = np.flatnonzero(side), np.flatnonzero(~side)
        after = np.searchsorted(others, own)
        neighbours = others[np.clip([after - 1, after], 0, len(others) - 1)]
        gaps = np.abs(line.places[neighbours] - line.places[own])
        gaps = np.where(line.first[neighbours] == line.first[own], gaps, np.inf)
        nearest[own] = np.where(gaps[1] < gaps[0] + coin[own], neighbours[1], neighbours[0])
        distance[own] = gaps.min(axis=0)
    return None if np.isinf(distance).any() else (nearest, distance.astype(np.int64))
