"""Optimal matching: controls for every treated unit."""

from dataclasses import dataclass

from matchwright.engine.arguments import choice
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraints
from matchwright.formulations.designs.by_distance import ByDistance, controls_each, count_controls


@dataclass(frozen=True)
class OptimalMatch(ByDistance):
    """Every treated unit gets `ratio` controls, with the least total distance.

    With `ratio=(low, high)` each gets from `low` to `high`: `n_controls` in all, or else as many as
    possible. `estimand="ATC"` swaps the roles, so that every control gets `ratio` treated units.
    """

    distance: Distance | None
    constraints: Constraints = ()
    ratio: int | tuple[int, int] = 1
    n_controls: int | None = None
    estimand: str = "ATT"

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("OptimalMatch: estimand (for 'ATE', use FullMatch)", self.estimand, ("ATT", "ATC"))
        self._set(**controls_each("OptimalMatch", self.ratio, self.n_controls))

    def build(self, model: Model) -> None:
        pairs = model.pairs(self.distance, ratio=self.ratio, estimand=self.estimand)
        model.add(*self.listed_constraints, model.treated.count == model.treated.available)
        count_controls(model, self.ratio, self.n_controls)
        model.minimize(pairs.distance)
