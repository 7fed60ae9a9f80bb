"""Finding the pairs of least reduced cost without holding all distances."""

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, groups
from matchwright.solvers.flows.nearest import Tree
from matchwright.solvers.flows.problem import PairProblem
from matchwright.solvers.run import Run

_BLOCK_CELLS = 2_000_000
# If at most one price in so many has fallen, those alone are searched again for every asker.
_FALLEN = 16


class Pricer:
    """For each node of one side, its best partners within its group.

    Nodes are those of the `Skeleton`: cases, then controls. With `flip`, controls do the asking.
    """

    def __init__(self, problem: PairProblem, labels: Ints, flip: bool) -> None:
        nodes = np.split(np.arange(len(problem.items)), [len(problem.treated)])
        self.askers, self.others = nodes[::-1] if flip else nodes
        self._problem = problem
        self._labels = labels
        self._flip = flip
        self._geometry = problem.metric.geometry
        self._tree: Tree | None = None
        self._last: tuple[float, Floats, Floats] | None = None
        """A search's scale and prices, and the least that each asker's missing pairs cost there."""

    def best(
        self, scale: float, fee: float, duals: Floats | None, count: int,
        active: tuple[Ints, Ints], salt: int, margin: float, run: Run,
    ) -> tuple[Ints, Ints, Floats]:  # fmt: skip
        """Up to `count` pairs for each asker that are not `active`, and their reduced costs.

        A pair costs `scale` times its distance, plus `fee`. Given `duals`, only askers
        that may have a negative reduced cost look, for those below `margin`. Pairs are (case,
        control) nodes. All that are found must become active.
        """
        sign = -1.0 if self._flip else 1.0
        prices = np.zeros(len(self._labels)) if duals is None else sign * duals
        limits = np.full(len(self._labels), np.inf)
        if duals is not None:
            limits = prices - fee - 0.5 - 1e-14 * np.abs(prices)
        known = active[::-1] if self._flip else active
        least = self._least(scale, prices, known, run)
        asking = least < limits
        limits = np.where(asking, limits + margin, -np.inf)
        search = self._scan if self._geometry is None else self._whole_tree().search
        askers, partners, values = search(scale, prices, limits, count, known, salt, run)
        worst = np.full(len(limits), -np.inf)
        np.maximum.at(worst, askers, values)
        filled = np.bincount(askers, minlength=len(limits)) == count
        self._last = scale, prices, np.where(filled, worst, np.maximum(least, limits))
        reduced = values + fee - prices[askers]
        return (partners, askers, reduced) if self._flip else (askers, partners, reduced)

    def _whole_tree(self) -> Tree:
        self._tree = self._tree or self._tree_on(self.others)
        return self._tree

    def _tree_on(self, others: Ints) -> Tree:
        assert self._geometry is not None
        return Tree(self._geometry, self._problem.items, self._labels, self.askers, others)

    def _least(self, scale: float, prices: Floats, known: tuple[Ints, Ints], run: Run) -> Floats:
        """What the last search proves about missing pairs at these prices; it spares most."""
        if self._last is None or self._last[0] != scale:
            return np.full(len(prices), -np.inf)
        change, least = (prices - self._last[1])[self.others], self._last[2]
        rank = 0 if self._geometry is None else len(change) // _FALLEN
        least = least + (shift := np.partition(change, rank)[rank])
        if len(fallen := self.others[change < shift]):
            among = np.isin(known[1], fallen)
            askers, _, values = self._tree_on(fallen).search(
                scale, prices, least, 1, (known[0][among], known[1][among]), 0, run
            )
            least[askers] = values
        return least

    def _scan(
        self, scale: float, prices: Floats, limits: Floats, count: int,
        known: tuple[Ints, Ints], salt: int, run: Run,
    ) -> tuple[Ints, Ints, Floats]:  # fmt: skip
        """By blocks of rows, which works for any metric."""
        labels, total = self._labels, int(self._labels.max()) + 1
        blocks = []
        for mine, theirs in zip(
            groups(labels[self.askers], total), groups(labels[self.others], total), strict=True
        ):
            mine = mine[limits[self.askers[mine]] > -np.inf]
            step = max(1, _BLOCK_CELLS // max(len(theirs), 1))
            starts = range(0, len(mine) if len(theirs) else 0, step)
            blocks += [(self.askers[mine[k : k + step]], self.others[theirs]) for k in starts]
        order = np.argsort(known[0], kind="stable")
        known = known[0][order], known[1][order]

        def scan(block: tuple[Ints, Ints]) -> tuple[Ints, Ints, Floats]:
            askers, others = block
            values = self._costs(scale, askers, others) + prices[others]
            span = slice(*np.searchsorted(known[0], [askers[0], askers[-1] + 1]))
            mine, theirs = known[0][span], known[1][span]
            inside = np.isin(mine, askers) & (labels[theirs] == labels[askers[0]])
            values[
                np.searchsorted(askers, mine[inside]), np.searchsorted(others, theirs[inside])
            ] = np.inf
            rows = np.flatnonzero(values.min(axis=1) < limits[askers])
            # Costs are whole, so this only breaks ties, and differently in each row.
            noise = np.random.default_rng([salt, askers[0]]).random(
                (len(rows), len(others)), np.float32
            )
            k = min(count, len(others))
            columns = np.argpartition(values[rows] + 0.25 * noise, k - 1, axis=1)[:, :k].ravel()
            rows = np.repeat(rows, k)
            keep = values[rows, columns] < limits[askers[rows]]
            return askers[rows[keep]], others[columns[keep]], values[rows, columns][keep]

        none = (self.askers[:0], self.askers[:0], prices[:0])
        askers, partners, values = map(
            np.concatenate, zip(none, *run.map(scan, blocks), strict=True)
        )
        return askers, partners, values

    def _costs(self, scale: float, askers: Ints, others: Ints) -> Floats:
        cases, controls = (others, askers) if self._flip else (askers, others)
        items, metric = self._problem.items, self._problem.metric
        costs = np.zeros((len(cases), len(controls)))
        if scale or metric.forbids:
            distances = metric.between(items[cases], items[controls])
            costs = (
                np.rint(distances * scale) if scale else np.where(distances < np.inf, 0.0, np.inf)
            )
        return costs.T if self._flip else costs


def some_pairs(problem: PairProblem, count: int, run: Run) -> tuple[Ints, Ints]:
    """Up to `count` allowed partners for each item, at random; as `PairProblem.all_pairs`."""
    labels = problem.labels()
    none = labels[:0], labels[:0]
    found = [
        Pricer(problem, labels, flip).best(0.0, 0.0, None, count, none, run.seed, 0.0, run)
        for flip in (False, True)
    ]
    tails, heads = (np.r_[found[0][k], found[1][k]] for k in (0, 1))
    return tails, heads - len(problem.treated)
