"""Recognizing optimal matching: the least total distance, perhaps after goals on counts."""

from dataclasses import dataclass, field, replace

import numpy as np

from matchwright.engine.model.eligibility import eligible
from matchwright.engine.model.expressions import (
    ALL_CONTROLS,
    ALL_TREATED,
    CONTROLS,
    DISTANCE,
    TREATED,
    Atom,
    Expression,
    Inequality,
)
from matchwright.engine.model.model import Model
from matchwright.engine.model.parts import Goal
from matchwright.engine.model.values import givens, group_sizes, ruled
from matchwright.formulations.lowering.patterns import counts
from matchwright.formulations.lowering.patterns.counts import SizeLimit
from matchwright.formulations.lowering.patterns.rows import as_quotas, as_rows, imbalance_categories
from matchwright.solvers.arrays import Ints
from matchwright.solvers.problems.metrics import Metric, Penalized, Points, Sum
from matchwright.solvers.problems.rows import Requirement, Rows


@dataclass(eq=False)
class Closest:
    """The least total of `metric`, less `reward` for each matched treated item.

    The model's last goal is `scale` times that total, plus a constant. Other goals may come before
    it, in this order: refined balance on `nested`; the largest match; agreement on `agree`.
    """

    metric: Metric
    scale: float
    reward: float

    nested: list[Ints] = field(default_factory=list)
    """The categories of each level of refined balance, from coarse to fine."""
    most_first: bool = False
    """Whether the number of matched treated items is maximized."""
    most_controls: bool = False
    """With a variable ratio, whether the number of controls is maximized next."""
    most_items: bool = False
    """In a full match, whether the number of items of both groups is maximized."""
    agree: list[Ints] = field(default_factory=list)
    """Categories on which as few pairs as possible should differ, in order of priority."""
    agree_first: bool = False
    """Whether `agree` comes before `nested` instead."""

    all_treated: bool = False
    all_controls: bool = False
    limits: list[SizeLimit] = field(default_factory=list)
    n_controls: float | None = None
    quotas: tuple[Ints, float] | None = None
    """Fine balance: the categories, and by how much their counts may differ."""
    side: list[Requirement] = field(default_factory=list)
    """The other constraints on the chosen items, which no network can hold."""

    as_stated: "Closest | None" = None

    @property
    def stated(self) -> "Closest":
        """The same with its limits as the user gave them, to which messages should refer."""
        return self.as_stated or self

    def penalty(self) -> float | None:
        """Return the cost of leaving a treated item out, as `PairProblem.penalty` has it."""
        if self.all_treated:
            return None
        return np.inf if self.most_first else max(self.reward, 0.0)

    def count_range(self, givens: dict[Atom, float]) -> tuple[int, int | None]:
        """Return the least and the most matched treated items; None for no upper limit."""
        lower = [int(np.ceil(own.value(givens) - 1e-9)) for own in self.limits if own.is_lower]
        upper = [int(np.floor(own.value(givens) + 1e-9)) for own in self.limits if own.is_upper]
        least = max([0, *lower])
        if self.reward < 0 and self.penalty() == 0:
            upper.append(least)  # every pair costs, so the best match has as few as are allowed
        return least, min(upper, default=None)


def closest(model: Model) -> Closest | None:
    """Return the model in this form, or None if it has another."""
    *earlier, last = (*model.goals, *model.preferences)
    if not model.shape.paired or (found := _read_last_goal(model, last.cost)) is None:
        return None
    if not _read_agreement_then_balance(found, model, earlier) and not all(
        _read_earlier_goal(found, model, goal) for goal in earlier
    ):
        return None
    found.side = list(model.requirements)
    if not all(_read_inequality(found, model, own) for own in model.inequalities):
        return None
    # A network cannot both balance categories and limit the size, so fine balance then stays rows.
    if not _with_plain_limits(found, model).limits:
        _take_out_quotas(found, model)
    return _with_plain_limits(found, model)


def _read_last_goal(model: Model, cost: Expression) -> Closest | None:
    """Combine the distance with any other costs on pairs into one metric."""
    on_pairs = {atom: cost.factor(atom) for atom in cost.only("cost", "differing").terms}
    if not cost.is_in("cost", "differing", "count", "given") or CONTROLS in cost.terms:
        return None
    if on_pairs.get(DISTANCE, 0) <= 0 or min(on_pairs.values()) < 0:
        return None
    metric = ruled(model)
    scale = on_pairs.pop(DISTANCE)
    for atom, factor in on_pairs.items():
        if atom.kind == "cost":
            metric = Sum(metric, atom.detail, factor / scale)
        else:
            categories = Points(atom.detail[:, None].astype(np.float64))
            metric = Penalized(metric, categories, 0.5, factor / scale)
    return Closest(metric, scale, -cost.factor(TREATED) / scale)


# Each function `_read_...` records what it recognizes in `found`, and returns whether it did.


def _read_agreement_then_balance(found: Closest, model: Model, goals: list[Goal]) -> bool:
    """Recognize near-exact matching that is followed by refined balance."""
    agree: list[Ints] = []
    nested: list[Ints] = []
    for goal in goals:
        if not nested and (categories := counts.agreement_categories(goal)) is not None:
            agree.append(categories)
        elif agree and (categories := imbalance_categories(model, goal, nested)) is not None:
            nested.append(categories)
        else:
            return False
    if nested:
        found.agree, found.nested, found.agree_first = agree, nested, True
    return found.agree_first


def _read_earlier_goal(found: Closest, model: Model, goal: Goal) -> bool:
    """Recognize a goal, if a network can optimize it after the goals that were read before."""
    if (categories := counts.agreement_categories(goal)) is not None:
        found.agree.append(categories)
        return True
    if found.agree or found.most_controls or found.most_items:
        return False
    if model.shape.kind == "sets":
        return _read_count_in_sets(found, counts.maximized_counts(goal))
    if found.most_first:
        return False
    if counts.maximizes_size(model, goal):
        found.most_first = True
        return True
    if (categories := imbalance_categories(model, goal, found.nested)) is not None:
        found.nested.append(categories)
        return True
    return False


def _read_count_in_sets(found: Closest, maximized: set[Atom]) -> bool:
    if maximized == {CONTROLS}:
        found.most_controls = True
    elif found.most_first or not maximized:
        return False
    elif maximized == {TREATED}:
        found.most_first = True
    else:
        found.most_items = True
    return True


def _read_inequality(found: Closest, model: Model, inequality: Inequality) -> bool:
    if counts.keeps_everyone(inequality, TREATED, ALL_TREATED):
        found.all_treated = True
    elif counts.keeps_everyone(inequality, CONTROLS, ALL_CONTROLS):
        found.all_controls = True
    elif found.n_controls is None and (total := counts.fixed_controls(inequality)) is not None:
        found.n_controls = total
    elif (limit := counts.as_size_limit(inequality)) is not None:
        found.limits.append(limit)
    elif (rows := as_rows(model, inequality)) is not None:
        found.side.append(rows)
    else:
        return False
    return True


def _take_out_quotas(found: Closest, model: Model) -> None:
    """A network can hold one fine-balance constraint, unless it already holds refined balance."""
    if found.nested or model.shape.kind != "pairs":
        return
    for position, requirement in enumerate(found.side):
        if isinstance(requirement, Rows) and (quotas := as_quotas(model, requirement)) is not None:
            found.quotas = quotas
            del found.side[position]
            return


def _with_plain_limits(found: Closest, model: Model) -> Closest:
    """Rewrite limits on the size that mean "keep every treated item", or that mean nothing.

    A nested model is solved on many subsets, on each of which a number means something else.
    """
    if model.nested or model.shape.kind not in ("pairs", "sets") or not found.limits:
        return found
    items = np.flatnonzero(eligible(model.constraints, model.level))
    treated, controls = group_sizes(model, items)
    least, most = found.count_range(givens(model, treated, controls))
    if least > treated or (most is not None and most < treated):
        return found
    if least == treated or found.all_treated:
        return replace(found, limits=[], all_treated=True, as_stated=found)
    return replace(found, limits=[], as_stated=found) if least == 0 else found
