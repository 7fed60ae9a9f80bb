"""Short versions of the simulations whose full figures are in the manual."""

import runpy

from support import ROOT


def simulation(name):
    return runpy.run_path(str(ROOT / "simulations" / f"{name}.py"))


def test_dynamic_matching_keeps_more_students_and_a_subset_lowers_bias():
    table = simulation("multilevel")["simulate"](6)
    bias, students = table["bias"], table["students"]
    assert bias["None"] > bias["Design 1, dynamic"] > bias["Design 1, dynamic, 18 pairs"] > 0
    assert bias["Design 1, dynamic"] > bias["Design 1, dynamic, score=imbalance"]
    assert students["Design 2, dynamic"] > students["Design 2, myopic"]


def test_tests_hold_their_level_and_intervals_their_coverage():
    rates = simulation("inference")["simulate"](100)
    assert rates.filter(like="level").max() <= 0.11 and rates.filter(like="coverage").min() >= 0.87
    assert abs(rates["power: simulated"] - rates["power: formula"]) < 0.13


def test_only_the_cluster_bootstrap_covers():
    table = simulation("neighbors")["simulate"](20, ["sieve"]).mean()
    assert table["covers, corrected"] >= max(table["covers, cluster"], 88)
    assert table["covers, unit"] < 70


def test_intervals_under_interference_cover():
    assert simulation("interference")["simulate"](40, 300).to_numpy().mean() >= 88


def test_default_intervals_cover_or_carry_a_note():
    names = ["200 units", "Scarce controls", "12 treated-whole clusters", "30 mixed clusters"]
    cells = simulation("defaults")["simulate"](5, names)
    by_estimator = cells.groupby("estimator").mean()
    assert by_estimator["silent"].max() < 10 and by_estimator["covers"].iloc[:2].min() > 88
    assert cells.loc["200 units", :, "matching_effect"]["noted"].mean() < 10


def test_intervals_of_the_other_designs_and_analyses_cover():
    table = simulation("analyses")["simulate"](8)
    assert table["covers"].mean() > 90 and table["bias"].abs().max() < 35


def test_risk_sets_find_no_effect_where_looking_ahead_finds_one():
    table = simulation("risk_sets")["simulate"](10, ["plain", "n_pairs", "reuse", "at_most_once"])
    sequential, ahead = table.iloc[:-1], table.iloc[-1]
    assert sequential["symptom"].abs().max() < 0.1 < ahead["symptom"]
    assert sequential["controls who start later, %"].min() > 15


def test_sampling_weights_invent_no_effect():
    designs = ["Pairs", "Cardinality, no preference"]
    table = simulation("surveys")["simulate"](3, designs, ["Stratum", "Skewed"])
    assert table["bias"].abs().max() < 0.3 and table["covers"].mean() > 80
