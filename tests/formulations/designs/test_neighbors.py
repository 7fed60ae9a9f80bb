import tracemalloc

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.spatial.distance import cdist

import matchwright as mw
from support import SEEDS, problems


@pytest.mark.parametrize("seed", range(36 * SEEDS))
def test_against_the_full_matrix(seed):
    rng = np.random.default_rng(seed)
    frame = problems.units(rng, *rng.integers(5, 900 if seed % 2 else 30, 2))
    frame = frame.round(int(rng.integers(3)))
    columns, z = [["x", "w"], ["k", "b"], ["x", "w", "k"]][seed % 3], frame["z"].to_numpy() == 1
    costs, constraints = cdist(frame[columns], frame[columns]), []
    distance = mw.Precomputed(costs[z][:, ~z]) if seed % 5 == 0 else mw.Euclidean(columns)
    if rng.random() < 0.4:
        constraints.append(mw.Exact("h"))
        costs[frame[["h"]].to_numpy() != frame["h"].to_numpy()] = np.inf
    if rng.random() < 0.5:
        penalty = rng.choice([None, 0.7])
        constraints.append(mw.Caliper("y", 15.001, "raw", penalty))
        costs[cdist(frame[["y"]], frame[["y"]]) > 15.001] += penalty or np.inf
    k, estimand = int(rng.integers(1, 5)), str(rng.choice(["ATT", "ATC", "ATE"]))
    costs[z[:, None] == z] = np.inf
    costs[{"ATT": ~z, "ATC": z, "ATE": z & ~z}[estimand]] = np.inf
    near = np.isfinite(costs) & (costs <= np.sort(costs, axis=1)[:, [k - 1]] + 1e-10)
    expected = near / np.maximum(near.sum(axis=1, keepdims=True), 1)

    match = mw.solve(mw.NearestNeighbors(distance, k, estimand, constraints), mw.Study(frame, "z"))
    pairs, found = match.pairs, np.zeros_like(costs)
    ends = np.where(
        pairs["for_treated"], pairs[["treated", "control"]].T, pairs[["control", "treated"]].T
    )
    found[ends[0], ends[1]] = pairs["weight"]
    assert np.allclose(found, expected) and match.status == "optimal"
    assert match.objective == approx(expected[near] @ costs[near])
    assert match.total_distance == approx(pairs["distance"].sum())
    weights = pd.Series(near.any(axis=1) + expected.sum(axis=0)).loc[lambda w: w > 0]
    weights /= weights.groupby(frame["z"]).transform("mean")
    assert np.allclose(match.matched_data()["weights"], weights)
    alone = {"ATT": z, "ATC": ~z, "ATE": z | ~z}[estimand] & ~near.any(axis=1)
    assert any("no allowed neighbour" in note for note in match.notes) == alone.any()


def test_tied_clusters_take_no_room(tmp_path):
    school = np.repeat(np.arange(8), 10_000)
    frame = pd.DataFrame({"school": school, "z": school % 2, "s": school**2})
    study = mw.Study(frame, "z", cluster="school")
    tracemalloc.start()
    match = mw.solve(mw.NearestNeighbors(mw.Mahalanobis("s"), 3), study)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6 and match.n_control == 40_000
    with pytest.raises(mw.DataError, match="400,000,000 pairs"):
        match.pairs  # noqa: B018
    match.save(tmp_path / "match.zip")
    assert mw.load(tmp_path / "match.zip").matched_data().equals(match.matched_data())


def test_refusals(frame):
    study = mw.Study(frame, "z")
    with pytest.raises(mw.SpecError, match="only 30 treated"):
        mw.solve(mw.NearestNeighbors(mw.Euclidean("x"), 31, "ATE"), study)
    with pytest.raises(mw.InfeasibleError, match="No unit"):
        mw.solve(mw.NearestNeighbors(mw.Euclidean("x"), constraints=mw.Exact("z")), study)
    with pytest.raises(mw.SpecError, match="matching_effect"):
        mw.estimators.hodges_lehmann(mw.solve(mw.NearestNeighbors(mw.Euclidean("x")), study), "y")
