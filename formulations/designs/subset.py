"""Optimal subset matching: close pairs, for some of the treated."""

from dataclasses import dataclass

from matchwright.engine.arguments import number, whole
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraints
from matchwright.formulations.designs.by_distance import (
    ByDistance,
    Quantile,
    exclusion,
    with_penalty,
)
from matchwright.solvers.errors import SpecError


@dataclass(frozen=True)
class OptimalSubset(ByDistance):
    """Pairs with the least total distance, paying `penalty` for each treated unit left out.

    `n_pairs` fixes the number of pairs instead. With neither: as many pairs as possible, then the
    least distance. `min_pairs` is a count or, as a float up to 1.0, a share of the smaller group.
    """

    distance: Distance | None
    constraints: Constraints = ()
    penalty: float | Quantile | None = None
    min_pairs: float = 0
    n_pairs: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        least = number("OptimalSubset: min_pairs", self.min_pairs)
        self._set(
            min_pairs=whole("OptimalSubset: min_pairs", least) if least > 1 else least,
            **exclusion("OptimalSubset", self.penalty, self.n_pairs),
        )
        if self.n_pairs is not None and self.min_pairs:
            raise SpecError("OptimalSubset: n_pairs fixes the count. Leave min_pairs out.")

    def _identity(self) -> tuple[object, ...]:
        # One pair (1) is not the whole of the smaller group (1.0).
        return self.distance, self.constraints, self.penalty, repr(self.min_pairs), self.n_pairs

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OptimalSubset) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def build(self, model: Model) -> None:
        pairs = model.pairs(self.distance)
        model.add(*self.listed_constraints)
        if self.n_pairs is not None:
            model.add(pairs.count == self.n_pairs)
        elif self.min_pairs:
            share = isinstance(self.min_pairs, float)
            model.add(pairs.count >= (pairs.most * self.min_pairs if share else self.min_pairs))
        if self.penalty is None and self.n_pairs is None:
            model.maximize(pairs.count)
        model.minimize(with_penalty(model, self.penalty or 0))
