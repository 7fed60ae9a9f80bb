"""Metrics: distances between items, computed on demand so that no full matrix is needed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, Matrix

# A user's distance function is asked for matrices of at most this many cells.
_BLOCK_CELLS = 500_000
# For single pairs it still returns a whole matrix, so those are asked for in small batches.
_PAIRS_PER_CALL = 128


@dataclass(frozen=True, eq=False)
class Geometry:
    """A metric as coordinates and gates, which is the form that a k-d tree can search.

    A *gate* is a rule on one variable, such as a caliper. It holds the variable's value for each
    item, a width, and the penalty for a pair that differs by more than the width. If the width is
    negative, the penalty is for equal values instead.
    """

    coordinates: Floats
    squared: bool
    gates: tuple[tuple[Floats, float, float], ...] = ()


class Metric(ABC):
    """Distances between treated and control items, given by position. `inf` forbids a pair."""

    forbids: bool = False
    """Whether any pair may be forbidden."""

    @property
    def noise(self) -> float:
        """The largest distance that could be a rounding error on a true distance of zero."""
        return 0.0

    @property
    def plain(self) -> "Metric":
        """The metric without the penalties of calipers, whose distances are the ones reported."""
        return self

    @property
    def geometry(self) -> Geometry | None:
        """The metric as coordinates and gates, or None if it has no such form."""
        return None

    @property
    def signature(self) -> list[np.ndarray] | None:
        """Columns such that items which agree on all have the same distances, or None."""
        return None

    def gate(self, width: float) -> tuple[Floats, float] | None:
        """Express "the distance exceeds `width`" as a gate's values and width, if possible."""
        return None

    def snapped(self, unit: float) -> "Metric":
        """Return the metric with its score rounded to multiples of `unit`, if it is on one score.

        On one score, many matches have exactly the same total distance. Rounding each distance
        would break those ties at random, and a solver would waste its time optimizing the noise.
        """
        return self

    @property
    def barriers(self) -> list[tuple[Floats, float]]:
        """The values and the width of each gate whose penalty is infinite."""
        return []

    @property
    @abstractmethod
    def ceiling(self) -> float:
        """A number that no finite distance exceeds."""

    @abstractmethod
    def between(self, treated: Ints, control: Ints) -> Floats:
        """Return the matrix of distances from each of `treated` to each of `control`."""

    @abstractmethod
    def paired(self, treated: Ints, control: Ints) -> Floats:
        """Return the distance from `treated[k]` to `control[k]`, for each k."""

    def among(self, items: Ints) -> "Metric":
        """Return the same metric for a subset, in which position k stands for `items[k]`."""
        return _Among(self, items)


class _Among(Metric):
    def __init__(self, whole: Metric, items: Ints) -> None:
        self._whole = whole
        self._items = items
        self.forbids = whole.forbids

    @property
    def ceiling(self) -> float:
        return self._whole.ceiling

    def between(self, treated: Ints, control: Ints) -> Floats:
        return self._whole.between(self._items[treated], self._items[control])

    def paired(self, treated: Ints, control: Ints) -> Floats:
        return self._whole.paired(self._items[treated], self._items[control])


@dataclass(eq=False)
class Points(Metric):
    """Euclidean distances, or their squares, between rows of coordinates."""

    coordinates: Floats
    squared: bool = False

    @cached_property
    def noise(self) -> float:
        error = 1e-15 * max(self.coordinates.max(), -self.coordinates.min())
        return float(error**2 if self.squared else error)

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.coordinates, self.squared)

    @property
    def signature(self) -> list[np.ndarray]:
        return list(self.coordinates.T)

    def gate(self, width: float) -> tuple[Floats, float] | None:
        one_score = self.coordinates.shape[1] == 1 and not self.squared
        return (self.coordinates[:, 0], width) if one_score else None

    def snapped(self, unit: float) -> Metric:
        if self.coordinates.shape[1] > 1 or self.squared:
            return self
        return Points(np.rint((self.coordinates - np.median(self.coordinates)) / unit) * unit)

    @cached_property
    def ceiling(self) -> float:
        diagonal = float(np.ptp(self.coordinates) * np.sqrt(self.coordinates.shape[1]))
        return diagonal**2 if self.squared else diagonal

    def between(self, treated: Ints, control: Ints) -> Floats:
        from scipy.spatial.distance import cdist

        kind = "sqeuclidean" if self.squared else "euclidean"
        return cdist(self.coordinates[treated], self.coordinates[control], kind)

    def paired(self, treated: Ints, control: Ints) -> Floats:
        squares = ((self.coordinates[treated] - self.coordinates[control]) ** 2).sum(axis=1)
        return squares if self.squared else np.sqrt(squares)

    def among(self, items: Ints) -> Metric:
        return Points(self.coordinates[items], self.squared)


class Same(Metric):
    """The distance is 1 between items of the same category, and otherwise 0."""

    ceiling = 1.0

    def __init__(self, codes: Ints) -> None:
        self._codes = codes.astype(np.float64)

    @property
    def signature(self) -> list[np.ndarray]:
        return [self._codes]

    def gate(self, width: float) -> tuple[Floats, float] | None:
        return (self._codes, -1.0) if width < 1 else None

    def between(self, treated: Ints, control: Ints) -> Floats:
        return self.paired(treated[:, None], control[None, :])

    def paired(self, treated: Ints, control: Ints) -> Floats:
        return (self._codes[treated] == self._codes[control]).astype(np.float64)

    def among(self, items: Ints) -> Metric:
        return Same(self._codes[items].astype(np.int64))


class Computed(Metric):
    """Distances from a function of two arrays of positions, which returns their matrix."""

    def __init__(
        self, function: Callable[[Ints, Ints], Floats], treated: Ints, control: Ints
    ) -> None:
        self._function = function
        self._sides = treated, control

    @cached_property
    def _range(self) -> tuple[float, bool]:
        """The largest finite distance, and whether any distance is infinite."""
        treated, control = self._sides
        largest = 0.0
        forbids = False
        for rows in np.array_split(treated, 1 + len(treated) * len(control) // _BLOCK_CELLS):
            block = self.between(rows, control)
            finite = np.isfinite(block)
            largest = block.max(where=finite, initial=largest)
            forbids = forbids or not finite.all()
        return float(largest), forbids

    @property
    def forbids(self) -> bool:  # type: ignore[override]
        return self._range[1]

    @property
    def ceiling(self) -> float:
        return self._range[0]

    def between(self, treated: Ints, control: Ints) -> Floats:
        result = np.empty((len(treated), len(control)))
        step = max(1, _BLOCK_CELLS // max(len(control), 1))
        for first in range(0, len(treated) if len(control) else 0, step):
            result[first : first + step] = self._function(treated[first : first + step], control)
        return result

    def paired(self, treated: Ints, control: Ints) -> Floats:
        order = np.argsort(treated, kind="stable")
        result = np.empty(len(treated))
        for first in range(0, len(order), _PAIRS_PER_CALL):
            at = order[first : first + _PAIRS_PER_CALL]
            rows, place = np.unique(treated[at], return_inverse=True)
            result[at] = self._function(rows, control[at])[place, np.arange(len(at))]
        return result


class Lookup(Metric):
    """Distances from a matrix; `place` gives each item's row or column.

    In a sparse matrix, a pair with no stored entry is forbidden.
    """

    def __init__(self, matrix: Matrix, place: Ints) -> None:
        self._place = place
        self._width = matrix.shape[1]
        self._keys: Ints | None = None
        if isinstance(matrix, np.ndarray):
            self._values = matrix.ravel()
        else:
            entries = matrix.tocoo()
            keys = entries.row.astype(np.int64) * self._width + entries.col
            order = np.argsort(keys)
            self._keys, self._values = np.r_[keys[order], -1], np.r_[entries.data[order], np.inf]
        self.forbids = bool(np.isinf(self._values).any())

    @cached_property
    def ceiling(self) -> float:
        return float(self._values.max(where=np.isfinite(self._values), initial=0.0))

    def between(self, treated: Ints, control: Ints) -> Floats:
        return self.paired(treated[:, None], control[None, :])

    def paired(self, treated: Ints, control: Ints) -> Floats:
        keys = self._place[treated] * self._width + self._place[control]
        if self._keys is None:
            return self._values[keys]
        at = np.searchsorted(self._keys[:-1], keys)
        return np.where(self._keys[at] == keys, self._values[at], np.inf)


class Without(Metric):
    """Another metric, in which the pairs `(treated[k], control[k])` are forbidden."""

    forbids = True

    def __init__(self, metric: Metric, treated: Ints, control: Ints) -> None:
        self._metric = metric
        self._keys = (treated << 32) + control

    @property
    def plain(self) -> Metric:
        return self._metric.plain

    @property
    def ceiling(self) -> float:
        return self._metric.ceiling

    def _allowed(self, treated: Ints, control: Ints) -> np.ndarray:
        return ~np.isin((treated << 32) + control, self._keys)

    def between(self, treated: Ints, control: Ints) -> Floats:
        distances = self._metric.between(treated, control)
        return np.where(self._allowed(treated[:, None], control[None, :]), distances, np.inf)

    def paired(self, treated: Ints, control: Ints) -> Floats:
        return np.where(
            self._allowed(treated, control), self._metric.paired(treated, control), np.inf
        )


class Penalized(Metric):
    """Another metric, plus `penalty` (which may be inf) where the metric `on` exceeds `width`."""

    def __init__(self, metric: Metric, on: Metric, width: float, penalty: float) -> None:
        self._metric, self._on, self._width, self._penalty = metric, on, width, penalty
        self.forbids = metric.forbids or penalty == np.inf

    @property
    def plain(self) -> Metric:
        return self._metric.plain

    @property
    def geometry(self) -> Geometry | None:
        base, gate = self._metric.geometry, self._on.gate(self._width)
        if base is None or gate is None:
            return None
        return replace(base, gates=(*base.gates, (*gate, self._penalty)))

    @property
    def signature(self) -> list[np.ndarray] | None:
        ours, theirs = self._metric.signature, self._on.signature
        return None if ours is None or theirs is None else ours + theirs

    def snapped(self, unit: float) -> Metric:
        return Penalized(self._metric.snapped(unit), self._on, self._width, self._penalty)

    @property
    def barriers(self) -> list[tuple[Floats, float]]:
        gate = self._on.gate(self._width) if self._penalty == np.inf else None
        return self._metric.barriers + ([] if gate is None else [gate])

    @property
    def ceiling(self) -> float:
        return self._metric.ceiling + (self._penalty if self._penalty < np.inf else 0.0)

    def between(self, treated: Ints, control: Ints) -> Floats:
        penalties = np.where(self._on.between(treated, control) > self._width, self._penalty, 0.0)
        return self._metric.between(treated, control) + penalties

    def paired(self, treated: Ints, control: Ints) -> Floats:
        penalties = np.where(self._on.paired(treated, control) > self._width, self._penalty, 0.0)
        return self._metric.paired(treated, control) + penalties


class Sum(Metric):
    """One metric plus a positive multiple of another."""

    def __init__(self, first: Metric, second: Metric, factor: float = 1.0) -> None:
        self._first, self._second, self._factor = first, second, factor
        self.forbids = first.forbids or second.forbids

    @property
    def ceiling(self) -> float:
        return self._first.ceiling + self._factor * self._second.ceiling

    def between(self, treated: Ints, control: Ints) -> Floats:
        ours, theirs = (own.between(treated, control) for own in (self._first, self._second))
        return ours + self._factor * theirs

    def paired(self, treated: Ints, control: Ints) -> Floats:
        ours, theirs = (own.paired(treated, control) for own in (self._first, self._second))
        return ours + self._factor * theirs
