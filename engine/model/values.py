"""A model's distances, and the values of its expressions on a match."""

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
from matchwright.solvers.problems.metrics import Fined, Metric, Sum


def ruled(model: Model, metric: Metric | None = None) -> Metric:
    """The model's distance, or `metric`, with its rules on pairs and any scores."""
    metric = metric or model.own_metric
    for rule in model.rules:
        metric = Fined(metric, rule.gauge, rule.width, rule.fine)
    return metric if model.scores is None else Sum(model.scores.metric, metric)


def group_sizes(model: Model, scope: Ints) -> tuple[int, int]:
    """The treated and the controls among `scope`; before a treatment, its two halves."""
    if model.shape.kind == "groups":
        return (int(model.level.treated[scope].sum()),) * 2
    cases = len(scope) // 2 if model.shape.kind == "one group" else model.level.treated[scope].sum()
    return int(cases), len(scope) - int(cases)


def givens(model: Model, cases: int, controls: int) -> dict[Atom, float]:
    """The atoms that the sizes of the groups fix."""
    most = min(cases, controls // (model.shape.ratio or (model.shape.degrees or (1,))[0]))
    return {ONE: 1.0, ALL_TREATED: cases, ALL_CONTROLS: controls, MOST_SETS: most}


def pair_values(model: Model, atom: Atom, treated: Ints, control: Ints) -> Floats:
    """What each of these pairs adds to an atom of the kind "cost" or "differing"."""
    if atom.kind == "differing":
        return (atom.detail[treated] != atom.detail[control]).astype(np.float64)
    return (atom.detail or ruled(model)).paired(treated, control)


def evaluate(
    model: Model, expression: Expression, matched: Matched, scope: Ints, sizes: bool = False,
    own: dict[Atom, Floats] | None = None,
) -> Floats:  # fmt: skip
    """On a match among `scope`, and given the values of the model's `own` variables."""

    def value(atom: Atom) -> Any:
        if atom.kind == "given":
            return givens(model, *group_sizes(model, scope))[atom]
        if atom.kind == "count":
            return group_sizes(model, matched.items)[atom is not TREATED]
        if atom.kind == "chosen":
            return np.bincount(matched.items, minlength=atom.width)
        if atom.kind == "variables":
            return (own or {})[atom]
        return pair_values(model, atom, matched.treated, matched.control).sum()

    return expression.value(value, sizes)


def satisfies(model: Model, matched: Matched, scope: Ints) -> bool:
    """Whether the inequalities hold, those on the model's own variables aside."""
    for inequality in model.inequalities:
        if all(atom.kind != "variables" for atom in inequality.excess.atoms()):
            excess, size = (
                evaluate(model, inequality.excess, matched, scope, sizes) for sizes in (False, True)
            )
            if (
                (np.abs(excess) if inequality.equal else excess)
                > 1e-9 * (np.minimum(size, 1) + size)
            ).any():
                return False
    return True
