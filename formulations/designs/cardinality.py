"""Cardinality matching: the largest sample that satisfies the balance constraints."""

from collections.abc import Iterator
from dataclasses import dataclass

from matchwright.engine.arguments import choice, flag, whole
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.model import Model
from matchwright.engine.model.parts import ratio_range
from matchwright.engine.model.protocols import Constraints, constraint_list
from matchwright.formulations.formulation import Formulation, require_distance
from matchwright.solvers.errors import SpecError


@dataclass(frozen=True)
class Cardinality(Formulation):
    """The largest balanced sample, then the pairing within it of least total `distance`.

    Each treated unit gets `ratio` controls, and the objective counts treated units. `ratio=None`
    frees the group sizes and pairs nothing (profile matching); the objective then counts all
    units. `distance` defaults to Mahalanobis on the constrained columns. `pair=False` returns
    the sample without pairing it.

    In a study with `groups`, it takes equally many from each, and the objective counts one group.

    Of the samples of that size, `prefer="balance"` looks for the one whose constrained means differ
    least, relative to their tolerances. "distance" looks for the least total distance, and None
    takes the first that is found.
    """

    constraints: Constraints
    distance: Distance | None = None
    ratio: int | None = 1
    pair: bool = True
    prefer: str | None = "balance"

    def __post_init__(self) -> None:
        self._set(pair=flag("Cardinality: pair", self.pair))
        require_distance("Cardinality", self.distance, optional=True)
        if self.prefer is not None:
            choice("Cardinality: prefer", self.prefer, ("balance", "distance"))
        if self.ratio is None:
            lacking = dict.fromkeys(("pairs", "strata"), "ratio=None forms no pairs. Set a ratio.")
        else:
            self._set(
                ratio=whole("Cardinality: ratio", ratio_range("Cardinality: ratio", self.ratio))
            )
            lacking = {} if self.pair else {"pairs": "pair=False forms no pairs. Leave pair out."}
        if lacking and self.distance is not None:
            raise SpecError(f"Cardinality takes no distance here: {lacking['pairs']}")
        if lacking and self.prefer == "distance":
            raise SpecError(f"Cardinality cannot prefer distance here: {lacking['pairs']}")
        self._set(constraints=constraint_list("Cardinality", self.constraints, **lacking))

    @property
    def objective_words(self) -> str:  # type: ignore[override]
        return "units matched" if self.ratio is None else "treated units matched"

    def remarks(self, level: Level, matched: Matched) -> Iterator[str]:
        if level.groups and self.pair:
            yield (
                "The sets are formed by a heuristic, around the reference group. The bound and the "
                "status are about the size of the sample."
            )

    def build(self, model: Model) -> None:
        if model.level.groups:
            if self.ratio != 1 or self.prefer == "distance":
                raise SpecError(
                    "Cardinality takes equally many from each of several groups, and forms their "
                    "sets last. Leave ratio out, and do not prefer distance."
                )
            model.groups(self.distance, sets=self.pair)
        elif self.ratio is not None and self.pair:
            model.pairs(self.distance, ratio=self.ratio)
        else:
            model.units(self.ratio)
        model.add(*self.listed_constraints)
        model.maximize(model.treated.count + model.controls.count * (self.ratio is None))
        if self.prefer is not None:
            model.prefer(model.paired.distance if self.prefer == "distance" else self.prefer)
