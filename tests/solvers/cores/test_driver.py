"""The driver's stopping rules, on a search whose progress is scripted."""

import numpy as np
import pytest

from matchwright.solvers.cores.driver import SMALL, STANDARD, THOROUGH, CoreSearch, search_cores
from matchwright.solvers.kernels import clock
from matchwright.solvers.run import Run

NONE = np.inf
SLOWLY_CLOSING = [130, 120, 110, 104, 100.01, 100.001, 100]


class Scripted(CoreSearch):
    """Its bound is 100, and its cost after each round is given."""

    budget = STANDARD

    def __init__(self, costs):
        self.costs = costs
        self.rounds = []

    def relax(self, run):
        self.bound = 100.0

    def solve_core(self, current, run):
        self.rounds.append(current)
        self.cost = self.costs[current.number]


@pytest.mark.parametrize(
    ("costs", "budget", "limits", "expected"),
    [
        (SLOWLY_CLOSING, STANDARD, {}, 2),
        (SLOWLY_CLOSING, THOROUGH, {}, 3),
        ([100.01, 100], STANDARD, {}, 1),
        ([100.01, 100.001, 100], SMALL, {}, 2),
        ([NONE] * 9, STANDARD, {}, 4),
        ([NONE, NONE, 130, 120], STANDARD, {}, 3),
        (SLOWLY_CLOSING, STANDARD, {"gap": 0.05}, 4),
        (SLOWLY_CLOSING, STANDARD, {"gap": 0.5}, 1),
        (SLOWLY_CLOSING, STANDARD, {"gap": 0.0}, 7),
        (SLOWLY_CLOSING, STANDARD, {"time_limit": 600}, 7),
    ],
)
def test_the_rounds_end_at_the_budget_or_at_the_limit_asked_for(costs, budget, limits, expected):
    search = Scripted(costs)
    search.budget = budget
    search_cores(search, Run(**limits))
    assert len(search.rounds) == expected


def test_no_round_starts_after_the_deadline():
    search = Scripted(SLOWLY_CLOSING)
    search_cores(search, Run(gap=0.0, deadline=clock() - 1))
    assert search.rounds == []


def test_an_interrupt_ends_the_search_with_its_best_solution():
    search, run = Scripted(SLOWLY_CLOSING), Run(gap=0.0)
    run.listener = lambda cost, bound: run.interrupted.set()
    search_cores(search, run)
    assert (search.cost, search.slack) == (130, 30)
