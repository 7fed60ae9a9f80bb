"""What a backend returns."""

from dataclasses import dataclass
from typing import Literal, get_args

from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import SolverError

Status = Literal["optimal", "feasible", "infeasible", "unbounded", "unknown"]


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of one solve. A status means the same for every backend.

    | status       | `x`  | meaning                                                   |
    |--------------|------|-----------------------------------------------------------|
    | `optimal`    | set  | proven best; `bound` equals `objective` within tolerance  |
    | `feasible`   | set  | a limit was reached first; `bound` is proven, or None     |
    | `infeasible` | None | proven to have no solution                                |
    | `unbounded`  | None | proven to have no finite optimum                          |
    | `unknown`    | None | stopped at a limit with no solution; `bound` may be set   |

    `duals` holds a dual value for each row of a continuous program or node of a network, signed so
    that the reduced costs are `cost - matrix.T @ duals`.
    """

    status: Status
    x: Floats | None = None
    objective: float | None = None
    bound: float | None = None
    duals: Floats | None = None

    @staticmethod
    def bounded(x: Floats, objective: float, bound: float | None, unit: float = 0) -> "Solution":
        """Return a solution that is "optimal" only if its bound meets its objective.

        What the solver called it is ignored. `unit` is the size of the smallest cost that matters,
        and sets the absolute tolerance of the comparison.
        """
        proven = bound is not None and abs(bound - objective) <= 2e-6 * unit + 1e-9 * abs(objective)
        return Solution("optimal" if proven else "feasible", x, objective, bound)

    def __post_init__(self) -> None:
        if self.status not in get_args(Status):
            raise SolverError(f"{self.status!r} is no status. Use one of {get_args(Status)}.")
        solved = self.status in ("optimal", "feasible")
        if solved != (self.x is not None) or solved != (self.objective is not None):
            need = "needs" if solved else "cannot have"
            raise SolverError(f"A solution with status {self.status!r} {need} x and objective.")
        if self.status == "optimal" and self.bound is None:
            object.__setattr__(self, "bound", self.objective)
