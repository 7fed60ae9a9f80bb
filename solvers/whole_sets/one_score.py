"""Sets of k controls or none, where the distance and every caliper are on one score.

The dynamic program of alignment.py is exact, but its cells grow with the square of the size. Beyond
its reach, a relaxation lets each treated item take any number of controls up to k. That is a flow,
which one sweep solves. It gives the bound, and the program runs in a narrow band around its pairs.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.flows.line import TICKS, Line
from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.flows.sweeps import solve_line
from matchwright.solvers.outcome import Outcome, infeasible, solved, unknown
from matchwright.solvers.run import Run
from matchwright.solvers.whole_sets.alignment import Alignment, GaveUpError
from matchwright.solvers.whole_sets.sizes import PRECISION, Sizes, keeping
from matchwright.solvers.whole_sets.windows import MOST_COST, Chain, Windows

WIDEST_RANGE = 250
"""A move of the program is one byte, which limits the range of a variable ratio."""
# The band first holds this many sets' worth of controls on each side of the relaxation's pairs.
_FIRST_BAND = 32
_MOST_SWEEPS = 12
# The search for the relaxation's reward ends when it could raise the bound by less than this share.
_ENOUGH = 1e-3


def closest_on_line(problem: PairProblem, line: Line, run: Run) -> Outcome[PairSolution]:
    """Return the best sets found. With a variable ratio, the goal must be the most sets."""
    windows = Windows.of(line, problem.fewest, problem.ratio, run.seed)
    first = windows.earliest()
    sizes = Sizes.of(problem, len(first))
    if sizes.least > sizes.most or not sizes.most:
        return infeasible()
    run.used.add("native")
    if sizes.least == len(windows.first):
        everyone = keeping(problem, windows.treated.items)
        if (own := Line.of(everyone)) and (found := solve_line(everyone, own, run.seed)).is_solved:
            return found
    with suppress(GaveUpError):
        exact = Alignment(windows, run, thresholds.ALIGNMENT_CELLS)
        return _proven(problem, windows, _best(exact, sizes))
    some = np.sort(np.argsort(windows.treated.noise[first.rows])[: sizes.most])
    pairs = replace(windows.pairs(first.only(some)), slack=None)
    if not problem.spare:
        pairs = _in_band(problem, windows, sizes, run) or sizes.judged(pairs, 0.0)
    elif not run.open_ended and not run.stopped:
        return unknown("The dynamic program would be too large.")
    if run.open_ended and not sizes.is_close_enough(pairs, run):
        with suppress(GaveUpError):
            return _proven(problem, windows, _best(Alignment(windows, run), sizes))
    return solved(pairs)


def _best(alignment: Alignment, sizes: Sizes) -> Chain:
    if sizes.least == sizes.most:
        return alignment.of_size(sizes.least)
    reward = min(sizes.penalty / alignment.windows.step, MOST_COST)
    chain = alignment.rewarded(round(reward))
    # The cost is convex in the size, so the nearest size that is allowed is the best.
    wanted = min(max(len(chain), sizes.least), sizes.most)
    return chain if wanted == len(chain) else alignment.of_size(wanted)


def _proven(problem: PairProblem, windows: Windows, chain: Chain) -> Outcome[PairSolution]:
    """Return the program's optimum, unless rounding the scores could have mattered."""
    pairs = windows.pairs(chain)
    total = problem.metric.paired(pairs.treated, pairs.control).sum()
    count = len(pairs.treated)
    is_zero = total <= count * problem.metric.plain.noise
    if total == np.inf or (not is_zero and count * windows.step > PRECISION * total):
        return unknown("The distances are too small beside the range of the score.")
    return solved(replace(pairs, slack=0.0))


def _in_band(problem: PairProblem, windows: Windows, sizes: Sizes, run: Run) -> PairSolution | None:
    """Return the best sets near the relaxation's, with its bound; None if the run was stopped."""
    if run.stopped:
        return None
    relaxation = _Relaxation(problem, windows, sizes)
    centres = relaxation.solve(run)
    half = _FIRST_BAND * problem.ratio
    band = windows.between(centres - half, centres + half)
    while (room := len(band.earliest())) < sizes.least:
        half *= 2
        band = windows.between(centres - half, centres + half)
    with suppress(GaveUpError):
        chain = _best(Alignment(band, run), replace(sizes, most=min(sizes.most, room)))
        pairs = sizes.judged(windows.pairs(chain), relaxation.bound)
        sizes.report(pairs, run)
        return pairs
    return None


class _Relaxation:
    """The flow in which each treated item has k copies, and a pair earns a reward.

    Any reward gives a bound. Where every stratum must have its most sets, each has its own reward.
    """

    def __init__(self, problem: PairProblem, windows: Windows, sizes: Sizes) -> None:
        self._windows = windows
        self._sizes = sizes
        copies = np.repeat(windows.treated.items, problem.ratio)
        line = Line.of(replace(problem, treated=copies, controls=windows.controls.items))
        assert line is not None
        self._line = line
        self._tick = line.step / TICKS
        self._position = np.zeros(len(problem.strata), np.int64)
        self._part = np.zeros(len(problem.strata), np.int64)
        largest = windows.earliest()
        self._is_largest = sizes.least == len(largest)
        for group in windows.treated, windows.controls:
            self._position[group.items] = np.arange(len(group.items))
            self._part[group.items] = group.strata if self._is_largest else 0
        self._parts = int(self._part.max()) + 1
        self._least: Floats = np.array([float(sizes.least)])
        self._most: Floats = np.array([float(sizes.most)])
        if self._is_largest:
            self._least = self._most = self._sum(windows.treated.items[largest.rows])
        self.bound = 0.0

    def solve(self, run: Run) -> Ints:
        """Raise `bound` by bisection on the rewards. Return the middle control of each band."""
        line, sizes, ratio = self._line, self._sizes, self._windows.most
        high = np.full(self._parts, float(line.length))
        low = 1e-8 * high
        rewards = high.copy()
        if sizes.least < sizes.most:
            rewards = np.minimum(rewards, sizes.penalty / ratio / self._tick)
        bounds = np.full(self._parts, -np.inf)
        centres = None
        for _ in range(_MOST_SWEEPS):
            whole = rewards.astype(np.int64)
            used = line.most_rewarding(whole[self._part[line.items]] * line.treated, run.seed)
            treated, controls = line.ends(used)
            if centres is None or not self._is_largest:
                centres = self._centres(line.items[treated], line.items[controls])
            sets = self._sum(line.items[treated]) / ratio
            lengths = np.abs(line.places[treated] - line.places[controls]) * self._tick
            costs = self._sum(line.items[treated], lengths) - sizes.penalty * sets
            gain = ratio * whole * self._tick - sizes.penalty
            losses = np.minimum(gain * (self._least - sets), gain * (self._most - sets))
            bounds = np.maximum(bounds, costs + losses)
            rounding = 2 * line.step * (len(treated) + ratio * sizes.most)
            self.bound = max(bounds.sum() + sizes.all_left_out - rounding, 0.0)
            is_near = np.abs(losses).sum() <= _ENOUGH * self.bound
            if run.stopped or (is_near and sets.sum() >= sizes.least):
                break
            low = np.where(sets < self._least, rewards, low)
            high = np.where(sets < self._least, high, rewards)
            rewards = np.sqrt(low * high)
        assert centres is not None
        return centres

    def _sum(self, items: Ints, weights: Floats | None = None) -> Floats:
        return np.bincount(self._part[items], weights, self._parts).astype(np.float64)

    def _centres(self, treated: Ints, controls: Ints) -> Ints:
        windows = self._windows
        if not len(treated):
            return (windows.first + windows.end) // 2
        rows, columns = self._position[treated], self._position[controls]
        centres = np.interp(np.arange(len(windows.first)), rows, columns).astype(np.int64)
        return np.clip(centres, windows.first, windows.end)
