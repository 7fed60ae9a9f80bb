"""Balance of counts: in each category of a column, or of each interaction of columns."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from matchwright.engine.arguments import Columns, column_names, number, whole
from matchwright.engine.data.columns import combine
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched
from matchwright.engine.model.protocols import Constraint
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.rows import Rows, indicators


class _CountBalance(Constraint):
    """In each category of each interaction of `order` columns, the counts are within `slack`."""

    slack: float
    needs, knob = "balance", "slack"

    @property
    def _order(self) -> int:
        return 1

    def _interactions(self) -> Iterator[Sequence[str]]:
        return itertools.combinations(self.covariates, self._order)

    def compile(self, level: Level, ratio: int | None) -> Iterator[Rows]:
        if ratio is None:
            raise SpecError(
                f"{type(self).__name__} compares counts, so it needs a ratio. With ratio=None, "
                "balance the categories' shares with MeanBalance."
            )
        signs = np.where(level.treated, 1.0, -1.0 / ratio)
        for names in self._interactions():
            yield Rows(
                indicators(level.strata(names), signs), -self.slack, self.slack, step=1 / ratio
            )

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterator[str]:
        items, treated = matched.items, level.treated[matched.items]
        for names in self._interactions():
            codes = combine([level.categories(name)[0][items] for name in names], len(items))
            excess = np.bincount(codes, treated) - np.bincount(codes, ~treated) / (ratio or 1)
            for code in np.flatnonzero(np.abs(excess) > self.slack + 1e-8):
                where = level.describe(items[codes == code][0], names)
                yield f"the counts at {where} differ by {abs(excess[code]):g}, above {self.slack:g}"


@dataclass(frozen=True)
class FineBalance(_CountBalance):
    """For each column and category, the matched counts differ by at most `slack`.

    The controls' count is divided by the ratio.
    """

    columns: Columns
    slack: float = 0

    def __post_init__(self) -> None:
        self._set(
            columns=column_names("FineBalance: columns", self.columns),
            slack=number("FineBalance: slack", self.slack),
        )

    def by_column(self) -> list[Constraint]:
        return [replace(self, columns=column) for column in self.covariates]


@dataclass(frozen=True)
class StrengthK(_CountBalance):
    """Fine balance on every interaction of `k` of the columns."""

    columns: Columns
    k: int
    slack: float = 0

    def __post_init__(self) -> None:
        self._set(
            columns=column_names("StrengthK: columns", self.columns),
            k=whole("StrengthK: k", self.k),
            slack=number("StrengthK: slack", self.slack),
        )
        if self.k > len(self.covariates):
            raise SpecError(
                f"StrengthK: k is {self.k}. Use at most the {len(self.covariates)} columns."
            )

    @property
    def _order(self) -> int:
        return self.k
