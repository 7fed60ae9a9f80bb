"""Problems in the text formats that other solvers read."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from matchwright.solvers.files import replacing


def write_lines(path: str | os.PathLike[str], lines: Iterable[str]) -> None:
    with replacing(path) as file:
        file.writelines(f"{line}\n".encode() for line in lines)


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def dimacs_lines(network: Any) -> Iterator[str]:
    """Yield the network in the DIMACS min-cost flow format, which numbers nodes from 1."""
    yield f"p min {len(network.supply)} {len(network.tails)}"
    for node in np.flatnonzero(network.supply):
        yield f"n {node + 1} {network.supply[node]}"
    arcs = (network.tails + 1, network.heads + 1, network.lower, network.capacity, network.cost)
    for tail, head, lower, capacity, cost in zip(*arcs, strict=True):
        yield f"a {tail} {head} {lower} {capacity} {_number(cost)}"


def mps_lines(program: Any) -> Iterator[str]:
    """Yield the program in free MPS format, with every digit. Solvers' own writers round."""
    low, high = program.row_lower, program.row_upper
    kinds = np.select([low == high, np.isfinite(low), np.isfinite(high)], ["E", "G", "L"], "N")
    yield "NAME matchwright"
    if program.maximize:
        yield from ("OBJSENSE", "    MAX")
    yield from ("ROWS", " N cost")
    yield from (f" {kind} r{i}" for i, kind in enumerate(kinds))
    yield from _mps_columns(program)
    yield "RHS"
    for i in np.flatnonzero(kinds != "N"):
        yield f"    rhs r{i} {_number(high[i] if kinds[i] == 'L' else low[i])}"
    yield "RANGES"
    for i in np.flatnonzero((kinds == "G") & np.isfinite(high)):
        yield f"    range r{i} {_number(high[i] - low[i])}"
    yield "BOUNDS"
    for j, (lower, upper) in enumerate(zip(program.lower, program.upper, strict=True)):
        yield f" LO bound x{j} {_number(lower)}" if np.isfinite(lower) else f" MI bound x{j}"
        yield f" UP bound x{j} {_number(upper)}" if np.isfinite(upper) else f" PL bound x{j}"
    yield "ENDATA"


def _mps_columns(program: Any) -> Iterator[str]:
    """Yield the COLUMNS section, in which markers enclose each run of integer variables."""
    matrix = program.matrix
    yield "COLUMNS"
    marked = False
    for j, cost in enumerate(program.cost):
        if program.integer[j] != marked:
            marked = not marked
            marker = "INTORG" if marked else "INTEND"
            yield f"    m{j} 'MARKER' '{marker}'"
        yield f"    x{j} cost {_number(cost)}"
        for k in range(matrix.indptr[j], matrix.indptr[j + 1]):
            yield f"    x{j} r{matrix.indices[k]} {_number(matrix.data[k])}"
    if marked:
        yield "    end 'MARKER' 'INTEND'"
