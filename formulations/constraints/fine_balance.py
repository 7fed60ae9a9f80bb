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
    """Limits the groups' difference in counts, in each cell of every `_order` columns crossed."""

    slack: float
    needs = "balance"
    knob = "slack"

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
    """Require the matched groups to have the same distribution of categorical columns.

    Unlike `Exact`, it does not require the two units of a pair to agree. Each column is balanced on
    its own.

    Parameters
    ----------
    columns : str or list of str
        The categorical columns.
    slack : float
        The most by which the groups' counts may differ in any category (near-fine balance). The
        controls' count is first divided by the design's ratio.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> mw.solve(mw.Cardinality([mw.FineBalance("race")]), study).n_treated
    116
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
    """Require fine balance on the joint distribution of every `k` of the columns.

    Parameters
    ----------
    columns : str or list of str
        The categorical columns.
    k : int
        How many columns are crossed at a time. With 1, this is `FineBalance`.
    slack : float
        The most by which the groups' counts may differ in any cell, as in `FineBalance`.
    """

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
