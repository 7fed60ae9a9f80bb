from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import linprog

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


def test_costs_are_the_slopes_of_the_relaxation(lalonde):
    frame, columns = lalonde.data[:330], ["age", "married", "re74", "educ"]
    z = frame["treat"].to_numpy()
    gaps = (frame[columns] / np.sqrt(frame.groupby("treat")[columns].var().mean())).to_numpy().T * (
        2 * z - 1
    )

    def relaxed(tol):
        rows = np.vstack([gaps - np.outer(tol, z), -gaps - np.outer(tol, z)])
        return -linprog(-z, rows, np.zeros(8), [2 * z - 1], [0], bounds=(0, 1)).fun

    design = mw.Cardinality([mw.MeanBalance(columns, 0.02)])
    costs, tol = mw.constraint_costs(design, mw.Study(frame, "treat")), np.full(4, 0.02)
    for name, own in zip(columns, np.eye(4), strict=True):
        row = costs.loc[f"MeanBalance({name})"]
        assert row["gain_per_step"] == approx(
            1e3 * (relaxed(tol + 1e-5 * own) - relaxed(tol)), abs=2e-3
        )
        assert row["gain_if_dropped"] == approx(relaxed(tol + 100 * own) - relaxed(tol), abs=2)
    assert costs["gain_per_step"].max() > 0.1


def test_the_frontier():
    study, design = mw.instances.load("lalonde")
    table = mw.frontier(design, study, [0.05, 0.01])
    assert table[["tol", "n_treated"]].to_numpy().tolist() == [[0.01, 116], [0.05, 118]]
    assert mw.plot_frontier(table).lines[0].get_ydata().tolist() == [116, 118]


def test_a_conflict_and_the_least_that_mends_it():
    """Control 1 is 0.3 off on a, and control 2 is 5 off on b."""
    study = mw.Study(pd.DataFrame({"z": [1, 0, 0], "a": [0, 0.3, 0], "b": [0, 0, 5], "c": 1}), "z")
    rule = mw.MeanBalance(["c", "a", "b"], 0.1, scale="raw")
    for design in (mw.Cardinality([rule]), mw.OptimalMatch(mw.Euclidean("a"), [rule])):
        with pytest.raises(mw.InfeasibleError, match="explain"):
            mw.solve(design, study)
        found = mw.explain(design, study)
        assert found.conflict == ["MeanBalance(a)", "MeanBalance(b)"] and "from 0.1" in repr(found)
        assert found.remedies["needed"].tolist() == approx([0.3, 5, 3], rel=0.02)
        assert mw.solve(found.design, study).pairs["control"].item() == 1
    assert (
        mw.explain(replace(design, constraints=mw.Exact(["a", "b"])), study)
        .remedies["needed"]
        .isna()
        .all()
    )
    assert "even without constraints" in repr(mw.explain(replace(design, ratio=3), study))
    assert not mw.explain(replace(design, constraints=()), study).conflict
