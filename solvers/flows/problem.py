"""The pairing problem that all flow solvers take, its goals as costs, and its solution.

Choose pairs (i, j) of a treated item i and a control j from the same stratum, to

    minimize    sum of distance[i, j] over the pairs + penalty * (treated items left out)
    subject to  each matched treated item has `ratio` controls,
                each control is used at most once.

This is optimal matching. The other fields of `PairProblem` turn it into variable-ratio, full,
fine-balance or near-exact matching. Each is a min-cost flow, whose network is in skeleton.py.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, groups, shuffled
from matchwright.solvers.backends.protocol import Kind
from matchwright.solvers.memory import require
from matchwright.solvers.problems.metrics import Metric

# Solvers round costs to whole multiples of a unit, which is this share of a typical distance. Sums
# are then exact and independent of the distances' scale, so ties are always broken the same way.
RESOLUTION = 2.0**-33
SOLE = -1
_BYTES_PER_PAIR = 400
# Distances are computed in blocks of this many cells, to limit memory.
_BLOCK_CELLS = 4_000_000
# The number of allowed pairs is estimated from a random sample of this many.
_SAMPLED_PAIRS = 100_000


@dataclass(frozen=True, eq=False)
class PairProblem:
    """A request to pair `treated` with `controls`. Arrays of codes are indexed by item.

    The goals, in strict order of priority, are:

    1. the least imbalance on each level of `nested`;
    2. the most pairs, if `penalty` is infinite;
    3. the fewest pairs that differ on each entry of `agree`;
    4. the least total cost.
    """

    treated: Ints
    controls: Ints
    strata: Ints
    """Each item's stratum. Only items of the same stratum may be paired."""
    metric: Metric
    ratio: int = 1
    """The number of controls for each matched treated item."""
    penalty: float | None = None
    """The cost of leaving a treated item out, or None if all must be matched."""
    least: int = 0
    """With a `penalty`, the smallest number of treated items to match."""
    most: int | None = None
    """With a `penalty`, the largest number of treated items to match."""
    degrees: tuple[int, int, int, int] | None = None
    """For full matching: the fewest and most partners of a treated item, then of a control."""
    nested: tuple[Ints, ...] = ()
    """Categories for refined balance. Those of each level subdivide those of the level before."""
    quotas: tuple[Ints, float] | None = None
    """Categories for fine balance, and by how much the two groups' counts may differ in each."""
    agree: tuple[Ints, ...] = ()
    """Categories for near-exact matching, on which as few pairs as possible should differ."""
    copies: Ints | None = None
    """How many identical items each entry of `items` stands for, or None for one each."""
    spare: int = 0
    """For a variable ratio: how many of its `ratio` controls a treated item may lack.

    If treated items may be left out, this must be `ratio - 1`.
    """
    n_controls: int | None = None
    """With `spare`, the total number of controls to use, or None for as many as possible."""
    owners: Ints | None = None
    """At most one control of each owner is used. This excludes categories and `degrees`.

    With a `penalty`, exactly one treated item of each owner is kept, and `least` and `most` must be
    that number. An item that is its owner's only one may have the code `SOLE`, which twins share.
    """
    lenient: bool = False
    """Whether a full match whose `degrees` start at 1 may leave out items, as few as possible."""
    agree_first: bool = False
    """Whether the goals of `agree` come before all others."""

    @property
    def fewest(self) -> int:
        """The smallest number of controls that a matched treated item may have."""
        return self.ratio - self.spare

    @property
    def counted(self) -> bool:
        """Whether the number of pairs is restricted."""
        return self.penalty is not None and (self.least > 0 or self.most is not None)

    @property
    def fixed_size(self) -> int | None:
        """The number of treated items to match, or None if the solver may choose it."""
        if self.penalty is None:
            return self.n_treated
        return self.least if self.least == self.most else None

    @property
    def categories(self) -> tuple[Ints, ...]:
        """The codes on which the groups are balanced, from the coarsest to the finest."""
        return self.nested if self.quotas is None else (self.quotas[0],)

    @property
    def kind(self) -> Kind:
        """The simplest kind of problem that can express this one."""
        if self.categories or self.agree or self.degrees or self.spare or self.owners is not None:
            return Kind.FLOW
        return Kind.ASSIGNMENT

    @cached_property
    def items(self) -> Ints:
        """The treated items, then the controls. A position in this array is called a node."""
        return np.concatenate([self.treated, self.controls])

    @cached_property
    def sizes(self) -> Ints:
        """How many identical items each node stands for."""
        return np.ones(len(self.items), np.int64) if self.copies is None else self.copies

    @cached_property
    def n_treated(self) -> int:
        return int(self.sizes[: len(self.treated)].sum())

    def allows(self, size: int) -> bool:
        """Return whether a match may have `size` treated items."""
        return self.least <= size and (self.most is None or size <= self.most)

    def shuffled(self, seed: int) -> "PairProblem":
        """Return the problem with both groups in random order, so that ids break no ties."""
        return replace(
            self, treated=shuffled(self.treated, seed), controls=shuffled(self.controls, seed)
        )

    def labels(self) -> Ints:
        """Return the stratum of each node, as a code from 0."""
        return np.unique(self.strata[self.items], return_inverse=True)[1]

    def nodes(self, items: Ints) -> Ints:
        """Return the position of each of these items in `self.items`."""
        place = np.zeros(len(self.strata), np.int64)
        place[self.items] = np.arange(len(self.items))
        return place[items]

    def blocks(self) -> list[tuple[Ints, Ints]]:
        """Return, for each stratum, its positions in `treated` and in `controls`."""
        strata = self.strata[self.items]
        if not len(strata) or strata.min() == strata.max():
            return [(np.arange(len(self.treated)), np.arange(len(self.controls)))]
        found, codes = np.unique(strata, return_inverse=True)
        sides = (groups(part, len(found)) for part in np.split(codes, [len(self.treated)]))
        return list(zip(*sides, strict=True))

    def split(self) -> list["PairProblem"]:
        """Return one problem for each stratum, or only this one if a rule links the strata."""
        if self.categories or self.counted or self.n_controls or self.owners is not None:
            return [self]
        blocks = self.blocks()
        if len(blocks) < 2:
            return [self]
        return [
            replace(self, treated=self.treated[t], controls=self.controls[c]) for t, c in blocks
        ]

    def all_pairs(self) -> tuple[Ints, Ints]:
        """Return every allowed pair, as positions in `treated` and in `controls`."""
        count = self.allowed()
        require(
            _BYTES_PER_PAIR * count,
            f"A variable for each of about {count:,} allowed pairs",
            "Allow fewer pairs with Exact or a narrower Caliper, or sample the controls.",
        )
        tails, heads = [self.treated[:0]], [self.treated[:0]]
        for treated, controls in self.blocks():
            step = max(1, _BLOCK_CELLS // max(len(controls), 1))
            for block in (treated[k : k + step] for k in range(0, len(treated), step)):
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
        """Estimate the number of allowed pairs. The estimate may be too high if it is small."""
        if (cells := self.cells) < _SAMPLED_PAIRS or not self.metric.forbids:
            return cells
        rng, count = np.random.default_rng(0), 0.0
        for treated, controls in self.blocks():
            if size := len(treated) * len(controls):
                draws = 1 + _SAMPLED_PAIRS * size // cells
                ends = (
                    self.treated[rng.choice(treated, draws)],
                    self.controls[rng.choice(controls, draws)],
                )
                count += size * np.isfinite(self.metric.paired(*ends)).mean()
        return int(count)

    @property
    def cells(self) -> int:
        """The number of pairs within strata, whether or not they are allowed."""
        return sum(len(treated) * len(controls) for treated, controls in self.blocks())

    def unit(self) -> float:
        """Return the unit of cost: `RESOLUTION` times a typical distance to a nearest control."""
        treated = self.treated[:: len(self.treated) // 16 + 1]
        controls = self.controls[:: len(self.controls) // 512 + 1]
        sample = self.metric.between(treated, controls)
        # Distances that are zero but for rounding say nothing about the scale.
        real = np.isfinite(sample) & (sample > self.metric.plain.noise)
        shortest = np.sort(sample.min(axis=1, where=real, initial=np.inf)[real.any(axis=1)])
        typical = shortest[len(shortest) // 2] if len(shortest) else self.metric.ceiling
        # Without the odd factor, simple ratios of distances would fall exactly halfway between two
        # whole costs, where the last bit decides the rounding.
        return RESOLUTION * 0.9876543 * (float(typical) or 1.0)

    @property
    def most_pairs_first(self) -> bool:
        """Whether the penalty outweighs any total distance, so that size comes first."""
        return (
            self.penalty is not None
            and self.penalty > self.n_treated * self.ratio * self.metric.ceiling
        )

    def total_penalty(self, left_out: int) -> float:
        """Return the cost of leaving out so many treated items. An infinite penalty counts as 0."""
        if self.penalty is None or self.penalty == np.inf:
            return 0.0
        return self.penalty * left_out


@dataclass(frozen=True, eq=False)
class PairSolution:
    """The pairs `(treated[k], control[k])`, as items.

    `slack` is the most by which their cost may exceed the optimum, or None if that is unknown.
    A slack of 0 claims a proof, so it must be given on purpose.
    """

    treated: Ints
    control: Ints
    slack: float | None = None


@dataclass(frozen=True, eq=False)
class Stage:
    """One goal of a `PairProblem`, as whole-number costs on the arcs of its network."""

    arcs: Floats
    """The costs of the arcs that are not pairs, in the order of the `Skeleton`."""
    distance: bool = False
    """Whether a pair costs its distance."""
    codes: Ints | None = None
    """If given, a pair costs 1 when its two items differ on these codes."""
    node_costs: Floats | None = None
    """What each treated item and each control adds to the cost of every pair that it is in."""
