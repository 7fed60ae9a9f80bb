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
    """A condition on the match of one level.

    One of your own implements `apply` or, if it is only rows on the chosen items, `compile`.
    """

    needs: ClassVar[str | None] = None
    """What it cannot do without: "groups", "balance" (equal weights), "strata" or "pairs"."""
    knob: ClassVar[str | None] = None
    """The argument that loosens it as it grows."""

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that it balances."""
        columns = getattr(self, "columns", ())
        return (columns,) if isinstance(columns, str) else tuple(columns)

    @property
    def identifiers(self) -> tuple[str, ...]:
        """The columns that it reads only to tell items apart."""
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
        """The columns on which it makes the groups differ on purpose."""
        return ()

    @property
    def is_soft(self) -> bool:
        """Whether it only changes costs, so that no check could tell that it was ignored."""
        return False

    def weighting(self, level: Level) -> str | None:
        """The name of the weights under which it balances its covariates."""
        weights = getattr(self, "weights", None)
        return weights if isinstance(weights, str) else None

    def apply(self, model: Any) -> None:
        """Say what it wants to the `Model`."""
        compiled = self.compile(model.level, model.ratio)
        for rows in compiled if isinstance(compiled, Iterable) else [compiled]:
            if not isinstance(rows, Rows):
                name = type(self).__name__
                raise SpecError(f"{name}.compile must return Rows, not {type(rows).__name__}.")
            model.add(rows)

    def compile(self, level: Level, ratio: int | None) -> Rows | Iterable[Rows]:
        """`Rows` with a column for every item of `level`, given `ratio` controls per treated.

        In a multilevel design the same rows serve every cluster pair, all other items being 0.
        """
        raise SpecError(
            f"{type(self).__name__} is not a fixed set of rows. Give the formulation a build "
            "method, and pass the constraint to model.add."
        )

    def excluded(self, level: Level) -> Bools | None:
        """The items that it leaves out before matching, if it is a constraint of that kind."""
        return None

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterable[str]:
        """A sentence for each violation. Override it to recompute the condition from the data.

        What it said to the model is evaluated on the match in any case.
        """
        return ()

    def remarks(self, level: Level, matched: Matched) -> Iterable[str]:
        """What the user should know about its effect on the match."""
        return ()

    def target_means(self, level: Level) -> tuple[str, dict[str, list[float]]] | None:
        """Whose means the groups are to have ("all", "treated" or "given"), and those by column."""
        return None

    def by_column(self) -> Sequence["Constraint"]:
        """Constraints that together say the same, for finding which is at fault."""
        return [self]


Constraints = Sequence[Constraint] | Constraint


def constraint_list(owner: str, constraints: Any, **lacking: str) -> tuple[Constraint, ...]:
    """One constraint or several, as a tuple. `lacking` has the reason for each unmet need."""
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
    """A problem, and the function that turns a solution vector `x` into the match."""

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
        """How many levels of clusters it matches."""
        return 0

    @property
    @abstractmethod
    def covariates(self) -> tuple[str, ...]:
        """Columns that it reads at its own level, in the order to show them."""

    @abstractmethod
    def build(self, model: Any) -> None:
        """Describe the design to a `Model`."""

    @abstractmethod
    def compile(self, level: Level) -> Compiled:
        """The whole problem, for a backend or for export."""

    @abstractmethod
    def solve(self, level: Level, run: Run) -> Result:
        """Match the items of `level`, and those within them."""

    @abstractmethod
    def plan(self, level: Level, run: Run) -> Any:
        """The `Plan` that solves it within pairs of the clusters above `level`."""

    def check(self, level: Level, matched: Matched) -> Iterable[str]:
        """A sentence for each fault of `matched` that the model's own checks would not see."""
        return ()

    def remarks(self, level: Level, matched: Matched) -> Iterable[str]:
        """What the user should know about the match."""
        return ()

    def reused(self, level: Level) -> str | None:
        """The column that identifies whoever may be in several sets, if anyone may."""
        return None

    def imbalance(self, level: Level, matched: Matched) -> list[float] | None:
        """The values of goals of balance that come before its objective."""
        return None

    def finish(self, level: Level, layers: Layers) -> Layers:
        """The match to hand to the user, given the checked one."""
        return layers
