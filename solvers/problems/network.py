"""Minimum-cost flow problems as arrays."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from matchwright.solvers.arrays import Floats, Ints
from matchwright.solvers.errors import SpecError
from matchwright.solvers.problems.export import dimacs_lines, write_lines
from matchwright.solvers.problems.program import LinearProgram, vector


@dataclass(frozen=True, eq=False, init=False, repr=False)
class FlowNetwork:
    """A min-cost flow problem: minimize `cost @ flow`.

    Arc k carries between `lower[k]` and `capacity[k]` whole units from node `tails[k]` to node
    `heads[k]`. Node i sends `supply[i]` more than it receives. A scalar stands for the same value
    on every arc.
    """

    tails: Ints
    heads: Ints
    cost: Floats
    capacity: Ints
    supply: Ints
    lower: Ints

    def __init__(
        self, tails: Any, heads: Any, cost: Any, capacity: Any, supply: Any, lower: Any = 0
    ) -> None:
        arcs, nodes = np.size(tails), np.size(supply)
        self.__dict__.update(
            tails=_whole("tails", tails, arcs),
            heads=_whole("heads", heads, arcs),
            cost=np.ascontiguousarray(vector("cost", cost, arcs)),
            capacity=_whole("capacity", capacity, arcs),
            supply=_whole("supply", supply, nodes),
            lower=_whole("lower", lower, arcs),
        )
        for ends in (self.tails, self.heads):
            if arcs and (ends.min() < 0 or ends.max() >= nodes):
                raise SpecError(f"tails and heads must be nodes from 0 to {nodes - 1}.")
        if not np.isfinite(self.cost).all():
            raise SpecError("cost must be finite. Leave out an arc to forbid it.")
        if (self.lower < 0).any() or (self.lower > self.capacity).any():
            raise SpecError("Each arc needs 0 <= lower <= capacity.")
        if self.supply.sum() != 0:
            raise SpecError(f"supply must sum to 0, not {self.supply.sum()}. Add a sink node.")

    def __repr__(self) -> str:
        return f"<FlowNetwork: {len(self.supply):,} nodes, {len(self.tails):,} arcs>"

    def replace(self, **changes: Any) -> "FlowNetwork":
        """Return a copy with some fields changed."""
        return FlowNetwork(**{**self.__dict__, **changes})

    def reordered(self, nodes: Ints, arcs: Ints) -> "FlowNetwork":
        """Return the same network with its nodes and arcs in these orders."""
        place = np.argsort(nodes)
        return FlowNetwork(
            tails=place[self.tails[arcs]],
            heads=place[self.heads[arcs]],
            cost=self.cost[arcs],
            capacity=self.capacity[arcs],
            supply=self.supply[nodes],
            lower=self.lower[arcs],
        )

    @property
    def is_assignment(self) -> bool:
        """Whether the network has the three layers of an assignment problem.

        Sources send to middle nodes over arcs whose limits never bind, and each middle node has one
        arc to the only sink.
        """
        n = len(self.supply)
        role = np.sign(self.supply)
        inner = (role[self.tails] > 0) & (role[self.heads] == 0)
        exits = (role[self.tails] == 0) & (role[self.heads] < 0)
        if (role < 0).sum() != 1 or not (inner | exits).all() or self.lower[inner].any():
            return False
        tails, heads = self.tails[inner], self.heads[inner]
        ways_out = np.bincount(self.tails[exits], minlength=n)
        room = np.bincount(self.tails[exits], self.capacity[exits], n)
        return bool(
            ways_out.max() <= 1
            and ways_out[heads].all()
            and (self.capacity[inner] >= np.minimum(self.supply[tails], room[heads])).all()
            and len(np.unique(tails * n + heads)) == len(tails)
        )

    def excess(self, flow: Any) -> Ints:
        """Return what each node has left to send under `flow`."""
        n = len(self.supply)
        net = np.bincount(self.heads, flow, n) - np.bincount(self.tails, flow, n)
        return self.supply + np.rint(net).astype(np.int64)

    def reduced(self, duals: Any) -> Floats:
        """Return each arc's reduced cost under these duals of the nodes."""
        return self.cost - duals[self.tails] + duals[self.heads]

    def above_lower(self) -> "FlowNetwork":
        """Return the problem in terms of the flow above the lower bounds, which are then 0."""
        capacity, supply = self.capacity - self.lower, self.excess(self.lower)
        return self.replace(lower=0, capacity=capacity, supply=supply)

    def violation(self, x: Floats) -> float:
        """Return the most by which `x` misses a node's balance, a bound or an integer value."""
        misses = (np.abs(self.excess(x)), self.lower - x, x - self.capacity, np.abs(x - np.rint(x)))
        return float(max(miss.max(initial=0) for miss in misses))

    def to_program(self) -> LinearProgram:
        """Return the same problem with a variable for each arc and a row for each node."""
        from scipy import sparse

        arcs = np.arange(len(self.tails))
        matrix = sparse.csc_array(
            (np.repeat([1.0, -1.0], len(arcs)), (np.r_[self.tails, self.heads], np.r_[arcs, arcs])),
            shape=(len(self.supply), len(arcs)),
        )
        return LinearProgram(self.cost, matrix, self.supply, self.supply, self.lower, self.capacity)

    def write_mps(self, path: str | os.PathLike[str]) -> None:
        """Write the problem as a program, in free MPS format."""
        self.to_program().write_mps(path)

    def write_dimacs(self, path: str | os.PathLike[str]) -> None:
        """Write the DIMACS min-cost flow format. Costs that are not whole are written in full."""
        write_lines(path, dimacs_lines(self))


def _whole(name: str, value: Any, length: int) -> Ints:
    if isinstance(value, np.ndarray) and value.dtype == np.int64 and value.shape == (length,):
        return np.ascontiguousarray(value)
    values = vector(name, value, length)
    if not (np.isfinite(values) & (values == np.rint(values))).all():
        raise SpecError(f"{name} must hold finite whole numbers.")
    return values.astype(np.int64)


Problem = LinearProgram | FlowNetwork
