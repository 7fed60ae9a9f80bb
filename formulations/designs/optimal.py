"""Optimal matching: controls for every treated unit."""

from dataclasses import dataclass

from matchwright.engine.arguments import choice
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraints
from matchwright.formulations.designs.by_distance import ByDistance, checked_ratio, count_controls


@dataclass(frozen=True)
class OptimalMatch(ByDistance):
    """Optimal matching: controls for every treated unit, with the least total distance.

    No control is used twice. If some treated units may be left out, use `OptimalSubset`.

    Parameters
    ----------
    distance : Distance or None
        How unlike two units are, such as `Mahalanobis`. It may be None only if the design is the
        `clusters` of a `Multilevel`.
    constraints : Constraint or list of Constraint
        The conditions that the match must satisfy.
    ratio : int or tuple of int
        The number of controls for each treated unit, or a range `(low, high)`.
    n_controls : int, optional
        With a range, the total number of controls. By default it is as large as possible.
    estimand : {"ATT", "ATC"}
        "ATC" swaps the roles, so that every control gets `ratio` treated units.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> distance = mw.Mahalanobis(["age", "educ", "re75"])
    >>> mw.solve(mw.OptimalMatch(distance, ratio=2), study).n_control
    370
    """

    distance: Distance | None
    constraints: Constraints = ()
    ratio: int | tuple[int, int] = 1
    n_controls: int | None = None
    estimand: str = "ATT"

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("OptimalMatch: estimand (for 'ATE', use FullMatch)", self.estimand, ("ATT", "ATC"))
        self._set(**checked_ratio("OptimalMatch", self.ratio, self.n_controls))

    def build(self, model: Model) -> None:
        pairs = model.pairs(self.distance, ratio=self.ratio, estimand=self.estimand)
        model.add(*self.listed_constraints, model.treated.count == model.treated.available)
        count_controls(model, self.ratio, self.n_controls)
        model.minimize(pairs.distance)
