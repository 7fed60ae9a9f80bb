"""The matrices of programs and of side constraints."""

from scipy import sparse

import matchwright as mw


def test_duplicate_entries_are_summed():
    twice = sparse.csc_array(([1.0, 2.0], [0, 0], [0, 2]), shape=(1, 1))
    program = mw.solvers.LinearProgram(1, twice, row_upper=6, upper=9, maximize=True)
    assert mw.solvers.get_backend("highs").solve(program).objective == 2
    assert mw.Rows(twice).matrix.data.tolist() == [3] and twice.nnz == 2
