"""What the engine asks of constraints and formulations."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from matchwright.engine.level import Level
from matchwright.engine.matched import Layers, Matched, Result
from matchwright.engine.spec import Spec
from matchwright.solvers.errors import SpecError
from matchwright.solvers.rows import MeanGaps, Requirement, Rows
from matchwright.solvers.run import Run


class Constraint(Spec, ABC):
    """A condition on the matched items of one level."""

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that it balances."""
        columns = getattr(self, "columns", ())
        return (columns,) if isinstance(columns, str) else tuple(columns)

    @property
    def exact(self) -> tuple[str, ...]:
        """The columns on which paired items must agree."""
        return ()

    @abstractmethod
    def compile(self, level: Level, ratio: int | None) -> Requirement | Iterable[Requirement]:
        """`Rows` with a column for every item of `level`, given `ratio` controls per treated.

        In a multilevel design the same rows serve every cluster pair, all other items being 0.
        """

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterable[str]:
        """A sentence for each violation. Override it to recompute the condition from the data."""
        chosen = np.zeros(len(level), dtype=bool)
        chosen[matched.items] = True
        size = len(matched.items) // (1 if ratio is None else ratio + 1)
        for rows in requirements([self], level, ratio):
            if not isinstance(rows, Rows):
                raise SpecError(f"{type(self).__name__} is not linear. Give it a check method.")
            if not rows.hold(chosen, size):
                yield f"{type(self).__name__} does not hold"


def requirements(
    constraints: Sequence[Constraint], level: Level, ratio: int | None
) -> list[Requirement]:
    """All that the constraints compile to, as one list."""
    found: list[Requirement] = []
    for constraint in constraints:
        compiled = constraint.compile(level, ratio)
        for item in compiled if isinstance(compiled, Iterable) else [compiled]:
            name = f"{type(constraint).__name__}.compile"
            if not isinstance(item, Rows | MeanGaps) and not callable(item):
                raise SpecError(f"{name} must return Rows, not {type(item).__name__}.")
            if isinstance(item, Rows) and item.matrix.shape[1] != len(level):
                raise SpecError(
                    f"{name} gave {item.matrix.shape[1]:,} columns. "
                    f"Give one for each of the {len(level):,} {level.noun}."
                )
            found.append(item)
    return found


class Formulation(Spec, ABC):
    """A matching problem, described without its data."""

    @property
    def depth(self) -> int:
        """How many levels of clusters it matches."""
        return 0

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that its constraints and distance read at its own level."""
        parts = [*getattr(self, "constraints", ()), getattr(self, "distance", None)]
        return tuple(dict.fromkeys(c for part in parts for c in getattr(part, "covariates", ())))

    @property
    def exact(self) -> tuple[str, ...]:
        """The columns on which paired items must agree."""
        constraints = getattr(self, "constraints", ())
        return tuple(dict.fromkeys(c for constraint in constraints for c in constraint.exact))

    def stages(self, level: Level) -> Iterator[tuple[Level, "Formulation"]]:
        """Each level that it matches, with the formulation for that level."""
        yield level, self

    @abstractmethod
    def solve(self, level: Level, run: Run) -> Result:
        """Match the items of `level`, and those within them."""

    @abstractmethod
    def check(self, level: Level, layers: Layers) -> Iterable[str]:
        """A sentence for each way in which `layers` breaks the design, from the data alone."""

    def finish(self, level: Level, layers: Layers) -> Layers:
        """The match to hand to the user, given the checked one."""
        return layers
