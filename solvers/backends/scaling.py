"""Making "optimal" mean the same whatever the scale of the costs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from matchwright.solvers.arrays import Floats
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.solution import Solution

# Solvers' tolerances are absolute, near 1e-6. So a typical cost is scaled to about this size,
_TYPICAL = 2.0**10
# provided that no cost then exceeds this.
_LARGEST = 2.0**40
# With a scaled objective of at least this size, those tolerances are under 1e-7 of it.
_LARGE_ENOUGH = 20.0
# A continuous program whose typical cost is in this range needs no scaling.
_WELL_SCALED = (0.25, 2.0**20)


def scale_free(solve: Callable[[LinearProgram], Solution], program: LinearProgram) -> Solution:
    """Solve the program with its costs scaled by a power of two, and scale the result back.

    If the optimum uses only costs far below the typical one, solve again at a larger scale.
    """
    sizes = np.abs(program.cost[program.cost != 0])
    if not len(sizes) or _is_well_scaled(program, sizes):
        return solve(program)
    largest_factor = _LARGEST / sizes.max()
    wanted = _TYPICAL / float(np.median(sizes))
    factor = 0.0
    while (new := 2.0 ** np.floor(np.log2(min(wanted, largest_factor)))) > factor:
        factor = new
        solution = solve(program.replace(cost=program.cost * factor))
        if solution.x is None or solution.status != "optimal":
            break
        size = float(np.abs(program.cost) @ np.abs(solution.x))
        if 0 < size < _LARGE_ENOUGH / factor:
            wanted = _TYPICAL / size
    found = {name: getattr(solution, name) for name in ("objective", "bound", "duals")}
    return replace(solution, **{k: v / factor for k, v in found.items() if v is not None})


def _is_well_scaled(program: LinearProgram, sizes: Floats) -> bool:
    """Return whether to leave the costs as they are. `sizes` are their non-zero magnitudes."""
    # Solvers prune by an objective that is always a whole number, so such costs are kept.
    whole = program.integer[program.cost != 0].all() and (sizes == np.rint(sizes)).all()
    if whole and _LARGEST / sizes.max() > 2**10:
        return True
    low, high = _WELL_SCALED
    return not program.integer.any() and low <= float(np.median(sizes)) <= high
