"""The route for the largest sample with equally many from each of several groups."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from matchwright.engine.match.matched import Matched
from matchwright.engine.model.model import Model
from matchwright.engine.model.values import ruled
from matchwright.formulations.lowering.patterns.largest import Largest
from matchwright.formulations.lowering.routes.selection import SelectionPlan
from matchwright.solvers.arrays import Floats, Ints, groups, shuffled
from matchwright.solvers.balancing.balancer import Balancer
from matchwright.solvers.errors import SolverError, SpecError
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.flows.solve import solve_pairs
from matchwright.solvers.problems.rows import MeanGaps
from matchwright.solvers.run import Run
from matchwright.solvers.selection.problem import Selection

# More sets than this are formed within blocks of units that lie near each other.
_BLOCK = 1000


class GroupsPlan(SelectionPlan):
    def __init__(self, model: Model, found: Largest | None, run: Run) -> None:
        if found is None or found.closest or found.agree or ruled(model).forbids:
            raise SpecError(
                f"{model.name}: among several groups, the one goal is the largest sample, under "
                "rows on the chosen units and with no pair forbidden."
            )
        super().__init__(model, found, run)
        if any(isinstance(need, MeanGaps) for need in found.requirements):
            # The last step would call the backend for each of many boxes, and seldom gain a set.
            self.budget -= 1

    @cached_property
    def _selection(self) -> Selection:
        return Selection.of_groups(self.level.arms, self.strata, self._blocks)

    @cached_property
    def balancer(self) -> Balancer | None:
        if not (self.model.prefers_balance and (means := self.model.means)):
            return None
        cells = self._selection.cells
        return Balancer(self.level.arms > 0, cells, self._side_rows, self._nonlinear, means)

    def matched(self, chosen: Ints, run: Run) -> Matched:
        """Each group is paired with the reference, which is not the best way to form sets."""
        if not self.model.shape.in_sets or not len(chosen):
            return Matched.unpaired(chosen)
        run.announce("pairing")
        chosen, geometry = shuffled(chosen, self.seed), self.metric.geometry
        blocks: list[Ints] = []
        for stratum in groups(self.strata[chosen], self.strata.max() + 1):
            if len(own := chosen[stratum]):
                table = np.array(
                    [own[at] for at in groups(self.level.arms[own], len(self.level.groups))]
                )
                blocks += [table] if geometry is None else _halved(table, geometry.coordinates)
        inner = replace(run.unstoppable().subproblem(), backend=None)

        def pair(ends: tuple[Ints, Ints]) -> Ints:
            outcome = solve_pairs(PairProblem(*ends, self.strata, self.metric), inner)
            if outcome.is_infeasible:
                raise SolverError(
                    "The distance forbids some pairs. Among groups it must be finite."
                )
            return np.array([outcome.solution.treated, outcome.solution.control])

        found = run.map(pair, [(row, table[0]) for table in blocks for row in table[1:]])
        treated, control = np.hstack(found)
        return Matched.of_pairs(treated, control, self.metric.paired(treated, control))

    def obstacle(self, items: Ints, run: Run) -> str:
        if not self._selection.capacity.any():
            columns = ", ".join(self.model.exact)
            return f"No stratum of {columns} has every group. Match exactly on less."
        return (
            "No sample with even one unit of each group satisfies the design. Loosen a tolerance "
            "or a slack, or drop a constraint; explain(design, study) says which."
        )


def _halved(table: Ints, points: Floats) -> list[Ints]:
    """`table` has a row for each group. Each is cut at its own median, along the widest axis."""
    if table.shape[1] <= _BLOCK:
        return [table]
    axis = points[table.ravel()].var(axis=0).argmax()
    table = np.take_along_axis(table, np.argsort(points[table, axis], axis=1, kind="stable"), 1)
    return [part for half in np.array_split(table, 2, axis=1) for part in _halved(half, points)]
