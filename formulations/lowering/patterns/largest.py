"""Recognizing cardinality matching: the largest sample under side constraints."""

from dataclasses import dataclass

from matchwright.engine.model.expressions import DISTANCE
from matchwright.engine.model.model import Model
from matchwright.engine.model.parts import Goal
from matchwright.formulations.lowering.patterns.counts import agreement_categories, maximizes_size
from matchwright.formulations.lowering.patterns.rows import as_rows
from matchwright.solvers.arrays import Ints
from matchwright.solvers.problems.rows import Requirement


@dataclass(frozen=True, eq=False)
class Largest:
    """The largest sample that meets `requirements`."""

    requirements: list[Requirement]
    agree: tuple[Ints, ...]
    """Categories on which its pairs should then agree as far as they can, in order of priority."""
    closest: bool = False
    """Whether the least distance is preferred among samples of that size."""


def largest(model: Model) -> Largest | None:
    """Return the model in this form, or None if it has another."""
    if model.shape.kind not in ("units", "pairs", "groups") or len(model.goals) != 1:
        return None
    if not maximizes_size(model, model.goals[0]):
        return None
    preferences = list(model.preferences)
    prefers_closest = bool(preferences) and _is_distance(preferences[-1])
    if prefers_closest:
        preferences.pop()
    agree = [agreement_categories(goal) for goal in preferences]
    rows = [as_rows(model, inequality) for inequality in model.inequalities]
    if any(own is None for own in (*rows, *agree)):
        return None
    return Largest(
        [*model.requirements, *(own for own in rows if own is not None)],
        tuple(categories for categories in agree if categories is not None),
        prefers_closest,
    )


def _is_distance(goal: Goal) -> bool:
    return set(goal.cost.terms) == {DISTANCE} and goal.cost.factor(DISTANCE) > 0
