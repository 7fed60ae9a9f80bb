import numpy as np
import pandas as pd
import pytest
from scipy import stats

import matchwright as mw
from matchwright.engine.diagnostics.overlap import overlap_notes
from matchwright.engine.diagnostics.two_samples import TwoSamples, WeightedSample


def equal_weights(values, **codes):
    return WeightedSample(values, np.full(len(values), 1 / len(values)), **codes)


def in_pairs(treated, controls, **roles):
    """A match made elsewhere, from two tables of equal length."""
    frame = pd.concat([pd.DataFrame(treated).assign(z=1), pd.DataFrame(controls).assign(z=0)])
    frame = frame.rename_axis("pair").reset_index()
    return mw.Match.from_sets(mw.Study(frame, "z", **roles), "pair")


@pytest.fixture(scope="module")
def hidden_gap():
    """The means agree, but half of the controls have no nodes and every treated unit has some."""
    rng = np.random.default_rng(0)
    nodes = np.r_[rng.integers(1, 8, 150), rng.integers(0, 2, 150) * rng.integers(7, 10, 150)]
    nodes[-1] = 4
    frame = pd.DataFrame({"z": np.repeat([1, 0], 150), "nodes": nodes, "age": rng.normal(size=300)})
    design = mw.Cardinality([mw.MeanBalance(["age", "nodes"], 0.1)])
    return mw.solve(design, mw.Study(frame, "z"))


def test_the_note_names_the_variable_the_share_and_the_remedy(hidden_gap):
    rows = hidden_gap.matched_data()
    share = 1 - rows.nodes[rows.z == 0].between(1, 7).mean()
    (note,) = hidden_gap.notes
    assert f"'nodes': {share:.0%} of the matched control units" in note
    assert "(1 to 7)" in note and "CommonSupport('nodes')" in note and "age" not in note
    assert note in repr(hidden_gap)
    for covariates in None, ["age"]:
        match = hidden_gap.join(pd.DataFrame({"y": np.arange(300) % 7}))
        assert note in mw.estimators.matching_effect(match, "y", covariates=covariates).notes


def test_a_loaded_match_and_the_report_have_the_note(hidden_gap, tmp_path):
    hidden_gap.save(tmp_path / "match.zip")
    assert mw.load(tmp_path / "match.zip").notes == hidden_gap.notes
    mw.report(hidden_gap, tmp_path / "report.html")
    assert "overlap poorly" in (tmp_path / "report.html").read_text()


def test_an_imported_match_is_checked_but_not_on_what_looks_like_an_outcome():
    rng = np.random.default_rng(1)
    treated = {"x": rng.normal(size=200), "y": rng.normal(size=200) + 3}
    controls = {"x": 5 * rng.normal(size=200), "y": rng.normal(size=200)}
    match = in_pairs(treated, controls)
    (note,) = match.notes
    assert "'x'" in note and "'y'" not in note
    assert "'y'" in overlap_notes(match, ["y"])[0]


def test_a_large_match_is_screened_without_missing_a_gross_difference():
    rng = np.random.default_rng(2)
    treated = {"x": rng.random(10_000), "w": rng.random(10_000)}
    controls = {"x": rng.uniform(-0.14, 1.14, 10_000), "w": rng.uniform(-0.1, 1.1, 10_000)}
    (note,) = in_pairs(treated, controls).notes
    assert "'x': 22%" in note and "'w'" not in note


def test_small_samples_with_many_covariates_rarely_get_a_note():
    rng = np.random.default_rng(3)
    names = [f"x{k}" for k in range(15)]
    noted = 0
    for _ in range(30):
        tables = [pd.DataFrame(rng.normal(size=(12, 15)), columns=names) for _ in range(2)]
        noted += bool(overlap_notes(in_pairs(*tables), names))
    assert noted == 0


def test_the_distance_and_its_p_value_agree_with_scipy():
    rng = np.random.default_rng(4)
    first, second = rng.normal(size=900), rng.normal(0.15, size=700)
    two = TwoSamples(equal_weights(first), equal_weights(second))
    reference = stats.ks_2samp(first, second)
    assert two.ks == pytest.approx(reference.statistic)
    assert two.ks_p_value() == pytest.approx(reference.pvalue, rel=0.15)


@pytest.mark.parametrize("dependence", ["people", "clusters", "none"])
def test_the_p_values_hold_their_level(dependence):
    rng = np.random.default_rng(5)
    codes = np.repeat(np.arange(8), 10)

    def draw():
        if dependence == "people":
            return equal_weights(rng.normal(size=8)[codes], people=codes)
        if dependence == "clusters":
            return equal_weights(rng.normal(size=8)[codes] + rng.normal(size=80), clusters=codes)
        weights = rng.lognormal(0, 1.5, 80)
        return WeightedSample(rng.normal(size=80), weights / weights.sum())

    trials = [TwoSamples(draw(), draw()) for _ in range(300)]
    assert np.mean([two.ks_p_value() < 0.05 for two in trials]) <= 0.06
    assert (
        np.mean([two.share_outside > 0 and two.outside_p_value() < 0.05 for two in trials]) <= 0.06
    )
