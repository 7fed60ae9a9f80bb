"""Rewriting equivalent phrasings of a model into one form, so that they take the same route."""

from dataclasses import replace

import numpy as np

from matchwright.engine.model.expressions import CONTROLS, TREATED, Expression, Inequality
from matchwright.engine.model.model import Model
from matchwright.solvers.arrays import dense


def canonicalize(model: Model) -> None:
    """Rewrite the model's goals and inequalities in place, without changing their meaning."""
    model.goals = [replace(goal, cost=_with_counts(model, goal.cost)) for goal in model.goals]
    model.inequalities = _with_equations(
        [replace(own, excess=_with_counts(model, own.excess)) for own in model.inequalities]
    )


def _with_counts(model: Model, expression: Expression) -> Expression:
    """Write a sum that gives all of a group's items one value as a multiple of its count."""
    has_two_groups = model.shape.kind in ("units", "pairs", "sets")
    if len(expression) != 1 or model.chosen not in expression.terms or not has_two_groups:
        return expression
    values, treated = dense(expression.terms[model.chosen])[0], model.level.treated
    if np.ptp(values[treated]) or np.ptp(values[~treated]):
        return expression
    ratio = model.shape.ratio
    controls = Expression.of(CONTROLS) if ratio is None else Expression.of(TREATED) * ratio
    others = {atom: matrix for atom, matrix in expression.terms.items() if atom is not model.chosen}
    counts = Expression.of(TREATED) * values[treated][0] + controls * values[~treated][0]
    return Expression(others) + counts


def _with_equations(inequalities: list[Inequality]) -> list[Inequality]:
    """Join each `a <= b` that is directly followed by `a >= b` into `a == b`."""
    joined: list[Inequality] = []
    for inequality in inequalities:
        if joined and _are_opposite(joined[-1], inequality):
            joined[-1] = replace(joined[-1], equal=True)
        else:
            joined.append(inequality)
    return joined


def _are_opposite(first: Inequality, second: Inequality) -> bool:
    if len(first.excess) != len(second.excess) or set(first.excess.terms) != set(
        second.excess.terms
    ):
        return False
    return not (first.excess + second.excess).terms
