import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp

import matchwright as mw


def test_matched_data_keeps_index_order_and_dtypes(frame):
    frame = frame.assign(g=frame["g"].astype("category"), k=frame["k"].astype("Int8"))
    frame = frame.set_axis([f"u{k}" for k in frame.index]).sample(frac=1, random_state=0)
    match = mw.solve(mw.Cardinality(mw.MeanBalance("x"), ratio=2), mw.Study(frame, "z"))
    data, pairs = match.matched_data(), match.pairs
    pd.testing.assert_frame_equal(data[frame.columns], frame[frame.index.isin(data.index)])
    assert (
        data.loc[pairs["treated"], "subclass"].values
        == data.loc[pairs["control"], "subclass"].values
    ).all()
    assert (data.groupby("subclass")["z"].agg(["size", "sum"]) == [3, 1]).all(axis=None)
    assert (data["weights"] == 1).all() and match.n_control == 2 * match.n_treated == len(pairs)


def test_a_clash_of_names_has_a_way_out(frame, design):
    match = mw.solve(design, mw.Study(frame.assign(weights=7), "z"))
    with pytest.raises(mw.DataError, match=r"'weights'.*prefix"):
        match.matched_data()
    assert match.matched_data(prefix="m_")[["weights", "m_weights"]].mean().tolist() == [7, 1]


def test_balance_agrees_with_pandas_and_scipy(frame, design):
    match = mw.solve(design, mw.Study(frame, "z"))
    table = match.balance()
    assert table.index.tolist() == ["x", "y", "g_a", "g_b", "g_c"]
    wide = pd.get_dummies(frame, dtype=float)
    for when, rows in (("before", wide), ("after", wide.loc[match.matched_data().index])):
        for name, row in table.iterrows():
            t, c = (rows.loc[rows["z"] == arm, name] for arm in (1, 0))
            sd = np.sqrt(wide.groupby("z")[name].var().mean())
            expected = [
                (t.mean() - c.mean()) / sd,
                t.mean(),
                t.var() / c.var(),
                ks_2samp(t, c, method="asymp")[0],
            ]
            names = [f"{s}_{when}" for s in ("smd", "mean_treated", "variance_ratio", "ks")]
            assert row[names].tolist() == pytest.approx(expected, abs=1e-12)


def test_cluster_balance_has_one_row_per_cluster(schools, multilevel):
    match = mw.solve(multilevel, mw.Study(schools, "z", cluster="school"))
    means = schools.groupby("school")[["z", "x"]].mean()
    after = means.loc[match.matched_data()["school"].unique()].groupby("z")["x"].mean()
    expected = (after[1] - after[0]) / np.sqrt(means.groupby("z")["x"].var().mean())
    assert match.balance("x", "cluster").loc["x", "smd_after"] == pytest.approx(expected)


def test_from_sets_weights_controls_as_matchit_does():
    frame = pd.DataFrame(
        {
            "z": [1, 0, 0, 1, 1, 0, 0, 1],
            "set": [*"aaabbb", None, "c"],
            "x": [1, 2, 4, 0, 3, 9, 5, 6],
        }
    )
    with pytest.warns(UserWarning, match="1 set.*'c'"):
        match = mw.Match.from_sets(mw.Study(frame, "z"), "set")
    assert match.matched_data()["weights"].tolist() == [1, 0.5, 0.5, 1, 1, 2]
    assert (match.status, match.bound, match.gap) == ("feasible", None, None)
    assert match.balance().loc["x", "mean_control_after"] == pytest.approx((3 + 2 * 9) / 3)
    assert "'c'" in repr(match)


def test_from_sets_of_clusters(schools):
    labels = schools["school"].map({0: 1, 6: 1, 1: 2, 7: 2, 8: 2})
    match = mw.Match.from_sets(mw.Study(schools.assign(set=labels), "z", cluster="school"), "set")
    assert match.cluster_pairs[["treated", "control"]].values.tolist() == [[0, 6], [1, 7], [1, 8]]
    assert match.matched_data()["cluster_pair"].tolist() == labels.dropna().tolist()
    with pytest.raises(mw.DataError, match="varies within"):
        mw.Match.from_sets(mw.Study(schools, "z", cluster="school"), "g")


def test_join_adds_outcomes_to_a_fixed_match(frame, design):
    match = mw.solve(design, mw.Study(frame, "z"))
    data = match.join(pd.DataFrame({"outcome": frame.index * 2}).iloc[::-1]).matched_data()
    assert (
        data.index.equals(match.matched_data().index) and (data["outcome"] == data.index * 2).all()
    )
