"""Near-exact matching."""

from dataclasses import dataclass

from matchwright.engine.arguments import Columns, column_names
from matchwright.engine.data.level import Level
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraint
from matchwright.solvers.problems.rows import Rows


@dataclass(frozen=True)
class NearExact(Constraint):
    """Make as few pairs as possible differ on some columns, where `Exact` would be infeasible.

    This takes priority over the distance. It comes after the levels of a `RefinedBalance`, unless
    that has `near_exact_first`.

    Parameters
    ----------
    columns : str or list of str
        A pair counts as a mismatch if its units differ on any of these.
    """

    columns: Columns

    needs = "pairs"
    is_soft = True

    def __post_init__(self) -> None:
        self._set(columns=column_names("NearExact: columns", self.columns))

    def apply(self, model: Model) -> None:
        model.minimize(model.paired.differing(self.covariates))

    def compile(self, level: Level, ratio: int | None) -> list[Rows]:
        return []  # it is an objective, and so rules out no match
