"""What the engine asks of constraints and of designs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Layers, Matched, Result
from matchwright.engine.model.spec import Spec
from matchwright.solvers.arrays import Bools, Floats
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.network import Problem
from matchwright.solvers.problems.rows import Rows
from matchwright.solvers.run import Run


class Constraint(Spec):
    """The base class of conditions on the match of one level.

    To write your own, implement `apply`, which adds inequalities, rules on pairs or other
    constraints to a `Model`. If the condition is a fixed set of linear constraints on which items
    are chosen, you may implement `compile` instead. All other methods are optional.

    Examples
    --------
    At least half of the matched controls must be married:

    >>> import matchwright as mw
    >>> class HalfMarried(mw.Constraint):
    ...     def apply(self, model):
    ...         model.add(model.controls.sum("married") >= 0.5 * model.controls.count)
    >>> study = mw.instances.load("lalonde")[0]
    >>> rows = mw.solve(mw.Cardinality([HalfMarried()]), study).matched_data()
    >>> bool(rows.loc[rows["treat"] == 0, "married"].mean() >= 0.5)
    True
    """

    needs: ClassVar[str | None] = None
    """What the design must have: "groups", "balance" (equal weights), "strata" or "pairs"."""
    knob: ClassVar[str | None] = None
    """The name of the argument whose increase loosens the constraint, such as "tol"."""

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the constraint balances; by default its attribute `columns`."""
        columns = getattr(self, "columns", ())
        return (columns,) if isinstance(columns, str) else tuple(columns)

    @property
    def identifiers(self) -> tuple[str, ...]:
        """The columns that the constraint reads only to tell items apart."""
        return ()

    @property
    def once(self) -> tuple[str, ...]:
        """The columns of which no value may be matched twice."""
        return ()

    @property
    def exact(self) -> tuple[str, ...]:
        """The columns on which paired items must agree."""
        return ()

    @property
    def offset_columns(self) -> tuple[str, ...]:
        """The columns on which the constraint makes the groups differ on purpose."""
        return ()

    @property
    def is_soft(self) -> bool:
        """Whether the constraint only changes costs, so that no match can violate it."""
        return False

    def weighting(self, level: Level) -> str | None:
        """Return the name of the weights under which the covariates are balanced, or None.

        Parameters
        ----------
        level : Level
            The items that are matched.
        """
        weights = getattr(self, "weights", None)
        return weights if isinstance(weights, str) else None

    def apply(self, model: Any) -> None:
        """Write the condition into a model. By default this adds the rows from `compile`.

        Parameters
        ----------
        model : Model
            The design's model, whose shape is already set.
        """
        compiled = self.compile(model.level, model.ratio)
        for rows in compiled if isinstance(compiled, Iterable) else [compiled]:
            if not isinstance(rows, Rows):
                name = type(self).__name__
                raise SpecError(f"{name}.compile must return Rows, not {type(rows).__name__}.")
            model.add(rows)

    def compile(self, level: Level, ratio: int | None) -> Rows | Iterable[Rows]:
        """Return the condition as linear constraints on which items are chosen.

        In a multilevel design the same rows serve every pair of clusters, with the items outside
        the pair counted as not chosen.

        Parameters
        ----------
        level : Level
            The items that are matched.
        ratio : int or None
            The number of controls for each treated item, or None if the groups' sizes are free.

        Returns
        -------
        Rows or iterable of Rows
            Each has a column for every item of `level`.
        """
        raise SpecError(
            f"{type(self).__name__} is not a fixed set of rows. Give the formulation a build "
            "method, and pass the constraint to model.add."
        )

    def excluded(self, level: Level) -> Bools | None:
        """Return which items are left out before matching, as by `CommonSupport`.

        Parameters
        ----------
        level : Level
            The items that are matched.

        Returns
        -------
        ndarray of bool or None
            True for each item to leave out. None, the default, leaves out nobody.
        """
        return None

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterable[str]:
        """Return a sentence for each way in which a match violates the condition.

        Whatever `apply` added to the model is always checked. Override this method for a second,
        independent check from the data. A match that fails is never returned.

        Parameters
        ----------
        level : Level
            The items that are matched.
        matched : Matched
            The match to check.
        ratio : int or None
            As in `compile`.
        """
        return ()

    def remarks(self, level: Level, matched: Matched) -> Iterable[str]:
        """Return sentences on the constraint's effect, which are added to `Match.notes`.

        Parameters
        ----------
        level : Level
            The items that are matched.
        matched : Matched
            The match that was found.
        """
        return ()

    def target_means(self, level: Level) -> tuple[str, dict[str, list[float]]] | None:
        """Return the means that the constraint makes both groups match, or None if there are none.

        Parameters
        ----------
        level : Level
            The items that are matched.

        Returns
        -------
        whose : {"all", "treated", "given"}
            The population that the means describe.
        means : dict
            For each column, the means of its variables.
        """
        return None

    def by_column(self) -> Sequence["Constraint"]:
        """Return smaller constraints that together equal this one, for `explain` to try singly."""
        return [self]


Constraints = Sequence[Constraint] | Constraint


def constraint_list(owner: str, constraints: Any, **lacking: str) -> tuple[Constraint, ...]:
    """Validate one constraint or several for the design `owner`, and return them as a tuple.

    `lacking` maps each value of `Constraint.needs` that the design cannot meet to the reason.
    """
    many = isinstance(constraints, Iterable) and not isinstance(constraints, str)
    items = tuple(constraints) if many else (constraints,)
    for item in items:
        if not isinstance(item, Constraint):
            raise SpecError(f"{owner}: constraints must be such as MeanBalance(...), not {item!r}.")
        if item.needs in lacking:
            raise SpecError(f"{owner} cannot honour {type(item).__name__}: {lacking[item.needs]}")
    return items


@dataclass(frozen=True, eq=False)
class Compiled:
    """A design written as an optimization problem, with the way back from a solution to a match.

    `matchwright.compile` returns one, and so does the `compile` method of a formulation that writes
    its own program.

    Parameters
    ----------
    problem : LinearProgram or FlowNetwork
        The problem to solve.
    decode : callable
        A function from a solution vector `x` to its `Matched`.
    """

    problem: Problem
    decode: Callable[[Floats], Matched]


class Design(Spec, ABC):
    """A matching problem, described without its data. Users derive from `Formulation`."""

    two_groups: ClassVar[bool] = True
    """False if it pairs the outermost level before any treatment is assigned."""
    sequential: ClassVar[bool] = False
    """True if it matches the times of a panel in order, each without sight of the later ones."""

    @property
    def depth(self) -> int:
        """The number of levels of clusters that the design matches."""
        return 0

    @property
    @abstractmethod
    def covariates(self) -> tuple[str, ...]:
        """The columns that the design reads at its own level, in the order to show them."""

    @abstractmethod
    def build(self, model: Any) -> None:
        """Describe the design to a `Model`."""

    @abstractmethod
    def compile(self, level: Level) -> Compiled:
        """Return the whole problem, for a backend or for export."""

    @abstractmethod
    def solve(self, level: Level, run: Run) -> Result:
        """Match the items of `level`, and those within them."""

    @abstractmethod
    def plan(self, level: Level, run: Run) -> Any:
        """Return the `Plan` that solves the design within pairs of the clusters above `level`."""

    def check(self, level: Level, matched: Matched) -> Iterable[str]:
        """Return a sentence for each fault of a match that the model's own checks would not see.

        Parameters
        ----------
        level : Level
            The items that are matched.
        matched : Matched
            The match to check.
        """
        return ()

    def remarks(self, level: Level, matched: Matched) -> Iterable[str]:
        """Return sentences about a match, which are added to `Match.notes`.

        Parameters
        ----------
        level : Level
            The items that are matched.
        matched : Matched
            The match that was found.
        """
        return ()

    def reused(self, level: Level) -> str | None:
        """Return the column that identifies people who may be in several sets, or None."""
        return None

    def imbalance(self, level: Level, matched: Matched) -> list[float] | None:
        """Return the values of any goals of balance that rank before the objective, or None."""
        return None

    def finish(self, level: Level, layers: Layers) -> Layers:
        """Return the match to hand to the user, given the one that passed its checks."""
        return layers
