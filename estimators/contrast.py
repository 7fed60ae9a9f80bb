"""Any match as a weighted contrast of outcomes."""

from dataclasses import dataclass

import numpy as np

from matchwright.engine.match import Match
from matchwright.engine.matched import Shared
from matchwright.engine.sets import labels_and_weights
from matchwright.estimators.sample import absent, missing_error
from matchwright.solvers.arrays import Bools, Floats, Ints
from matchwright.solvers.errors import DataError


@dataclass(frozen=True, eq=False)
class Contrast:
    """The effect is averaged over the `focal` units; `uses` counts a unit's service as a match."""

    units: Ints
    treated: Bools
    focal: Bools
    uses: Floats
    sets: Ints | None
    """The outermost matched sets, where there are any."""
    clusters: Ints | None
    shared: Shared | None
    notes: list[str]

    @staticmethod
    def of(match: Match, names: list[str], drop: bool) -> "Contrast":
        study, layers = match.study, match._layers
        level, matched = study.level(), layers[0]
        units, treated = matched.items, level.treated[matched.items]
        keep = ~absent(study, units, names)
        if not keep.all() and not drop:
            remedy = "Fill them in, or pass missing='drop' to leave those rows out."
            raise missing_error(study, units[~keep], names, remedy)
        gaps, shared, sets = int((~keep).sum()), None, None
        if isinstance(matched, Shared):
            shared = matched.among(keep)
            keep = np.isin(units, shared.items)
            focal, uses = shared.roles()
        else:
            labels, weights = labels_and_weights(level, layers)
            weights = _rebalanced(np.maximum(labels[units], 0), treated, weights[units], keep)
            keep = weights > 0
            focal, uses = treated[keep], (weights * ~treated)[keep]
            uses *= focal.sum() / (uses.sum() or 1.0)
            top = study._levels[len(layers) - 1]
            if len(layers[-1].treated):
                sets = _dense(labels_and_weights(top, layers)[0][top.owner[units[keep]]])
        if not keep.any():
            raise DataError("No matched unit with an outcome has a partner with one. Fill them in.")
        notes = [
            f"{gaps:,} rows with missing values are left out, and with them "
            f"{(~keep).sum() - gaps:,} partners."
        ]
        clusters = _dense(study.level("cluster").owner[units[keep]]) if study.cluster else None
        return Contrast(
            units[keep], treated[keep], focal, uses, sets, clusters, shared, notes * (gaps > 0)
        )

    @property
    def weights(self) -> Floats:
        """The uncorrected estimate is these times the outcomes."""
        return np.where(self.treated, 1, -1) * (self.focal + self.uses) / self.focal.sum()


def _dense(codes: Ints) -> Ints:
    return np.unique(codes, return_inverse=True)[1]


def _rebalanced(sets: Ints, treated: Bools, weights: Floats, keep: Bools) -> Floats:
    """The weights of those kept, with each set's controls shrunk as its treated units are."""
    cases, controls = (
        (np.bincount(sets, weights * (side & keep)) / np.bincount(sets, weights * side))[sets]
        for side in (treated, ~treated)
    )
    factor = np.where(treated, 1.0, cases / np.where(controls > 0, controls, 1.0))
    return weights * factor * (keep & (controls > 0))
