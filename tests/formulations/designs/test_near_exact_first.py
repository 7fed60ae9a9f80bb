"""`near_exact_first=True`: the fewest differing pairs, then balance, then distance."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment

import matchwright as mw
from matchwright.solvers import thresholds
from matchwright.solvers.flows import staged
from support import SEEDS, pair_oracle, problems
from support.pair_oracle import DISTANCE

CONFLICT = pd.DataFrame(
    {"z": [1, 0, 0], "sex": ["f", "f", "m"], "hospital": ["A", "B", "A"], "age": [40, 42, 41]}
)
BALANCE_FIRST = mw.RefinedBalance(mw.Euclidean("age"), ["hospital"], [mw.NearExact("sex")])
NEAR_FIRST = replace(BALANCE_FIRST, near_exact_first=True)


def random_design(rng):
    near = [[mw.NearExact("g")], [mw.NearExact("g"), mw.NearExact("k")], [mw.NearExact(["g", "h"])]]
    others = [[], [], [mw.Caliper("y", 1.5)], [mw.MeanBalance("y", 0.5)], [mw.Exact("h")]]
    sizes = [{}, {}, {"ratio": 2}, {"penalty": 2.1}, {"n_pairs": 2}]
    rules = near[rng.integers(3)] + others[rng.integers(5)]
    size = sizes[rng.integers(5)]
    return mw.RefinedBalance(DISTANCE, ["b", "h"], rules, **size, near_exact_first=True)


def goals_of(design, frame, **options):
    try:
        match = mw.solve(design, mw.Study(frame, "z"), gap=0, **options)
    except mw.InfeasibleError:
        return None
    assert match.status == "optimal"
    return pair_oracle.ranking(design, frame)(match.pairs["treated"], match.pairs["control"])


@pytest.mark.parametrize("seed", range(24 * SEEDS))
def test_it_agrees_with_brute_force(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    design, frame = random_design(rng), problems.units(rng, 3, 6)
    best = pair_oracle.best(design, frame)
    expected = best and pytest.approx(best[0])
    assert goals_of(design, frame) == expected
    assert goals_of(design, frame, solver="highs") == expected
    monkeypatch.setattr(thresholds, "ALL_ARCS_CELLS", 0)
    for name in ("_FIRST", "_ADDED"):
        monkeypatch.setattr(staged, name, 1)
    assert goals_of(design, frame) == expected


@pytest.mark.parametrize("seed", range(3 * SEEDS))
def test_priced_flows_agree_with_an_assignment_under_large_weights(seed):
    rng = np.random.default_rng(seed)
    frame = problems.units(rng, 90, 150).assign(g=rng.integers(40, size=240))
    frame["b"] = (frame["g"] + (rng.random(240) < 0.5 * frame["z"])) % 8
    design = mw.RefinedBalance(DISTANCE, ["b"], [mw.NearExact("g")], near_exact_first=True)
    z, b = frame["z"].to_numpy() == 1, frame["b"].to_numpy()
    costs = pair_oracle.pair_costs(design, frame) + 1e6 * pair_oracle.differ(frame, ["g"])
    # A dummy row takes each unused control, and pays unless its category has one to spare.
    spare = np.repeat(np.arange(8), (np.bincount(b[~z]) - np.bincount(b[z], minlength=8)).clip(0))
    dummies = 1e3 * (spare[:, None] != b[~z])
    # There are more spare places than unused controls, so extra columns take the rest.
    extra = len(spare) - 60
    matrix = np.block(
        [[costs[z][:, ~z], np.full((90, extra), np.inf)], [dummies, np.zeros((len(spare), extra))]]
    )
    partners = linear_sum_assignment(matrix)[1][:90]
    ranking = pair_oracle.ranking(design, frame)
    expected = ranking(np.flatnonzero(z), np.flatnonzero(~z)[partners])
    assert goals_of(design, frame, solver="native") == pytest.approx(expected)
    assert goals_of(replace(design, near_exact_first=False), frame)[0] < expected[1]


def test_the_default_still_balances_first():
    study = mw.Study(CONFLICT, "z")
    assert mw.solve(BALANCE_FIRST, study).pairs["control"].tolist() == [2]
    assert mw.solve(NEAR_FIRST, study).pairs["control"].tolist() == [1]


def test_it_is_a_network_flow():
    assert isinstance(
        mw.compile(NEAR_FIRST, mw.Study(CONFLICT, "z")).problem, mw.solvers.FlowNetwork
    )


def test_it_orders_the_goals_of_clusters_and_of_their_checkpoint(tmp_path):
    study = mw.Study(CONFLICT.assign(school=[0, 1, 2]), "z", cluster="school")
    units, path = mw.OptimalMatch(mw.Euclidean("age")), tmp_path / "run.db"
    match = mw.solve(mw.Multilevel(units, NEAR_FIRST), study, checkpoint=path)
    assert match.pairs["control"].tolist() == [1]
    with pytest.raises(mw.DataError, match="another design"):
        mw.solve(mw.Multilevel(units, BALANCE_FIRST), study, checkpoint=path)


def test_design_files_and_saved_matches_keep_it(tmp_path):
    CONFLICT.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "design.toml").write_text(
        """
        [study]
        data = "data.csv"
        treatment = "z"

        [design]
        type = "RefinedBalance"
        distance = { type = "Euclidean", columns = ["age"] }
        levels = ["hospital"]
        constraints = [{ type = "NearExact", columns = ["sex"] }]
        near_exact_first = true
        """
    )
    study, design = mw.instances.load(tmp_path / "design.toml")
    mw.solve(design, study).save(tmp_path / "match.zip")
    assert mw.load(tmp_path / "match.zip").formulation == design == NEAR_FIRST


def test_it_must_be_true_or_false():
    with pytest.raises(mw.SpecError, match="near_exact_first"):
        replace(BALANCE_FIRST, near_exact_first="sex")
