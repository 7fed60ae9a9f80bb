"""Constraints on which pairs may be formed: calipers and near-exact matching."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from matchwright.engine.arguments import Columns, choice, column_names, number
from matchwright.engine.distances import Distance, Propensity
from matchwright.engine.level import SCALES, Level
from matchwright.engine.matched import Matched
from matchwright.engine.protocols import Constraint
from matchwright.formulations.counts import Exact
from matchwright.formulations.plans import constraint_list
from matchwright.solvers.errors import DataError, SpecError
from matchwright.solvers.metrics import Fined, Metric, Points
from matchwright.solvers.rows import Rows


@dataclass(frozen=True)
class Caliper(Constraint):
    """Forbids pairs that are further apart than `width` or, with `penalty`, charges that for each.

    On a column or a `Propensity`, `width` is in SDs as `scale` defines them. On any other distance
    it is in that distance's own units.
    """

    on: str | Distance
    width: float
    scale: str = "pooled"
    penalty: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.on, str | Distance):
            raise SpecError(
                f"Caliper: on must be one column's name or a distance, not {self.on!r}."
            )
        choice("Caliper: scale", self.scale, SCALES)
        if self.scale == "treated" and not isinstance(self.on, str | Propensity):
            raise SpecError("Caliper: this distance has no SD. Leave scale out, or use 'raw'.")
        self._set(
            width=number("Caliper: width", self.width),
            penalty=None if self.penalty is None else number("Caliper: penalty", self.penalty),
        )

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.on,) if isinstance(self.on, str) else self.on.covariates

    def _gauge(self, level: Level) -> tuple[Metric, float]:
        """What is measured, and the widest value allowed."""

        def build() -> tuple[Metric, float]:
            on = self.on
            metric = Points(level.numbers(on)[:, None]) if isinstance(on, str) else on.bind(level)
            width = float(self.width)
            if isinstance(on, str | Propensity) and isinstance(metric, Points):
                width *= level.spread(metric.coordinates.T, self.scale)[0]
            if np.isnan(width):
                raise DataError(
                    "Caliper needs two or more in a group to take an SD. Use scale='raw'."
                )
            # A difference exactly at the width is allowed, whatever the rounding.
            return metric, width * (1 + 1e-12) + metric.noise

        return level.remember(self, build)

    def compile(self, level: Level, ratio: int | None) -> list[Rows]:
        return []

    def restrict(self, level: Level, metric: Metric) -> Metric:
        return Fined(metric, *self._gauge(level), np.inf if self.penalty is None else self.penalty)

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterator[str]:
        metric, width = self._gauge(level)
        wide = metric.paired(matched.treated, matched.control) > width * (1 + 1e-12)
        if self.penalty is None and wide.any():
            yield f"{wide.sum():,} pairs are outside the caliper on {self.on!r}"


@dataclass(frozen=True)
class NearExact(Constraint):
    """As few pairs as possible differ on any of the columns. This comes before the distance."""

    columns: Columns

    def __post_init__(self) -> None:
        self._set(columns=column_names("NearExact: columns", self.columns))

    def compile(self, level: Level, ratio: int | None) -> list[Rows]:
        return []  # a goal, which formulations pursue; it rules out no match


def pair_constraints(owner: str, constraints: object, *others: type) -> tuple[Constraint, ...]:
    """The constraints of a design that judges pairs one by one, and so cannot balance a sample."""
    kinds, items = (Exact, Caliper, *others), constraint_list(owner, constraints)
    for item in items:
        own = type(item).restrict is not Constraint.restrict or item.exact
        if not own and not isinstance(item, kinds):
            raise SpecError(
                f"{owner} cannot honour {type(item).__name__}. It takes "
                f"{', '.join(kind.__name__ for kind in kinds)}; put other columns in the distance."
            )
    return items
