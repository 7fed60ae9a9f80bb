"""Of the largest samples, `prefer="balance"` takes a well balanced one."""

import contextlib
import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import matchwright as mw
from support import SEEDS, problems

X = [f"x{k}" for k in range(5)]
MEANS = mw.MeanBalance(X)


def confounded(n, seed=0, odds=-2.0, skew=False):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 5)), columns=X)
    frame["z"] = rng.logistic(size=n) < odds + 0.35 * frame.sum(axis=1)
    if skew:
        frame = frame.assign(x0=np.exp(frame["x0"]), x1=(frame["x1"] > 1) * 1, x2=frame["x2"] // 1)
    return frame.assign(g=rng.choice(list("abcd"), n), w=rng.uniform(0.5, 3, n))


def both(design, study):
    """The matches with and without the preference, whose certificates must agree."""

    def plain(part):
        if isinstance(part, mw.Multilevel):
            return replace(part, units=plain(part.units), clusters=plain(part.clusters))
        return replace(part, prefer=None) if isinstance(part, mw.Cardinality) else part

    ours, first = mw.solve(design, study), mw.solve(plain(design), study)
    for name in ("objective", "bound", "status", "n_treated", "n_control"):
        assert getattr(ours, name) == getattr(first, name)
    return ours, first


def worst(match, **options):
    return match.balance(X, **options)["smd_after"].abs().max()


@pytest.mark.parametrize("skew", [False, True])
@pytest.mark.parametrize(
    ("design", "n"),
    [
        (mw.Cardinality([MEANS]), 500),
        (mw.Cardinality([MEANS], pair=False), 20_000),
        (mw.Cardinality([MEANS], ratio=2), 1500),
        (mw.Cardinality([mw.MeanBalance(X, 0.25), mw.FineBalance("g")]), 1500),
        (mw.Cardinality([MEANS, mw.Exact("g"), mw.KSBalance("x3", 0.05, None)]), 1500),
        (mw.Cardinality([mw.MeanBalance(X, weights="w")]), 1500),
        (mw.Cardinality([mw.MeanBalance(X, target="treated")]), 1500),
        (mw.Cardinality([MEANS, mw.Caliper("x4", 0.3)]), 600),
    ],
)
def test_plenty_of_controls_leave_no_imbalance(design, n, skew):
    ours, first = both(design, mw.Study(confounded(n, skew=skew), "z"))
    weights = design.constraints[0].weights
    assert worst(ours, weights=weights) < 0.01 < worst(first, weights=weights)


@pytest.mark.parametrize("seed", range(15 * SEEDS))
def test_the_least_imbalance_by_brute_force(seed):
    frame = problems.units(np.random.default_rng(seed), 4, 11, shift=0.2)
    tolerances = {"x": 1.0, "y": 0.5}
    match = mw.solve(mw.Cardinality([mw.MeanBalance(["x", "y"], tolerances)]), mw.Study(frame, "z"))
    unit = np.sqrt(frame.groupby("z")[["x", "y"]].var().mean()) * pd.Series(tolerances)
    values, n = (frame[["x", "y"]] / unit).to_numpy(), match.n_treated
    cases, controls = (
        np.array([values[list(rows)].mean(axis=0) for rows in itertools.combinations(side, n)])
        for side in (range(4), range(4, 15))
    )
    gaps = (cases[:, None] - controls).reshape(-1, 2)
    least = (gaps[(np.abs(gaps) <= 1).all(axis=1)] ** 2).sum(axis=1).min()
    found = ((match.balance()["smd_after"] / pd.Series(tolerances)) ** 2).sum()
    assert least - 1e-9 <= found <= max(least + 1e-9, 0.02**2)


@pytest.mark.parametrize("seed", range(30 * SEEDS))
def test_any_design_keeps_its_size(seed):
    rng = np.random.default_rng(seed)
    ratio = [1, 2, None][seed % 3]
    design = mw.Cardinality(
        [mw.MeanBalance("x", 0.3), *problems.constraints(rng, ratio)], ratio=ratio
    )
    with contextlib.suppress(mw.InfeasibleError):
        both(design, mw.Study(problems.units(rng, 8, 24), "z"))


def test_a_group_with_room_follows_the_other_to_its_side_of_the_target():
    design = mw.Cardinality([mw.MeanBalance(X, target="all")])
    ours, first = both(design, mw.Study(confounded(1000), "z"))
    assert worst(ours) < 0.02 and worst(first) > 0.1


def schools(districts=False):
    rng, parts = np.random.default_rng(0), []
    for school in range(48):
        z = school % 6 == 0
        part = pd.DataFrame(rng.normal(0.25 * z, size=(20 if z else 60, 2)), columns=["x", "y"])
        own = dict(zip("sr", rng.normal(0.3 * z, size=2), strict=True))
        parts.append(part.assign(z=z, school=school, district=2 * (school // 24) + z, **own))
    cluster = ["district", "school"] if districts else "school"
    return mw.Study(pd.concat(parts, ignore_index=True), "z", cluster=cluster)


UNITS = mw.Cardinality([mw.MeanBalance(["x", "y"], 0.2)])
TWO_LEVELS = mw.Multilevel(UNITS, mw.Cardinality([mw.MeanBalance(["s", "r"], 0.5)]))


@pytest.mark.parametrize(
    "design",
    [
        TWO_LEVELS,
        mw.Multilevel(UNITS, mw.OptimalMatch(mw.Euclidean("s"))),
        mw.Multilevel(TWO_LEVELS, mw.Cardinality([])),
    ],
)
def test_the_units_of_the_whole_multilevel_match(design):
    ours, first = (
        m.balance(["x", "y"])["smd_after"].abs().max()
        for m in both(design, schools(design.depth > 1))
    )
    assert ours < 0.01 < first


def test_the_clusters_of_a_multilevel_match():
    ours, first = (
        m.balance(level="cluster")["smd_after"].abs().max() for m in both(TWO_LEVELS, schools())
    )
    assert ours < 0.03 and first > 0.1


def test_an_unknown_preference():
    with pytest.raises(mw.SpecError, match="Did you mean 'balance'"):
        mw.Cardinality([], prefer="balanced")
