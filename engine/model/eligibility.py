"""The items that a design may match, once its constraints have left some out beforehand."""

from collections.abc import Iterable

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.model.protocols import Constraint
from matchwright.solvers.arrays import Bools


def eligible(constraints: Iterable[Constraint], level: Level) -> Bools:
    """Return, for each item of `level`, whether none of the constraints excludes it."""
    kept = np.ones(len(level), dtype=bool)
    for constraint in constraints:
        if (excluded := constraint.excluded(level)) is not None:
            kept &= ~excluded
    return kept
