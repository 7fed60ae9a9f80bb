"""Matching with a variable number of controls, against brute force."""

import itertools

import numpy as np
import pytest
from pytest import approx

import matchwright as mw
from matchwright.solvers import thresholds
from support import SEEDS
from support.problems import solved, tied_units

NEAR = mw.Euclidean("x")


@pytest.mark.parametrize("seed", range(80 * SEEDS))
def test_variable_ratios(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    frame, width = tied_units(rng, 3, 6), rng.choice([0.6, 1.2, 9])
    low = int(rng.choice([1, 1, 2]))
    high = low + int(rng.integers(3))
    total = int(rng.integers(2, 7)) if high > low and rng.random() < 0.3 else None
    subset, penalty = seed % 3 > 0, 0.7 if seed % 6 == 5 else None
    costs, best = np.abs(frame.x.values[:3, None] - frame.x.values[3:]), None
    for owners in itertools.product(range(-1, 3), repeat=6):
        counts, paid = (
            np.bincount(np.array(owners) + 1, minlength=4)[1:],
            [costs[t, c] for c, t in enumerate(owners) if t >= 0],
        )
        fits = ((counts >= low) & (counts <= high)) | (subset & (counts == 0))
        if fits.all() and max(paid, default=0) <= width + 1e-9 and total in (None, len(paid)):
            out = (counts == 0).sum()
            key = (
                out * (penalty is None),
                -len(paid) * (high > low),
                sum(paid) + (penalty or 0) * out,
                bool(paid),
            )
            best = min(best or key, key)
    options = {"ratio": (low, high), "n_controls": total}
    rules = [mw.Caliper("x", width, "raw")]
    design = (
        mw.OptimalSubset(NEAR, rules, penalty, **options)
        if subset
        else mw.OptimalMatch(NEAR, rules, **options)
    )
    for module, name in ((thresholds, "SWEEP_CELLS"), (thresholds, "ALL_ARCS_CELLS")):
        monkeypatch.setattr(module, name, 0 if rng.random() < 0.6 else 5000)
    match = solved(design, mw.Study(frame, "z"))
    assert (match is None) == (best is None or not best[3])
    if match:
        assert match.status == "optimal" and match.objective == approx(best[2], abs=1e-7)
        assert high == low or match.n_control == -best[1]
