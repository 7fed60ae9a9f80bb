"""Balance of means, as side constraints on the chosen units.

With r controls for each of n treated units, |mean_treated - mean_control| <= tol is linear in the
0/1 choices x:

    | sum over treated of v_i x_i  -  sum over controls of v_i x_i / r |  <=  tol * n.

So is a limit on each group's distance from a fixed target. With free group sizes or weights, and no
target, the constraint is a difference of two ratios, which the solvers take as `MeanGaps`.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from matchwright.engine.arguments import Columns, FrozenDict, choice, column_names, number
from matchwright.engine.data.columns import MISSING
from matchwright.engine.data.level import SCALES, Level
from matchwright.engine.match.matched import Matched
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraint
from matchwright.formulations.constraints.neutrality import neutral_rows
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import DataError, SpecError, listing, suggest
from matchwright.solvers.memory import require
from matchwright.solvers.problems.rows import MeanGaps, Means, Rows


@dataclass(frozen=True, eq=False)
class _Limits:
    """For each balanced variable: its name, its tolerance in its own units, and any target."""

    names: list[str]
    tolerance: Floats
    target: Floats | None


@dataclass(frozen=True)
class MeanBalance(Constraint):
    """Limit the standardized differences in means between the matched groups.

    SDs are those of the whole study before matching. A categorical column counts as one indicator
    for each category.

    Parameters
    ----------
    columns : str or list of str
        The columns, or terms such as "age^2", to balance.
    tol : float or dict
        The largest difference allowed, in the unit that `scale` names. A dict gives one for each
        column.
    scale : {"pooled", "treated", "raw"}
        The pooled SD, the treated group's SD, or the column's own units.
    target : {"treated", "all"} or dict, optional
        If given, each group must be within `tol` of these means instead: those of all treated
        units, those of the whole study, or your own by column. The two groups may then differ by up
        to twice `tol`.
    weights : str, optional
        A column that weights the means and the target, but not the SDs. For clusters, "size" is
        their number of units. For units, the default is the study's sampling weights. Units are not
        chosen for their weights: in each group, the matched ones must have the weights that are
        usual for their covariates.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> balance = mw.MeanBalance(["age", "educ", "re75"], tol=0.05)
    >>> mw.solve(mw.Cardinality([balance]), study).status
    'optimal'
    """

    columns: Columns
    tol: float | Mapping[str, float] = 0.1
    scale: str = "pooled"
    target: str | Mapping[str, Any] | None = None
    weights: str | None = None

    needs = "balance"
    knob = "tol"

    def __post_init__(self) -> None:
        columns = column_names("MeanBalance: columns", self.columns)
        choice("MeanBalance: scale", self.scale, SCALES)
        if not isinstance(self.weights, str | None):
            raise SpecError("MeanBalance: weights must be the name of a column, or 'size'.")
        self._set(columns=columns, tol=_tolerances(self.tol, columns), target=_target(self.target))

    def weighting(self, level: Level) -> str | None:
        return self.weights or (None if level.depth else level.sampling)

    def _limits(self, level: Level) -> _Limits:
        names = [name for column in self.covariates for name in level.variables(column)[0]]
        tolerance = np.concatenate([self._allowed(level, column) for column in self.covariates])
        if np.isnan(tolerance).any():
            raise DataError(
                f"MeanBalance needs two or more {level.noun} in a group to take an SD. "
                "Use scale='raw' with tolerances in the columns' own units."
            )
        return _Limits(names, tolerance, self._targets(level))

    def _tol_of(self, column: str) -> float:
        return self.tol[column] if isinstance(self.tol, Mapping) else self.tol

    def _allowed(self, level: Level, column: str) -> Floats:
        """Return the tolerance of each of a column's variables, in its own units."""
        allowed = self._tol_of(column) * level.sd(column, self.scale)
        if self.scale == "raw" and level.is_number(column) and len(allowed) > 1:
            # The indicators of an imputed number get as many SDs as the number does.
            spread = level.variables(column)[1].std(axis=1)
            allowed[1:] *= spread[1:] / (spread[0] or 1.0)
        return allowed

    def _targets(self, level: Level) -> Floats | None:
        """Return the target mean of each variable, if there is a target."""
        if self.target is None:
            return None
        if not isinstance(self.target, str):
            return self._given(level, self.target)
        weights = level.weights(self.weighting(level))
        if self.target == "treated":
            weights = np.where(level.real.treated, weights, 0.0)
        means = [level.variables(column)[1] @ weights for column in self.covariates]
        return np.concatenate(means) / weights.sum()

    def _given(self, level: Level, target: Mapping[str, Any]) -> Floats:
        """Return the user's target means in the order of the variables.

        A categorical column's shares may be a dict of their own. The indicator of a missing value
        needs no target, and defaults to its mean in the study.
        """
        flat = {k: v for k, v in target.items() if not isinstance(v, Mapping)}
        names = []
        for column in self.covariates:
            own = level.variables(column)[0]
            names += own
            gaps = zip(*level.variables(column), strict=True)
            flat = {name: row.mean() for name, row in gaps if name.endswith(MISSING)} | flat
            if isinstance(shares := target.get(column), Mapping):
                prefix = own[0][: len(column) + 1]
                flat |= {f"{prefix}{category}": share for category, share in shares.items()}
        for key in [*flat, *(k for k in target if k not in self.covariates)]:
            if key not in names:
                raise SpecError(
                    f"MeanBalance: target {key!r} is not balanced. {suggest(key, names)}"
                )
        if absent := [name for name in names if name not in flat]:
            raise SpecError(f"MeanBalance: target has no mean for {listing(absent)}. Add them.")
        return np.array([flat[name] for name in names], dtype=np.float64)

    def apply(self, model: Model) -> None:
        level, ratio = model.level, model.ratio
        if self._is_linear(level, ratio):
            super().apply(model)
        else:
            model.add(*self._requirements(level, ratio))
        if not level.depth and (name := self.weighting(level)) is not None:
            balanced = level.matrix(self.covariates)
            target = self._limits(level).target
            model.add(*neutral_rows(model, level.weights(name), balanced, target))
        if model.prefers_balance and (means := self._preference(level)) is not None:
            model.means.append(means)

    def _is_linear(self, level: Level, ratio: int | None) -> bool:
        return self.target is not None or (ratio is not None and self.weighting(level) is None)

    def compile(self, level: Level, ratio: int | None) -> Rows | Iterable[Rows]:
        if not self._is_linear(level, ratio):
            return super().compile(level, ratio)
        return [rows for rows in self._requirements(level, ratio) if isinstance(rows, Rows)]

    def by_column(self) -> list[Constraint]:
        def part(column: str) -> Constraint:
            target = self.target
            if isinstance(target, Mapping):
                target = {key: mean for key, mean in target.items() if owner(key) == column}
            return replace(self, columns=column, tol=self._tol_of(column), target=target)

        def owner(key: str) -> str:
            """Return the column of a key such as "race_white": the longest that begins it."""
            return max((c for c in self.covariates if key.startswith(c)), key=len, default=key)

        return [part(column) for column in self.covariates]

    def _requirements(self, level: Level, ratio: int | None) -> Iterator[Rows | MeanGaps]:
        """Yield the side constraints, with each variable centred and scaled to an SD of 1."""
        limits = self._limits(level)
        tolerance, target = limits.tolerance, limits.target
        room_for_rows(len(tolerance), level, "MeanBalance")
        values = level.matrix(self.covariates).T
        treated = level.treated
        weights = level.weights(self.weighting(level))
        weights = weights / weights.mean()
        spread = np.where(np.ptp(values, axis=1) > 0, values.std(axis=1), 1.0)
        is_integer = (values == np.round(values)).all(axis=1)
        if target is not None:
            origin = target
        else:
            # Any origin gives the same difference. The median leaves indicators sparse.
            origin = np.quantile(values[:, :: len(level) // 1000 + 1], 0.5, axis=1, method="lower")
        values = (values - origin[:, None]) / spread[:, None]
        tolerance = tolerance / spread
        if ratio is not None and self.weighting(level) is None:
            if target is None:
                signs = np.where(treated, 1.0, -1.0 / ratio)
                step = np.where(is_integer, 1 / (ratio * spread), 0.0)
                yield Rows(values * signs, 0, 0, margin=tolerance, step=step)
            else:
                for share in (np.where(treated, 1.0, 0.0), np.where(treated, 0.0, 1 / ratio)):
                    yield Rows(values * share, 0, 0, margin=tolerance)
        elif target is None:
            yield MeanGaps(values, weights, tolerance)
        else:
            for side in (treated, ~treated):
                for signed in (values, -values):
                    yield Rows((signed - tolerance[:, None]) * weights * side, upper=0)

    def _preference(self, level: Level) -> Means | None:
        """Return the means that `prefer="balance"` brings closer: those with a tolerance."""
        limits = self._limits(level)
        tolerance, target = limits.tolerance, limits.target
        rows = [row for column in self.covariates for row in level.variables(column)[1]]
        if not len(kept := np.flatnonzero(tolerance > 0)):
            return None
        return Means(
            np.array([rows[k] for k in kept]),
            level.weights(self.weighting(level)),
            tolerance[kept],
            None if target is None else target[kept],
        )

    def target_means(self, level: Level) -> tuple[str, dict[str, list[float]]] | None:
        if self.target is None or (means := self._limits(level).target) is None:
            return None
        ends = np.cumsum([len(level.variables(column)[0]) for column in self.covariates])
        by_column = zip(self.covariates, np.split(means, ends[:-1]), strict=True)
        whose = self.target if isinstance(self.target, str) else "given"
        return whose, {column: own.tolist() for column, own in by_column}

    def remarks(self, level: Level, matched: Matched) -> Iterator[str]:
        if self.target is None:
            return
        limits = self._limits(level)
        apart = np.abs(np.subtract(*self._means(level, matched)))
        if len(wide := np.flatnonzero(apart > 1.5 * limits.tolerance + 1e-9)):
            yield (
                "The groups lie on opposite sides of the target on "
                f"{listing(limits.names[k] for k in wide)}, up to twice the tolerance apart. "
                "Lower tol to bring them closer; matching_effect corrects both to the target."
            )

    def _means(self, level: Level, matched: Matched) -> list[Floats]:
        """Return the matched treated group's means, and then the controls'."""
        weights = level.weights(self.weighting(level))
        columns = [level.variables(column)[1] for column in self.covariates]
        return [
            np.concatenate([values[:, side] @ weights[side] for values in columns])
            / weights[side].sum()
            for side in matched.sides(level.treated)
        ]

    def check(self, level: Level, matched: Matched, ratio: int | None) -> Iterator[str]:
        limits = self._limits(level)
        names, tolerance, target = limits.names, limits.tolerance, limits.target
        means = self._means(level, matched)
        misses = [means[0] - means[1]] if target is None else [mean - target for mean in means]
        miss = np.abs(misses).max(axis=0)
        for k in np.flatnonzero(~(miss <= tolerance)):
            values = [row for c in self.covariates for row in level.variables(c)[1]][k]
            rounding = 1e-8 * values.std() + 1e-13 * np.abs(values).max()
            if not miss[k] <= tolerance[k] + rounding:
                yield f"the mean of {names[k]!r} is off by {miss[k]:.6g}, above {tolerance[k]:.6g}"


def room_for_rows(count: int, level: Level, owner: str) -> None:
    """Refuse dense side constraints that would not fit in memory, with a search's copies."""
    what = f"{owner}, with {count:,} rows on {len(level):,} {level.noun},"
    require(32 * count * len(level), what, "Balance fewer variables, or sample the controls.")


def _tolerances(tol: Any, columns: tuple[str, ...]) -> float | FrozenDict:
    """Return the validated argument `tol`."""
    if not isinstance(tol, Mapping):
        return number("MeanBalance: the tolerance tol", tol)
    for key in tol:
        if key not in columns:
            raise SpecError(
                f"MeanBalance: tol names {key!r}, not in columns. {suggest(key, columns)}"
            )
    if absent := [column for column in columns if column not in tol]:
        raise SpecError(f"MeanBalance: tol has no entry for {listing(absent)}. Add one for each.")
    return FrozenDict(
        {k: number(f"MeanBalance: the tolerance tol[{k!r}]", v) for k, v in tol.items()}
    )


def _target(target: Any) -> str | FrozenDict | None:
    """Return the validated argument `target`."""
    if target is None:
        return None
    if not hasattr(target, "items"):
        return choice("MeanBalance: target", target, ("treated", "all"))

    def mean(key: Any, value: Any) -> float | FrozenDict:
        if hasattr(value, "items"):
            return FrozenDict(
                {str(k): number(f"MeanBalance: target[{key!r}]", v) for k, v in value.items()}
            )
        return number(f"MeanBalance: target[{key!r}]", value, -np.inf)

    return FrozenDict({key: mean(key, value) for key, value in target.items()})
