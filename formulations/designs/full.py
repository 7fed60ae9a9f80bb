"""Full matching."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from matchwright.engine.arguments import choice, flag, number
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched
from matchwright.engine.match.sets import ESTIMANDS
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.eligibility import eligible
from matchwright.engine.model.model import Model
from matchwright.engine.model.parts import degrees_of
from matchwright.engine.model.protocols import Constraints
from matchwright.formulations.designs.by_distance import ByDistance
from matchwright.solvers.errors import listing


@dataclass(frozen=True)
class FullMatch(ByDistance):
    """Optimal full matching: divide all units into matched sets, with the least total distance.

    Each set has one treated unit and some controls, or one control and some treated units.

    Parameters
    ----------
    distance : Distance or None
        How unlike two units are, such as `Mahalanobis`. It may be None only if the design is the
        `clusters` of a `Multilevel`.
    constraints : Constraint or list of Constraint
        The conditions that the match must satisfy.
    min_controls, max_controls : float, optional
        Limits on a set's number of controls for each treated unit. 0.25 means one control for four
        treated units.
    estimand : {"ATT", "ATE", "ATC"}
        The target population that the weights represent. "ATC" also swaps the groups' roles.
    drop : bool
        Whether to leave out the fewest units that allow a match, instead of failing. A note names
        them.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> distance = mw.Mahalanobis(["age", "educ", "re75"])
    >>> match = mw.solve(mw.FullMatch(distance, estimand="ATE"), study)
    >>> match.n_treated, match.n_control
    (185, 429)
    """

    distance: Distance | None
    constraints: Constraints = ()
    min_controls: float = 0
    max_controls: float | None = None
    estimand: str = "ATT"
    drop: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(min_controls=number("FullMatch: min_controls", self.min_controls))
        if self.max_controls is not None:
            self._set(
                max_controls=number("FullMatch: max_controls", self.max_controls, strict=True)
            )
        choice("FullMatch: estimand", self.estimand, ESTIMANDS)
        self._set(drop=flag("FullMatch: drop", self.drop))
        degrees_of("FullMatch", self.min_controls, self.max_controls)

    def build(self, model: Model) -> None:
        pairs = model.sets(
            self.distance, self.min_controls, self.max_controls, estimand=self.estimand
        )
        model.add(*self.listed_constraints)
        if self.drop:
            model.maximize(model.treated.count + model.controls.count)
        else:
            model.add(*(own.count == own.available for own in (model.treated, model.controls)))
        model.minimize(pairs.distance)

    def remarks(self, level: Level, matched: Matched) -> Iterator[str]:
        left_out = np.bincount(matched.items, minlength=len(level)) == 0
        left_out &= eligible(self.listed_constraints, level)
        for name, side in (("treated", level.treated), ("control", ~level.treated)):
            if len(ids := level.ids[left_out & side]):
                who = listing(ids.tolist(), 20)
                yield f"{len(ids):,} {name} {level.noun} fit no set, and are left out: {who}."
