"""The route for neighbours with replacement: a search, with nothing to trade off."""

import numpy as np

from matchwright.engine.checking import identity
from matchwright.engine.execution.plan import DirectPlan
from matchwright.engine.match.matched import Result, Shared
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled
from matchwright.formulations.lowering.patterns.closest import Closest
from matchwright.solvers.arrays import Ints, first_twins, groups
from matchwright.solvers.errors import SpecError
from matchwright.solvers.neighbors import nearest
from matchwright.solvers.outcome import Outcome, infeasible, solved
from matchwright.solvers.run import Run


class NeighborsPlan(DirectPlan):
    def __init__(self, model: Model, found: Closest | None, run: Run) -> None:
        super().__init__(model)
        others = model.inequalities or model.requirements or model.goals[1:] or model.preferences
        if (
            found is None
            or others
            or model.nested
            or not model.goals[0].cost.is_in("cost", "differing")
        ):
            raise SpecError(
                f"{model.name} gives each unit its own nearest neighbours, so it takes only a "
                "distance and rules on pairs, such as Exact and Caliper, and cannot be a level of "
                "a Multilevel."
            )
        if run.backend is not None:
            raise SpecError(f"{model.name} needs no solver. Use solver='auto'.")
        self.found = found

    def attempt(self, items: Ints, run: Run) -> Outcome[Result]:
        model, level, metric, k = self.model, self.level, self.found.metric, self.model.shape.k
        for side in model.shape.seekers:
            if k > (others := int((level.treated[items] != side).sum())):
                raise SpecError(
                    f"{model.name}: k is {k}, but there are only {others:,} "
                    f"{'control' if side else 'treated'} units. Use a smaller k."
                )
        columns = metric.signature
        twins = np.arange(len(level))
        if columns is not None:
            twins = first_twins([self.eligible, *identity(model), *columns])
        sizes, links, strata = (
            np.bincount(twins[items], minlength=len(level)),
            [],
            level.strata(model.exact),
        )
        firsts = np.flatnonzero(sizes)
        for at in groups(strata[firsts], strata.max() + 1):
            for side in model.shape.seekers:
                own = level.treated[firsts[at]] == side
                ends = nearest(metric, firsts[at[own]], firsts[at[~own]], sizes, k, not side, run)
                links.append((*(ends if side else ends[::-1]), np.full(len(ends[0]), side)))
        treated, control, for_treated = (np.concatenate(part) for part in zip(*links, strict=True))
        if not len(treated):
            return infeasible()
        order = np.argsort((treated * len(level) + control) * 2 + for_treated)
        treated, control, for_treated = treated[order], control[order], for_treated[order]
        used = np.zeros(len(level), dtype=bool)
        used[treated] = used[control] = True
        items, distance = np.flatnonzero(used[twins]), model.own_metric.paired(treated, control)
        shared = Shared(items, treated, control, distance, twins[items], for_treated)
        costs = distance if metric is model.own_metric else metric.paired(treated, control)
        run.used.add("scipy")
        return solved(self.result(shared, self.found.scale * float(shared.flows() @ costs), 0.0))

    def obstacle(self, items: Ints, run: Run) -> str:
        return "No unit has an allowed neighbour. Loosen the Exact or Caliper."

    def written_out(self, run: Run) -> Compiled:
        raise SpecError(f"{self.model.name} is a search, with no program to compile. Call solve.")
