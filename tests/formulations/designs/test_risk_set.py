"""Risk sets: each time against an independent solver, and no use of the future."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment
from sklearn.neighbors import KNeighborsClassifier

import matchwright as mw
from matchwright.solvers.run import Run
from support import SAMPLES

NEAR = mw.Euclidean(["x"])


def panel(seed, subjects=120, times=5, logit=-2.0):
    """Subjects enter late and leave early, and start more often when `x` is high."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(subjects, 1)) + rng.normal(0, 0.5, (subjects, times))
    started = (rng.logistic(size=x.shape) < logit + x).cumsum(axis=1) > 0
    who, when = np.divmod(np.arange(x.size), times)
    frame = pd.DataFrame({"who": who, "t": when, "z": started.ravel(), "x": x.ravel()})
    frame["u"] = rng.normal(size=x.size)
    frame["g"] = rng.integers(3, size=x.size)
    frame["w"] = rng.uniform(1, 3, subjects)[who]
    frame["family"] = who // 2
    first = rng.integers(-3, 2, subjects)[who]
    last = rng.integers(2, 2 * times, subjects)[who]
    return frame[(first <= when) & (when <= last)]


def solve(design, frame, weights=None, **options):
    study = mw.Study(frame, "z", subject="who", time="t", weights=weights)
    return mw.solve(design, study, workers=1, **options)


def sets_until(match, time):
    pairs = match.pairs[["time", "treated_subject", "control_subject"]]
    return sorted(pairs[pairs["time"] <= time].itertuples(index=False))


def risk_sets(frame, match):
    """Yield each time's free starters and controls, given the match's earlier sets, and its own."""
    design, used = match.formulation, set()
    frame = frame.assign(before=frame.groupby("who").cumcount())
    frame = frame[frame.groupby("who")["z"].cumsum() <= 1]
    for time, rows in frame.groupby("t"):
        rows = rows[~rows["who"].isin(used)]
        pairs = match.pairs[match.pairs["time"] == time]
        yield rows[rows["z"] & (rows["before"] >= design.washout)], rows[~rows["z"]], pairs
        if not design.reuse:
            used |= {*pairs["treated_subject"], *pairs["control_subject"]}


@pytest.mark.parametrize("ratio", [1, 2])
@pytest.mark.parametrize("reuse", [False, True])
@pytest.mark.parametrize("washout", [0, 2])
def test_each_time_is_an_optimal_assignment(ratio, reuse, washout):
    frame = panel(ratio + washout, logit=-2.8)
    match = solve(mw.RiskSetMatch(NEAR, (), ratio, None, reuse, washout), frame)
    for starters, controls, pairs in risk_sets(frame, match):
        costs = np.abs(starters[["x"]].to_numpy() - controls["x"].to_numpy()).repeat(ratio, axis=0)
        assert len(pairs) == len(costs)
        assert pairs["distance"].sum() == pytest.approx(costs[linear_sum_assignment(costs)].sum())
    assert match.status == "optimal"


@pytest.mark.parametrize("seed", range(6))
def test_fine_balance_and_a_caliper_give_the_best_sets_of_each_time(seed):
    frame = panel(seed, subjects=11, times=3, logit=-1.0)
    rules = [mw.FineBalance("g"), mw.Caliper("x", 1.5, "raw")]
    match = solve(mw.RiskSetMatch(NEAR, rules), frame)
    for starters, controls, pairs in risk_sets(frame, match):
        best = (0, 0.0)
        ours, theirs = (side[["x", "g"]].to_numpy() for side in (starters, controls))
        for size in range(1, len(ours) + 1):
            choices = itertools.combinations(ours, size), itertools.permutations(theirs, size)
            for a, b in map(np.array, itertools.product(*choices)):
                gaps = np.abs(a[:, 0] - b[:, 0])
                if gaps.max() <= 1.5 and sorted(a[:, 1]) == sorted(b[:, 1]):
                    best = min(best, (-size, gaps.sum()))
        assert (-len(pairs), pairs["distance"].sum()) == pytest.approx(best)


@pytest.mark.parametrize(
    "subjects, design",
    [
        (150, mw.RiskSetMatch(NEAR)),
        (150, mw.RiskSetMatch(mw.Euclidean(["x", "g"]), reuse=True, washout=1)),
        (60, mw.RiskSetMatch(NEAR, [mw.Caliper("u", 1, "raw"), mw.Exact("g")], ratio=2)),
        (150, mw.RiskSetMatch(NEAR, [mw.NearExact("g"), mw.Different("family")])),
        (150, mw.RiskSetMatch(mw.PairDistance(lambda a, b: np.abs(a - b.T), ["x"]))),
        (2500, mw.RiskSetMatch(NEAR)),
    ],
)
def test_cutting_off_later_rows_leaves_earlier_sets_even_with_ties(subjects, design):
    frame = panel(0, subjects).round({"x": 0})
    whole = solve(design, frame, seed=3)
    assert sets_until(whole, 9) != sets_until(solve(design, frame, seed=4), 9)
    for time in (1, 3):
        early = frame[frame["t"] <= time].sample(frac=1, random_state=0).reset_index(drop=True)
        assert sets_until(solve(design, early, seed=3), time) == sets_until(whole, time)


@pytest.mark.parametrize(
    "rule, weights",
    [
        (mw.MeanBalance(["x", "u"], 0.02), None),
        (mw.MeanBalance(["x", "u"], 0.02), "w"),
        (mw.MeanBalance("u", 0.05, target={"u": 0.2}), None),
        (mw.KSBalance("u", 0.1, grid=None), None),
        (mw.FineBalance("g", 1), None),
        (mw.AtMostOnce("family"), None),
    ],
)
def test_constraints_on_the_whole_match_hold_and_cost_few_sets(rule, weights):
    frame = panel(1, logit=-2.5)
    free = solve(mw.RiskSetMatch(NEAR), frame, weights)
    match = solve(mw.RiskSetMatch(NEAR, rule), frame, weights)
    level = match.study.level()
    assert list(rule.check(level, free._layers[0], 1))
    assert not list(rule.check(level, match._layers[0], 1))
    assert match.n_treated >= 0.7 * free.n_treated
    assert not any("future" in note for note in match.notes)


def test_balance_keeps_the_starters_when_each_time_has_only_one_or_two():
    frame = panel(0, subjects=100, times=40, logit=-4.6)
    free = solve(mw.RiskSetMatch(NEAR), frame)
    match = solve(mw.RiskSetMatch(NEAR, mw.MeanBalance(["x", "u", "w"], 0.05)), frame)
    assert match.balance(["x", "u", "w"])["smd_after"].abs().max() <= 0.05
    assert match.n_treated >= 0.85 * free.n_treated


def test_the_bound_of_a_shortlist_lies_below_the_proven_optimum():
    frame = panel(0, subjects=600, times=2, logit=-3.8).query("t == 0")
    design = mw.RiskSetMatch(NEAR, mw.MeanBalance("u", 0.01))
    quick, proven = solve(design, frame), solve(design, frame, gap=0)
    assert quick.n_treated == proven.n_treated and proven.status == "optimal"
    assert quick.bound < proven.objective <= quick.objective + 1e-9


def test_rows_that_a_constraint_excludes_are_never_matched():
    class Low(mw.Constraint):
        def apply(self, model):
            pass

        def excluded(self, level):
            return level.numbers("x") > 1

    assert solve(mw.RiskSetMatch(NEAR), panel(0)).matched_data()["x"].max() > 1
    assert solve(mw.RiskSetMatch(NEAR, Low()), panel(0)).matched_data()["x"].max() <= 1


def test_n_pairs_keeps_the_closest_sets_that_are_balanced():
    frame = panel(2)
    free = solve(mw.RiskSetMatch(NEAR), frame)
    match = solve(mw.RiskSetMatch(NEAR, n_pairs=15), frame)
    assert match.objective == pytest.approx(free.pairs["distance"].nsmallest(15).sum())
    balanced = solve(mw.RiskSetMatch(NEAR, mw.MeanBalance("u", 0.01), n_pairs=15), frame)
    assert balanced.n_treated == 15
    assert abs(balanced.balance("u")["smd_after"].item()) <= 0.01
    with pytest.raises(mw.InfeasibleError, match=f"forms {free.n_treated} sets"):
        solve(mw.RiskSetMatch(NEAR, n_pairs=free.n_treated + 1), frame)


def test_reuse_keeps_every_starter_and_clusters_on_the_subject(tmp_path):
    frame = panel(0, logit=-2.5)
    solve(mw.RiskSetMatch(NEAR, reuse=True), frame).save(tmp_path / "match.zip")
    match = mw.load(tmp_path / "match.zip")
    assert match.n_treated == frame.groupby("who")["z"].max().sum()
    assert match.n_control == match.sizes()["matched"].min() == match.n_treated
    assert set(match.pairs["treated_subject"]) & set(match.pairs["control_subject"])
    assert "variance by set and" in mw.estimators.matching_effect(match, "u").method
    assert not any("future" in note for note in match.notes)


def test_with_reuse_the_variance_follows_clusters_of_subjects():
    study = mw.Study(panel(0), "z", subject="who", time="t", cluster="family")
    match = mw.solve(mw.RiskSetMatch(NEAR, reuse=True), study)
    assert "variance by set and cluster" in mw.estimators.matching_effect(match, "u").method


def test_subjects_treated_in_their_first_row_are_noted_or_washed_out():
    frame = panel(0)
    count = frame.groupby("who")["z"].first().sum()
    (note,) = solve(mw.RiskSetMatch(NEAR), frame).notes
    assert note.startswith(f"{count} of") and "washout=1" in note
    assert not any("first row" in n for n in solve(mw.RiskSetMatch(NEAR, washout=1), frame).notes)
    with pytest.raises(mw.InfeasibleError, match="Lower washout"):
        solve(mw.RiskSetMatch(NEAR, washout=5), frame)


def test_washout_counts_rows_at_times_when_nobody_starts():
    frame = pd.DataFrame({"who": [0, 0, 0, 1], "t": [1, 2, 3, 3], "z": [0, 0, 1, 0], "x": 0.0})
    assert solve(mw.RiskSetMatch(NEAR, washout=2), frame).n_treated == 1


def test_a_stopped_search_returns_the_first_times_and_says_so(monkeypatch):
    frame = panel(0)
    whole = solve(mw.RiskSetMatch(NEAR), frame)
    monkeypatch.setattr(Run, "stopped", True)
    match = solve(mw.RiskSetMatch(NEAR), frame)
    assert sets_until(match, 9) == sets_until(whole, 0)
    assert match.status == "feasible" and any("later ones" in note for note in match.notes)


def test_compile_gives_the_pairing_of_the_chosen_rows():
    design, frame = mw.RiskSetMatch(NEAR), panel(0)
    match = solve(design, frame)
    compiled = mw.compile(design, match.study)
    found = compiled.decode(Run().solve_problem(compiled.problem).x)
    assert found.distance.sum() == pytest.approx(match.objective)
    assert set(match.study.level().ids[found.items]) == set(match.matched_data().index)


def test_explain_names_the_constraint_that_allows_no_set():
    study = mw.Study(panel(0, 40), "z", subject="who", time="t")
    design = mw.RiskSetMatch(NEAR, [mw.Exact("g"), mw.Exact("u")])
    assert mw.explain(design, study).conflict == ["Exact(u)"]


def test_rows_after_a_start_are_not_read_and_bad_subjects_are_named():
    frame = panel(0, 60)
    design = mw.RiskSetMatch(mw.Mahalanobis("x"), [mw.Caliper("x", 0.2)])
    later = frame.groupby("who")["z"].cumsum() > 1
    blanked = frame.assign(x=frame["x"].mask(later))
    assert solve(design, frame).pairs.equals(solve(design, blanked).pairs)
    frame = pd.DataFrame({"who": [0, 0, 1, 1], "t": [1, 2, 1, 2], "z": [1, 1, 0, 0], "x": 0.0})
    with pytest.raises(mw.DataError, match="subject 0 is no longer treated at t 2"):
        solve(design, frame.assign(z=[1, 0, 0, 0]))
    with pytest.raises(mw.DataError, match="subject 1 has two rows for t 1"):
        solve(design, frame.assign(t=[1, 2, 1, 1]))
    with pytest.raises(mw.SpecError, match="RiskSetMatch"):
        solve(mw.OptimalSubset(NEAR), frame)


def test_a_match_saved_by_the_all_times_method_opens_with_a_note(tmp_path):
    match = mw.load(SAMPLES / "match-v2-risk-sets.zip")
    assert match.formulation == mw.RiskSetMatch(NEAR)
    assert match.pairs["distance"].sum() == pytest.approx(match.objective)
    assert sum("earlier RiskSetMatch" in note for note in match.notes) == 1
    match.save(tmp_path / "again.zip")
    assert mw.load(tmp_path / "again.zip").notes == match.notes
    assert not mw.solve(match.formulation, match.study).notes


@pytest.mark.parametrize("exact", [[mw.Exact("t")], []])
def test_at_most_once_is_noted_on_a_panel_but_not_on_families(exact):
    frame = panel(0, 60)

    def notes(rows, column):
        design = mw.OptimalSubset(NEAR, [*exact, mw.AtMostOnce(column)])
        return [note for note in mw.solve(design, mw.Study(rows, "z")).notes if "future" in note]

    (note,) = notes(frame, "who")
    assert "Study(subject='who', time='t')" in note
    assert not notes(frame.assign(family=np.arange(len(frame)) % 90), "family")


def test_a_classifier_does_not_score_a_row_by_its_subjects_other_rows():
    level = mw.Study(panel(0, 400), "z", subject="who", time="t").level()
    # `w` is fixed for a subject, so the nearest row would be its own, mostly an untreated one.
    logits = mw.Propensity("w", KNeighborsClassifier(1)).logits(level)[0]
    subjects = level.panel.subjects
    assert pd.Series(logits).groupby(subjects).nunique().max() == 1
