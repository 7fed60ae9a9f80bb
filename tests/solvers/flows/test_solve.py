"""Flows, integer programs, pricing and brute force agree."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import matchwright as mw
from matchwright.solvers import get_backend, thresholds
from matchwright.solvers.flows import staged
from support import SEEDS, pair_oracle, problems
from support.pair_oracle import DISTANCE

SOLVERS = ["native", "scipy", "ortools", "networkx", "highs", "scip", "cpsat", "cbc"]


def force_pricing(monkeypatch):
    monkeypatch.setattr(thresholds, "ALL_ARCS_CELLS", 0)
    for name in ("_FIRST", "_ADDED"):
        monkeypatch.setattr(staged, name, 1)
    for name in ("DENSE_CELLS", "DENSE_CELLS_WITHOUT_TREE"):
        monkeypatch.setattr(thresholds, name, 0)


def goals_of(match, frame):
    return pair_oracle.ranking(match.formulation, frame)(
        match.pairs["treated"], match.pairs["control"]
    )


@pytest.mark.parametrize("seed", range(150 * SEEDS))
def test_brute_force(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    design = pair_oracle.random_design(rng)
    sizes = (
        [(3, 4), (4, 2), (2, 5)] if isinstance(design, mw.FullMatch) else [(3, 6), (4, 5), (4, 3)]
    )
    frame = problems.units(rng, *sizes[seed % 3])
    study, best = mw.Study(frame, "z"), pair_oracle.best(design, frame)
    for way in ("auto", SOLVERS[seed % 8], "priced"):
        if way == "priced":
            force_pricing(monkeypatch)
        try:
            match = mw.solve(design, study, solver="auto" if way == "priced" else way, gap=0)
        except mw.InfeasibleError:
            assert best is None
        except mw.SpecError as error:
            assert way in SOLVERS and "cannot take" in str(error)
        else:
            assert goals_of(match, frame) == pytest.approx(best[0])
            assert match.status == "optimal" and match.objective == pytest.approx(best[0][-1])
    if best is not None and not any(isinstance(c, mw.KSBalance) for c in design.constraints):
        compiled = mw.compile(design, study)
        solution = get_backend("highs").solve(compiled.problem)
        matched = compiled.decode(solution.x)
        ranking = pair_oracle.ranking(design, frame)
        assert ranking(matched.treated, matched.control) == pytest.approx(best[0])


@pytest.mark.parametrize("seed", range(40 * SEEDS))
def test_priced_equals_dense(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    design = pair_oracle.random_design(rng, side=False)
    if getattr(design, "n_pairs", None):
        design = mw.OptimalSubset(DISTANCE, design.constraints[:1], n_pairs=40)
    frame = problems.units(rng, 90, [200, 100, 400][seed % 3], shift=[0.3, 2][seed % 2])
    frame["x"] = frame["x"].round() if seed % 5 == 0 else frame["x"]

    def goals():
        try:
            return goals_of(mw.solve(design, mw.Study(frame, "z")), frame)
        except mw.InfeasibleError as error:
            return str(error)

    monkeypatch.setattr(thresholds, "ALL_ARCS_CELLS", 10**9)
    dense = goals()
    force_pricing(monkeypatch)
    assert goals() == (dense if isinstance(dense, str) else pytest.approx(dense, rel=1e-8))


@pytest.mark.parametrize("kind", ["points", "squared", "matrix"])
def test_a_large_problem_is_priced_to_the_dense_optimum(kind):
    x = np.random.default_rng(0).normal(size=(6000, 3))
    x[:1500] += 0.7
    frame = pd.DataFrame(x, columns=list("abc")).assign(z=np.arange(6000) < 1500)
    costs = cdist(x[:1500], x[1500:], "mahalanobis", VI=np.linalg.inv(np.cov(x.T))) ** (
        1 + (kind == "squared")
    )
    distance = mw.Mahalanobis(list("abc"), squared=kind == "squared", covariance="total")
    design = mw.OptimalMatch(mw.Precomputed(costs) if kind == "matrix" else distance)
    match = mw.solve(design, mw.Study(frame, "z"), solver="native")
    assert match.objective == pytest.approx(costs[linear_sum_assignment(costs)].sum(), rel=1e-9)
    again = mw.solve(design, mw.Study(frame.sample(frac=1, random_state=0), "z"), workers=1)
    assert kind == "matrix" or again.pairs.equals(match.pairs)


@pytest.mark.parametrize("solver", ["auto", "ortools", "highs"])
@pytest.mark.parametrize("priced", [False, True])
def test_the_scale_of_distances_does_not_change_the_match(solver, priced, monkeypatch):
    frame = problems.units(np.random.default_rng(0), 25, 40)
    x = frame["x"].round(1).to_numpy()
    costs = np.abs(x[:25, None] - x[25:])  # full of ties
    if priced:
        force_pricing(monkeypatch)

    def pairs(factor):
        d = mw.Precomputed(costs * factor)
        designs = [
            mw.OptimalMatch(d),
            mw.OptimalSubset(d, penalty=0.15 * factor),
            mw.RefinedBalance(d, ["g", "b"]),
            mw.FullMatch(d),
            mw.OptimalMatch(d, mw.MeanBalance("y", 0.05)),
        ]
        designs = designs[:-1] if solver == "ortools" else designs
        matches = [mw.solve(design, mw.Study(frame, "z"), solver=solver) for design in designs]
        return [match.pairs[["treated", "control"]].values.tolist() for match in matches]

    assert pairs(1e-9) == pairs(1) == pairs(1e9)


@pytest.mark.parametrize("solver", ["auto", "ortools", "highs"])
def test_huge_numbers_do_not_drown_small_ones(solver):
    rng = np.random.default_rng(0)
    costs = np.where(rng.random((40, 3000)) < 0.997, 1e13, rng.random((40, 3000)) / 100)
    study, expected = (
        mw.Study(problems.units(rng, 40, 3000), "z"),
        costs[linear_sum_assignment(costs)].sum(),
    )
    for design in (
        mw.OptimalMatch(mw.Precomputed(costs)),
        mw.OptimalSubset(mw.Precomputed(costs), penalty=1e30),
    ):
        assert mw.solve(design, study, solver=solver).total_distance == pytest.approx(
            expected, rel=1e-7
        )


@pytest.mark.parametrize("seed", range(25 * SEEDS))
def test_cardinality_with_calipers_and_near_exact(seed):
    rng = np.random.default_rng(seed)
    frame = problems.units(rng, 4, 5)
    rules = [mw.MeanBalance("y", 0.3), mw.Caliper("x", 0.8), mw.NearExact("g")]
    best = pair_oracle.best(mw.OptimalSubset(DISTANCE, rules), frame)
    if best is None:
        with pytest.raises(mw.InfeasibleError):
            mw.solve(mw.Cardinality(rules), mw.Study(frame, "z"), gap=0)
        return
    match = mw.solve(mw.Cardinality(rules, DISTANCE), mw.Study(frame, "z"), gap=0)
    assert match.objective == match.bound == len(best[1])
    goals = pair_oracle.ranking(mw.OptimalSubset(DISTANCE, rules), frame)
    t, c = match.pairs["treated"], match.pairs["control"]
    assert goals(t, c) == pytest.approx(
        min(filter(None, (goals(t, p) for p in itertools.permutations(c))))
    )


def test_quantiles_bins_and_propensity_calipers(frame):
    study = mw.Study(frame, "z")
    cut = np.quantile(pair_oracle.pair_costs(mw.OptimalMatch(DISTANCE), frame)[:30, 30:], 0.02)
    by_quantile, by_value = (
        mw.solve(mw.OptimalSubset(DISTANCE, penalty=p), study) for p in (mw.Quantile(0.02), cut)
    )
    assert by_quantile.objective == pytest.approx(by_value.objective) and by_value.n_treated < 30

    binned = mw.Study(frame.assign(third=pd.qcut(frame["x"], 3), sign=frame["k"] > 1), "z")
    levels = ([mw.Bins("x"), mw.Bins("k", [1])], ["third", "sign"])
    first, second = (mw.solve(mw.RefinedBalance(DISTANCE, level), binned) for level in levels)
    assert (first.imbalance, first.objective) == (second.imbalance, second.objective)

    # With one covariate the logit is linear in it, so the two calipers are the same.
    calipers = (mw.Caliper(on, 0.05) for on in ("x", mw.Propensity("x")))
    first, second = (mw.solve(mw.OptimalSubset(DISTANCE, caliper), study) for caliper in calipers)
    assert first.pairs.equals(second.pairs) and first.n_treated < 30


def test_full_matching_forms_stars_among_ties():
    frame = pd.DataFrame({"z": [1, 1, 1, 0, 0, 0, 0], "x": 0.0})
    for solver in ("native", "ortools", "highs"):
        data = mw.solve(
            mw.FullMatch(mw.Euclidean("x")), mw.Study(frame, "z"), solver=solver
        ).matched_data()
        assert len(data) == 7 and (pd.crosstab(data["subclass"], data["z"]).min(axis=1) == 1).all()


def test_a_match_survives_saving_with_its_imbalance(frame, tmp_path):
    rules = [mw.Caliper(mw.Propensity("x"), 2, penalty=1), mw.NearExact("h")]
    design = mw.RefinedBalance(
        DISTANCE, ["g", [mw.Bins("y", [1000]), "b"]], rules, penalty=mw.Quantile(0.5)
    )
    match = mw.solve(design, mw.Study(frame, "z"))
    match.save(tmp_path / "m")
    assert mw.load(tmp_path / "m").formulation == design and repr(mw.load(tmp_path / "m")) == repr(
        match
    )


def test_a_run_cut_short_gives_a_true_bound(monkeypatch):
    force_pricing(monkeypatch)
    study = mw.Study(problems.units(np.random.default_rng(0), 300, 700, shift=1), "z")

    def stop(state):
        raise KeyboardInterrupt

    best = mw.solve(mw.OptimalMatch(DISTANCE), study).objective
    for options in ({"progress": stop}, {"gap": 0.05}):
        match = mw.solve(mw.OptimalMatch(DISTANCE), study, **options)
        assert match.status == "feasible" and match.bound < best <= match.objective


def line(treated, controls, **columns):
    index = [f"t{k}" for k in range(len(treated))] + [f"c{k}" for k in range(len(controls))]
    z = [1] * len(treated) + [0] * len(controls)
    return mw.Study(pd.DataFrame({"z": z, "x": [*treated, *controls], **columns}, index), "z")


X, NEAR = mw.Euclidean("x"), mw.Caliper("x", 2, "raw")


def test_an_unreachable_unit_is_named_and_a_subset_matches_the_rest():
    study = line([0, 100], [0, 1])
    with pytest.raises(mw.InfeasibleError, match=r"no allowed control: 't1'\. .*OptimalSubset"):
        mw.solve(mw.OptimalMatch(X, NEAR), study)
    assert mw.solve(mw.OptimalSubset(X, NEAR), study).pairs.values.tolist() == [["t0", "c0", 0]]


TEN = ", ".join(f"'t{k}'" for k in range(10))


@pytest.mark.parametrize(
    ("design", "study", "message"),
    [
        (mw.OptimalMatch(X, NEAR), line([0] * 10 + [50], [1] * 9 + [50] * 5), rf"only 9: {TEN}\."),
        (mw.OptimalMatch(X), line([0, 1, 2], [0, 1]), "3 treated units need 3 controls.*only 2"),
        (
            mw.OptimalMatch(X, mw.Exact("g"), 2),
            line([0, 0], [0] * 4, g=list("abaaab")),
            r"g=b \(1 treated, 1 c",
        ),
        (mw.OptimalMatch(X, mw.MeanBalance("x")), line([0, 1], [5, 6, 7]), "Loosen a tolerance"),
        (mw.OptimalSubset(X, NEAR, n_pairs=2), line([0, 100], [0, 1]), "at most 1 can"),
        (mw.OptimalSubset(X, penalty=0.5), line([0], [1]), "Raise the penalty"),
        (mw.FullMatch(X, NEAR), line([0], [1, 9]), "no allowed partner: 'c1'"),
        (mw.FullMatch(X, max_controls=2), line([0], [1, 2, 3]), "max_controls"),
    ],
)
def test_infeasibility_is_explained(design, study, message):
    with pytest.raises(mw.InfeasibleError, match=message):
        mw.solve(design, study)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mw.OptimalSubset(X, penalty=1, n_pairs=2), "Give one"),
        (lambda: mw.OptimalSubset(X, min_pairs=2.5), "whole number"),
        (lambda: mw.RefinedBalance(X, []), "empty"),
        (lambda: mw.RefinedBalance(X, "g", ratio=2, penalty=1), "ratio=1"),
        (lambda: mw.FullMatch(X, min_controls=3, max_controls=2), "no set has"),
        (lambda: mw.Caliper("x", -1), "negative"),
        (lambda: mw.Quantile(75), "from 0 to 1"),
        (lambda: mw.solve(mw.OptimalMatch(None), line([0], [1])), "needs a distance"),
        (
            lambda: mw.solve(mw.FullMatch(X, mw.FineBalance("x")), line([0], [1])),
            "cannot balance by choosing",
        ),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(mw.SpecError, match=message):
        build()


def test_a_pair_outside_the_caliper_is_withheld(monkeypatch):
    monkeypatch.setattr(mw.Caliper, "apply", lambda self, model: None)
    with pytest.raises(mw.SolverError, match="outside the caliper"):
        mw.solve(mw.OptimalMatch(X, NEAR), line([0, 100], [0, 1]))
