"""Requirements that are not a short list of linear rows, reduced to searches under such lists.

A family of rows that is too large to write out is added as it is violated, which is the method of
lazy constraints or cutting planes (`CutSearch`).

A limit on the difference between two weighted means is not linear, since each mean divides by its
own group's total weight, W_t or W_c:

    | sum_t(w * v) / W_t - sum_c(w * v) / W_c |  <=  tolerance

At a fixed ratio r = W_t / W_c it is linear:

    | sum_t(w * v) - r * sum_c(w * v) |  <=  tolerance * W_t

So `RatioSearch` runs a spatial branch and bound on r, with one dimension for each set of weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from matchwright.solvers import thresholds
from matchwright.solvers.anytime import EPSILON, Search, work
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.problems.rows import MeanGaps, Requirement, Rows, Separator, stack
from matchwright.solvers.run import Run
from matchwright.solvers.selection.hall import Reach

# The boxes of a small problem are not split for their bounds, and get this many times the visits.
_SMALL_VISITS = 16
_MOST_INNER_EFFORT = 3
# At effort 0, a box is split if the log of its ratios spans more than this. The first few steps of
# effort each halve it.
_NARROW = 0.2
_NARROWINGS = 4
# At effort 0 there are at most this many splits. The first few steps of effort each double them.
_SPLITS = 16
_DOUBLINGS = 2
# With several groups, this many linearizations estimate the ratios. Boxes that reach these factors
# to each side of the estimate are then searched.
_LINEARIZATIONS = 4
_BOX_WIDTHS = 1.03, 1.15

OpenSearch = Callable[[Rows | None], Search]
"""Returns a new search under the linear rows, with these extra rows on its items."""


def with_requirements(
    start: OpenSearch, requirements: Sequence[Requirement], items: Ints, treated: Bools
) -> Search:
    """Return a search that also honours those `requirements` that are not `Rows`."""
    separators = [r for r in requirements if callable(r)]
    gaps = [r for r in requirements if isinstance(r, MeanGaps)]

    def linear(extra: Rows | None) -> Search:
        return CutSearch(start, extra, separators, items) if separators else start(extra)

    return RatioSearch(linear, gaps, items, treated[items]) if gaps else linear(None)


class CutSearch(Search):
    """A search that adds the rows that its best choice violates, and starts again until none is."""

    def __init__(
        self, start: OpenSearch, extra: Rows | None, separators: list[Separator], items: Ints
    ) -> None:
        self._start = start
        self._extra = extra
        self._separators = separators
        self._items = items
        self._inner = start(extra)
        self.upper = self._inner.upper

    def rest(self) -> None:
        self._inner.rest()

    def improve(self, effort: int, run: Run) -> None:
        step = effort
        while step <= effort and not self.done(run):
            inner = self._inner
            inner.improve(step, run.helper())
            self.upper = max(min(self.upper, inner.upper), self.lower)
            cuts = [rows.take(self._items) for rows in self._broken(step) if rows is not None]

            if cuts:
                kept = [] if self._extra is None else [self._extra]
                self._extra = stack(kept + cuts, len(self._items))
                self._inner = self._start(self._extra)
                step = min(1, effort)
            else:
                self.adopt(inner)
                step += 1

    def _broken(self, effort: int) -> list[Rows | None]:
        """Return the rows violated by the best choice or, at effort 0, by the relaxation."""
        inner = self._inner
        if effort == 0 and (x := inner.relaxed()) is not None:
            return [s.broken_by(self._items, x) for s in self._separators if isinstance(s, Reach)]
        return [] if inner.best is None else [cut(inner.best.items) for cut in self._separators]


@dataclass(eq=False)
class _Box:
    """A range from `low` to `high` for each ratio of total weights."""

    low: Floats
    high: Floats
    width: float
    """The widest of the ranges, on a log scale."""
    outer: Search
    """The search under rows that admit every valid choice in the box."""
    upper: float
    effort: int
    """The effort that `outer` gets at the next visit."""


class RatioSearch(Search):
    """Branch and bound on the ratios of the groups' total weights.

    For a box of ratios, outer rows admit every valid choice in it and give the bound, and inner
    rows admit only valid choices. The two meet as the box shrinks.
    """

    def __init__(
        self, start: OpenSearch, gaps: list[MeanGaps], items: Ints, treated: Bools
    ) -> None:
        self._start = start
        self._items = items
        self._treated = treated
        merged: dict[bytes, list[MeanGaps]] = {}
        for gap in gaps:
            merged.setdefault(gap.weights[items].tobytes(), []).append(gap)
        self._gaps = []
        for same in merged.values():
            values = np.vstack([gap.values[:, items] for gap in same])
            weights = same[0].weights[items] / same[0].weights[items].mean()
            tolerance = np.concatenate([gap.tolerance for gap in same])
            own = None if same[0].treated is None else same[0].treated[items]
            self._gaps.append(_centred(MeanGaps(values, weights, tolerance, own), weights))
        self.upper = start(None).upper
        self._boxes: list[_Box] = []

    def rest(self) -> None:
        for box in self._boxes:
            box.outer.rest()

    def improve(self, effort: int, run: Run) -> None:
        if self.done(run):
            return
        quiet = run.helper()
        if not self._boxes:
            self._begin(run)
        step = min(effort, 30)
        narrow = _NARROW / 2 ** min(step, _NARROWINGS)
        splits = _SPLITS * 2 ** min(step, _DOUBLINGS)
        visits = max(2**step, work(1, step - 1))
        limit = max(effort, 1)
        if self._is_small:
            splits = 0
            visits *= _SMALL_VISITS
            limit = effort + 1
        # Cheap splits come first and tighten the bound. Then the best boxes are searched.
        visited = 0
        while not self.done(run):
            todo = [b for b in self._boxes if b.upper > self.lower + EPSILON and b.effort <= limit]
            if not todo:
                return
            box = max(todo, key=lambda b: (b.upper, -b.width))
            if box.width > narrow and splits > 0:
                splits -= 1
                self._split(box, quiet)
            elif effort > 0 and visited < visits:
                self._visit(box, 1 if visited else effort, quiet)
                visited += 1
            else:
                return
            self._tighten(run)

    @property
    def _is_small(self) -> bool:
        return len(self._items) <= thresholds.FEW_WEIGHTED_ITEMS

    def _begin(self, run: Run) -> None:
        """Look for a first choice, and open the box that holds every possible ratio."""
        quiet = run.helper()
        if any(gap.treated is not None for gap in self._gaps):
            self._choice_among_groups(quiet)
        elif run.anytime:
            self._first_choice(replace(quiet, anytime=True))
        sides = [[own[own > 0] for own in self._sides(gap)] for gap in self._gaps]
        low = np.array([t.min() / c.sum() for t, c in sides])
        high = np.array([t.sum() / c.min() for t, c in sides])
        effort = 2 if self._is_small else 1
        self._boxes = [self._open(low * 0.999, high * 1.001, self.upper, effort, quiet)]
        self._tighten(run)

    def _first_choice(self, run: Run) -> None:
        """Try groups of about equal weight, which usually gives a choice before any split."""
        even = np.ones(len(self._gaps))
        inner = self._start(self._rows(0.9 * even, 1.1 * even, inner=True))
        inner.improve(0, run)
        if inner.best is not None and self._holds(inner.best.items):
            self.adopt(inner)

    def _choice_among_groups(self, run: Run) -> None:
        """Find a choice among several groups, by successive linearization.

        Every two groups have a ratio, which is too many to find by splitting boxes. So each
        relaxation is solved at the ratios of the one before. The inner rows of a box around the
        last ratios then give a choice.
        """
        ratios = np.array(
            [t[t > 0].mean() / c[c > 0].mean() for t, c in map(self._sides, self._gaps)]
        )
        for _ in range(_LINEARIZATIONS):
            rows = [
                block
                for gap, ratio in zip(self._gaps, ratios, strict=True)
                for block in self._gap_rows(gap, ratio, ratio, inner=False)
            ]
            linear = self._start(stack(rows, len(self._items)))
            linear.improve(0, run)
            if (shares := linear.relaxed()) is None:
                break
            totals = np.array([self._sides(gap) for gap in self._gaps]) @ shares
            if totals.min() <= EPSILON:
                break
            ratios = totals[:, 0] / totals[:, 1]
            self._gaps = [_centred(gap, gap.weights * shares) for gap in self._gaps]
        for width in _BOX_WIDTHS:
            inner = self._start(self._rows(ratios / width, ratios * width, inner=True))
            for effort in range(_MOST_INNER_EFFORT + 1):
                if inner.upper > self.lower + EPSILON:
                    inner.improve(effort, run)
            if inner.best is not None and self._holds(inner.best.items):
                self.adopt(inner)

    def _sides(self, gap: MeanGaps) -> tuple[Floats, Floats]:
        """Return the items' weights in each of the two means that `gap` compares."""
        treated = self._treated if gap.treated is None else gap.treated
        return gap.weights * treated, gap.weights * ~treated

    def _tighten(self, run: Run) -> None:
        self.upper = max(self.lower, *(box.upper for box in self._boxes))
        run.report(self.lower, self.upper)

    def _open(self, low: Floats, high: Floats, upper: float, effort: int, run: Run) -> _Box:
        outer = self._start(self._rows(low, high, inner=False))
        outer.improve(0, run)
        outer.rest()
        width = float(np.log(high / low).max())
        return _Box(low, high, width, outer, min(upper, outer.upper), effort)

    def _split(self, box: _Box, run: Run) -> None:
        along = np.arange(len(box.low)) == np.argmax(box.high / box.low)
        middle = np.sqrt(box.low * box.high)
        self._boxes.remove(box)
        self._boxes += [
            self._open(box.low, np.where(along, middle, box.high), box.upper, box.effort, run),
            self._open(np.where(along, middle, box.low), box.high, box.upper, box.effort, run),
        ]

    def _visit(self, box: _Box, inner_effort: int, run: Run) -> None:
        """Search a box under its inner rows, then its outer ones. Split it if those are loose."""
        steps: list[tuple[Search, int]] = []
        if not self._is_small:
            # A sliver of ratios leaves a heuristic no room, so the inner rows cover a little more.
            pad = np.exp(max(0.04 - box.width, 0.0) / 2)
            inner = self._start(self._rows(box.low / pad, box.high * pad, inner=True))
            steps = [(inner, step) for step in range(min(inner_effort, _MOST_INNER_EFFORT) + 1)]
        for search, step in [*steps, (box.outer, box.effort)]:
            if search.upper > self.lower + EPSILON:
                search.improve(step, run)
            if search.best is not None and self._holds(search.best.items):
                self.adopt(search)
        box.outer.rest()
        box.upper = min(box.upper, box.outer.upper)
        if box.outer.lower > self.lower + EPSILON:  # The outer rows let an invalid choice in.
            self._split(box, run)
        else:
            box.effort += 1

    def _holds(self, items: Ints) -> bool:
        chosen = np.isin(self._items, items)
        sides = [np.flatnonzero(chosen & side) for side in (self._treated, ~self._treated)]
        return all(gap.hold(*sides) for gap in self._gaps)

    def _rows(self, low: Floats, high: Floats, inner: bool) -> Rows:
        """Return the inner or the outer rows of a box, with those that keep the ratios in it."""
        blocks = []
        for gap, a, b in zip(self._gaps, low, high, strict=True):
            t, c = self._sides(gap)
            blocks += [Rows(t / a - c, lower=0), Rows(t / b - c, upper=0)]
            blocks += self._gap_rows(gap, a, b, inner)
        return stack(blocks, len(self._items))

    def _gap_rows(self, gap: MeanGaps, low: float, high: float, inner: bool) -> list[Rows]:
        """Return the rows on the means, for a ratio of total weights from `low` to `high`."""
        t, c = self._sides(gap)
        blocks = []
        for values in (gap.values, -gap.values):
            excess = (values - gap.tolerance[:, None]) * t
            ends = [low * values * c, high * values * c]
            for control in ends if inner else [np.maximum(*ends)]:
                blocks.append(Rows(excess - control, upper=0))
        return blocks


def _centred(gap: MeanGaps, weights: Floats) -> MeanGaps:
    """Return the same requirement centred at the means under `weights`, where rows are tightest."""
    return replace(gap, values=gap.values - (gap.values @ weights / weights.sum())[:, None])
