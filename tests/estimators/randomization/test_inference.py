import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import stats

import matchwright as mw
from matchwright import estimators as est
from support import SEEDS
from support.trials import matched, trial


def pairs(differences):
    n = len(differences)
    frame = pd.DataFrame({"set": np.tile(np.arange(n), 2), "z": np.repeat([1, 0], n)})
    return matched(frame.assign(y=np.r_[differences, np.zeros(n)]), clustered=False)


def choices(frame, effect, scores, weights):
    """For each set, what it adds to T if each member were the odd one; the actual one first."""
    y = frame["y"] - effect * frame["z"]
    centre = frame["set"].map(
        y.groupby([frame["set"], frame["school"]]).mean().groupby("set").mean()
    )
    score = {
        "raw": y,
        "ranks": y.rank(),
        "pair_ranks": y.groupby(frame["set"]).rank(),
        "aligned_ranks": (y - centre).round(9).rank(),
    }[scores]
    for _, rows in frame.assign(score=score).groupby("set"):
        members = rows.groupby("school")[["score", "z"]].mean()
        sign = 1 if members["z"].sum() == 1 else -1
        means = members.sort_values("z", ascending=sign < 0)["score"].to_numpy()
        weight = len(rows) if weights == "size" else 1
        yield [sign * weight * (m - np.delete(means, k).mean()) for k, m in enumerate(means)]


@pytest.mark.parametrize("seed", range(24 * SEEDS))
def test_exact_p_values_equal_full_enumeration(seed):
    rng = np.random.default_rng(seed)
    shapes = [[(1, 1)], [(1, 1), (1, 2), (3, 1)]][seed % 2]
    frame = trial(rng, 6, sizes=(1, 5), shapes=shapes)
    frame["y"] = frame["y"].round()
    scores = ["raw", "ranks", "pair_ranks", "aligned_ranks"][seed // 2 % 4]
    weights, effect = rng.choice(["equal", "size"]), rng.choice([0, 0.5, -1])
    sets = list(choices(frame, effect, scores, weights))
    sums = np.array([sum(pick) for pick in itertools.product(*sets)])
    above, below = (sums >= sums[0] - 1e-9).mean(), (sums <= sums[0] + 1e-9).mean()
    options = {"scores": scores, "weights": str(weights)}
    for side, p in {"greater": above, "less": below, "two-sided": 2 * min(above, below)}.items():
        found = est.randomization_test(matched(frame), "y", effect, side, **options)
        assert found.p_value == approx(min(p, 1))
    found = est.randomization_test(matched(frame), "y", effect, method="normal", **options)
    assert found.p_value == approx(stats.norm.sf(sums[0] / sums.std()))
    found = est.randomization_test(matched(frame), "y", effect, method="monte_carlo", **options)
    assert found.p_value == approx(above, abs=0.02)


@pytest.mark.parametrize("seed", range(4 * SEEDS))
def test_the_bound_for_pairs_is_the_worst_over_all_biases(seed):
    frame = trial(np.random.default_rng(seed), 6, effect=1)
    q = np.array([pair[0] for pair in choices(frame, 0, "ranks", "equal")])
    kept = np.array(list(itertools.product([1, 0], repeat=6)))
    extreme = (2 * kept - 1) @ q >= q.sum() - 1e-9
    worst = max(
        np.where(kept, odds, 1 - np.array(odds)).prod(axis=1) @ extreme
        for odds in itertools.product([0.25, 0.5, 0.75], repeat=6)
    )
    assert est.randomization_test(matched(frame), "y", gamma=3).p_value == approx(worst)
    sampled = est.randomization_test(matched(frame), "y", gamma=3, method="monte_carlo")
    assert sampled.p_value == approx(worst, abs=0.02)


def test_the_separable_bound_takes_each_sets_largest_mean():
    frame = trial(np.random.default_rng(0), 40, 1, sizes=(1, 2), shapes=[(1, 3), (2, 1), (1, 1)])
    total = mean = variance = 0
    for values in map(np.array, choices(frame, 0, "raw", "equal")):
        odds = np.array(list(itertools.product([1, 2], repeat=len(values))))
        chances = odds / odds.sum(axis=1, keepdims=True)
        best = chances[np.argmax(chances @ values)]
        total, mean = total + values[0], mean + best @ values
        variance += best @ (values - best @ values) ** 2
    found = est.randomization_test(matched(frame, clustered=False), "y", gamma=2, scores="raw")
    assert found.p_value == approx(stats.norm.sf(total, mean, np.sqrt(variance)))


@pytest.mark.parametrize("n", [9, 20, 45])
def test_unit_pairs_are_wilcoxon(n):
    d = np.random.default_rng(n).normal(0.4, 1, n)
    exact = stats.wilcoxon(d, alternative="greater", method="exact")
    assert est.randomization_test(pairs(d), "y", method="exact").p_value == approx(exact.pvalue)
    walsh = np.sort((d[:, None] + d)[np.triu_indices(n)] / 2)
    counts = np.ones(1)
    for rank in range(1, n + 1):
        counts = np.r_[counts, np.zeros(rank)] + np.r_[np.zeros(rank), counts]
    k = (np.cumsum(counts) / 2**n <= 0.025).sum() - 1
    found = est.hodges_lehmann(pairs(d), "y", method="exact")
    expected = np.median(walsh), walsh[k], walsh[-1 - k]
    assert (found.estimate, found.ci_low, found.ci_high) == approx(expected, abs=1e-7)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6), (-1, 0)])
def test_the_interval_has_no_fixed_range(scale, shift):
    frame = trial(np.random.default_rng(1), 12)
    moved = frame.assign(y=scale * frame["y"] + shift * frame["z"])
    base, found = (est.hodges_lehmann(matched(f), "y") for f in (frame, moved))
    ends = sorted((np.array([found.estimate, found.ci_low, found.ci_high]) - shift) / scale)
    assert ends == approx([base.ci_low, base.estimate, base.ci_high], abs=1e-6)


def test_adjustment_is_a_huber_fit_for_each_effect():
    frame = trial(np.random.default_rng(2), 15, effect=1)
    fit = sm.RLM(frame["y"] - 0.7 * frame["z"], sm.add_constant(frame["x"])).fit(conv="coefs")
    expected = est.randomization_test(matched(frame.assign(y=fit.resid)), "y").p_value
    assert est.randomization_test(matched(frame), "y", 0.7, adjust="x").p_value == approx(expected)
    plain, adjusted = (est.hodges_lehmann(matched(frame), "y", adjust=a) for a in (None, "x"))
    assert adjusted.ci_high - adjusted.ci_low < plain.ci_high - plain.ci_low


def test_both_weightings_share_a_joint_normal_law():
    frame = trial(np.random.default_rng(3), 30, effect=0.4, sizes=(2, 60))
    q = np.array([[p[0] for p in choices(frame, 0, "ranks", w)] for w in ("equal", "size")])
    q /= np.linalg.norm(q, axis=1, keepdims=True)
    expected = 1 - stats.multivariate_normal(cov=q @ q.T).cdf([q.sum(axis=1).max()] * 2)
    found = est.randomization_test(matched(frame), "y", weights="both")
    assert found.p_value == approx(expected, abs=1e-5)


def test_bias_widens_everything_and_the_sensitivity_value_is_where_it_tips():
    match = matched(trial(np.random.default_rng(4), 40, effect=1.5))
    plain, biased = (est.hodges_lehmann(match, "y", gamma=g) for g in (1, 2))
    low, high = biased.details["estimate_low"], biased.details["estimate_high"]
    assert biased.ci_low < min(plain.ci_low, low) and low < plain.estimate < high < biased.ci_high
    assert est.randomization_test(match, "y", low, gamma=2).p_value == approx(0.5, abs=0.01)
    gamma = est.sensitivity_value(match, "y")
    assert est.randomization_test(match, "y", gamma=gamma).p_value == approx(0.05)
    assert pickle.loads(pickle.dumps(gamma)).tidy()["gamma"].item() == gamma.gamma > 1
    gamma = est.sensitivity_value(match, "y", margin=2, scale="pooled")
    found = est.equivalence_test(match, "y", 2, scale="pooled", gamma=gamma)
    assert found.p_value == approx(0.05)
    sd = np.sqrt(match.study.data.groupby("z")["y"].var().mean())
    assert found.p_value == approx(
        est.randomization_test(match, "y", 2 * sd, "less", gamma).p_value
    )
    wrong_way = est.sensitivity_value(match, "y", alternative="less")
    assert wrong_way == 1 and "even with no hidden bias" in repr(wrong_way)
    table = est.sensitivity_table(match, "y")
    assert table["p_value"].is_monotonic_increasing and table["p_value"].iloc[-1] >= 0.2
    assert est.plot_sensitivity(table).lines[0].get_xydata() == approx(table.to_numpy())


def test_a_solved_match_is_analysed_by_cluster(hsb_match):
    data = hsb_match.matched_data().rename(columns={"sector": "z", "cluster_pair": "set"})
    found = est.randomization_test(hsb_match, "mathach")
    assert found.p_value == approx(est.randomization_test(matched(data), "mathach").p_value)
    assert "pairs of clusters" in found.method and found.tidy()["p_value"].item() == found.p_value


@pytest.mark.parametrize("scores", ["ranks", "raw", "signed_rank"])
def test_a_constant_outcome(scores):
    match = matched(trial(np.random.default_rng(0), 30).assign(y=0.1))
    found = est.hodges_lehmann(match, "y", scores=scores, adjust="x")
    assert (found.estimate, found.p_value) == (0, 1) and "0.1 for every" in repr(found)


@pytest.mark.parametrize("options", [{}, {"scores": "raw"}, {"method": "normal"}])
def test_too_few_pairs_give_an_unbounded_interval(options):
    found = est.hodges_lehmann(pairs([1.0, 2.0, 3.0]), "y", **options)
    assert (found.estimate, found.ci_low, found.ci_high) == (2, -np.inf, np.inf)
    assert "unbounded" in repr(found)


def test_missing_outcomes():
    d = np.r_[np.nan, np.nan, np.arange(8.0) - 2]
    with pytest.raises(mw.DataError, match=r"'y' in 2 .*missing='drop'"):
        est.randomization_test(pairs(d), "y")
    found = est.randomization_test(pairs(d), "y", missing="drop")
    assert found.p_value == est.randomization_test(pairs(d[2:]), "y").p_value
    assert "2 set(s) are dropped" in found.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": 0.5}, "gamma is 0.5"),
        ({"gamma": 1e300}, "too large"),
        ({"scores": "rank"}, "Did you mean 'ranks'"),
        ({"weights": "both", "method": "exact"}, "joint normal"),
        ({"adjust": "y"}, "Leave out the outcome"),
        ({"adjust": "xx"}, "no column 'xx'"),
        ({"alternative": "both"}, "alternative cannot be"),
        ({"method": "exact", "scores": "raw"}, "too many sets"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mw.MatchError, match=message):
        est.randomization_test(matched(trial(np.random.default_rng(0), 60)), "y", **options)


def test_matches_that_the_tests_do_not_fit():
    frame = trial(np.random.default_rng(0), 5)
    match = mw.solve(mw.OptimalSubset(mw.Euclidean("x")), mw.Study(frame, "z", cluster="school"))
    with pytest.raises(mw.SpecError, match="not independent"):
        est.randomization_test(match, "y")
    with pytest.raises(mw.DataError, match="exactly one treated or one control"):
        est.randomization_test(matched(frame, clustered=False), "y")
