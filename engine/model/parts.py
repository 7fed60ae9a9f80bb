"""The plain parts that a model is made of."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from matchwright.engine.arguments import whole
from matchwright.engine.model.expressions import Expression
from matchwright.engine.model.protocols import Constraint, Design
from matchwright.solvers.arrays import Ints
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.metrics import Metric

MANY = 2**40
BONUS_NEEDS_COUNT = (
    "Multilevel: cluster_bonus needs a Cardinality of clusters. With a distance formulation, use "
    "its penalty or n_pairs."
)


@dataclass(frozen=True)
class Shape:
    """What a match looks like.

    | kind         | is                                                             |
    |--------------|----------------------------------------------------------------|
    | `units`      | a sample without pairs, of `ratio` controls for each treated   |
    | `pairs`      | sets of one treated item and `ratio` controls                  |
    | `groups`     | equally many from each of several groups                       |
    | `sets`       | stars within `degrees`                                         |
    | `neighbors`  | `k` neighbours for each item of the groups `seekers`           |
    | `one group`  | pairs before any treatment                                     |
    """

    kind: str
    ratio: int | None = None
    degrees: tuple[int, int, int, int] | None = None
    """The least and most partners of a treated item, then of a control."""
    k: int = 1
    seekers: tuple[bool, ...] = ()
    in_sets: bool = False
    """Whether the items of several groups are then put in sets."""

    @property
    def paired(self) -> bool:
        return self.kind not in ("units", "groups")


def ratio_range(name: str, ratio: Any) -> int | tuple[int, int]:
    """A whole number of controls, or the least and the most."""
    if isinstance(ratio, Real) and 0 < float(ratio) < 1:
        raise SpecError(
            f"{name} is {ratio}, but counts whole controls. For {round(1 / float(ratio))} treated "
            f"units for each control, use OptimalMatch(ratio={round(1 / float(ratio))}, "
            "estimand='ATC')."
        )
    if not isinstance(ratio, tuple | list):
        return whole(name, ratio)
    if len(ends := [whole(name, end) for end in ratio]) != 2 or ends[0] > ends[1]:
        raise SpecError(f"{name} must be one number or (low, high), not {ratio!r}.")
    return ends[0] if ends[0] == ends[1] else (ends[0], ends[1])


def degrees_of(owner: str, low: float, high: float | None) -> tuple[int, int, int, int]:
    """For sets of `low` to `high` controls for each treated item."""
    least, most = low or 1 / MANY, high or MANY
    ends = np.r_[
        np.ceil([least - 1e-9, 1 / most - 1e-9]), np.floor([most + 1e-9, 1 / least + 1e-3])
    ]
    a, c, b, d = (int(np.clip(end, 1, MANY)) for end in ends)
    if a > b or c > d:
        raise SpecError(
            f"{owner}: no set has from {low} to {high} controls for each treated unit. Widen "
            "min_controls or max_controls."
        )
    return a, b, c, d


@dataclass(frozen=True, eq=False)
class Goal:
    """`cost` is to be least. `sign` times it is the value as the user gave it."""

    cost: Expression
    sign: int = 1


@dataclass(frozen=True, eq=False)
class Rule:
    """A pair whose `gauge` exceeds `width` pays `fine`, which may be inf."""

    gauge: Metric
    width: float
    fine: float


@dataclass(frozen=True, eq=False)
class Nest:
    """The design for the members of each pair of clusters, and how its results count."""

    units: Design
    pair_units: bool = True
    bonus: float = 0
    score: str | Callable[[Any], float] | None = None
    myopic: bool = False
    overall: tuple[Constraint, ...] = ()
    """Constraints on the members of the whole match."""


@dataclass(frozen=True, eq=False)
class Scores:
    """What pairs of the clusters `among` cost beyond their distance: `metric`, plus `offset`."""

    metric: Metric
    among: Ints
    offset: float = 0.0
    """Metrics are never negative, but scores may be."""
    typical: Metric | None = None
    """The scores to take quantiles of, if not these."""
