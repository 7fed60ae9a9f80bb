"""Balance over all units of a multilevel match, against brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest

import matchwright as mw
from matchwright.solvers import thresholds
from support import SEEDS
from support.problems import solved


@pytest.mark.parametrize("seed", range(20 * SEEDS))
def test_balance_over_the_whole_multilevel_match(seed, monkeypatch):
    rng, school = np.random.default_rng(seed), np.repeat(np.arange(5), 3)
    x, each = rng.normal(0.8 * (school < 2)), [9, 0.8][seed % 2]

    def gaps(a, b):
        for k in (1, 2, 3):
            for ours, theirs in itertools.product(
                *(itertools.combinations(x[school == s], k) for s in (a, b))
            ):
                if abs(gap := sum(ours) - sum(theirs)) <= each * k:
                    yield k, gap

    ways = [[(a, b)] for a in (0, 1) for b in (2, 3, 4)] + [
        [(0, b), (1, c)] for b, c in itertools.permutations((2, 3, 4), 2)
    ]
    totals = (
        np.sum(parts, axis=0)
        for way in ways
        for parts in itertools.product(*(gaps(*p) for p in way))
    )
    best = max((k for k, gap in totals if abs(gap) <= 0.05 * k), default=0)
    design = mw.Multilevel(
        mw.Cardinality([mw.MeanBalance("x", each, "raw")] * (each < 9)),
        mw.Cardinality([]),
        overall=mw.MeanBalance("x", 0.05, "raw"),
    )
    study = mw.Study(pd.DataFrame({"z": school < 2, "x": x, "s": school}), "z", cluster="s")
    match = solved(design, study, gap=0)
    assert (match.objective if match else 0) == best
    if not match:
        assert "MeanBalance(x)" in repr(mw.explain(design, study))
        return
    monkeypatch.setattr(thresholds, "LISTED_CLUSTER_MATCHES", 0)
    try:
        rough = mw.solve(design, study)
    except mw.SolverError:
        return
    assert rough.objective <= best <= rough.bound
