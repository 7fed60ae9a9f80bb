"""A relaxation for discrete covariates, where most items have identical twins.

If a treated item may take any number of controls up to k, the problem is a flow, and a small one
once identical items are merged. The controls that go to one kind of treated item can be regrouped
into whole sets with at most one partial set left, so little is lost.
"""

from dataclasses import replace

import numpy as np

from matchwright.solvers import thresholds
from matchwright.solvers.arrays import Floats, ranks_within
from matchwright.solvers.flows.staged import StagedFlow
from matchwright.solvers.flows.twins import Twins
from matchwright.solvers.run import Run
from matchwright.solvers.whole_sets.sizes import Sizes


def relax_by_kinds(sizes: Sizes, run: Run) -> tuple[Floats, float] | None:
    """Return the share of a set that each treated item gets, and a bound on the cost.

    Return None if there are too many kinds.
    """
    problem, ratio = sizes.problem, sizes.problem.ratio
    twins = Twins(problem)
    merged = twins.merged
    if len(merged.items) > min(thresholds.WHOLE_SETS_KINDS, len(problem.items) / 2):
        return None
    is_treated = np.arange(len(merged.items)) < len(merged.treated)
    relaxed = replace(
        merged,
        ratio=1,
        copies=merged.sizes * np.where(is_treated, ratio, 1),
        penalty=sizes.penalty / ratio,
        least=ratio * sizes.least,
        most=ratio * sizes.most,
    )
    unit = problem.unit()
    pairs = StagedFlow(relaxed, unit, run.unstoppable()).solve()
    assert pairs is not None, "whole sets are a feasible flow"
    distance = problem.metric.paired(pairs.treated, pairs.control).sum()
    rounding = 3 * unit * ratio * sizes.most
    bound = distance + sizes.all_left_out - sizes.penalty / ratio * len(pairs.treated) - rounding

    kinds = twins.kinds(problem.treated)
    order = np.argsort(kinds, kind="stable")
    ranks = np.empty(len(kinds))
    ranks[order] = ranks_within(kinds[order])
    sets = np.bincount(pairs.treated, minlength=len(problem.strata))[kinds] / ratio
    return np.clip(sets - ranks, 0, 1), max(float(bound), 0.0)
