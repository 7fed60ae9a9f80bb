"""The inside of a match, for the layers above. It is no part of the public interface."""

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
    study: Study
    layers: Layers
    record: Record
    design: Design | None = None
    _sets: dict[int, tuple[Ints, Floats]] = field(default_factory=dict, init=False)

    def levels(self) -> list[Level]:
        """Those that are matched, from the units outward."""
        return self.study.level().chain()[: len(self.layers)]

    @property
    def with_replacement(self) -> bool:
        return isinstance(self.layers[0], Shared)

    def people(self, level: Level) -> Ints | None:
        """Codes that an item shares with its copies in other sets; None if there are none."""
        if (name := self.record.unit_column) is None:
            return None
        codes = people(level, self.layers[0].items, name)
        return codes if len(np.unique(codes[codes >= 0])) < (codes >= 0).sum() else None

    def labels_and_weights(self, level: Level) -> tuple[Ints, Floats]:
        """Each item's set and matching weight."""
        if level.depth not in self._sets:
            self._sets[level.depth] = labels_and_weights(level, self.layers, self.record.estimand)
        return self._sets[level.depth]

    @property
    def sampling(self) -> str | None:
        """The column of the units' own weights: those that were balanced, or else the study's."""
        return self.record.unit_weights or self.study.weights

    def final_weights(self, level: Level) -> Floats:
        """Each item's matching weight times, for a unit, its own sampling weight."""
        own = level.weights(None if level.depth else self.sampling)
        return self.labels_and_weights(level)[1] * own

    def before_and_after(self, level: Level, weights: str | None) -> tuple[Floats, Floats]:
        """The items' weights for judging balance: this column's, or else any sampling weights."""
        before = level.weights(weights or (None if level.depth else self.study.weights))
        return before, before * self.labels_and_weights(level)[1]

    def between(self, a: int, b: int) -> tuple[Study, Layers]:
        """Two of several groups: a view of the study in which `a` is treated, and their match."""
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
        """Those that the design used at `level` or, if there are none, at any."""
        used = self.record.covariates
        own = used[level.depth] if level.depth < len(used) else []
        return tuple(own or dict.fromkeys(name for names in used for name in names))


def anatomy(match: Any) -> Anatomy:
    """That of a `Match`."""
    return match._anatomy
