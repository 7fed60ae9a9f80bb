"""Multilevel matching: clusters, and the units within them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from matchwright.engine.arguments import choice, flag, number
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Layers, Matched
from matchwright.engine.match.sets import whole_clusters
from matchwright.engine.model.model import Model
from matchwright.engine.model.parts import BONUS_NEEDS_COUNT, Nest
from matchwright.engine.model.protocols import Constraint, Constraints, constraint_list
from matchwright.formulations.designs.by_distance import ByDistance
from matchwright.formulations.designs.cardinality import Cardinality
from matchwright.formulations.designs.full import FullMatch
from matchwright.formulations.designs.neighbors import NearestNeighbors
from matchwright.formulations.formulation import Formulation
from matchwright.formulations.lowering.helpers.cluster_scores import ClusterPair
from matchwright.solvers.errors import SpecError

_IN_PAIRS = (
    "Multilevel: clusters are matched in pairs. Leave out their ratio and pair, or use a "
    "Cardinality, OptimalMatch, OptimalSubset or RefinedBalance."
)


@dataclass(frozen=True)
class Multilevel(Formulation):
    """Match clusters, and the units within them, for a treatment that is given to whole clusters.

    The units of every allowed pair of a treated and a control cluster are matched first. The
    clusters are then paired on the results.

    Parameters
    ----------
    units : Formulation
        The design for the units of one cluster pair. Its constraints hold within each cluster pair.
        It must match without replacement, and may itself be a `Multilevel`.
    clusters : Formulation
        The design that pairs the clusters. Its constraints hold over the whole match. A
        `Cardinality` maximizes the number of matched treated units. A design with a distance
        minimizes the total of `score` and that distance.
    pair_units : bool
        If False, every unit of the matched clusters is kept, and units are not paired.
    cluster_bonus : float
        With a `Cardinality` of clusters, each cluster pair counts as this many more units.
    score : "distance" or callable, optional
        The cost of a cluster pair, if `clusters` minimizes a distance. By default it rewards
        matched units and penalizes imbalance. "distance" is the cost of the units' match. A
        function takes a pair with `treated`, `control`, `smd`, `n_pairs` and `distances`, and may
        return inf to forbid it.
    strategy : {"dynamic", "myopic"}
        "myopic" pairs the clusters before looking at their units, for comparison.
    overall : Constraint or list of Constraint
        Constraints on the units of the whole match, beside or instead of those within each cluster
        pair. They need a `Cardinality` at both levels.

    References
    ----------
    Zubizarreta and Keele (2017). Pimentel et al. (2018).

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("tiny_multilevel")[0]
    >>> students = mw.Cardinality([mw.FineBalance("sex")])
    >>> mw.solve(mw.Multilevel(units=students, clusters=mw.Cardinality([])), study).n_treated
    4
    """

    units: Formulation
    clusters: Formulation
    pair_units: bool = True
    cluster_bonus: float = 0
    score: str | Callable[[ClusterPair], float] | None = None
    strategy: str = "dynamic"
    overall: Constraints = ()

    def __post_init__(self) -> None:
        for name, part in self.inner_designs().items():
            if not isinstance(part, Formulation) or not part.two_groups or part.writes_program:
                raise SpecError(
                    f"Multilevel: {name} must be a formulation that matches two groups and has a "
                    f"build method, not {part!r}."
                )
        if self.clusters.depth:
            raise SpecError("Multilevel: clusters must be one level. Nest further ones in units.")
        choice("Multilevel: strategy", self.strategy, ("dynamic", "myopic"))
        self._set(
            pair_units=flag("Multilevel: pair_units", self.pair_units),
            cluster_bonus=number("Multilevel: cluster_bonus", self.cluster_bonus),
        )
        self._check_unit_constraints()
        if self.score is not None and not callable(self.score):
            choice("Multilevel: score", self.score, ("distance",))
        self._check_inner_designs()

    def _check_unit_constraints(self) -> None:
        """Validate `overall`, and refuse constraints on units that whole clusters cannot meet."""
        within = "it is about pairs of units, so give it to units."
        lacking = {"pairs": within, "strata": within, "groups": "give it to units."}
        self._set(overall=constraint_list("Multilevel: overall", self.overall, **lacking))
        if self.overall and not self.pair_units:
            raise SpecError(
                "Multilevel: overall cannot hold on whole clusters. Leave pair_units out."
            )
        if not self.pair_units:
            constraint_list(
                "Multilevel with pair_units=False",
                self.units.listed_constraints,
                groups="whole clusters leave no unit out. Give it to clusters.",
            )

    def _check_inner_designs(self) -> None:
        """Refuse built-in designs that cannot be combined, without waiting for a study."""
        units, clusters = self.units, self.clusters
        if isinstance(units, NearestNeighbors):
            raise SpecError("Multilevel: units must be matched without replacement.")
        unpaired = isinstance(clusters, Cardinality) and not clusters.pair
        if unpaired or isinstance(clusters, FullMatch) or getattr(clusters, "ratio", 1) != 1:
            raise SpecError(_IN_PAIRS)
        if isinstance(clusters, Cardinality) and self.score is not None:
            raise SpecError("Multilevel: a Cardinality of clusters counts units. Leave score out.")
        if isinstance(clusters, ByDistance) and self.cluster_bonus:
            raise SpecError(BONUS_NEEDS_COUNT)

    @property
    def depth(self) -> int:
        return self.units.depth + 1

    @property
    def objective_words(self) -> str:  # type: ignore[override]
        if not self.clusters.objective_words.endswith("matched"):
            return "the total score of the cluster pairs"
        if self.cluster_bonus:
            return "treated units matched, plus the clusters' bonus"
        return "treated units matched"

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.clusters.covariates

    @property
    def listed_constraints(self) -> tuple[Constraint, ...]:
        return constraint_list("Multilevel", self.overall)

    def with_constraints(self, constraints: Sequence[Constraint]) -> "Multilevel":
        return replace(self, overall=constraints)

    def require_added(self, model: Model) -> None:
        """Do nothing: the inner designs are checked when each of them is built."""

    def inner_designs(self) -> dict[str, Formulation]:
        return {"units": self.units, "clusters": self.clusters}

    def build(self, model: Model) -> None:
        self.clusters.build(model)
        self.clusters.require_added(model)
        if (model.shape.kind, model.shape.ratio) != ("pairs", 1):
            raise SpecError(_IN_PAIRS)
        myopic = self.strategy == "myopic"
        inner = model.nest(
            Nest(
                self.units,
                self.pair_units,
                self.cluster_bonus,
                self.score,
                myopic,
                self.listed_constraints,
            )
        )
        if self.score == "distance" and not inner.shape.paired:
            raise SpecError(
                "Multilevel: score='distance' needs pairs. Give the units a ratio, and leave pair "
                "out."
            )

    def check(self, level: Level, matched: Matched) -> Iterable[str]:
        return self.clusters.check(level, matched)

    def imbalance(self, level: Level, matched: Matched) -> list[float] | None:
        return self.clusters.imbalance(level, matched)

    def finish(self, level: Level, layers: Layers) -> Layers:
        if not self.pair_units:
            return whole_clusters(level, layers[-1])
        assert level.below is not None
        return (*self.units.finish(level.below, layers[:-1]), layers[-1])
