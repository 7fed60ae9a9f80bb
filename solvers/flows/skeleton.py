"""The min-cost flow network of a `PairProblem`.

Each treated item supplies `ratio` units of flow. A unit crosses a pair's arc to a control, and
drains from there to the sink:

    treated item -> control -> [its owner, or its categories from finest to coarsest] -> sink

Flow that bypasses the controls stands for a treated item that is left out or lacks a control. A
full match is a circulation, in which the sink feeds the treated items too.

There are too many pairs to give each an arc. So the *skeleton* holds all the other arcs, and a
solver adds the pairs that it needs.
"""

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.flows.problem import SOLE, PairProblem, Stage
from matchwright.solvers.problems.network import FlowNetwork


class Skeleton:
    """A problem's network without the arcs of its pairs.

    The nodes are the treated items, the controls, the sink, and then any auxiliary nodes. The arcs
    begin with one out of each control. If treated items may be left out, one out of each follows.
    """

    def __init__(self, problem: PairProblem) -> None:
        self.problem = problem
        t, c = len(problem.treated), len(problem.controls)
        self._treated, self._controls = np.arange(t), t + np.arange(c)
        self._treated_sizes, self._control_sizes = np.split(problem.sizes, [t])
        self._sink = t + c
        self._n_nodes = t + c + 1
        self._arcs: list[tuple[np.ndarray, ...]] = []
        self._balanced: list[slice] = []
        """For each level of refined balance, the arcs that carry the flow within its targets."""
        self._overflow: list[slice] = []
        """Groups of arcs whose flow is minimized first, in order of priority."""
        self._unfilled = slice(0)
        """The arc that counts the controls that treated items lack under a variable ratio."""
        self._left_out = slice(c, c if problem.penalty is None else c + t)
        """The arcs that carry the treated items that are left out."""

        if problem.degrees is not None:
            self._add_degrees(problem.degrees)
        elif problem.categories:
            self._add_categories()
        elif problem.owners is not None:
            self._add_owners(problem.owners)
        else:
            self._add(self._controls, self._sink, 0, self._control_sizes)
            self._add_bypasses()
        tails, heads, lower, capacity = map(np.concatenate, zip(*self._arcs, strict=True))
        self.possible = bool((lower <= capacity).all())
        """False if the limits on some arc contradict each other, so that there is no match."""
        capacity = np.maximum(capacity, lower)
        self.network = FlowNetwork(tails, heads, 0.0, capacity, self._supply(), lower)

    def _supply(self) -> Ints:
        problem = self.problem
        supply = np.zeros(self._n_nodes, np.int64)
        if problem.degrees is None:
            supply[self._treated] = problem.ratio * self._treated_sizes
            supply[self._sink] = -problem.ratio * problem.n_treated
        return supply

    def _new_nodes(self, count: int) -> Ints:
        self._n_nodes += count
        return np.arange(self._n_nodes - count, self._n_nodes)

    def _add(self, tails: object, heads: object, lower: object, capacity: object) -> slice:
        """Add arcs and return their positions. The arguments are broadcast against each other."""
        first = sum(len(block[0]) for block in self._arcs)
        fields = tails, heads, lower, capacity
        block = np.broadcast_arrays(*(np.asarray(field, dtype=np.int64) for field in fields))
        self._arcs.append(tuple(block))
        return slice(first, first + len(block[0]))

    def _add_degrees(self, degrees: tuple[int, int, int, int]) -> None:
        """For a full match, give each item an arc whose flow is its number of partners."""
        treated, controls, sink = self._treated, self._controls, self._sink
        self._add(controls, sink, *np.outer(degrees[2:], self._control_sizes))
        self._add(sink, treated, *np.outer(degrees[:2], self._treated_sizes))
        if self.problem.lenient:
            # An item that is left out meets its lower bound through an arc that returns the flow.
            tails = np.r_[treated, np.full_like(controls, sink)]
            heads = np.r_[np.full_like(treated, sink), controls]
            self._overflow.append(self._add(tails, heads, 0, self.problem.sizes))

    def _add_owners(self, owners: Ints) -> None:
        """Drain each control through its owner's node, which lets one unit pass.

        Treated items that are left out drain through their owner's too, which passes all but one.
        """
        problem = self.problem
        names, codes = np.unique(owners[problem.controls], return_inverse=True)
        nodes = self._new_nodes(len(names))
        self._add(self._controls, nodes[codes], 0, self._control_sizes)
        if problem.penalty is None:
            self._add_bypasses()
        else:
            self._add_spare_records(owners[problem.treated])
        self._add(nodes, self._sink, 0, np.where(names == SOLE, self._control_sizes.sum(), 1))

    def _add_spare_records(self, owners: Ints) -> None:
        names, codes = np.unique(owners, return_inverse=True)
        nodes = self._new_nodes(len(names))
        self._add(self._treated, nodes[codes], 0, self._treated_sizes)
        spare = np.where(names == SOLE, 0, np.bincount(codes, self._treated_sizes) - 1)
        self._add(nodes, self._sink, spare, spare)

    def _add_bypasses(self) -> None:
        """Add the arcs by which a treated item is left out, or has fewer than `ratio` controls."""
        problem, total = self.problem, self.problem.n_treated
        outlet = self._new_nodes(1) if problem.spare else self._sink
        if problem.penalty is not None:
            left_out = self._new_nodes(1)
            self._add(self._treated, left_out, 0, self._treated_sizes)
            most = total if problem.most is None else min(problem.most, total)
            self._add(left_out, outlet, total - most, total - problem.least)
        if problem.spare:
            self._add(self._treated, outlet, 0, problem.spare * self._treated_sizes)
            unfilled = total * problem.ratio - (problem.n_controls or 0)
            required = max(unfilled, 0) if problem.n_controls else 0
            self._unfilled = self._add(outlet, self._sink, required, unfilled)

    def _add_categories(self) -> None:
        """Drain the controls, and the treated items left out, through their categories.

        A category is then balanced exactly when it carries `ratio` times its number of treated
        items. That amount is its target.
        """
        problem, t = self.problem, len(self._treated)
        codes = [
            np.unique(level[problem.items], return_inverse=True)[1] for level in problem.categories
        ]
        nodes = [self._new_nodes(int(level.max()) + 1) for level in codes]
        finest = nodes[-1][codes[-1]]
        self._add(self._controls, finest[t:], 0, self._control_sizes)
        if problem.penalty is not None:
            self._add(self._treated, finest[:t], 0, self._treated_sizes)
        for k, level in enumerate(codes):
            parents = np.full(len(nodes[k]), self._sink)
            if k > 0:
                parents[level] = nodes[k - 1][codes[k - 1]]
            target = problem.ratio * np.bincount(level[:t], self._treated_sizes, len(parents))
            if problem.quotas is not None:
                self._add(nodes[k], parents, *self._quota_range(level, target, problem.quotas[1]))
            else:
                everything = problem.n_treated * problem.ratio
                self._balanced.append(self._add(nodes[k], parents, 0, target))
                self._overflow.append(self._add(nodes[k], parents, 0, everything))

    def _quota_range(self, codes: Ints, target: np.ndarray, slack: float) -> tuple[Floats, Floats]:
        """Return the least and the most flow that fine balance allows through each category."""
        problem = self.problem
        leeway = int(min(problem.ratio * slack + 1e-9, problem.sizes.sum()))
        first = len(self._treated) if problem.penalty is None else 0
        available = np.bincount(codes[first:], problem.sizes[first:], len(target))
        return np.maximum(target - leeway, 0), np.minimum(target + leeway, available)

    def balanced_start(self, network: FlowNetwork) -> Floats:
        """Return a partial flow with no imbalance, to start refined balance from.

        It is a maximum matching among the pairs of `network` that lie within a finest category.
        """
        from scipy.sparse import csgraph, csr_array

        first_pair, nodes = len(self.network.tails), len(network.supply)
        codes = self.problem.nested[-1][self.problem.items]
        within = codes[network.tails[first_pair:]] == codes[network.heads[first_pair:]]
        arcs = first_pair + np.flatnonzero(within)
        tails, heads = network.tails[arcs].astype(np.int32), network.heads[arcs].astype(np.int32)
        graph = csr_array((arcs, (tails, heads)), (nodes, nodes))
        mates = csgraph.maximum_bipartite_matching(graph, "column")
        x = np.zeros(len(network.tails))
        x[arcs] = mates[tails] == heads
        for onward in (slice(0, len(self._controls)), *self._balanced[::-1]):
            x[onward] = np.bincount(network.heads, x, nodes)[network.tails[onward]]
        return x

    def goals(self, unit: float) -> list[Stage]:
        """Return the problem's goals in order of priority. The last is the total cost."""
        problem = self.problem
        balance = [Stage(self._costs(arcs)) for arcs in self._overflow]
        agreement = [Stage(self._costs(slice(0)), codes=codes) for codes in problem.agree]
        most_controls: list[Stage] = []
        if problem.spare and not problem.n_controls:
            most_controls = [Stage(self._costs(self._unfilled))]
        most_treated: list[Stage] = []
        penalty = 0.0
        if problem.most_pairs_first:
            most_treated = [Stage(self._costs(self._left_out))]
        elif problem.penalty is not None:
            penalty = np.rint(problem.penalty / unit)

        first, later = (agreement, []) if problem.agree_first else ([], agreement)
        if problem.penalty == np.inf:
            middle = most_treated + most_controls + later
        else:
            # A finite penalty, however large, is part of the total cost and ranks with it.
            middle = most_controls + later + most_treated
        total_cost = Stage(self._costs(self._left_out, penalty), distance=True)
        return [*first, *balance, *middle, total_cost]

    def _costs(self, arcs: slice, value: float = 1.0) -> Floats:
        values = np.zeros(len(self.network.tails))
        values[arcs] = value
        return values

    def pair_costs(self, goal: Stage, tails: Ints, heads: Ints, unit: float) -> Floats:
        """Return the goal's cost for each of these pairs of nodes, without its node costs."""
        treated, controls = self.problem.items[tails], self.problem.items[heads]
        if goal.distance:
            return np.rint(self.problem.metric.paired(treated, controls) * (1 / unit))
        if goal.codes is None:
            return np.zeros(len(tails))
        return (goal.codes[treated] != goal.codes[controls]).astype(np.float64)

    def extended(self, network: FlowNetwork, tails: Ints, heads: Ints) -> FlowNetwork:
        """Return `network` with an arc for each of these pairs of nodes, and all costs at 0."""
        room = self.problem.sizes[tails] * self.problem.sizes[heads]
        return FlowNetwork(
            tails=np.r_[network.tails, tails],
            heads=np.r_[network.heads, heads],
            cost=0.0,
            capacity=np.r_[network.capacity, room],
            supply=network.supply,
            lower=np.r_[network.lower, np.zeros_like(room)],
        )
