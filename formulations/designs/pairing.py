"""Pairs formed before randomization."""

from collections.abc import Iterator
from dataclasses import dataclass

from matchwright.engine.arguments import whole
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraints, constraint_list
from matchwright.formulations.formulation import ONE_BY_ONE, Formulation, require_distance
from matchwright.solvers.errors import listing


@dataclass(frozen=True)
class Pairing(Formulation):
    """Form the closest pairs before any treatment is assigned, for a paired experiment.

    It pairs the study's outermost clusters or, if there are none, its units (non-bipartite
    matching). Any treatment in the study is ignored. Pass the match to `randomize`.

    Parameters
    ----------
    distance : Distance
        How unlike two clusters or units are, such as `Mahalanobis`.
    constraints : Constraint or list of Constraint
        Conditions on single pairs, such as `Exact`, `NearExact` or `Caliper`, and `AtMostOnce`.
    n_pairs : int, optional
        The number of pairs, by default as many as possible. Who is left out is chosen to minimize
        the total distance.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("hsb_pairing")[0]
    >>> pairs = mw.solve(mw.Pairing(mw.Mahalanobis(["size", "acad"])), study)
    >>> len(pairs.cluster_pairs)
    80
    """

    distance: Distance
    constraints: Constraints = ()
    n_pairs: int | None = None

    two_groups = False
    objective_words = "the total distance"

    def __post_init__(self) -> None:
        require_distance("Pairing", self.distance)
        lacking = {"balance": ONE_BY_ONE, "groups": "there are no treatment groups yet."}
        self._set(
            constraints=constraint_list("Pairing", self.constraints, **lacking),
            n_pairs=None if self.n_pairs is None else whole("Pairing: n_pairs", self.n_pairs),
        )

    def build(self, model: Model) -> None:
        pairs = model.pairs_within(self.distance)
        model.add(*self.listed_constraints)
        if self.n_pairs is None:
            model.maximize(pairs.count)
        else:
            model.add(pairs.count == self.n_pairs)
        model.minimize(pairs.distance)

    def remarks(self, level: Level, matched: Matched) -> Iterator[str]:
        if left := level.ids.delete(matched.items).tolist():
            yield f"In no pair: the {level.noun} {listing(left, 20)}."
