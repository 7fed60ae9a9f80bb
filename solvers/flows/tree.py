"""Kernels for additively weighted nearest-neighbour search in a k-d tree.

For each query q, find the few points p with the least

    rint(scale * distance(q, p)) + (penalties of the gates that the pair fails) + offsets[p].

Node k of the tree covers the points `low[k]:high[k]`. Its children are `child[k]` and `child[k] +
1`, or it is a leaf and `child[k]` is 0. A point's first `dims` coordinates give its distances. Each
further coordinate belongs to a gate, such as a caliper: a pair that differs on it by more than
`widths[g]` pays `penalties[g]`, which may be infinite. If the width is negative, a pair pays for
equal values instead.
"""

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.kernels import kernel


@kernel("i8(i8[::1], i8[::1], i8[::1], i8, i8)")
def split(low: Ints, high: Ints, child: Ints, roots: int, leaf: int) -> int:
    """Halve the ranges of the first `roots` nodes down to leaves; return the number of nodes."""
    node, count = 0, roots
    while node < count:
        if high[node] - low[node] > leaf:
            middle = (low[node] + high[node]) // 2
            child[node] = count
            low[count], high[count] = low[node], middle
            low[count + 1], high[count + 1] = middle, high[node]
            count += 2
        node += 1
    return count


@kernel("void(f8[:,::1], i8[::1], i8[::1], i8[::1], f8[:,::1], f8[:,::1])")
def boxes(points: Floats, low: Ints, high: Ints, child: Ints, least: Floats, most: Floats) -> None:
    """Fill `least` and `most` with the bounding box of each node's points."""
    for node in range(len(low) - 1, -1, -1):
        left = child[node]
        for d in range(points.shape[1]):
            a, b = np.inf, -np.inf
            if left > 0:
                a = min(least[left, d], least[left + 1, d])
                b = max(most[left, d], most[left + 1, d])
            else:
                for j in range(low[node], high[node]):
                    a, b = min(a, points[j, d]), max(b, points[j, d])
            least[node, d], most[node, d] = a, b


@kernel("void(f8[:,::1], i8[::1], i8[::1], i8[::1], i8, f4[::1])")
def pack(points: Floats, low: Ints, high: Ints, child: Ints, dims: int, packed: Floats) -> None:
    """Copy each leaf to `packed` in single precision, one coordinate after another, for SIMD."""
    for node in range(len(low)):
        first, size = low[node], high[node] - low[node]
        for j in range(size if child[node] == 0 else 0):
            for d in range(dims):
                packed[first * dims + d * size + j] = points[first + j, d]


@kernel("void(f8[:,::1], i8[::1], f8[::1], i8[::1], i8[::1], f8[:,::1], f4[::1], f8[::1], f4[::1], "
      "i8[::1], i8[::1], i8[::1], f8[:,::1], f8[:,::1], f8[::1], f8[::1], f8[::1], f8, b1, f8, i8, "
      "i8[:,::1], f8[:,::1])",
      fastmath={"reassoc", "contract", "nsz", "nnan"})  # fmt: skip
def cheapest(
    queries: Floats, roots: Ints, limits: Floats, skip_starts: Ints, skip: Ints,
    points: Floats, packed: Floats, offsets: Floats, rough: Floats, low: Ints, high: Ints,
    child: Ints, least: Floats, most: Floats, floor: Floats, widths: Floats, penalties: Floats,
    scale: float, squared: bool, blur: float, salt: int, found: Ints, values: Floats,
) -> None:  # fmt: skip
    """Find, for each query, the points of least value among those below its limit.

    The points go to `found` (-1 for none) and their values to `values`, cheapest first. Query q
    searches the tree at `roots[q]`, and ignores the points `skip[skip_starts[q]:skip_starts[q +
    1]]`. `floor` holds each node's least offset. Ties are broken by a hash of `salt` and the query,
    so that equal queries spread over equal points.

    A leaf is first screened in single precision, using `packed` and `rough`. The latter holds the
    offsets in units of distance, rounded down. `blur` bounds the error of the screening. Both
    arrays are padded at the end, so that the loop over a leaf can run in whole SIMD vectors.
    """
    k, gates, u = found.shape[1], len(widths), np.uint64
    dims = points.shape[1] - gates
    stack, bounds = np.empty(128, np.int64), np.empty(128)
    longest = len(rough) - len(points)
    leaf, centre = np.empty(longest, np.float32), np.empty(dims, np.float32)
    skipped = np.zeros(len(points), np.bool_)
    within, hits = np.zeros(longest, np.bool_), np.empty(longest, np.int64)
    eights = within.view(np.uint64)
    for q in range(len(queries)):
        limit = limits[q]
        for j in range(k):
            found[q, j], values[q, j] = -1, limit
        if roots[q] < 0:
            continue
        for d in range(dims):
            centre[d] = queries[q, d]
        for at in range(skip_starts[q], skip_starts[q + 1]):
            skipped[skip[at]] = True
        noise = (salt + q) * 2654435761 % 2147483647
        stack[0], bounds[0], top = roots[q], floor[roots[q]], 1
        while top > 0:
            top -= 1
            node = stack[top]
            if bounds[top] >= limit:
                continue
            noise = (noise * 1103515245 + 12345) & 2147483647
            if child[node] > 0:
                # Bound each child by its box, and visit the more promising one first.
                for side in range(2):
                    kid = u(child[node] + (side ^ ((noise >> 19) & 1)))
                    total = 0.0
                    for d in range(dims if scale else 0):
                        gap = max(least[kid, d] - queries[q, d], queries[q, d] - most[kid, d])
                        total += max(gap, 0.0) ** 2
                    bound = np.rint(scale * (total if squared else np.sqrt(total))) + floor[kid]
                    for g in range(gates):
                        own = queries[q, dims + g]
                        gap = max(least[kid, dims + g] - own, own - most[kid, dims + g])
                        if gap > widths[g] >= 0:
                            bound += penalties[g]
                    stack[top + side], bounds[top + side] = kid, bound
                if bounds[top] < bounds[top + 1]:
                    stack[top], stack[top + 1] = stack[top + 1], stack[top]
                    bounds[top], bounds[top + 1] = bounds[top + 1], bounds[top]
                top += 2
                continue
            first, size = low[node], high[node] - low[node]
            # Screen the leaf. `within[j]` is then false if point j is out of reach.
            lanes = (size + 63) // 64 * 64
            for j in range(lanes):
                leaf[j] = 0.0
            if scale:
                row, step = u(first * dims), u(size)
                for d in range(0, dims - 3, 4):
                    a, b, c, e = centre[d], centre[d + 1], centre[d + 2], centre[d + 3]
                    for j in range(lanes):
                        i = row + u(j)
                        w, x = packed[i] - a, packed[i + step] - b
                        y, z = packed[i + step + step] - c, packed[i + u(3) * step] - e
                        leaf[j] += w * w + x * x + y * y + z * z
                    row += u(4) * step
                for d in range(dims - dims % 4, dims):
                    a = centre[d]
                    for j in range(lanes):
                        leaf[j] += (packed[row + u(j)] - a) * (packed[row + u(j)] - a)
                    row += step
                reach = np.float32((limit + 1 + 1e-5 * abs(limit)) / scale + blur)
                for j in range(lanes):
                    room = reach - rough[u(first) + u(j)]
                    within[j] = leaf[j] <= (room if squared else room * abs(room))
            else:
                within[:] = True
            count = 0
            for word in range((size + 7) // 8):
                if eights[word]:
                    for j in range(8 * word, min(8 * word + 8, size)):
                        hits[count] = j
                        count += within[j]
            # Evaluate the remaining points exactly, from a random start.
            turn = (noise >> 8) % count if count > 1 else 0
            for _ in range(count):
                turn = turn + 1 if turn + 1 < count else 0
                j = hits[turn]
                if offsets[first + j] >= limit or skipped[first + j]:
                    continue
                value, total = offsets[first + j], 0.0
                for g in range(gates):
                    gap = abs(points[first + j, dims + g] - queries[q, dims + g])
                    if gap > widths[g] if widths[g] >= 0.0 else gap == 0.0:
                        value += penalties[g]
                for d in range(dims if scale and value < limit else 0):
                    total += (points[first + j, d] - queries[q, d]) ** 2
                value += np.rint(scale * (total if squared else np.sqrt(total)))
                if value < limit:
                    place = k - 1
                    while place > 0 and values[q, place - 1] > value:
                        found[q, place], values[q, place] = (
                            found[q, place - 1],
                            values[q, place - 1],
                        )
                        place -= 1
                    found[q, place], values[q, place] = first + j, value
                    limit = values[q, k - 1]
        for at in range(skip_starts[q], skip_starts[q + 1]):
            skipped[skip[at]] = False
