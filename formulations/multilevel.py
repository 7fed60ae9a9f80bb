"""Multilevel matching: clusters, and the units within them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from matchwright.engine.arguments import choice, flag, number
from matchwright.engine.level import Level
from matchwright.engine.matched import Layers
from matchwright.engine.protocols import Formulation
from matchwright.engine.sets import whole_clusters
from matchwright.formulations.cardinality import Cardinality
from matchwright.formulations.plans import Counting, Plan
from matchwright.solvers.errors import SpecError
from matchwright.solvers.run import Run


@dataclass(frozen=True)
class Multilevel(Counting):
    """Pairs clusters so that the most units can be matched within the pairs.

    The constraints of `units` hold within each cluster pair, and those of `clusters` over the whole
    match. The objective is that of `units`, summed, plus `cluster_bonus` for each cluster pair.
    `pair_units=False` keeps every member of the matched clusters. `strategy="myopic"` pairs the
    clusters first, for comparison. `units` may itself be a `Multilevel`.
    """

    units: Counting
    clusters: Cardinality
    pair_units: bool = True
    cluster_bonus: float = 0
    score: None = None
    strategy: str = "dynamic"

    def __post_init__(self) -> None:
        if not isinstance(self.units, Counting):
            raise SpecError(
                f"Multilevel: units must be a Cardinality or Multilevel, not {self.units!r}."
            )
        if not isinstance(self.clusters, Cardinality):
            raise SpecError(f"Multilevel: clusters must be a Cardinality, not {self.clusters!r}.")
        if self.clusters.ratio != 1:
            raise SpecError("Multilevel: clusters are matched in pairs. Leave their ratio at 1.")
        if self.score is not None:
            raise SpecError("Multilevel: a Cardinality of clusters counts units. Leave score out.")
        choice("Multilevel: strategy", self.strategy, ("dynamic", "myopic"))
        self._set(
            pair_units=flag("Multilevel: pair_units", self.pair_units),
            cluster_bonus=number("Multilevel: cluster_bonus", self.cluster_bonus),
        )

    @property
    def depth(self) -> int:
        return self.units.depth + 1

    def stages(self, level: Level) -> Iterator[tuple[Level, Formulation]]:
        yield level, self.clusters
        yield from self.units.stages(below(level))

    def plan(self, level: Level, run: Run) -> Plan:
        # Imported here because it loads the compiled kernels.
        from matchwright.formulations.multilevel_plan import MultilevelPlan

        return MultilevelPlan(self, level, run)

    def objective(self, level: Level, layers: Layers) -> float:
        bonus = self.cluster_bonus * len(layers[-1].treated)
        return self.units.objective(below(level), layers[:-1]) + bonus

    def check(self, level: Level, layers: Layers) -> Iterator[str]:
        top = layers[-1]
        yield from self.clusters.check(level, (top,))
        pair_of = np.full(len(level), -1)
        pair_of[top.treated] = pair_of[top.control] = np.arange(len(top.treated))
        inner = level
        labels: list[tuple[np.ndarray, np.ndarray]] = []
        for layer in reversed(layers[:-1]):
            inner = below(inner)
            pair_of = pair_of[inner.parent]
            if (pair_of[layer.items] < 0).any() or (
                pair_of[layer.treated] != pair_of[layer.control]
            ).any():
                yield f"some {inner.noun} are matched outside their pair of {level.noun}"
            labels.insert(0, (pair_of[layer.items], pair_of[layer.treated]))
        for k, ends in enumerate(zip(top.treated, top.control, strict=True)):
            parts = zip(layers[:-1], labels, strict=True)
            within = tuple(layer.where(items == k, pairs == k) for layer, (items, pairs) in parts)
            for fault in self.units.check(below(level), within):
                yield f"in {level.name} {level.ids[ends[0]]} and {level.ids[ends[1]]}, {fault}"

    def finish(self, level: Level, layers: Layers) -> Layers:
        if not self.pair_units:
            return whole_clusters(level, layers[-1])
        return (*self.units.finish(below(level), layers[:-1]), layers[-1])


def below(level: Level) -> Level:
    assert level.below is not None
    return level.below
