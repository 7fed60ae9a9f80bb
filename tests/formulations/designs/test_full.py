"""Full matching that may leave units out, against brute force."""

import itertools

import numpy as np
import pytest
from pytest import approx

import matchwright as mw
from support import SEEDS
from support.problems import solved, tied_units

NEAR = mw.Euclidean("x")


@pytest.mark.parametrize("seed", range(30 * SEEDS))
def test_a_full_match_leaves_out_as_few_as_it_must(seed):
    rng = np.random.default_rng(seed)
    frame, (least, most) = tied_units(rng, 3, 4), [(0, None), (1, 1), (0.5, 2), (2, 3)][seed % 4]
    costs, best = np.abs(frame.x.values[:3, None] - frame.x.values[3:]), (0, 0)
    for used in itertools.product((False, True), repeat=12):
        t, c = np.nonzero(np.reshape(used, (3, 4)))
        ours, theirs = np.bincount(t, minlength=3)[t], np.bincount(c, minlength=4)[c]
        ratios = ours / theirs
        if (
            (np.minimum(ours, theirs) == 1).all()
            and (costs[t, c] <= 0.8 + 1e-9).all()
            and ((ratios >= least) & (ratios <= (most or 9))).all()
        ):
            best = min(best, (-len(set(t)) - len(set(c)), costs[t, c].sum()))
    design = mw.FullMatch(NEAR, [mw.Caliper("x", 0.8, "raw")], least, most, drop=True)
    match = solved(design, mw.Study(frame, "z"))
    assert ((-len(match.matched_data()), match.objective) if match else (0, 0)) == approx(best)
    assert not match or ("left out" in str(match)) == (best[0] > -7)
