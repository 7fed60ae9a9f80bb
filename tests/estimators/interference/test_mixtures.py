"""Effects averaged over a distribution of allocations."""

from pytest import approx

import matchwright as mw
from matchwright import estimators as est


def test_means_and_direct_effects_under_a_distribution_of_alpha(people):
    study = mw.Study(people.assign(c=people.index // 6), "z", cluster="c")
    effects, mix = est.interference_effects(study, "y", ["a"], [0.25, 0.35]), [0.3, 0.7]
    assert effects.direct_under(mix).estimate == approx(effects.direct["estimate"] @ mix)
    means = effects.potential_outcomes.query("treatment == 1")["estimate"]
    assert effects.outcome_under(mix, 1).estimate == approx(means @ mix)
