"""Refined covariate balance."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from matchwright.engine.arguments import column_names, flag, number, whole
from matchwright.engine.data.columns import combine
from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched
from matchwright.engine.model.distances import Distance
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Constraints
from matchwright.engine.model.spec import Spec
from matchwright.formulations.designs.by_distance import (
    ByDistance,
    Quantile,
    checked_exclusion,
    with_penalty,
)
from matchwright.solvers.arrays import Ints
from matchwright.solvers.errors import SpecError


@dataclass(frozen=True)
class Bins(Spec):
    """A numeric column cut into categories, for the levels of `RefinedBalance`.

    Parameters
    ----------
    column : str
        The numeric column.
    bins : int or list of float
        A number of groups of about equal size, or the cut points. A value at a cut falls in the
        lower bin, and imputed values get a bin of their own. For clusters, the quantiles are taken
        over clusters.
    """

    column: str
    bins: int | Sequence[float] = 3

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise SpecError(f"Bins: column must be one column's name, not {self.column!r}.")
        if not isinstance(self.bins, Iterable):
            self._set(bins=whole("Bins: bins", self.bins, 2))
        elif cuts := sorted({number("Bins: a cut point", cut, -np.inf) for cut in self.bins}):
            self._set(bins=tuple(cuts))
        else:
            raise SpecError("Bins: bins is empty. Give a number of bins, or cut points.")

    def codes(self, level: Level) -> Ints:
        """Return the number of the bin of each item of `level`."""
        cuts = (
            level.quantiles(self.column, self.bins - 1) if isinstance(self.bins, int) else self.bins
        )
        codes = np.searchsorted(cuts, level.numbers(self.column))
        return np.where(level.imputed(self.column), len(cuts) + 1, codes)


@dataclass(frozen=True)
class RefinedBalance(ByDistance):
    """Matching with refined covariate balance: near-fine balance on nested categories.

    It first makes the groups' counts as equal as possible in the categories of the first level.
    Subject to that, it balances the first level crossed with the second, and so on. Last, it
    minimizes the total distance.

    Parameters
    ----------
    distance : Distance or None
        How unlike two units are, such as `Mahalanobis`. It may be None only if the design is the
        `clusters` of a `Multilevel`.
    levels : list
        The levels, the most important first. Each is a column, a `Bins`, or a list of those.
    constraints : Constraint or list of Constraint
        The conditions that the match must satisfy.
    ratio : int
        The number of controls for each treated unit. `penalty` and `n_pairs` need it to be 1.
    penalty : float or Quantile, optional
        Allows treated units to be left out, and adds this to the distance for each.
    n_pairs : int, optional
        Fixes the number of pairs instead. With neither, every treated unit is matched.
    near_exact_first : bool
        Whether `NearExact` constraints take priority over the levels, as in the R package
        rcbalance. By default they only choose among the best balanced matches.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> distance = mw.Mahalanobis(["age", "educ", "re75"])
    >>> mw.solve(mw.RefinedBalance(distance, ["race", mw.Bins("age", 3)]), study).n_treated
    185
    """

    distance: Distance | None
    levels: Any
    constraints: Constraints = ()
    ratio: int = 1
    penalty: float | Quantile | None = None
    n_pairs: int | None = None
    near_exact_first: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()

        def listed(value: Any) -> tuple[Any, ...]:
            items = tuple(value) if isinstance(value, list | tuple) else (value,)
            if not items:
                raise SpecError("RefinedBalance: levels is empty. Name at least one column.")
            return items

        levels = tuple(listed(level) for level in listed(self.levels))
        for part in (part for level in levels for part in level if not isinstance(part, Bins)):
            column_names("RefinedBalance: levels", [part])
        self._set(
            levels=levels,
            ratio=whole("RefinedBalance: ratio", self.ratio),
            near_exact_first=flag("RefinedBalance: near_exact_first", self.near_exact_first),
            **checked_exclusion("RefinedBalance", self.penalty, self.n_pairs),
        )
        if self.ratio > 1 and (self.penalty is not None or self.n_pairs is not None):
            raise SpecError(
                "RefinedBalance: penalty and n_pairs need ratio=1. Leave one of them out."
            )

    @property
    def covariates(self) -> tuple[str, ...]:
        own = [getattr(part, "column", part) for level in self.levels for part in level]
        return tuple(dict.fromkeys([*own, *super().covariates]))

    def _nested(self, level: Level) -> tuple[Ints, ...]:
        """Return the items' categories at each level: its columns crossed with all earlier ones."""

        def build() -> tuple[Ints, ...]:
            nested: list[Ints] = []
            for parts in self.levels:
                codes = [
                    p.codes(level) if isinstance(p, Bins) else level.categories(p)[0] for p in parts
                ]
                nested.append(combine([*nested[-1:], *codes], len(level)))
            return tuple(nested)

        return level.remember(("nested", self.levels), build)

    def build(self, model: Model) -> None:
        pairs = model.pairs(self.distance, ratio=self.ratio)
        treated, controls = model.treated, model.controls
        model.add(*self.listed_constraints)
        if self.near_exact_first:
            model.put_constraint_goals_first()
        if self.penalty is None:
            model.add(treated.count == (self.n_pairs or treated.available))
        for codes in self._nested(model.level):
            model.minimize(abs(self.ratio * treated.counts(codes) - controls.counts(codes)).sum())
        model.minimize(
            pairs.distance if self.penalty is None else with_penalty(model, self.penalty)
        )

    def imbalance(self, level: Level, matched: Matched) -> list[float]:
        """Return, for each level, the sum over categories of |treated - controls / ratio|."""
        counts = np.where(level.treated[matched.items], self.ratio, -1)
        sums = (np.bincount(codes[matched.items], counts) for codes in self._nested(level))
        return [float(np.abs(excess).sum()) / self.ratio for excess in sums]
