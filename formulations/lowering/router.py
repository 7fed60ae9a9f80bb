"""The table of routes from a model to an algorithm. The first route that accepts it is taken.

A route makes a `Plan`, which may choose further from a table of its own. The plans are imported
only when taken, because they load scipy and the compiled kernels.
"""

from dataclasses import dataclass
from functools import cached_property

from matchwright.engine.execution.plan import Plan
from matchwright.engine.model.expressions import DISTANCE
from matchwright.engine.model.model import Model
from matchwright.formulations.lowering.patterns.canonical import canonicalize
from matchwright.formulations.lowering.patterns.closest import Closest, closest
from matchwright.formulations.lowering.patterns.largest import Largest, largest
from matchwright.formulations.lowering.patterns.rows import as_owners
from matchwright.solvers.arrays import Ints
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.rows import Rows
from matchwright.solvers.routing import ACCEPT, Route, Verdict, accepting, accepts_all, decline
from matchwright.solvers.run import Run

_NOT_LARGEST = decline("the model's one goal is not the largest sample under side constraints")
_NOT_CLOSEST = decline("the model's goals and inequalities are not those of optimal matching")


@dataclass(eq=False)
class Reading:
    """A model, and the patterns that it fits. Each pattern is looked for once."""

    model: Model

    @cached_property
    def largest(self) -> Largest | None:
        return largest(self.model)

    @cached_property
    def closest(self) -> Closest | None:
        return closest(self.model)


def route(model: Model, run: Run) -> Plan:
    """Return the plan for a model whose constraints have been applied."""
    if not model.goals:
        raise SpecError(f"{model.name}.build sets no goal. Call model.minimize or model.maximize.")
    if model.within is None:
        return route_level(model, run)
    canonicalize(model)
    return _first_plan(MULTILEVEL_ROUTES, Reading(model), run)


def route_level(model: Model, run: Run) -> Plan:
    """Return the plan for the model's own level, without any levels within it."""
    canonicalize(model)
    reading = Reading(model)
    if model.shape.kind != "groups" and reading.largest is None:
        _check_goals(model)
    return _first_plan(ROUTES, reading, run)


def _first_plan(table: list[Route[Reading, Plan]], reading: Reading, run: Run) -> Plan:
    chosen = next(accepting(table, reading, run))
    plan = chosen.apply(reading, run)
    plan.name = chosen.name
    return plan


def _check_goals(model: Model) -> None:
    """Refuse what makes sense only where the goal is the largest sample."""
    if model.prefers_balance:
        raise SpecError(
            f"{model.name}: prefer('balance') is for a model whose one goal is the largest sample. "
            "Otherwise, minimize the imbalance as a further goal."
        )
    uses_distance = any(DISTANCE in list(goal.cost.atoms()) for goal in model.goals)
    if uses_distance and model.distance is None and model.scores is None:
        raise SpecError(
            f"{model.name} needs a distance, such as Mahalanobis([...]). Only the clusters of a "
            "Multilevel can do without."
        )


def _accepts_groups(reading: Reading, run: Run) -> Verdict:
    return ACCEPT if reading.model.shape.kind == "groups" else decline("there are only two groups")


def _groups(reading: Reading, run: Run) -> Plan:
    from matchwright.formulations.lowering.routes.groups import GroupsPlan

    return GroupsPlan(reading.model, reading.largest, run)


def _accepts_largest(reading: Reading, run: Run) -> Verdict:
    return _NOT_LARGEST if reading.largest is None else ACCEPT


def _selection(reading: Reading, run: Run) -> Plan:
    from matchwright.formulations.lowering.routes.selection import SelectionPlan

    assert reading.largest is not None
    return SelectionPlan(reading.model, reading.largest, run)


def _accepts_neighbors(reading: Reading, run: Run) -> Verdict:
    if reading.model.shape.kind != "neighbors":
        return decline("the match is without replacement")
    return ACCEPT


def _neighbors(reading: Reading, run: Run) -> Plan:
    from matchwright.formulations.lowering.routes.neighbors import NeighborsPlan

    return NeighborsPlan(reading.model, reading.closest, run)


def _owners(found: Closest) -> Ints | None:
    """Return each item's owner, if the only side constraint is to use each owner at most once."""
    if len(found.side) != 1 or not isinstance(found.side[0], Rows):
        return None
    return as_owners(found.side[0])


def _accepts_blossom(reading: Reading, run: Run) -> Verdict:
    if reading.model.shape.kind != "one group":
        return decline("the pairs join two groups")
    if (found := reading.closest) is None:
        return _NOT_CLOSEST
    if (found.side and _owners(found) is None) or found.nested or found.all_treated:
        return decline("there are constraints on the chosen items, other than one AtMostOnce")
    is_fixed = len(found.limits) == 1 and found.limits[0].is_lower and found.limits[0].is_upper
    if is_fixed or (found.most_first and not found.limits):
        return ACCEPT
    return decline("the number of pairs is neither fixed nor the most possible")


def _blossom(reading: Reading, run: Run) -> Plan:
    from matchwright.formulations.lowering.routes.blossom import BlossomPlan

    assert reading.closest is not None
    return BlossomPlan(reading.model, reading.closest, _owners(reading.closest))


def _accepts_sets(reading: Reading, run: Run) -> Verdict:
    """Accept a variable ratio, or a full match that may leave items out."""
    if (degrees := reading.model.shape.degrees) is None:
        return decline("all sets have the same size")
    if (found := reading.closest) is None:
        return _NOT_CLOSEST
    if found.side or found.all_controls:
        return decline("there are side constraints, or every control must be matched")
    has_total = found.n_controls is not None
    if found.most_items:
        is_plain = not (found.all_treated or found.limits or has_total or found.reward)
        return ACCEPT if is_plain else decline("the numbers of treated or controls are limited")
    if degrees[2:] != (1, 1) or degrees[0] == degrees[1] or not (found.most_controls or has_total):
        return decline("it is not a variable ratio with a fixed or largest number of controls")
    if found.reward < 0 or any(limit.is_upper for limit in found.limits):
        return decline("the number of sets has an upper limit")
    return ACCEPT


def _sets(reading: Reading, run: Run) -> Plan:
    from matchwright.formulations.lowering.routes.sets import SetsPlan

    assert reading.closest is not None
    return SetsPlan(reading.model, reading.closest)


def _fits_network(reading: Reading) -> Verdict:
    """Return whether a min-cost flow can express the model, ignoring side constraints."""
    shape = reading.model.shape
    if (found := reading.closest) is None:
        return _NOT_CLOSEST
    if (found.nested or found.quotas) and found.limits:
        return decline("a network cannot both balance categories and limit the number of pairs")
    if shape.kind == "sets":
        is_limited = found.limits or found.most_controls or found.n_controls is not None
        if found.side or is_limited or not (found.all_treated and found.all_controls):
            return decline("the sets are not a plain full match of everyone")
        return ACCEPT
    if shape.kind != "pairs":
        return decline("the match does not join treated items to controls")
    if shape.ratio != 1 and not found.all_treated:
        return decline("a treated item takes all its controls or none, which no arc can express")
    return ACCEPT


def _accepts_flow(reading: Reading, run: Run) -> Verdict:
    if reading.closest is not None and reading.closest.side:
        return decline("there are side constraints")
    return _fits_network(reading)


def _flow(reading: Reading, run: Run) -> Plan:
    from matchwright.formulations.lowering.routes.flows import FlowPlan

    assert reading.closest is not None
    return FlowPlan(reading.model, reading.closest)


def _accepts_constrained(reading: Reading, run: Run) -> Verdict:
    """Accept a network with side constraints, or sets of a fixed ratio that may be left out."""
    found = reading.closest
    has_pairs = found is not None and reading.model.shape.kind == "pairs"
    if found is not None and has_pairs and not found.nested and found.quotas is None:
        return ACCEPT
    return _fits_network(reading)


def _constrained(reading: Reading, run: Run) -> Plan:
    from matchwright.formulations.lowering.routes.constrained import ConstrainedPlan

    assert reading.closest is not None
    return ConstrainedPlan(reading.model, reading.closest)


def _program(reading: Reading, run: Run) -> Plan:
    from matchwright.formulations.lowering.routes.program import ProgramPlan

    return ProgramPlan(reading.model, reading.closest)


ROUTES: list[Route[Reading, Plan]] = [
    Route("largest sample of several groups", _accepts_groups, _groups),
    Route("largest sample", _accepts_largest, _selection),
    Route("nearest neighbours", _accepts_neighbors, _neighbors),
    Route("blossom algorithm", _accepts_blossom, _blossom),
    Route("sets of variable size", _accepts_sets, _sets),
    Route("min-cost flow", _accepts_flow, _flow),
    Route("constrained pairs", _accepts_constrained, _constrained),
    Route("integer program", accepts_all, _program),
]


def _accepts_overall(reading: Reading, run: Run) -> Verdict:
    if reading.model.overall is None:
        return decline("no constraint holds over the whole match")
    return ACCEPT


def _multilevel_overall(reading: Reading, run: Run) -> Plan:
    from matchwright.formulations.lowering.routes.multilevel_overall import OverallPlan

    return OverallPlan(reading.model, run)


def _multilevel_largest(reading: Reading, run: Run) -> Plan:
    from matchwright.formulations.lowering.routes.multilevel_largest import CountedPlan

    assert reading.largest is not None
    return CountedPlan(reading.model, reading.largest, run)


def _multilevel_closest(reading: Reading, run: Run) -> Plan:
    from matchwright.formulations.lowering.routes.multilevel_closest import ScoredPlan

    return ScoredPlan(reading.model, route_level, run)


MULTILEVEL_ROUTES: list[Route[Reading, Plan]] = [
    Route("multilevel search under overall balance", _accepts_overall, _multilevel_overall),
    Route("multilevel search for the largest match", _accepts_largest, _multilevel_largest),
    Route("multilevel match on scores of cluster pairs", accepts_all, _multilevel_closest),
]
