"""scipy's dense assignment solver, for networks that are assignments."""

import numpy as np

from matchwright.solvers.arrays import ranks_within
from matchwright.solvers.backends.protocol import Capabilities, Limits
from matchwright.solvers.problems.network import Problem
from matchwright.solvers.problems.solution import Solution


class ScipyAssignment:
    """scipy's linear_sum_assignment: fastest on small dense problems."""

    name = "scipy"
    capabilities = Capabilities(assignment=True)

    def solve(self, problem: Problem, limits: Limits | None = None) -> Solution:
        from scipy.optimize import linear_sum_assignment

        network = self.capabilities.network(self.name, problem)
        to_sink = network.supply[network.heads] < 0
        inner, exits = np.flatnonzero(~to_sink), np.flatnonzero(to_sink)
        sources = np.flatnonzero(network.supply > 0)
        rows = np.repeat(sources, network.supply[sources])
        room = np.minimum(network.capacity[exits], len(rows))
        columns = np.repeat(exits, room)
        optional = ranks_within(columns) >= network.lower[columns]
        if len(rows) > len(columns) or network.lower.sum() > len(rows):
            return Solution("infeasible")
        # The arc from each source to each exit's node, or -1.
        exit_of = np.full(len(network.supply), len(exits))
        exit_of[network.tails[exits]] = np.arange(len(exits))
        arc = np.full((len(sources), len(exits)), -1)
        arc[np.searchsorted(sources, network.tails[inner]), exit_of[network.heads[inner]]] = inner
        arc = arc[np.ix_(np.searchsorted(sources, rows), np.searchsorted(exits, columns))]
        cost = np.where(arc >= 0, network.cost[arc] + network.cost[columns], np.inf)
        if not optional.all():
            # Filler rows take up the spare columns, but none that must be used.
            filler = np.where(optional, 0.0, np.inf)
            cost = np.vstack([cost, np.tile(filler, (len(columns) - len(rows), 1))])
        try:
            chosen = linear_sum_assignment(cost)[1][: len(rows)]
        except ValueError:
            return Solution("infeasible")
        used = np.r_[arc[np.arange(len(rows)), chosen], columns[chosen]]
        x = np.bincount(used, minlength=len(network.tails)).astype(np.float64)
        return Solution("optimal", x, float(network.cost @ x))
