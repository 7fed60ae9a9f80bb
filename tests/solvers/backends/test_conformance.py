"""The conformance suite: it runs over every backend that is installed, third parties' too."""

import itertools
import subprocess
import sys

import highspy
import numpy as np
import pytest
from scipy.optimize import linprog

import matchwright as mw
from matchwright.cli import main
from matchwright.solvers import (
    FlowNetwork,
    Limits,
    LinearProgram,
    Solution,
    available_backends,
    get_backend,
)
from matchwright.solvers.backends.protocol import Kind

BACKENDS = available_backends()
KNAPSACK = LinearProgram([6, 5, 4], [[4, 3, 3]], row_upper=6, maximize=True)


def able(kind):
    names = [name for name, backend in BACKENDS.items() if backend.capabilities.takes(kind)]
    return pytest.mark.parametrize("backend", [BACKENDS[name] for name in names], ids=names)


def random_network(seed, assignment=False):
    rng = np.random.default_rng(seed)
    if assignment:
        tails, heads = np.nonzero(rng.random((3, 5)) < 0.7)
        tails, heads = np.r_[tails, 3:8], np.r_[heads + 3, [8] * 5]
        capacity, supply = (
            np.r_[[2] * (len(tails) - 5), 1, 1, 1, 2, 2],
            [1, 2, 1, 0, 0, 0, 0, 0, -4],
        )
        lower = np.arange(len(tails)) == len(tails) - 1
    else:
        tails, heads = rng.integers(0, 7, (2, 30))
        capacity, supply, lower = (
            rng.integers(1, 4, 30),
            [3, 1, 0, 0, 0, -2, -2],
            rng.random(30) < 0.1,
        )
    return FlowNetwork(tails, heads, rng.normal(1, 1, len(tails)), capacity, supply, lower)


def check_network(backend, network):
    program = network.to_program()
    bounds = np.c_[program.lower, program.upper]
    expected = linprog(program.cost, A_eq=program.matrix, b_eq=network.supply, bounds=bounds)
    solution = backend.solve(network)
    assert solution.status == ("optimal" if expected.success else "infeasible")
    if expected.success:
        assert (
            solution.objective == pytest.approx(expected.fun) and network.violation(solution.x) == 0
        )
    if expected.success and backend.capabilities.flow and backend.capabilities.duals:
        assert program.price(solution.duals)[0] == pytest.approx(expected.fun)


def test_the_standard_backends_are_all_here():
    assert {"native", "scipy", "ortools", "networkx", "highs", "scip", "cpsat", "cbc"} <= set(
        BACKENDS
    )


@able(Kind.ASSIGNMENT)
def test_assignments(backend):
    for seed in range(15):
        check_network(backend, random_network(seed, assignment=True))


@able(Kind.FLOW)
def test_networks(backend):
    for seed in range(25):
        check_network(backend, random_network(seed))


@able(Kind.INTEGER)
def test_integer_programs_with_awkward_coefficients(backend):
    points = np.array(list(itertools.product([0, 1], repeat=8)))
    for seed in range(15):
        rng = np.random.default_rng(seed)
        cost, matrix = rng.normal(size=8), rng.normal(size=(3, 8)) * [[1], [1e3], [1 / 3]]
        program = LinearProgram(
            cost, matrix, [-0.5, -900, 0.2], [0.5, np.inf, 0.4], maximize=seed % 2 == 1
        )
        values = [cost @ x for x in points if program.violation(x) == 0]
        solution = backend.solve(program)
        assert solution.status == ("optimal" if values else "infeasible")
        if values:
            best = max(values) if program.maximize else min(values)
            assert solution.objective == pytest.approx(best) == solution.bound
            assert program.violation(solution.x) < 1e-6


@able(Kind.LINEAR)
@pytest.mark.parametrize("sign", [1, -1])
def test_linear_programs(backend, sign):
    program = KNAPSACK.relaxed().replace(cost=sign * KNAPSACK.cost, maximize=sign > 0)
    solution = backend.solve(program)
    assert solution.status == "optimal" and solution.objective == pytest.approx(sign * 9.5)
    if backend.capabilities.duals:
        assert program.price(solution.duals)[0] == pytest.approx(sign * 9.5)
    assert backend.solve(program.replace(matrix=[[4, 3, -3]], upper=np.inf)).status == "unbounded"


@able(Kind.INTEGER)
@pytest.mark.parametrize(
    "limits",
    [Limits(nodes=1), Limits(gap=0.2, nodes=5), Limits(seconds=0.05)],
    ids=["nodes", "gap", "time"],
)
def test_a_limit_is_never_called_a_proof(backend, limits):
    weights = np.random.default_rng(0).integers(100, 1000, (25, 250))
    program = LinearProgram(weights.mean(0), weights, row_upper=weights.sum(1) / 2, maximize=True)
    solution = backend.solve(program, limits)
    assert solution.status in ("feasible", "unknown")
    assert solution.x is None or program.violation(solution.x) < 1e-6
    assert solution.bound is None or solution.bound > 0.49 * program.cost.sum()


@able(Kind.INTEGER)
def test_designs_that_need_an_integer_program(backend, frame, design, schools, multilevel):
    mixed = mw.OptimalMatch(mw.Euclidean("x"), mw.MeanBalance("y", 0.02))
    for formulation, study in [
        (design, mw.Study(frame, "z")),
        (mixed, mw.Study(frame, "z")),
        (multilevel, mw.Study(schools, "z", cluster="school")),
    ]:
        match, best = (mw.solve(formulation, study, solver=s, gap=0) for s in (backend, "auto"))
        assert (match.status, match.solver) == ("optimal", backend.name)
        assert match.objective == pytest.approx(best.objective)


@pytest.mark.parametrize("name", BACKENDS)
def test_what_a_backend_cannot_take_is_refused_with_alternatives(name):
    for problem in (KNAPSACK, KNAPSACK.relaxed(), random_network(0)):
        if BACKENDS[name].capabilities.takes(Kind.of(problem)):
            assert BACKENDS[name].solve(problem).status in ("optimal", "infeasible")
        else:
            with pytest.raises(mw.SpecError, match=r"cannot take.*'highs'"):
                BACKENDS[name].solve(problem)


@pytest.mark.parametrize("order", [("highs", "scip", "ortools"), ("ortools", "cpsat", "highs")])
def test_highspy_and_ortools_load_in_either_order(order):
    code = (
        "from matchwright.solvers import *\n"
        f"for name in {order}:\n"
        "    assert get_backend(name).solve(FlowNetwork([0], [1], 2, 1, [1, -1])).objective == 2"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_third_parties_register_by_entry_point(tmp_path, monkeypatch, frame, capsys):
    (tmp_path / "their_solver.py").write_text(
        "from matchwright.solvers.backends.highs import Highs\n"
        "class Theirs(Highs):\n    name = 'theirs'\n"
    )
    info = tmp_path / "their_solver-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: their_solver\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[matchwright.solvers]\ntheirs = their_solver:Theirs\nbroken = absent:Nothing\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert (
        mw.solve(mw.OptimalMatch(mw.Euclidean("x")), mw.Study(frame, "z"), solver="theirs").solver
        == "theirs"
    )
    assert main(["solvers"]) == 0
    listed = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert "integer" in listed["theirs"] and "failed to load" in listed["broken"]


def test_an_exported_program_solves_to_the_same_optimum(frame, design, tmp_path):
    study = mw.Study(frame, "z")
    refined = mw.RefinedBalance(mw.Euclidean("x"), ["g", "b"])
    for formulation in (
        design,
        refined,
        mw.OptimalSubset(mw.Euclidean("x"), mw.FineBalance(["g", "b"], 1), 0.1),
    ):
        mw.compile(formulation, study).problem.write_mps(tmp_path / "p.mps")
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.readModel(str(tmp_path / "p.mps"))
        highs.run()
        assert highs.getObjectiveValue() == pytest.approx(
            mw.solve(formulation, study).objective, rel=1e-4
        )


def test_dimacs(tmp_path):
    FlowNetwork([0, 1], [1, 2], [3, 0.1], 2, [1, 0, -1], [0, 1]).write_dimacs(tmp_path / "p")
    assert (tmp_path / "p").read_text() == "p min 3 2\nn 1 1\nn 3 -1\na 1 2 0 2 3\na 2 3 1 2 0.1\n"


def test_malformed_problems_and_solutions_are_refused():
    with pytest.raises(mw.SpecError, match="cost has shape"):
        LinearProgram([1, 2], [[1, 2, 3]])
    with pytest.raises(mw.SpecError, match="sum to 0"):
        FlowNetwork([0], [1], 1, 1, [1, 0])
    with pytest.raises(mw.SpecError, match="not installed"):
        get_backend("pulp:NO_SUCH")
    with pytest.raises(mw.SolverError, match="needs x"):
        Solution("optimal")
