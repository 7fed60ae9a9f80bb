"""networkx's network simplex method: slow, but plain Python that anyone can read."""

import numpy as np

from matchwright.solvers.arrays import Ints
from matchwright.solvers.backends.protocol import Capabilities, Limits
from matchwright.solvers.flows.paths import solve_rounded
from matchwright.solvers.problems.network import FlowNetwork, Problem
from matchwright.solvers.problems.solution import Solution


class NetworkX:
    """networkx's network simplex method, as a reference."""

    name = "networkx"
    requires = "networkx"
    capabilities = Capabilities(flow=True, duals=True)

    def solve(self, problem: Problem, limits: Limits | None = None) -> Solution:
        return solve_rounded(self.capabilities.network(self.name, problem), _solve, 2.0**62)


def _solve(network: FlowNetwork, cost: Ints) -> np.ndarray | None:
    import networkx as nx

    graph = nx.MultiDiGraph()
    for node, supply in enumerate(network.supply.tolist()):
        graph.add_node(node, demand=-supply)
    columns = (network.tails, network.heads, network.capacity, cost)
    arcs = list(zip(*(column.tolist() for column in columns), strict=True))
    for key, (tail, head, capacity, weight) in enumerate(arcs):
        graph.add_edge(tail, head, key, capacity=capacity, weight=weight)
    try:
        _, flow = nx.network_simplex(graph)
    except nx.NetworkXUnfeasible:
        return None
    return np.array([flow[tail][head][key] for key, (tail, head, _, _) in enumerate(arcs)])
