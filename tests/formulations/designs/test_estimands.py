"""Designs for the effect on the controls or on everyone."""

import numpy as np
import pytest
from pytest import approx

import matchwright as mw
from support import SEEDS
from support.problems import solved, tied_units

effect = mw.estimators.matching_effect


NEAR = mw.Euclidean("x")


@pytest.mark.parametrize("seed", range(8 * SEEDS))
def test_the_effect_on_the_controls_is_that_with_roles_swapped(seed):
    rng = np.random.default_rng(seed)
    frame = tied_units(rng, 40, 12).assign(y=rng.normal(size=52), day=rng.integers(9, size=52))
    costs = rng.random((40, 12))

    def design(sign, **options):
        distance = [
            mw.Precomputed(costs if sign > 0 else costs.T),
            mw.PairDistance(lambda a, b: np.exp(a - 2 * b.T if sign > 0 else b.T - 2 * a), "w"),
        ][seed % 2]
        rules = [mw.Window("day", *sorted([-9 * sign, 5 * sign]))]
        if seed % 4 > 1:
            return mw.FullMatch(distance, rules, max_controls=5, **options)
        return mw.OptimalMatch(distance, [*rules, mw.MeanBalance("x", 0.1)], 2, **options)

    ours = solved(design(1, estimand="ATC"), mw.Study(frame, "z"))
    theirs = solved(design(-1), mw.Study(frame, "z", treated=False))
    assert (ours and ours.objective) == approx(theirs and theirs.objective)
    if ours:
        assert frame["z"][ours.pairs["treated"]].all() and ours.n_control == 12
        assert (ours.matched_data().query("~z")["weights"] == 1).all()
        assert effect(ours, "y").estimand.startswith("ATC")
        assert effect(ours, "y").estimate == approx(-effect(theirs, "y").estimate)


def test_a_full_match_for_everyone_and_a_ratio_under_one():
    frame = tied_units(np.random.default_rng(0), 10, 25)
    match = mw.solve(mw.FullMatch(NEAR, estimand="ATE"), mw.Study(frame, "z"))
    sets = match.matched_data().groupby("subclass")
    gaps = sets.apply(lambda s: len(s) * (s.w[s.z].mean() - s.w[~s.z].mean()))
    assert effect(match, "w", None).estimate == approx(gaps.sum() / 35)
    with pytest.raises(mw.SpecError, match="ratio=2, estimand='ATC'"):
        mw.OptimalMatch(NEAR, ratio=0.5)
