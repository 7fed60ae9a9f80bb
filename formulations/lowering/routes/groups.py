"""Cardinality matching of three or more groups.

    maximize  n
    such that n items are chosen from every group, equally many within each exact stratum,
              and the chosen items meet the side constraints.

The sample is chosen as for two groups. Forming the closest sets from it is a multidimensional
assignment problem, which is NP-hard, so a heuristic pairs each group with the first one.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from matchwright.engine.match.matched import Matched
from matchwright.engine.model.model import Model
from matchwright.engine.model.values import ruled
from matchwright.formulations.lowering.patterns.largest import Largest
from matchwright.formulations.lowering.routes.selection import SelectionPlan
from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Floats, Ints, groups, shuffled
from matchwright.solvers.balancing.balancer import Balancer
from matchwright.solvers.errors import SolverError, SpecError
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.flows.solve import solve_pairs
from matchwright.solvers.problems.rows import MeanGaps
from matchwright.solvers.run import Run
from matchwright.solvers.selection.problem import Selection


class GroupsPlan(SelectionPlan):
    def __init__(self, model: Model, found: Largest | None, run: Run) -> None:
        if found is None or found.closest or found.agree or ruled(model).forbids:
            raise SpecError(
                f"{model.name}: among several groups, the one goal is the largest sample, under "
                "rows on the chosen units and with no pair forbidden."
            )
        super().__init__(model, found, run)
        if any(isinstance(need, MeanGaps) for need in found.requirements):
            # For weighted means, the last step of effort solves a program for each of many ranges
            # of the means, and seldom gains a set.
            self.budget -= 1

    @cached_property
    def _selection(self) -> Selection:
        return Selection.of_groups(self.level.arms, self.strata, self._blocks)

    @cached_property
    def balancer(self) -> Balancer | None:
        means = self.model.means
        if not self.model.prefers_balance or not means:
            return None
        cells = self._selection.cells
        return Balancer(self.level.arms > 0, cells, self._side_rows, self._nonlinear, means)

    def matched(self, chosen: Ints, run: Run) -> Matched:
        """Form sets by pairing each group with the first. Closer sets may exist."""
        if not self.model.shape.in_sets or not len(chosen):
            return Matched.unpaired(chosen)
        run.announce("pairing")
        inner = replace(run.unstoppable().subproblem(), backend=None)

        def pair(ends: tuple[Ints, Ints]) -> Ints:
            outcome = solve_pairs(PairProblem(*ends, self.strata, self.metric), inner)
            if outcome.is_infeasible:
                raise SolverError(
                    "The distance forbids some pairs. Among groups it must be finite."
                )
            return np.array([outcome.solution.treated, outcome.solution.control])

        found = run.map(
            pair, [(row, table[0]) for table in self._tables(chosen) for row in table[1:]]
        )
        treated, control = np.hstack(found)
        return Matched.of_pairs(treated, control, self.metric.paired(treated, control))

    def _tables(self, chosen: Ints) -> list[Ints]:
        """Return the parts of a sample within which sets are formed, with a row for each group."""
        chosen = shuffled(chosen, self.seed)
        geometry = self.metric.geometry
        tables: list[Ints] = []
        for stratum in groups(self.strata[chosen], self.strata.max() + 1):
            members = chosen[stratum]
            if not len(members):
                continue
            by_group = groups(self.level.arms[members], len(self.level.groups))
            table = np.array([members[group] for group in by_group])
            tables += [table] if geometry is None else _halved(table, geometry.coordinates)
        return tables

    def obstacle(self, items: Ints, run: Run) -> str:
        if not self._selection.capacity.any():
            columns = ", ".join(self.model.exact)
            return f"No stratum of {columns} has every group. Match exactly on less."
        return (
            "No sample with even one unit of each group satisfies the design. Loosen a tolerance "
            "or a slack, or drop a constraint; explain(design, study) says which."
        )


def _halved(table: Ints, points: Floats) -> list[Ints]:
    """Split a table, which has a row of items for each group, into small tables of nearby items.

    Each row is cut at its own median along the axis of greatest variance, so that the groups stay
    equally large in both halves.
    """
    if table.shape[1] <= thresholds.GROUP_SETS:
        return [table]
    axis = points[table.ravel()].var(axis=0).argmax()
    table = np.take_along_axis(table, np.argsort(points[table, axis], axis=1, kind="stable"), 1)
    return [part for half in np.array_split(table, 2, axis=1) for part in _halved(half, points)]
