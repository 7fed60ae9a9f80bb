"""Values from optmatch, matchMulti and scipy, on every backend that can take the problem."""

import pytest

import matchwright as mw
from matchwright.solvers import available_backends
from support import data_file

COLUMNS = ["age", "educ", "race", "married", "nodegree", "re74", "re75"]
PLAIN = mw.Mahalanobis(COLUMNS)
ROBUST = mw.Mahalanobis([*COLUMNS[:2], "hispan", "white", *COLUMNS[3:]], robust=True, squared=True)
CASES = {
    "pairs (optmatch)": (mw.OptimalMatch(PLAIN), 185, 304.0422491),
    "ratio 2 (optmatch)": (mw.OptimalMatch(PLAIN, ratio=2), 185, 846.9702664),
    "full (optmatch)": (mw.FullMatch(PLAIN), 185, 704.5743502),
    "robust (matchMulti)": (mw.OptimalMatch(ROBUST), 185, 541.6134738),
    "penalty 1 (scipy)": (mw.OptimalSubset(PLAIN, penalty=1), 82, 31.248216216),
    "penalty 2 (scipy)": (mw.OptimalSubset(PLAIN, penalty=2), 99, 55.893689443),
    "120 pairs (scipy)": (mw.OptimalSubset(PLAIN, n_pairs=120), 120, 109.245189073),
    "refined (LPs)": (
        mw.RefinedBalance(PLAIN, ["race", "married", "nodegree"]),
        185,
        304.348094525,
    ),
}


@pytest.mark.parametrize("solver", ["auto", *available_backends()])
@pytest.mark.parametrize("case", CASES)
def test_lalonde(lalonde, case, solver):
    design, treated, distance = CASES[case]
    race = lalonde.data["race"]
    study = mw.Study(lalonde.data.assign(hispan=race == "hispan", white=race == "white"), "treat")
    if solver == "scipy" and isinstance(design, mw.FullMatch | mw.RefinedBalance):
        with pytest.raises(mw.SpecError, match=r"network flow.*'ortools'"):
            mw.solve(design, study, solver=solver)
        return
    match = mw.solve(design, study, solver=solver)
    assert (match.status, match.n_treated) == ("optimal", treated) and solver in (
        "auto",
        match.solver,
    )
    assert match.total_distance == pytest.approx(distance, rel=1e-8)
    assert match.imbalance == ([138, 138, 148] if "refined" in case else None)


@pytest.mark.parametrize("solver", ["auto", "native", "ortools", "scipy", "highs"])
@pytest.mark.parametrize(
    ("name", "roles", "total"),
    [("nsw_cps", ["treat", "re78"], 77.882), ("rhc", ["RHC", "survival"], 15511.895)],
)
def test_larger_studies(name, roles, total, solver):
    study = mw.Study(data_file(name), roles[0])
    design = mw.OptimalMatch(mw.Mahalanobis(study.data.columns.drop(roles)))
    assert mw.solve(design, study, solver=solver).objective == pytest.approx(total, abs=5e-4)
