"""Nearest-neighbour matching with replacement.

Each unit of the groups that seek neighbours gets its k nearest allowed units of the other group,
and any that tie with the k-th. No unit's choice limits another's, so there is nothing to optimize
jointly, and the match is always optimal. Identical units are searched for only once.
"""

import numpy as np

from matchwright.engine.checking import identity
from matchwright.engine.execution.plan import DirectPlan
from matchwright.engine.match.matched import Result, Shared
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.formulations.lowering.patterns.closest import Closest
from matchwright.solvers.arrays import Bools, Ints, first_twins, groups
from matchwright.solvers.errors import SpecError
from matchwright.solvers.neighbors import nearest
from matchwright.solvers.outcome import Outcome, infeasible, solved
from matchwright.solvers.run import Run


class NeighborsPlan(DirectPlan):
    def __init__(self, model: Model, found: Closest | None, run: Run) -> None:
        super().__init__(model)
        if found is None or model.nested or not _minimizes_distance_alone(model):
            raise SpecError(
                f"{model.name} gives each unit its own nearest neighbours, so it takes only a "
                "distance and rules on pairs, such as Exact and Caliper, and cannot be a level of "
                "a Multilevel."
            )
        if run.backend is not None:
            raise SpecError(f"{model.name} needs no solver. Use solver='auto'.")
        self.found = found

    def attempt(self, items: Ints, run: Run) -> Outcome[Result]:
        self._check_k(items)
        twins = self._first_twins()
        treated, control, for_treated = self._links(twins[items], run)
        if not len(treated):
            return infeasible()
        linked = np.zeros(len(self.level), dtype=bool)
        linked[treated] = linked[control] = True
        matched = np.flatnonzero(linked[twins])
        distance = self.model.own_metric.paired(treated, control)
        shared = Shared(matched, treated, control, distance, twins[matched], for_treated)
        metric = self.found.metric
        costs = distance if metric is self.model.own_metric else metric.paired(treated, control)
        run.used.add("scipy")
        return solved(self.result(shared, self.found.scale * float(shared.flows() @ costs), 0.0))

    def _check_k(self, items: Ints) -> None:
        k = self.model.shape.k
        for is_treated in self.model.shape.seekers:
            others = int((self.level.treated[items] != is_treated).sum())
            if k > others:
                group = "control" if is_treated else "treated"
                raise SpecError(
                    f"{self.model.name}: k is {k}, but there are only {others:,} {group} units. "
                    "Use a smaller k."
                )

    def _first_twins(self) -> Ints:
        """Return, for each unit, the first unit that the design cannot tell apart from it."""
        columns = self.found.metric.signature
        if columns is None:
            return np.arange(len(self.level))
        return first_twins([self.eligible, *identity(self.model), *columns])

    def _links(self, twins: Ints, run: Run) -> tuple[Ints, Ints, Bools]:
        """Link each seeker to its neighbours, where each unit is represented by its first twin.

        Return, in sorted order, the two ends of each link and whether its treated end sought it.
        """
        level = self.level
        shape = self.model.shape
        sizes = np.bincount(twins, minlength=len(level))
        distinct = np.flatnonzero(sizes)
        strata = level.strata(self.model.exact)
        links = []
        for stratum in groups(strata[distinct], strata.max() + 1):
            members = distinct[stratum]
            for is_treated in shape.seekers:
                seeks = level.treated[members] == is_treated
                seekers, donors = members[seeks], members[~seeks]
                ends = nearest(
                    self.found.metric, seekers, donors, sizes, shape.k, not is_treated, run
                )
                treated, control = ends if is_treated else ends[::-1]
                links.append((treated, control, np.full(len(treated), is_treated)))
        treated, control, for_treated = (np.concatenate(part) for part in zip(*links, strict=True))
        # One integer key sorts much faster than three columns.
        order = np.argsort((treated * len(level) + control) * 2 + for_treated)
        return treated[order], control[order], for_treated[order]

    def obstacle(self, items: Ints, run: Run) -> str:
        return "No unit has an allowed neighbour. Loosen the Exact or Caliper."

    def written_out(self, run: Run) -> Compiled:
        raise SpecError(f"{self.model.name} is a search, with no program to compile. Call solve.")


def _minimizes_distance_alone(model: Model) -> bool:
    if model.inequalities or model.requirements or model.goals[1:] or model.preferences:
        return False
    return model.goals[0].cost.is_in("cost", "differing")
