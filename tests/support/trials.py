"""Matched studies with outcomes."""

import numpy as np
import pandas as pd

import matchwright as mw


def trial(rng, sets, effect=0.0, sizes=(3, 20), shapes=((1, 1),)):
    """Sets of schools; each has one of `shapes`, its numbers of treated and control schools."""
    arms = [np.repeat([1, 0], shapes[k]) for k in rng.integers(len(shapes), size=sets)]
    z, label = np.concatenate(arms), np.repeat(np.arange(sets), [len(a) for a in arms])
    school = np.repeat(np.arange(len(z)), rng.integers(*sizes, len(z)))
    x = rng.normal(size=len(school)) + rng.normal(0, 0.5, len(z))[school]
    y = (rng.normal(size=sets)[label] + rng.normal(0, 0.4, len(z)) + effect * z)[school] + x
    columns = {"set": label[school], "school": school, "z": z[school], "x": x}
    return pd.DataFrame(columns).assign(y=y + rng.normal(size=len(y)))


def matched(frame, clustered=True):
    return mw.Match.from_sets(mw.Study(frame, "z", cluster="school" if clustered else None), "set")
