"""Full matching as a flow: where to start, and how to spread partners evenly at no cost."""

from dataclasses import replace

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, ranks_within
from matchwright.solvers.problems.network import FlowNetwork
from matchwright.solvers.run import Run


def even_flow(network: FlowNetwork, x: Floats, sizes: Ints, run: Run) -> Floats:
    """The feasible flow with the least sum of squared degrees; `x` is any feasible one.

    Arc k, for each of `sizes`, carries the degrees of `sizes[k]` items. It becomes parallel arcs
    of rising cost, one for each further partner that all of those items take.
    """
    n, nodes, spare = len(sizes), len(network.supply), network.above_lower()
    ends, room = np.r_[network.tails[n:], network.heads[n:]], np.tile(network.capacity[n:], 2)
    reach = np.bincount(ends, room, nodes)[np.minimum(network.tails[:n], network.heads[:n])]
    largest = np.ceil(x[:n] / sizes).max() * sizes
    extra = np.minimum(np.minimum(reach, largest), network.capacity[:n]) - network.lower[:n]
    steps = np.repeat(np.arange(n), np.ceil(extra / sizes).astype(np.int64))
    step, pairs = ranks_within(steps), n + np.flatnonzero(spare.capacity[n:])
    arcs = np.r_[steps, pairs]
    convex = FlowNetwork(
        network.tails[arcs],
        network.heads[arcs],
        np.r_[2 * (network.lower[steps] // sizes[steps] + step) + 1, np.zeros(len(pairs))],
        np.r_[np.minimum(sizes[steps], extra[steps] - step * sizes[steps]), spare.capacity[pairs]],
        spare.supply,
    )
    flow = replace(run, backend=None).solve_flow(convex).x
    assert flow is not None, "x is feasible"
    return (network.lower + np.bincount(arcs, flow, len(x))).astype(np.float64)


def covering_start(network: FlowNetwork, own: int, cases: int) -> tuple[Floats, Floats]:
    """For a full match, the flow and duals in which the larger group all take their nearest.

    The first `own` arcs carry the degrees of the controls, then of the `cases`.
    """
    tails, heads, cost = network.tails[own:], network.heads[own:], network.cost[own:]
    by_controls = 2 * cases <= own
    askers, nearest = heads if by_controls else tails, np.full(own + 1, np.inf)
    usable = network.capacity[own:] > 0
    np.minimum.at(nearest, askers[usable], cost[usable])
    arcs, best = np.full(own, -1), np.flatnonzero(usable & (cost == nearest[askers]))
    arcs[askers[best]] = best
    arcs, x = arcs[arcs >= 0], np.zeros(len(tails))
    x[arcs] = np.roll(network.lower[:own], cases)[askers[arcs]]
    degrees = np.bincount(tails, x, own) + np.bincount(heads, x, own)
    duals = np.where(nearest < np.inf, nearest, 0.0) * (-1 if by_controls else 1)
    return np.r_[np.roll(degrees, -cases), x], duals
