"""Recognizing side constraints, and among them those that balance the counts of categories."""

from typing import Any

import numpy as np

from matchwright.engine.model.expressions import CONTROLS, ONE, TREATED, Expression, Inequality
from matchwright.engine.model.model import Model
from matchwright.engine.model.parts import Goal
from matchwright.solvers.arrays import Floats, Ints, Matrix, dense
from matchwright.solvers.problems.rows import Rows


def as_rows(model: Model, inequality: Inequality) -> Rows | None:
    """Return the inequality as `Rows`, or None if it involves more than the chosen items."""
    if inequality.excess.only("absolute").terms:
        return _bounded_absolute_value(model, inequality.excess)
    if (linear := _linear_in_items(model, inequality.excess)) is None:
        return None
    matrix, constant = linear
    return _well_scaled(matrix, -constant if inequality.equal else -np.inf, -constant, 0.0)


def _bounded_absolute_value(model: Model, excess: Expression) -> Rows | None:
    """Recognize `abs(gap) <= room + margin * count`, entry by entry."""
    (atom, factors), *others = excess.only("absolute").terms.items()
    rest = {a: dense(m)[:, 0] for a, m in excess.terms.items() if a.kind != "absolute"}
    allowed = {ONE} if model.shape.ratio is None else {ONE, TREATED}
    if others or factors.shape[0] != atom.width or not set(rest) <= allowed:
        return None
    scale = factors.diagonal()
    is_diagonal = abs(factors).sum() == scale.sum() and scale.all()
    if not is_diagonal or (linear := _linear_in_items(model, atom.detail)) is None:
        return None
    margin = -rest.get(TREATED, 0.0) / scale
    if margin.min() < 0:
        return None
    matrix, constant = linear
    room = -rest.get(ONE, 0.0) / scale
    return _well_scaled(matrix, -room - constant, room - constant, margin)


def _well_scaled(matrix: Matrix, *bounds: Any) -> Rows:
    """Rows hold to an absolute tolerance, so coefficients far from 1 are brought near it."""
    peak = dense(abs(matrix).max(axis=1)).ravel()
    scale = 1 / np.where((peak > 100) | ((peak < 0.01) & (peak > 0)), peak, 1.0)
    return Rows(matrix * scale[:, None], *(bound * scale for bound in bounds))


def _linear_in_items(model: Model, expression: Expression) -> tuple[Matrix, Floats] | None:
    """Return A and b if the expression is A x + b, for the 0/1 vector x of chosen items."""
    allowed = {ONE, TREATED, CONTROLS, model.chosen}
    if model.shape.kind == "one group" or not set(expression.terms) <= allowed:
        return None
    matrix = expression.terms.get(model.chosen)
    if matrix is None:
        matrix = np.zeros((len(expression), len(model.level)))
    for count, members in ((TREATED, model.level.treated), (CONTROLS, ~model.level.treated)):
        if count in expression.terms:
            matrix = matrix + dense(expression.terms[count]) * members
    return matrix, expression.only("given").value({ONE: 1.0}.get)


def as_quotas(model: Model, rows: Rows) -> tuple[Ints, float] | None:
    """If the rows are fine balance, return the categories and how far their counts may differ."""
    slack = rows.upper[0] if len(rows) else np.inf
    is_symmetric = (rows.upper == slack).all() and (rows.lower == -slack).all()
    if not is_symmetric or rows.margin.any() or not 0 <= slack < np.inf:
        return None
    if (found := _category_differences(model, rows.matrix)) is None:
        return None
    categories, factor = found
    return categories, slack / factor


def imbalance_categories(model: Model, goal: Goal, coarser: list[Ints]) -> Ints | None:
    """If the goal is a level of refined balance, return its categories.

    Such a goal is a sum of absolute differences in counts, over categories that split those of the
    last of the `coarser` levels.
    """
    if len(goal.cost.terms) != 1:
        return None
    ((atom, factors),) = goal.cost.terms.items()
    if (
        atom.kind != "absolute"
        or np.ptp(dense(factors))
        or set(atom.detail.terms) != {model.chosen}
    ):
        return None
    if (found := _category_differences(model, atom.detail.terms[model.chosen])) is None:
        return None
    categories = found[0]
    if coarser:
        parent = np.zeros(atom.width, np.int64)
        parent[categories] = coarser[-1]
        if (parent[categories] != coarser[-1]).any():
            return None
    return categories


def _category_differences(model: Model, matrix: Matrix) -> tuple[Ints, float] | None:
    """Recognize rows that are each `factor * (treated - controls / ratio)` in one category.

    Return each item's category, and the factor.
    """
    from scipy.sparse import csc_array

    if isinstance(matrix, np.ndarray) and np.count_nonzero(matrix) != matrix.shape[1]:
        return None
    columns, ratio = csc_array(matrix), model.shape.ratio
    if ratio is None or model.shape.kind != "pairs" or (np.diff(columns.indptr) != 1).any():
        return None
    factors = columns.data / np.where(model.level.treated, 1.0, -1.0 / ratio)
    if np.ptp(factors) > 1e-12 * abs(factors[0]) or not factors[0]:
        return None
    return columns.indices.astype(np.int64), abs(float(factors[0]))


def as_owners(rows: Rows) -> Ints | None:
    """If the rows allow one item each of disjoint groups, return a code for each item's group."""
    from scipy.sparse import coo_array

    if (rows.upper != 1).any() or (rows.lower > 0).any() or rows.margin.any():
        return None
    entries, n = coo_array(rows.matrix), rows.matrix.shape[1]
    if (entries.data != 1).any() or np.bincount(entries.col, minlength=n).max() > 1:
        return None
    codes = len(rows) + np.arange(n)
    codes[entries.col] = entries.row
    return codes
