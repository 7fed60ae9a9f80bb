"""Using each person at most once, where the data have several rows for each."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from matchwright.engine.data.columns import combine
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraint
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.rows import Rows, indicators


@dataclass(frozen=True)
class AtMostOnce(Constraint):
    """Use each person, or firm, at most once, where the data have several rows for each.

    Parameters
    ----------
    column : str
        The column that identifies the person. No two matched units may share a value of it.
    """

    column: str

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise SpecError(f"AtMostOnce: column must be one column's name, not {self.column!r}.")

    @property
    def identifiers(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def once(self) -> tuple[str, ...]:
        return (self.column,)

    def apply(self, model: Model) -> None:
        level = model.level
        codes = level.labels(self.column)
        if model.nested and combine([codes, level.parent], len(level)).max() > codes.max():
            raise SpecError(
                f"AtMostOnce: some values of {self.column!r} occur in several clusters, and a "
                "constraint on units sees one pair of clusters at a time. Keep each in one cluster."
            )
        model.add(*self.compile(level, None))

    def compile(self, level: Level, ratio: int | None) -> list[Rows]:
        codes = level.labels(self.column)
        shared = np.flatnonzero(np.bincount(codes) > 1)
        return [Rows(indicators(codes, 1).tocsr()[shared], 0, 1, step=1)] if len(shared) else []

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterator[str]:
        if twice := int((np.bincount(level.labels(self.column)[matched.items]) > 1).sum()):
            yield f"{twice:,} values of {self.column!r} are matched more than once"
