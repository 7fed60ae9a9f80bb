"""Exact matching."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from matchwright.engine.arguments import Columns, column_names
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraint
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.rows import Rows


@dataclass(frozen=True)
class Exact(Constraint):
    """Require matched units to agree exactly on some columns.

    Other constraints still hold over the whole match, and not within each stratum.

    Parameters
    ----------
    columns : str or list of str
        The columns whose values define the strata.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> distance = mw.Mahalanobis(["age", "educ", "re75"])
    >>> match = mw.solve(mw.OptimalSubset(distance, [mw.Exact("race")]), study)
    >>> int(match.matched_data().groupby("subclass")["race"].nunique().max())
    1
    """

    columns: Columns

    needs = "strata"

    def __post_init__(self) -> None:
        self._set(columns=column_names("Exact: columns", self.columns))

    @property
    def exact(self) -> tuple[str, ...]:
        return self.covariates

    def apply(self, model: Model) -> None:
        if not model.shape.paired and model.ratio is None:
            raise SpecError(
                f"{model.name} forms no pairs and has no ratio, so it cannot honour Exact."
            )

    def compile(self, level: Level, ratio: int | None) -> list[Rows]:
        return []  # the routes read `exact` and form strata, so no side constraint is needed

    def by_column(self) -> list[Constraint]:
        return [replace(self, columns=column) for column in self.covariates]

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterator[str]:
        for name in self.covariates:
            codes = level.categories(name)[0]
            if count := np.count_nonzero(codes[matched.treated] != codes[matched.control]):
                yield f"{count:,} pairs differ on {name!r}"
