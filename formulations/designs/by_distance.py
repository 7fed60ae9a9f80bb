"""What the designs that minimize a total distance share."""

from dataclasses import dataclass
from typing import Any

from matchwright.engine.arguments import number, whole
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.expressions import Expression
from matchwright.engine.model.model import Model
from matchwright.engine.model.parts import ratio_range
from matchwright.engine.model.protocols import Constraints
from matchwright.engine.model.spec import Spec
from matchwright.formulations.formulation import Formulation, require_distance
from matchwright.solvers.errors import SpecError


@dataclass(frozen=True)
class Quantile(Spec):
    """A `penalty` given as a quantile of the distances between treated units and controls.

    It saves knowing the distance's scale: a treated unit is left out if pairing it would cost more
    than that quantile.

    Parameters
    ----------
    q : float
        The quantile, from 0 to 1.
    """

    q: float

    def __post_init__(self) -> None:
        if number("Quantile: q", self.q) > 1:
            raise SpecError(f"Quantile: q is {self.q}. Use a share from 0 to 1, such as 0.75.")
        self._set(q=float(self.q))


class ByDistance(Formulation):
    """A formulation that minimizes a total distance.

    As the `clusters` of a `Multilevel`, its distance may be None.
    """

    distance: Distance | None
    constraints: Constraints
    objective_words = "the total distance, with any penalties"

    def __post_init__(self) -> None:
        require_distance(type(self).__name__, self.distance, optional=True)
        self._set(constraints=self.listed_constraints)


def with_penalty(model: Model, penalty: float | Quantile) -> Expression:
    """Return the total distance, plus `penalty` for each treated item that is left out."""
    pairs, treated = model.paired, model.treated
    each = pairs.quantile(penalty.q) if isinstance(penalty, Quantile) else penalty
    return pairs.distance + each * (treated.available - treated.count)


def checked_exclusion(owner: str, penalty: Any, n_pairs: Any) -> dict[str, Any]:
    """Return the validated fields `penalty` and `n_pairs`. Errors name the design `owner`."""
    if penalty is not None and n_pairs is not None:
        raise SpecError(f"{owner}: n_pairs fixes the count, so a penalty has no effect. Give one.")
    if not isinstance(penalty, Quantile | None):
        penalty = number(f"{owner}: penalty", penalty)
    return {
        "penalty": penalty,
        "n_pairs": None if n_pairs is None else whole(f"{owner}: n_pairs", n_pairs),
    }


def checked_ratio(owner: str, ratio: Any, n_controls: Any) -> dict[str, Any]:
    """Return the validated fields `ratio` and `n_controls`. Errors name the design `owner`."""
    checked = ratio_range(f"{owner}: ratio", ratio)
    if n_controls is None:
        return {"ratio": checked}
    if not isinstance(ratio, tuple | list):
        raise SpecError(f"{owner}: n_controls needs a range, such as ratio=(1, 3).")
    ends = checked if isinstance(checked, tuple) else (checked, checked)
    return {"ratio": ends, "n_controls": whole(f"{owner}: n_controls", n_controls)}


def count_controls(model: Model, ratio: int | tuple[int, int], n_controls: int | None) -> None:
    """Require `n_controls` controls in all or, if only the ratio varies, as many as possible."""
    if n_controls is not None:
        model.add(model.controls.count == n_controls)
    elif isinstance(ratio, tuple):
        model.maximize(model.controls.count)
