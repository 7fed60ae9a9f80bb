"""Nearest neighbours, with replacement."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from matchwright.engine.arguments import choice, whole
from matchwright.engine.distances import Distance, Euclidean, Mahalanobis, Propensity
from matchwright.engine.level import Level
from matchwright.engine.matched import Matched, Result, Shared
from matchwright.engine.protocols import Compiled, Formulation, restricted
from matchwright.formulations.closeness import Caliper, pair_constraints
from matchwright.formulations.counts import Exact
from matchwright.formulations.pairs import Constraints
from matchwright.formulations.plans import constraint_list
from matchwright.solvers.arrays import Bools, first_twins, groups
from matchwright.solvers.errors import InfeasibleError, SpecError, listing
from matchwright.solvers.run import Run

_SEEKERS = {"ATT": (True,), "ATC": (False,), "ATE": (True, False)}
_BY_COLUMNS = (Euclidean, Mahalanobis, Propensity, Exact, Caliper, str)


@dataclass(frozen=True)
class NearestNeighbors(Formulation):
    """The `k` nearest units of the other group, with replacement; ties share the weight.

    They are found for the treated ("ATT"), the controls ("ATC") or everyone ("ATE").
    """

    distance: Distance
    k: int = 1
    estimand: str = "ATT"
    constraints: Constraints = ()

    def __post_init__(self) -> None:
        if not isinstance(self.distance, Distance):
            raise SpecError(
                "NearestNeighbors: distance must be such as Mahalanobis([...]), not "
                f"{self.distance!r}."
            )
        choice("NearestNeighbors: estimand", self.estimand, _SEEKERS)
        self._set(
            k=whole("NearestNeighbors: k", self.k),
            constraints=pair_constraints("NearestNeighbors", self.constraints),
        )

    def compile(self, level: Level) -> Compiled:
        raise SpecError("NearestNeighbors is a search, with no program to compile. Call solve.")

    def _values(self, level: Level) -> list[np.ndarray]:
        """Columns such that units which agree on all of them are interchangeable."""
        rules = constraint_list("", self.constraints)
        parts = [self.distance, *rules, *(rule.on for rule in rules if isinstance(rule, Caliper))]
        if any(type(part) not in _BY_COLUMNS for part in parts):
            return [np.arange(len(level))]
        rows = [
            row
            for name in self.covariates
            if name not in self.exact
            for row in level.variables(name)[1]
        ]
        return [level.treated, level.strata(self.exact), *rows]

    def _seeking(self, level: Level) -> Bools:
        return np.isin(level.treated, _SEEKERS[self.estimand])

    def solve(self, level: Level, run: Run) -> Result:
        # Imported here because it loads scipy.
        from matchwright.solvers.neighbors import nearest

        if run.backend is not None:
            raise SpecError("NearestNeighbors needs no solver. Use solver='auto'.")
        for side in _SEEKERS[self.estimand]:
            if self.k > (others := int((level.treated != side).sum())):
                raise SpecError(
                    f"NearestNeighbors: k is {self.k}, but there are only {others:,} "
                    f"{'control' if side else 'treated'} units. Use a smaller k."
                )
        metric = restricted(constraint_list("", self.constraints), level, self.distance.bind(level))
        twins, strata = first_twins(self._values(level)), level.strata(self.exact)
        sizes, links = np.bincount(twins, minlength=len(level)), []
        firsts = np.flatnonzero(sizes)
        for at in groups(strata[firsts], strata.max() + 1):
            for side in _SEEKERS[self.estimand]:
                own = level.treated[firsts[at]] == side
                ends = nearest(
                    metric, firsts[at[own]], firsts[at[~own]], sizes, self.k, not side, run
                )
                links.append((*(ends if side else ends[::-1]), np.full(len(ends[0]), side)))
        treated, control, for_treated = (np.concatenate(part) for part in zip(*links, strict=True))
        if not len(treated):
            raise InfeasibleError("No unit has an allowed neighbour. Loosen the Exact or Caliper.")
        order = np.argsort((treated * len(level) + control) * 2 + for_treated)
        treated, control, for_treated = treated[order], control[order], for_treated[order]
        used = np.zeros(len(level), dtype=bool)
        used[treated] = used[control] = True
        items, distance = np.flatnonzero(used[twins]), metric.plain.paired(treated, control)
        shared = Shared(items, treated, control, distance, twins[items], for_treated)
        costs = distance if metric is metric.plain else metric.paired(treated, control)
        objective = float(shared.flows() @ costs)
        run.used.add("scipy")
        return Result((shared,), objective, objective)

    def check(self, level: Level, matched: Matched) -> Iterator[str]:
        assert isinstance(matched, Shared)
        if any(
            (column[matched.items] != column[matched.twins]).any() for column in self._values(level)
        ):
            yield "units that differ are treated as ties"
        if not self._seeking(level)[matched.seekers].all():
            yield f"some neighbours are not for the {self.estimand}"
        yield from super().check(level, matched)

    def remarks(self, level: Level, matched: Matched) -> Iterator[str]:
        assert isinstance(matched, Shared)
        counts = np.zeros(len(level))
        counts[matched.items] = matched.neighbours()[matched.twins]
        seeking = self._seeking(level)
        if (alone := seeking & (counts == 0)).any():
            yield (
                f"{alone.sum():,} units have no allowed neighbour, and the {self.estimand} leaves "
                f"them out: {listing(level.ids[alone].tolist())}."
            )
        if short := int((seeking & (counts > 0) & (counts < self.k)).sum()):
            yield f"{short:,} units have fewer than {self.k} allowed neighbours, and use those."
