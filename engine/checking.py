"""The check that every match passes before it is returned."""

import itertools
from collections.abc import Iterator

import numpy as np

from matchwright.engine.level import Level
from matchwright.engine.matched import Matched, Result
from matchwright.engine.protocols import Formulation
from matchwright.solvers.errors import SolverError


def verify(formulation: Formulation, level: Level, result: Result) -> None:
    """Raise unless the result is a well-formed match that satisfies the design."""
    faults = [
        fault
        for stage, _ in formulation.stages(level)
        for fault in _malformed(stage, result.layers[stage.depth])
    ]
    faults = faults or list(
        itertools.islice(formulation.audit(level, result.layers, np.arange(len(level))), 5)
    )
    if faults:
        raise SolverError(
            f"The match that was found fails its check, and is withheld: {'; '.join(faults)}. "
            "This is a fault in the backend, a custom constraint or matchwright: please report it."
        )


def _malformed(level: Level, matched: Matched) -> Iterator[str]:
    items = matched.items
    if not len(items) or items[0] < 0 or items[-1] >= len(level) or (np.diff(items) <= 0).any():
        yield f"the matched {level.noun} are none, repeated or unknown"
    elif not np.isin(np.r_[matched.treated, matched.control], items).all():
        yield f"some paired {level.noun} are not in the match"
    elif np.isinf(matched.distance).any():
        yield f"a forbidden pair of {level.noun} is used"
    elif not level.has_treatment:
        return
    elif not all(len(side) for side in matched.sides(level.treated)):
        yield f"one group has no matched {level.noun}"
    elif not level.treated[matched.treated].all() or level.treated[matched.control].any():
        yield f"some pairs of {level.noun} do not join a treated and a control"


def set_faults(level: Level, matched: Matched, ratio: int) -> Iterator[str]:
    """Violations of "each treated item has `ratio` controls, and no control is shared"."""
    cases, controls = matched.sides(level.treated)
    if not np.array_equal(np.sort(matched.treated), np.repeat(cases, ratio)):
        yield f"not all treated {level.noun} have {ratio} control(s)"
    if not np.array_equal(np.sort(matched.control), controls):
        yield f"not all control {level.noun} are used exactly once"
