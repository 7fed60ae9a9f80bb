"""Optimal subset matching: close pairs, for some of the treated."""

from dataclasses import dataclass

from matchwright.engine.arguments import number, whole
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraints
from matchwright.formulations.designs.by_distance import (
    ByDistance,
    Quantile,
    controls_each,
    count_controls,
    exclusion,
    with_penalty,
)
from matchwright.solvers.errors import SpecError


@dataclass(frozen=True)
class OptimalSubset(ByDistance):
    """Pairs with the least total distance, paying `penalty` for each treated unit left out.

    `n_pairs` fixes the number of pairs instead. With neither: as many pairs as possible, then the
    least distance. `min_pairs` is a count or, as a float up to 1.0, a share of the smaller group.

    Each treated unit kept gets `ratio` controls, and `n_pairs` and `min_pairs` count those units.
    `ratio=(low, high)` and `n_controls` are as in `OptimalMatch`.
    """

    distance: Distance | None
    constraints: Constraints = ()
    penalty: float | Quantile | None = None
    min_pairs: float = 0
    n_pairs: int | None = None
    ratio: int | tuple[int, int] = 1
    n_controls: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        least = number("OptimalSubset: min_pairs", self.min_pairs)
        self._set(
            min_pairs=whole("OptimalSubset: min_pairs", least) if least > 1 else least,
            **exclusion("OptimalSubset", self.penalty, self.n_pairs),
            **controls_each("OptimalSubset", self.ratio, self.n_controls),
        )
        if self.n_pairs is not None and self.min_pairs:
            raise SpecError("OptimalSubset: n_pairs fixes the count. Leave min_pairs out.")

    def _identity(self) -> tuple[object, ...]:
        # One pair (1) is not the whole of the smaller group (1.0).
        counts = repr(self.min_pairs), self.n_pairs, self.ratio, self.n_controls
        return self.distance, self.constraints, self.penalty, *counts

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OptimalSubset) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def build(self, model: Model) -> None:
        pairs, kept = model.pairs(self.distance, ratio=self.ratio), model.treated.count
        model.add(*self.listed_constraints)
        if self.n_pairs is not None:
            model.add(kept == self.n_pairs)
        elif self.min_pairs:
            share, most = isinstance(self.min_pairs, float), pairs.most / (model.shape.ratio or 1)
            model.add(kept >= (most * self.min_pairs if share else self.min_pairs))
        if self.penalty is None and self.n_pairs is None:
            model.maximize(kept)
        count_controls(model, self.ratio, self.n_controls)
        model.minimize(with_penalty(model, self.penalty or 0))
