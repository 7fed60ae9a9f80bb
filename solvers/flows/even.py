"""Two steps for full matching as a flow: a warm start, and a tie-break toward even sets.

A full match is a minimum-cost edge cover. With tied distances it has many optima, and those with
very unequal sets give noisier estimates. So among the optimal flows we

    minimize    sum over items of (number of partners) ** 2,

which is a convex-cost flow, solved as a min-cost flow on parallel arcs.
"""

from dataclasses import replace

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, ranks_within
from matchwright.solvers.problems.network import FlowNetwork
from matchwright.solvers.run import Run


def even_flow(network: FlowNetwork, x: Floats, sizes: Ints, run: Run) -> Floats:
    """Return the feasible flow with the least sum of squared degrees, given any feasible `x`.

    The network's first `len(sizes)` arcs carry degrees: arc k carries the total of `sizes[k]`
    identical items. It is replaced by parallel arcs of rising cost, one for each further partner
    that all of those items take.
    """
    n, nodes = len(sizes), len(network.supply)
    spare = network.above_lower()
    # No degree need exceed what the item's pairs can carry, or the largest degree in `x`.
    ends = np.r_[network.tails[n:], network.heads[n:]]
    room = np.tile(network.capacity[n:], 2)
    reach = np.bincount(ends, room, nodes)[np.minimum(network.tails[:n], network.heads[:n])]
    largest = np.ceil(x[:n] / sizes).max() * sizes
    extra = np.minimum(np.minimum(reach, largest), network.capacity[:n]) - network.lower[:n]
    steps = np.repeat(np.arange(n), np.ceil(extra / sizes).astype(np.int64))
    step = ranks_within(steps)
    pairs = n + np.flatnonzero(spare.capacity[n:])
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


def covering_start(network: FlowNetwork, first_pair: int, n_treated: int) -> tuple[Floats, Floats]:
    """Return a flow and duals in which each item of the larger group takes its nearest partner.

    The arcs before `first_pair` carry the degrees of the controls, then of the treated items.
    """
    n = first_pair
    tails, heads, cost = network.tails[n:], network.heads[n:], network.cost[n:]
    by_controls = 2 * n_treated <= n
    askers = heads if by_controls else tails
    usable = network.capacity[n:] > 0
    nearest = np.full(n + 1, np.inf)
    np.minimum.at(nearest, askers[usable], cost[usable])
    cheapest = np.flatnonzero(usable & (cost == nearest[askers]))
    arcs = np.full(n, -1)
    arcs[askers[cheapest]] = cheapest
    arcs = arcs[arcs >= 0]
    x = np.zeros(len(tails))
    x[arcs] = np.roll(network.lower[:n], n_treated)[askers[arcs]]
    degrees = np.bincount(tails, x, n) + np.bincount(heads, x, n)
    duals = np.where(nearest < np.inf, nearest, 0.0)
    return np.r_[np.roll(degrees, -n_treated), x], -duals if by_controls else duals
