"""Any model as one integer program."""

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
    """The model among `items`. Only the pairs of positions `edges` may be formed, if any.

    The variables are the pairs, a 0/1 for each item, the size, then whatever else is needed.
    """

    def __init__(self, model: Model, items: Ints, edges: tuple[Ints, Ints] | None) -> None:
        self.model, self.items, self._paired = model, items, edges is not None
        self.tails, self.heads = edges or (items[:0], items[:0])
        self._one_group = model.shape.kind == "one group"
        self._treated = (
            np.zeros(len(items), bool) if self._one_group else model.level.treated[items]
        )
        self._givens, self._builder = givens(model, *group_sizes(model, items)), Builder()
        self._places: dict[Atom, int] = {}
        self._rows: list[Rows] = []
        self._write_shape()
        for need in model.requirements:
            if isinstance(need, Rows):
                self._builder.rows(*self._placed(need.take(items)))
            elif isinstance(need, MeanGaps):
                self._write_gaps(need)
        for inequality in model.inequalities:
            matrix, constant = self._linear(inequality.excess)
            # Rows hold to an absolute tolerance, so their coefficients are brought near 1.
            peak = abs(matrix).max(axis=1).toarray().ravel()
            scale = 2.0 ** -np.floor(np.log2(np.where((peak > 1e3) | (peak % 1 > 0), peak, 1.0)))
            lower = -constant * scale if inequality.equal else -np.inf
            self._builder.rows([(matrix * scale[:, None], 0)], lower, -constant * scale)
        for goal in (*model.goals, *model.preferences):
            self._linear(goal.cost)
        self._one = self._builder.columns(1, 1, 1)
        self.program = self._builder.program()

    def _write_shape(self) -> None:
        builder, shape, treated, n = self._builder, self.model.shape, self._treated, len(self.items)
        builder.columns(len(self.tails))
        self._first = builder.columns(n)
        self._size = builder.columns(1, 0, n)
        counted = np.full(n, 0.5) if self._one_group else treated | (shape.ratio is None)
        builder.rows([(np.r_[counted, -1.0][None], self._first)], 0, 0)
        if not self._paired and shape.ratio is None:
            builder.rows([(np.array([treated, ~treated]), self._first)], lower=1)
        elif not self._paired:
            strata = self.model.level.strata(self.model.exact)[self.items]
            builder.rows(
                [(indicators(strata, np.where(treated, shape.ratio or 1, -1)), self._first)], 0, 0
            )
        else:
            ends = indicators(self.tails, 1, n) + indicators(self.heads, 1, n)
            degrees = np.minimum(shape.degrees or (shape.ratio or 1,) * 2 + (1, 1), n)
            low, high = (
                -np.where(treated, degrees[k], degrees[k + 2]).astype(float) for k in (0, 1)
            )
            fixed = (low == high).all()
            builder.rows(
                [(ends, 0), (sparse.diags_array(low), self._first)], 0, 0 if fixed else np.inf
            )
            if not fixed:
                builder.rows([(ends, 0), (sparse.diags_array(high), self._first)], upper=0)

    def _placed(self, rows: Rows) -> tuple[Blocks, Floats, Floats]:
        """Rows on the items, in terms of the program."""
        self._rows.append(rows)
        cases, controls = group_sizes(self.model, self.items)
        ratio = self.model.shape.ratio
        matrix, low, high = rows.linear(
            cases + controls if ratio is None else min(cases, controls // ratio)
        )
        return [(matrix, self._first)], low, high

    def _write_gaps(self, gaps: MeanGaps) -> None:
        """With r the ratio of the groups' weights, each control gets z = r * chosen.

        That is linear, because chosen is 0 or 1.
        """
        builder, first, treated = self._builder, self._first, self._treated
        values, weights = gaps.values[:, self.items], gaps.weights[self.items]
        t, c, tolerance = weights * treated, weights * ~treated, gaps.tolerance[:, None]
        if keeps_all_treated(self.model):  # their mean is then a constant
            rows = gaps.around(self.items[treated], self.items[~treated])
            builder.rows(*self._placed(rows.take(self.items)))
            return
        n, top = int((~treated).sum()), t.sum() / c[~treated].min()
        z, r = builder.columns(n, 0, top, False), builder.columns(1, 0, top, False)
        own, pick = sparse.eye_array(n), sparse.eye_array(len(treated), format="csr")[~treated]
        builder.rows([(-top * pick, first), (own, z)], upper=0)
        builder.rows([(own, z), (-np.ones((n, 1)), r)], upper=0)
        builder.rows([(-top * pick, first), (own, z), (-np.ones((n, 1)), r)], lower=-top)
        builder.rows([(t[None], first), (-c[None, ~treated], z)], 0, 0)
        for s in (1, -1):
            blocks = [((s * values - tolerance) * t, first), (-(s * values * c)[:, ~treated], z)]
            builder.rows(blocks, upper=0)

    def _linear(self, expression: Expression) -> tuple[Matrix, Floats]:
        """Its matrix on the variables so far, and its constant."""
        blocks: Blocks = [(np.zeros((len(expression), 0)), 0)]
        for atom, matrix in expression.terms.items():
            if atom.kind == "count":
                side = (
                    np.full(len(self.items), 0.5)
                    if self._one_group
                    else self._treated == (atom is TREATED)
                )
                blocks.append((matrix @ sparse.csr_array(side[None] * 1.0), self._first))
            elif atom.kind == "chosen":
                blocks.append((matrix[:, self.items], self._first))
            elif atom.kind in ("cost", "differing"):
                ends = self.items[self.tails], self.items[self.heads]
                blocks.append((matrix @ pair_values(self.model, atom, *ends)[None], 0))
            elif atom.kind != "given":
                blocks.append((matrix, self._place(atom)))
        return self._builder.matrix(blocks), expression.only("given").value(self._givens.get)

    def _place(self, atom: Atom) -> int:
        """Where the variables for an atom of the model's own, or for absolute values, begin."""
        builder = self._builder
        if atom in self._places:
            return self._places[atom]
        if atom.kind == "variables":
            return self._places.setdefault(atom, builder.columns(atom.width, *atom.detail))
        matrix, constant = self._linear(atom.detail)
        reach = abs(matrix) @ np.maximum(-builder.lower, builder.upper) + np.abs(constant)
        whole = (
            not (np.r_[matrix.data, constant] % 1).any() and builder.integer[matrix.indices].all()
        )
        self._places[atom] = first = builder.columns(atom.width, 0, reach, bool(whole))
        for s in (1, -1):
            builder.rows(
                [(s * matrix, 0), (-sparse.eye_array(atom.width), first)], upper=-s * constant
            )
        return first

    def costs(self, expression: Expression) -> Floats:
        matrix, constant = self._linear(expression)
        costs = matrix.toarray()[0]
        costs[self._one] = constant[0]
        return costs

    def chosen(self, x: Floats) -> np.ndarray:
        return x[self._first : self._size] > 0.5

    def pairs(self, x: Floats) -> tuple[Ints, Ints]:
        used = x[: len(self.tails)] > 0.5
        return self.items[self.tails[used]], self.items[self.heads[used]]

    def own(self, x: Floats) -> dict[Atom, Floats]:
        return {atom: x[first : first + atom.width] for atom, first in self._places.items()}

    def accept(self, x: Floats) -> bool:
        """Whether the point holds more exactly than a backend sees to."""
        chosen, model = self.chosen(x), self.model
        if not all(rows.hold(chosen, round(x[self._size])) for rows in self._rows):
            return False
        sides = self.items[chosen & self._treated], self.items[chosen & ~self._treated]
        gaps = [need for need in model.requirements if isinstance(need, MeanGaps) and chosen.any()]
        matched = Matched(np.sort(self.items[chosen]), *self.pairs(x), np.zeros(0))
        held = satisfies(model, matched, self.items)
        return held and all(gap.hold(*sides) for gap in gaps)

    def separate(self, x: Floats) -> Cuts:
        chosen = np.sort(self.items[self.chosen(x)])
        lazy = [need(chosen) for need in self.model.requirements if callable(need) and len(chosen)]
        placed = [self._placed(rows.take(self.items)) for rows in lazy if rows is not None]
        return [(self._builder.matrix(blocks), low, high) for blocks, low, high in placed]
