"""Writing any model as one mixed-integer program.

The variables are, in order:

    y[e] in {0, 1}   whether the listed pair e is formed;
    x[i] in {0, 1}   whether item i is matched;
    n                the size of the match;

then those that weighted means, absolute values and the model's own variables need, and last a
variable that is fixed at 1, which carries the constant of a goal. Degree constraints tie y to x,
and side constraints are rows on x and n.
"""

import numpy as np
from scipy import sparse

from matchwright.engine.match.matched import Matched
from matchwright.engine.model.expressions import TREATED, Atom, Expression
from matchwright.engine.model.model import Model
from matchwright.engine.model.values import givens, group_sizes, pair_values, satisfies
from matchwright.formulations.lowering.patterns.counts import keeps_all_treated
from matchwright.solvers.arrays import Floats, Ints, Matrix
from matchwright.solvers.cores.goals import Cuts
from matchwright.solvers.problems.builder import Blocks, Builder
from matchwright.solvers.problems.rows import MeanGaps, Rows, indicators


class Written:
    """A model written as a `program` on `items`, with the means to read its solutions.

    `edges` are the pairs that may be formed, as positions in `items`. If they are None, the program
    only chooses a sample, and the pairs are left to the caller.
    """

    def __init__(self, model: Model, items: Ints, edges: tuple[Ints, Ints] | None) -> None:
        self.model = model
        self.items = items
        self.tails, self.heads = edges or (items[:0], items[:0])
        self._one_group = model.shape.kind == "one group"
        self._treated = (
            np.zeros(len(items), bool) if self._one_group else model.level.treated[items]
        )
        self._givens = givens(model, *group_sizes(model, items))
        self._first_column_of: dict[Atom, int] = {}
        self._side_rows: list[Rows] = []
        self._builder = Builder()
        self._builder.columns(len(self.tails))
        self._first_item = self._builder.columns(len(items))
        self._size_column = self._builder.columns(1, 0, len(items))
        self._write_size()
        if edges is None:
            self._write_group_sizes()
        else:
            self._write_degrees()
        self._write_constraints()
        for goal in (*model.goals, *model.preferences):
            self._linear(goal.cost)  # adds the variables that the goal needs
        self._constant_column = self._builder.columns(1, 1, 1)
        self.program = self._builder.program()

    def _write_size(self) -> None:
        """Define n: the number of sets or, if there is no ratio, the number of items."""
        if self._one_group:
            counted = np.full(len(self.items), 0.5)
        elif self.model.shape.ratio is None:
            counted = np.ones(len(self.items))
        else:
            counted = self._treated
        self._builder.rows([(np.r_[counted, -1.0][None], self._first_item)], 0, 0)

    def _write_group_sizes(self) -> None:
        """Without pairs, require the ratio within each stratum, or else one item of each group."""
        treated = self._treated
        ratio = self.model.shape.ratio
        if ratio is None:
            self._builder.rows([(np.array([treated, ~treated]), self._first_item)], lower=1)
            return
        strata = self.model.level.strata(self.model.exact)[self.items]
        in_ratio = indicators(strata, np.where(treated, ratio, -1))
        self._builder.rows([(in_ratio, self._first_item)], 0, 0)

    def _write_degrees(self) -> None:
        """Require least[i] * x[i] <= (the number of pairs that hold i) <= most[i] * x[i]."""
        shape = self.model.shape
        n = len(self.items)
        ratio = shape.ratio or 1
        degrees = np.minimum(shape.degrees or (ratio, ratio, 1, 1), n).astype(float)
        treated_least, treated_most, control_least, control_most = degrees.tolist()
        least: Floats = np.where(self._treated, treated_least, control_least)
        most: Floats = np.where(self._treated, treated_most, control_most)
        incidence = indicators(self.tails, 1, n) + indicators(self.heads, 1, n)

        def degree_minus(limit: Floats) -> Blocks:
            return [(incidence, 0), (sparse.diags_array(-limit), self._first_item)]

        if (least == most).all():
            self._builder.rows(degree_minus(least), 0, 0)
        else:
            self._builder.rows(degree_minus(least), lower=0)
            self._builder.rows(degree_minus(most), upper=0)

    def _write_constraints(self) -> None:
        """Write all constraints but the lazy ones, which `separate` adds when they are violated."""
        for need in self.model.requirements:
            if isinstance(need, Rows):
                self._builder.rows(*self._placed(need.take(self.items)))
            elif isinstance(need, MeanGaps):
                self._write_weighted_means(need)
        for inequality in self.model.inequalities:
            matrix, constant = self._linear(inequality.excess)
            # Backends keep rows to an absolute tolerance, so the coefficients are brought near 1.
            peak = abs(matrix).max(axis=1).toarray().ravel()
            scale = 2.0 ** -np.floor(np.log2(np.where((peak > 1e3) | (peak % 1 > 0), peak, 1.0)))
            lower = -constant * scale if inequality.equal else -np.inf
            self._builder.rows([(matrix * scale[:, None], 0)], lower, -constant * scale)

    def _placed(self, rows: Rows) -> tuple[Blocks, Floats, Floats]:
        """Return side constraints as rows on x and n, and remember them for `accept`."""
        self._side_rows.append(rows)
        treated, controls = group_sizes(self.model, self.items)
        ratio = self.model.shape.ratio
        largest = treated + controls if ratio is None else min(treated, controls // ratio)
        matrix, low, high = rows.linear(largest)
        return [(matrix, self._first_item)], low, high

    def _write_weighted_means(self, gaps: MeanGaps) -> None:
        """Bound the differences of weighted means, whose denominators depend on the choice.

        Let r be the total weight of the chosen treated over that of the chosen controls. With
        z[j] = r * x[j] for each control j, the constraint is linear in x and z. As x[j] is 0 or 1,
        the McCormick inequalities define that product exactly.
        """
        builder = self._builder
        treated = self._treated
        if keeps_all_treated(self.model):  # their mean is then a constant
            rows = gaps.around(self.items[treated], self.items[~treated])
            builder.rows(*self._placed(rows.take(self.items)))
            return
        weights = gaps.weights[self.items]
        treated_weights, control_weights = weights * treated, weights[~treated]
        n = len(control_weights)
        most_r = treated_weights.sum() / control_weights.min()
        first_z = builder.columns(n, 0, most_r, integer=False)
        r_column = builder.columns(1, 0, most_r, integer=False)
        controls = sparse.eye_array(len(treated), format="csr")[~treated]
        z = (sparse.eye_array(n), first_z)
        minus_r = (-np.ones((n, 1)), r_column)
        minus_most_x = (-most_r * controls, self._first_item)
        builder.rows([minus_most_x, z], upper=0)  # z <= most_r * x
        builder.rows([z, minus_r], upper=0)  # z <= r
        builder.rows([minus_most_x, z, minus_r], lower=-most_r)  # z >= r - most_r * (1 - x)
        # Weighted by z, the controls weigh as much as the treated. This defines r.
        totals = [(treated_weights[None], self._first_item), (-control_weights[None], first_z)]
        builder.rows(totals, 0, 0)
        for sign in (1, -1):
            values = sign * gaps.values[:, self.items]
            on_treated = (values - gaps.tolerance[:, None]) * treated_weights
            on_controls = -values[:, ~treated] * control_weights
            builder.rows([(on_treated, self._first_item), (on_controls, first_z)], upper=0)

    def _linear(self, expression: Expression) -> tuple[Matrix, Floats]:
        """Return an expression's matrix on all the variables so far, and its constant."""
        blocks: Blocks = [(np.zeros((len(expression), 0)), 0)]
        for atom, matrix in expression.terms.items():
            if atom.kind == "count":
                counted = sparse.csr_array(self._counted_by(atom)[None])
                blocks.append((matrix @ counted, self._first_item))
            elif atom.kind == "chosen":
                blocks.append((matrix[:, self.items], self._first_item))
            elif atom.kind in ("cost", "differing"):
                ends = self.items[self.tails], self.items[self.heads]
                blocks.append((matrix @ pair_values(self.model, atom, *ends)[None], 0))
            elif atom.kind != "given":
                blocks.append((matrix, self._first_column(atom)))
        return self._builder.matrix(blocks), expression.only("given").value(self._givens.get)

    def _counted_by(self, atom: Atom) -> Floats:
        """Return what each item adds to the count of the treated or of the controls."""
        if self._one_group:
            return np.full(len(self.items), 0.5)
        group = self._treated if atom is TREATED else ~self._treated
        return group.astype(np.float64)

    def _first_column(self, atom: Atom) -> int:
        """Return where the variables of an atom begin, and add them if they are new."""
        if atom not in self._first_column_of:
            if atom.kind == "variables":
                first = self._builder.columns(atom.width, *atom.detail)
            else:
                first = self._write_absolute_values(atom)
            self._first_column_of[atom] = first
        return self._first_column_of[atom]

    def _write_absolute_values(self, atom: Atom) -> int:
        """Add a variable a >= |v| for each value v within the atom; return the first's column."""
        builder = self._builder
        matrix, constant = self._linear(atom.detail)
        largest = abs(matrix) @ np.maximum(-builder.lower, builder.upper) + np.abs(constant)
        has_fractions = (np.r_[matrix.data, constant] % 1).any()
        is_integer = not has_fractions and bool(builder.integer[matrix.indices].all())
        first = builder.columns(atom.width, 0, largest, is_integer)
        for sign in (1, -1):
            blocks = [(sign * matrix, 0), (-sparse.eye_array(atom.width), first)]
            builder.rows(blocks, upper=-sign * constant)
        return first

    def costs(self, expression: Expression) -> Floats:
        """Return a goal as a cost for each variable of the program."""
        matrix, constant = self._linear(expression)
        costs = matrix.toarray()[0]
        costs[self._constant_column] = constant[0]
        return costs

    def chosen(self, x: Floats) -> np.ndarray:
        """Return which of the items a solution matches."""
        return x[self._first_item : self._size_column] > 0.5

    def pairs(self, x: Floats) -> tuple[Ints, Ints]:
        """Return the two ends of each pair that a solution forms, as positions in the level."""
        used = x[: len(self.tails)] > 0.5
        return self.items[self.tails[used]], self.items[self.heads[used]]

    def own(self, x: Floats) -> dict[Atom, Floats]:
        """Return a solution's values for each atom that has variables of its own."""
        return {
            atom: x[first : first + atom.width] for atom, first in self._first_column_of.items()
        }

    def accept(self, x: Floats) -> bool:
        """Return whether a solution, once rounded, meets the constraints to our own tolerance.

        A backend's tolerances are looser, so what it calls feasible may not be.
        """
        model = self.model
        chosen = self.chosen(x)
        size = round(x[self._size_column])
        if not all(rows.hold(chosen, size) for rows in self._side_rows):
            return False
        matched = Matched(np.sort(self.items[chosen]), *self.pairs(x), np.zeros(0))
        if not satisfies(model, matched, self.items):
            return False
        sides = self.items[chosen & self._treated], self.items[chosen & ~self._treated]
        gaps = [need for need in model.requirements if isinstance(need, MeanGaps)]
        return not chosen.any() or all(gap.hold(*sides) for gap in gaps)

    def separate(self, x: Floats) -> Cuts:
        """Return the rows of the lazy constraints that a solution violates."""
        chosen = np.sort(self.items[self.chosen(x)])
        if not len(chosen):
            return []
        violated = [need(chosen) for need in self.model.requirements if callable(need)]
        placed = [self._placed(rows.take(self.items)) for rows in violated if rows is not None]
        return [(self._builder.matrix(blocks), low, high) for blocks, low, high in placed]
