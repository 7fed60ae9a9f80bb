"""A start for flows whose controls drain through categories.

A shortest path that enters a full category must look at all its members. So the categories' prices
are found roughly first, on flows in which no category is ever full.
"""

import numpy as np

from matchwright.solvers.arrays import Floats
from matchwright.solvers.flows.paths import shortest_paths
from matchwright.solvers.flows.problem import RESOLUTION
from matchwright.solvers.problems.network import FlowNetwork

_ROUNDS, _ARCS_SEEN = 20, 6
# A price's step, in typical distances, grows while its category errs to one side, and then shrinks.
_FIRST_STEP, _GROW, _SHRINK = 0.03 / RESOLUTION, 1.4, 0.5


def priced_start(
    network: FlowNetwork, own: int, sink: int, duals: Floats | None
) -> tuple[Floats | None, Floats | None]:
    """A flow and duals; Nones if even that is slow.

    Nodes before `sink` are items, and those after it categories. The first `own` arcs are not
    pairs.
    """
    tails, heads, n = network.tails, network.heads, len(network.supply)
    inner = (tails > sink) & (np.arange(len(tails)) < own)
    supply = np.r_[network.supply[:sink], -network.supply[:sink].sum()]
    plain = FlowNetwork(
        tails[~inner], np.minimum(heads[~inner], sink), 0.0, network.capacity[~inner], supply,
        network.lower[~inner],
    )  # fmt: skip
    category, senders = np.arange(n) > sink, np.flatnonzero(supply > 0)
    prices = np.zeros(n) if duals is None else (duals - duals[sink]) * category
    steps, last, x = np.full(n, _FIRST_STEP), np.zeros(n), np.zeros(len(tails))
    for _ in range(_ROUNDS):
        prices = np.rint(prices + steps * last)
        cost, start = network.cost + prices[heads], np.zeros(sink + 1)
        start[tails[:own][~inner[:own]]] = cost[:own][~inner[:own]]
        start[senders] = min(start.min(), 0.0)
        found = shortest_paths(
            plain.replace(cost=cost[~inner]), None, _ARCS_SEEN * len(tails), start
        )
        if found.x is None or found.duals is None:
            return None, None
        reduced = (cost - prices[tails])[inner]
        x[~inner], own_duals = found.x, found.duals - found.duals[sink]
        x[inner] = np.where(reduced < 0, network.capacity[inner], network.lower[inner])
        signs = np.sign(network.excess(x)) * category
        steps *= np.where(signs * last > 0, _GROW, np.where(signs * last < 0, _SHRINK, 1.0))
        last = signs
    return x, np.r_[own_duals, prices[sink + 1 :]]
