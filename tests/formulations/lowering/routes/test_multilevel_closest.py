"""Multilevel matching with flows at one level or both."""

import dataclasses
import itertools

import numpy as np
import pytest

import matchwright as mw
from support import SEEDS, oracle, pair_oracle, problems
from support.pair_oracle import DISTANCE


@pytest.mark.parametrize("seed", range(60 * SEEDS))
def test_multilevel_scores_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    frame = problems.clustered(rng, 3, 4, sizes=(2, 4))
    units = pair_oracle.random_design(rng, side=seed % 2, full=False)
    clusters = [
        mw.OptimalMatch(None),
        mw.OptimalSubset(DISTANCE, mw.Caliper("s", 1.0)),
        mw.OptimalSubset(None, mw.MeanBalance("s", 0.5), n_pairs=2),
        mw.RefinedBalance(None, "region", n_pairs=2),
    ][seed % 4]
    score, pair_units = [None, "distance"][seed % 3 == 0], seed % 5 > 0
    z, x = frame["z"] == 1, oracle.expand(frame, units.covariates)
    x = (x / np.sqrt((x[z].var() + x[~z].var()) / 2)).to_numpy()
    scores = np.full((7, 7), np.inf)
    for a, b in itertools.product(range(3), range(3, 7)):
        rows = [np.flatnonzero(frame["school"] == school) for school in (a, b)]
        found = pair_oracle.best(units, frame, np.concatenate(rows))
        if found is None and (pair_units or score or units.constraints):
            continue
        t, c = found[1:] if pair_units else rows
        size = len(set(t)) if pair_units else 2 / (1 / len(t) + 1 / len(c))
        default = len(x) - size + 10 * len(x) * (np.abs(x[t].mean(0) - x[c].mean(0)) > 0.2).sum()
        scores[a, b] = found[0][-1] if score else default
    table = oracle.cluster_table(frame, "school")
    best = pair_oracle.best(clusters, table, extra=scores)
    design, study = (
        mw.Multilevel(units, clusters, pair_units, score=score),
        mw.Study(frame, "z", cluster="school"),
    )
    if best is None:
        with pytest.raises(mw.InfeasibleError):
            mw.solve(design, study, gap=0)
        return
    match = mw.solve(design, study, gap=0)
    chosen = match.cluster_pairs
    assert pair_oracle.ranking(clusters, table, extra=scores)(
        chosen["treated"], chosen["control"]
    ) == pytest.approx(best[0])
    assert match.status == "optimal" and match.objective == pytest.approx(best[0][-1])
    myopic = mw.solve(dataclasses.replace(design, strategy="myopic"), study, gap=0)
    assert myopic.objective >= myopic.bound == pytest.approx(match.objective)


def test_flow_units_under_a_cardinality_of_clusters(schools):
    """Without balance constraints, the most pairs within a caliper is a cardinality match."""
    study, clusters = (
        mw.Study(schools, "z", cluster="school"),
        mw.Cardinality(mw.MeanBalance("s", 0.2)),
    )
    kinds = (mw.OptimalSubset(DISTANCE, mw.Caliper("x", 0.2)), mw.Cardinality(mw.Caliper("x", 0.2)))
    flow, program = (mw.solve(mw.Multilevel(units, clusters), study, gap=0) for units in kinds)
    assert flow.objective == flow.bound == program.objective


def test_a_users_score_over_cardinality_units_gives_algorithm_1(schools, multilevel):
    study = mw.Study(schools, "z", cluster="school")

    def score(pair):
        assert set(pair.treated["school"]) == {pair.treated_cluster} and pair.smd.abs().max() <= 0.1
        return 100 - pair.n_pairs

    clusters = mw.OptimalSubset(None, multilevel.clusters.constraints, penalty=100)
    scored = mw.solve(mw.Multilevel(multilevel.units, clusters, score=score), study, gap=0)
    assert scored.n_treated == mw.solve(multilevel, study, gap=0).objective
    with pytest.raises(mw.SpecError, match="score gave nan"):
        mw.solve(mw.Multilevel(multilevel.units, clusters, score=lambda pair: np.nan), study)


def test_three_levels_of_flows(schools):
    frame = schools.assign(district=schools["school"] // 3)
    inner = mw.Multilevel(mw.OptimalSubset(DISTANCE), mw.OptimalMatch(None), score="distance")
    design = mw.Multilevel(inner, mw.OptimalMatch(None), score="distance")
    match = mw.solve(design, mw.Study(frame, "z", cluster=["district", "school"]))

    def within(a, b):
        return mw.solve(
            inner, mw.Study(frame[frame["district"].isin([a, b])], "z", cluster="school")
        ).objective

    best = min(within(0, a) + within(1, b) for a, b in itertools.permutations([2, 3, 4], 2))
    assert match.objective == pytest.approx(best) == match.total_distance


def test_another_cluster_design_reuses_the_unit_results(schools, multilevel, monkeypatch):
    from matchwright.formulations.lowering.routes import flows
    from matchwright.solvers.selection.items import ItemSearch

    study, flow = mw.Study(schools, "z", cluster="school"), mw.OptimalSubset(DISTANCE, penalty=1)
    designs = [multilevel, mw.Multilevel(flow, mw.RefinedBalance(None, mw.Bins("s", 2)))]
    fresh = [mw.solve(design, mw.Study(schools, "z", cluster="school")) for design in designs]
    mw.solve(mw.Multilevel(flow, mw.OptimalMatch(None)), study)
    mw.solve(dataclasses.replace(multilevel, cluster_bonus=9), study, gap=0)
    mw.solve(multilevel, study)
    monkeypatch.setattr(flows, "assign", None)
    monkeypatch.setattr(ItemSearch, "improve", None)
    for design, match in zip(designs, fresh, strict=True):
        assert mw.solve(design, study).pairs.equals(match.pairs)
