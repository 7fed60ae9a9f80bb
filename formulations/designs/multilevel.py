"""Multilevel matching: clusters, and the units within them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from matchwright.engine.arguments import choice, flag, number
from matchwright.engine.level import Level
from matchwright.engine.matched import Layers, Matched
from matchwright.engine.protocols import Compiled, Formulation
from matchwright.engine.sets import whole_clusters
from matchwright.formulations.cardinality import Cardinality
from matchwright.formulations.pairs import ByDistance, FullMatch
from matchwright.formulations.plans import Plan, Planned
from matchwright.formulations.scores import ClusterPair
from matchwright.solvers.arrays import Ints, groups
from matchwright.solvers.errors import SpecError
from matchwright.solvers.run import Run


@dataclass(frozen=True)
class Multilevel(Planned):
    """Matches the members of every allowed pair of clusters, then pairs clusters on the results.

    The constraints of `units` hold within each cluster pair, and those of `clusters` over the whole
    match. With a `Cardinality` as `clusters`, it maximizes the matched treated units plus
    `cluster_bonus` for each cluster pair. With a distance formulation, it minimizes the total of
    `score` (None, "distance" or a function) and that formulation's own distance.

    `pair_units=False` keeps every member of the matched clusters. `strategy="myopic"` pairs the
    clusters first, for comparison. `units` may itself be a `Multilevel`.
    """

    units: Planned
    clusters: Cardinality | ByDistance
    pair_units: bool = True
    cluster_bonus: float = 0
    score: str | Callable[[ClusterPair], float] | None = None
    strategy: str = "dynamic"

    def __post_init__(self) -> None:
        if not isinstance(self.units, Planned):
            raise SpecError(
                "Multilevel: units must be a built-in formulation that matches two groups without "
                f"replacement, not {self.units!r}."
            )
        if not isinstance(self.clusters, Cardinality | ByDistance) or isinstance(
            self.clusters, FullMatch
        ):
            raise SpecError(
                "Multilevel: clusters must be a Cardinality, OptimalMatch, OptimalSubset or "
                f"RefinedBalance, not {self.clusters!r}."
            )
        if getattr(self.clusters, "ratio", 1) != 1 or not getattr(self.clusters, "pair", True):
            raise SpecError(
                "Multilevel: clusters are matched in pairs. Leave out their ratio and pair."
            )
        choice("Multilevel: strategy", self.strategy, ("dynamic", "myopic"))
        self._set(
            pair_units=flag("Multilevel: pair_units", self.pair_units),
            cluster_bonus=number("Multilevel: cluster_bonus", self.cluster_bonus),
        )
        if isinstance(self.clusters, Cardinality) and self.score is not None:
            raise SpecError("Multilevel: a Cardinality of clusters counts units. Leave score out.")
        if isinstance(self.clusters, ByDistance) and self.cluster_bonus:
            raise SpecError(
                "Multilevel: cluster_bonus needs a Cardinality of clusters. With a distance "
                "formulation, use its penalty or n_pairs."
            )
        if self.score is not None and not callable(self.score):
            choice("Multilevel: score", self.score, ("distance",))
            if getattr(self.units, "ratio", 1) is None or not getattr(self.units, "pair", True):
                raise SpecError(
                    "Multilevel: score='distance' needs pairs. Give the units a ratio, and leave "
                    "pair out."
                )

    @property
    def depth(self) -> int:
        return self.units.depth + 1

    @property
    def scores_whole_clusters(self) -> bool:
        """Whether neither the objective nor the sample comes from the match of units."""
        return isinstance(self.clusters, ByDistance) and not self.pair_units and self.score is None

    def stages(self, level: Level) -> Iterator[tuple[Level, Formulation]]:
        yield level, self.clusters
        yield from self.units.stages(below(level))

    def plan(self, level: Level, run: Run) -> Plan:
        # Imported here because they load scipy and the compiled kernels.
        if isinstance(self.clusters, ByDistance):
            from matchwright.formulations.scored_plan import ScoredPlan

            return ScoredPlan(self, level, run)
        from matchwright.formulations.multilevel_plan import MultilevelPlan

        return MultilevelPlan(self, level, run)

    def compile(self, level: Level) -> Compiled:
        raise SpecError(
            "A Multilevel is a problem for each cluster pair, not one problem. Compile its units "
            "on a study of two clusters, or its clusters on a table with a row for each."
        )

    def audit(self, level: Level, layers: Layers, scope: Ints) -> Iterator[str]:
        top = layers[-1]
        if not len(top.items):
            yield f"no {level.noun} are matched"
            return
        yield from self.clusters.audit(level, (top,), scope)
        pair_of, inner = _pair_labels(level, top), level
        for layer in reversed(layers[:-1]):
            inner = below(inner)
            pair_of = pair_of[inner.parent]
            if (pair_of[layer.items] < 0).any() or (
                pair_of[layer.treated] != pair_of[layer.control]
            ).any():
                yield f"some {inner.noun} are matched outside their pair of {level.noun}"
        if self.scores_whole_clusters:
            return
        for k, (members, within) in enumerate(by_cluster_pair(level, layers)):
            for fault in self.units.audit(below(level), within, members):
                ids = level.ids[top.treated[k]], level.ids[top.control[k]]
                yield f"in {level.name} {ids[0]} and {ids[1]}, {fault}"

    def finish(self, level: Level, layers: Layers) -> Layers:
        if not self.pair_units:
            return whole_clusters(level, layers[-1])
        return (*self.units.finish(below(level), layers[:-1]), layers[-1])


def below(level: Level) -> Level:
    assert level.below is not None
    return level.below


def _pair_labels(level: Level, top: Matched) -> Ints:
    labels = np.full(len(level), -1)
    labels[top.treated] = labels[top.control] = np.arange(len(top.treated))
    return labels


def by_cluster_pair(level: Level, layers: Layers) -> list[tuple[Ints, Layers]]:
    """For each pair of `level`, its members in the level below, and their match."""
    top, inner, split = layers[-1], level, list[list[Matched]]()
    pair_of, count = _pair_labels(level, top), len(top.treated)
    for layer in reversed(layers[:-1]):
        inner = below(inner)
        pair_of = pair_of[inner.parent]
        items, pairs = (groups(pair_of[own], count) for own in (layer.items, layer.treated))
        split.insert(0, [layer.where(*at) for at in zip(items, pairs, strict=True)])
    return [
        (np.sort(np.r_[level.children[t], level.children[c]]), tuple(own[k] for own in split))
        for k, (t, c) in enumerate(zip(top.treated, top.control, strict=True))
    ]


def joined(within: Sequence[Layers], top: Matched) -> Layers:
    """The matches within the pairs of `top`, and `top`, as one match."""
    return (*(Matched.union(layer) for layer in zip(*within, strict=True)), top)
