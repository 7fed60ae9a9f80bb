"""Common support: leaving out the units that the other group cannot represent."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from matchwright.engine.arguments import Columns, column_names
from matchwright.engine.data.columns import MISSING
from matchwright.engine.data.level import Level
from matchwright.engine.diagnostics.balance import sides
from matchwright.engine.match.matched import Matched
from matchwright.engine.model.distances import Distance, Propensity
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraint
from matchwright.solvers.arrays import Bools, Floats
from matchwright.solvers.errors import InfeasibleError, SpecError, listing
from matchwright.solvers.problems.rows import Rows

# Units with the same covariates can get logits that differ by rounding.
_LOGIT_ROUNDING = 1e-9


@dataclass(frozen=True)
class CommonSupport(Constraint):
    """Leave out, before matching, the units that lie outside the other group's range.

    A design that keeps every treated unit, or everyone, keeps all of those who remain. Ranges,
    SDs, propensity scores and targets are those of the whole study. A note on the match says how
    many units were left out.

    Parameters
    ----------
    on : str, list of str or Propensity
        Columns or terms, each with a range of its own, or a propensity score. A category is
        outside the range if another group lacks it. Among several groups, a unit must be within
        the range of every one.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> score = mw.Propensity(["age", "educ", "race", "re74"])
    >>> match = mw.solve(mw.OptimalMatch(score, [mw.CommonSupport(score)]), study)
    >>> match.n_treated < 185
    True
    """

    on: Columns | Propensity

    needs = "groups"

    def __post_init__(self) -> None:
        if isinstance(self.on, Propensity):
            return
        if isinstance(self.on, Distance):
            raise SpecError(
                f"CommonSupport: a {type(self.on).__name__} has no range. Give columns, or a "
                "Propensity."
            )
        self._set(on=column_names("CommonSupport: on", self.on))

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.on.covariates if isinstance(self.on, Propensity) else tuple(self.on)

    @property
    def _subject(self) -> str:
        return "the propensity score" if isinstance(self.on, Propensity) else listing(self.on)

    def by_column(self) -> list[Constraint]:
        if isinstance(self.on, Propensity):
            return [self]
        return [replace(self, on=column) for column in self.on]

    def excluded(self, level: Level) -> Bools:
        level = level.real
        if level.subject is not None:
            raise SpecError(
                "CommonSupport cannot be used with risk sets, since a range over all times would "
                "choose units by their future. Use a Caliper."
            )
        if isinstance(self.on, Propensity):
            return _outside(level, self.on.logits(level).values, _LOGIT_ROUNDING)
        return np.any([_outside_column(level, name) for name in self.on], axis=0)

    def apply(self, model: Model) -> None:
        level = model.level.real
        excluded = self.excluded(level)
        if any(excluded[side].all() for side in sides(level).values()):
            raise InfeasibleError(
                f"CommonSupport leaves a group with no {level.noun}: the groups have no range in "
                f"common on {self._subject}. Use fewer columns, or a Propensity."
            )

    def compile(self, level: Level, ratio: int | None) -> Rows:
        return Rows(self.excluded(level)[None] * 1.0, upper=0)

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterator[str]:
        """Compare the matched items with each group in turn, without the help of `excluded`."""
        level = level.real
        for name, side in sides(level).items():
            for label, values, known, rounding in self._variables(level):
                ours, theirs = values[matched.items][known[matched.items]], values[side & known]
                if values.dtype.kind == "i":
                    inside = np.isin(ours, theirs)
                else:
                    inside = (ours >= theirs.min(initial=np.inf) - rounding) & (
                        ours <= theirs.max(initial=-np.inf) + rounding
                    )
                if count := np.count_nonzero(~inside):
                    yield f"{count:,} {level.noun} are outside the {name} group's range of {label}"

    def _variables(self, level: Level) -> Iterator[tuple[str, np.ndarray, Bools, float]]:
        """Yield each variable's name, its values, which are observed, and its rounding error."""
        everyone = np.ones(len(level), dtype=bool)
        if isinstance(self.on, Propensity):
            yield self._subject, self.on.logits(level).values, everyone, _LOGIT_ROUNDING
            return
        for name in self.on:
            for values, known in _column_variables(level, name):
                yield repr(name), values, known, 0.0

    def remarks(self, level: Level, matched: Matched) -> Iterator[str]:
        level = level.real
        if not (excluded := self.excluded(level)).any():
            return
        counts = [
            f"{(excluded & side).sum():,} of {side.sum():,} "
            + (f"{level.noun} of group {name!r}" if level.groups else f"{name} {level.noun}")
            for name, side in sides(level).items()
        ]
        yield (
            f"CommonSupport on {self._subject} left out {', '.join(counts[:-1])} and {counts[-1]}. "
            "The match says nothing of the effect on those."
        )


def _column_variables(level: Level, name: str) -> list[tuple[np.ndarray, Bools]]:
    """Return a column's variables, or its category codes, each with which are observed."""
    everyone = np.ones(len(level), dtype=bool)
    if level.is_text(name) and not level.depth:
        return [(level.categories(name)[0].astype(np.int64), everyone)]
    labels, rows = level.variables(name)
    known = everyone if level.is_text(name) else ~level.imputed(name)
    return [
        (values, everyone if label.endswith(MISSING) else known)
        for label, values in zip(labels, rows, strict=True)
    ]


def _outside_column(level: Level, name: str) -> Bools:
    outside = np.zeros(len(level), dtype=bool)
    for values, known in _column_variables(level, name):
        if values.dtype.kind == "i":
            counts = [np.bincount(values, side) for side in sides(level).values()]
            outside |= np.min(counts, axis=0)[values] == 0
        else:
            outside |= _outside(level, np.where(known, values, np.nan), 0.0)
    return outside


def _outside(level: Level, values: Floats, rounding: float) -> Bools:
    """Return which values lie outside the range that all groups share. NaN is never outside."""
    groups = [values[side & ~np.isnan(values)] for side in sides(level).values()]
    low = max(own.min(initial=np.inf) for own in groups)
    high = min(own.max(initial=-np.inf) for own in groups)
    return (values < low - rounding) | (values > high + rounding)
