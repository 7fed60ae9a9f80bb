"""The built-in min-cost flow solver: successive shortest paths, with warm starts.

    minimize    cost @ x
    subject to  (flow out of v) - (flow into v) = supply[v]   for each node v,
                lower <= x <= capacity.

The kernels are in augment.py. Other solvers' flows pass through here too, to become exactly optimal
for the unrounded costs and to get their duals.
"""

from collections.abc import Callable

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, dot
from matchwright.solvers.problems.network import FlowNetwork
from matchwright.solvers.problems.solution import Solution

# A node that demands over this share of the flow is a sink, which any search reaches quickly.
_SINK = 0.001


def shortest_paths(
    network: FlowNetwork,
    start: np.ndarray | None = None,
    budget: int = 2**62,
    duals: Floats | None = None,
) -> Solution:
    """Return the optimal flow and its duals, or "unknown" after scanning `budget` arcs.

    Any `start` and any `duals` are allowed, and good ones keep the paths short. If `start` is
    already optimal, only its duals remain to be found.
    """
    from matchwright.solvers.flows import augment as kernels

    tails, heads, cost = network.tails, network.heads, network.cost
    starts = np.zeros(len(network.supply) + 2, np.int64)
    slots = np.empty(2 * len(tails), np.int64)
    kernels.adjacency(tails, heads, starts, slots)
    capacity = network.capacity - network.lower
    flow = np.zeros(len(tails), np.int64)
    potential = np.zeros(len(network.supply))
    if duals is not None:
        potential -= duals
    state = (starts, slots, tails, heads, cost, capacity, flow, potential)
    if start is not None:
        flow[:] = np.clip(np.rint(start) - network.lower, 0, capacity)
    if start is not None and duals is None:
        kernels.settle(*state, 300 * len(slots))
    flow[:] = _complementary(network, flow, potential)
    excess = network.excess(flow + network.lower)
    total = excess[excess > 0].sum()
    demands = np.where(-excess > _SINK * total, 0, -excess)
    if start is None and 0 < 2 * demands[demands > 0].sum() < total:
        # A search from each sender would cross the whole network to reach the few small demands.
        # So those search for a sender first, on the reversed network.
        potential *= -1
        kernels.augment(
            starts, slots ^ 1, heads, tails, cost, capacity, flow, potential, demands, budget // 2
        )
        potential *= -1
        excess = network.excess(flow + network.lower)
    status = kernels.augment(*state, excess, budget)
    if status != kernels.SOLVED:
        return Solution("infeasible" if status == kernels.INFEASIBLE else "unknown")
    x = (flow + network.lower).astype(np.float64)
    return Solution("optimal", x, dot(cost, x), duals=-potential)


def _complementary(network: FlowNetwork, flow: Ints, potential: Floats) -> Ints:
    """Return `flow` with the arcs of negative reduced cost filled, and of positive cost emptied.

    Flows are counted above the lower bounds. Within rounding of zero, an arc keeps its flow.
    """
    at_tail, at_head = potential[network.tails], potential[network.heads]
    reduced = network.cost + at_tail - at_head
    noise = 4e-16 * (np.abs(network.cost) + np.abs(at_tail) + np.abs(at_head))
    full = network.capacity - network.lower
    return np.where(reduced < -noise, full, np.where(reduced > noise, 0, flow))


def solve_rounded(
    network: FlowNetwork, solve: Callable[[FlowNetwork, Ints], np.ndarray | None], largest: float
) -> Solution:
    """Solve with a library that needs whole costs up to `largest`, and no lower bounds.

    `solve(network, costs)` returns a flow, or None if the network is infeasible. That flow is then
    made optimal for the unrounded costs.
    """
    peak = np.abs(network.cost).max(initial=0.0)
    exact = peak <= largest and (network.cost == np.rint(network.cost)).all()
    scale = 1.0 if exact else 2.0 ** np.floor(np.log2(largest) - np.log2(peak))
    flow = solve(network.above_lower(), np.rint(network.cost * scale).astype(np.int64))
    if flow is None:
        return Solution("infeasible")
    return shortest_paths(network, flow + network.lower)
