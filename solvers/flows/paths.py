"""What all flow backends share: whole-number costs going in, an exact optimum coming out."""

from collections.abc import Callable

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, dot
from matchwright.solvers.problems.network import FlowNetwork
from matchwright.solvers.problems.solution import Solution

# A node that receives over this share of the flow is a sink, and easily reached.
_SINK = 0.001


def shortest_paths(
    network: FlowNetwork,
    start: np.ndarray | None = None,
    budget: int = 2**62,
    duals: Floats | None = None,
) -> Solution:
    """Solve by successive shortest paths, or give up ("unknown") after looking at `budget` arcs.

    From an optimal `start` this only finds the duals; from a nearly optimal one it also mends it.
    Any `duals` to begin from are allowed, and good ones keep the paths short.
    """
    from matchwright.solvers.flows import augment as kernels

    tails, heads, cost = network.tails, network.heads, network.cost
    starts, slots = np.zeros(len(network.supply) + 2, np.int64), np.empty(2 * len(tails), np.int64)
    kernels.adjacency(tails, heads, starts, slots)
    capacity, potential = network.capacity - network.lower, np.zeros(len(network.supply))
    flow = np.zeros(len(tails), np.int64)
    potential -= 0.0 if duals is None else duals
    state = (starts, slots, tails, heads, cost, capacity, flow, potential)
    if start is not None:
        flow[:] = np.clip(np.rint(start) - network.lower, 0, capacity)
    if start is not None and duals is None:
        kernels.settle(*state, 300 * len(slots))
    reduced = cost + potential[tails] - potential[heads]
    # Within rounding of zero, an arc keeps the flow that it has.
    noise = 4e-16 * (np.abs(cost) + np.abs(potential[tails]) + np.abs(potential[heads]))
    flow[:] = np.where(reduced < -noise, capacity, np.where(reduced > noise, 0, flow))
    excess = network.excess(flow + network.lower)
    total = excess[excess > 0].sum()
    wants = np.where(-excess > _SINK * total, 0, -excess)
    if start is None and 0 < 2 * wants[wants > 0].sum() < total:
        # A search would cross the whole network to reach the few nodes that must receive. So
        # these look for a sender first, on the reversed network.
        potential *= -1
        kernels.augment(
            starts, slots ^ 1, heads, tails, cost, capacity, flow, potential, wants, budget // 2
        )
        potential *= -1
        excess = network.excess(flow + network.lower)
    status = kernels.augment(*state, excess, budget)
    if status != kernels.SOLVED:
        return Solution("infeasible" if status == kernels.INFEASIBLE else "unknown")
    x = (flow + network.lower).astype(np.float64)
    return Solution("optimal", x, dot(cost, x), duals=-potential)


def solve_rounded(
    network: FlowNetwork, solve: Callable[[FlowNetwork, Ints], np.ndarray | None], largest: float
) -> Solution:
    """Use `solve`, which takes whole costs up to `largest` and no lower bounds.

    It returns a flow, or None if there is none. The flow is then made optimal for the true costs.
    """
    peak = np.abs(network.cost).max(initial=0.0)
    exact = peak <= largest and (network.cost == np.rint(network.cost)).all()
    scale = 1.0 if exact else 2.0 ** np.floor(np.log2(largest) - np.log2(peak))
    flow = solve(network.above_lower(), np.rint(network.cost * scale).astype(np.int64))
    if flow is None:
        return Solution("infeasible")
    return shortest_paths(network, flow + network.lower)
