"""The built-in flow solver."""

from matchwright.solvers.backends.protocol import Capabilities, Limits
from matchwright.solvers.flows.paths import shortest_paths
from matchwright.solvers.problems.network import Problem
from matchwright.solvers.problems.solution import Solution


class Native:
    """Successive shortest paths: fastest where controls are plentiful."""

    name = "native"
    capabilities = Capabilities(flow=True, duals=True)

    def solve(self, problem: Problem, limits: Limits | None = None) -> Solution:
        return shortest_paths(self.capabilities.network(self.name, problem))
