"""Scores of cluster pairs, from the match of their members. A lower score is better.

The default score follows Pimentel et al. (2018), section 3.8:

    score = L - (number of matched treated units) + 10 L * (number of imbalanced covariates),

where L is a number larger than any match, and a covariate is imbalanced if its standardized
difference exceeds 0.2. So balance comes first, and size second.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.data.level import Level
from matchwright.engine.match.matched import Matched
from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import SpecError

_IMBALANCED_SMD = 0.2
_IMBALANCE_PENALTY = 10  # in multiples of L


class ClusterPair:
    """Two clusters and the match of their members, as a user's score function receives them.

    Attributes
    ----------
    treated_cluster, control_cluster
        The ids of the two clusters.
    n_pairs : int
        The number of matched pairs of units.
    distances : numpy.ndarray
        The distance within each of those pairs.
    """

    def __init__(
        self, units: Level, ids: tuple[Any, Any], matched: Matched, smd: Floats, names: list[str]
    ) -> None:
        self._units = units
        self._matched = matched
        self._smd = smd
        self._names = names
        self.treated_cluster, self.control_cluster = ids
        self.n_pairs = len(matched.treated)
        self.distances = matched.distance.copy()

    @property
    def treated(self) -> pd.DataFrame:
        """The matched rows of the treated cluster."""
        treated, _ = self._matched.sides(self._units.treated)
        return self._units.table(treated)

    @property
    def control(self) -> pd.DataFrame:
        """The matched rows of the control cluster."""
        _, controls = self._matched.sides(self._units.treated)
        return self._units.table(controls)

    @property
    def smd(self) -> pd.Series:
        """The standardized difference of each covariate of the units' design."""
        return pd.Series(self._smd, self._names)


class Scorer:
    """Computes standardized differences on the units' covariates, and the default score."""

    def __init__(self, units: Level, columns: Sequence[str]) -> None:
        self.units = units
        self.large = float(len(units))
        """The number L, which exceeds the size of any match."""
        self.names = [name for column in columns for name in units.variables(column)[0]]
        self._standardized = np.zeros((len(units), 0))
        if columns:
            sd = np.concatenate([units.sd(column) for column in columns])
            self._standardized = units.matrix(columns) / np.where(sd > 0, sd, np.inf)

    def default(self, sizes: Floats, differences: Floats) -> Floats:
        """Return the default score of cluster pairs, from their sizes and their differences."""
        imbalanced = (np.abs(differences) > _IMBALANCED_SMD + 1e-12).sum(axis=1)
        return self.large - sizes + _IMBALANCE_PENALTY * self.large * imbalanced

    def of_clusters(self, level: Level, treated: Ints, control: Ints) -> tuple[Floats, Floats]:
        """Return the size and the standardized differences of each pair of whole clusters.

        The size of a pair is the harmonic mean of its two clusters' sizes.
        """
        everyone = np.arange(len(self.units))
        means = self._weighted_sums(level.owner, everyone, 1 / level.sizes[level.owner], len(level))
        sizes = 2 / (1 / level.sizes[treated] + 1 / level.sizes[control])
        return sizes, means[treated] - means[control]

    def of_matches(self, matches: Sequence[Matched]) -> tuple[Floats, Floats]:
        """Return the number of treated units and the standardized differences of each match.

        The controls of a matched set share the weight of its treated unit.
        """
        count = len(matches)
        if count and not len(matches[0].treated):
            return self._of_unpaired(matches)
        none = np.zeros(0, np.int64)
        owner = np.repeat(np.arange(count), [len(match.treated) for match in matches])
        treated = np.concatenate([none, *(match.treated for match in matches)])
        control = np.concatenate([none, *(match.control for match in matches)])
        # A match lists each treated unit's pairs together, so a new set starts at each change.
        starts_set = np.diff(owner * len(self.units) + treated, prepend=-1) != 0
        matched_set = np.cumsum(starts_set) - 1
        share = 1 / np.bincount(matched_set)[matched_set]
        sizes = np.rint(np.bincount(owner, share, count))
        share /= sizes[owner]
        treated_means = self._weighted_sums(owner, treated, share, count)
        return sizes, treated_means - self._weighted_sums(owner, control, share, count)

    def _of_unpaired(self, samples: Sequence[Matched]) -> tuple[Floats, Floats]:
        x = self._standardized
        sides = [sample.sides(self.units.treated) for sample in samples]
        sizes = [len(treated) for treated, _ in sides]
        gaps = [x[treated].mean(axis=0) - x[controls].mean(axis=0) for treated, controls in sides]
        return np.array(sizes, dtype=np.float64), np.array(gaps)

    def _weighted_sums(self, owner: Ints, units: Ints, weights: Floats, count: int) -> Floats:
        """Return, for each of `count` owners, the weighted sum of its units' covariates."""
        from scipy.sparse import coo_array

        shape = (count, len(self.units))
        return coo_array((weights, (owner, units)), shape=shape) @ self._standardized


def checked_score(value: Any, pair: ClusterPair) -> float:
    """Return what a user's score function gave for `pair`, or refuse it if it is no score."""
    if not isinstance(value, Real) or not float(value) >= 0:
        raise SpecError(
            f"score gave {value!r} for the clusters {pair.treated_cluster} and "
            f"{pair.control_cluster}. Return a number of 0 or more, or inf to forbid the pair."
        )
    return float(value)
