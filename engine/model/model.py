"""The model: a design's description of its match, its constraints and its goals."""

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
from matchwright.engine.model.quantities import Group, Pairs, Reader
from matchwright.solvers.arrays import Ints
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.metrics import Metric, Points, Sum
from matchwright.solvers.problems.program import vector
from matchwright.solvers.problems.rows import MeanGaps, Means, Requirement, Rows

SEEKERS = {"ATT": (True,), "ATC": (False,), "ATE": (True, False)}
"""For each estimand, who is given neighbours: the treated (True), the controls (False) or both."""
_UNWEIGHTED = (
    "{name} cannot honour {rule}: its units have unequal weights or no groups, so it cannot "
    "balance by choosing. Put those columns in the distance, or use pairs of a fixed ratio."
)


class Model:
    """The description of a matching problem, which a design of your own fills in.

    `Formulation.build` and `Constraint.apply` are handed a model; you never construct one. First
    say what the match looks like, with one of `pairs`, `units`, `sets`, `groups`, `neighbors` and
    `pairs_within`. Then `add` constraints, and give goals with `minimize` and `maximize` in order
    of priority. Unless a constraint says otherwise, anyone may be left out.

    The model only records what it is told. `solve` chooses the algorithm afterwards, from the
    model's structure. An "item" is a unit or, at a level of clusters, a cluster.

    Attributes
    ----------
    level : Level
        The items to match, with their covariates.
    nested : bool
        Whether the model is solved within each pair of clusters of a `Multilevel` design.

    Examples
    --------
    The 100 closest pairs that agree on race:

    >>> import matchwright as mw
    >>> class ClosestHundred(mw.Formulation):
    ...     def build(self, model):
    ...         pairs = model.pairs(mw.Mahalanobis(["age", "educ", "re75"]))
    ...         model.add(mw.Exact("race"), pairs.count == 100)
    ...         model.minimize(pairs.distance)
    >>> match = mw.solve(ClosestHundred(), mw.instances.load("lalonde")[0])
    >>> match.n_treated, match.status
    (100, 'optimal')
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
        self.design = design
        self.name = type(design).__name__
        self.scores = scores
        """For clusters, what the match within each pair adds to the pair's distance."""
        self.distance: Distance | None = None
        self.chosen = Atom("chosen", len(level))
        self.constraints: list[Constraint] = []
        self.inequalities: list[Inequality] = []
        self.requirements: list[Requirement] = []
        """The side constraints: linear conditions on which items are chosen."""
        self.rules: list[Rule] = []
        self.goals: list[Goal] = []
        self.preferences: list[Goal] = []
        """Goals that only break ties, and are no part of the objective."""
        self.means: list[Means] = []
        """The means that `prefer("balance")` brings closer."""
        self.prefers_balance = False
        self.by_hand = False
        """Whether the design compiles its own program, so that the model serves only for checks."""
        self.within: Nest | None = None
        self.inner: Model | None = None
        """For clusters, the model of their members within each pair."""
        self.overall: Model | None = None
        """For clusters, the constraints on the members of all pairs together."""
        self.estimand = "ATT"
        self._shape: Shape | None = None
        self._pairs: Pairs | None = None
        self._applying: Constraint | None = None
        self._leading_goals: int | None = None
        """How many goals of constraints lead the design's own; None if those come later."""
        self._columns = dict.fromkeys(design.covariates)
        """The columns read so far, as an ordered set."""
        design.build(self)

    def pairs(
        self,
        distance: Distance | None = None,
        *,
        ratio: int | tuple[int, int] = 1,
        estimand: str = "ATT",
    ) -> Pairs:
        """Match without replacement, in sets of one treated item and `ratio` controls.

        Parameters
        ----------
        distance : Distance, optional
            The distance whose total is `pairs.distance`. Without one, all distances are 0.
        ratio : int or (int, int), default 1
            The number of controls in each set, or the least and the most.
        estimand : {"ATT", "ATC"}, default "ATT"
            With "ATC", the treated and the controls swap roles in all that follows.

        Returns
        -------
        Pairs
            The quantities of the pairs, such as `count` and `distance`, for goals and inequalities.
        """
        self._set_estimand(choice("pairs: estimand", estimand, ("ATT", "ATC")))
        ratio = ratio_range("pairs: ratio", ratio)
        if isinstance(ratio, tuple):
            return self._begin(Shape("sets", degrees=(*ratio, 1, 1)), distance)
        return self._begin(Shape("pairs", ratio), distance)

    def _set_estimand(self, estimand: str) -> None:
        if estimand != "ATT" and (self.nested or self.level.depth):
            raise SpecError(f"{self.name}: within a Multilevel, the estimand must be 'ATT'.")
        self.estimand = estimand
        if estimand == "ATC":
            self.level = self.level.with_treated(~self.level.treated)

    def groups(self, distance: Distance | None = None, *, sets: bool = True) -> list[Group]:
        """Choose equally many items from each of the study's three or more groups.

        Each constraint then holds between every two groups.

        Parameters
        ----------
        distance : Distance, optional
            The distance by which the chosen items are put in sets.
        sets : bool, default True
            Whether to form sets with one item from each group.

        Returns
        -------
        list of Group
            The quantities of each group, like `model.treated`, in the order of `Study.groups`.
        """
        level = self.level
        if not level.groups or self.nested or level.depth:
            raise SpecError(f"{self.name}: model.groups needs Study(groups=), and no Multilevel.")
        reader = self._reader()
        self.level = level.with_treated(level.arms == 1)
        self._begin(Shape("groups", 1, in_sets=flag("groups: sets", sets)), distance)
        members = [level.arms == k for k in range(len(level.groups))]
        return [Group(reader, own, self._treated_count(), int(own.sum())) for own in members]

    def units(self, ratio: int | None = None) -> None:
        """Choose a sample of treated items and controls, without pairing them.

        Parameters
        ----------
        ratio : int, optional
            The number of controls for each treated item. By default the groups' sizes are free.
        """
        self._begin(Shape("units", None if ratio is None else whole("units: ratio", ratio)), None)

    def sets(
        self,
        distance: Distance | None,
        min_controls: float = 0,
        max_controls: float | None = None,
        *,
        estimand: str = "ATT",
    ) -> Pairs:
        """Match in sets of one treated item and some controls, or the reverse (full matching).

        Parameters
        ----------
        distance : Distance or None
            The distance between a set's treated items and its controls.
        min_controls, max_controls : float, optional
            Limits on the number of controls for each treated item in a set. For example, 0.5 stands
            for two treated items with one control. By default there are no limits.
        estimand : {"ATT", "ATC", "ATE"}, default "ATT"
            Whom the weights represent. "ATC" also swaps the groups' roles, as in `pairs`.

        Returns
        -------
        Pairs
            The quantities of the pairs. A set with k controls counts as k pairs.
        """
        self._set_estimand(choice("sets: estimand", estimand, SEEKERS))
        most = number("sets: max_controls", max_controls) if max_controls else max_controls
        degrees = degrees_of(self.name, number("sets: min_controls", min_controls), most)
        return self._begin(Shape("sets", degrees=degrees), distance)

    def neighbors(self, distance: Distance, k: int = 1, estimand: str = "ATT") -> Pairs:
        """Match each item to its nearest neighbours in the other group, with replacement.

        Parameters
        ----------
        distance : Distance
            The distance that defines the neighbours.
        k : int, default 1
            The number of neighbours. Ties with the last one are kept too.
        estimand : {"ATT", "ATC", "ATE"}, default "ATT"
            Who gets neighbours: the treated, the controls or both.

        Returns
        -------
        Pairs
            The quantities of the pairs.
        """
        seekers = SEEKERS[choice("neighbors: estimand", estimand, SEEKERS)]
        return self._begin(Shape("neighbors", k=whole("k", k), seekers=seekers), distance)

    def pairs_within(self, distance: Distance) -> Pairs:
        """Pair items that have no treatment yet, as for a paired experiment.

        The design's class must set `two_groups = False`.

        Parameters
        ----------
        distance : Distance
            A symmetric distance between any two items.

        Returns
        -------
        Pairs
            The quantities of the pairs.
        """
        return self._begin(Shape("one group", 1), distance)

    def _begin(self, shape: Shape, distance: Distance | None) -> Pairs:
        """Fix the shape of the match and its distance, and return the quantities of its pairs."""
        if self._shape is not None:
            raise SpecError(f"{self.name} has two kinds of match. Call pairs, units or sets once.")
        if not isinstance(distance, Distance | None):
            raise SpecError(
                f"{self.name}: distance must be such as Mahalanobis([...]), not {distance!r}."
            )
        if (shape.kind == "one group") == self.design.two_groups:
            raise SpecError(f"{self.name}: pairs_within and two_groups = False go together.")
        self._shape = shape
        self.distance = distance
        self._columns |= dict.fromkeys(distance.covariates if distance else ())
        count = self._control_count()
        total = Expression.of(DISTANCE) + (self.scores.offset if self.scores else 0.0) * count
        most = Expression.of(MOST_SETS) * (shape.ratio or 1)
        self._pairs = Pairs(self._reader(), count, total, most, self._typical)
        return self._pairs

    @property
    def shape(self) -> Shape:
        """What the match looks like: pairs, sets or a sample, and in what ratio."""
        if self._shape is None:
            raise SpecError(f"{self.name}.build must first call model.pairs, units or sets.")
        return self._shape

    def written_by_hand(self, ratio: Any) -> None:
        """Mark the design as one that compiles its own program. `Formulation.build` calls this.

        Parameters
        ----------
        ratio : int or None
            The number of controls for each treated item, which the checks of constraints need.
        """
        self.by_hand = True
        self._shape = Shape("pairs", ratio if isinstance(ratio, int) else None)
        count = self._treated_count()
        self._pairs = Pairs(self._reader(), count, count, count, self._typical)

    @property
    def ratio(self) -> int | None:
        """The number of controls for each treated item, or None if the groups' sizes are free.

        Reading it raises `SpecError` if the sets vary in size, since their items then have unequal
        weights, and no constraint on a plain count or mean could balance them.
        """
        if self.shape.kind not in ("units", "pairs", "groups"):
            raise SpecError(_UNWEIGHTED.format(name=self.name, rule=self._constraint_name))
        return self.shape.ratio

    @property
    def paired(self) -> Pairs:
        """The quantities of the pairs. Reading it raises `SpecError` if the design forms none."""
        self.require_pairs()
        assert self._pairs is not None
        return self._pairs

    def require_pairs(self) -> None:
        """Raise a `SpecError` unless the design chooses pairs that a constraint can restrict."""
        if self.level.groups:
            raise SpecError(
                f"{self.name} forms the sets of several groups last, so it cannot honour "
                f"{self._constraint_name}. Use Exact, or put the column in the distance."
            )
        if self._pairs is None or not self.shape.paired:
            raise SpecError(
                f"{self.name} forms no pairs, so it cannot honour {self._constraint_name}. Drop "
                "that, or form pairs."
            )

    @property
    def _constraint_name(self) -> str:
        """The name of the constraint that is being applied, for messages."""
        return type(self._applying).__name__ if self._applying else "a rule of this kind"

    def _reader(self) -> Reader:
        return Reader(self.level, self.chosen, self._columns)

    def _treated_count(self) -> Expression:
        return Expression.of(TREATED)

    def _control_count(self) -> Expression:
        """Return the number of matched controls, in terms of the treated if the ratio is fixed."""
        ratio = self.shape.ratio
        return Expression.of(CONTROLS) if ratio is None else self._treated_count() * ratio

    @property
    def treated(self) -> Group:
        """The quantities of the matched treated: `count`, `available`, `sum` and `counts`."""
        return Group(self._reader(), self.level.treated, self._treated_count(), ALL_TREATED)

    @property
    def controls(self) -> Group:
        """The quantities of the matched controls: `count`, `available`, `sum` and `counts`."""
        return Group(self._reader(), ~self.level.treated, self._control_count(), ALL_CONTROLS)

    def variables(
        self, count: int = 1, lower: Any = 0.0, upper: Any = np.inf, integer: bool = False
    ) -> Expression:
        """Create decision variables of your own, for use in inequalities and goals.

        Parameters
        ----------
        count : int, default 1
            How many to create.
        lower, upper : float or array, default 0 and inf
            Their bounds: one number for all, or one for each.
        integer : bool, default False
            Whether they must be whole numbers.

        Returns
        -------
        Expression
            The vector of the variables.
        """
        count = whole("variables: count", count)
        bounds = vector("lower", lower, count), vector("upper", upper, count)
        return Expression.of(Atom("variables", count, (*bounds, flag("integer", integer))))

    def add(self, *conditions: Constraint | Inequality | Rows | MeanGaps) -> None:
        """Require the match to satisfy some conditions.

        Parameters
        ----------
        *conditions : Constraint, inequality or Rows
            Constraints such as `MeanBalance(...)`, inequalities such as `pairs.count >= 100`, or
            `Rows` with a column for each item of the level.
        """
        for condition in conditions:
            if isinstance(condition, Constraint):
                self.constraints.append(condition)
                self._columns |= dict.fromkeys(condition.covariates)
            elif isinstance(condition, Inequality):
                self.inequalities.append(condition)
            elif isinstance(condition, Rows) and condition.matrix.shape[1] != len(self.level):
                raise SpecError(
                    f"{self._constraint_name} gave {condition.matrix.shape[1]:,} columns. Give one "
                    f"for each of the {len(self.level):,} {self.level.noun}."
                )
            elif isinstance(condition, Rows | MeanGaps):
                self.requirements.append(condition)
            else:
                raise SpecError(
                    f"{self.name}: model.add takes constraints, inequalities and Rows, not "
                    f"{condition!r}. Unpack a list with *."
                )

    def add_lazy(self, separate: Callable[[Ints], Rows | None]) -> None:
        """Require linear constraints that are too many to list, by adding them as they are broken.

        Parameters
        ----------
        separate : callable
            A function of the positions of the chosen items. It returns `Rows` that those items
            violate, or None if they violate none.
        """
        self.requirements.append(separate)

    def forbid(
        self, gauge: Distance | Metric, above: float = 0.0, penalty: float | None = None
    ) -> None:
        """Forbid, or penalize, the pairs that are too far apart, as a caliper does.

        Parameters
        ----------
        gauge : Distance
            The distance by which pairs are judged. It need not be the match's own.
        above : float, default 0
            The largest value of `gauge` that is allowed.
        penalty : float, optional
            If given, a pair that is further apart is allowed, and this is added to its distance.
        """
        self.require_pairs()
        metric = gauge.bind(self.level) if isinstance(gauge, Distance) else gauge
        penalty = np.inf if penalty is None else number("forbid: penalty", penalty)
        self.rules.append(Rule(metric, number("forbid: above", above), penalty))

    def minimize(self, expression: Expression) -> None:
        """Add a goal to be made as small as possible.

        Goals rank in the order given: each is optimized only among the best matches for those
        before it, and the last is the match's objective. A goal that a constraint adds is ranked
        just before the first goal that includes the distance.

        Parameters
        ----------
        expression : Expression
            A single quantity, such as `pairs.distance`.
        """
        self._add_goal(self._goal(expression, 1))

    def maximize(self, expression: Expression) -> None:
        """Add a goal to be made as large as possible. Goals rank as in `minimize`.

        Parameters
        ----------
        expression : Expression
            A single quantity, such as `model.treated.count`.
        """
        self._add_goal(self._goal(expression, -1))

    def prefer(self, what: Expression | str) -> None:
        """Say how to choose among matches that tie on all goals. The objective is not affected.

        Parameters
        ----------
        what : Expression or "balance"
            A single quantity to make small, or "balance" to bring the groups' means closer.
        """
        if isinstance(what, str):
            choice("prefer", what, ("balance",))
            self.prefers_balance = True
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
        cost = expression * sign + 0  # Adding 0 drops the terms whose coefficients are all zero.
        cost.require_convex(self.name)
        return Goal(cost, sign)

    def _add_goal(self, goal: Goal) -> None:
        """Give a goal its rank, which depends on whether the design or a constraint added it."""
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
        """Match the members within each pair of clusters too. `Multilevel` calls this.

        Parameters
        ----------
        within : Nest
            The design for the members, and how its results count toward the objective.

        Returns
        -------
        Model
            The model of the members.
        """
        assert self.level.below is not None
        self.inner = Model(within.units, self.level.below, nested=True)
        self.within = within
        if within.overall:
            self.overall = self.inner.blank()
            self.overall.spans_pairs = True
            self.overall.add(*within.overall)
        return self.inner

    def applied(self) -> "Model":
        """Apply every constraint that was added, and return the model.

        This is put off until the model is solved, because it can take much memory.
        """
        for constraint in self.constraints:  # The list grows if one constraint adds others.
            self.apply(constraint)
        return self

    def apply(self, constraint: Constraint) -> None:
        """Let one constraint write its conditions into the model. Designs use `add` instead.

        Parameters
        ----------
        constraint : Constraint
            The constraint whose `apply` is called.
        """
        self._applying = constraint
        if self.shape.kind == "groups":
            self._apply_to_groups(constraint)
        else:
            constraint.apply(self)
        self._applying = None

    def _apply_to_groups(self, constraint: Constraint) -> None:
        """Apply a constraint to every two of several groups, and collect the side constraints."""
        seen: set[bytes] = set()
        for among, view in two_at_a_time(self.level):
            two = self.blank()
            two.level = view
            constraint.apply(two)
            if two.inequalities or two.goals or two.constraints:
                raise SpecError(
                    f"{self._constraint_name} is not a set of rows here, so it cannot hold between "
                    "every two groups. Give a constraint of your own a compile."
                )
            self.requirements += [
                confined(need, among, view.treated, seen) for need in two.requirements
            ]
            if among[self.level.arms == 0].all():
                self.means += [replace(own, weights=own.weights * among) for own in two.means]

    def blank(self) -> "Model":
        """Return a model of the same shape and distance, without any constraints or goals."""
        other = copy.copy(self)
        vars(other).update({name: [] for name, own in vars(self).items() if isinstance(own, list)})
        return other

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the design, its distance and its constraints read."""
        return tuple(self._columns)

    @property
    def exact(self) -> tuple[str, ...]:
        """The columns on which the constraints require matched items to agree."""
        return tuple(dict.fromkeys(name for rule in self.constraints for name in rule.exact))

    @property
    def identifiers(self) -> tuple[str, ...]:
        """The columns that the constraints read only to tell items apart."""
        return tuple(dict.fromkeys(name for rule in self.constraints for name in rule.identifiers))

    def stages(self) -> Iterator["Model"]:
        """Yield this model and the models within it, from the outermost level inward."""
        yield self
        yield from self.inner.stages() if self.inner else ()

    @cached_property
    def own_metric(self) -> Metric:
        """The design's distance between items, without penalties; zero if it has none."""
        if self.distance is None:
            return Points(np.zeros((len(self.level), 1)))
        return self.distance.bind(self.level)

    def _typical(self) -> tuple[Metric, Ints, float]:
        """Return the metric, the items and the offset that `Pairs.quantile` is computed from."""
        if (scores := self.scores) is None:
            return self.own_metric, np.flatnonzero(eligible(self.constraints, self.level)), 0.0
        return Sum(scores.typical or scores.metric, self.own_metric), scores.among, scores.offset
