"""Calipers."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from matchwright.engine.arguments import choice, number
from matchwright.engine.data.columns import combine
from matchwright.engine.data.level import SCALES, Level
from matchwright.engine.match.matched import Matched
from matchwright.engine.model.distances import Distance, Euclidean, Mahalanobis, Propensity
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraint
from matchwright.engine.model.spec import is_built_in
from matchwright.solvers.arrays import Bools, Ints
from matchwright.solvers.errors import DataError, SpecError
from matchwright.solvers.problems.metrics import Metric, Points
from matchwright.solvers.problems.rows import Rows

_MOST_CELLS = 4_000_000


@dataclass(frozen=True)
class Caliper(Constraint):
    """Forbids pairs that are further apart than `width` or, with `penalty`, charges that for each.

    On a column or a `Propensity`, `width` is in pooled SDs, and on any other distance in its own
    units, unless `scale` says otherwise. An imputed value is near only to other imputed ones.
    """

    on: str | Distance
    width: float
    scale: str | None = None
    penalty: float | None = None

    needs, knob = "pairs", "width"

    def __post_init__(self) -> None:
        on = self.on
        if not isinstance(on, str | Distance):
            raise SpecError(f"Caliper: on must be one column's name or a distance, not {on!r}.")
        scale = "pooled" if isinstance(on, str | Propensity) else "raw"
        # A Mahalanobis distance is in pooled SDs already.
        given = self.scale == "pooled" and isinstance(on, Mahalanobis) and not on.squared
        if self.scale is not None and not given:
            scale = choice("Caliper: scale", self.scale, SCALES)
        if scale != "raw" and not isinstance(on, str | Propensity | Euclidean):
            raise SpecError("Caliper: this distance has no SD. Leave scale out, or use 'raw'.")
        self._set(
            scale=scale,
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
            width, gaps = self.width * self._sd(level, metric), self._gaps(level)
            if gaps.any() and isinstance(metric, Points):
                far = 2 * (metric.ceiling + width) + 1
                shift = np.outer(gaps * far, np.arange(metric.coordinates.shape[1]) == 0)
                metric = Points(metric.coordinates + shift)
            # A difference exactly at the width is allowed, whatever the rounding.
            return metric, width * (1 + 1e-12) + metric.noise

        return level.remember(self, build) if is_built_in(self) else build()

    def _gaps(self, level: Level) -> Ints:
        """A code for each pattern of imputed values, 0 for none.

        Other distances weigh the indicator of a gap as they do any covariate.
        """
        plain = self.covariates if isinstance(self.on, str | Euclidean) else ()
        return combine([level.imputed(name) * 1 for name in plain], len(level))

    def _sd(self, level: Level, metric: Metric) -> float:
        if self.scale == "raw" or self.scale is None:
            return 1.0
        assert isinstance(metric, Points)
        real = (
            self.on.logits(level)[1] if isinstance(self.on, Propensity) else self._gaps(level) == 0
        )
        sd = float(np.linalg.norm(level.spread(metric.coordinates.T, self.scale, real)))
        if np.isnan(sd):
            raise DataError("Caliper needs two or more in a group to take an SD. Use scale='raw'.")
        return sd

    def remarks(self, level: Level, matched: Matched) -> Iterator[str]:
        on = repr(self.on) if isinstance(self.on, str) else type(self.on).__name__
        (metric, width), gaps = self._gauge(level), self._gaps(level)
        if blind := np.count_nonzero(gaps[matched.treated] * gaps[matched.control]):
            yield (
                f"In {blind:,} pair(s) both {level.noun} lack a value that the caliper on {on} "
                "reads, so they may be further apart than it allows."
            )
        if (widest := _widest(level, metric, gaps == 0)) <= width:
            sd = self._sd(level, metric)
            units = "its own units" if self.scale == "raw" else f"SDs of {sd:.4g}"
            yield (
                f"The caliper on {on} rules out nothing: its width is {self.width:g}, in {units}, "
                f"and no pair is more than {widest / sd:.3g} apart. Narrow it"
                + ("." if self.scale == "raw" else ", or set scale='raw' for its own units.")
            )

    @property
    def is_soft(self) -> bool:
        return self.penalty is not None

    def apply(self, model: Model) -> None:
        model.forbid(*self._gauge(model.level), self.penalty)

    def compile(self, level: Level, ratio: int | None) -> list[Rows]:
        return []  # it is about pairs, and says nothing of the units

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterator[str]:
        metric, width = self._gauge(level)
        wide = metric.paired(matched.treated, matched.control) > width * (1 + 1e-12)
        if self.penalty is None and wide.any():
            yield f"{wide.sum():,} pairs are outside the caliper on {self.on!r}"


def _widest(level: Level, metric: Metric, among: Bools) -> float:
    """The largest distance of any pair, or for many items in several dimensions a bound on it."""
    sides = (level.treated, ~level.treated) if level.has_treatment else (among, among)
    ours, theirs = (np.flatnonzero(side & among) for side in sides)
    if not len(ours) or not len(theirs):
        return np.inf
    if isinstance(metric, Points) and metric.coordinates.shape[1] == 1:
        line = metric.coordinates[:, 0]
        ours, theirs = (s[[line[s].argmin(), line[s].argmax()]] for s in (ours, theirs))
    if len(ours) * len(theirs) > _MOST_CELLS:
        return np.inf if metric.forbids else metric.ceiling
    return float(metric.between(ours, theirs).max())
