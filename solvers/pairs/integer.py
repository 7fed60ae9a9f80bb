"""Pairing with requirements that no network can hold, as an integer program."""

import numpy as np
from scipy import sparse

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import SolverError
from matchwright.solvers.pairs.problem import RESOLUTION, Goal, PairProblem, Pairs, Skeleton
from matchwright.solvers.program import LinearProgram
from matchwright.solvers.rows import MeanGaps, Rows, stack
from matchwright.solvers.run import Run
from matchwright.solvers.sifting import sift, with_edges

_ROUNDS, _EXTRA_ROUNDS = 3, 2


class StagedProgram:
    """Variables: the pairs, the skeleton's arcs, a 0/1 for each item, the size, then helpers."""

    def __init__(self, problem: PairProblem, unit: float, run: Run) -> None:
        self.problem, self.unit, self.run = problem, unit, run
        self.skeleton = Skeleton(problem, count_apart=True)
        self.goals = self.skeleton.goals(unit)
        self.tails, self.heads = problem.all_pairs()
        self._pairs, self._own = len(self.tails), len(self.skeleton.network.tails)
        self._chosen = slice(self._pairs + self._own, self._pairs + self._own + len(problem.items))
        self._treated = np.arange(len(problem.items)) < len(problem.cases)
        self._rows: list[Rows] = []
        self._x: Floats | None = None
        self.program = self._network_program()
        self._distances = self.skeleton.pair_costs(self.goals[-1], self.tails, self.heads, unit)
        for requirement in problem.side:
            if isinstance(requirement, Rows):
                self._add_rows(requirement)
            elif isinstance(requirement, MeanGaps):
                self._add_gaps(requirement)

    def _network_program(self) -> LinearProgram:
        problem, t, c = self.problem, len(self.problem.cases), len(self.problem.controls)
        flow = self.skeleton.with_pairs(self.tails, self.heads).to_program()
        flow = flow.keep(np.r_[self._own + np.arange(self._pairs), np.arange(self._own)])
        optional = problem.penalty is not None
        most = t if problem.most is None else problem.most
        least = max(problem.least, 0 if optional else t)
        program = _widened(
            flow, np.r_[np.zeros(t + c), least], np.r_[np.ones(t + c), max(most, least)]
        )
        # A control is chosen if its arc carries flow, a case if its arc does not.
        arcs = np.r_[c + np.arange(t if optional else 0), np.arange(c)]
        items = np.r_[np.arange(t if optional else 0), t + np.arange(c)]
        shape = (t + c, len(program.cost))
        links = sparse.csc_array(
            (np.where(items < t, 1.0, -1.0), (items, self._pairs + arcs)), shape
        )
        links += sparse.eye_array(*shape, k=self._chosen.start)
        program = program.with_rows(links, self._treated, self._treated)
        return program.with_rows(self._placed(np.r_[self._treated, -1.0][None], program), 0, 0)

    def _placed(self, matrix: object, program: LinearProgram | None = None) -> object:
        """Rows on the items' variables and those after them, as rows of the whole program."""
        block = sparse.coo_array(matrix)
        shape = (block.shape[0], len((program or self.program).cost))
        return sparse.csc_array((block.data, (block.row, block.col + self._chosen.start)), shape)

    def _add_rows(self, rows: Rows) -> None:
        """`rows` is on all items of the level."""
        items = self.problem.items
        self._add_local(Rows(rows.matrix[:, items], rows.lower, rows.upper, rows.margin, rows.step))

    def _add_local(self, rows: Rows) -> None:
        self._rows.append(rows)
        matrix, low, high = rows.linear(int(self.program.upper[self._chosen.stop]))
        self.program = self.program.with_rows(self._placed(matrix), low, high)

    def _add_gaps(self, gaps: MeanGaps) -> None:
        items, treated = self.problem.items, self._treated
        values = gaps.values[:, items]
        weights = gaps.weights[items]
        tolerance = gaps.tolerance[:, None]
        t, c = weights * treated, weights * ~treated
        if self.problem.penalty is None:  # the cases' mean is a constant
            centred = values - (values @ t / t.sum())[:, None]
            self._add_local(
                stack([Rows((s * centred - tolerance) * c, upper=0) for s in (1, -1)], len(items))
            )
            return
        # With r the ratio of the groups' weights, each control gets z = r * chosen, which is linear
        # because chosen is 0 or 1.
        n, first = int((~treated).sum()), len(self.program.cost) - self._chosen.start
        top = t.sum() / c[~treated].min()
        self.program = _widened(self.program, np.zeros(n + 1), np.full(n + 1, top), integer=False)

        def add(on_items: object, on_z: object, on_r: object, lower: float, upper: float) -> None:
            rows = sparse.coo_array(on_z).shape[0]
            gap = sparse.coo_array((rows, first - len(items)))
            blocks = [
                sparse.coo_array(on_items),
                gap,
                sparse.coo_array(on_z),
                np.full((rows, 1), on_r),
            ]
            self.program = self.program.with_rows(self._placed(sparse.hstack(blocks)), lower, upper)

        own, pick = sparse.eye_array(n), sparse.eye_array(n, len(items), k=len(items) - n)
        add(-top * pick, own, 0.0, -np.inf, 0)
        add(0 * pick, own, -1.0, -np.inf, 0)
        add(-top * pick, own, -1.0, -top, np.inf)
        add(t[None], -c[None, ~treated], 0.0, 0, 0)
        for s in (1, -1):
            add((s * values - tolerance) * t, -(s * values * c)[:, ~treated], 0.0, -np.inf, 0)

    def _accept(self, x: Floats) -> bool:
        chosen, items = x[self._chosen] > 0.5, self.problem.items
        size = int((chosen & self._treated).sum())
        gaps = (r for r in self.problem.side if isinstance(r, MeanGaps) and size)
        return all(rows.hold(chosen, size) for rows in self._rows) and all(
            g.hold(items[chosen & self._treated], items[chosen & ~self._treated]) for g in gaps
        )

    def costs(self, goal: Goal) -> Floats:
        """The goal's objective; for distances, in typical distances."""
        pairs = (
            self._distances
            if goal.distance
            else self.skeleton.pair_costs(goal, self.tails, self.heads, self.unit)
        )
        costs = np.r_[pairs, goal.arcs, np.zeros(len(self.program.cost) - self._chosen.start)]
        return costs * RESOLUTION if goal.distance else costs

    def solve(self) -> Pairs | None:
        settled = self.settle_priorities()
        if settled is None or (slack := self._optimize(self.goals[-1])) is None:
            return None
        assert self._x is not None
        return self.decode(self._x, slack / RESOLUTION * self.unit if settled else None)

    def settle_priorities(self) -> bool | None:
        """Solve all goals but the last; say if they are proven, or None if there is no solution."""
        proven = True
        for goal in self.goals[:-1] if self.skeleton.possible else []:
            if (slack := self._optimize(goal)) is None:
                return None
            proven, costs = proven and slack == 0, self.costs(goal)
            assert self._x is not None
            self.program = self.program.with_rows(costs[None], upper=float(costs @ self._x))
        return proven if self.skeleton.possible else None

    def decode(self, x: Floats, slack: float | None = 0.0) -> Pairs:
        used = x[: self._pairs] > 0.5
        return Pairs(
            self.problem.cases[self.tails[used]], self.problem.controls[self.heads[used]], slack
        )

    def _optimize(self, goal: Goal) -> float | None:
        """Leave the best point in `_x`; return its distance from the bound, None if infeasible."""
        costs, run = self.costs(goal), self.run
        priced, bound, step = None, 0.0, 0
        while True:
            value = np.inf if self._x is None else float(costs @ self._x)
            slack = value - (bound if goal.distance else np.ceil(bound - 1e-6))
            if slack <= 2e-6 + 1e-9 * bound:
                return 0.0
            spent = step >= _ROUNDS + _EXTRA_ROUNDS * (self._x is None) and not run.open_ended
            near = goal.distance and slack <= (run.gap or 0.0) * value < np.inf
            if spent or near or run.stopped:
                break
            program = self.program.replace(cost=costs)
            if priced is None:
                ends = (self.tails, len(self.problem.cases) + self.heads)
                priced = sift(program, ends, -self._distances, 5 * self.problem.ratio, run)
                if priced is not None and priced.bound is None:
                    return None
                bound = max(bound, priced.bound or 0.0) if priced else bound
                continue
            assert priced.bound is not None
            # No better solution uses a pair whose reduced cost exceeds the gap.
            hopeful = priced.bound - priced.gain < value
            core = priced.promising(hopeful, 4 * len(self.problem.cases) * 4 ** min(step, 20) + 200)
            hopeful[core] = False
            beyond = priced.bound - priced.gain[hopeful].max(initial=-np.inf)
            inner, cut = self._solve_core(program, core, 200 * 4 ** min(step, 20))
            bound = max(bound, min(inner, beyond))
            if bound == np.inf and self._x is None:
                return None
            priced, step = (None, step) if cut else (priced, step + 1)
            if goal.distance and self._x is not None:
                scale = self.unit / RESOLUTION
                run.report(
                    float(costs @ self._x) * scale, min(bound, float(costs @ self._x)) * scale
                )
        if self._x is None:
            raise SolverError(
                "No match was found in the time or work allowed, though one may exist. "
                "Set a longer time_limit, or loosen a constraint."
            )
        return float(slack)

    def _solve_core(self, program: LinearProgram, core: Ints, nodes: int) -> tuple[float, bool]:
        """The bound over solutions within `core`, and whether rows had to be added."""
        if self._x is not None:
            core = np.union1d(core, np.flatnonzero(self._x[: self._pairs] > 0.5))
        columns = with_edges(program, self._pairs, core)

        def whole(part: Floats) -> Floats:
            x = np.zeros(len(program.cost))
            x[columns] = part
            return x

        start = None if self._x is None else self._x[columns]
        solution = self.run.solve_integer(
            program.keep(columns), nodes, lambda x: self._accept(whole(x)), start
        )
        bound = np.inf if solution.status == "infeasible" else solution.bound
        cuts = []
        if solution.x is not None:
            x = whole(solution.x)
            chosen = np.sort(self.problem.items[x[self._chosen] > 0.5])
            cuts = [
                rows
                for r in self.problem.side
                if callable(r) and len(chosen) and (rows := r(chosen))
            ]
            for rows in cuts:
                self._add_rows(rows)
            if not cuts and (self._x is None or program.cost @ x < program.cost @ self._x):
                self._x = x
        return -np.inf if bound is None else bound, bool(cuts)


def _widened(
    program: LinearProgram, lower: Floats, upper: Floats, integer: bool = True
) -> LinearProgram:
    """The program with more variables."""
    zeros = sparse.csc_array((program.matrix.shape[0], len(lower)))
    return program.replace(
        matrix=sparse.hstack([program.matrix, zeros], format="csc"),
        cost=np.r_[program.cost, 0 * lower],
        lower=np.r_[program.lower, lower],
        upper=np.r_[program.upper, upper],
        integer=np.r_[program.integer, np.full(len(lower), integer)],
    )
