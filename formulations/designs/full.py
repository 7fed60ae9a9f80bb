"""Full matching."""

from dataclasses import dataclass

from matchwright.engine.arguments import number
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.model import Model
from matchwright.engine.model.parts import degrees_of
from matchwright.engine.model.protocols import Constraints
from matchwright.formulations.designs.by_distance import ByDistance


@dataclass(frozen=True)
class FullMatch(ByDistance):
    """Every unit is in a set of one treated and some controls, or one control and some treated.

    `min_controls` and `max_controls` limit a set's controls for each treated unit; 0.25 means one
    control for four treated.
    """

    distance: Distance | None
    constraints: Constraints = ()
    min_controls: float = 0
    max_controls: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(min_controls=number("FullMatch: min_controls", self.min_controls))
        if self.max_controls is not None:
            self._set(
                max_controls=number("FullMatch: max_controls", self.max_controls, strict=True)
            )
        degrees_of("FullMatch", self.min_controls, self.max_controls)

    def build(self, model: Model) -> None:
        pairs = model.sets(self.distance, self.min_controls, self.max_controls)
        model.add(
            *self.listed_constraints,
            *(own.count == own.available for own in (model.treated, model.controls)),
        )
        model.minimize(pairs.distance)
