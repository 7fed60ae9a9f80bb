import dataclasses

import numpy as np
import pandas as pd
import pytest

import matchwright as mw
from support import oracle, problems


def study_of(frame):
    return mw.Study(frame, "z", cluster="school")


def test_an_empty_pair_cannot_prop_up_cluster_balance():
    """Schools 0 and 2 match well, but are balanced only beside 1 and 3, which match nobody."""
    frame = pd.DataFrame(
        {"school": [0, 1, 2, 3], "z": [1, 1, 0, 0], "x": [0, 50, 0, -50], "s": [1, -1, -1, 1]}
    )
    units, clusters = (mw.Cardinality(mw.MeanBalance(c, 0.1, "raw")) for c in ("x", "s"))
    for strategy in ("dynamic", "myopic"):
        with pytest.raises(mw.InfeasibleError):
            mw.solve(
                mw.Multilevel(units, clusters, cluster_bonus=5, strategy=strategy), study_of(frame)
            )


def test_a_region_without_controls_is_reported(schools, multilevel):
    schools.loc[schools["school"] == 0, "region"] = "island"
    design = dataclasses.replace(multilevel, clusters=mw.Cardinality(mw.Exact("region")))
    match = mw.solve(design, study_of(schools))
    assert match.unmatched_strata["stratum"].tolist() == ["region=island"]
    assert (match.matched_data().groupby("cluster_pair")["region"].nunique() == 1).all()


def test_whole_clusters_are_kept_without_pair_units(schools, multilevel):
    paired = mw.solve(multilevel, study_of(schools))
    whole = mw.solve(dataclasses.replace(multilevel, pair_units=False), study_of(schools))
    data = whole.matched_data()
    assert data.index.equals(schools.index[schools["school"].isin(paired.matched_data()["school"])])
    assert whole.pairs.empty and data["subclass"].equals(data["cluster_pair"])


def test_size_weights_count_units_and_say_so_beside_a_column_named_size(schools, multilevel):
    clusters = mw.Cardinality(mw.MeanBalance(["s", "r"], 0.05, weights="size"))
    design = dataclasses.replace(multilevel, clusters=clusters)
    match = mw.solve(design, study_of(schools.assign(size=1)))
    table = oracle.cluster_table(schools, "school")
    assert oracle.holds(clusters, table, match.matched_data()["school"])
    assert match.balance(level="cluster", weights="size")["smd_after"].abs().max() <= 0.05
    assert "not the column 'size'" in match.notes[0] and "weighted" in repr(match)


def test_a_cluster_distance_breaks_ties_and_forbids():
    frame = pd.DataFrame({"school": range(6), "z": [1, 1, 1, 0, 0, 0], "s": [0, 5, 9, 9, 0, 5]})

    def pairs(distance):
        design = mw.Multilevel(mw.Cardinality([]), mw.Cardinality([], distance))
        return mw.solve(design, study_of(frame)).cluster_pairs["control"].tolist()

    assert pairs(mw.Euclidean("s")) == [4, 5, 3]
    assert pairs(mw.Precomputed([[np.inf, np.inf, 9], [1, 0, 0], [0, 5, 0]])) == [5, 4, 3]


def test_inner_labels_may_repeat_across_districts(multilevel):
    frame = problems.clustered(np.random.default_rng(0), 6, 6, sizes=(6, 12))
    frame = frame.assign(district=frame["school"] // 3, school=frame["school"] % 3)
    design = mw.Multilevel(mw.Multilevel(multilevel.units, mw.Cardinality([])), mw.Cardinality([]))
    match = mw.solve(design, mw.Study(frame, "z", cluster=["district", "school"]))
    data = match.matched_data()
    assert (len(match.cluster_pairs), data["school_pair"].nunique()) == (2, 6)
    assert (data.groupby("school_pair")["cluster_pair"].nunique() == 1).all()
    assert match.cluster_pairs["n_pairs"].sum() == len(match.pairs) == match.objective


def test_treatment_must_not_vary_within_a_cluster(schools, multilevel):
    schools.loc[0, "z"] = 0
    with pytest.raises(mw.DataError, match=r"'z' varies within 1 of the clusters by 'school': 0"):
        mw.solve(multilevel, study_of(schools))


def test_levels_must_fit(schools, multilevel):
    with pytest.raises(mw.SpecError, match="cluster="):
        mw.solve(multilevel, mw.Study(schools, "z"))
    with pytest.raises(mw.DataError, match="'g' varies within"):
        mw.solve(mw.Multilevel(multilevel.units, mw.Cardinality(mw.Exact("g"))), study_of(schools))
    with pytest.raises(mw.SpecError, match="ratio"):
        mw.Multilevel(multilevel.units, mw.Cardinality([], ratio=2))
