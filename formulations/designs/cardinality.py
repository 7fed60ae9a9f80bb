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
    """Cardinality matching: the largest sample that satisfies the balance constraints.

    The sample is chosen first, and then paired with the least total distance. Treated units may be
    left out, so the effect is on those who are kept, unless a `MeanBalance` has a `target`. In a
    study of several groups, equally many units are taken from each.

    Parameters
    ----------
    constraints : Constraint or list of Constraint
        The balance that is required, such as `MeanBalance` or `FineBalance`.
    distance : Distance, optional
        The distance for pairing the sample. By default it is Mahalanobis on the constrained
        columns.
    ratio : int or None
        The number of controls for each treated unit. None lets the groups have any sizes and forms
        no pairs (profile matching). The objective then counts all matched units, and otherwise
        those of one group, the treated.
    pair : bool
        Whether to pair the sample. If False, the sample alone is returned.
    prefer : {"balance", "distance", None}
        Which of the equally large samples to look for: the one whose constrained means differ least
        relative to their tolerances, the one with the least total distance, or any.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> balance = mw.MeanBalance(["age", "educ", "re75"], tol=0.1)
    >>> mw.solve(mw.Cardinality([balance]), study).n_treated
    185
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
        if self.ratio is not None:
            ratio = ratio_range("Cardinality: ratio", self.ratio)
            self._set(ratio=whole("Cardinality: ratio", ratio))
        lacking = self._unmet_needs()
        if lacking and self.distance is not None:
            raise SpecError(f"Cardinality takes no distance here: {lacking['pairs']}")
        if lacking and self.prefer == "distance":
            raise SpecError(f"Cardinality cannot prefer distance here: {lacking['pairs']}")
        self._set(constraints=constraint_list("Cardinality", self.constraints, **lacking))

    def _unmet_needs(self) -> dict[str, str]:
        """Return what a constraint may need that this design lacks, each with the reason."""
        if self.ratio is None:
            return dict.fromkeys(("pairs", "strata"), "ratio=None forms no pairs. Set a ratio.")
        if not self.pair:
            return {"pairs": "pair=False forms no pairs. Leave pair out."}
        return {}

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
        if self.ratio is None:
            model.maximize(model.treated.count + model.controls.count)
        else:
            model.maximize(model.treated.count)
        if self.prefer is not None:
            model.prefer(model.paired.distance if self.prefer == "distance" else self.prefer)
