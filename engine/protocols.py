"""What the engine asks of constraints and formulations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from matchwright.engine.level import Level
from matchwright.engine.matched import Layers, Matched, Result
from matchwright.engine.sets import whole_clusters
from matchwright.engine.spec import Spec
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.backend import Kind
from matchwright.solvers.errors import InfeasibleError, SolverError, SpecError
from matchwright.solvers.metrics import Metric
from matchwright.solvers.network import Problem
from matchwright.solvers.rows import MeanGaps, Means, Requirement, Rows
from matchwright.solvers.run import Run


class Constraint(Spec, ABC):
    """A condition on the matched items of one level."""

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that it balances."""
        columns = getattr(self, "columns", ())
        return (columns,) if isinstance(columns, str) else tuple(columns)

    @property
    def exact(self) -> tuple[str, ...]:
        """The columns on which paired items must agree."""
        return ()

    @abstractmethod
    def compile(self, level: Level, ratio: int | None) -> Requirement | Iterable[Requirement]:
        """`Rows` with a column for every item of `level`, given `ratio` controls per treated.

        In a multilevel design the same rows serve every cluster pair, all other items being 0.
        """

    def preference(self, level: Level) -> Means | None:
        """The means that it would rather have equal, beyond what it requires."""
        return None

    def target_means(self, level: Level) -> tuple[str, dict[str, list[float]]] | None:
        """Whose means the groups are to have ("all", "treated" or "given"), and those by column."""
        return None

    def restrict(self, level: Level, metric: Metric) -> Metric:
        """The distances with the pairs that it forbids, or charges for, changed."""
        return metric

    def remarks(self, level: Level, matched: Matched) -> Iterable[str]:
        """What the user should know about its effect on the match."""
        return ()

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterable[str]:
        """A sentence for each violation. Override it to recompute the condition from the data."""
        chosen = np.zeros(len(level), dtype=bool)
        chosen[matched.items] = True
        size = len(matched.items) // (1 if ratio is None else ratio + 1)
        for rows in requirements([self], level, ratio):
            if not isinstance(rows, Rows):
                raise SpecError(f"{type(self).__name__} is not linear. Give it a check method.")
            if not rows.hold(chosen, size):
                yield f"{type(self).__name__} does not hold"


def requirements(
    constraints: Sequence[Constraint], level: Level, ratio: int | None
) -> list[Requirement]:
    """All that the constraints compile to, as one list."""
    found: list[Requirement] = []
    for constraint in constraints:
        compiled = constraint.compile(level, ratio)
        for item in compiled if isinstance(compiled, Iterable) else [compiled]:
            name = f"{type(constraint).__name__}.compile"
            if not isinstance(item, Rows | MeanGaps) and not callable(item):
                raise SpecError(f"{name} must return Rows, not {type(item).__name__}.")
            if isinstance(item, Rows) and item.matrix.shape[1] != len(level):
                raise SpecError(
                    f"{name} gave {item.matrix.shape[1]:,} columns. "
                    f"Give one for each of the {len(level):,} {level.noun}."
                )
            found.append(item)
    return found


def restricted(constraints: Sequence[Constraint], level: Level, metric: Metric) -> Metric:
    for constraint in constraints:
        metric = constraint.restrict(level, metric)
    return metric


@dataclass(frozen=True, eq=False)
class Compiled:
    """A problem, and the function that turns a solution vector `x` into the match."""

    problem: Problem
    decode: Callable[[Floats], Matched]


class Formulation(Spec, ABC):
    """A matching problem, described without its data.

    A formulation of your own implements `compile` and, for conditions beyond its `constraints`,
    `check`. The other methods are the engine's.
    """

    two_groups: ClassVar[bool] = True
    """False if it pairs the outermost level before any treatment is assigned."""

    @property
    def depth(self) -> int:
        """How many levels of clusters it matches."""
        return 0

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that its constraints and distance read at its own level."""
        parts = [*getattr(self, "constraints", ()), getattr(self, "distance", None)]
        return tuple(dict.fromkeys(c for part in parts for c in getattr(part, "covariates", ())))

    @property
    def exact(self) -> tuple[str, ...]:
        """The columns on which paired items must agree."""
        constraints = getattr(self, "constraints", ())
        return tuple(dict.fromkeys(c for constraint in constraints for c in constraint.exact))

    def stages(self, level: Level) -> Iterator[tuple[Level, "Formulation"]]:
        """Each level that it matches, with the formulation for that level."""
        yield level, self

    @abstractmethod
    def compile(self, level: Level) -> Compiled:
        """The whole problem, for a backend or for export."""

    def check(self, level: Level, matched: Matched) -> Iterable[str]:
        """A sentence for each way in which `matched` breaks the design, from the data alone."""
        for constraint in getattr(self, "constraints", ()):
            yield from constraint.check(level, matched, getattr(self, "ratio", 1))

    def solve(self, level: Level, run: Run) -> Result:
        """Match the items of `level`, and those within them."""
        name, compiled = type(self).__name__, self.compile(level)
        if not isinstance(compiled, Compiled) or not isinstance(
            problem := compiled.problem, Problem
        ):
            raise SpecError(
                f"{name}.compile must return Compiled(LinearProgram or FlowNetwork, decode)."
            )
        run.require(Kind.of(problem))
        run.start_clock()
        solution = run.solve_problem(problem)
        if solution.status == "infeasible":
            raise InfeasibleError(f"No match satisfies {name}. Loosen its constraints.")
        if solution.x is None or solution.objective is None:
            raise SolverError(f"{name} gave no match: its status is {solution.status!r}.")
        if problem.violation(solution.x) > 1e-5:
            raise SolverError(
                f"The backend's solution breaks the rows of {name}. Try another solver."
            )
        matched = compiled.decode(solution.x)
        if not isinstance(matched, Matched):
            raise SpecError(
                f"{name}: decode must return Matched.of_pairs(...) or Matched.unpaired(...)."
            )
        if not len(matched.items):
            raise InfeasibleError(f"The best solution of {name} matches nobody.")
        objective = float(problem.cost @ solution.x)
        return Result(
            whole_clusters(level, matched),
            objective,
            objective if solution.status == "optimal" else solution.bound,
        )

    def audit(self, level: Level, layers: Layers, scope: Ints) -> Iterable[str]:
        """`check` at every level, for a match that was to be made among the items `scope`."""
        return self.check(level, layers[-1])

    def remarks(self, level: Level, matched: Matched) -> Iterable[str]:
        """What the user should know about the match."""
        return ()

    def finish(self, level: Level, layers: Layers) -> Layers:
        """The match to hand to the user, given the checked one."""
        return layers
