"""Nearest neighbours under additive prices, in a k-d tree.

Node k of the tree covers the points `low[k]:high[k]`; its children are `child[k]` and the next
node, or it is a leaf with `child[k] == 0`. A point's first `dims` coordinates give its distance.
Each further one is a gate: beyond `widths[g]` a pair pays `fines[g]`, which may be infinite. Where
the width is negative, it pays for equal values instead.
"""

import numpy as np
from numba import njit

from matchwright.solvers.arrays import Floats, Ints

LEAF = 64


@njit("i8(i8[::1], i8[::1], i8[::1], i8)", cache=True, nogil=True)
def split(low: Ints, high: Ints, child: Ints, roots: int) -> int:
    """Halve the ranges of the first `roots` nodes down to leaves; return the number of nodes."""
    node, count = 0, roots
    while node < count:
        if high[node] - low[node] > LEAF:
            middle = (low[node] + high[node]) // 2
            child[node] = count
            low[count], high[count] = low[node], middle
            low[count + 1], high[count + 1] = middle, high[node]
            count += 2
        node += 1
    return count


@njit("void(f8[:,::1], i8[::1], i8[::1], i8[::1], f8[:,::1], f8[:,::1])", cache=True, nogil=True)
def boxes(points: Floats, low: Ints, high: Ints, child: Ints, least: Floats, most: Floats) -> None:
    """Fill in each node's range of each row of `points`."""
    for node in range(len(low) - 1, -1, -1):
        left = child[node]
        for d in range(points.shape[0]):
            a, b = np.inf, -np.inf
            if left > 0:
                a = min(least[left, d], least[left + 1, d])
                b = max(most[left, d], most[left + 1, d])
            else:
                for j in range(low[node], high[node]):
                    a, b = min(a, points[d, j]), max(b, points[d, j])
            least[node, d], most[node, d] = a, b


@njit("void(f8[:,::1], i8[::1], f8[::1], i8[::1], i8[::1], f8[:,::1], f8[::1], i8[::1], i8[::1], "
      "i8[::1], f8[:,::1], f8[:,::1], f8[::1], f8[::1], f8[::1], f8, b1, i8, i8[:,::1], f8[:,::1])",
      cache=True, nogil=True, fastmath={"reassoc", "contract", "nsz"})  # fmt: skip
def cheapest(
    queries: Floats, roots: Ints, limits: Floats, skip_starts: Ints, skip: Ints,
    points: Floats, prices: Floats, low: Ints, high: Ints, child: Ints,
    least: Floats, most: Floats, floor: Floats, widths: Floats, fines: Floats,
    scale: float, squared: bool, salt: int, found: Ints, values: Floats,
) -> None:  # fmt: skip
    """For each query, the points of least `rint(scale * distance) + fines + price` below its limit.

    They go to `found` (-1 for none) and `values`, cheapest first. `floor` is each node's least
    price. Query q ignores the points `skip[skip_starts[q]:skip_starts[q + 1]]`. Ties are broken by
    a hash of `salt` and the query, so that equal queries spread over equal points.
    """
    k, gates = found.shape[1], len(widths)
    dims = points.shape[0] - gates
    stack, bounds = np.empty(128, np.int64), np.empty(128)
    leaf = np.empty(LEAF)
    skipped = np.zeros(points.shape[1], np.bool_)
    for q in range(len(queries)):
        query, limit = queries[q], limits[q]
        for j in range(k):
            found[q, j], values[q, j] = -1, limit
        if roots[q] < 0:
            continue
        for at in range(skip_starts[q], skip_starts[q + 1]):
            skipped[skip[at]] = True
        noise = (salt + q) * 2654435761 % 2147483647
        stack[0], bounds[0], top = roots[q], floor[roots[q]], 1
        while top > 0:
            top -= 1
            node = stack[top]
            if bounds[top] >= limit:
                continue
            noise = (noise * 48271 + 11) % 2147483647
            if child[node] > 0:
                for side in range(2):
                    kid = child[node] + (side ^ ((noise >> 9) & 1))
                    total = 0.0
                    for d in range(dims):
                        gap = max(max(least[kid, d] - query[d], query[d] - most[kid, d]), 0.0)
                        total += gap * gap
                    bound = np.rint(scale * (total if squared else np.sqrt(total))) + floor[kid]
                    for g in range(gates):
                        d = dims + g
                        if max(least[kid, d] - query[d], query[d] - most[kid, d]) > widths[g] >= 0:
                            bound += fines[g]
                    stack[top + side], bounds[top + side] = kid, bound
                if bounds[top] < bounds[top + 1]:
                    stack[top], stack[top + 1] = stack[top + 1], stack[top]
                    bounds[top], bounds[top + 1] = bounds[top + 1], bounds[top]
                top += 2
                continue
            first, size = low[node], high[node] - low[node]
            for j in range(size):
                leaf[j] = 0.0
            for d in range(dims):
                row, centre = points[d, first : first + size], query[d]
                for j in range(size):
                    leaf[j] += (row[j] - centre) * (row[j] - centre)
            price, hits = prices[first : first + size], 0
            for j in range(size):
                leaf[j] = np.rint(scale * (leaf[j] if squared else np.sqrt(leaf[j]))) + price[j]
                hits += leaf[j] < limit
            j = noise % size
            for _ in range(size if hits else 0):
                j = j + 1 if j + 1 < size else 0
                value = leaf[j]
                if value >= limit or skipped[first + j]:
                    continue
                for g in range(gates):
                    gap = abs(points[dims + g, first + j] - query[dims + g])
                    if gap > widths[g] if widths[g] >= 0.0 else gap == 0.0:
                        value += fines[g]
                if value < limit:
                    at = k - 1
                    while at > 0 and values[q, at - 1] > value:
                        found[q, at], values[q, at] = found[q, at - 1], values[q, at - 1]
                        at -= 1
                    found[q, at], values[q, at] = first + j, value
                    limit = values[q, k - 1]
        for at in range(skip_starts[q], skip_starts[q + 1]):
            skipped[skip[at]] = False
