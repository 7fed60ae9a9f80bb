"""Reading a model for the patterns that fast algorithms solve. Each reader gives None otherwise."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from matchwright.engine.model.expressions import (
    ALL_CONTROLS,
    ALL_TREATED,
    CONTROLS,
    DISTANCE,
    MOST_SETS,
    ONE,
    TREATED,
    Atom,
    Expression,
    Inequality,
)
from matchwright.engine.model.model import Model
from matchwright.engine.model.parts import Goal
from matchwright.engine.model.values import ruled
from matchwright.solvers.arrays import Ints, Matrix, dense
from matchwright.solvers.problems.metrics import Fined, Metric, Points, Sum
from matchwright.solvers.problems.rows import Requirement, Rows


def as_rows(model: Model, inequality: Inequality) -> Rows | None:
    """An inequality on the chosen items alone, such as `abs(gap) <= 0.1 * count`."""
    excess, size = inequality.excess, model.shape.ratio is not None
    bars = excess.only("absolute").terms
    if not bars:
        if (found := _on_items(model, excess)) is None:
            return None
        return _scaled(found[0], -found[1] if inequality.equal else -np.inf, -found[1], 0.0)
    (atom, factors), *others = bars.items()
    rest = {a: dense(m)[:, 0] for a, m in excess.terms.items() if a.kind != "absolute"}
    if others or factors.shape[0] != atom.width or not set(rest) <= {ONE, TREATED if size else ONE}:
        return None
    scale = factors.diagonal()
    if (found := _on_items(model, atom.detail)) is None or abs(factors).sum() != scale.sum():
        return None
    if not scale.all() or (margin := -rest.get(TREATED, 0.0) / scale).min() < 0:
        return None
    room = -rest.get(ONE, 0.0) / scale
    return _scaled(found[0], -room - found[1], room - found[1], margin)


def _scaled(matrix: Matrix, *ends: Any) -> Rows:
    """Rows hold to an absolute tolerance, so coefficients far from 1 are brought near it."""
    peak = dense(abs(matrix).max(axis=1)).ravel()
    scale = 1 / np.where((peak > 100) | ((peak < 0.01) & (peak > 0)), peak, 1.0)
    return Rows(matrix * scale[:, None], *(end * scale for end in ends))


def _on_items(model: Model, expression: Expression) -> tuple[Matrix, np.ndarray] | None:
    """Its matrix on the items, and its constant."""
    if model.shape.kind == "one group" or not set(expression.terms) <= {
        ONE,
        TREATED,
        CONTROLS,
        model.chosen,
    }:
        return None
    matrix = expression.terms.get(model.chosen, 0.0)
    for atom, side in ((TREATED, model.level.treated), (CONTROLS, ~model.level.treated)):
        matrix = (
            matrix + dense(expression.terms[atom]) * side if atom in expression.terms else matrix
        )
    matrix = np.zeros((len(expression), len(model.level))) if np.isscalar(matrix) else matrix
    return matrix, expression.only("given").value({ONE: 1.0}.get)


def keeps_all_treated(model: Model) -> bool:
    return any(_keeps_all(own, TREATED, ALL_TREATED) for own in model.inequalities)


def _keeps_all(inequality: Inequality, count: Atom, everyone: Atom) -> bool:
    excess = inequality.excess
    if len(excess) != 1 or set(excess.terms) != {count, everyone}:
        return False
    return excess.factor(count) == -excess.factor(everyone) and (
        inequality.equal or excess.factor(count) < 0
    )


def _is_size(model: Model, goal: Goal) -> bool:
    """Whether the goal is the largest match."""
    cost, free = goal.cost, model.shape.ratio is None
    both = cost.factor(CONTROLS) == cost.factor(TREATED) * free
    return cost.is_in("count", "given") and cost.factor(TREATED) < 0 and both


def _counted(goal: Goal) -> tuple[bool, bool] | None:
    """Whether the goal is the most treated items, the most controls, or the most of both alike."""
    factors = [goal.cost.factor(atom) for atom in (TREATED, CONTROLS)]
    if not goal.cost.is_in("count", "given") or not set(factors) <= {0, min(*factors, 0)}:
        return None
    return factors[0] < 0, factors[1] < 0


def _agreement(goal: Goal) -> Ints | None:
    atoms = list(goal.cost.terms)
    alone = len(atoms) == 1 and atoms[0].kind == "differing" and goal.cost.factor(atoms[0]) > 0
    return atoms[0].detail if alone else None


@dataclass(frozen=True, eq=False)
class Largest:
    """The largest sample under `requirements`; its pairs then agree as far as they can."""

    requirements: list[Requirement]
    agree: tuple[Ints, ...]
    closest: bool = False
    """Whether the least distance is preferred among samples of that size."""


def largest(model: Model) -> Largest | None:
    if model.shape.kind not in ("units", "pairs", "groups") or len(model.goals) != 1:
        return None
    rows = [as_rows(model, inequality) for inequality in model.inequalities]
    last = [goal.cost for goal in model.preferences[-1:]]
    near = any(set(cost.terms) == {DISTANCE} and cost.factor(DISTANCE) > 0 for cost in last)
    agree = [_agreement(goal) for goal in model.preferences[: -1 if near else None]]
    if not _is_size(model, model.goals[0]) or any(own is None for own in (*rows, *agree)):
        return None
    return Largest(
        [*model.requirements, *(own for own in rows if own is not None)],
        tuple(codes for codes in agree if codes is not None),
        near,
    )


@dataclass(eq=False)
class Closest:
    """The least total of `metric`, less `reward` for each treated item, after other goals.

    Those are, in order: the least imbalance on each of `nested`; the most pairs; the fewest that
    differ on each of `agree`. The last goal costs `scale` times that total, plus a constant.
    """

    metric: Metric
    scale: float
    reward: float
    nested: list[Ints] = field(default_factory=list)
    most_first: bool = False
    agree: list[Ints] = field(default_factory=list)
    agree_first: bool = False
    """Whether `agree` comes before `nested` instead."""
    limits: list[tuple[bool, bool, dict[Atom, float]]] = field(default_factory=list)
    """Whether each is a least and a greatest number of treated items, and that in given atoms."""
    most_controls: bool = False
    """Whether, in sets, the most controls come after any most treated items."""
    most_items: bool = False
    """Whether, in sets, the most items of both groups come first."""
    n_controls: float | None = None
    all_treated: bool = False
    all_controls: bool = False
    quotas: tuple[Ints, float] | None = None
    """Categories whose counts may differ by so much."""
    side: list[Requirement] = field(default_factory=list)
    """What else the chosen items must satisfy."""

    def penalty(self) -> float | None:
        """What leaving a treated item out costs, as `PairProblem` has it."""
        return None if self.all_treated else np.inf if self.most_first else max(self.reward, 0.0)

    def count_range(self, givens: dict[Atom, float]) -> tuple[int, int | None]:
        least, most = 0, None
        for below, above, terms in self.limits:
            value = sum(factor * givens[atom] for atom, factor in terms.items())
            least = max(least, int(np.ceil(value - 1e-9))) if below else least
            limit = int(np.floor(value + 1e-9))
            most = (limit if most is None else min(most, limit)) if above else most
        if self.reward < 0 and self.penalty() == 0:  # every pair costs, so as few as allowed
            most = least if most is None else min(most, least)
        return least, most


def closest(model: Model) -> Closest | None:
    *earlier, last = (*model.goals, *model.preferences)
    if not model.shape.paired or (found := _final_goal(model, last.cost)) is None:
        return None
    sets = model.shape.kind == "sets"
    if (reordered := _agreement_then_balance(model, earlier)) is not None:
        found.agree, found.nested = reordered
        found.agree_first, earlier = True, []
    for goal in earlier:
        counted = _counted(goal)
        if (codes := _agreement(goal)) is not None:
            found.agree.append(codes)
        elif found.agree or found.most_controls or found.most_items:
            return None
        elif sets and counted == (False, True):
            found.most_controls = True
        elif found.most_first:
            return None
        elif sets and counted == (True, True):
            found.most_items = True
        elif counted == (True, False) if sets else _is_size(model, goal):
            found.most_first = True
        elif (codes := _imbalance(model, goal, found.nested)) is not None:
            found.nested.append(codes)
        else:
            return None
    needs = list(model.requirements)
    for inequality in model.inequalities:
        excess = inequality.excess
        if _keeps_all(inequality, TREATED, ALL_TREATED):
            found.all_treated = True
        elif _keeps_all(inequality, CONTROLS, ALL_CONTROLS):
            found.all_controls = True
        elif (
            inequality.equal
            and len(excess) == 1
            and set(excess.terms) == {CONTROLS, ONE}
            and found.n_controls is None
        ):
            found.n_controls = -excess.factor(ONE) / excess.factor(CONTROLS)
        elif len(excess) == 1 and TREATED in excess.terms and set(excess.terms) <= _COUNTING:
            factor = excess.factor(TREATED)
            terms = {atom: -excess.factor(atom) / factor for atom in excess.only("given").terms}
            found.limits.append(
                (inequality.equal or factor < 0, inequality.equal or factor > 0, terms)
            )
        elif (rows := as_rows(model, inequality)) is not None:
            needs.append(rows)
        else:
            return None
    for need in needs:
        free = found.quotas is None and not found.nested and model.shape.kind == "pairs"
        if free and isinstance(need, Rows) and (quotas := _quotas(model, need)) is not None:
            found.quotas = quotas
        else:
            found.side.append(need)
    return found


def _agreement_then_balance(
    model: Model, goals: list[Goal]
) -> tuple[list[Ints], list[Ints]] | None:
    """The codes of each, if the goals are near-exact matching followed by refined balance."""
    agree: list[Ints] = []
    nested: list[Ints] = []
    for goal in goals:
        if not nested and (codes := _agreement(goal)) is not None:
            agree.append(codes)
        elif agree and (codes := _imbalance(model, goal, nested)) is not None:
            nested.append(codes)
        else:
            return None
    return (agree, nested) if nested else None


def fits_network(model: Model, found: Closest) -> bool:
    """Whether it does, apart from any rows on the side."""
    shape = model.shape
    if (found.side and shape.kind == "sets") or ((found.nested or found.quotas) and found.limits):
        return False
    if shape.kind == "sets":
        plain = not (found.limits or found.most_controls or found.n_controls is not None)
        return found.all_treated and found.all_controls and plain
    # A treated item that may be left out takes all its controls or none, which no arc can say.
    return shape.kind == "pairs" and (found.all_treated or shape.ratio == 1)


def fits_sets(model: Model, found: Closest) -> bool:
    """Whether it is a full match that may leave items out, or has a variable ratio."""
    if (degrees := model.shape.degrees) is None or found.side or found.nested or found.all_controls:
        return False
    fixed = found.n_controls is not None
    if found.most_items:
        return not (found.all_treated or found.limits or fixed or found.reward)
    capped = any(above for _, above, _ in found.limits) or found.reward < 0
    return (
        degrees[2:] == (1, 1)
        and degrees[0] < degrees[1]
        and (found.most_controls or fixed)
        and not capped
    )


def fits_blossom(model: Model, found: Closest) -> bool:
    fixed = len(found.limits) == 1 and found.limits[0][:2] == (True, True)
    plain = not (found.side or found.nested or found.all_treated)
    return (
        model.shape.kind == "one group"
        and plain
        and (fixed or (found.most_first and not found.limits))
    )


_COUNTING = {TREATED, ONE, ALL_TREATED, ALL_CONTROLS, MOST_SETS}


def _final_goal(model: Model, cost: Expression) -> Closest | None:
    on_pairs = {atom: cost.factor(atom) for atom in cost.only("cost", "differing").terms}
    if not cost.is_in("cost", "differing", "count", "given") or CONTROLS in cost.terms:
        return None
    if on_pairs.get(DISTANCE, 0) <= 0 or min(on_pairs.values()) < 0:
        return None
    metric, scale = ruled(model), on_pairs.pop(DISTANCE)
    for atom, factor in on_pairs.items():
        if atom.kind == "cost":
            metric = Sum(metric, atom.detail, factor / scale)
        else:
            metric = Fined(
                metric, Points(atom.detail[:, None].astype(np.float64)), 0.5, factor / scale
            )
    return Closest(metric, scale, -cost.factor(TREATED) / scale)


def _categories(model: Model, matrix: Matrix) -> tuple[Ints, float] | None:
    """If each row is a category's treated less its controls over the ratio: those, and a factor."""
    if isinstance(matrix, np.ndarray) and np.count_nonzero(matrix) != matrix.shape[1]:
        return None
    from scipy.sparse import csc_array

    columns, ratio = csc_array(matrix), model.shape.ratio
    if ratio is None or model.shape.kind != "pairs" or (np.diff(columns.indptr) != 1).any():
        return None
    factors = columns.data / np.where(model.level.treated, 1.0, -1.0 / ratio)
    if np.ptp(factors) > 1e-12 * abs(factors[0]) or not factors[0]:
        return None
    return columns.indices.astype(np.int64), abs(float(factors[0]))


def _quotas(model: Model, rows: Rows) -> tuple[Ints, float] | None:
    slack = rows.upper[0] if len(rows) else np.inf
    even = (rows.upper == slack).all() and (rows.lower == -slack).all() and not rows.margin.any()
    found = _categories(model, rows.matrix) if even and 0 <= slack < np.inf else None
    return found and (found[0], slack / found[1])


def _imbalance(model: Model, goal: Goal, coarser: list[Ints]) -> Ints | None:
    """The categories of a sum of absolute differences in counts, if they split those before."""
    (atom, factors), *others = goal.cost.terms.items()
    if (
        others
        or atom.kind != "absolute"
        or np.ptp(dense(factors))
        or set(atom.detail.terms) != {model.chosen}
    ):
        return None
    if (found := _categories(model, atom.detail.terms[model.chosen])) is None:
        return None
    codes, parent = found[0], np.zeros(atom.width, np.int64)
    for above in coarser[-1:]:
        parent[codes] = above
        if (parent[codes] != above).any():
            return None
    return codes
