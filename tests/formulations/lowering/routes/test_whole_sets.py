"""Sets of k controls or none, against brute force and against an integer program written here."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import matchwright as mw
from matchwright.solvers import thresholds
from matchwright.solvers.whole_sets import alignment, one_score
from support import SEEDS

SCORE, PLANE = mw.Euclidean("x"), mw.Euclidean(["x", "y"])
ALIGNED, SEARCHED = "dynamic program along one score", "Lagrangian search for whole sets"


def random_frame(rng, treated, controls):
    z = np.repeat([1, 0], [treated, controls])
    x = rng.normal(size=len(z)) + 0.5 * z
    if rng.random() < 0.4:
        x = np.rint(2 * x) / 2
    return pd.DataFrame(
        {"z": z, "x": x, "y": rng.normal(size=len(z)), "g": rng.integers(2, size=len(z))}
    )


def random_design(rng, distance, most, rules=()):
    rules = list(rules)
    if rng.random() < 0.6:
        rules.append(mw.Caliper("x", rng.choice([0.5, 1.0]), scale="raw"))
    if rng.random() < 0.3:
        rules.append(mw.Exact("g"))
    size = int(rng.integers(1, most + 1))
    penalty = rng.choice([0.51, 1.03, 3.1, 1e9])
    options = [{}, {"n_pairs": size}, {"penalty": penalty}, {"penalty": penalty, "min_pairs": size}]
    return mw.OptimalSubset(
        distance, rules, ratio=int(rng.integers(2, 4)), **options[rng.integers(4)]
    )


def distances(design, frame):
    treated, controls = frame[frame["z"] == 1], frame[frame["z"] == 0]
    gaps = {
        name: np.abs(treated[name].to_numpy()[:, None] - controls[name].to_numpy())
        for name in "xyg"
    }
    costs = gaps["x"] if design.distance == SCORE else np.hypot(gaps["x"], gaps["y"])
    for rule in design.constraints:
        allowed = gaps["g"] == 0 if isinstance(rule, mw.Exact) else gaps[rule.on] <= rule.width
        costs = np.where(allowed, costs, np.inf)
    return costs


def best_of_sizes(design, least_costs, treated):
    """Return the best size and objective, given the least distance at each possible size."""
    allowed = {
        size: cost + (design.penalty or 0) * (treated - size)
        for size, cost in least_costs.items()
        if size >= design.min_pairs and design.n_pairs in (None, size)
    }
    if not allowed:
        return None
    size = min(allowed, key=allowed.get) if design.penalty else max(allowed)
    return (size, allowed[size]) if size else None


def brute_force(costs, sizes):
    """Return the least distance for each number of sets and of controls."""
    states = {(0, frozenset()): 0.0}
    for row in costs:
        for (sets, used), cost in list(states.items()):
            free = [j for j in np.flatnonzero(row < np.inf) if j not in used]
            for size in sizes:
                for taken in itertools.combinations(free, size):
                    key = sets + 1, used.union(taken)
                    states[key] = min(states.get(key, np.inf), cost + row[list(taken)].sum())
    least = {}
    for (sets, used), cost in states.items():
        least[sets, len(used)] = min(least.get((sets, len(used)), np.inf), cost)
    return least


def by_program(design, frame):
    """Return the best size and objective, or None if there is no match."""
    costs = distances(design, frame)
    (t, c), (rows, columns) = costs.shape, np.nonzero(costs < np.inf)
    arcs = np.arange(len(rows))
    of_treated = sparse.coo_array((np.ones(len(arcs)), (rows, arcs)), (t, len(arcs)))
    of_control = sparse.coo_array((np.ones(len(arcs)), (columns, arcs)), (c, len(arcs) + t))
    is_set = np.r_[np.zeros(len(arcs)), np.ones(t)]
    reward = 0 if design.n_pairs else min(design.penalty or 1e3, 1e3)
    found = milp(
        np.r_[costs[rows, columns], np.full(t, -reward)],
        constraints=[
            LinearConstraint(
                sparse.hstack([of_treated, -design.ratio * sparse.eye_array(t)]), 0, 0
            ),
            LinearConstraint(of_control, 0, 1),
            LinearConstraint(is_set, design.n_pairs or design.min_pairs, design.n_pairs or t),
        ],
        integrality=is_set,
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 0},
    )
    if found.x is None:
        return None
    size = round(found.x @ is_set)
    return best_of_sizes(design, {size: found.fun + reward * size}, t)


def solved(design, frame, **options):
    try:
        return mw.solve(design, mw.Study(frame, "z"), **options)
    except mw.InfeasibleError:
        return None


def assert_optimal(match, best):
    assert (match is None) == (best is None)
    if best is not None:
        assert match.status == "optimal"
        assert match.objective == pytest.approx(best[1], rel=1e-13, abs=1e-5)
        assert match.n_treated == best[0]


def assert_honest(match, best):
    assert (match is None) == (best is None)
    if best is not None and match.bound is not None:
        assert match.bound - 1e-5 <= best[1] <= match.objective + 1e-5


@pytest.mark.parametrize("seed", range(60 * SEEDS))
def test_one_score_equals_brute_force(seed, monkeypatch):
    monkeypatch.setattr(alignment, "_BLOCK_CELLS", [5, 1000][seed % 2])
    rng = np.random.default_rng(seed)
    frame, design = random_frame(rng, 5, 8), random_design(rng, SCORE, 3)
    least = brute_force(distances(design, frame), [design.ratio])
    best = best_of_sizes(design, {sets: cost for (sets, _), cost in least.items()}, 5)
    match = solved(design, frame, seed=seed)
    assert_optimal(match, best)
    assert match is None or ALIGNED in match.route


@pytest.mark.parametrize("seed", range(20 * SEEDS))
def test_a_variable_ratio_on_one_score_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    frame = random_frame(rng, 4, 9)
    design = mw.OptimalSubset(SCORE, [mw.Caliper("x", 0.7, scale="raw")], ratio=(2, 3 + seed % 2))
    least = brute_force(distances(design, frame), range(2, design.ratio[1] + 1))
    match, counts = solved(design, frame), max(least)
    assert_optimal(match, (counts[0], least[counts]) if counts[0] else None)
    assert match is None or (match.n_control == counts[1] and ALIGNED in match.route)


@pytest.mark.parametrize("seed", range(12 * SEEDS))
def test_one_score_equals_the_integer_program(seed):
    rng = np.random.default_rng(seed)
    frame, design = random_frame(rng, 12, 22), random_design(rng, SCORE, 7)
    assert_optimal(solved(design, frame), by_program(design, frame))


@pytest.mark.parametrize("seed", range(30 * SEEDS))
def test_the_band_has_a_true_bound_and_a_gap_of_zero_gives_the_optimum(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    frame, design = random_frame(rng, 150, 300), random_design(rng, SCORE, 90)
    exact = solved(design, frame)
    best = None if exact is None else (exact.n_treated, exact.objective)
    monkeypatch.setattr(thresholds, "ALIGNMENT_CELLS", 0)
    monkeypatch.setattr(one_score, "_FIRST_BAND", 1)
    match = solved(design, frame)
    assert_honest(match, best)
    assert match is None or match.bound is not None
    assert match is None or design.penalty or match.n_treated == best[0]
    assert_optimal(solved(design, frame, gap=0), best)


@pytest.mark.parametrize("seed", sorted({25, *range(18 * SEEDS)}))  # 25 has a huge penalty
def test_the_search_has_a_true_bound_and_a_gap_of_zero_gives_the_optimum(seed, monkeypatch):
    monkeypatch.setattr(thresholds, "GENERAL_PROGRAM_CELLS", 0)
    monkeypatch.setattr(thresholds, "WHOLE_SETS_PROOF_CELLS", 0)
    rng = np.random.default_rng(seed)
    rules = [mw.Caliper("y", 1.5, scale="raw")] if seed % 3 == 0 else []
    frame, design = random_frame(rng, 12, 20), random_design(rng, PLANE, 6, rules)
    best, match = by_program(design, frame), solved(design, frame)
    assert_honest(match, best)
    if best is not None and not design.penalty:
        assert match.n_treated == best[0] or (rules and match.bound is None)
    if seed % 6 == 1:
        assert_optimal(solved(design, frame, gap=0), best)


def test_the_search_is_close_to_its_bound_whatever_the_row_order(monkeypatch):
    monkeypatch.setattr(thresholds, "WHOLE_SETS_PROOF_CELLS", 0)
    rng = np.random.default_rng(1)
    frame = random_frame(rng, 350, 600).rename_axis("id").reset_index()
    frame[list("abcdef")] = rng.normal(size=(len(frame), 6))
    design = mw.OptimalSubset(mw.Euclidean(list("abcdefxy")), [mw.Caliper("x", 0.2)], ratio=2)
    match, again = (
        mw.solve(design, mw.Study(rows, "z", id="id")) for rows in (frame, frame.sample(frac=1))
    )
    assert SEARCHED in match.route and match.gap < 0.01
    assert (
        match.n_treated
        == solved(mw.OptimalSubset(SCORE, design.constraints, ratio=2), frame).n_treated
    )
    pd.testing.assert_frame_equal(match.pairs, again.pairs)


@pytest.mark.parametrize("options", [{}, {"n_pairs": 10}])
def test_the_seed_and_not_the_score_settles_ties(options):
    """At each of 20 scores, two treated units compete for the same two controls."""
    frame = pd.DataFrame({"z": [1, 1, 0, 0] * 20, "x": np.repeat(np.arange(20.0), 4)})
    design = mw.OptimalSubset(SCORE, ratio=2, **options)
    kept = np.concatenate(
        [
            solved(design, frame, seed=seed).matched_data().query("z == 1").index
            for seed in range(30)
        ]
    )
    assert abs((kept < 40).mean() - 0.5) < 0.1 and abs((kept % 4 == 0).mean() - 0.5) < 0.1


@pytest.mark.parametrize("distance", [SCORE, PLANE])
@pytest.mark.parametrize("ratio", [2, (2, 3)])
def test_a_run_that_is_stopped_at_once_has_the_most_sets(distance, ratio):
    frame = random_frame(np.random.default_rng(1), 350, 600)
    frame["x"] += 0.1 * frame["y"]
    rules = [mw.Caliper("x", 0.2)]
    match = solved(mw.OptimalSubset(distance, rules, ratio=ratio), frame, time_limit=1e-9)
    assert match.status == "feasible"
    assert match.n_treated == solved(mw.OptimalSubset(SCORE, rules, ratio=2), frame).n_treated


@pytest.mark.parametrize("seed", range(8 * SEEDS))
def test_identical_units_are_merged_and_the_bound_is_true(seed, monkeypatch):
    monkeypatch.setattr(thresholds, "GENERAL_PROGRAM_CELLS", 0)
    monkeypatch.setattr(thresholds, "WHOLE_SETS_PROOF_CELLS", 0)
    rng = np.random.default_rng(seed)
    frame = random_frame(rng, 18, 26)
    frame = frame.assign(x=(frame["x"] > 0.5) * 1.0, y=(frame["y"] > 0) * 1.0, g=frame["x"] > 1)
    frame["g"] = frame["g"].astype(int)
    design = random_design(rng, PLANE, 8)
    assert_honest(solved(design, frame), by_program(design, frame))
