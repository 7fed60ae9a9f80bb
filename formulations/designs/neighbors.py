"""Nearest neighbours, with replacement."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from matchwright.engine.arguments import choice, whole
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched, Shared
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.eligibility import eligible
from matchwright.engine.model.model import SEEKERS, Model
from matchwright.engine.model.protocols import Constraints, constraint_list
from matchwright.formulations.formulation import ONE_BY_ONE, Formulation, require_distance
from matchwright.solvers.errors import listing


@dataclass(frozen=True)
class NearestNeighbors(Formulation):
    """Nearest-neighbour matching with replacement.

    Each unit gets the `k` nearest units of the other group, which may serve many times. Tied
    neighbours are all kept, and share the weight.

    Parameters
    ----------
    distance : Distance
        How unlike two units are, such as `Mahalanobis` or `Propensity`.
    k : int
        The number of neighbours.
    estimand : {"ATT", "ATC", "ATE"}
        Whether neighbours are found for the treated, for the controls or for everyone.
    constraints : Constraint or list of Constraint
        Conditions on single pairs, such as `Caliper` or `Exact`. A unit with no allowed neighbour
        is left out, with a note. Balance constraints are refused.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> distance = mw.Mahalanobis(["age", "educ", "re75"])
    >>> mw.solve(mw.NearestNeighbors(distance, k=3), study).n_treated
    185
    """

    distance: Distance
    k: int = 1
    estimand: str = "ATT"
    constraints: Constraints = ()

    objective_words = "the sum of each unit's mean distance to its neighbours"

    def __post_init__(self) -> None:
        require_distance("NearestNeighbors", self.distance)
        choice("NearestNeighbors: estimand", self.estimand, SEEKERS)
        rules = constraint_list("NearestNeighbors", self.constraints, balance=ONE_BY_ONE)
        self._set(k=whole("NearestNeighbors: k", self.k), constraints=rules)

    def build(self, model: Model) -> None:
        pairs = model.neighbors(self.distance, self.k, self.estimand)
        model.add(*self.listed_constraints)
        model.minimize(pairs.distance)

    def remarks(self, level: Level, matched: Matched) -> Iterator[str]:
        assert isinstance(matched, Shared)
        counts = np.zeros(len(level))
        counts[matched.items] = matched.neighbours()[matched.twins]
        seeking = np.isin(level.treated, SEEKERS[self.estimand])
        seeking &= eligible(self.listed_constraints, level)
        if (alone := seeking & (counts == 0)).any():
            yield (
                f"{alone.sum():,} units have no allowed neighbour, and the {self.estimand} leaves "
                f"them out: {listing(level.ids[alone].tolist())}."
            )
        if short := int((seeking & (counts > 0) & (counts < self.k)).sum()):
            yield f"{short:,} units have fewer than {self.k} allowed neighbours, and use those."
