"""Optimal pairing of items that are already chosen."""

import numpy as np

from matchwright.engine.matched import Matched
from matchwright.engine.metrics import Metric
from matchwright.solvers.arrays import Bools, Ints, groups
from matchwright.solvers.errors import SolverError

_MOST_CELLS = 500_000_000


def by_stratum(items: Ints, treated: Bools, strata: Ints) -> list[tuple[Ints, Ints]]:
    """The treated and the control `items` of each stratum that has any item."""
    found, codes = np.unique(strata[items], return_inverse=True)
    parts = (items[at] for at in groups(codes, len(found)))
    return [(part[treated[part]], part[~treated[part]]) for part in parts]


def allowed_pairs(
    items: Ints, treated: Bools, strata: Ints, metric: Metric | None
) -> tuple[Ints, Ints]:
    """Every treated and control item that share a stratum and that `metric` does not forbid."""
    tails, heads = [items[:0]], [items[:0]]
    for cases, controls in by_stratum(items, treated, strata):
        step = max(1, 4_000_000 // max(len(controls), 1))
        for block in (cases[k : k + step] for k in range(0, len(cases), step)):
            allowed = np.ones((len(block), len(controls)), dtype=bool)
            if metric is not None and metric.forbids:
                allowed = np.isfinite(metric.between(block, controls))
            rows, columns = np.nonzero(allowed)
            tails.append(block[rows])
            heads.append(controls[columns])
    return np.concatenate(tails), np.concatenate(heads)


def pair_up(
    items: Ints, treated: Bools, strata: Ints, ratio: int, metric: Metric
) -> Matched | None:
    """The least total distance with `ratio` controls to each treated item; None if forbidden."""
    from scipy.optimize import linear_sum_assignment

    parts = []
    for cases, controls in by_stratum(items, treated, strata):
        if len(controls) ** 2 > _MOST_CELLS:
            raise SolverError(
                f"Pairing {len(controls):,} chosen controls at once needs "
                f"{len(controls) ** 2 * 8 / 1e9:.0f} GB. Add an Exact constraint to split them."
            )
        slots = np.repeat(cases, ratio)
        distances = metric.between(slots, controls)
        costs = distances
        if not metric.forbids:
            # Everyone is paired, so this changes no choice; it starts the solver near the optimum.
            costs = distances - distances.mean(axis=0)
        try:
            rows, columns = linear_sum_assignment(costs)
        except ValueError:
            return None
        parts.append(Matched.of_pairs(slots[rows], controls[columns], distances[rows, columns]))
    return Matched.union(parts)
