"""Making "optimal" mean the same whatever the scale of the costs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.solution import Solution

# Solvers' tolerances are absolute, near 1e-6. A typical cost, and the objective, are brought to
# about this size, but no cost beyond the second.
_TYPICAL, _LARGEST = 2.0**10, 2.0**40
# An objective this large leaves those tolerances under 1e-7 of it.
_LARGE_ENOUGH = 20.0
# A linear program whose typical cost is in this range stays as it is.
_TAME = (0.25, 2.0**20)


def scale_free(solve: Callable[[LinearProgram], Solution], program: LinearProgram) -> Solution:
    """`solve` the program with its costs scaled by a power of two, and scale the result back."""
    sizes = np.abs(program.cost[program.cost != 0])
    if not len(sizes):
        return solve(program)
    typical, most, integer = float(np.median(sizes)), _LARGEST / sizes.max(), program.integer.any()
    whole = program.integer[program.cost != 0].all() and (sizes == np.rint(sizes)).all()
    if (whole and most > 2**10) or (not integer and _TAME[0] <= typical <= _TAME[1]):
        return solve(program)
    factor = 0.0
    wanted = _TYPICAL / typical
    while (new := 2.0 ** np.floor(np.log2(min(wanted, most)))) > factor:
        factor, solution = new, solve(program.replace(cost=program.cost * new))
        if solution.x is None or solution.status != "optimal":
            break
        if 0 < (size := float(np.abs(program.cost) @ np.abs(solution.x))) < _LARGE_ENOUGH / factor:
            wanted = _TYPICAL / size
    found = {name: getattr(solution, name) for name in ("objective", "bound", "duals")}
    return replace(solution, **{k: v / factor for k, v in found.items() if v is not None})
