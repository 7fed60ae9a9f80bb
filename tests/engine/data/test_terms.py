import warnings

import pytest

import matchwright as mw


@pytest.mark.parametrize("term", ["x + y", "x+y+x:y", "x + x^2", "exp(x) + `y`"])
def test_a_bare_sum_of_columns_gets_a_warning(frame, term):
    with pytest.warns(UserWarning, match="arithmetic sum"):
        mw.solve(mw.Cardinality([mw.MeanBalance(term)]), mw.Study(frame, "z"))


@pytest.mark.parametrize(
    "term", ["I(x + y)", "(x + y)/2", "x + 1", "x - y", "x + y > 0", "abs(x + y)", "1e+1*x", "a+b"]
)
def test_other_arithmetic_gets_no_warning(frame, term):
    level = mw.Study(frame.assign(**{"a+b": frame.x}), "z").level()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert level.matrix([term]).shape[0] == len(frame)
