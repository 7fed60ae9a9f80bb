"""Ratios, subgroups, weights, pooling and sensitivity, against statsmodels and published values."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier

import matchwright as mw
from matchwright import estimators as est
from support import reference_file

pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported")
NEAR = mw.Mahalanobis(["a", "b"])


@pytest.fixture(scope="module")
def people():
    rng, n = np.random.default_rng(0), 3000
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    frame["z"], frame["g"] = 1 * (rng.logistic(size=n) < frame["a"] - 1), rng.choice(list("uv"), n)
    frame["ill"] = 1 * (rng.logistic(size=n) < frame["a"] + 0.7 * frame["z"] - 1)
    frame["y"] = frame["a"] + frame["z"] * (frame["g"] == "u") + rng.normal(size=n)
    return frame.assign(w=np.exp(0.4 * frame["b"] + rng.normal(0, 0.3, n)))


@pytest.fixture(scope="module")
def pairs(people):
    return mw.solve(mw.OptimalMatch(NEAR), mw.Study(people, "z"))


def by_set(model, data):
    return model.fit(cov_type="cluster", cov_kwds={"groups": data["subclass"]})


@pytest.mark.parametrize(("contrast", "family"), [("ratio", "Poisson"), ("odds_ratio", "Binomial")])
def test_ratios(pairs, contrast, family):
    data = pairs.matched_data()
    fit = by_set(smf.glm("ill ~ z", data, family=getattr(sm.families, family)()), data)
    plain = est.matching_effect(pairs, "ill", None, contrast=contrast)
    assert plain.estimate == approx(np.exp(fit.params["z"]))
    assert plain.details["log_std_error"] == approx(fit.bse["z"], rel=2e-3)
    assert plain.ci_low * plain.ci_high == approx(plain.estimate**2)
    risk = smf.logit("ill ~ a + b", data.query("z == 0")).fit(disp=0).predict(data.query("z == 1"))
    found = est.matching_effect(pairs, "ill", contrast=contrast)
    assert found.details["control_mean"] == approx(risk.mean(), abs=1e-5)
    assert "logistic" in found.method and found.details["uncorrected"] == approx(plain.estimate)
    with pytest.raises(mw.DataError, match="'y'"):
        est.matching_effect(pairs, "y", contrast=contrast)


def test_subgroups(pairs, people):
    data = pairs.matched_data()
    fit = by_set(smf.ols("y ~ z * g", data), data)
    found = est.matching_effect(pairs, "y", None, by="g")
    assert found["u"].estimate == approx(fit.params["z"]) == found.tidy().loc["u", "estimate"]
    assert stats.t.isf(found.p_value / 2, 900) == approx(abs(fit.tvalues["z:g[T.v]"]), rel=0.03)
    means = data.query("g == 'v'").groupby("z")["a"].mean()
    row = pairs.balance(by="g").loc["v", "a"]
    assert row["smd_after"] == approx((means[1] - means[0]) / row["sd"])
    for design in (mw.NearestNeighbors(NEAR, estimand="ATE"), mw.FullMatch(NEAR)):
        found = est.matching_effect(mw.solve(design, mw.Study(people, "z")), "y", by="g")
        assert (
            found.tidy()["estimate"].tolist() == approx([1, 0], abs=0.25) and found.p_value < 1e-4
        )
        assert "g = u" in repr(found)


def test_sampling_weights(people, tmp_path):
    study = mw.Study(people, "z", weights="w")
    logits = smf.glm(
        "z ~ a + b", people, family=sm.families.Binomial(), var_weights=people["w"]
    ).fit()
    assert mw.Propensity(["a", "b"]).logits(study.level())[0] == approx(
        logits.predict(which="linear"), abs=1e-5
    )
    mw.solve(mw.FullMatch(NEAR), study).save(tmp_path / "m.zip")
    match = mw.load(tmp_path / "m.zip")
    data = match.matched_data()
    plain = mw.solve(mw.FullMatch(NEAR), mw.Study(people, "z")).matched_data()
    assert np.allclose(data["weights"], plain["weights"] * plain["w"])
    fit = by_set(smf.wls("y ~ z", data, weights=data["weights"]), data)
    found = est.matching_effect(match, "y", None)
    assert (found.estimate, found.std_error) == approx((fit.params["z"], fit.bse["z"]), rel=2e-3)
    gap = smf.wls("b ~ z", data, weights=data["weights"]).fit().params["z"]
    assert match.balance().loc["b", "smd_after"] == approx(gap / match.balance().loc["b", "sd"])
    assert "sampling weights" in str(est.randomization_test(match, "y"))
    reused = mw.solve(mw.NearestNeighbors(NEAR, 2), study)
    sides = [people.loc[reused.pairs[side]] for side in ("treated", "control")]
    expected = np.subtract(*(np.average(side["y"], weights=side["w"]) for side in sides))
    assert est.matching_effect(reused, "y", None).estimate == approx(expected)
    balanced = mw.solve(mw.OptimalMatch(NEAR, [mw.MeanBalance(["a", "b"], 0.01)]), study)
    data = balanced.matched_data()
    assert abs(smf.wls("a ~ z", data, weights=data["weights"]).fit().params["z"]) < 0.011


def test_rubins_rules():
    parts = [
        est.Estimate(estimand="e", method="m", estimate=v, std_error=2.0, level=0.95)
        for v in (1.0, 2.0, 6.0)
    ]
    pooled = est.pool(parts)
    assert (pooled.estimate, pooled.std_error**2) == approx((3, 4 + 4 / 3 * 7))
    assert pooled.details["degrees_of_freedom"] == approx(2 * (1 + 4 / (4 / 3 * 7)) ** 2)
    with pytest.raises(mw.SpecError, match="two or more"):
        est.pool(parts[:1])


def test_amplification_and_e_values(pairs):
    assert est.amplify(1.25, 2) == approx(2) and est.amplify(2, [3, 5]).tolist() == approx([5, 3])
    assert est.e_value(3.9) == approx(7.26, abs=0.005) == est.e_value(1 / 3.9)
    ratio = est.matching_effect(pairs, "ill", contrast="ratio")
    assert est.e_value(ratio) == approx(est.e_value(ratio.estimate))
    assert est.pool([ratio, ratio]).estimate == approx(ratio.estimate)
    assert "odds of treatment" in repr(est.sensitivity_value(pairs, "y"))


def sets_of(name, columns=slice(None)):
    table = pd.read_csv(reference_file(f"data/{name}.csv"))
    values = (table[columns] if isinstance(columns, list) else table.iloc[:, columns]).to_numpy()
    sets, place = np.indices(values.shape).reshape(2, -1)
    frame = pd.DataFrame({"s": sets, "z": place == 0, "y": values.ravel()})
    return mw.Match.from_sets(mw.Study(frame, "z"), "s")


def test_m_statistics_agree_with_sensitivitymw_and_sensitivitymv():
    huber = {"scores": "huber", "trim": 1}
    found = est.hodges_lehmann(sets_of("erpcp"), "y", gamma=2, alternative="greater", **huber)
    figures = found.details["estimate_low"], found.details["estimate_high"], found.ci_low
    assert figures == approx((0.3403, 0.6666, 0.1812), abs=1e-4)
    for columns, gamma, p in ((slice(3), 12, 0.05167572), (slice(1, 3), 3, 0.1527849)):
        test = est.randomization_test(sets_of("mtm", columns), "y", 0, "less", gamma, **huber)
        assert test.p_value == approx(p, rel=1e-6)
    welders = sets_of("werfel", ["serpc_p", "cerpc_p"])
    low, high = (
        est.randomization_test(welders, "y", e, gamma=3, method="exact") for e in (0.0935, 0.0936)
    )
    assert low.p_value < 0.05 < high.p_value


def test_the_bounds_on_bias_and_variance_hold_over_all_assignments():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(12), sizes := rng.integers(2, 30, 12))
    base, gain = rng.normal(size=12)[cluster], (5 + sizes / 20)[cluster]
    rows = []
    for heads in itertools.product((0, 1), repeat=6):
        z = np.array(heads)[cluster // 2] == cluster % 2
        frame = pd.DataFrame({"c": cluster, "s": cluster // 2, "z": z, "y": base + z * gain})
        match = mw.Match.from_sets(mw.Study(frame, "z", cluster="c"), "s")
        usual, tight = (
            est.paired_cluster_effect(match, "y", variance=v) for v in ("design", "tight")
        )
        rows.append(
            [usual.estimate, usual.std_error**2, tight.std_error**2, est.bias_bound(match, "y")]
        )
    estimates, usual, tight, bounds = np.array(rows).T
    assert 0.01 < abs(estimates.mean() - gain.mean()) < bounds.mean()
    assert 0.95 * estimates.var() < tight.mean() < usual.mean()


def test_power_with_unequal_sizes():
    rng = np.random.default_rng(0)
    terms = rng.gamma(1 / 0.5**2, 0.5**2, (20_000, 60)) * rng.normal(0.35, 1, (20_000, 60))
    simulated = (stats.ttest_1samp(terms, 0, axis=1).pvalue < 0.05).mean()
    assert est.power(0.35, 60, size_cv=0.5) == approx(simulated, abs=0.03) != est.power(0.35, 60)
    assert est.power(est.detectable_effect(60, size_cv=0.5), 60, size_cv=0.5) == approx(0.8)


def test_the_lasso_says_that_it_reads_the_outcome(people):
    study = mw.Study(people.assign(y=people["y"] + people["a"] * people["b"]), "z")
    with pytest.warns(UserWarning, match="reading the outcome 'y'"):
        chosen = est.choose_covariates(study, "y", ["a", "b", "g"], second_order=True)
    assert {"a", "a:b"} <= set(chosen) and len(chosen) < 8
    assert mw.solve(mw.OptimalMatch(mw.Mahalanobis(chosen)), study).status == "optimal"


def test_a_classifier_is_cross_fitted_by_the_seed(people, tmp_path):
    study, columns = mw.Study(people, "z"), ["a", "b"]
    ours, theirs = (
        mw.Propensity(columns, m).logits(study.level())[0] for m in (None, LogisticRegression())
    )
    assert 0.99 < np.corrcoef(ours, theirs)[0, 1] < 1
    # A full tree knows the treatment of each unit that it has seen.
    guesses = mw.Propensity(columns, DecisionTreeClassifier()).logits(study.level())[0] > 0
    assert (guesses == people["z"]).mean() < 0.75
    design = mw.OptimalMatch(mw.Propensity(columns, LogisticRegression()))
    first, other, again = (mw.solve(design, study, seed=seed) for seed in (1, 2, 1))
    assert first.objective == again.objective != other.objective
    first.save(tmp_path / "m.zip")


def test_means_and_direct_effects_under_a_distribution_of_alpha(people):
    study = mw.Study(people.assign(c=people.index // 6), "z", cluster="c")
    effects, mix = est.interference_effects(study, "y", ["a"], [0.25, 0.35]), [0.3, 0.7]
    assert effects.direct_under(mix).estimate == approx(effects.direct["estimate"] @ mix)
    means = effects.potential_outcomes.query("treatment == 1")["estimate"]
    assert effects.outcome_under(mix, 1).estimate == approx(means @ mix)


def test_a_logistic_correction_does_not_call_its_imbalance_beyond_correction(people):
    frame = people.assign(ill=1 * (people["y"] + 2 * people["a"] > 1))
    design = mw.Cardinality([mw.MeanBalance(["a", "b"], 0.2)], prefer=None)
    found = est.matching_effect(mw.solve(design, mw.Study(frame, "z")), "ill", contrast="ratio")
    assert found.estimate != approx(found.details["uncorrected"], rel=0.05)
    assert not any("too few of" in note for note in found.notes)
