"""The pairing problem, and its network without the arcs that join pairs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, groups, shuffled
from matchwright.solvers.backends.protocol import Kind
from matchwright.solvers.memory import require
from matchwright.solvers.problems.metrics import Metric
from matchwright.solvers.problems.network import FlowNetwork

# Costs are whole multiples of a unit this far below a typical distance. They are then exact in
# sums, and the same whatever the distances' own scale, so ties are always broken the same way.
RESOLUTION = 2.0**-33
_BYTES_PER_PAIR = 400


@dataclass(frozen=True, eq=False)
class PairProblem:
    """Pair `cases` with `controls`, within strata. Arrays of codes are indexed by item.

    The goals, in strict order: the least imbalance on each of `nested`; the most pairs, if
    `penalty` is infinite; the fewest pairs that differ on each of `agree`; the least total cost.
    """

    treated: Ints
    controls: Ints
    strata: Ints
    metric: Metric
    ratio: int = 1
    penalty: float | None = None
    """The cost of leaving a case out; None if none may be."""
    least: int = 0
    most: int | None = None
    degrees: tuple[int, int, int, int] | None = None
    """For full matching: the least and most partners of a case, then of a control."""
    nested: tuple[Ints, ...] = ()
    """Each level's categories split those of the level before."""
    quotas: tuple[Ints, float] | None = None
    """Categories, and by how much their counts may differ."""
    agree: tuple[Ints, ...] = ()
    copies: Ints | None = None
    """How many interchangeable items each of `items` stands for; None for one each."""
    spare: int = 0
    """How many of its `ratio` controls a case may lack. If it may be left out, all but one."""
    n_controls: int | None = None
    """With `spare`, the controls in all; None for as many as can be."""
    owners: Ints | None = None
    """Of the controls with one code, at most one is used. Not with categories or degrees."""
    lenient: bool = False
    """With `degrees` from 1: whether items may be left out, as few as can be."""
    agree_first: bool = False
    """Whether the goals of `agree` come before all others."""

    @property
    def fewest(self) -> int:
        """The controls that a case must have."""
        return self.ratio - self.spare

    @property
    def counted(self) -> bool:
        """Whether the number of pairs is restricted."""
        return self.penalty is not None and (self.least > 0 or self.most is not None)

    @property
    def fixed_size(self) -> int | None:
        """The number of cases matched, if there is no choice."""
        if self.penalty is None:
            return self.n_treated
        return self.least if self.least == self.most else None

    @property
    def categories(self) -> tuple[Ints, ...]:
        return self.nested if self.quotas is None else (self.quotas[0],)

    @property
    def kind(self) -> Kind:
        more = self.categories or self.agree or self.degrees or self.spare
        return Kind.FLOW if more or self.owners is not None else Kind.ASSIGNMENT

    @cached_property
    def items(self) -> Ints:
        return np.concatenate([self.treated, self.controls])

    @cached_property
    def sizes(self) -> Ints:
        """`copies`, written out."""
        return np.ones(len(self.items), np.int64) if self.copies is None else self.copies

    @cached_property
    def n_treated(self) -> int:
        return int(self.sizes[: len(self.treated)].sum())

    def allows(self, size: int) -> bool:
        return self.least <= size and (self.most is None or size <= self.most)

    def shuffled(self, seed: int) -> "PairProblem":
        """With each side in an order drawn by the seed, so that ids settle no tie."""
        cases, controls = shuffled(self.treated, seed), shuffled(self.controls, seed)
        return replace(self, treated=cases, controls=controls)

    def labels(self) -> Ints:
        """The stratum of each of `items`, as a code from 0."""
        return np.unique(self.strata[self.items], return_inverse=True)[1]

    def nodes(self, items: Ints) -> Ints:
        """The positions of some of its items."""
        place = np.zeros(len(self.strata), np.int64)
        place[self.items] = np.arange(len(self.items))
        return place[items]

    def blocks(self) -> list[tuple[Ints, Ints]]:
        """For each stratum, the positions of its cases and of its controls."""
        strata = self.strata[self.items]
        if not len(strata) or strata.min() == strata.max():
            return [(np.arange(len(self.treated)), np.arange(len(self.controls)))]
        found, codes = np.unique(strata, return_inverse=True)
        sides = (groups(part, len(found)) for part in np.split(codes, [len(self.treated)]))
        return list(zip(*sides, strict=True))

    def split(self) -> list["PairProblem"]:
        """The independent problems that it consists of."""
        tied = self.categories or self.counted or self.n_controls or self.owners is not None
        if tied or len(blocks := self.blocks()) < 2:
            return [self]
        return [
            replace(self, treated=self.treated[t], controls=self.controls[c]) for t, c in blocks
        ]

    def all_pairs(self) -> tuple[Ints, Ints]:
        """Every allowed pair, as positions in `cases` and `controls`."""
        count = self.allowed()
        require(
            _BYTES_PER_PAIR * count,
            f"A variable for each of about {count:,} allowed pairs",
            "Allow fewer pairs with Exact or a narrower Caliper, or sample the controls.",
        )
        tails, heads = [self.treated[:0]], [self.treated[:0]]
        for cases, controls in self.blocks():
            step = max(1, 4_000_000 // max(len(controls), 1))
            for block in (cases[k : k + step] for k in range(0, len(cases), step)):
                allowed = np.ones((len(block), len(controls)), dtype=bool)
                if self.metric.forbids:
                    allowed = np.isfinite(
                        self.metric.between(self.treated[block], self.controls[controls])
                    )
                rows, columns = np.nonzero(allowed)
                tails.append(block[rows])
                heads.append(controls[columns])
        return np.concatenate(tails), np.concatenate(heads)

    def allowed(self) -> int:
        """About how many pairs are allowed."""
        if (cells := self.cells) < 100_000 or not self.metric.forbids:
            return cells
        rng, count = np.random.default_rng(0), 0.0
        for cases, controls in self.blocks():
            if size := len(cases) * len(controls):
                draws = 1 + 100_000 * size // cells
                ends = (
                    self.treated[rng.choice(cases, draws)],
                    self.controls[rng.choice(controls, draws)],
                )
                count += size * np.isfinite(self.metric.paired(*ends)).mean()
        return int(count)

    @property
    def cells(self) -> int:
        return sum(len(cases) * len(controls) for cases, controls in self.blocks())

    def unit(self) -> float:
        """The unit of cost, from the shortest distances of a sample."""
        cases, controls = (
            side[:: len(side) // n + 1] for side, n in ((self.treated, 16), (self.controls, 512))
        )
        sample = self.metric.between(cases, controls)
        # Distances that are zero but for rounding are not typical of anything.
        real = np.isfinite(sample) & (sample > self.metric.plain.noise)
        shortest = np.sort(sample.min(axis=1, where=real, initial=np.inf)[real.any(axis=1)])
        typical = shortest[len(shortest) // 2] if len(shortest) else self.metric.ceiling
        # The odd factor keeps simple ratios of distances off halves, where rounding is fickle.
        return RESOLUTION * 0.9876543 * (float(typical) or 1.0)

    @property
    def most_pairs_first(self) -> bool:
        """Whether the penalty outweighs any total distance."""
        return (
            self.penalty is not None
            and self.penalty > self.n_treated * self.ratio * self.metric.ceiling
        )

    def fine(self, left_out: int) -> float:
        return 0.0 if self.penalty is None or self.penalty == np.inf else self.penalty * left_out


@dataclass(frozen=True, eq=False)
class PairSolution:
    """A solution as items, and how far its cost may be above the least (None: unknown)."""

    treated: Ints
    control: Ints
    slack: float | None = 0.0


@dataclass(frozen=True, eq=False)
class Stage:
    """Costs of one stage: on the skeleton's arcs, and on pairs a distance or a disagreement."""

    arcs: Floats
    distance: bool = False
    codes: Ints | None = None
    node_costs: Floats | None = None
    """What each case and each control adds to the cost of its pairs."""


class Skeleton:
    """Nodes are the cases, the controls, a sink, then helpers. Pair arcs are added by solvers.

    Its arcs begin with one out of each control and, if cases may be left out, one out of each case.
    """

    def __init__(self, problem: PairProblem) -> None:
        self.problem = problem
        t, c = len(problem.treated), len(problem.controls)
        self._arcs: list[tuple[np.ndarray, ...]] = []
        self._nodes, self._dues, self._overflow = t + c + 1, list[slice](), list[slice]()
        cases, controls, sink = np.arange(t), t + np.arange(c), t + c
        (ours, theirs), total = np.split(problem.sizes, [t]), problem.n_treated
        supply = np.r_[problem.ratio * ours, 0 * theirs, -total * problem.ratio]
        self._unused = slice(0)
        self._drops = slice(c, c + (t if problem.penalty is not None else 0))
        if problem.degrees is not None:
            supply[:] = 0
            self._add(controls, sink, *np.outer(problem.degrees[2:], theirs))
            self._add(sink, cases, *np.outer(problem.degrees[:2], ours))
            if problem.lenient:
                ends = np.r_[cases, 0 * controls + sink], np.r_[0 * cases + sink, controls]
                self._overflow.append(self._add(*ends, 0, problem.sizes))
        elif problem.categories:
            self._categories(sink)
        else:
            if problem.owners is None:
                self._add(controls, sink, 0, theirs)
            else:
                codes = np.unique(problem.owners[problem.controls], return_inverse=True)[1]
                self._add(controls, (owners := self._new_nodes(codes.max() + 1))[codes], 0, theirs)
            outlet = self._new_nodes(1) if problem.spare else sink
            if problem.penalty is not None:
                spare = self._new_nodes(1)
                self._add(cases, spare, 0, ours)
                most = total if problem.most is None else min(problem.most, total)
                self._add(spare, outlet, total - most, total - problem.least)
            if problem.spare:
                self._add(cases, outlet, 0, problem.spare * ours)
                unused = total * problem.ratio - (problem.n_controls or 0)
                self._unused = self._add(
                    outlet, sink, max(unused, 0) * bool(problem.n_controls), unused
                )
        if problem.owners is not None:
            self._add(owners, sink, 0, 1)
        tails, heads, lower, capacity = map(np.concatenate, zip(*self._arcs, strict=True))
        self.possible = bool((lower <= capacity).all())
        supply = np.r_[supply, np.zeros(self._nodes - len(supply), np.int64)]
        self.network = FlowNetwork(tails, heads, 0.0, np.maximum(capacity, lower), supply, lower)

    def _new_nodes(self, count: int) -> Ints:
        self._nodes += count
        return np.arange(self._nodes - count, self._nodes)

    def _add(self, *fields: object) -> slice:
        """Arcs from tails, heads, lower bounds and capacities."""
        first = sum(len(block[0]) for block in self._arcs)
        block = np.broadcast_arrays(*(np.asarray(field, dtype=np.int64) for field in fields))
        self._arcs.append(tuple(block))
        return slice(first, first + len(block[0]))

    def _categories(self, sink: int) -> None:
        """Controls drain through their categories, finest first; a case left out does so too.

        A category then carries `ratio` times its number of cases exactly when it is balanced.
        """
        problem, t, sizes = self.problem, len(self.problem.treated), self.problem.sizes
        codes = [
            np.unique(level[problem.items], return_inverse=True)[1] for level in problem.categories
        ]
        nodes = [self._new_nodes(int(own.max()) + 1) for own in codes]
        self._add(np.arange(t, sink), nodes[-1][codes[-1][t:]], 0, sizes[t:])
        if problem.penalty is not None:
            self._add(np.arange(t), nodes[-1][codes[-1][:t]], 0, sizes[:t])
        for k, own in enumerate(codes):
            parents = np.full(len(nodes[k]), sink)
            if k > 0:
                parents[own] = nodes[k - 1][codes[k - 1]]
            due = problem.ratio * np.bincount(own[:t], sizes[:t], len(parents))
            if problem.quotas is not None:
                give = int(min(problem.ratio * problem.quotas[1] + 1e-9, sizes.sum()))
                held = np.bincount(own, sizes * (np.arange(sink) >= t * (problem.penalty is None)))
                self._add(
                    nodes[k], parents, np.maximum(due - give, 0), np.minimum(due + give, held)
                )
            else:
                self._dues.append(self._add(nodes[k], parents, 0, due))
                self._overflow.append(
                    self._add(nodes[k], parents, 0, problem.n_treated * problem.ratio)
                )

    def balanced_start(self, network: FlowNetwork) -> Floats:
        """A flow through no overflow: as many pairs as can be within the finest categories."""
        from scipy.sparse import csgraph, csr_array

        own, nodes, x = len(self.network.tails), len(network.supply), np.zeros(len(network.tails))
        codes = self.problem.nested[-1][self.problem.items]
        arcs = own + np.flatnonzero(codes[network.tails[own:]] == codes[network.heads[own:]])
        ends = network.tails[arcs].astype(np.int32), network.heads[arcs].astype(np.int32)
        mates = csgraph.maximum_bipartite_matching(
            csr_array((arcs, ends), (nodes, nodes)), "column"
        )
        x[arcs] = mates[ends[0]] == ends[1]
        for onward in (slice(0, len(self.problem.controls)), *self._dues[::-1]):
            x[onward] = np.bincount(network.heads, x, nodes)[network.tails[onward]]
        return x

    def goals(self, unit: float) -> list[Stage]:
        def costs(arcs: slice, value: float = 1.0) -> Floats:
            values = np.zeros(len(self.network.tails))
            values[arcs] = value
            return values

        problem = self.problem
        goals = [Stage(costs(arcs)) for arcs in self._overflow]
        first = problem.most_pairs_first
        most = [Stage(costs(self._drops))] if first else []
        agree = [Stage(costs(slice(0)), codes=codes) for codes in problem.agree]
        # A finite penalty is part of the last goal, however large it is.
        used = [Stage(costs(self._unused))] if problem.spare and not problem.n_controls else []
        if problem.agree_first:
            goals, agree = agree + goals, []
        goals += most + used + agree if problem.penalty == np.inf else used + agree + most
        price = 0.0 if first else np.rint((problem.penalty or 0.0) / unit)
        return [*goals, Stage(costs(self._drops, price), distance=True)]

    def pair_costs(self, goal: Stage, tails: Ints, heads: Ints, unit: float) -> Floats:
        cases, controls = self.problem.treated[tails], self.problem.controls[heads]
        if goal.distance:
            return np.rint(self.problem.metric.paired(cases, controls) * (1 / unit))
        if goal.codes is None:
            return np.zeros(len(tails))
        return (goal.codes[cases] != goal.codes[controls]).astype(np.float64)

    def with_pairs(self, tails: Ints, heads: Ints) -> FlowNetwork:
        """The network with these pairs' arcs after the skeleton's own, all costs being 0."""
        return self.extended(self.network, tails, len(self.problem.treated) + heads)

    def extended(self, network: FlowNetwork, tails: Ints, heads: Ints) -> FlowNetwork:
        """`network` with an arc for each of these pairs of nodes, all costs being 0."""
        room = self.problem.sizes[tails] * self.problem.sizes[heads]
        return FlowNetwork(
            np.r_[network.tails, tails], np.r_[network.heads, heads], 0.0,
            np.r_[network.capacity, room], network.supply, np.r_[network.lower, 0 * room],
        )  # fmt: skip
