"""Near-exact matching."""

from dataclasses import dataclass

from matchwright.engine.arguments import Columns, column_names
from matchwright.engine.data.level import Level
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraint
from matchwright.solvers.problems.rows import Rows


@dataclass(frozen=True)
class NearExact(Constraint):
    """As few pairs as possible differ on any of the columns. This comes before the distance.

    It comes after the levels of a `RefinedBalance`, unless that has `near_exact_first`.
    """

    columns: Columns

    needs, is_soft = "pairs", True

    def __post_init__(self) -> None:
        self._set(columns=column_names("NearExact: columns", self.columns))

    def apply(self, model: Model) -> None:
        model.minimize(model.paired.differing(self.covariates))

    def compile(self, level: Level, ratio: int | None) -> list[Rows]:
        return []  # a goal: it rules out no match
