"""Array type names, and helpers on arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Matrix = Any
"""A two-dimensional numpy array or scipy sparse array."""


def dense(matrix: Matrix) -> Floats:
    """Return the matrix as a C-ordered array of floats."""
    values = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return np.ascontiguousarray(values, dtype=np.float64)


def dot(a: Floats, b: Floats) -> float:
    """Return the dot product without BLAS, whose threads spin afterwards and slow the workers."""
    return float((a * b).sum())


def groups(codes: Ints, count: int) -> list[Ints]:
    """Return, for each code from 0 to `count - 1`, the positions that hold it, in order."""
    order = np.argsort(codes, kind="stable")
    starts = np.searchsorted(codes[order], np.arange(count + 1))
    return [order[starts[k] : starts[k + 1]] for k in range(count)]


def ranks_within(sorted_codes: Ints) -> Ints:
    """Return each entry's rank, from 0, among the equal entries of a sorted array."""
    return np.arange(len(sorted_codes)) - np.searchsorted(sorted_codes, sorted_codes)


def smallest(values: Floats, count: int) -> Ints:
    """Return the positions of the `count` smallest values. Ties go to the earlier position."""
    return np.sort(np.argsort(values, kind="stable")[:count])


def shuffled(items: Ints, seed: int) -> Ints:
    """Return `items` in a random order, in which any two of them compare by the seed alone.

    A subset is therefore shuffled consistently with the whole. Solvers break ties by position, and
    positions follow ids, which often follow time or the outcome. So every solver gets its items in
    this order.
    """
    key = items.astype(np.uint64) + np.uint64((seed + 1) * 0xD1342543DE82EF95 % 2**64)
    # SplitMix64, which is one-to-one.
    for factor, shift in (
        (0x9E3779B97F4A7C15, 30),
        (0xBF58476D1CE4E5B9, 27),
        (0x94D049BB133111EB, 31),
    ):
        key *= np.uint64(factor)
        key ^= key >> np.uint64(shift)
    return items[np.argsort(key)]


def first_twins(columns: list[np.ndarray]) -> Ints:
    """Return, for each item, the first item that has the same value in every column."""
    key = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        key = (key ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
    twins = first[inverse]
    same = np.logical_and.reduce([column == column[twins] for column in columns])
    return np.where(same, twins, np.arange(len(key)))


def distinct(values: Ints) -> Ints:
    """Return the sorted distinct values. On large arrays, `np.unique` is many times slower."""
    values = np.sort(values)
    return values[np.diff(values, prepend=values[:1] - 1) != 0]
