"""Rank methods on 0/1 outcomes, counts, scales, and outcomes that are mostly 0."""

import itertools

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from statsmodels.stats.contingency_tables import StratifiedTable

import matchwright as mw
from matchwright import estimators as est


def pairs(treated, control):
    n = len(treated)
    frame = pd.DataFrame(
        {"z": [1] * n + [0] * n, "set": [*range(n)] * 2, "y": [*treated, *control]}
    )
    return mw.Match.from_sets(mw.Study(frame, "z"), "set")


def table(*counts):
    """Pairs with an event in the treated only, the control only, both, and neither."""
    return np.repeat([1, 0, 1, 0], counts), np.repeat([0, 1, 1, 0], counts)


@pytest.mark.parametrize("gamma", [1, 1.7])
@pytest.mark.parametrize("scale", [1, 200])
def test_mcnemar_is_exact_under_gamma(gamma, scale):
    match = pairs(*table(50 * scale, 28 * scale, 10, 216))
    found = est.randomization_test(match, "y", gamma=gamma)
    expected = stats.binom.sf(50 * scale - 1, 78 * scale, gamma / (1 + gamma))
    assert found.p_value == approx(expected, rel=1e-8, abs=0) and "McNemar" in found.method


@pytest.mark.parametrize("seed", range(6))
def test_mantel_haenszel_against_enumeration(seed):
    rng, gamma = np.random.default_rng(seed), 1 + seed % 3
    sets = [np.array(z) for z in ([1, 0], [1, 0, 0], [1, 0, 0, 0], [0, 1, 1], [0, 1, 1, 1], [1, 0])]
    events = [rng.integers(2, size=len(z)) for z in sets]
    label = np.repeat(range(6), [len(z) for z in sets])
    frame = pd.DataFrame({"z": np.concatenate(sets), "y": np.concatenate(events), "set": label})
    observed, tail = frame["z"] @ frame["y"], 0.0
    laws = [[np.roll(z, k) for k in range(len(z))] for z in sets]
    for drawn in itertools.product(*laws):
        counts = [z @ y for z, y in zip(drawn, events, strict=True)]
        totals = [sum(gamma ** (z @ y) for z in law) for law, y in zip(laws, events, strict=True)]
        tail += (sum(counts) >= observed) * gamma ** sum(counts) / np.prod(totals)
    match = mw.Match.from_sets(mw.Study(frame, "z"), "set")
    assert est.randomization_test(match, "y", gamma=gamma).p_value == approx(tail)
    tables = [
        np.bincount(2 * z + y, minlength=4).reshape(2, 2) for z, y in zip(sets, events, strict=True)
    ]
    expected = StratifiedTable(tables).test_null_odds().pvalue
    normal = est.randomization_test(match, "y", alternative="two-sided", method="normal")
    assert normal.p_value == approx(expected)


@pytest.mark.parametrize("codes", [(0, 1), (False, True), (1, 2)])
def test_the_risk_difference_replaces_a_shift(codes):
    a, b = table(50, 24, 10, 216)
    match, error = pairs(np.take(codes, a), np.take(codes, b)), stats.sem(a - b)
    found = est.hodges_lehmann(match, "y")
    assert found.estimand.startswith("Risk difference") and found.estimate == approx(26 / 300)
    assert found.ci_high - found.ci_low == approx(2 * 1.96 * error, rel=0.01)
    assert est.equivalence_test(match, "y", 0.02).p_value == approx(0.99, abs=0.005)
    assert est.sensitivity_value(match, "y", margin=0.02) == 1


def test_no_events_prove_little():
    match = pairs(*table(0, 0, 0, 30))
    found = est.hodges_lehmann(match, "y")
    # Tango's score interval, which is then Wilson's for 0 in 30.
    assert (found.ci_low, found.ci_high) == approx((-0.1135, 0.1135), abs=1e-4)
    assert est.equivalence_test(match, "y", 0.02).p_value > 0.2
    assert "too few" in est.matching_effect(pairs(*table(3, 1, 0, 90)), "y").notes[0]


OUTCOMES = {
    "count": (lambda rng, more: rng.poisson(1.5 + 0.4 * more, 400), 0.4),
    "scale": (lambda rng, more: rng.binomial(4, 0.5 + 0.08 * more, 400), 0.32),
    "mostly 0": (
        lambda rng, more: rng.exponential(5, 400) * (rng.random(400) < 0.2 + 0.1 * more),
        0.5,
    ),
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_tied_outcomes_get_an_average_effect(name):
    (draw, truth), rng, held = OUTCOMES[name], np.random.default_rng(0), 0
    for _ in range(30):
        a, b = draw(rng, 1), draw(rng, 0)
        found = est.hodges_lehmann(match := pairs(a, b), "y")
        held += found.ci_low < truth < found.ci_high
        assert found.estimate == approx((a - b).mean()) and found.estimand.startswith("Average")
    assert held >= 26 and est.equivalence_test(match, "y", truth / 4).p_value > 0.05
    wilcoxon = stats.wilcoxon(a, b, alternative="greater", method="approx").pvalue
    assert est.randomization_test(match, "y").p_value == approx(wilcoxon)
    assert "ties" in est.hodges_lehmann(match, "y", scores="signed_rank").notes[0]
