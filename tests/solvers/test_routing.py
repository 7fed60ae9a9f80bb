import pytest

from matchwright.solvers.errors import SolverError
from matchwright.solvers.outcome import Status, declined, infeasible, solved, unknown
from matchwright.solvers.routing import Route, accepts_all, decline, solve_by
from matchwright.solvers.run import Run


def outcome_of(*outcomes):
    refusing = Route("never", lambda *_: decline("it never does"), lambda *_: solved(0))
    table = [Route(str(k), accepts_all, lambda *_, own=own: own) for k, own in enumerate(outcomes)]
    return solve_by([refusing, *table], None, Run())


def test_the_first_route_to_decide_is_used():
    found = outcome_of(declined("no"), unknown(), solved(7).via("inner"), infeasible())
    assert (found.solution, found.route) == (7, "2: inner (after 0 and 1)")
    assert outcome_of(unknown(), infeasible(), solved(7)).is_infeasible


def test_giving_up_is_never_a_proof():
    assert outcome_of(declined("no")).status is Status.DECLINED
    assert infeasible().only_if_solved().status is Status.UNKNOWN
    with pytest.raises(SolverError, match="ran out"):
        _ = outcome_of(unknown("It ran out."), declined("no")).solution
    with pytest.raises(TypeError):
        bool(unknown())
