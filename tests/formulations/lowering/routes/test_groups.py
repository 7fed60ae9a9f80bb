"""Cardinality matching of three or more groups."""

import itertools

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import matchwright as mw
from matchwright.cli import main
from support import SEEDS
from support.problems import solved

effect = mw.estimators.matching_effect


NEAR = mw.Euclidean("x")


def three_groups(rng, n):
    arm = np.arange(n) % 3
    frame = pd.DataFrame({"arm": np.array(list("bca"))[arm], "x": rng.normal(0.4 * arm)})
    return frame.assign(g=rng.choice(list("uv"), n), y=frame["x"] + arm + rng.normal(size=n))


@pytest.mark.parametrize("seed", range(24 * SEEDS))
def test_several_groups(seed):
    frame, target = three_groups(np.random.default_rng(seed), 12), "all" if seed % 2 else None
    extra = [[], [mw.Exact("g")], [mw.FineBalance("g")], [mw.KSBalance("x", 1, None)]][
        seed // 2 % 4
    ]
    limit, best = 0.3 * np.sqrt(frame.groupby("arm")["x"].var().mean()), 0
    rows = [own[["x"]].assign(u=own["g"] == "u").to_numpy(float) for _, own in frame.groupby("arm")]
    for k in range(1, 5):
        options = [
            [np.mean(some, axis=0) for some in itertools.combinations(own, k)] for own in rows
        ]
        for means in map(np.array, itertools.product(*options)):
            gap = np.abs(means[:, 0] - frame["x"].mean()).max() if target else np.ptp(means[:, 0])
            if gap <= limit and not (seed // 2 % 4 in (1, 2) and np.ptp(means[:, 1]) > 1e-9):
                best = k
    design = mw.Cardinality([mw.MeanBalance("x", 0.3, target=target), *extra])
    match = solved(design, mw.Study(frame, "arm", groups=list("abc")), gap=0)
    assert (match.objective if match else 0) == best
    assert not match or (pd.crosstab(*match.matched_data()[["subclass", "arm"]].T.values) == 1).all(
        axis=None
    )


def test_groups_from_a_file_to_their_effects(tmp_path):
    three_groups(np.random.default_rng(0), 900).to_csv(data := tmp_path / "d.csv", index=False)
    with pytest.raises(mw.DataError, match="groups="):
        mw.Study(data, "arm")
    flags = f"--treatment arm --groups a b c --balance x g --save {tmp_path}/m.zip"
    assert not main(["solve", str(data), *flags.split()])
    assert not main(
        f"report {tmp_path}/m.zip --outcome y --between a b --out {tmp_path}/r.html".split()
    )
    match = mw.load(tmp_path / "m.zip")
    means, row = match.matched_data().groupby("arm")["x"].mean(), match.balance().loc["x"]
    assert row["mean_c_after"] == approx(means["c"]) and "heuristic" in str(match)
    assert row["smd_after"] == approx(np.ptp(means) / row["sd"]) and row["smd_after"] <= 0.1
    ab, bc, ac = (effect(match, "y", between=tuple(two)) for two in ("ab", "bc", "ac"))
    assert ab.ci_low < 2 < ab.ci_high and ab.estimate + bc.estimate == approx(ac.estimate)
    for refused in (
        lambda: effect(match, "y"),
        lambda: mw.estimators.hodges_lehmann(match, "y"),
        lambda: mw.solve(mw.OptimalMatch(NEAR), match.study),
        lambda: mw.solve(mw.Cardinality([mw.Caliper("x", 1)]), match.study),
    ):
        with pytest.raises(mw.SpecError, match="groups"):
            refused()
