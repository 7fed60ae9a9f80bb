"""Balance of whole distributions, by a limit on the Kolmogorov-Smirnov distance.

At each point t, |F_treated(t) - F_control(t)| <= tol is a linear side constraint on the chosen
units. With no grid there are too many to write, so they are added as they are violated (lazy
constraints).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from matchwright.engine.arguments import Columns, column_names, number, whole
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraint
from matchwright.formulations.constraints.mean_balance import room_for_rows
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.rows import MeanGaps, Rows

# With grid=None: how many points are written out at first, and how many one round may add.
_FIRST_POINTS = 19
_ADDED_POINTS = 24


@dataclass(frozen=True)
class KSBalance(Constraint):
    """Limit the Kolmogorov-Smirnov distance between the matched groups' distributions.

    Parameters
    ----------
    columns : str or list of str
        The numeric columns.
    tol : float
        The largest difference allowed between the two cumulative distribution functions, as a
        proportion.
    grid : int or None
        The number of equally spaced quantiles of the whole study at which they are compared; 9
        gives the deciles. None compares them at every value.
    """

    columns: Columns
    tol: float
    grid: int | None = 9

    needs = "balance"
    knob = "tol"

    def __post_init__(self) -> None:
        self._set(
            columns=column_names("KSBalance: columns", self.columns),
            tol=number("KSBalance: the tolerance tol", self.tol),
            grid=None if self.grid is None else whole("KSBalance: grid", self.grid),
        )

    def apply(self, model: Model) -> None:
        level, ratio = model.level, model.ratio
        if ratio is None and self.grid is None:
            raise SpecError(
                "KSBalance with ratio=None needs a grid. Set grid to a number, such as 19."
            )
        count = len(self.covariates) * min(self.grid or _FIRST_POINTS, len(level))
        room_for_rows(count, level, "KSBalance")
        if ratio is not None and self.grid is not None:
            super().apply(model)
            return
        for _, values, points in self._variables(level):
            if ratio is None:
                below = (values <= points[:, None]).astype(np.float64)
                model.add(MeanGaps(below, np.ones(len(level)), np.full(len(points), self.tol)))
            else:
                model.add(self._rows(level, values, points, ratio))
                model.add_lazy(partial(self._separate, level, values, ratio))

    def compile(self, level: Level, ratio: int | None) -> Rows | Iterable[Rows]:
        if ratio is None or self.grid is None:
            return super().compile(level, ratio)
        return [self._rows(level, v, points, ratio) for _, v, points in self._variables(level)]

    def by_column(self) -> list[Constraint]:
        return [replace(self, columns=column) for column in self.covariates]

    def _variables(self, level: Level) -> Iterator[tuple[str, Floats, Floats]]:
        """Yield each column's name, values and grid, and the same for its missing indicator."""
        for name in self.covariates:
            yield name, level.numbers(name), level.quantiles(name, self.grid or _FIRST_POINTS)
            for label, values in list(zip(*level.variables(name), strict=True))[1:]:
                yield label, values, np.zeros(1)

    def _rows(self, level: Level, values: Floats, points: Floats, ratio: int) -> Rows:
        signs = np.where(level.treated, 1.0, -1.0 / ratio)
        return Rows((values <= points[:, None]) * signs, 0, 0, self.tol, 1 / ratio)

    def _separate(self, level: Level, values: Floats, ratio: int, items: Ints) -> Rows | None:
        """Return the side constraints that `items` violate, at the worst point of each stretch."""
        points = np.unique(values[items])
        gaps = _gaps(values, Matched.unpaired(items).sides(level.treated), points)
        broken = np.flatnonzero(gaps > self.tol + 1e-8)
        if not len(broken):
            return None
        stretches = np.array_split(broken, min(len(broken), _ADDED_POINTS))
        worst = [stretch[np.argmax(gaps[stretch])] for stretch in stretches]
        return self._rows(level, values, points[worst], ratio)

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterator[str]:
        for name, values, points in self._variables(level):
            points = points if self.grid else values[matched.items]
            worst = _gaps(values, matched.sides(level.treated), points).max()
            if worst > self.tol + 1e-8:
                yield f"the distributions of {name!r} differ by {worst:.6g}, above {self.tol:g}"


def _gaps(values: Floats, sides: tuple[Ints, Ints], points: Floats) -> Floats:
    """Return the absolute difference of the two sides' distribution functions at `points`."""
    first, second = (np.searchsorted(np.sort(values[s]), points, "right") / len(s) for s in sides)
    return np.abs(first - second)
