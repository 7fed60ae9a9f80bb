"""Pairs that must differ."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from matchwright.engine.arguments import Columns, column_names
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraint
from matchwright.solvers.problems.metrics import Same


@dataclass(frozen=True)
class Different(Constraint):
    """Require the two units of every pair to differ on some columns.

    In panel data, this keeps a firm from being its own control.

    Parameters
    ----------
    columns : str or list of str
        The columns, on each of which paired units must have different values.
    """

    columns: Columns

    needs = "pairs"
    covariates = ()

    def __post_init__(self) -> None:
        self._set(columns=column_names("Different: columns", self.columns))

    @property
    def identifiers(self) -> tuple[str, ...]:
        return tuple(self.columns)

    def apply(self, model: Model) -> None:
        for name in self.identifiers:
            model.forbid(Same(model.level.labels(name)))

    def by_column(self) -> list[Constraint]:
        return [Different(name) for name in self.identifiers]

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterator[str]:
        for name in self.identifiers:
            codes = level.labels(name)
            if count := np.count_nonzero(codes[matched.treated] == codes[matched.control]):
                yield f"{count:,} pairs have the same {name!r}"
