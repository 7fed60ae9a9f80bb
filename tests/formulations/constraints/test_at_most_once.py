"""`AtMostOnce` where a value has rows in both groups, so that the match is a general matching."""

import itertools

import networkx
import numpy as np
import pandas as pd
import pytest

import matchwright as mw
from matchwright.solvers import thresholds
from support import SEEDS

NEAR = mw.Euclidean("x")


def families(seed, count, size):
    """Return a table of families, and (family, family, difference in x) for each possible pair."""
    rng, rows = np.random.default_rng(seed), np.arange(count * size)
    frame = pd.DataFrame({"family": rows // size, "z": rng.permutation(rows) % 2 == 0})
    frame["x"] = rng.normal(size=len(rows)) + frame["z"]
    sides = (frame[side].itertuples() for side in (frame["z"], ~frame["z"]))
    pairs = [(a.family, b.family, a.x - b.x) for a, b in itertools.product(*sides)]
    return frame, [pair for pair in pairs if pair[0] != pair[1]]


@pytest.mark.parametrize("seed", range(8 * SEEDS))
def test_the_most_and_closest_balanced_pairs_against_brute_force(seed, monkeypatch):
    frame, pairs = families(seed, 5, 2)
    best = (0, 0)
    for some in (own for k in (1, 2) for own in itertools.combinations(pairs, k)):
        table = np.array(some)
        if len(np.unique(table[:, :2])) == 2 * len(some) and abs(table[:, 2].mean()) <= 0.5:
            best = min(best, (-len(some), np.abs(table[:, 2]).sum()))
    monkeypatch.setattr(thresholds, "GENERAL_PROGRAM_CELLS", 0)
    design = mw.OptimalSubset(NEAR, [mw.AtMostOnce("family"), mw.MeanBalance("x", 0.5, "raw")])
    if best == (0, 0):
        with pytest.raises(mw.InfeasibleError):
            mw.solve(design, mw.Study(frame, "z"), gap=0)
        return
    match = mw.solve(design, mw.Study(frame, "z"), gap=0)
    assert (-match.n_treated, match.objective) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(3 * SEEDS))
def test_the_bound_is_true_and_the_match_close_against_networkx(seed, monkeypatch):
    frame, pairs = families(seed, 70, 3)
    graph = networkx.Graph()
    for a, b, gap in sorted(pairs, key=lambda pair: -abs(pair[2])):
        graph.add_edge(a, b, weight=abs(gap))
    best = networkx.min_weight_matching(graph)
    least = sum(graph.edges[edge]["weight"] for edge in best)
    monkeypatch.setattr(thresholds, "GENERAL_PROGRAM_CELLS", 0)
    match = mw.solve(mw.OptimalSubset(NEAR, mw.AtMostOnce("family")), mw.Study(frame, "z"))
    assert match.n_treated == len(best)
    assert match.bound - 1e-7 <= least <= match.objective + 1e-7 <= 1.05 * least
