"""A start for hard min-cost flows, by Bertsekas's auction algorithm with epsilon-scaling.

Where nearly every control in reach is needed, optimal partners are far apart. Column generation
then takes many rounds, and each moves the duals so far that the next flow is solved from scratch.
An auction never starts again. It keeps a flow that may leave excess at some nodes, and duals y with

    cost(v, w) - y[v] + y[w] >= -epsilon    for every residual arc from v to w.

Nodes with excess push it along their best arcs and raise their duals (bids.py). When no excess is
left, epsilon falls and the next phase begins. A treated item bids only on a short list of controls,
which is renewed when it is used up (shortlists.py).

The result is only a start: the exact flow and the proof are `StagedFlow`'s. So the auction may
leave a few items unmatched, and guess where that saves time.
"""

from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.flows.nearest import NeighborQuery
from matchwright.solvers.flows.problem import RESOLUTION
from matchwright.solvers.flows.shortlists import PairSearch, Shortlists
from matchwright.solvers.problems.network import FlowNetwork
from matchwright.solvers.run import Run

MOST_PARTNERS = 16
"""A treated item with more partners than this would make the lists too long."""
_TYPICAL = 1 / RESOLUTION
"""A typical distance, in units of cost."""
_FIRST_EPSILON, _LAST_EPSILON = 0.1 * _TYPICAL, 6e-4 * _TYPICAL
_FALL = 4
# In the first phase, epsilon grows to this share of the duals' range. In few dimensions or with
# outliers, that range is hundreds of typical distances, and small bids would never cover it.
_SHARE_OF_RANGE = 1 / 30
_LISTED, _LISTED_PER_PARTNER = 28, 4
_HANDED_ON = 10
"""How many unused pairs of each treated item get an arc in the exact flow; half for a control."""

# A node that is left in excess needs a long path in the exact flow, which moves its duals far from
# the auction's. So a phase may leave only one for each so many rounds that it has taken.
_ROUNDS_FOR_ONE_MORE = 25
# Limits on the work: the rounds of one phase, and the arcs scanned for each place in the lists.
_MOST_ROUNDS = 200
_SCANS_IN_ROUND, _SCANS_IN_ALL = 30, 600
# Once under this share of the treated still bid, they may pass their horizons by many epsilons.
# Otherwise each would stop at every used-up list on its way, and take a round for it.
_TAIL, _LEEWAY = 0.01, 100
# Horizons move up with this quantile of the controls' duals: a rise that all share changes nothing.
_COMMON_RISE = 0.1
# A control that lacks a partner offers itself to this many treated items, every so many rounds.
_OFFERS, _ROUNDS_BETWEEN_OFFERS = 6, 3


@dataclass(frozen=True, eq=False)
class Market:
    """A flow problem whose first nodes are the treated items and then the controls."""

    skeleton: FlowNetwork
    """Without lower bounds, and without the pairs. Arc j leaves control j."""
    n_treated: int
    n_controls: int
    most_partners: int
    search: PairSearch
    scale: float
    """The units of cost in a distance of 1."""


@dataclass(frozen=True, eq=False)
class AuctionResult:
    """The `good` pairs of nodes and the `used` ones, the skeleton's flow, and the duals."""

    good: tuple[Ints, Ints]
    used: tuple[Ints, Ints]
    flow: Ints
    duals: Floats


class Auction:
    def __init__(self, market: Market, run: Run) -> None:
        from matchwright.solvers.flows.augment import adjacency

        self._market, self._run = market, run
        skeleton, t = market.skeleton, market.n_treated
        self._treated, self._controls = slice(0, t), slice(t, t + market.n_controls)
        self._starts = np.zeros(len(skeleton.supply) + 2, np.int64)
        self._slots = np.empty(2 * len(skeleton.tails), np.int64)
        adjacency(skeleton.tails, skeleton.heads, self._starts, self._slots)
        self._flow = np.zeros(len(skeleton.tails), np.int64)
        self._excess = skeleton.supply.copy()
        self._duals = np.zeros(len(skeleton.supply))
        length = _LISTED + _LISTED_PER_PARTNER * market.most_partners
        self._lists = Shortlists(t, length, market.most_partners + 2, market.scale, run.seed)
        self._scans_left = _SCANS_IN_ALL * self._lists.controls.size
        self._round = 0
        self._next_offer = np.zeros(market.n_controls, np.int64)

    def solve(self) -> AuctionResult:
        self._raise_idle_controls()
        self._lists.renew(np.arange(self._market.n_treated), self._duals, self._market.search)
        lists = self._lists
        epsilon = np.rint(_FIRST_EPSILON)
        # Every phase's pairs are handed on, because they hold a match even if the last is short.
        pairs = []
        while not self._must_end:
            self._tighten(epsilon)
            epsilon = self._phase(epsilon)
            pairs.append(lists.pairs(lists.used))
            if epsilon <= _LAST_EPSILON:
                break
            epsilon = np.rint(epsilon / _FALL)
        self._next_offer[:] = 0
        self._offer_controls(0.0)
        pairs.append(lists.pairs(lists.best_places(_HANDED_ON, _HANDED_ON // 2, self._duals)))
        self._tighten(0.0)
        tails, heads = np.hstack(pairs)
        return AuctionResult((tails, heads), lists.pairs(lists.used), self._flow, self._duals)

    @property
    def _must_end(self) -> bool:
        return self._scans_left <= 0 or self._run.stopped

    def _tighten(self, epsilon: float) -> None:
        """Restore the condition on reduced costs for a smaller epsilon, by moving flow."""
        lists, skeleton, duals = self._lists, self._market.skeleton, self._duals
        own = duals[self._treated]
        np.minimum(own, lists.best_unused(duals) + epsilon, out=own)
        rows, columns = np.nonzero(lists.used & (lists.values(duals) > own[:, None] + epsilon))
        lists.used[rows, columns] = False
        np.add.at(self._excess, rows, 1)
        np.add.at(self._excess, lists.controls[rows, columns], -1)
        reduced = skeleton.reduced(duals)
        flow = np.where(reduced < -epsilon, skeleton.capacity, self._flow)
        flow[reduced > epsilon] = 0
        self._excess += skeleton.excess(flow) - skeleton.excess(self._flow)
        self._flow = flow

    def _phase(self, epsilon: float) -> float:
        """Bid and renew lists in turn until hardly any excess is left; return the last epsilon."""
        lists, duals = self._lists, self._duals
        before = duals[self._controls].copy()
        risen = 0.0
        in_tail = False
        may_grow = self._round == 0
        for rounds in range(_MOST_ROUNDS):
            leeway = min(_LEEWAY * epsilon, _TYPICAL / 2) if in_tail else 0.0
            self._bid(epsilon, lists.horizons + epsilon + leeway)
            self._raise_idle_controls()
            rise = float(np.quantile(duals[self._controls] - before, _COMMON_RISE))
            lists.horizons += rise - risen
            risen = rise
            if in_tail:
                self._offer_controls(epsilon)
            self._run.report()
            allowed = rounds // _ROUNDS_FOR_ONE_MORE
            if np.count_nonzero(self._excess > 0) <= allowed or self._must_end:
                break
            if may_grow:
                epsilon = max(epsilon, np.rint(_SHARE_OF_RANGE * self._range_of_duals(in_tail)))
            bidders = np.flatnonzero(self._excess[self._treated] > 0)
            stale = bidders[lists.best_unused(duals, bidders) > lists.horizons[bidders] + epsilon]
            if in_tail:
                beyond = duals[self._treated] > lists.horizons + 3 * epsilon
                stale = np.union1d(stale, np.flatnonzero(beyond))
            if len(stale):
                lists.renew(stale, duals, self._market.search)
            in_tail = len(bidders) < _TAIL * self._market.n_treated
        return epsilon

    def _range_of_duals(self, in_tail: bool) -> float:
        """Return the range among most matched controls or, for the last bidders, among all."""
        matched = self._duals[self._lists.controls[self._lists.used]]
        quantiles = [0.0, 1.0] if in_tail else [0.1, 0.9]
        return float(np.ptp(np.quantile(matched, quantiles))) if len(matched) else 0.0

    def _bid(self, epsilon: float, horizons: Floats) -> None:
        from matchwright.solvers.flows.bids import bid

        skeleton, lists = self._market.skeleton, self._lists
        budget = _SCANS_IN_ROUND * lists.controls.size
        arcs = skeleton.tails, skeleton.heads, skeleton.cost, skeleton.capacity, self._flow
        pairs = lists.controls, lists.costs, lists.used, horizons
        state = self._duals, self._excess
        limits = epsilon, 10 * max(epsilon, _FIRST_EPSILON), budget
        self._scans_left -= budget - bid(self._starts, self._slots, *arcs, *pairs, *state, *limits)
        self._round += 1

    def _exit_values(self) -> Floats:
        """Return the value of each control's arc toward the sink."""
        skeleton, exits = self._market.skeleton, slice(0, self._market.n_controls)
        return skeleton.cost[exits] + self._duals[skeleton.heads[exits]]

    def _raise_idle_controls(self) -> None:
        """Give unused controls the duals that a bid would reveal, so that lists rank them truly."""
        skeleton, exits = self._market.skeleton, slice(0, self._market.n_controls)
        idle = (self._flow[exits] == 0) & (self._excess[self._controls] == 0)
        idle &= skeleton.supply[self._controls] == 0
        unusable = self._duals[self._treated].max() + _TYPICAL
        revealed = np.where(skeleton.capacity[exits] > 0, self._exit_values(), unusable)
        own = self._duals[self._controls]
        np.maximum(own, revealed, out=own, where=idle)

    def _offer_controls(self, epsilon: float) -> None:
        """Lower the duals of controls that lack a partner, and put them on the nearest lists.

        This is a step of the reverse auction. Without it, a remote control that must be matched
        would be reached only once all the other duals had risen.
        """
        t, duals = self._market.n_treated, self._duals
        floors = np.where(self._flow[: self._market.n_controls] > 0, self._exit_values(), -np.inf)
        is_due = (self._excess[self._controls] < 0) & (self._next_offer <= self._round)
        offering = np.flatnonzero(is_due & (duals[self._controls] > floors + 16 * epsilon))
        if not len(offering):
            return
        self._next_offer[offering] = self._round + _ROUNDS_BETWEEN_OFFERS
        limits = np.full(len(duals), -np.inf)
        limits[t + offering] = np.inf
        none = offering[:0], offering[:0]
        query = NeighborQuery(self._market.scale, -duals, limits, _OFFERS, none, self._run.seed)
        controls, rows, values = self._market.search(query, True)
        costs = values + duals[rows]
        best = np.flatnonzero(np.diff(controls, prepend=-1))
        own = controls[best]
        duals[own] = np.minimum(duals[own], np.maximum(-values[best], floors[own - t]))
        self._lists.insert(rows, controls, costs, duals)
