"""Distances bound to the items of a level."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from matchwright.solvers.arrays import Floats, Ints, Matrix

_BLOCK_CELLS, _PAIRS_PER_CALL = 500_000, 128


@dataclass(frozen=True, eq=False)
class Geometry:
    """A metric in the form that a tree can search.

    Each gate is values by item, a width, and the fine for a pair that differs by more. A negative
    width fines equal values instead.
    """

    coordinates: Floats
    squared: bool
    gates: tuple[tuple[Floats, float, float], ...] = ()


class Metric(ABC):
    """Distances between treated and control items, by position. `inf` forbids a pair."""

    forbids: bool = False
    """Whether any pair may be forbidden."""

    @property
    def noise(self) -> float:
        """Distances up to this may be zero but for rounding."""
        return 0.0

    @property
    def plain(self) -> "Metric":
        """The distances to report: without the fines of calipers."""
        return self

    @property
    def geometry(self) -> Geometry | None:
        return None

    @property
    def signature(self) -> list[np.ndarray] | None:
        """Values by item, such that items which agree on all have the same distances."""
        return None

    def gate(self, width: float) -> tuple[Floats, float] | None:
        """Its exceeding `width`, as the values and the width of a `Geometry`'s gate."""
        return None

    def snapped(self, unit: float) -> "Metric":
        """With one score moved to whole units, so that its many tied matches tie when rounded."""
        return self

    @property
    def barriers(self) -> list[tuple[Floats, float]]:
        """The values and widths of those gates that forbid pairs."""
        return []

    @property
    @abstractmethod
    def ceiling(self) -> float:
        """A number that no finite distance exceeds."""

    @abstractmethod
    def between(self, treated: Ints, control: Ints) -> Floats:
        """The matrix of distances from each of `treated` to each of `control`."""

    @abstractmethod
    def paired(self, treated: Ints, control: Ints) -> Floats:
        """The distance from `treated[k]` to `control[k]`, for each k."""

    def among(self, items: Ints) -> "Metric":
        """The same distances, by position in `items`."""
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
        line = self.coordinates.shape[1] == 1 and not self.squared
        return (self.coordinates[:, 0], width) if line else None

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
    """1 between items of the same category, otherwise 0."""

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
        self._function, self._sides = function, (treated, control)

    @cached_property
    def _range(self) -> tuple[float, bool]:
        (treated, control), largest, endless = self._sides, 0.0, False
        for rows in np.array_split(treated, 1 + len(treated) * len(control) // _BLOCK_CELLS):
            finite = np.isfinite(block := self.between(rows, control))
            largest, endless = block.max(where=finite, initial=largest), endless or not finite.all()
        return float(largest), endless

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
        order, result = np.argsort(treated, kind="stable"), np.empty(len(treated))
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
    """Another metric, less the pairs `(treated[k], control[k])`."""

    forbids = True

    def __init__(self, metric: Metric, treated: Ints, control: Ints) -> None:
        self._metric, self._keys = metric, (treated << 32) + control

    @property
    def plain(self) -> Metric:
        return self._metric.plain

    @property
    def ceiling(self) -> float:
        return self._metric.ceiling

    def _open(self, treated: Ints, control: Ints) -> np.ndarray:
        return ~np.isin((treated << 32) + control, self._keys)

    def between(self, treated: Ints, control: Ints) -> Floats:
        distances = self._metric.between(treated, control)
        return np.where(self._open(treated[:, None], control[None, :]), distances, np.inf)

    def paired(self, treated: Ints, control: Ints) -> Floats:
        return np.where(self._open(treated, control), self._metric.paired(treated, control), np.inf)


class Fined(Metric):
    """Another metric, plus `fine` (which may be inf) where the metric `on` exceeds `width`."""

    def __init__(self, metric: Metric, on: Metric, width: float, fine: float) -> None:
        self._metric, self._on, self._width, self._fine = metric, on, width, fine
        self.forbids = metric.forbids or fine == np.inf

    @property
    def plain(self) -> Metric:
        return self._metric.plain

    @property
    def geometry(self) -> Geometry | None:
        base, gate = self._metric.geometry, self._on.gate(self._width)
        return base and gate and replace(base, gates=(*base.gates, (*gate, self._fine)))

    @property
    def signature(self) -> list[np.ndarray] | None:
        ours, theirs = self._metric.signature, self._on.signature
        return None if ours is None or theirs is None else ours + theirs

    def snapped(self, unit: float) -> Metric:
        return Fined(self._metric.snapped(unit), self._on, self._width, self._fine)

    @property
    def barriers(self) -> list[tuple[Floats, float]]:
        gate = self._on.gate(self._width) if self._fine == np.inf else None
        return self._metric.barriers + ([] if gate is None else [gate])

    @property
    def ceiling(self) -> float:
        return self._metric.ceiling + (self._fine if self._fine < np.inf else 0.0)

    def between(self, treated: Ints, control: Ints) -> Floats:
        fines = np.where(self._on.between(treated, control) > self._width, self._fine, 0.0)
        return self._metric.between(treated, control) + fines

    def paired(self, treated: Ints, control: Ints) -> Floats:
        fines = np.where(self._on.paired(treated, control) > self._width, self._fine, 0.0)
        return self._metric.paired(treated, control) + fines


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
