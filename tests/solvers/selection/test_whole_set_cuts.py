"""The cuts that keep the relaxation of fine balance to whole sets."""

import numpy as np
import pandas as pd
import pytest

import matchwright as mw
from matchwright.solvers.problems.rows import Rows, indicators
from matchwright.solvers.run import Run
from matchwright.solvers.selection.items import ItemSearch
from matchwright.solvers.selection.problem import Selection


def categories(count):
    """Each item's category and group, and the numbers of treated and controls in each category."""
    rng = np.random.default_rng(count)
    codes, treated = rng.integers(count, size=4000), rng.random(4000) < 0.35
    return (
        codes,
        treated,
        np.bincount(codes[treated], minlength=count),
        np.bincount(codes[~treated], minlength=count),
    )


@pytest.mark.parametrize("count", [20, 450])
@pytest.mark.parametrize("ratio", [2, 3])
def test_the_first_bound_counts_whole_sets_only(ratio, count):
    codes, treated, n_treated, n_controls = categories(count)
    fine = Rows(indicators(codes, np.where(treated, 1, -1 / ratio)), 0, 0, step=1 / ratio)
    search = ItemSearch(Selection.of(treated, 0 * codes, ratio, [fine]), np.arange(len(codes)))
    search.improve(0, Run())
    assert search.upper == np.minimum(n_treated, n_controls // ratio).sum()


@pytest.mark.parametrize("ratio", [2, 3])
def test_fine_balance_with_scarce_controls_is_optimal_by_default(ratio):
    codes, treated, n_treated, n_controls = categories(20)
    study = mw.Study(pd.DataFrame({"z": treated, "site": codes.astype(str)}), "z")
    match = mw.solve(mw.Cardinality([mw.FineBalance("site")], ratio=ratio, pair=False), study)
    assert match.status == "optimal"
    assert match.n_treated == np.minimum(n_treated, n_controls // ratio).sum()
