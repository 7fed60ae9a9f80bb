"""The closest pairs under side constraints of any kind, without a variable for each pair."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from matchwright.solvers.flows.problem import PairProblem, PairSolution
from matchwright.solvers.lagrangian.line_search import closest_on_line
from matchwright.solvers.lagrangian.search import Start, closest_under, total_cost, with_bound
from matchwright.solvers.outcome import Outcome, solved, unknown
from matchwright.solvers.problems.rows import MeanGaps, Requirement, Rows, stack
from matchwright.solvers.run import Run

_LAZY_ROUNDS = 20


def can_price(problem: PairProblem, needs: Sequence[Requirement]) -> bool:
    """Return whether `needs` are linear, which weighted means are only if all treated stay."""
    return problem.penalty is None or not any(isinstance(need, MeanGaps) for need in needs)


def closest_pairs(
    problem: PairProblem, needs: Sequence[Requirement], run: Run, start: Start = lambda: None
) -> Outcome[PairSolution]:
    """Return the closest pairs found that meet `needs`, for which `can_price` must hold.

    Lazy rows are added as they are violated. If no match is found, that of `start` is returned.
    """
    blocks = _listed(problem, needs)
    for _ in range(_LAZY_ROUNDS):
        outcome = closest_under(problem, stack(blocks, len(problem.strata)), run, start)
        if not outcome.is_solved:
            return outcome.map(lambda found: found.pairs)
        pairs = outcome.solution.pairs
        items = np.union1d(pairs.treated, pairs.control)
        cuts = [need(items) for need in needs if callable(need)]
        if not any(cuts):
            return solved(pairs)
        blocks += [cut for cut in cuts if cut is not None]
    if (known := start()) is None:
        return unknown()
    bound = None if pairs.slack is None else total_cost(problem, pairs) - pairs.slack
    return solved(with_bound(problem, known, bound))


def closest_by_sweeps(
    problem: PairProblem, needs: Sequence[Requirement], run: Run, start: Start
) -> Outcome[PairSolution]:
    """Do what `closest_pairs` does, for a problem that suits `closest_on_line`."""
    rows = stack(_listed(problem, needs), len(problem.strata))
    return closest_on_line(problem, rows, [need for need in needs if callable(need)], start(), run)


def _listed(problem: PairProblem, needs: Sequence[Requirement]) -> list[Rows]:
    """Return the rows of all the requirements that are not lazy."""
    blocks = [need for need in needs if isinstance(need, Rows)]
    gaps = (need for need in needs if isinstance(need, MeanGaps))
    return blocks + [own.around(problem.treated, problem.controls) for own in gaps]


def keeps(problem: PairProblem, needs: Sequence[Requirement], pairs: PairSolution) -> bool:
    """Return whether the items of `pairs` meet `needs`, for which `can_price` must hold."""
    items = np.union1d(pairs.treated, pairs.control)
    chosen = np.zeros(len(problem.strata), bool)
    chosen[items] = True
    size = len(np.unique(pairs.treated))
    if not size or not all(rows.hold(chosen, size) for rows in _listed(problem, needs)):
        return False
    return not any(need(items) for need in needs if callable(need))


def of_size(problem: PairProblem, size: int) -> PairProblem:
    """Return the problem with the number of treated items fixed."""
    if size == len(problem.treated):
        return replace(problem, penalty=None, least=0, most=None)
    return replace(problem, penalty=0.0, least=size, most=size)
