"""On small random problems, the optimum is that of exhaustive search."""

import itertools

import numpy as np
import pytest

import matchwright as mw
from support import SEEDS, oracle, problems


def agrees(design, frame, levels=(), **options):
    """Solve exactly and by default; return the exact match, or None if there is none."""
    study = mw.Study(frame, "z", cluster=list(levels))
    best = oracle.optimum(design, frame, levels)
    if best == 0:
        with pytest.raises(mw.InfeasibleError):
            mw.solve(design, study, gap=0, **options)
        return None
    exact = mw.solve(design, study, gap=0, **options)
    assert exact.status == "optimal"
    assert exact.objective == exact.bound == pytest.approx(best)
    default = mw.solve(design, study, **options)
    assert default.objective - 1e-9 <= best <= default.bound + 1e-9
    return exact


@pytest.mark.parametrize("seed", range(150 * SEEDS))
def test_cardinality(seed):
    rng = np.random.default_rng(seed)
    ratio = [1, 1, 2, 3, None][seed % 5]
    frame = problems.units(rng, int(rng.integers(3, 7)), int(rng.integers(4, 10)))
    design = mw.Cardinality(problems.constraints(rng, ratio), ratio=ratio)
    match = agrees(design, frame, solver="highs" if seed % 7 == 0 else "auto")
    assert match is None or oracle.holds(design, frame, match.matched_data().index)


@pytest.mark.parametrize("seed", range(30 * SEEDS))
def test_forbidden_pairs_and_least_distance(seed):
    rng = np.random.default_rng(seed)
    ratio = 1 + seed % 2
    frame = problems.units(rng, 4, 6)
    distance = np.where(rng.random((4, 6)) < 0.55, np.inf, rng.random((4, 6)))
    design = mw.Cardinality([mw.MeanBalance("x", 0.4)], mw.Precomputed(distance), ratio)

    def least(t, c):
        orders = itertools.permutations(c - 4)
        return min(distance[np.repeat(t, ratio), list(order)].sum() for order in orders)

    sizes = [len(t) for t, c in oracle.feasible_samples(design, frame) if least(t, c) < np.inf]
    if not sizes:
        with pytest.raises(mw.InfeasibleError):
            mw.solve(design, mw.Study(frame, "z"), gap=0)
        return
    match = mw.solve(design, mw.Study(frame, "z"), gap=0)
    assert match.objective == match.bound == max(sizes)
    chosen = np.unique(match.pairs["treated"]), match.pairs["control"].to_numpy()
    assert match.total_distance == pytest.approx(least(*chosen))


@pytest.mark.parametrize("seed", range(60 * SEEDS))
def test_two_levels(seed):
    rng = np.random.default_rng(seed)
    ratio = [1, 1, 1, 2, None][seed % 5]
    frame = problems.clustered(rng, 3, int(rng.integers(2, 5)), sizes=(2, 6))
    design = mw.Multilevel(
        mw.Cardinality(problems.constraints(rng, ratio)[:2], ratio=ratio),
        mw.Cardinality(problems.cluster_constraints(rng)),
        cluster_bonus=[0, 0, 2, 0.5, np.pi][int(rng.integers(5))],
    )
    match = agrees(design, frame, ["school"], solver="highs" if seed % 7 == 0 else "auto")
    if match is not None:
        data = match.matched_data()
        assert oracle.holds(design.clusters, oracle.cluster_table(frame, "school"), data["school"])
        for _, pair in data.groupby("cluster_pair"):
            assert oracle.holds(design.units, frame, pair.index)


@pytest.mark.parametrize("seed", range(12 * SEEDS))
def test_three_levels(seed):
    rng = np.random.default_rng(seed)
    frame = problems.clustered(rng, 5, 6, sizes=(2, 5))
    frame["district"] = frame["school"].map(dict(enumerate([0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 4])))
    frame["d"] = frame["district"].map(dict(enumerate(rng.normal(size=5))))
    inner = mw.Multilevel(
        mw.Cardinality([mw.MeanBalance(["x", "y"], 0.4)]),
        mw.Cardinality(problems.cluster_constraints(rng)),
        cluster_bonus=[0, 0.5][seed % 2],
    )
    design = mw.Multilevel(
        inner, mw.Cardinality([mw.MeanBalance("d", 0.8)]), cluster_bonus=[0, 1, 0.3][seed % 3]
    )
    agrees(design, frame, ["district", "school"])


@pytest.mark.parametrize("seed", range(25 * SEEDS))
def test_myopic_is_valid_and_bounded_by_the_dynamic_optimum(seed):
    rng = np.random.default_rng(seed)
    frame = problems.clustered(rng, 3, 4)
    parts = (
        mw.Cardinality([mw.MeanBalance(["x", "y"], 0.3)]),
        mw.Cardinality(problems.cluster_constraints(rng)),
    )
    best = oracle.optimum(mw.Multilevel(*parts), frame, ["school"])
    myopic, study = mw.Multilevel(*parts, strategy="myopic"), mw.Study(frame, "z", cluster="school")
    if best == 0:
        with pytest.raises(mw.InfeasibleError):
            mw.solve(myopic, study, gap=0)
        return
    match = mw.solve(myopic, study, gap=0)
    assert match.objective <= best <= match.bound
    assert (match.cluster_pairs["n_pairs"] > 0).all()
