"""What `matching_effect` corrects by default, whom it is about, and when it speaks up."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import matchwright as mw
from matchwright import estimators as est

X = ["a", "b", "c"]
M, MEANS = mw.Mahalanobis(X), mw.MeanBalance(X)


def confounded(n=900, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=X)
    total = frame.sum(axis=1)
    frame["z"] = (rng.logistic(size=n) < -1.2 + 0.5 * total) * 1
    return frame.assign(exact=total + 0.5 * frame["z"], noise=rng.normal(size=n), total=total)


def solved(design, frame, **roles):
    return mw.solve(design, mw.Study(frame, "z", **roles))


@pytest.mark.parametrize(
    "design",
    [
        mw.Cardinality([MEANS], prefer=None),
        mw.Cardinality([MEANS], pair=False, prefer=None),
        mw.Cardinality([mw.MeanBalance(X, target="all")], ratio=None),
        mw.OptimalMatch(M, ratio=2),
        mw.FullMatch(M),
        mw.NearestNeighbors(M, estimand="ATE"),
    ],
)
def test_a_linear_outcome_is_corrected_exactly(design):
    match = solved(design, confounded())
    found, plain = est.matching_effect(match, "exact"), est.matching_effect(match, "exact", None)
    assert found.estimate == approx(0.5) and abs(plain.estimate - 0.5) > 0.05
    assert found.details["uncorrected"] == approx(plain.estimate)


@pytest.mark.parametrize("ratio", [None, 1])
@pytest.mark.parametrize(
    ("target", "words"), [("all", "ATE"), ("treated", "ATT"), (dict.fromkeys(X, 0.2), "Target")]
)
def test_a_target_is_the_estimand(target, words, ratio, tmp_path):
    frame = confounded().assign(y=lambda d: d["total"] * (1 + d["z"]))
    match = solved(mw.Cardinality([mw.MeanBalance(X, target=target)], ratio=ratio), frame)
    match.save(tmp_path / "m")
    found = est.matching_effect(mw.load(tmp_path / "m"), "y")
    truth = {"ATE": frame["total"].mean(), "ATT": frame.query("z == 1")["total"].mean()}
    assert found.estimand.startswith(words) and found.estimate == approx(truth.get(words, 0.6))


def test_groups_that_size_forces_apart_get_a_note():
    match = solved(mw.Cardinality([mw.MeanBalance(X, target="all")], ratio=None), confounded())
    assert "opposite sides" in match.notes[0]


def test_balanced_weights_reach_the_estimate_and_the_export():
    frame = confounded().assign(w=lambda d: np.where(d["a"] > 0, 9.0, 1.0))
    frame["y"] = frame["noise"] + 10 * frame["z"] * (frame["a"] > 0)
    match = solved(mw.Cardinality([mw.MeanBalance(X, weights="w")]), frame)
    rows = match.matched_data()
    fit = smf.wls("y ~ z", rows, weights=rows["w"]).fit(
        cov_type="cluster", cov_kwds={"groups": rows["subclass"]}
    )
    plain = est.matching_effect(match, "y", None)
    assert (plain.estimate, plain.std_error) == approx((fit.params["z"], fit.bse["z"]), rel=0.005)
    assert est.matching_effect(match, "y").estimate == approx(plain.estimate, abs=0.05)
    assert rows["weights"].equals(rows["w"]) and "weighted by 'w'" in plain.estimand
    assert "does not apply" in est.randomization_test(match, "y").notes[0]
    rules = [mw.MeanBalance("a", weights="w"), mw.MeanBalance("b", 0.3, weights="v")]
    mixed = solved(mw.Cardinality(rules), frame[:100].assign(v=2.0))
    assert "'v', 'w'" in mixed.notes[0] and mixed.notes[0] in est.matching_effect(mixed, "y").notes


def test_what_cannot_be_a_regressor_does_not_stop_the_default():
    frame = confounded(600).assign(code=lambda d: [f"{k % 200}.5" for k in d.index])
    match = solved(mw.OptimalSubset(M, [mw.Exact("code")]), frame)
    assert est.matching_effect(match, "exact").estimate == approx(0.5)
    assert est.matching_effect(match, "a").estimate != 0  # a covariate, as a placebo outcome
    few = est.matching_effect(solved(mw.OptimalSubset(M, n_pairs=6), frame), "exact")
    assert "no bias correction" in few.method and "too few" in few.notes[0]


def test_a_category_without_controls_is_named():
    frame = confounded().assign(site=lambda d: np.where(d["z"] & (d["noise"] > 0.5), "D", "A"))
    match = solved(mw.OptimalMatch(mw.Mahalanobis([*X, "site"])), frame)
    assert "still differ on 'site'" in est.matching_effect(match, "noise").notes[0]


def test_curvature_gets_a_note_where_it_matters():
    frame = confounded(3000).assign(y=lambda d: d["total"] ** 2 + d["noise"])
    match = solved(mw.Cardinality([mw.MeanBalance(X, target="all")], ratio=None), frame)
    assert "curved" in est.matching_effect(match, "y", "linear").notes[0]
    assert not est.matching_effect(match, "noise").notes
    assert abs(est.matching_effect(match, "y", "sieve").estimate) < 0.15


def test_rank_methods_say_how_far_imbalance_moves_them():
    match = solved(mw.FullMatch(M), confounded().eval("y = exact + 0.5 * noise"))
    plain, adjusted = (est.hodges_lehmann(match, "y", adjust=a) for a in (None, True))
    assert adjusted == est.hodges_lehmann(match, "y", adjust=X) and not adjusted.notes
    said = float(plain.notes[0].split("about ")[1].split(",")[0])
    assert "adjust=True" in plain.notes[0]
    assert said == approx(adjusted.estimate - plain.estimate, rel=0.3)
    assert "adjust=True" in est.sensitivity_value(match, "y").notes[0]
    assert not est.hodges_lehmann(match, "noise").notes


def test_a_constant_effect_is_doubted_where_effects_vary():
    match = solved(mw.FullMatch(M), confounded(3000).eval("y = 2 * total * z + noise"))
    assert "varies" in est.hodges_lehmann(match, "y", adjust=True).notes[0]


def clustered(count, seed, own_share):
    """A true effect of 0. Each unit follows its cluster's treatment, or with some chance a coin."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(count), 25)
    w = rng.normal(size=(count, 2))
    z = np.where(rng.random(len(g)) < own_share, rng.random(len(g)) < 0.4, (g % 5 < 2))
    frame = pd.DataFrame({"g": g, "z": z, "w0": w[g, 0], "w1": w[g, 1]})
    return frame.assign(
        x=rng.normal(size=len(g)), y=rng.normal(size=count)[g] + rng.normal(size=len(g))
    )


def test_the_guard_follows_how_clustered_the_treatment_is():
    def test(own_share, *rules):
        frame = clustered(30, 0, own_share)
        frame.loc[0, "z"] = False
        match = solved(mw.OptimalSubset(mw.Euclidean("x"), rules), frame, cluster="g")
        return est.randomization_test(match, "y")

    with pytest.raises(mw.SpecError, match="almost wholly"):
        test(0)
    assert "not independent" in test(0.6).notes[0]
    assert not test(1).notes and not test(0.3, mw.Exact("g")).notes


def test_few_clusters_do_not_carry_a_regression():
    design, held = mw.NearestNeighbors(mw.Mahalanobis(["x", "w0", "w1"]), k=30), 0
    for seed in range(20):
        match = solved(design, clustered(10, seed, 0), cluster="g")
        found = est.matching_effect(match, "y")
        held += found.ci_low < 0 < found.ci_high
        assert abs(found.estimate) < 3 and "too few to correct for 'w0', 'w1'" in found.notes[0]
    assert held >= 17 and "extrapolate" in est.matching_effect(match, "y", "linear").notes[0]


def reused():
    frame = confounded(300).eval("y = exact + noise")
    pairs = solved(mw.NearestNeighbors(M), frame).pairs
    sides = [
        frame.loc[pairs[side]].assign(set=range(len(pairs))) for side in ("treated", "control")
    ]
    return pd.concat(sides).rename_axis("person").reset_index(), pairs


def test_a_person_in_several_sets_counts_once(tmp_path):
    rows, pairs = reused()
    mw.Match.from_sets(mw.Study(rows, "z"), "set", unit="person").save(tmp_path / "m")
    match = mw.load(tmp_path / "m")
    fit = smf.ols("y ~ z", rows).fit(
        cov_type="cluster", cov_kwds={"groups": rows[["set", "person"]].to_numpy()}
    )
    assert est.matching_effect(match, "y").std_error == approx(fit.bse["z"], rel=0.01)
    assert match.n_control == match.sizes()["matched"].iloc[1] == pairs["control"].nunique()
    with pytest.raises(mw.SpecError, match="reuses units"):
        est.hodges_lehmann(match, "y")
    for table in (rows, rows.drop(columns="person").assign(row=rows.index)):
        with pytest.warns(UserWarning, match="look like repeats.*unit="):
            assert est.matching_effect(mw.Match.from_sets(mw.Study(table, "z"), "set"), "y").notes


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE"])
def test_sets_made_elsewhere_take_an_estimand(estimand):
    rows = solved(mw.FullMatch(M), confounded(200)).matched_data(prefix="m_")
    means = rows.pivot_table("noise", "m_subclass", "z")
    whom = rows.query({"ATT": "z == 1", "ATC": "z == 0", "ATE": "z >= 0"}[estimand])
    match = mw.Match.from_sets(mw.Study(rows, "z"), "m_subclass", estimand=estimand)
    found, data = est.matching_effect(match, "noise"), match.matched_data()
    assert found.estimate == approx((means[1] - means[0])[whom["m_subclass"]].mean())
    assert found.estimate == approx(
        smf.wls("noise ~ z", data, weights=data["weights"]).fit().params["z"]
    )
    assert found.estimand.startswith(estimand)


def test_a_multilevel_match_does_not_turn_cluster_size_into_an_effect():
    rng = np.random.default_rng(0)
    sizes = rng.integers(4, 30, 60)
    g = np.repeat(np.arange(60), sizes)
    frame = pd.DataFrame({"g": g, "z": g < 15, "x": rng.normal(size=len(g)), "y": np.log(sizes)[g]})
    design = mw.Multilevel(mw.Cardinality([mw.MeanBalance("x", 0.2)]), mw.Cardinality([]))
    found = est.matching_effect(solved(design, frame, cluster="g"), "y")
    assert found.details["uncorrected"] < -0.1 and found.estimate == approx(0, abs=1e-9)
