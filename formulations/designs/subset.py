"""Optimal subset matching: close pairs, for some of the treated."""

from dataclasses import dataclass

from matchwright.engine.arguments import choice, number, whole
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraints
from matchwright.formulations.designs.by_distance import (
    ByDistance,
    Quantile,
    checked_exclusion,
    checked_ratio,
    count_controls,
    with_penalty,
)
from matchwright.solvers.errors import SpecError


@dataclass(frozen=True)
class OptimalSubset(ByDistance):
    """Optimal subset matching: close pairs, leaving out the treated units that are hard to match.

    By default it forms as many pairs as possible, and then minimizes their total distance. The
    effect is on the treated units that are kept.

    Parameters
    ----------
    distance : Distance or None
        How unlike two units are, such as `Mahalanobis`. It may be None only if the design is the
        `clusters` of a `Multilevel`.
    constraints : Constraint or list of Constraint
        The conditions that the match must satisfy.
    penalty : float or Quantile, optional
        The cost of leaving a treated unit out. It then minimizes the total distance plus these
        penalties.
    min_pairs : int or float
        The fewest treated units to keep: a count or, as a float up to 1.0, a share of the smaller
        group.
    n_pairs : int, optional
        The exact number of treated units to keep. It excludes `penalty` and `min_pairs`.
    ratio : int or tuple of int
        The number of controls for each treated unit that is kept, or a range `(low, high)`.
    n_controls : int, optional
        With a range, the total number of controls. By default it is as large as possible.
    estimand : {"ATT", "ATC"}
        "ATC" swaps the roles, so that each control that is kept gets `ratio` treated units. Then
        `penalty`, `min_pairs` and `n_pairs` refer to the controls, and the effect is on those kept.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> distance = mw.Mahalanobis(["age", "educ", "re75"])
    >>> mw.solve(mw.OptimalSubset(distance, n_pairs=100), study).n_treated
    100
    """

    distance: Distance | None
    constraints: Constraints = ()
    penalty: float | Quantile | None = None
    min_pairs: float = 0
    n_pairs: int | None = None
    ratio: int | tuple[int, int] = 1
    n_controls: int | None = None
    estimand: str = "ATT"

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("OptimalSubset: estimand (for 'ATE', use FullMatch)", self.estimand, ("ATT", "ATC"))
        least = number("OptimalSubset: min_pairs", self.min_pairs)
        self._set(
            min_pairs=whole("OptimalSubset: min_pairs", least) if least > 1 else least,
            **checked_exclusion("OptimalSubset", self.penalty, self.n_pairs),
            **checked_ratio("OptimalSubset", self.ratio, self.n_controls),
        )
        if self.n_pairs is not None and self.min_pairs:
            raise SpecError("OptimalSubset: n_pairs fixes the count. Leave min_pairs out.")

    def _identity(self) -> tuple[object, ...]:
        # One pair (1) is not the whole of the smaller group (1.0).
        counts = repr(self.min_pairs), self.n_pairs, self.ratio, self.n_controls
        return self.distance, self.constraints, self.penalty, self.estimand, *counts

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OptimalSubset) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def build(self, model: Model) -> None:
        pairs = model.pairs(self.distance, ratio=self.ratio, estimand=self.estimand)
        kept = model.treated.count
        model.add(*self.listed_constraints)
        if self.n_pairs is not None:
            model.add(kept == self.n_pairs)
        elif self.min_pairs and isinstance(self.min_pairs, float):
            most = pairs.most / (model.shape.ratio or 1)
            model.add(kept >= most * self.min_pairs)
        elif self.min_pairs:
            model.add(kept >= self.min_pairs)
        if self.penalty is None and self.n_pairs is None:
            model.maximize(kept)
        count_controls(model, self.ratio, self.n_controls)
        model.minimize(with_penalty(model, self.penalty or 0))
