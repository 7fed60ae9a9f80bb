"""The closest pairs under requirements on the chosen items, with no variable for each pair."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.lagrangian.search import Start, closest_under
from matchwright.solvers.problems.rows import MeanGaps, Requirement, Rows, stack
from matchwright.solvers.run import Run

_LAZY_ROUNDS = 20


def can_price(problem: PairProblem, needs: Sequence[Requirement]) -> bool:
    """Weighted means are linear only if the treated items are known."""
    return problem.penalty is None or not any(isinstance(need, MeanGaps) for need in needs)


def closest_pairs(
    problem: PairProblem, needs: Sequence[Requirement], run: Run, start: Start = lambda: None
) -> tuple[PairSolution | None, float]:
    """As `closest_under`, for any requirements that `can_price`."""
    n = len(problem.strata)
    blocks = _listed(problem, needs)
    for _ in range(_LAZY_ROUNDS):
        found = closest_under(problem, stack(blocks, n), run, start)
        pairs, bound = found.pairs, found.bound
        if pairs is None:
            break
        items = np.union1d(pairs.treated, pairs.control)
        cuts = [need(items) for need in needs if callable(need)]
        if not any(cuts):
            return pairs, bound
        blocks += [cut for cut in cuts if cut is not None]
    return None, bound


def _listed(problem: PairProblem, needs: Sequence[Requirement]) -> list[Rows]:
    blocks = [need for need in needs if isinstance(need, Rows)]
    gaps = (need for need in needs if isinstance(need, MeanGaps))
    return blocks + [own.around(problem.treated, problem.controls) for own in gaps]


def keeps(problem: PairProblem, needs: Sequence[Requirement], pairs: PairSolution) -> bool:
    """Whether the items of `pairs` meet requirements that `can_price`."""
    items, chosen = np.union1d(pairs.treated, pairs.control), np.zeros(len(problem.strata), bool)
    chosen[items], size = True, len(np.unique(pairs.treated))
    if not size or not all(rows.hold(chosen, size) for rows in _listed(problem, needs)):
        return False
    return not any(need(items) for need in needs if callable(need))


def of_size(problem: PairProblem, size: int) -> PairProblem:
    """The problem with the number of treated items fixed."""
    if size == len(problem.treated):
        return replace(problem, penalty=None, least=0, most=None)
    return replace(problem, penalty=0.0, least=size, most=size)
