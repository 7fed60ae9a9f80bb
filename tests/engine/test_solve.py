import os
import signal
import threading

import numpy as np
import pandas as pd
import pytest

import matchwright as mw
from matchwright.engine.checking import verify
from matchwright.engine.match.matched import Matched, Result
from matchwright.solvers import Solution, get_backend
from support import problems


def test_neither_row_order_nor_workers_matter(multilevel, design):
    frame = problems.clustered(np.random.default_rng(5), 12, 20, sizes=(15, 40))
    frame["id"] = [f"u{k}" for k in frame.index]
    shuffled = frame.sample(frac=1, random_state=1).reset_index(drop=True)
    for formulation in (multilevel, design):
        first, second = (
            mw.solve(formulation, mw.Study(data, "z", cluster="school", id="id"), workers=workers)
            for data, workers in ((frame, 1), (shuffled, 3))
        )
        pd.testing.assert_frame_equal(first.pairs, second.pairs, check_exact=True)
        assert first.bound == second.bound


def test_columns_outside_the_design_are_not_read(frame, design):
    plain = mw.solve(design, mw.Study(frame, "z"))
    assert mw.solve(design, mw.Study(frame.assign(w=np.nan), "z")).pairs.equals(plain.pairs)
    assert "w" not in plain.balance().index


def test_progress_shows_a_rising_match_under_a_falling_bound():
    study, design = mw.instances.load("hsb")
    states = []
    match = mw.solve(design, study, gap=0.1, progress=states.append)
    found = [s.objective for s in states if s.objective]
    bounds = [s.bound for s in states if s.bound]
    assert (
        found == sorted(found) and bounds == sorted(bounds, reverse=True) and len(set(bounds)) > 2
    )
    assert (found[-1], bounds[-1]) == (match.objective, match.bound) and match.gap <= 0.1


def test_the_bar_goes_to_standard_error(frame, design, capsys):
    match = mw.solve(design, mw.Study(frame, "z"), progress=True)
    printed = capsys.readouterr()
    assert not printed.out and f"objective {match.objective}, bound {match.bound}" in printed.err


def test_a_time_limit_gives_the_best_match_so_far():
    study, design = mw.instances.load("hsb")
    match = mw.solve(design, study, time_limit=3)
    assert match.status == "feasible" and match.bound >= 614 and "time limit" in match.notes[0]


def test_no_match_in_time_is_not_infeasibility(frame, design):
    with pytest.raises(mw.SolverError, match="time_limit"):
        mw.solve(design, mw.Study(frame, "z"), time_limit=1e-9)


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send itself SIGINT")
def test_ctrl_c_gives_the_best_match_and_leaves_no_worker():
    study, design = mw.instances.load("hsb")
    threads, sent = set(threading.enumerate()), []
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)

    def interrupt(state):
        if state.objective and not sent:
            sent.append(state.objective)
            os.kill(os.getpid(), signal.SIGINT)

    try:
        match = mw.solve(design, study, gap=0, workers=2, progress=interrupt)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert match.status == "feasible" and match.objective >= sent[0]
    assert "interrupted" in match.notes[0] and set(threading.enumerate()) == threads


class Recording:
    name = "recording"
    capabilities = get_backend("highs").capabilities

    def __init__(self, lie=False):
        self.calls, self.lie = 0, lie

    def solve(self, problem, limits=None):
        self.calls += 1
        if self.lie:
            return Solution("feasible", problem.upper, float(problem.cost @ problem.upper))
        return get_backend("highs").solve(problem, limits)


@pytest.mark.parametrize("lie", [False, True])
def test_a_given_backend_runs_and_is_not_trusted(frame, design, lie):
    backend = Recording(lie)
    match = mw.solve(design, mw.Study(frame, "z"), solver=backend)
    assert backend.calls and match.solver == "recording"
    assert match.balance()["smd_after"].abs().max() <= 0.05


@pytest.mark.parametrize(
    "rule",
    [
        mw.MeanBalance("x", 0.01),
        mw.MeanBalance("x", 0.01, target="all", weights="w"),
        mw.FineBalance("g"),
        mw.StrengthK(["g", "h"], 2),
        mw.KSBalance("x", 0.02),
        mw.KSBalance("x", 0.02, grid=None),
        mw.Exact("g"),
    ],
    ids=repr,
)
def test_a_match_that_breaks_a_constraint_is_withheld(frame, rule, monkeypatch):
    monkeypatch.setattr(type(rule), "apply", lambda *_: None)
    monkeypatch.setattr(type(rule), "exact", ())
    frame.loc[frame["z"] == 1, "g"] = "a"
    with pytest.raises(mw.SolverError, match="fails its check"):
        mw.solve(mw.Cardinality(rule, prefer=None), mw.Study(frame, "z"))


@pytest.mark.parametrize(
    ("treated", "control", "fault"),
    [
        ([0, 1], [40, 40], "exactly once"),
        ([0, 0], [40, 41], "1 control"),
        ([0, 40], [1, 41], "join"),
    ],
)
def test_malformed_pairs_are_withheld(frame, treated, control, fault):
    result = Result((Matched.of_pairs(treated, control),), 2, 2)
    with pytest.raises(mw.SolverError, match=fault):
        verify(mw.Model(mw.Cardinality([]), mw.Study(frame, "z").level()), result)


def test_unit_constraints_are_checked_within_each_cluster_pair():
    """Balanced overall, but in neither pair."""
    frame = pd.DataFrame({"school": range(4), "z": [1, 1, 0, 0], "x": [0, 1, 1, 0]})
    design = mw.Multilevel(mw.Cardinality(mw.MeanBalance("x")), mw.Cardinality([]))
    level = mw.Study(frame, "z", cluster="school").level("cluster")
    straight, crossed = Matched.of_pairs([0, 1], [2, 3]), Matched.of_pairs([0, 1], [3, 2])
    verify(mw.Model(design, level), Result((crossed, crossed), 2, 2))
    with pytest.raises(mw.SolverError, match="in school 0 and 2, the mean of 'x'"):
        verify(mw.Model(design, level), Result((straight, straight), 2, 2))
    with pytest.raises(mw.SolverError, match="outside their pair"):
        verify(mw.Model(design, level), Result((straight, crossed), 2, 2))


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "higs"},
        {"time_limit": 0},
        {"gap": -1},
        {"seed": 0.5},
        {"workers": 0},
        {"progress": 3},
    ],
    ids=str,
)
def test_bad_options(frame, design, options):
    with pytest.raises(mw.SpecError, match=next(iter(options))):
        mw.solve(design, mw.Study(frame, "z"), **options)


def test_progress_names_each_phase():
    study, design = mw.instances.load("lalonde")
    seen = []
    mw.solve(design, study, progress=lambda state: seen.append(state.phase))
    phases = [phase for phase in dict.fromkeys(seen) if phase != "compiling"]
    assert phases == ["searching", "balancing", "pairing", "checking"]
