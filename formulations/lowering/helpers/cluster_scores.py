"""Scores of cluster pairs, from the match of their members. Lower is better."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import SpecError

# Pimentel et al. (2018), section 3.8: beyond this many SDs a covariate costs ten times L.
IMBALANCED, FINE = 0.2, 10


class ClusterPair:
    """What a user's score function is given: two clusters and their matched members."""

    def __init__(
        self, units: Level, ids: tuple[Any, Any], matched: Matched, smd: Floats, names: list[str]
    ) -> None:
        self._units, self._matched, self._smd, self._names = units, matched, smd, names
        self.treated_cluster, self.control_cluster = ids
        self.n_pairs, self.distances = len(matched.treated), matched.distance.copy()

    def _rows(self, side: int) -> pd.DataFrame:
        return self._units.table(self._matched.sides(self._units.treated)[side])

    @property
    def treated(self) -> pd.DataFrame:
        """The matched rows of the treated cluster."""
        return self._rows(0)

    @property
    def control(self) -> pd.DataFrame:
        """The matched rows of the control cluster."""
        return self._rows(1)

    @property
    def smd(self) -> pd.Series:
        """The standardized difference of each covariate of the units' design."""
        return pd.Series(self._smd, self._names)


class Scorer:
    """Standardized differences on the units' covariates, and the default score."""

    def __init__(self, units: Level, columns: Sequence[str]) -> None:
        self.units, self.large = units, float(len(units))
        self.names = [name for column in columns for name in units.variables(column)[0]]
        self._x = np.zeros((len(units), 0))
        if columns:
            sd = np.concatenate([units.sd(column) for column in columns])
            self._x = units.matrix(columns) / np.where(sd > 0, sd, np.inf)

    def default(self, sizes: Floats, differences: Floats) -> Floats:
        faults = (np.abs(differences) > IMBALANCED + 1e-12).sum(axis=1)
        return self.large - sizes + FINE * self.large * faults

    def of_clusters(self, level: Level, treated: Ints, control: Ints) -> tuple[Floats, Floats]:
        """Whole clusters: the harmonic mean of their sizes, and their differences."""
        means = _sums(
            level.owner, np.arange(len(self._x)), 1 / level.sizes[level.owner], len(level), self._x
        )
        sizes = 2 / (1 / level.sizes[treated] + 1 / level.sizes[control])
        return sizes, means[treated] - means[control]

    def of_matches(self, matches: Sequence[Matched]) -> tuple[Floats, Floats]:
        """Matches of units: their treated counts and differences. Sets weigh as their treated."""
        count, n = len(matches), len(self._x)
        if count and not len(matches[0].treated):
            sides = [match.sides(self.units.treated) for match in matches]
            differences = [self._x[t].mean(axis=0) - self._x[c].mean(axis=0) for t, c in sides]
            return np.array([len(t) for t, _ in sides], dtype=np.float64), np.array(differences)
        none = np.zeros(0, np.int64)
        owner = np.repeat(np.arange(count), [len(match.treated) for match in matches])
        treated = np.concatenate([none, *(match.treated for match in matches)])
        control = np.concatenate([none, *(match.control for match in matches)])
        # A match lists each treated unit's pairs together.
        run = np.cumsum(np.diff(owner * n + treated, prepend=-1) != 0) - 1
        share = 1 / np.bincount(run)[run]
        sizes = np.rint(np.bincount(owner, share, count))
        share /= sizes[owner]
        means = [_sums(owner, side, share, count, self._x) for side in (treated, control)]
        return sizes, means[0] - means[1]


def _sums(rows: Ints, items: Ints, weights: Floats, count: int, x: Floats) -> Floats:
    from scipy.sparse import coo_array

    return coo_array((weights, (rows, items)), shape=(count, len(x))) @ x


def checked_score(value: Any, pair: ClusterPair) -> float:
    if not isinstance(value, Real) or not float(value) >= 0:
        raise SpecError(
            f"score gave {value!r} for the clusters {pair.treated_cluster} and "
            f"{pair.control_cluster}. Return a number of 0 or more, or inf to forbid the pair."
        )
    return float(value)
