import json
import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import matchwright as mw
from matchwright import estimators as est
from matchwright.cli import main


def pairs_with(differences):
    n = len(differences)
    y = np.r_[differences, np.zeros(n)]
    frame = pd.DataFrame({"z": np.repeat([1, 0], n), "set": np.tile(np.arange(n), 2), "y": y})
    return mw.Match.from_sets(mw.Study(frame, "z"), "set")


@pytest.fixture(scope="module")
def differences():
    return np.random.default_rng(0).normal(0.5, 1, 100)


def test_a_protective_effect_gets_the_gamma_of_its_mirror_image(differences):
    harmful = est.sensitivity_value(pairs_with(differences), "y", alternative="greater")
    found = est.sensitivity_value(pairs_with(-differences), "y")
    assert found == approx(harmful) and found > 1.5 and found.alternative == "less"
    assert "lowers 'y'" in found.meaning and "two-sided at 0.1" in repr(found) and not found.notes
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    two_sided = est.sensitivity_value(pairs_with(-differences), "y", 0.1, alternative="two-sided")
    assert two_sided == approx(found)


def test_an_explicit_side_is_kept_and_gets_a_note_if_the_effect_is_on_the_other(differences):
    match = pairs_with(-differences)
    found = est.sensitivity_value(match, "y", alternative="greater")
    assert found == 1 and "alternative='less'" in found.notes[0]
    test = est.randomization_test(match, "y")
    assert test.p_value > 0.99 and "alternative='less'" in test.notes[0]


def test_a_finding_that_needs_its_side_predicted_gets_a_note(differences):
    match = pairs_with(differences)
    alpha = 1.5 * est.randomization_test(match, "y").p_value
    assert "direction was predicted" in est.sensitivity_value(match, "y", alpha).notes[0]


def test_the_table_and_the_plot_follow_the_effect(differences):
    table = est.sensitivity_table(pairs_with(-differences), "y")
    mirror = est.sensitivity_table(pairs_with(differences), "y", alternative="greater")
    assert table.to_numpy() == approx(mirror.to_numpy()) and table.attrs["alternative"] == "less"
    assert "below 0" in est.plot_sensitivity(table).get_title()


def test_the_command_line_follows_the_estimate_where_ranks_disagree(differences, tmp_path, capsys):
    pairs_with(np.r_[differences, -500]).save(path := tmp_path / "match.zip")
    command = ["estimate", str(path), "--outcome", "y", "--json", "--method", "sensitivity"]
    assert main(command) == 0 and "above 0" in json.loads(capsys.readouterr().out)["description"]
    assert main([*command, "matching"]) == 0
    gamma, effect = json.loads(capsys.readouterr().out)
    assert effect["estimate"] < 0 and "below 0" in gamma["description"]
