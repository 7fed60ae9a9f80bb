"""Cardinality matching: the largest sample that satisfies the balance constraints."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from matchwright.engine.arguments import whole
from matchwright.engine.checking import set_faults
from matchwright.engine.distances import Distance
from matchwright.engine.level import Level
from matchwright.engine.matched import Layers
from matchwright.engine.protocols import Constraint
from matchwright.formulations.plans import Counting, constraint_list
from matchwright.solvers.errors import SpecError
from matchwright.solvers.run import Run

if TYPE_CHECKING:
    from matchwright.formulations.cardinality_plan import CardinalityPlan


@dataclass(frozen=True)
class Cardinality(Counting):
    """The largest balanced sample, then the pairing within it of least total `distance`.

    Each treated unit gets `ratio` controls, and the objective counts treated units. `ratio=None`
    frees the group sizes and pairs nothing (profile matching); the objective then counts all
    units. `distance` defaults to Mahalanobis on the constrained columns.
    """

    constraints: Sequence[Constraint] | Constraint
    distance: Distance | None = None
    ratio: int | None = 1

    def __post_init__(self) -> None:
        self._set(constraints=constraint_list("Cardinality", self.constraints))
        if not isinstance(self.distance, Distance | None):
            raise SpecError(
                f"Cardinality: distance must be such as Mahalanobis([...]), not {self.distance!r}."
            )
        if self.ratio is not None:
            self._set(ratio=whole("Cardinality: ratio", self.ratio))
        elif self.distance is not None or self.exact:
            raise SpecError(
                "Cardinality: ratio=None forms no pairs, so it takes no distance and no Exact. "
                "Drop them, or set a ratio."
            )

    def plan(self, level: Level, run: Run) -> "CardinalityPlan":
        # Imported here because it loads the compiled kernels.
        from matchwright.formulations.cardinality_plan import CardinalityPlan

        return CardinalityPlan(self, level, run)

    def objective(self, level: Level, layers: Layers) -> float:
        items = layers[-1].items
        return len(items) if self.ratio is None else int(level.treated[items].sum())

    def check(self, level: Level, layers: Layers) -> Iterator[str]:
        matched = layers[-1]
        if not all(len(side) for side in matched.sides(level.treated)):
            yield f"one group has no matched {level.noun}"
            return
        if self.ratio is not None:
            yield from set_faults(level, matched, self.ratio)
        for constraint in constraint_list("Cardinality", self.constraints):
            yield from constraint.check(level, matched, self.ratio)
