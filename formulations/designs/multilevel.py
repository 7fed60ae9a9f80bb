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
    """Matches the members of every allowed pair of clusters, then pairs clusters on the results.

    The constraints of `units` hold within each cluster pair, and those of `clusters` over the whole
    match. With a `Cardinality` as `clusters`, it maximizes the matched treated units plus
    `cluster_bonus` for each cluster pair. With a distance formulation, it minimizes the total of
    `score` (None, "distance" or a function) and that formulation's own distance.

    `pair_units=False` keeps every member of the matched clusters. `strategy="myopic"` pairs the
    clusters first, for comparison. `units` may itself be a `Multilevel`.

    `overall` holds constraints on the units of the whole match, beside or instead of those within
    each cluster pair. It needs a `Cardinality` at both levels.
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
        if self.score is not None and not callable(self.score):
            choice("Multilevel: score", self.score, ("distance",))
        self._refuse_early()

    def _refuse_early(self) -> None:
        """What is plain from the built-in designs alone, before there is a study to model."""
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
        return "treated units matched" + ", plus the clusters' bonus" * bool(self.cluster_bonus)

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.clusters.covariates

    @property
    def listed_constraints(self) -> tuple[Constraint, ...]:
        return constraint_list("Multilevel", self.overall)

    def with_constraints(self, constraints: Sequence[Constraint]) -> "Multilevel":
        return replace(self, overall=constraints)

    def require_added(self, model: Model) -> None:
        """Its `build` sees to that, for each of its parts."""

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
