"""Risk-set matching (Li, Propert and Rosenbaum, 2001)."""

from dataclasses import dataclass

from matchwright.engine.arguments import whole
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraints
from matchwright.formulations.constraints.at_most_once import AtMostOnce
from matchwright.formulations.constraints.exact import Exact
from matchwright.formulations.designs.by_distance import ByDistance, exclusion
from matchwright.solvers.errors import SpecError


@dataclass(frozen=True)
class RiskSetMatch(ByDistance):
    """A subject who starts a treatment gets `ratio` others who have not started by then.

    They are compared on their rows of that time, and each subject is used once, in either role.
    It forms `n_pairs` sets or as many as possible, with the least total distance.
    """

    distance: Distance | None
    constraints: Constraints = ()
    ratio: int = 1
    n_pairs: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            ratio=whole("RiskSetMatch: ratio", self.ratio),
            n_pairs=exclusion("RiskSetMatch", None, self.n_pairs)["n_pairs"],
        )

    def build(self, model: Model) -> None:
        if (subject := model.level.subject) is None or (time := model.level.time) is None:
            raise SpecError("RiskSetMatch needs Study(subject=, time=), and no Multilevel.")
        pairs = model.pairs(self.distance, ratio=self.ratio)
        model.add(*self.listed_constraints, Exact(time), AtMostOnce(subject))
        if self.n_pairs is None:
            model.maximize(model.treated.count)
        else:
            model.add(model.treated.count == self.n_pairs)
        model.minimize(pairs.distance)
