"""The balance tables and their plots."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import matchwright as mw


def test_tables_against_the_matched_data(lalonde):
    match = mw.solve(
        mw.OptimalSubset(mw.Mahalanobis(["age", "race", "married"]), n_pairs=100), lalonde
    )
    everyone, kept = lalonde.data, match.matched_data()
    counts = pd.crosstab(kept["race"], kept["treat"])
    assert (
        match.counts().loc["race", ["control_after", "treated_after"]].to_numpy() == counts
    ).all(axis=None)
    assert set(match.counts().index.get_level_values(0)) == {"race", "married"}
    tv = match.balance()["tv_after"]
    assert tv["race_white"] == approx((counts[1] - counts[0]).abs().sum() / 200)
    assert tv["married"] == approx(np.ptp(kept.groupby("treat")["married"].mean()))
    left = everyone.drop(kept.index).groupby("treat")["age"].mean()
    assert match.left_out().loc[
        "age", ["control_unmatched", "treated_unmatched"]
    ].tolist() == approx(left.tolist())
    full = mw.solve(mw.FullMatch(mw.Mahalanobis("re74")), lalonde)
    w = full.matched_data().query("treat == 0")["weights"]
    assert full.sizes().loc["unit", "control"].tolist() == approx(
        [429, 429, 0, w.sum() ** 2 / (w @ w)]
    )
    table = mw.compare({"subset": match, "full": full})
    assert table.loc["unit: treated matched"].tolist() == [100, 185]
    assert table.loc["unit: SMD of re74", "subset"] == match.balance("re74")["smd_after"].item()
    with pytest.raises(mw.DataError, match="another study"):
        mw.compare([match, mw.solve(match.formulation, mw.Study(everyone[1:], "treat"))])


def test_plots_draw_the_tables(hsb_match):
    table = hsb_match.balance(level="cluster")
    ax = hsb_match.plot_balance(level="cluster")
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert ax.lines[-1].get_xdata() == approx(table.loc[names, "smd_after"].to_numpy())
    bars = hsb_match.plot_distribution("female")[1].patches
    assert bars[1].get_height() == approx(hsb_match.balance().loc["female", "mean_treated_after"])
    for ax in hsb_match.plot_distribution("ses"):
        assert [steps.get_data().values.sum() for steps in ax.patches] == approx([1, 1])
