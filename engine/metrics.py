"""Distances bound to the items of a level."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, Matrix


class Metric(ABC):
    """Distances between treated and control items, by position. `inf` forbids a pair."""

    forbids: bool = False
    """Whether any pair may be forbidden."""

    @abstractmethod
    def between(self, treated: Ints, control: Ints) -> Floats:
        """The matrix of distances from each of `treated` to each of `control`."""

    @abstractmethod
    def paired(self, treated: Ints, control: Ints) -> Floats:
        """The distance from `treated[k]` to `control[k]`, for each k."""


@dataclass(eq=False)
class Points(Metric):
    """Euclidean distances, or their squares, between rows of coordinates."""

    coordinates: Floats
    squared: bool = False

    def between(self, treated: Ints, control: Ints) -> Floats:
        from scipy.spatial.distance import cdist

        kind = "sqeuclidean" if self.squared else "euclidean"
        return cdist(self.coordinates[treated], self.coordinates[control], kind)

    def paired(self, treated: Ints, control: Ints) -> Floats:
        squares = ((self.coordinates[treated] - self.coordinates[control]) ** 2).sum(axis=1)
        return squares if self.squared else np.sqrt(squares)


class Lookup(Metric):
    """Distances from a matrix; `place` gives each item's row or column.

    In a sparse matrix, a pair with no stored entry is forbidden.
    """

    def __init__(self, matrix: Matrix, place: Ints) -> None:
        self._place, self._width = place, matrix.shape[1]
        self._keys: Ints | None = None
        if isinstance(matrix, np.ndarray):
            self._values = matrix.ravel()
        else:
            entries = matrix.tocoo()
            keys = entries.row.astype(np.int64) * self._width + entries.col
            order = np.argsort(keys)
            self._keys, self._values = np.r_[keys[order], -1], np.r_[entries.data[order], np.inf]
        self.forbids = bool(np.isinf(self._values).any())

    def between(self, treated: Ints, control: Ints) -> Floats:
        return self.paired(treated[:, None], control[None, :])

    def paired(self, treated: Ints, control: Ints) -> Floats:
        keys = self._place[treated] * self._width + self._place[control]
        if self._keys is None:
            return self._values[keys]
        at = np.searchsorted(self._keys[:-1], keys)
        return np.where(self._keys[at] == keys, self._values[at], np.inf)


class Without(Metric):
    """Another metric, less the pairs `(treated[k], control[k])`."""

    forbids = True

    def __init__(self, metric: Metric, treated: Ints, control: Ints) -> None:
        self._metric, self._keys = metric, (treated << 32) + control

    def _open(self, treated: Ints, control: Ints) -> np.ndarray:
        return ~np.isin((treated << 32) + control, self._keys)

    def between(self, treated: Ints, control: Ints) -> Floats:
        distances = self._metric.between(treated, control)
        return np.where(self._open(treated[:, None], control[None, :]), distances, np.inf)

    def paired(self, treated: Ints, control: Ints) -> Floats:
        return np.where(self._open(treated, control), self._metric.paired(treated, control), np.inf)
