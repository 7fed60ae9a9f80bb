"""Pricing: finding the pairs of negative reduced cost without holding all distances in memory.

Given the duals y of a flow on some of the pairs, a treated node i and a control j have

    reduced cost(i, j) = cost(i, j) - y[i] + y[j].

If no pair without an arc has a negative reduced cost, the flow is optimal among all pairs.
Otherwise the most negative ones get arcs, as in column generation. They are found through a k-d
tree (nearest.py) if the metric has coordinates, and by scanning blocks of distances if not.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, groups
from matchwright.solvers.flows.nearest import NeighborQuery, Tree
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.run import Run

_BLOCK_CELLS = 2_000_000
# One in this many candidates, those whose offsets fell most, is searched again for every asker.
_FALLEN = 16


def _no_pairs() -> tuple[Ints, Ints]:
    return np.zeros(0, np.int64), np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False, kw_only=True)
class PricingRound:
    """What to search for. A pair costs `rint(scale * distance) + surcharge`."""

    scale: float
    count: int
    """The most pairs to return for each asker."""
    duals: Floats | None = None
    """The dual of each node. Without duals, each asker gets its cheapest pairs."""
    active: tuple[Ints, Ints] = field(default_factory=_no_pairs)
    """The treated and the control nodes of the pairs that have arcs, which are not returned."""
    surcharge: float = 0.0
    margin: float = 0.0
    """An asker that may have a negative reduced cost also takes pairs below this reduced cost."""
    seed: int = 0
    """Breaks ties."""


@dataclass(frozen=True, eq=False)
class _LastSearch:
    scale: float
    offsets: Floats
    least: Floats
    """For each asker, a lower bound on the values of its pairs that have no arc."""


class Pricer:
    """Finds, for each node on one side, the partners of least reduced cost with the same label.

    The nodes that search are the *askers*: the treated nodes or, with `flip`, the controls.
    """

    def __init__(self, problem: PairProblem, labels: Ints, flip: bool) -> None:
        nodes = np.split(np.arange(len(problem.items)), [len(problem.treated)])
        self.askers, self._candidates = nodes[::-1] if flip else nodes
        self._problem = problem
        self._labels = labels
        self._flip = flip
        self._geometry = problem.metric.geometry
        self._tree: Tree | None = None
        self._last: _LastSearch | None = None

    def search(self, wanted: PricingRound, run: Run) -> tuple[Ints, Ints, Floats]:
        """Return the treated nodes, the control nodes and the reduced costs of the best new pairs.

        The caller must give every one of them an arc, because later searches assume so.
        """
        if wanted.duals is None:
            offsets = np.zeros(len(self._labels))
            limits = np.full(len(self._labels), np.inf)
        else:
            offsets = wanted.duals * (-1.0 if self._flip else 1.0)
            # Costs are whole numbers, so a reduced cost counts as negative only below -0.5.
            limits = offsets - wanted.surcharge - 0.5 - 1e-14 * np.abs(offsets)
        known = wanted.active[::-1] if self._flip else wanted.active
        least = self._lower_bounds(wanted.scale, offsets, known, run)
        limits = np.where(least < limits, limits + wanted.margin, -np.inf)
        query = NeighborQuery(wanted.scale, offsets, limits, wanted.count, known, wanted.seed)
        search = self._scan if self._geometry is None else self._whole_tree().search
        askers, partners, values = search(query, run)

        worst = np.full(len(limits), -np.inf)
        np.maximum.at(worst, askers, values)
        filled = np.bincount(askers, minlength=len(limits)) == wanted.count
        least = np.where(filled, worst, np.maximum(least, limits))
        self._last = _LastSearch(wanted.scale, offsets, least)
        reduced = values + wanted.surcharge - offsets[askers]
        return (partners, askers, reduced) if self._flip else (askers, partners, reduced)

    def cheapest(self, query: NeighborQuery, run: Run) -> tuple[Ints, Ints, Floats]:
        """Answer a query through the tree. Unlike `search`, this leaves no trace on later ones."""
        return self._whole_tree().search(query, run)

    def _whole_tree(self) -> Tree:
        if self._tree is None:
            self._tree = self._tree_on(self._candidates)
        return self._tree

    def _tree_on(self, candidates: Ints) -> Tree:
        assert self._geometry is not None
        return Tree(self._geometry, self._problem.items, self._labels, self.askers, candidates)

    def _lower_bounds(
        self, scale: float, offsets: Floats, known: tuple[Ints, Ints], run: Run
    ) -> Floats:
        """Bound the values of each asker's missing pairs, so that most askers need not search.

        A value can have fallen since the last search only as far as its candidate's offset has.
        The few candidates whose offsets fell most would spoil that bound, so they are searched.
        """
        if self._last is None or self._last.scale != scale:
            return np.full(len(offsets), -np.inf)
        change = (offsets - self._last.offsets)[self._candidates]
        rank = 0 if self._geometry is None else len(change) // _FALLEN
        shift = np.partition(change, rank)[rank]
        least = self._last.least + shift
        fallen = self._candidates[change < shift]
        if len(fallen):
            among = np.isin(known[1], fallen)
            query = NeighborQuery(scale, offsets, least, 1, (known[0][among], known[1][among]))
            askers, _, values = self._tree_on(fallen).search(query, run)
            least[askers] = values
        return least

    def _scan(self, query: NeighborQuery, run: Run) -> tuple[Ints, Ints, Floats]:
        """Answer the query as `Tree.search` does, but for any metric, by computing all values."""
        order = np.argsort(query.known[0], kind="stable")
        query = replace(query, known=(query.known[0][order], query.known[1][order]))
        found = run.map(lambda block: self._scan_block(query, *block), self._blocks(query.limits))
        none = self.askers[:0], self.askers[:0], query.offsets[:0]
        askers, partners, values = map(np.concatenate, zip(none, *found, strict=True))
        return askers, partners, values

    def _blocks(self, limits: Floats) -> list[tuple[Ints, Ints]]:
        """Return batches of the askers that need a search, each with its group's candidates."""
        total = int(self._labels.max()) + 1
        asker_groups = groups(self._labels[self.askers], total)
        candidate_groups = groups(self._labels[self._candidates], total)
        blocks = []
        for rows, columns in zip(asker_groups, candidate_groups, strict=True):
            if not len(columns):
                continue
            askers, candidates = self.askers[rows], self._candidates[columns]
            askers = askers[limits[askers] > -np.inf]
            step = max(1, _BLOCK_CELLS // len(candidates))
            blocks += [(askers[k : k + step], candidates) for k in range(0, len(askers), step)]
        return blocks

    def _scan_block(
        self, query: NeighborQuery, askers: Ints, candidates: Ints
    ) -> tuple[Ints, Ints, Floats]:
        """Search one block. The query's known pairs must be sorted by asker."""
        values = self._costs(query.scale, askers, candidates) + query.offsets[candidates]
        span = slice(*np.searchsorted(query.known[0], [askers[0], askers[-1] + 1]))
        known_askers, known_partners = query.known[0][span], query.known[1][span]
        inside = np.isin(known_askers, askers)
        inside &= self._labels[known_partners] == self._labels[askers[0]]
        known_rows = np.searchsorted(askers, known_askers[inside])
        values[known_rows, np.searchsorted(candidates, known_partners[inside])] = np.inf

        rows = np.flatnonzero(values.min(axis=1) < query.limits[askers])
        # Costs are whole numbers, so the noise only breaks ties, and differently in each row.
        rng = np.random.default_rng([query.seed, askers[0]])
        noise = 0.25 * rng.random((len(rows), len(candidates)), np.float32)
        k = min(query.count, len(candidates))
        columns = np.argpartition(values[rows] + noise, k - 1, axis=1)[:, :k].ravel()
        rows = np.repeat(rows, k)
        keep = values[rows, columns] < query.limits[askers[rows]]
        return askers[rows[keep]], candidates[columns[keep]], values[rows, columns][keep]

    def _costs(self, scale: float, askers: Ints, candidates: Ints) -> Floats:
        """Return the matrix of whole costs, with a row for each asker and inf where forbidden."""
        treated, controls = (candidates, askers) if self._flip else (askers, candidates)
        items, metric = self._problem.items, self._problem.metric
        costs = np.zeros((len(treated), len(controls)))
        if scale:
            costs = np.rint(metric.between(items[treated], items[controls]) * scale)
        elif metric.forbids:
            costs = np.where(metric.between(items[treated], items[controls]) < np.inf, 0.0, np.inf)
        return costs.T if self._flip else costs


def some_pairs(problem: PairProblem, count: int, run: Run) -> tuple[Ints, Ints]:
    """Return up to `count` random allowed pairs for each item, in the form of `all_pairs`."""
    labels = problem.labels()
    wanted = PricingRound(scale=0.0, count=count, seed=run.seed)
    by_treated = Pricer(problem, labels, flip=False).search(wanted, run)
    by_controls = Pricer(problem, labels, flip=True).search(wanted, run)
    tails, heads = np.r_[by_treated[0], by_controls[0]], np.r_[by_treated[1], by_controls[1]]
    return tails, heads - len(problem.treated)
