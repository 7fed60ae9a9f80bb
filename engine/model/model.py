"""The one description that every design gives of itself."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from matchwright.engine.arguments import choice, flag, number, whole
from matchwright.engine.data.level import Level
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.eligibility import eligible
from matchwright.engine.model.expressions import (
    ALL_CONTROLS,
    ALL_TREATED,
    CONTROLS,
    DISTANCE,
    MOST_SETS,
    TREATED,
    Atom,
    Expression,
    Inequality,
)
from matchwright.engine.model.groups import confined, two_at_a_time
from matchwright.engine.model.parts import Goal, Nest, Rule, Scores, Shape, degrees_of, ratio_range
from matchwright.engine.model.protocols import Constraint, Design
from matchwright.engine.model.quantities import Group, Pairs
from matchwright.solvers.arrays import Ints
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.metrics import Metric, Points, Sum
from matchwright.solvers.problems.program import vector
from matchwright.solvers.problems.rows import MeanGaps, Means, Requirement, Rows

SEEKERS = {"ATT": (True,), "ATC": (False,), "ATE": (True, False)}
_UNWEIGHTED = (
    "{name} cannot honour {rule}: its units have unequal weights or no groups, so it cannot "
    "balance by choosing. Put those columns in the distance, or use pairs of a fixed ratio."
)


class Model:
    """What `Formulation.build` and `Constraint.apply` describe a design to.

    Begin with one of `pairs`, `units`, `sets`, `neighbors` and `pairs_within`. Then `add`
    constraints and inequalities, and give goals in order of priority. Nothing is listed or solved
    here: the algorithm is chosen afterwards, from the structure of what was said.
    """

    def __init__(
        self, design: Design, level: Level, nested: bool = False, scores: Scores | None = None
    ) -> None:
        self.level = level
        """The items to match."""
        self.nested = nested
        """Whether the model is solved within each pair of the clusters above."""
        self.spans_pairs = False
        """Whether it holds constraints on the members of all pairs of clusters together."""
        self.design, self.name, self.scores = design, type(design).__name__, scores
        self.distance: Distance | None = None
        self.chosen = Atom("chosen", len(level))
        self.constraints: list[Constraint] = []
        self.inequalities: list[Inequality] = []
        self.requirements: list[Requirement] = []
        self.rules: list[Rule] = []
        self.goals: list[Goal] = []
        self.preferences: list[Goal] = []
        self.means: list[Means] = []
        self.prefers_balance = self.by_hand = False
        self.within: Nest | None = None
        self.inner: Model | None = None
        self.overall: Model | None = None
        self.estimand = "ATT"
        self._shape: Shape | None = None
        self._pairs: Pairs | None = None
        self._applying: Constraint | None = None
        self._leading_goals: int | None = None
        """How many goals of constraints lead the design's own; None if those come later."""
        self._columns = dict.fromkeys(design.covariates)
        design.build(self)

    def pairs(
        self, distance: Distance | None = None, *, ratio: int | tuple[int, int] = 1,
        estimand: str = "ATT",
    ) -> Pairs:  # fmt: skip
        """Match in sets of one treated item and `ratio` controls. Anyone may be left out.

        `ratio` may be (low, high). With "ATC" the groups swap roles in all that follows.
        """
        self._aim_at(choice("pairs: estimand", estimand, ("ATT", "ATC")))
        if isinstance(ratio := ratio_range("pairs: ratio", ratio), tuple):
            return self._begin(Shape("sets", degrees=(*ratio, 1, 1)), distance)
        return self._begin(Shape("pairs", ratio), distance)

    def _aim_at(self, estimand: str) -> None:
        if estimand != "ATT" and (self.nested or self.level.depth):
            raise SpecError(f"{self.name}: within a Multilevel, the estimand must be 'ATT'.")
        self.estimand = estimand
        if estimand == "ATC":
            self.level = self.level.with_treated(~self.level.treated)

    def groups(self, distance: Distance | None = None, *, sets: bool = True) -> list[Group]:
        """Choose equally many from each of the study's groups, then form `sets` of one from each.

        Each constraint holds between every two groups.
        """
        level, read = self.level, self._columns.setdefault
        if not level.groups or self.nested or level.depth:
            raise SpecError(f"{self.name}: model.groups needs Study(groups=), and no Multilevel.")
        self.level = level.with_treated(level.arms == 1)
        self._begin(Shape("groups", 1, in_sets=flag("groups: sets", sets)), distance)
        count, members = self._count(True), (level.arms == k for k in range(len(level.groups)))
        return [Group(level, own, self.chosen, count, int(own.sum()), read) for own in members]

    def units(self, ratio: int | None = None) -> None:
        """Choose a sample without pairing it: `ratio` controls for each treated item, or any."""
        self._begin(Shape("units", None if ratio is None else whole("units: ratio", ratio)), None)

    def sets(
        self, distance: Distance | None, min_controls: float = 0, max_controls: float | None = None,
        *, estimand: str = "ATT",
    ) -> Pairs:  # fmt: skip
        """Match in sets of one treated item and some controls, or the reverse, within limits.

        `estimand` sets the weights, and "ATC" swaps the roles as in `pairs`.
        """
        self._aim_at(choice("sets: estimand", estimand, SEEKERS))
        most = max_controls and number("sets: max_controls", max_controls)
        degrees = degrees_of(self.name, number("sets: min_controls", min_controls), most)
        return self._begin(Shape("sets", degrees=degrees), distance)

    def neighbors(self, distance: Distance, k: int = 1, estimand: str = "ATT") -> Pairs:
        """Give each treated item, each control or both `k` neighbours, with replacement."""
        seekers = SEEKERS[choice("neighbors: estimand", estimand, SEEKERS)]
        return self._begin(Shape("neighbors", k=whole("k", k), seekers=seekers), distance)

    def pairs_within(self, distance: Distance) -> Pairs:
        """Pair items before they have a treatment. The design must set `two_groups = False`."""
        return self._begin(Shape("one group", 1), distance)

    def _begin(self, shape: Shape, distance: Distance | None) -> Pairs:
        if self._shape is not None:
            raise SpecError(f"{self.name} has two kinds of match. Call pairs, units or sets once.")
        if not isinstance(distance, Distance | None):
            raise SpecError(
                f"{self.name}: distance must be such as Mahalanobis([...]), not {distance!r}."
            )
        if (shape.kind == "one group") == self.design.two_groups:
            raise SpecError(f"{self.name}: pairs_within and two_groups = False go together.")
        self._shape, self.distance = shape, distance
        self._columns |= dict.fromkeys(distance.covariates if distance else ())
        count = self._count(False)
        total = Expression.of(DISTANCE) + (self.scores.offset if self.scores else 0.0) * count
        most = Expression.of(MOST_SETS) * (shape.ratio or 1)
        self._pairs = Pairs(self.level, count, total, most, self._typical, self._columns.setdefault)
        return self._pairs

    @property
    def shape(self) -> Shape:
        if self._shape is None:
            raise SpecError(f"{self.name}.build must first call model.pairs, units or sets.")
        return self._shape

    def written_by_hand(self, ratio: Any) -> None:
        """Mark the model of a design that writes its own program: it serves only for checks."""
        self.by_hand, self._shape = True, Shape("pairs", ratio if isinstance(ratio, int) else None)
        count, read = self._count(True), self._columns.setdefault
        self._pairs = Pairs(self.level, count, count, count, self._typical, read)

    @property
    def ratio(self) -> int | None:
        """The controls for each treated item; None for free sizes. Weighted sets have neither."""
        if self.shape.kind not in ("units", "pairs", "groups"):
            raise SpecError(_UNWEIGHTED.format(name=self.name, rule=self._speaker))
        return self.shape.ratio

    @property
    def paired(self) -> Pairs:
        """The pairs, for a constraint that is about them."""
        if self.level.groups:
            raise SpecError(
                f"{self.name} forms the sets of several groups last, so it cannot honour "
                f"{self._speaker}. Use Exact, or put the column in the distance."
            )
        if self._pairs is None or not self.shape.paired:
            raise SpecError(
                f"{self.name} forms no pairs, so it cannot honour {self._speaker}. Drop that, or "
                "form pairs."
            )
        return self._pairs

    @property
    def _speaker(self) -> str:
        return type(self._applying).__name__ if self._applying else "a rule of this kind"

    def _count(self, treated: bool) -> Expression:
        ratio = 1 if treated else self.shape.ratio
        return Expression.of(CONTROLS) if ratio is None else Expression.of(TREATED) * ratio

    @property
    def treated(self) -> Group:
        """The matched treated items."""
        members, read = self.level.treated, self._columns.setdefault
        return Group(self.level, members, self.chosen, self._count(True), ALL_TREATED, read)

    @property
    def controls(self) -> Group:
        """The matched controls."""
        members, read = ~self.level.treated, self._columns.setdefault
        return Group(self.level, members, self.chosen, self._count(False), ALL_CONTROLS, read)

    def variables(
        self, count: int = 1, lower: Any = 0.0, upper: Any = np.inf, integer: bool = False
    ) -> Expression:
        """Variables of your own."""
        count = whole("variables: count", count)
        bounds = vector("lower", lower, count), vector("upper", upper, count)
        return Expression.of(Atom("variables", count, (*bounds, flag("integer", integer))))

    def add(self, *conditions: Constraint | Inequality | Rows | MeanGaps) -> None:
        """Require each of these: constraints, inequalities between expressions, or `Rows`."""
        for condition in conditions:
            if isinstance(condition, Constraint):
                self.constraints.append(condition)
                self._columns |= dict.fromkeys(condition.covariates)
            elif isinstance(condition, Inequality):
                self.inequalities.append(condition)
            elif isinstance(condition, Rows) and condition.matrix.shape[1] != len(self.level):
                raise SpecError(
                    f"{self._speaker} gave {condition.matrix.shape[1]:,} columns. Give one for "
                    f"each of the {len(self.level):,} {self.level.noun}."
                )
            elif isinstance(condition, Rows | MeanGaps):
                self.requirements.append(condition)
            else:
                raise SpecError(
                    f"{self.name}: model.add takes constraints, inequalities and Rows, not "
                    f"{condition!r}. Unpack a list with *."
                )

    def add_lazy(self, separate: Callable[[Ints], Rows | None]) -> None:
        """Require rows too many to list: `separate(items)` returns some that the items break."""
        self.requirements.append(separate)

    def forbid(
        self, gauge: Distance | Metric, above: float = 0.0, penalty: float | None = None
    ) -> None:
        """Forbid each pair that `gauge` puts above a value or, with `penalty`, charge for it."""
        self.paired  # noqa: B018
        metric = gauge.bind(self.level) if isinstance(gauge, Distance) else gauge
        fine = np.inf if penalty is None else number("forbid: penalty", penalty)
        self.rules.append(Rule(metric, number("forbid: above", above), fine))

    def minimize(self, expression: Expression) -> None:
        """Add a goal. Each counts only among the optima of those before; the last is the objective.

        A constraint's goal goes before the first that holds the distance.
        """
        self._aim(self._goal(expression, 1))

    def maximize(self, expression: Expression) -> None:
        """Add a goal, as `minimize` does."""
        self._aim(self._goal(expression, -1))

    def prefer(self, what: Expression | str) -> None:
        """Break the goals' ties: by the least of an expression, or by "balance" of the means."""
        if isinstance(what, str):
            self.prefers_balance = bool(choice("prefer", what, ("balance",)))
        else:
            self.preferences.append(self._goal(what, 1))

    def put_constraint_goals_first(self) -> None:
        """Rank the goals of constraints, such as `NearExact`, above all of the design's own."""
        self._leading_goals = 0

    def _goal(self, expression: Expression, sign: int) -> Goal:
        if not isinstance(expression, Expression) or len(expression) != 1:
            raise SpecError(
                f"{self.name}: a goal is one expression, such as x.sum(), not {expression!r}."
            )
        (cost := expression * sign + 0).require_convex(self.name)
        return Goal(cost, sign)

    def _aim(self, goal: Goal) -> None:
        if self._applying is None:
            self.goals.append(goal)
            return
        if self._leading_goals is not None:
            self.goals.insert(self._leading_goals, goal)
            self._leading_goals += 1
            return
        for goals in (self.goals, self.preferences):
            if at := [k for k, own in enumerate(goals) if own.cost.only("cost").terms]:
                goals.insert(at[0], goal)
                return
        self.preferences.append(goal)

    def nest(self, within: Nest) -> "Model":
        """Match the members of each pair of clusters too; return their model."""
        assert self.level.below is not None
        self.within, self.inner = within, Model(within.units, self.level.below, nested=True)
        if within.overall:
            self.overall = self.inner.blank()
            self.overall.spans_pairs = True
            self.overall.add(*within.overall)
        return self.inner

    def applied(self) -> "Model":
        """The model once each constraint has said what it wants, which can take much memory."""
        for constraint in self.constraints:  # one may add others
            self.apply(constraint)
        return self

    def apply(self, constraint: Constraint) -> None:
        self._applying = constraint
        if self.shape.kind == "groups":
            self._apply_to_groups(constraint)
        else:
            constraint.apply(self)
        self._applying = None

    def _apply_to_groups(self, constraint: Constraint) -> None:
        seen: set[bytes] = set()
        for among, view in two_at_a_time(self.level):
            two = self.blank()
            two.level = view
            constraint.apply(two)
            if two.inequalities or two.goals or two.constraints:
                raise SpecError(
                    f"{self._speaker} is not a set of rows here, so it cannot hold between every "
                    "two groups. Give a constraint of your own a compile."
                )
            self.requirements += [
                confined(need, among, view.treated, seen) for need in two.requirements
            ]
            if among[self.level.arms == 0].all():
                self.means += [replace(own, weights=own.weights * among) for own in two.means]

    def blank(self) -> "Model":
        """A model of the same shape that has been told nothing else."""
        other = copy.copy(self)
        vars(other).update({name: [] for name, own in vars(self).items() if isinstance(own, list)})
        return other

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(self._columns)

    @property
    def exact(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for rule in self.constraints for name in rule.exact))

    @property
    def identifiers(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for rule in self.constraints for name in rule.identifiers))

    def stages(self) -> Iterator["Model"]:
        """It and the models within it, from the outermost level inward."""
        yield self
        yield from self.inner.stages() if self.inner else ()

    @cached_property
    def own_metric(self) -> Metric:
        """The distance as it was given; zero without one."""
        if self.distance is None:
            return Points(np.zeros((len(self.level), 1)))
        return self.distance.bind(self.level)

    def _typical(self) -> tuple[Metric, Ints, float]:
        if (scores := self.scores) is None:
            return self.own_metric, np.flatnonzero(eligible(self.constraints, self.level)), 0.0
        return Sum(scores.typical or scores.metric, self.own_metric), scores.among, scores.offset
