"""The inner parts of a match, for estimators and diagnostics. They are not public."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.data.study import Study
from matchwright.engine.match.matched import Layers, Shared
from matchwright.engine.match.record import Record
from matchwright.engine.match.repeats import people
from matchwright.engine.match.sets import labels_and_weights
from matchwright.engine.model.groups import between
from matchwright.engine.model.protocols import Design
from matchwright.solvers.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A match's study, layers and record, with the sets and weights that follow from them."""

    study: Study
    layers: Layers
    record: Record
    design: Design | None = None
    _sets: dict[int, tuple[Ints, Floats]] = field(default_factory=dict, init=False)

    def levels(self) -> list[Level]:
        """Return the levels that are matched, from the units outward."""
        return self.study.level().chain()[: len(self.layers)]

    @property
    def with_replacement(self) -> bool:
        return isinstance(self.layers[0], Shared)

    def people(self, level: Level) -> Ints | None:
        """Return a code that each item shares with its copies in other sets; None if no copies."""
        if (name := self.record.unit_column) is None:
            return None
        codes = people(level, self.layers[0].items, name)
        return codes if len(np.unique(codes[codes >= 0])) < (codes >= 0).sum() else None

    def labels_and_weights(self, level: Level) -> tuple[Ints, Floats]:
        """Return each item's set (-1 for none) and matching weight (0 if unmatched)."""
        if level.depth not in self._sets:
            self._sets[level.depth] = labels_and_weights(level, self.layers, self.record.estimand)
        return self._sets[level.depth]

    @property
    def sampling(self) -> str | None:
        """The column of the units' own weights: those that were balanced, or else the study's."""
        return self.record.unit_weights or self.study.weights

    def final_weights(self, level: Level) -> Floats:
        """Return each item's matching weight, multiplied for a unit by its sampling weight."""
        own = level.weights(None if level.depth else self.sampling)
        return self.labels_and_weights(level)[1] * own

    def before_and_after(self, level: Level, weights: str | None) -> tuple[Floats, Floats]:
        """Return the items' weights for judging balance, before and after matching.

        They start from the column `weights` if it is given, and else from any sampling weights.
        """
        before = level.weights(weights or (None if level.depth else self.study.weights))
        return before, before * self.labels_and_weights(level)[1]

    def between(self, a: int, b: int) -> tuple[Study, Layers]:
        """Return a view of the study in which group `a` is treated, and its match with `b`."""
        arms = self.study.level().arms
        two = between(self.layers[0], np.isin(arms, (a, b)), arms == a)
        return self.study._with_treated(arms == a), (two,)

    def keep_weights_of(self, whole: "Anatomy") -> None:
        """Weight two of several groups as the `whole` match does, whatever the sets' sizes."""
        labels, weights = self.labels_and_weights(self.study.level())
        self._sets[0] = (
            labels,
            np.where(weights > 0, whole.labels_and_weights(whole.study.level())[1], 0.0),
        )

    def covariates(self, level: Level) -> tuple[str, ...]:
        """Return the columns that the design used at `level` or, if none, at any level."""
        used = self.record.covariates
        own = used[level.depth] if level.depth < len(used) else []
        return tuple(own or dict.fromkeys(name for names in used for name in names))


def anatomy(match: Any) -> Anatomy:
    """Return the inner parts of a `Match`."""
    return match._anatomy
