"""What the formulations that count matched units have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from matchwright.engine.level import Level
from matchwright.engine.matched import Layers, Result
from matchwright.engine.protocols import Constraint, Formulation
from matchwright.solvers.arrays import Ints
from matchwright.solvers.errors import InfeasibleError, SolverError, SpecError
from matchwright.solvers.run import Run
from matchwright.solvers.search.base import EPSILON, Search, drive


class Plan(ABC):
    """A formulation compiled for a whole level, ready to search any subset of its items."""

    budget: int
    """The effort at which a search ends by default."""
    grain: float = 1.0
    """Every objective is a multiple of this; 0 if there is no such number."""

    @abstractmethod
    def start(self, items: Ints) -> Search:
        """The search among the sorted positions `items`."""

    @abstractmethod
    def ceiling(
        self, cases: list[Ints], controls: list[Ints], tails: Ints, heads: Ints
    ) -> np.ndarray:
        """For each k, a cheap bound on the search among `cases[tails[k]]`, `controls[heads[k]]`."""

    @abstractmethod
    def decode(self, search: Search, run: Run) -> Layers:
        """The match that the search's best choice stands for."""


class Counting(Formulation):
    """A formulation that maximizes a count, by an anytime search."""

    @abstractmethod
    def plan(self, level: Level, run: Run) -> Plan: ...

    @abstractmethod
    def objective(self, level: Level, layers: Layers) -> float:
        """The value of a match, counted from the match itself."""

    def solve(self, level: Level, run: Run) -> Result:
        plan = self.plan(level, run)
        search = plan.start(np.arange(len(level)))
        run.start_clock()
        drive(search, plan.budget, run)
        if search.best is None and search.upper <= 0:
            raise InfeasibleError(
                f"No match of even one treated unit satisfies the design. {self._advice(level)}"
            )
        if search.best is None:
            raise SolverError(
                "No match was found in the time or work allowed, though one may exist. "
                f"Set a longer time_limit. {self._advice(level)}"
            )
        layers = plan.decode(search, run)
        objective = self.objective(level, layers)
        if objective > search.upper + EPSILON:
            raise SolverError(
                f"The bound {search.upper} is below the match found: please report it."
            )
        proven = search.upper <= objective + EPSILON
        return Result(layers, objective, objective if proven else search.upper)

    def _advice(self, level: Level) -> str:
        for stage, part in self.stages(level):
            strata, ratio = stage.strata(part.exact), getattr(part, "ratio", None) or 1
            cases, controls = (
                np.bincount(strata, side) for side in (stage.treated, ~stage.treated)
            )
            if not ((cases > 0) & (controls >= ratio)).any():
                where = (
                    f"No stratum of {', '.join(part.exact)} has" if part.exact else "There are not"
                )
                return (
                    f"{where} {ratio} control(s) for a treated one among the {stage.noun}: "
                    "lower the ratio, or match exactly on less."
                )
        return "Loosen a tolerance or a slack, or drop a constraint."


def constraint_list(owner: str, constraints: Any) -> tuple[Constraint, ...]:
    """One constraint or several, as a tuple."""
    many = isinstance(constraints, Iterable) and not isinstance(constraints, str)
    items = tuple(constraints) if many else (constraints,)
    for item in items:
        if not isinstance(item, Constraint):
            raise SpecError(f"{owner}: constraints must be such as MeanBalance(...), not {item!r}.")
    return items
