"""Other estimands, variable ratios, groups and overall balance, against brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import matchwright as mw
from matchwright.cli import main
from matchwright.formulations.lowering.routes import multilevel_overall as overall
from matchwright.solvers import thresholds
from matchwright.solvers.flows import staged
from support import SEEDS

effect, NEAR = mw.estimators.matching_effect, mw.Euclidean("x")


def small(rng, cases, controls):
    x = rng.normal(size=cases + controls).round(int(rng.integers(3)))
    return pd.DataFrame({"z": np.arange(len(x)) < cases, "x": x, "w": rng.normal(size=len(x))})


def solved(design, study, **options):
    try:
        return mw.solve(design, study, **options)
    except mw.InfeasibleError:
        return None


@pytest.mark.parametrize("seed", range(8 * SEEDS))
def test_the_effect_on_the_controls_is_that_with_roles_swapped(seed):
    rng = np.random.default_rng(seed)
    frame = small(rng, 40, 12).assign(y=rng.normal(size=52), day=rng.integers(9, size=52))
    costs = rng.random((40, 12))

    def design(sign, **options):
        distance = [
            mw.Precomputed(costs if sign > 0 else costs.T),
            mw.PairDistance(lambda a, b: np.exp(a - 2 * b.T if sign > 0 else b.T - 2 * a), "w"),
        ][seed % 2]
        rules = [mw.Window("day", *sorted([-9 * sign, 5 * sign]))]
        if seed % 4 > 1:
            return mw.FullMatch(distance, rules, max_controls=5, **options)
        return mw.OptimalMatch(distance, [*rules, mw.MeanBalance("x", 0.1)], 2, **options)

    ours = solved(design(1, estimand="ATC"), mw.Study(frame, "z"))
    theirs = solved(design(-1), mw.Study(frame, "z", treated=False))
    assert (ours and ours.objective) == approx(theirs and theirs.objective)
    if ours:
        assert frame["z"][ours.pairs["treated"]].all() and ours.n_control == 12
        assert (ours.matched_data().query("~z")["weights"] == 1).all()
        assert effect(ours, "y").estimand.startswith("ATC")
        assert effect(ours, "y").estimate == approx(-effect(theirs, "y").estimate)


def test_a_full_match_for_everyone_and_a_ratio_under_one():
    frame = small(np.random.default_rng(0), 10, 25)
    match = mw.solve(mw.FullMatch(NEAR, estimand="ATE"), mw.Study(frame, "z"))
    sets = match.matched_data().groupby("subclass")
    gaps = sets.apply(lambda s: len(s) * (s.w[s.z].mean() - s.w[~s.z].mean()))
    assert effect(match, "w", None).estimate == approx(gaps.sum() / 35)
    with pytest.raises(mw.SpecError, match="ratio=2, estimand='ATC'"):
        mw.OptimalMatch(NEAR, ratio=0.5)


@pytest.mark.parametrize("seed", range(80 * SEEDS))
def test_variable_ratios(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    frame, width = small(rng, 3, 6), rng.choice([0.6, 1.2, 9])
    low = int(rng.choice([1, 1, 2]))
    high = low + int(rng.integers(3))
    total = int(rng.integers(2, 7)) if high > low and rng.random() < 0.3 else None
    subset, penalty = seed % 3 > 0, 0.7 if seed % 6 == 5 else None
    costs, best = np.abs(frame.x.values[:3, None] - frame.x.values[3:]), None
    for owners in itertools.product(range(-1, 3), repeat=6):
        counts, paid = (
            np.bincount(np.array(owners) + 1, minlength=4)[1:],
            [costs[t, c] for c, t in enumerate(owners) if t >= 0],
        )
        fits = ((counts >= low) & (counts <= high)) | (subset & (counts == 0))
        if fits.all() and max(paid, default=0) <= width + 1e-9 and total in (None, len(paid)):
            out = (counts == 0).sum()
            key = (
                out * (penalty is None),
                -len(paid) * (high > low),
                sum(paid) + (penalty or 0) * out,
                bool(paid),
            )
            best = min(best or key, key)
    options = {"ratio": (low, high), "n_controls": total}
    rules = [mw.Caliper("x", width, "raw")]
    design = (
        mw.OptimalSubset(NEAR, rules, penalty, **options)
        if subset
        else mw.OptimalMatch(NEAR, rules, **options)
    )
    for module, name in ((thresholds, "SWEEP_CELLS"), (staged, "EXPLICIT")):
        monkeypatch.setattr(module, name, 0 if rng.random() < 0.6 else 5000)
    match = solved(design, mw.Study(frame, "z"))
    assert (match is None) == (best is None or not best[3])
    if match:
        assert match.status == "optimal" and match.objective == approx(best[2], abs=1e-7)
        assert high == low or match.n_control == -best[1]


@pytest.mark.parametrize("seed", range(30 * SEEDS))
def test_a_full_match_leaves_out_as_few_as_it_must(seed):
    rng = np.random.default_rng(seed)
    frame, (least, most) = small(rng, 3, 4), [(0, None), (1, 1), (0.5, 2), (2, 3)][seed % 4]
    costs, best = np.abs(frame.x.values[:3, None] - frame.x.values[3:]), (0, 0)
    for used in itertools.product((False, True), repeat=12):
        t, c = np.nonzero(np.reshape(used, (3, 4)))
        ours, theirs = np.bincount(t, minlength=3)[t], np.bincount(c, minlength=4)[c]
        ratios = ours / theirs
        if (
            (np.minimum(ours, theirs) == 1).all()
            and (costs[t, c] <= 0.8 + 1e-9).all()
            and ((ratios >= least) & (ratios <= (most or 9))).all()
        ):
            best = min(best, (-len(set(t)) - len(set(c)), costs[t, c].sum()))
    design = mw.FullMatch(NEAR, [mw.Caliper("x", 0.8, "raw")], least, most, drop=True)
    match = solved(design, mw.Study(frame, "z"))
    assert ((-len(match.matched_data()), match.objective) if match else (0, 0)) == approx(best)
    assert not match or ("left out" in str(match)) == (best[0] > -7)


def three_groups(rng, n):
    arm = np.arange(n) % 3
    frame = pd.DataFrame({"arm": np.array(list("bca"))[arm], "x": rng.normal(0.4 * arm)})
    return frame.assign(g=rng.choice(list("uv"), n), y=frame["x"] + arm + rng.normal(size=n))


@pytest.mark.parametrize("seed", range(24 * SEEDS))
def test_several_groups(seed):
    frame, target = three_groups(np.random.default_rng(seed), 12), "all" if seed % 2 else None
    extra = [[], [mw.Exact("g")], [mw.FineBalance("g")], [mw.KSBalance("x", 1, None)]][
        seed // 2 % 4
    ]
    limit, best = 0.3 * np.sqrt(frame.groupby("arm")["x"].var().mean()), 0
    rows = [own[["x"]].assign(u=own["g"] == "u").to_numpy(float) for _, own in frame.groupby("arm")]
    for k in range(1, 5):
        options = [
            [np.mean(some, axis=0) for some in itertools.combinations(own, k)] for own in rows
        ]
        for means in map(np.array, itertools.product(*options)):
            gap = np.abs(means[:, 0] - frame["x"].mean()).max() if target else np.ptp(means[:, 0])
            if gap <= limit and not (seed // 2 % 4 in (1, 2) and np.ptp(means[:, 1]) > 1e-9):
                best = k
    design = mw.Cardinality([mw.MeanBalance("x", 0.3, target=target), *extra])
    match = solved(design, mw.Study(frame, "arm", groups=list("abc")), gap=0)
    assert (match.objective if match else 0) == best
    assert not match or (pd.crosstab(*match.matched_data()[["subclass", "arm"]].T.values) == 1).all(
        axis=None
    )


def test_groups_from_a_file_to_their_effects(tmp_path):
    three_groups(np.random.default_rng(0), 900).to_csv(data := tmp_path / "d.csv", index=False)
    with pytest.raises(mw.DataError, match="groups="):
        mw.Study(data, "arm")
    flags = f"--treatment arm --groups a b c --balance x g --save {tmp_path}/m.zip"
    assert not main(["solve", str(data), *flags.split()])
    assert not main(
        f"report {tmp_path}/m.zip --outcome y --between a b --out {tmp_path}/r.html".split()
    )
    match = mw.load(tmp_path / "m.zip")
    means, row = match.matched_data().groupby("arm")["x"].mean(), match.balance().loc["x"]
    assert row["mean_c_after"] == approx(means["c"]) and "heuristic" in str(match)
    assert row["smd_after"] == approx(np.ptp(means) / row["sd"]) and row["smd_after"] <= 0.1
    ab, bc, ac = (effect(match, "y", between=tuple(two)) for two in ("ab", "bc", "ac"))
    assert ab.ci_low < 2 < ab.ci_high and ab.estimate + bc.estimate == approx(ac.estimate)
    for refused in (
        lambda: effect(match, "y"),
        lambda: mw.estimators.hodges_lehmann(match, "y"),
        lambda: mw.solve(mw.OptimalMatch(NEAR), match.study),
        lambda: mw.solve(mw.Cardinality([mw.Caliper("x", 1)]), match.study),
    ):
        with pytest.raises(mw.SpecError, match="groups"):
            refused()


@pytest.mark.parametrize("seed", range(20 * SEEDS))
def test_balance_over_the_whole_multilevel_match(seed, monkeypatch):
    rng, school = np.random.default_rng(seed), np.repeat(np.arange(5), 3)
    x, each = rng.normal(0.8 * (school < 2)), [9, 0.8][seed % 2]

    def gaps(a, b):
        for k in (1, 2, 3):
            for ours, theirs in itertools.product(
                *(itertools.combinations(x[school == s], k) for s in (a, b))
            ):
                if abs(gap := sum(ours) - sum(theirs)) <= each * k:
                    yield k, gap

    ways = [[(a, b)] for a in (0, 1) for b in (2, 3, 4)] + [
        [(0, b), (1, c)] for b, c in itertools.permutations((2, 3, 4), 2)
    ]
    totals = (
        np.sum(parts, axis=0)
        for way in ways
        for parts in itertools.product(*(gaps(*p) for p in way))
    )
    best = max((k for k, gap in totals if abs(gap) <= 0.05 * k), default=0)
    design = mw.Multilevel(
        mw.Cardinality([mw.MeanBalance("x", each, "raw")] * (each < 9)),
        mw.Cardinality([]),
        overall=mw.MeanBalance("x", 0.05, "raw"),
    )
    study = mw.Study(pd.DataFrame({"z": school < 2, "x": x, "s": school}), "z", cluster="s")
    match = solved(design, study, gap=0)
    assert (match.objective if match else 0) == best
    if not match:
        assert "MeanBalance(x)" in repr(mw.explain(design, study))
        return
    monkeypatch.setattr(overall, "_LISTED", 0)
    try:
        rough = mw.solve(design, study)
    except mw.SolverError:
        return
    assert rough.objective <= best <= rough.bound
