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
    """The base class of all designs. A design describes a matching problem without its data.

    To write your own, subclass this and implement `build` or, to write the integer program
    yourself, `compile`. Keep its constraints in a field named `constraints`, where `explain` finds
    them. Override `check` to verify any further condition on the finished match.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> class HundredPairs(mw.Formulation):
    ...     def build(self, model):
    ...         pairs = model.pairs(mw.Mahalanobis(["age", "educ"]))
    ...         model.add(pairs.count == 100)
    ...         model.minimize(pairs.distance)
    >>> mw.solve(HundredPairs(), study).n_treated
    100
    """

    objective_words = "the design's own"

    @property
    def listed_constraints(self) -> tuple[Constraint, ...]:
        """The constraints in the field `constraints`, or none if there is no such field."""
        return constraint_list(type(self).__name__, getattr(self, "constraints", ()))

    def with_constraints(self, constraints: Sequence[Constraint]) -> "Formulation":
        """Return a copy of the design with other constraints.

        Parameters
        ----------
        constraints : sequence of Constraint
            They replace all of the design's own.

        Returns
        -------
        Formulation
            The copy.
        """
        if dataclasses.is_dataclass(self):
            return dataclasses.replace(self, constraints=constraints)
        other = copy.copy(self)
        other._set(constraints=constraints)
        return other

    def inner_designs(self) -> dict[str, "Formulation"]:
        """Return the designs that this one is made of, by the name of their field."""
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
        """Whether the design writes its own program in `compile`, instead of using `build`.

        The most derived class that defines either method decides. If it defines both, `build` wins.
        """
        owner = next(c for c in type(self).__mro__ if {"compile", "build"} & set(vars(c)))
        if owner is Formulation:
            raise SpecError(f"{type(self).__name__} needs a method build(self, model).")
        return "build" not in vars(owner)

    def build(self, model: Model) -> None:
        """Describe the design: the shape of the match, its constraints and its objectives.

        Parameters
        ----------
        model : Model
            The empty model to add them to.
        """
        unseen = [rule for rule in self.listed_constraints if rule.is_soft]
        if self.writes_program and unseen:
            raise SpecError(
                f"{model.name}.compile cannot be seen to honour {type(unseen[0]).__name__}, which "
                "only changes costs. Give it a build method, and pass the constraint to model.add."
            )
        model.written_by_hand(getattr(self, "ratio", 1))
        model.add(*self.listed_constraints)

    def require_added(self, model: Model) -> None:
        """Raise a `SpecError` if `build` did not add all of the design's constraints to `model`."""
        for rule in self.listed_constraints:
            if not any(rule is added for added in model.constraints):
                raise SpecError(
                    f"{type(self).__name__}.build leaves out its constraint {type(rule).__name__}. "
                    "Call model.add(*self.constraints)."
                )

    def _routed(self, level: Level, run: Run, nested: bool = False) -> Plan:
        model = Model(self, level, nested)
        self.require_added(model)
        return route(model.applied(), run)

    def plan(self, level: Level, run: Run) -> Plan:
        """Return the `Plan` that solves the design within pairs of the clusters above `level`."""
        return self._routed(level, run, nested=True)

    def compile(self, level: Level) -> Compiled:
        """Write the design out as one optimization problem, for a backend or for export.

        Parameters
        ----------
        level : Level
            The units or clusters to match.

        Returns
        -------
        Compiled
            The problem, and the function that turns its solution into a match.
        """
        run = Run()
        return self._routed(level, run).written_out(run)

    def solve(self, level: Level, run: Run) -> Result:
        """Match the items of `level`. Call `matchwright.solve` instead, which checks the result."""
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
    """Raise a `SpecError` that names `owner` unless `distance` is a `Distance`."""
    if not isinstance(distance, Distance) and not (optional and distance is None):
        raise SpecError(f"{owner}: distance must be such as Mahalanobis([...]), not {distance!r}.")
