"""Recognizing goals and inequalities that count matched items or mismatched pairs."""

from dataclasses import dataclass

from matchwright.engine.model.expressions import (
    ALL_CONTROLS,
    ALL_TREATED,
    CONTROLS,
    MOST_SETS,
    ONE,
    TREATED,
    Atom,
    Inequality,
)
from matchwright.engine.model.model import Model
from matchwright.engine.model.parts import Goal
from matchwright.solvers.arrays import Ints


@dataclass(frozen=True, eq=False)
class SizeLimit:
    """A limit on the number of matched treated items. It may depend on the groups' sizes."""

    is_lower: bool
    is_upper: bool
    terms: dict[Atom, float]

    def value(self, givens: dict[Atom, float]) -> float:
        return sum(factor * givens[atom] for atom, factor in self.terms.items())


def as_size_limit(inequality: Inequality) -> SizeLimit | None:
    excess = inequality.excess
    allowed = {TREATED, ONE, ALL_TREATED, ALL_CONTROLS, MOST_SETS}
    if len(excess) != 1 or TREATED not in excess.terms or not set(excess.terms) <= allowed:
        return None
    factor = excess.factor(TREATED)
    return SizeLimit(
        is_lower=inequality.equal or factor < 0,
        is_upper=inequality.equal or factor > 0,
        terms={atom: -excess.factor(atom) / factor for atom in excess.only("given").terms},
    )


def fixed_controls(inequality: Inequality) -> float | None:
    """Return n if the inequality is `controls.count == n`, where the ratio is not fixed."""
    excess = inequality.excess
    if inequality.equal and len(excess) == 1 and set(excess.terms) == {CONTROLS, ONE}:
        return -excess.factor(ONE) / excess.factor(CONTROLS)
    return None


def keeps_everyone(inequality: Inequality, count: Atom, available: Atom) -> bool:
    """Return whether the inequality is `count == available`, or `count >= available`."""
    excess = inequality.excess
    if len(excess) != 1 or set(excess.terms) != {count, available}:
        return False
    is_lower = inequality.equal or excess.factor(count) < 0
    return is_lower and excess.factor(count) == -excess.factor(available)


def keeps_all_treated(model: Model) -> bool:
    return any(keeps_everyone(own, TREATED, ALL_TREATED) for own in model.inequalities)


def maximized_counts(goal: Goal) -> set[Atom]:
    """Return the counts, of TREATED and CONTROLS, whose plain sum the goal maximizes."""
    factors = {count: goal.cost.factor(count) for count in (TREATED, CONTROLS)}
    used = {count: factor for count, factor in factors.items() if factor}
    if not goal.cost.is_in("count", "given") or len(set(used.values())) != 1:
        return set()
    return {count for count, factor in used.items() if factor < 0}


def maximizes_size(model: Model, goal: Goal) -> bool:
    """Return whether the goal is the largest match: in sets if there is a ratio, else in items."""
    size = {TREATED, CONTROLS} if model.shape.ratio is None else {TREATED}
    return maximized_counts(goal) == size


def agreement_categories(goal: Goal) -> Ints | None:
    """If the goal is the fewest pairs that differ in category, return each item's category."""
    if len(goal.cost.terms) != 1:
        return None
    (atom,) = goal.cost.terms
    return atom.detail if atom.kind == "differing" and goal.cost.factor(atom) > 0 else None
