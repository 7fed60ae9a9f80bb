import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import matchwright as mw
from matchwright.cli import main
from matchwright.engine.checking import faults_of

NEAR, SUPPORT = mw.Euclidean(["x", "y"]), mw.CommonSupport(["x", "g"])
MEANS = mw.MeanBalance(["x", "y"], 0.05, scale="raw")
DESIGNS = {
    "largest": lambda more: mw.Cardinality([MEANS, *more]),
    "free sizes": lambda more: mw.Cardinality([MEANS, *more], ratio=None),
    "caliper": lambda more: mw.Cardinality([MEANS, mw.Caliper("x", 0.5, "raw"), *more]),
    "closest": lambda more: mw.Cardinality([MEANS, *more], NEAR, prefer="distance"),
    "optimal": lambda more: mw.OptimalMatch(NEAR, more),
    "variable": lambda more: mw.OptimalMatch(NEAR, more, ratio=(1, 3)),
    "balanced": lambda more: mw.OptimalMatch(NEAR, [mw.MeanBalance("y", 0.05, "raw"), *more]),
    "subset": lambda more: mw.OptimalSubset(NEAR, more, penalty=0.4),
    "quantile": lambda more: mw.OptimalSubset(NEAR, more, penalty=mw.Quantile(0.1)),
    "full": lambda more: mw.FullMatch(NEAR, more, estimand="ATE"),
    "controls": lambda more: mw.FullMatch(NEAR, more, estimand="ATC"),
    "neighbours": lambda more: mw.NearestNeighbors(NEAR, 2, "ATE", more),
    "refined": lambda more: mw.RefinedBalance(NEAR, ["g"], more),
}


def shifted(seed, n=80):
    rng = np.random.default_rng(seed)
    z = np.arange(n) % 4 == 0
    frame = pd.DataFrame({"z": z * 1, "x": rng.normal(size=n) + z, "y": rng.normal(size=n)})
    return frame.assign(g=np.where(z, rng.choice([*"aabbc"], n), rng.choice([*"aabbd"], n)))


def supported(frame):
    """The rows within every group's range of x, and of a category that every group has."""
    ranges = frame.groupby("z").x.agg(["min", "max"])
    shared = frame.groupby("g").z.transform("nunique") == frame.z.nunique()
    return frame[frame.x.between(ranges["min"].max(), ranges["max"].min()) & shared]


@pytest.mark.parametrize("name", DESIGNS)
def test_it_equals_matching_the_trimmed_table(name):
    frame = shifted(0)
    kept = supported(frame)
    match = mw.solve(DESIGNS[name]([SUPPORT]), mw.Study(frame, "z"))
    assert match.objective == approx(mw.solve(DESIGNS[name]([]), mw.Study(kept, "z")).objective)
    assert match.matched_data().index.isin(kept.index).all()
    treated, controls = 20 - kept.z.sum(), 60 - (1 - kept.z).sum()
    assert f"left out {treated} of 20 treated units and {controls} of 60 control" in match.notes[0]
    assert not any("no set" in note or "no allowed" in note for note in match.notes)


@pytest.mark.parametrize("name", ["largest", "caliper", "optimal", "balanced"])
def test_a_compiled_program_leaves_them_out(name):
    study, design = mw.Study(shifted(1), "z"), DESIGNS[name]([SUPPORT])
    compiled = mw.compile(design, study)
    problem = compiled.problem
    program = problem if isinstance(problem, mw.solvers.LinearProgram) else problem.to_program()
    matched = compiled.decode(mw.solvers.get_backend("highs").solve(program).x)
    assert np.isin(matched.items, supported(shifted(1)).index).all()
    assert len(matched.treated) == mw.solve(design, study).n_treated


def test_several_groups_share_one_range():
    frame = shifted(2, 120)
    frame["z"] += 2 * (np.arange(120) % 4 == 1)
    match = mw.solve(mw.Cardinality([SUPPORT]), mw.Study(frame, "z", groups=[0, 1, 2]))
    kept = supported(frame)
    assert match.objective == kept.z.value_counts().min()
    assert match.matched_data().index.isin(kept.index).all()
    assert f"{30 - (kept.z == 2).sum()} of 30 units of group '2'" in match.notes[0]


@pytest.mark.parametrize("units", ["largest", "subset", "full", "overall"])
def test_within_a_multilevel_design_even_if_a_cluster_loses_every_unit(units):
    frame = shifted(3, 160).assign(school=np.arange(160) % 8)
    frame.loc[frame.school == 1, "x"] -= 20

    def design(more):
        if units == "overall":
            return mw.Multilevel(mw.Cardinality(more), mw.Cardinality([]), overall=[MEANS])
        if units == "largest":
            return mw.Multilevel(DESIGNS[units](more), mw.Cardinality([]))
        inner = mw.FullMatch(NEAR, more) if units == "full" else DESIGNS[units](more)
        return mw.Multilevel(inner, mw.OptimalMatch(None), score="distance")

    match = mw.solve(design([SUPPORT]), mw.Study(frame, "z", cluster="school"))
    trimmed = mw.solve(design([]), mw.Study(supported(frame), "z", cluster="school"))
    assert match.objective == approx(trimmed.objective)
    assert match.matched_data().index.isin(supported(frame).index).all()


def test_clusters_can_be_left_out():
    frame = shifted(4, 160).assign(school=np.arange(160) % 16)
    frame["size_of_town"] = frame.school.replace(12, 99)
    clusters = mw.OptimalMatch(None, [mw.CommonSupport("size_of_town")])
    design = mw.Multilevel(mw.Cardinality([]), clusters)
    match = mw.solve(design, mw.Study(frame, "z", cluster="school"))
    assert sorted(match.cluster_pairs.treated) == [4, 8]
    assert "2 of 4 treated clusters" in match.notes[0]


@pytest.mark.parametrize("classifier", [False, True])
def test_on_a_propensity_score(classifier):
    from sklearn.linear_model import LogisticRegression

    from matchwright.engine.model.scores import crossed_logits

    frame, model = shifted(5), LogisticRegression() if classifier else None
    score, study = mw.Propensity(["x", "y"], model), mw.Study(frame, "z")
    match = mw.solve(mw.FullMatch(score, [mw.CommonSupport(score)]), study, seed=3)
    level = study.level()
    logits = crossed_logits(level, ["x", "y"], model, 3) if classifier else score.logits(level)
    kept = supported(frame.assign(x=logits.values, g="a"))
    assert list(match.matched_data().index) == list(kept.index)
    assert f"{20 - kept.z.sum()} of 20 treated units and {60 - (1 - kept.z).sum()}" in repr(match)


def test_an_imputed_value_neither_sets_a_range_nor_is_judged_by_one():
    frame = pd.DataFrame({"z": [1, 1, 1, 0, 0, 0, 0, 0], "x": [8, 9, None, 0, 1, 7, 8.5, None]})
    design = mw.FullMatch(mw.Euclidean("x"), [mw.CommonSupport("x")])
    match = mw.solve(design, mw.Study(frame, "z", missing="impute"))
    assert list(match.matched_data().index) == [0, 2, 6, 7]


def test_the_check_finds_a_unit_outside_the_range():
    level = mw.Study(shifted(6), "z").level()
    treated = np.flatnonzero(level.treated)
    model = mw.Model(mw.OptimalSubset(NEAR, [SUPPORT]), level)
    faults = " ".join(faults_of(model, (mw.Matched.of_pairs(treated, treated + 1),)))
    assert "outside the control group's range of 'g'" in faults


def test_explain_names_the_column_with_no_common_range():
    frame = shifted(7).assign(x=lambda d: d.x + 20 * d.z)
    with pytest.raises(mw.InfeasibleError, match="no range in common"):
        mw.solve(mw.Cardinality([SUPPORT]), mw.Study(frame, "z"))
    assert mw.explain(mw.Cardinality([SUPPORT]), mw.Study(frame, "z")).conflict == [
        "CommonSupport(x)"
    ]


def test_it_is_refused_where_it_has_no_meaning():
    with pytest.raises(mw.SpecError, match="no treatment groups"):
        mw.Pairing(NEAR, [SUPPORT])
    with pytest.raises(mw.SpecError, match="whole clusters"):
        mw.Multilevel(mw.Cardinality([SUPPORT]), mw.Cardinality([]), pair_units=False)
    with pytest.raises(mw.SpecError, match="has no range"):
        mw.CommonSupport(NEAR)
    design = mw.RiskSetMatch(mw.Euclidean("educ"), [mw.CommonSupport("educ")])
    with pytest.raises(mw.SpecError, match="by their future"):
        mw.solve(design, mw.instances.load("marriage")[0])


def test_design_files_saved_matches_and_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shifted(8).to_csv("data.csv", index=False)
    (tmp_path / "design.toml").write_text(
        """
        format = 1
        [design]
        type = "FullMatch"
        distance = { type = "Euclidean", columns = ["x", "y"] }
        constraints = [{ type = "CommonSupport", on = { type = "Propensity", columns = ["x"] } }]
        """
    )
    command = "solve data.csv --treatment z --design design.toml --common-support g --json"
    assert main([*command.split(), "--save", "match.zip"]) == 0
    assert json.loads(capsys.readouterr().out)["n_treated"] == supported(shifted(8)).z.sum()
    loaded = mw.load("match.zip")
    assert loaded.formulation.constraints == (
        mw.CommonSupport(mw.Propensity("x")),
        mw.CommonSupport("g"),
    )
    assert "propensity score left out" in loaded.notes[0]
