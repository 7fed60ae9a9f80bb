"""Formulations that minimize a total distance."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from matchwright.engine.arguments import number, whole
from matchwright.engine.checking import set_faults
from matchwright.engine.distances import Distance
from matchwright.engine.level import Level
from matchwright.engine.matched import Layers, Matched
from matchwright.engine.protocols import Compiled, Constraint
from matchwright.engine.spec import Spec
from matchwright.formulations.plans import Planned, constraint_list
from matchwright.solvers.arrays import Ints
from matchwright.solvers.errors import SpecError
from matchwright.solvers.run import Run

if TYPE_CHECKING:
    from matchwright.formulations.pairs_plan import PairPlan

Constraints = Sequence[Constraint] | Constraint


@dataclass(frozen=True)
class Quantile(Spec):
    """A penalty given as the `q` quantile of the treated-to-control distances."""

    q: float

    def __post_init__(self) -> None:
        if number("Quantile: q", self.q) > 1:
            raise SpecError(f"Quantile: q is {self.q}. Use a share from 0 to 1, such as 0.75.")
        self._set(q=float(self.q))


class ByDistance(Planned):
    """A formulation that minimizes a total distance.

    As the `clusters` of a `Multilevel`, its distance may be None.
    """

    distance: Distance | None
    constraints: Constraints

    def __post_init__(self) -> None:
        name = type(self).__name__
        if not isinstance(self.distance, Distance | None):
            raise SpecError(
                f"{name}: distance must be such as Mahalanobis([...]), not {self.distance!r}."
            )
        self._set(constraints=constraint_list(name, self.constraints))

    @abstractmethod
    def shape(self, level: Level, cases: int, controls: int) -> dict[str, Any]:
        """The fields of its `PairProblem` for these group sizes; a penalty may be a Quantile."""

    def plan(self, level: Level, run: Run) -> "PairPlan":
        if self.distance is None:
            raise SpecError(
                f"{type(self).__name__} needs a distance, such as Mahalanobis([...]). "
                "Only the clusters of a Multilevel can do without."
            )
        return self.plan_for_scores(level, run)

    def plan_for_scores(self, level: Level, run: Run) -> "PairPlan":
        # Imported here because it loads scipy.
        from matchwright.formulations.pairs_plan import PairPlan

        return PairPlan(self, level, run)

    def compile(self, level: Level) -> Compiled:
        run = Run()
        return self.plan(level, run).written_out(run)

    def audit(self, level: Level, layers: Layers, scope: Ints) -> Iterator[str]:
        matched, cases = layers[-1], int(level.treated[scope].sum())
        shape = self.shape(level, cases, len(scope) - cases)
        if "degrees" in shape:
            yield from _star_faults(level, matched, scope, shape["degrees"])
        else:
            yield from set_faults(level, matched, shape.get("ratio", 1))
            count = len(matched.sides(level.treated)[0])
            least = cases if shape.get("penalty") is None else shape.get("least", 0)
            if not max(least, 1) <= count <= (shape.get("most") or cases):
                yield f"{count:,} of the {cases:,} treated {level.noun} are matched"
                return
        yield from self.check(level, matched)


@dataclass(frozen=True)
class OptimalMatch(ByDistance):
    """Every treated unit gets `ratio` controls, with the least total distance."""

    distance: Distance | None
    constraints: Constraints = ()
    ratio: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(ratio=whole("OptimalMatch: ratio", self.ratio))

    def shape(self, level: Level, cases: int, controls: int) -> dict[str, Any]:
        return {"ratio": self.ratio}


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

    def shape(self, level: Level, cases: int, controls: int) -> dict[str, Any]:
        if self.n_pairs is not None:
            return {"penalty": 0.0, "least": self.n_pairs, "most": self.n_pairs}
        least = self.min_pairs
        if isinstance(least, float):
            least = int(np.ceil(least * min(cases, controls) - 1e-9))
        return {"penalty": np.inf if self.penalty is None else self.penalty, "least": least}


@dataclass(frozen=True)
class FullMatch(ByDistance):
    """Every unit is in a set of one treated and some controls, or one control and some treated.

    `min_controls` and `max_controls` limit a set's controls for each treated unit; 0.25 means one
    control for four treated.
    """

    distance: Distance | None
    constraints: Constraints = ()
    min_controls: float = 0
    max_controls: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(min_controls=number("FullMatch: min_controls", self.min_controls))
        if self.max_controls is not None:
            self._set(
                max_controls=number("FullMatch: max_controls", self.max_controls, strict=True)
            )
        degrees = self._degrees(2**40)
        if degrees[0] > degrees[1] or degrees[2] > degrees[3]:
            raise SpecError(
                f"FullMatch: no set has from {self.min_controls} to {self.max_controls} controls "
                "for each treated unit. Widen min_controls or max_controls."
            )

    def _degrees(self, many: int) -> tuple[int, int, int, int]:
        low, high = self.min_controls or 1 / many, self.max_controls or many
        ends = (
            np.ceil(low - 1e-9),
            np.floor(high + 1e-9),
            np.ceil(1 / high - 1e-9),
            np.floor(1 / low + 1e-3),
        )
        a, b, c, d = (int(max(min(end, many), 1)) for end in ends)
        return a, b, c, d

    def shape(self, level: Level, cases: int, controls: int) -> dict[str, Any]:
        return {"degrees": self._degrees(cases + controls)}


def exclusion(owner: str, penalty: Any, n_pairs: Any) -> dict[str, Any]:
    """The validated `penalty` and `n_pairs`."""
    if penalty is not None and n_pairs is not None:
        raise SpecError(f"{owner}: n_pairs fixes the count, so a penalty has no effect. Give one.")
    if not isinstance(penalty, Quantile | None):
        penalty = number(f"{owner}: penalty", penalty)
    return {
        "penalty": penalty,
        "n_pairs": None if n_pairs is None else whole(f"{owner}: n_pairs", n_pairs),
    }


def _star_faults(
    level: Level, matched: Matched, scope: Ints, degrees: Sequence[int]
) -> Iterator[str]:
    if not np.array_equal(np.union1d(matched.treated, matched.control), scope):
        yield f"some {level.noun} are in no set"
    sizes = [np.bincount(side)[side] for side in (matched.treated, matched.control)]
    if (np.minimum(*sizes) > 1).any():
        yield "a set has several treated and several controls"
    for size, low, high in zip(sizes, degrees[0::2], degrees[1::2], strict=True):
        if ((size < low) | (size > high)).any():
            yield "a set is outside min_controls and max_controls"
