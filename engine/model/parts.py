"""The records that a model is made of: its shape, goals, rules on pairs and nesting."""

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
"""A number of partners that stands for no limit."""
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
    | `sets`       | sets with a single member of one group, within `degrees`       |
    | `neighbors`  | `k` neighbours for each item of the groups `seekers`           |
    | `one group`  | pairs before any treatment                                     |
    """

    kind: str
    ratio: int | None = None
    degrees: tuple[int, int, int, int] | None = None
    """The least and most partners of a treated item, then of a control."""
    k: int = 1
    seekers: tuple[bool, ...] = ()
    """The groups that are given neighbours: True for the treated, and False for the controls."""
    in_sets: bool = False
    """Whether the items of several groups are then put in sets."""

    @property
    def paired(self) -> bool:
        """Whether the pairs are chosen together with the items, and not afterwards or never."""
        return self.kind not in ("units", "groups")


def ratio_range(name: str, ratio: Any) -> int | tuple[int, int]:
    """Validate a ratio, and return a whole number of controls, or the least and the most."""
    if isinstance(ratio, Real) and 0 < float(ratio) < 1:
        raise SpecError(
            f"{name} is {ratio}, but counts whole controls. For {round(1 / float(ratio))} treated "
            f"units for each control, use OptimalMatch(ratio={round(1 / float(ratio))}, "
            "estimand='ATC')."
        )
    if not isinstance(ratio, tuple | list):
        return whole(name, ratio)
    ends = [whole(name, end) for end in ratio]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise SpecError(f"{name} must be one number or (low, high), not {ratio!r}.")
    return ends[0] if ends[0] == ends[1] else (ends[0], ends[1])


def degrees_of(owner: str, low: float, high: float | None) -> tuple[int, int, int, int]:
    """Return `Shape.degrees` for sets that have `low` to `high` controls for each treated item."""
    least = low or 1 / MANY
    most = high or MANY

    def clipped(count: float) -> int:
        return int(np.clip(count, 1, MANY))

    fewest_controls = clipped(np.ceil(least - 1e-9))
    most_controls = clipped(np.floor(most + 1e-9))
    fewest_treated = clipped(np.ceil(1 / most - 1e-9))
    # The wider tolerance lets a rounded 0.33334 stand for one control to three treated items.
    most_treated = clipped(np.floor(1 / least + 1e-3))
    if fewest_controls > most_controls or fewest_treated > most_treated:
        raise SpecError(
            f"{owner}: no set has from {low} to {high} controls for each treated unit. Widen "
            "min_controls or max_controls."
        )
    return fewest_controls, most_controls, fewest_treated, most_treated


@dataclass(frozen=True, eq=False)
class Goal:
    """A `cost` to minimize. `sign` times the cost is the quantity as the design gave it."""

    cost: Expression
    sign: int = 1


@dataclass(frozen=True, eq=False)
class Rule:
    """A rule on pairs: one whose `gauge` exceeds `width` costs a penalty, or inf if forbidden."""

    gauge: Metric
    width: float
    penalty: float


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
    """What the matches within pairs of clusters add to those pairs' distances.

    A pair of the clusters `among` costs its value under `metric`, plus `offset`.
    """

    metric: Metric
    among: Ints
    offset: float = 0.0
    """A shift that allows negative scores, since a metric is never negative."""
    typical: Metric | None = None
    """The scores that `Pairs.quantile` uses, where they differ from `metric`."""
