"""A note quotes a figure only if its remedy reproduces that figure."""

import re

import numpy as np
import pandas as pd
import pytest

import matchwright as mw
from matchwright import estimators as est


@pytest.fixture(scope="module", params=[mw.OptimalMatch, mw.FullMatch])
def match(request):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 900))
    z = rng.logistic(size=900) < 1.5 * x - 0.6
    frame = pd.DataFrame({"x": x, "w": rng.normal(size=900), "z": z})
    frame["skewed"] = np.exp(x) + 0.3 * noise
    frame["varying"] = 3 * z * np.exp(x) + noise
    return mw.solve(request.param(mw.Mahalanobis(["x", "w"])), mw.Study(frame, "z"))


def note_with(words, result):
    (note,) = [note for note in result.notes if words in note]
    return note


def test_the_quoted_shift_is_what_adjusting_gives(match):
    plain = est.hodges_lehmann(match, "skewed")
    adjusted = est.hodges_lehmann(match, "skewed", adjust=True)
    quoted = float(re.search(r"about (\S+),", note_with("adjust=True", plain))[1])
    assert quoted == pytest.approx(adjusted.estimate - plain.estimate, rel=0.05)


def test_a_test_has_no_estimate_to_quote(match):
    note = note_with("adjust=True", est.randomization_test(match, "skewed"))
    assert not re.search(r"\d", note)


def test_the_note_on_varying_effects_quotes_no_estimate(match):
    note = note_with("varies", est.hodges_lehmann(match, "varying", adjust=True))
    assert not re.search(r"\d", note)
