"""The linear relaxation of a pairing under side constraints, solved by column generation.

With x[i, j] for each pair, y[i] for each treated item and the size s = sum(y):

    minimize    sum(distance[i, j] * x[i, j]) - reward * s
    subject to  sum(x[i, :]) = ratio * y[i]  for each treated item i,
                sum(x[:, j]) <= 1            for each control j,
                least <= s <= most,          and the side constraints on the chosen items.

The program starts with each treated item's nearest controls. Pricing then adds the pairs of
negative reduced cost until none is left.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from matchwright.solvers.arrays import Bools, Floats, Ints, Matrix, distinct, dot
from matchwright.solvers.backends.highs import GrowingProgram
from matchwright.solvers.flows.pricing import Pricer, PricingRound
from matchwright.solvers.flows.problem import RESOLUTION, PairProblem
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import Rows, indicators
from matchwright.solvers.run import Run

# A round of pricing adds up to this many pairs for each treated item, beyond its ratio.
_ADDED_PAIRS = 4
# Pairs whose reduced cost is below this many typical distances are added too, which saves rounds.
_PRICING_MARGIN = 0.01
_DIVE_DEPTH = 60
# A value this close to an integer counts as that integer.
INTEGRALITY = 1e-6


@dataclass(frozen=True)
class SizeTerms:
    """What each matched treated item earns, in typical distances, and how many there may be."""

    reward: float
    least: int
    most: int


class PairProgram:
    """The program on the pairs found so far. Its costs are in units of a `typical` distance.

    The columns are y, then s, then the pairs. The rows are one for each treated item, the
    definition of s, the range of s, the side constraints, and one for each control that the side
    constraints do not already limit to one use.
    """

    def __init__(self, problem: PairProblem, rows: Rows, run: Run) -> None:
        self.problem = problem
        self._run = run
        self._unit = problem.unit()
        self.typical = self._unit / RESOLUTION
        t = len(problem.treated)
        self.size_column = t
        self.first_pair = t + 1
        self._range_row = t + 1

        side, side_lower, side_upper = rows.linear(None)
        self._owners = _exclusive_groups(side, side_upper)
        self._item_columns, control_rows = self._columns_of_items(side)
        self._row_lower = np.r_[np.zeros(t + 2), side_lower, np.zeros(control_rows)]
        self._row_upper = np.r_[np.zeros(t + 1), t, side_upper, np.ones(control_rows)]
        self._matrix = self._item_columns[:, np.r_[:t, len(problem.items)]]
        self._distances = np.zeros(t + 1)
        self._solver = GrowingProgram(self._row_lower, self._row_upper)
        self._solver.add_columns(self._distances[:t], self._matrix[:, :t], 1.0)
        self._solver.add_columns(self._distances[t:], self._matrix[:, t:])

        labels = problem.labels()
        self._pricer = Pricer(problem, labels, False)
        self.ends = labels[:0], labels[:0]
        """The treated item and the control of each pair, as positions in the problem's items."""
        self.x = np.zeros(t + 1)
        """The last relaxation's solution."""
        self.bound = -np.inf
        """The last relaxation's bound, which also covers the pairs that have no column."""
        self._terms = SizeTerms(0.0, 0, t)
        self._duals = np.zeros(len(self._row_lower))
        self._price(None)

    def _columns_of_items(self, side: Matrix) -> tuple[Matrix, int]:
        """Return the coefficients of each item and of s, and how many controls need a row."""
        t, n = len(self.problem.treated), len(self.problem.items)
        unlimited = t + np.flatnonzero(self._owners[t:n] <= n)
        size_rows = np.zeros((2, n + 1))
        size_rows[0, :t] = 1
        size_rows[:, n] = -1, 1
        blocks = [
            -self.problem.ratio * sparse.eye_array(t, n + 1),
            sparse.csr_array(size_rows),
            sparse.csc_array(side),
            sparse.eye_array(n + 1, format="csr")[unlimited],
        ]
        return sparse.vstack(blocks, format="csc"), len(unlimited)

    @property
    def size(self) -> float:
        """The number of treated items in the last relaxation, which may be fractional."""
        return float(self.x[self.size_column])

    @property
    def row_count(self) -> int:
        return len(self._row_lower)

    @property
    def total_distance(self) -> float:
        """The total distance in the last relaxation."""
        return dot(self._distances, self.x)

    def costs(self, reward: float) -> Floats:
        """Return the cost of each column."""
        costs = self._distances.copy()
        costs[self.size_column] = -reward
        return costs

    def padded(self, x: Floats) -> Floats:
        """Return a point with zeros for the pairs that were added since it was found."""
        return np.r_[x, np.zeros(len(self._distances) - len(x))]

    def restricted(self, terms: SizeTerms, lower: Floats, upper: Floats) -> LinearProgram:
        """Return the integer program with each column between `lower` and `upper`."""
        row_lower, row_upper = self._row_lower.copy(), self._row_upper.copy()
        row_lower[self._range_row] = terms.least
        row_upper[self._range_row] = terms.most
        lower, upper = lower.copy(), upper.copy()
        lower[self.size_column] = 0
        upper[self.size_column] = len(self.problem.treated)
        costs = self.costs(terms.reward)
        return LinearProgram(costs, self._matrix, row_lower, row_upper, lower, upper)

    def relax(self, terms: SizeTerms, enough: float = np.inf) -> bool:
        """Solve the relaxation over all pairs, or only until the size reaches `enough`.

        Return False if the run stopped first, or if the pairs so far cannot give the least size.
        """
        self._terms = terms
        self._set_terms(terms)
        self._run.used.add("highs")
        while True:
            solution = self._solver.solve(self._run.limits())
            if solution.x is None or solution.duals is None:
                return False
            self.x, self._duals = solution.x, solution.duals
            if self.size >= enough - INTEGRALITY:
                return True
            gain = self._price(self._duals)
            self.bound = dot(self.costs(terms.reward), self.x) - gain
            self._run.report()
            if gain <= 1e-9 * self.total_distance + 1e-7:
                return True

    def _set_terms(self, terms: SizeTerms) -> None:
        self._solver.set_costs(self.costs(terms.reward))
        self._solver.set_range(self._range_row, terms.least, terms.most)

    def _price(self, duals: Floats | None, below: float = 0.0) -> float:
        """Add pairs whose reduced cost is under `below` or, without duals, the nearest ones.

        Return the most that all the missing pairs could have lowered the cost, were each cheaper
        by `below`.
        """
        problem = self.problem
        t, n = len(problem.treated), len(problem.items)
        potentials = None
        if duals is not None:
            of_controls = -(duals @ self._item_columns[:, t:n])
            potentials = np.rint(np.r_[duals[:t] + below, of_controls] / RESOLUTION)
        wanted = PricingRound(
            scale=1 / self._unit,
            count=_ADDED_PAIRS + problem.ratio,
            duals=potentials,
            active=self.ends,
            margin=_PRICING_MARGIN / RESOLUTION,
            seed=self._run.seed_for(len(self._distances)),
        )
        tails, heads, reduced = self._pricer.search(wanted, self._run)
        self._add_pairs(tails, heads)
        most_negative = np.zeros(t)
        np.minimum.at(most_negative, tails, reduced)
        return -float(most_negative.sum()) * problem.ratio * RESOLUTION

    def _add_pairs(self, tails: Ints, heads: Ints) -> None:
        items = self.problem.items
        distances = self.problem.metric.paired(items[tails], items[heads]) / self.typical
        columns = indicators(tails, 1, self.row_count) + self._item_columns[:, heads]
        self._solver.add_columns(distances, columns, 1.0)
        self._matrix = sparse.hstack([self._matrix, columns], format="csc")
        self._distances = np.r_[self._distances, distances]
        self.ends = np.r_[self.ends[0], tails], np.r_[self.ends[1], heads]
        self.x = self.padded(self.x)

    def least_reduced_costs(self, count: int, limit: float) -> tuple[Floats, Bools, float]:
        """Find the `count` columns of least absolute reduced cost under `limit`, among all pairs.

        Return the 0/1 point that the last relaxation's duals favour, a mask of those columns, and
        a lower bound on the solutions that differ from the point in any other column.
        """
        while True:
            before = len(self.x)
            whole = self.restricted(self._terms, np.zeros(before), np.ones(before))
            bound, reduced = whole.price(self._duals)
            sizes = np.abs(reduced)
            threshold = min(np.partition(sizes, count)[count] if count < before else np.inf, limit)
            if threshold == np.inf:
                self._price(None)
            else:
                self._price(self._duals, threshold)
            if len(self.x) == before:
                return np.where(reduced < 0, 1.0, 0.0), sizes < threshold, bound + threshold
            if self._run.stopped:
                return np.rint(self.x), np.zeros(len(self.x), dtype=bool), -np.inf

    def dive(self, terms: SizeTerms) -> list[Floats]:
        """Fix the largest fractional pairs at 1 and solve again, until none is fractional.

        Return every solution on the way, starting with the relaxation's own.
        """
        self._set_terms(terms)
        found = [self.x]
        fixed = np.zeros(0, np.int64)
        for _ in range(_DIVE_DEPTH):
            columns = self._columns_to_fix(found[-1])
            if not len(columns):
                break
            fixed = distinct(np.r_[fixed, columns])
            self._solver.set_lower(fixed, 1.0)
            x = self._solver.solve(self._run.limits()).x
            if x is None:
                break
            found.append(x)
            self._run.report()
        self._solver.set_lower(fixed, 0.0)
        return found

    def _columns_to_fix(self, x: Floats) -> Ints:
        """Return the top quarter of the fractional pairs, less conflicts, and their treated."""
        shares = x[self.first_pair :]
        fractional = np.flatnonzero(np.abs(shares - 0.5) < 0.5 - INTEGRALITY)
        ranked = fractional[np.argsort(-shares[fractional], kind="stable")]
        taken: set[int] = set()
        columns = []
        for pair in ranked[: 1 + len(ranked) // 4]:
            treated, control = self.ends[0][pair], self.ends[1][pair]
            owners = {self._owners[treated], self._owners[control]}
            if not taken & owners:
                taken |= owners
                columns += [treated, self.first_pair + pair]
        return np.array(columns, np.int64)

    def perturbed(self, terms: SizeTerms, noise: Floats) -> Floats | None:
        """Return the relaxation's solution with `noise` added to the pairs' costs."""
        self._set_terms(terms)
        costs = self.costs(terms.reward)
        costs[self.first_pair :] += noise[self.first_pair :]
        self._solver.set_costs(costs)
        return self._solver.solve(self._run.limits()).x


def _exclusive_groups(side: Matrix, upper: Floats) -> Ints:
    """Return a code for each column, shared by those of which a row allows only one.

    A column in no such row has its own position as its code. All other codes are higher.
    """
    entries = sparse.csr_array(side)
    count = entries.shape[1]
    at_most_one = (upper <= 1) & (entries.min(axis=1).toarray().ravel() >= 0)
    members = sparse.coo_array(entries[at_most_one] >= 1)
    codes = np.arange(count)
    codes[members.col] = count + members.row
    return codes
