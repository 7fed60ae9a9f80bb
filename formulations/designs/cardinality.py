"""Cardinality matching: the largest sample that satisfies the balance constraints."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from matchwright.engine.arguments import choice, flag, whole
from matchwright.engine.checking import set_faults
from matchwright.engine.distances import Distance
from matchwright.engine.level import Level
from matchwright.engine.matched import Layers
from matchwright.engine.protocols import Compiled, Constraint
from matchwright.formulations.closeness import Caliper, NearExact
from matchwright.formulations.plans import Planned, constraint_list
from matchwright.solvers.arrays import Ints
from matchwright.solvers.errors import SpecError
from matchwright.solvers.run import Run

if TYPE_CHECKING:
    from matchwright.formulations.cardinality_plan import CardinalityPlan


@dataclass(frozen=True)
class Cardinality(Planned):
    """The largest balanced sample, then the pairing within it of least total `distance`.

    Each treated unit gets `ratio` controls, and the objective counts treated units. `ratio=None`
    frees the group sizes and pairs nothing (profile matching); the objective then counts all
    units. `distance` defaults to Mahalanobis on the constrained columns. `pair=False` returns
    the sample without pairing it.

    Of the samples of that size, `prefer="balance"` looks for the one whose constrained means differ
    least, relative to their tolerances. None takes the first that is found.
    """

    constraints: Sequence[Constraint] | Constraint
    distance: Distance | None = None
    ratio: int | None = 1
    pair: bool = True
    prefer: str | None = "balance"

    def __post_init__(self) -> None:
        constraints = constraint_list("Cardinality", self.constraints)
        self._set(constraints=constraints, pair=flag("Cardinality: pair", self.pair))
        if self.prefer is not None:
            choice("Cardinality: prefer", self.prefer, ("balance",))
        if not isinstance(self.distance, Distance | None):
            raise SpecError(
                f"Cardinality: distance must be such as Mahalanobis([...]), not {self.distance!r}."
            )
        on_pairs = any(isinstance(c, Caliper | NearExact) for c in constraints)
        if not self.pair and (on_pairs or self.distance is not None):
            raise SpecError(
                "Cardinality: pair=False forms no pairs, so it takes no distance, NearExact or "
                "Caliper. Drop them, or leave pair out."
            )
        if self.ratio is not None:
            self._set(ratio=whole("Cardinality: ratio", self.ratio))
        elif self.distance is not None or self.exact or on_pairs:
            raise SpecError(
                "Cardinality: ratio=None forms no pairs, so it takes no distance, Exact, NearExact "
                "or Caliper. Drop them, or set a ratio."
            )

    def plan(self, level: Level, run: Run) -> "CardinalityPlan":
        # Imported here because it loads the compiled kernels.
        from matchwright.formulations.cardinality_plan import CardinalityPlan

        return CardinalityPlan(self, level, run)

    def compile(self, level: Level) -> Compiled:
        run = Run()
        return self.plan(level, run).written_out(run)

    def audit(self, level: Level, layers: Layers, scope: Ints) -> Iterator[str]:
        matched = layers[-1]
        if not all(len(side) for side in matched.sides(level.treated)):
            yield f"one group has no matched {level.noun}"
            return
        if self.ratio is not None and self.pair:
            yield from set_faults(level, matched, self.ratio)
        elif self.ratio is not None:
            counts = np.where(level.treated[matched.items], self.ratio, -1)
            if np.bincount(level.strata(self.exact)[matched.items], counts).any():
                yield f"there are not {self.ratio} control(s) for each treated one in every stratum"
        yield from self.check(level, matched)
