"""A warm start for fine and refined balance, by Lagrangian relaxation of the categories.

A category is a hub: a shortest path that enters a full one must scan all its members, which makes
successive shortest paths slow. So the categories' duals are estimated first. Their flow
conservation is relaxed, which leaves a plain assignment in which each control pays the dual of its
category. Each dual then moves by the sign of its category's excess, with a step size of its own
(a subgradient method with Rprop steps).
"""

import numpy as np

from matchwright.solvers.arrays import Bools, Floats
from matchwright.solvers.flows.paths import shortest_paths
from matchwright.solvers.flows.problem import RESOLUTION
from matchwright.solvers.problems.network import FlowNetwork

_ROUNDS = 20
# A round is abandoned once it has scanned this many times as many arcs as the network has.
_SCANS_PER_ARC = 6
# A step starts at 3% of a typical distance. It grows while the category's excess keeps its sign,
# and shrinks when the sign changes.
_FIRST_STEP = 0.03 / RESOLUTION
_GROW, _SHRINK = 1.4, 0.5


def relaxed_start(
    network: FlowNetwork, first_pair: int, sink: int, duals: Floats | None
) -> tuple[Floats | None, Floats | None]:
    """Return a flow and duals to start from, or two Nones if the relaxation is slow as well.

    The nodes before `sink` are items, and those after it are categories. The arcs from `first_pair`
    on are pairs. `duals`, if given, are the first estimate.
    """
    tails, heads, n = network.tails, network.heads, len(network.supply)
    is_category = np.arange(n) > sink
    in_skeleton = np.arange(len(tails)) < first_pair
    from_category = in_skeleton & is_category[tails]
    from_item = in_skeleton & ~from_category
    relaxed = _without_categories(network, ~from_category, sink)
    estimates = np.zeros(n) if duals is None else np.where(is_category, duals - duals[sink], 0.0)
    steps, last_signs = np.full(n, _FIRST_STEP), np.zeros(n)
    x = np.zeros(len(tails))
    for _ in range(_ROUNDS):
        estimates = np.rint(estimates + steps * last_signs)
        cost = network.cost + estimates[heads]
        start = np.zeros(sink + 1)
        start[tails[from_item]] = cost[from_item]
        start[relaxed.supply > 0] = min(start.min(), 0.0)
        found = shortest_paths(
            relaxed.replace(cost=cost[~from_category]), None, _SCANS_PER_ARC * len(tails), start
        )
        if found.x is None or found.duals is None:
            return None, None
        item_duals = found.duals - found.duals[sink]
        x[~from_category] = found.x
        gains = cost < estimates[tails]
        x[from_category] = np.where(gains, network.capacity, network.lower)[from_category]
        signs = np.where(is_category, np.sign(network.excess(x)), 0)
        steps[signs * last_signs > 0] *= _GROW
        steps[signs * last_signs < 0] *= _SHRINK
        last_signs = signs
    return x, np.r_[item_duals, estimates[sink + 1 :]]


def _without_categories(network: FlowNetwork, arcs: Bools, sink: int) -> FlowNetwork:
    """Return the network on these arcs, with every category merged into the sink."""
    return FlowNetwork(
        tails=network.tails[arcs],
        heads=np.minimum(network.heads[arcs], sink),
        cost=0.0,
        capacity=network.capacity[arcs],
        supply=np.r_[network.supply[:sink], -network.supply[:sink].sum()],
        lower=network.lower[arcs],
    )
