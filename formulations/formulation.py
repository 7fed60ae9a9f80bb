"""The base of all designs, built-in or a user's own."""

import copy
import dataclasses
from collections.abc import Sequence

from matchwright.engine.data.level import Level
from matchwright.engine.execution.plan import Plan
from matchwright.engine.match.matched import Result
from matchwright.engine.match.sets import whole_clusters
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled, Constraint, Design, constraint_list
from matchwright.formulations.lowering.router import route
from matchwright.formulations.lowering.routes.handwritten import solve_compiled
from matchwright.solvers.errors import InfeasibleError, SpecError
from matchwright.solvers.routing import within
from matchwright.solvers.run import Run

ONE_BY_ONE = "it judges pairs one by one, and cannot balance a sample. Put them in the distance."


class Formulation(Design):
    """A matching problem, described without its data.

    One of your own implements `build` or, to write its own program, `compile`. Its `check` may
    recompute any condition beyond its constraints. Keep those in a field `constraints`, where
    `explain` finds them.
    """

    objective_words = "the design's own"

    @property
    def listed_constraints(self) -> tuple[Constraint, ...]:
        """The field `constraints`, if there is one."""
        return constraint_list(type(self).__name__, getattr(self, "constraints", ()))

    def with_constraints(self, constraints: Sequence[Constraint]) -> "Formulation":
        if dataclasses.is_dataclass(self):
            return dataclasses.replace(self, constraints=constraints)
        (other := copy.copy(self))._set(constraints=constraints)
        return other

    def inner_designs(self) -> dict[str, "Formulation"]:
        """The designs that it is made of, by field."""
        return {}

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that its constraints and distance read at its own level."""
        parts = [*self.listed_constraints, getattr(self, "distance", None)]
        return tuple(dict.fromkeys(c for part in parts for c in getattr(part, "covariates", ())))

    @property
    def exact(self) -> tuple[str, ...]:
        """The columns on which paired items must agree."""
        return tuple(dict.fromkeys(name for rule in self.listed_constraints for name in rule.exact))

    @property
    def writes_program(self) -> bool:
        """Whether the nearest class to define `compile` or `build` defines only the first."""
        owner = next(c for c in type(self).__mro__ if {"compile", "build"} & set(vars(c)))
        if owner is Formulation:
            raise SpecError(f"{type(self).__name__} needs a method build(self, model).")
        return "build" not in vars(owner)

    def build(self, model: Model) -> None:
        """Describe the design to `model`."""
        if self.writes_program and (
            unseen := [rule for rule in self.listed_constraints if rule.is_soft]
        ):
            raise SpecError(
                f"{model.name}.compile cannot be seen to honour {type(unseen[0]).__name__}, which "
                "only changes costs. Give it a build method, and pass the constraint to model.add."
            )
        model.written_by_hand(getattr(self, "ratio", 1))
        model.add(*self.listed_constraints)

    def require_added(self, model: Model) -> None:
        if left := [
            rule
            for rule in self.listed_constraints
            if all(rule is not c for c in model.constraints)
        ]:
            raise SpecError(
                f"{type(self).__name__}.build leaves out its constraint {type(left[0]).__name__}. "
                "Call model.add(*self.constraints)."
            )

    def _routed(self, level: Level, run: Run, nested: bool = False) -> Plan:
        self.require_added(model := Model(self, level, nested))
        return route(model.applied(), run)

    def plan(self, level: Level, run: Run) -> Plan:
        return self._routed(level, run, nested=True)

    def compile(self, level: Level) -> Compiled:
        """The whole problem, for a backend or for export."""
        run = Run()
        return self._routed(level, run).written_out(run)

    def solve(self, level: Level, run: Run) -> Result:
        if self.writes_program:
            return solve_compiled(self, level, run)
        plan = self._routed(level, run)
        items = plan.candidates()
        run.start_clock()
        outcome = plan.attempt(items, run)
        if outcome.is_infeasible:
            raise InfeasibleError(plan.obstacle(items, run))
        result = dataclasses.replace(outcome.solution, route=within(plan.name, outcome.route))
        if len(result.layers) <= level.depth:
            return dataclasses.replace(result, layers=whole_clusters(level, result.layers[-1]))
        return result


def require_distance(owner: str, distance: object, optional: bool = False) -> None:
    if not isinstance(distance, Distance) and not (optional and distance is None):
        raise SpecError(f"{owner}: distance must be such as Mahalanobis([...]), not {distance!r}.")
