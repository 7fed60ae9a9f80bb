import pytest

import matchwright as mw


@pytest.fixture(scope="module")
def pairs(people):
    return mw.solve(mw.OptimalMatch(mw.Mahalanobis(["a", "b"])), mw.Study(people, "z"))
