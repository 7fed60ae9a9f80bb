"""A model's distances, and the values of its expressions on a match."""

from collections.abc import Callable
from typing import Any

import numpy as np

from matchwright.engine.match.matched import Matched
from matchwright.engine.model.expressions import (
    ALL_CONTROLS,
    ALL_TREATED,
    MOST_SETS,
    ONE,
    TREATED,
    Atom,
    Expression,
)
from matchwright.engine.model.model import Model
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.problems.metrics import Metric, Penalized, Sum


def ruled(model: Model, metric: Metric | None = None) -> Metric:
    """Return the model's distance, or `metric`, with the model's rules on pairs applied.

    A forbidden pair is then at `inf`, and a penalized one has its penalty added. For clusters, the
    scores of the matches within the pairs are added too.
    """
    metric = metric or model.own_metric
    for rule in model.rules:
        metric = Penalized(metric, rule.gauge, rule.width, rule.penalty)
    return metric if model.scores is None else Sum(model.scores.metric, metric)


def group_sizes(model: Model, scope: Ints) -> tuple[int, int]:
    """Return the numbers of treated and of controls among the items `scope`.

    Before a treatment is assigned, each half counts as a group. Among several groups, both numbers
    are those of the group that the model's level marks as treated.
    """
    if model.shape.kind == "one group":
        n_treated = len(scope) // 2
    else:
        n_treated = int(model.level.treated[scope].sum())
    if model.shape.kind == "groups":
        return n_treated, n_treated
    return n_treated, len(scope) - n_treated


def givens(model: Model, n_treated: int, n_controls: int) -> dict[Atom, float]:
    """Return the values of the atoms that the sizes of the groups fix."""
    shape = model.shape
    fewest_controls = shape.ratio or (shape.degrees[0] if shape.degrees else 1)
    most_sets = min(n_treated, n_controls // fewest_controls)
    return {ONE: 1.0, ALL_TREATED: n_treated, ALL_CONTROLS: n_controls, MOST_SETS: most_sets}


def pair_values(model: Model, atom: Atom, treated: Ints, control: Ints) -> Floats:
    """Return what each of these pairs adds to an atom of the kind "cost" or "differing"."""
    if atom.kind == "differing":
        return (atom.detail[treated] != atom.detail[control]).astype(np.float64)
    return (atom.detail or ruled(model)).paired(treated, control)


def evaluate(
    model: Model,
    expression: Expression,
    matched: Matched,
    scope: Ints,
    own: dict[Atom, Floats] | None = None,
) -> Floats:
    """Return an expression's value on a match that was chosen among the items `scope`.

    `own` holds the values of any variables that the design created with `Model.variables`.
    """
    return expression.value(_atom_values(model, matched, scope, own or {}))


def _atom_values(
    model: Model, matched: Matched, scope: Ints, own: dict[Atom, Floats]
) -> Callable[[Atom], Any]:
    """Return the function that gives each atom's value on the match."""

    def value(atom: Atom) -> Any:
        if atom.kind == "given":
            return givens(model, *group_sizes(model, scope))[atom]
        if atom.kind == "count":
            n_treated, n_controls = group_sizes(model, matched.items)
            return n_treated if atom is TREATED else n_controls
        if atom.kind == "chosen":
            return np.bincount(matched.items, minlength=atom.width)
        if atom.kind == "variables":
            return own[atom]
        return pair_values(model, atom, matched.treated, matched.control).sum()

    return value


def satisfies(model: Model, matched: Matched, scope: Ints) -> bool:
    """Return whether the model's inequalities hold on the match, up to rounding.

    Inequalities in the design's own variables are skipped, since a match does not record those.
    """
    values = _atom_values(model, matched, scope, {})
    for inequality in model.inequalities:
        if any(atom.kind == "variables" for atom in inequality.excess.atoms()):
            continue
        excess = inequality.excess.value(values)
        if inequality.equal:
            excess = np.abs(excess)
        size = inequality.excess.value(values, sizes=True)
        if (excess > 1e-9 * (np.minimum(size, 1) + size)).any():
            return False
    return True
