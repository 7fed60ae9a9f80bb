"""Optimal matching: controls for every treated unit."""

from dataclasses import dataclass

from matchwright.engine.arguments import whole
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraints
from matchwright.formulations.designs.by_distance import ByDistance


@dataclass(frozen=True)
class OptimalMatch(ByDistance):
    """Every treated unit gets `ratio` controls, with the least total distance."""

    distance: Distance | None
    constraints: Constraints = ()
    ratio: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(ratio=whole("OptimalMatch: ratio", self.ratio))

    def build(self, model: Model) -> None:
        pairs = model.pairs(self.distance, ratio=self.ratio)
        model.add(*self.listed_constraints, model.treated.count == model.treated.available)
        model.minimize(pairs.distance)
