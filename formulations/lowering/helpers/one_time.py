"""One risk set as a matching problem of its own: the most sets, then the least distance.

A risk set holds the subjects who start treatment at one time, the *starters*, and those who are
still untreated then.

Its rows are copied to a small level, in the order of their subjects. Solvers settle ties by
position, so nothing outside the risk set, such as a later row, can change which match they return.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from matchwright.engine.data.level import Level
from matchwright.engine.execution.plan import Plan
from matchwright.engine.match.matched import Matched
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.formulations.constraints.exact import Exact
from matchwright.formulations.formulation import Formulation
from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Ints
from matchwright.solvers.problems.metrics import Metric
from matchwright.solvers.problems.rows import Rows
from matchwright.solvers.run import Run

# The sizes of the successive shortlists, in nearest controls for each control that is needed.
_SHORTLISTS = (6, 40)


@dataclass(frozen=True, eq=False)
class Sets:
    """Some matched sets, and how far from optimal they may be."""

    matched: Matched
    slack: float | None = 0.0
    """The most by which their cost can exceed the least possible; None if that is unknown."""

    @staticmethod
    def none(slack: float | None = 0.0) -> "Sets":
        return Sets(Matched.unpaired(np.zeros(0, np.int64)), slack)

    @staticmethod
    def union(parts: Sequence["Sets"]) -> "Sets":
        slacks = [part.slack for part in parts if part.slack is not None]
        matched = Matched.union([part.matched for part in [Sets.none(), *parts]])
        return Sets(matched, sum(slacks) if len(slacks) == len(parts) else None)

    def __len__(self) -> int:
        return len(np.unique(self.matched.treated))


@dataclass(frozen=True, eq=False)
class PairRules:
    """The costs of pairs and the rules on them, which are the same at every time."""

    model: Model
    metric: Metric
    """The distance, with the calipers applied."""
    strata: Ints
    agree: Sequence[Ints]
    """The codes of each near-exact column."""

    def cost(self, matched: Matched) -> float:
        return float(self.metric.paired(matched.treated, matched.control).sum())

    def shortlists(self, items: Ints) -> Iterator[Ints]:
        """Yield growing parts of a risk set: the starters, and the controls nearest to each."""
        is_starter = self.model.level.treated[items]
        starters, controls = items[is_starter], items[~is_starter]
        is_small = len(starters) * len(controls) <= thresholds.SHORTLIST_CELLS
        if is_small or len(starters) > thresholds.SHORTLIST_STARTERS or self.agree:
            return
        costs = self.metric.between(starters, controls)
        costs = np.where(self.strata[starters, None] == self.strata[controls], costs, np.inf)
        order = np.argsort(costs, axis=1, kind="stable")
        for count in _SHORTLISTS:
            nearest = np.unique(order[:, : count * (self.model.ratio or 1)])
            if 2 * len(nearest) <= len(controls):
                yield np.r_[starters, controls[nearest]]


class _GivenMetric(Distance):
    """A distance whose metric has already been computed for the items of the risk set."""

    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def bind(self, level: Level) -> Metric:
        return self._metric


class Subproblem(Formulation):
    """The design for one risk set: the closest `size` sets among `items`, or the most possible.

    `rows` are side constraints, with a column for each of `items`.
    """

    def __init__(
        self, rules: PairRules, items: Ints, rows: Sequence[Rows] = (), size: int | None = None
    ) -> None:
        self._rules = rules
        self._items = items
        self._rows = rows
        self._size = size
        self._agree = {f"agree {k}": codes[items] for k, codes in enumerate(rules.agree)}

    def build(self, model: Model) -> None:
        whole = self._rules.model
        items = self._items
        pairs = model.pairs(_GivenMetric(whole.own_metric.among(items)), ratio=whole.ratio or 1)
        model.add(Exact("stratum"), *self._rows)
        for rule in whole.rules:
            penalty = rule.penalty if rule.penalty < np.inf else None
            model.forbid(rule.gauge.among(items), rule.width, penalty)
        if self._size is None:
            model.maximize(model.treated.count)
        else:
            model.add(model.treated.count == self._size)
        for name in self._agree:
            model.minimize(pairs.differing([name]))
        model.minimize(pairs.distance)

    def best(self, run: Run) -> Sets:
        """Return the best sets, as positions in the whole level. They are empty if none exist."""
        outcome = self._plan(run).attempt(np.arange(len(self._items)), run)
        if outcome.is_infeasible:
            return Sets.none()
        result = outcome.solution
        slack = None if result.bound is None else result.objective - result.bound
        return Sets(self._in_whole_level(result.layers[0]), slack)

    def written_out(self, run: Run) -> Compiled:
        compiled = self._plan(run).written_out(run)
        return Compiled(compiled.problem, lambda x: self._in_whole_level(compiled.decode(x)))

    def _plan(self, run: Run) -> Plan:
        """Return the plan for a level that holds the rows of this risk set alone."""
        frame = pd.DataFrame({"stratum": self._rules.strata[self._items], **self._agree})
        treated = self._rules.model.level.treated[self._items]
        return self._routed(Level(frame, np.arange(len(frame)), frame.index, None, treated), run)

    def _in_whole_level(self, local: Matched) -> Matched:
        items = self._items
        return Matched.of_pairs(items[local.treated], items[local.control], local.distance)
