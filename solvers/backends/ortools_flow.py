"""OR-Tools' cost-scaling flow solver."""

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.backends.protocol import Capabilities, Limits
from matchwright.solvers.errors import SolverError
from matchwright.solvers.flows.paths import solve_rounded
from matchwright.solvers.problems.network import FlowNetwork, Problem
from matchwright.solvers.problems.solution import Solution


class OrToolsFlow:
    """OR-Tools' SimpleMinCostFlow: steady on large, tight networks."""

    name = "ortools"
    requires = "ortools"
    capabilities = Capabilities(flow=True, duals=True)

    def solve(self, problem: Problem, limits: Limits | None = None) -> Solution:
        network = self.capabilities.network(self.name, problem)
        # To avoid overflow: OR-Tools multiplies costs by the number of nodes, and sums along paths.
        return solve_rounded(network, _solve, min(2.0**52, 2.0**57 / (len(network.supply) + 1)))


def rough_flow(network: FlowNetwork, step: float) -> Floats | None:
    """Return the optimal flow for costs rounded to multiples of `step`, or None if infeasible."""
    step = max(step, np.abs(network.cost).max(initial=0.0) / 2.0**30)
    flow = _solve(network.above_lower(), np.rint(network.cost / step).astype(np.int64))
    return None if flow is None else flow + network.lower.astype(np.float64)


def _solve(network: FlowNetwork, cost: Ints) -> np.ndarray | None:
    """Return a flow, or None if there is none. Costs that would overflow are made coarser."""
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    while True:
        solver = SimpleMinCostFlow()
        arcs = solver.add_arcs_with_capacity_and_unit_cost(
            network.tails, network.heads, network.capacity, cost
        )
        solver.set_nodes_supplies(np.arange(len(network.supply)), network.supply)
        status = solver.solve().name
        if status == "OPTIMAL":
            return solver.flows(arcs)
        if status == "INFEASIBLE":
            return None
        if status != "BAD_COST_RANGE" or np.abs(cost).max() < 256:
            raise SolverError(f"OR-Tools failed with {status}. Try solver='native'.")
        cost = cost // 256
