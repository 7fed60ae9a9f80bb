"""From a flow that misses its side constraints to one that meets them, by choosing its sample.

A flow's node potentials say what each item adds to the total distance. With those as its costs,

    minimize potentials @ x  over samples x  with  A @ x <= b

has no pairs in it, and is quick to solve. This is the master program of Benders' decomposition with
a single cut. The potentials hold only near their own flow, so each change also costs some friction.
The sample that it chooses is then paired.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from matchwright.solvers.arrays import Floats, dot, smallest
from matchwright.solvers.cores.driver import DEFAULT_GAP
from matchwright.solvers.flows.staged import StagedFlow
from matchwright.solvers.lagrangian.dual import Dual, DualPoint
from matchwright.solvers.problems.program import LinearProgram
from matchwright.solvers.problems.rows import TOLERANCE, indicators
from matchwright.solvers.run import Run

# In typical costs: the cost of any change, and of bringing in an item with no arc to the match.
_FRICTION = 0.1
_UNREACHED = 5
# The relaxation is rounded by an integer program on this many variables, and more for each row.
_CORE = 100
_CORE_PER_ROW = 10
_NODE_LIMIT = 50


def balanced_sample(dual: Dual, point: DualPoint, typical: float, run: Run) -> Floats | None:
    """Return flows on the skeleton's arcs that satisfy the side constraints, if any are found."""
    own = dual.flow.own
    program = _changes(dual, point, typical)
    relaxed = run.solve_relaxation(program)
    if relaxed.x is None or relaxed.duals is None:
        return None
    binding = int(np.count_nonzero(relaxed.duals[len(relaxed.duals) - len(dual.limit) :]))
    is_whole = np.abs(relaxed.x - np.rint(relaxed.x)) < 1e-7
    doubt = np.where(is_whole, np.abs(program.price(relaxed.duals)[1]), -1.0)
    movable = np.flatnonzero(program.upper > 0)
    free = movable[smallest(doubt[movable], _CORE + _CORE_PER_ROW * binding)]
    if not len(free):
        return None
    x = np.rint(relaxed.x)
    x[free] = 0
    base = program.matrix @ x
    core = program.keep(free).replace(
        row_lower=program.row_lower - base, row_upper=program.row_upper - base
    )
    # The backend's gap is relative, so a constant stands for the cost of the rest of the match.
    constant = dual.cost(point.x) / typical - dot(core.cost, relaxed.x[free])
    core = LinearProgram(
        np.r_[core.cost, constant],
        sparse.hstack([core.matrix, sparse.csc_array((len(base), 1))]),
        core.row_lower,
        core.row_upper,
        np.r_[core.lower, 1],
        np.r_[core.upper, 1],
    )
    solution = run.solve_integer(
        core, _NODE_LIMIT, lambda part: core.violation(part) <= TOLERANCE, gap=DEFAULT_GAP
    )
    if solution.x is None:
        return None
    x[free] = solution.x[:-1]
    return point.x[:own] + x[:own] - x[own:]


def _changes(dual: Dual, point: DualPoint, typical: float) -> LinearProgram:
    """Return the program whose variables raise, then lower, the flows on the skeleton's arcs."""
    flow = dual.flow
    network, own, n = flow.network, flow.own, len(flow.problem.items)
    tails, heads, x = network.tails[:own], network.heads[:own], point.x[:own]
    # With its items merged into one node for each stratum, the network needs no pairs.
    labels = flow.problem.labels()
    merged = np.r_[labels, labels.max() + 1 + np.arange(len(network.supply) - n)]
    count = int(merged.max()) + 1
    balance = indicators(merged[tails], 1, count) - indicators(merged[heads], 1, count)
    arcs = np.flatnonzero(tails < n)
    signs = np.where(tails[arcs] < len(flow.problem.treated), -1.0, 1.0)
    pairs = sparse.csr_array((signs, (tails[arcs], arcs)), shape=(n, own))
    matrix = sparse.vstack([balance, dual.columns(np.arange(n)) @ pairs])
    cost = (_potentials(flow, point, typical) @ pairs + flow.goals[-1].arcs * flow.unit) / typical
    friction = np.where(tails < n, _FRICTION, 0.0)
    return LinearProgram(
        cost=np.r_[friction + cost, friction - cost],
        matrix=sparse.hstack([matrix, -matrix]),
        row_lower=np.r_[np.zeros(count), np.full(len(dual.limit), -np.inf)],
        row_upper=np.r_[np.zeros(count), -point.excess],
        upper=np.r_[network.capacity[:own] - x, x - network.lower[:own]],
    )


def _potentials(flow: StagedFlow, point: DualPoint, typical: float) -> Floats:
    """Return what one more pair at each item adds to the distance, without any node costs."""
    t, n = len(flow.problem.treated), len(flow.problem.items)
    values = np.r_[point.duals[:t], -point.duals[t:n]]
    if point.stage.node_costs is not None:
        values -= point.stage.node_costs
    network, pairs = flow.costed(flow.goals[-1]), slice(flow.own, len(point.x))
    ends = np.r_[network.tails[pairs], network.heads[pairs]]
    others = np.r_[network.heads[pairs], network.tails[pairs]]
    is_used = np.bincount(ends, np.tile(point.x[pairs], 2), n) > 0
    # An unused item's dual is arbitrary. It would enter by its cheapest arc to a used item.
    entering = np.zeros(n)
    for side in (slice(0, t), slice(t, n)):
        entering[side] = values[side][is_used[side]].max(initial=0)
    entering += _UNREACHED * typical / flow.unit
    offers = np.tile(network.cost[pairs], 2) - values[others]
    np.minimum.at(entering, ends[is_used[others]], offers[is_used[others]])
    return np.where(is_used, values, entering) * flow.unit


def paired(dual: Dual, sample: Floats) -> DualPoint | None:
    """Return the closest flow with these flows on the skeleton's arcs; None if there is none.

    The point's value is the flow's cost, and no bound.
    """
    flow = dual.flow
    own, whole, run = flow.own, flow.network, flow.run
    flow.network = whole.replace(
        lower=np.r_[sample, whole.lower[own:]], capacity=np.r_[sample, whole.capacity[own:]]
    )
    flow.run = replace(run, gap=DEFAULT_GAP, shift=0.0)
    try:
        found = flow.optimize(flow.goals[-1])
    finally:
        flow.run = run
        flow.network = flow.network.replace(
            lower=np.r_[whole.lower[:own], flow.network.lower[own:]],
            capacity=np.r_[whole.capacity[:own], flow.network.capacity[own:]],
        )
    if found is None:
        return None
    x, duals = found[0].x, found[0].duals
    assert x is not None and duals is not None
    x, none = np.rint(x), np.zeros(len(dual.limit))
    return DualPoint(none, x, dual.cost(x), dual.excess(x), flow.goals[-1], duals)
