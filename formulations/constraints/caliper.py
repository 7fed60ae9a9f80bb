"""Calipers: limits on how far apart the two units of a pair may be."""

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
    """Forbid, or penalize, pairs that are too far apart on a column, a score or a distance.

    An imputed value counts as near only to other imputed values.

    Parameters
    ----------
    on : str or Distance
        A column, a `Propensity` score, or another distance.
    width : float
        The largest difference that is allowed within a pair.
    scale : {"pooled", "treated", "raw"}, optional
        The unit of `width`: the pooled SD, the treated group's SD, or the raw units of `on`. By
        default it is the pooled SD for a column or a `Propensity`, and raw for other distances.
    penalty : float, optional
        If given, a wider pair is allowed, but this is added to its distance.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> score = mw.Propensity(["age", "educ", "race", "re75"])
    >>> mw.solve(mw.OptimalSubset(score, [mw.Caliper(score, 0.2)]), study).n_treated < 185
    True
    """

    on: str | Distance
    width: float
    scale: str | None = None
    penalty: float | None = None

    needs = "pairs"
    knob = "width"

    def __post_init__(self) -> None:
        on = self.on
        if not isinstance(on, str | Distance):
            raise SpecError(f"Caliper: on must be one column's name or a distance, not {on!r}.")
        scale = "pooled" if isinstance(on, str | Propensity) else "raw"
        # A Mahalanobis distance is in pooled SDs already.
        already_scaled = self.scale == "pooled" and isinstance(on, Mahalanobis) and not on.squared
        if self.scale is not None and not already_scaled:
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

    def _metric_and_width(self, level: Level) -> tuple[Metric, float]:
        """Return the metric that the caliper limits, and the width in that metric's units."""

        def build() -> tuple[Metric, float]:
            on = self.on
            metric = Points(level.numbers(on)[:, None]) if isinstance(on, str) else on.bind(level)
            width = self.width * self._sd(level, metric)
            patterns = self._imputation_patterns(level)
            if patterns.any() and isinstance(metric, Points):
                # Moving each pattern far away on one axis keeps it from pairing with any other.
                far = 2 * (metric.ceiling + width) + 1
                shift = np.outer(patterns * far, np.arange(metric.coordinates.shape[1]) == 0)
                metric = Points(metric.coordinates + shift)
            # A difference exactly at the width is allowed, whatever the rounding.
            return metric, width * (1 + 1e-12) + metric.noise

        return level.remember(self, build) if is_built_in(self) else build()

    def _imputation_patterns(self, level: Level) -> Ints:
        """Return a code for which of each item's values are imputed, with 0 for none.

        Only a column or a `Euclidean` distance needs this. Other distances treat the indicator of a
        missing value as one more covariate.
        """
        plain = self.covariates if isinstance(self.on, str | Euclidean) else ()
        return combine([level.imputed(name).astype(np.int64) for name in plain], len(level))

    def _sd(self, level: Level, metric: Metric) -> float:
        """Return the unit of `width`. An SD is taken over the observed values only."""
        if self.scale == "raw" or self.scale is None:
            return 1.0
        assert isinstance(metric, Points)
        real = (
            self.on.logits(level)[1]
            if isinstance(self.on, Propensity)
            else self._imputation_patterns(level) == 0
        )
        sd = float(np.linalg.norm(level.spread(metric.coordinates.T, self.scale, real)))
        if np.isnan(sd):
            raise DataError("Caliper needs two or more in a group to take an SD. Use scale='raw'.")
        return sd

    def remarks(self, level: Level, matched: Matched) -> Iterator[str]:
        on = repr(self.on) if isinstance(self.on, str) else type(self.on).__name__
        metric, width = self._metric_and_width(level)
        patterns = self._imputation_patterns(level)
        if blind := np.count_nonzero(patterns[matched.treated] * patterns[matched.control]):
            yield (
                f"In {blind:,} pair(s) both {level.noun} lack a value that the caliper on {on} "
                "reads, so they may be further apart than it allows."
            )
        if (widest := _widest(level, metric, patterns == 0)) <= width:
            sd = self._sd(level, metric)
            if self.scale == "raw":
                units = "its own units"
                remedy = "Narrow it."
            else:
                units = f"SDs of {sd:.4g}"
                remedy = "Narrow it, or set scale='raw' for its own units."
            yield (
                f"The caliper on {on} rules out nothing: its width is {self.width:g}, in {units}, "
                f"and no pair is more than {widest / sd:.3g} apart. {remedy}"
            )

    @property
    def is_soft(self) -> bool:
        return self.penalty is not None

    def apply(self, model: Model) -> None:
        model.forbid(*self._metric_and_width(model.level), self.penalty)

    def compile(self, level: Level, ratio: int | None) -> list[Rows]:
        return []  # it is about pairs, and says nothing of the units

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterator[str]:
        metric, width = self._metric_and_width(level)
        wide = metric.paired(matched.treated, matched.control) > width * (1 + 1e-12)
        if self.penalty is None and wide.any():
            yield f"{wide.sum():,} pairs are outside the caliper on {self.on!r}"


def _widest(level: Level, metric: Metric, among: Bools) -> float:
    """Return the largest distance of any pair, or an upper bound if there are too many to list."""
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
