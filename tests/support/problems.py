"""Seeded random studies and designs."""

import numpy as np
import pandas as pd

import matchwright as mw


def units(rng, n_treated, n_control, shift=0.5):
    z = np.r_[np.ones(n_treated, int), np.zeros(n_control, int)]
    n = len(z)
    return pd.DataFrame(
        {
            "z": z,
            "x": rng.normal(shift * z, 1),
            "y": 1000 + 50 * rng.normal(size=n),
            "k": rng.integers(0, 4, n),
            "b": (rng.random(n) < 0.4 + 0.2 * z) * 1,
            "g": rng.choice(["a", "b", "c"], n),
            "h": rng.choice(["u", "v"], n),
            "w": rng.uniform(0.5, 3, n),
        }
    )


def clustered(rng, n_treated, n_control, sizes=(2, 5)):
    """Schools of random size, with covariates and a region of their own."""
    parts = []
    for school, z in enumerate([1] * n_treated + [0] * n_control):
        n = int(rng.integers(*sizes))
        part = units(rng, n * z, n * (1 - z), shift=0.3)
        own = {"s": rng.normal(0.3 * z), "r": rng.normal(), "region": rng.choice(["n", "s"])}
        parts.append(part.assign(school=school, **own))
    return pd.concat(parts, ignore_index=True)


def constraints(rng, ratio):
    tol = float(rng.choice([0.05, 0.2, 0.5, 0.8]))
    pool = [
        mw.MeanBalance(["x", "y"], tol),
        mw.MeanBalance(["x", "k", "b"], tol, scale="treated"),
        mw.MeanBalance(["g", "x"], {"g": 0.5, "x": tol}),
        mw.MeanBalance("k", 0.25, scale="raw"),
        mw.MeanBalance(["x", "b"], tol + 0.2, target=str(rng.choice(["all", "treated"]))),
        mw.MeanBalance(["x", "y"], tol + 0.1, target={"x": 0.2, "y": 1000}, weights="w"),
        mw.MeanBalance("x", tol + 0.1, target="all", weights="w"),
        mw.MeanBalance(["x", "k"], tol, weights="w"),
        mw.KSBalance(["x", "k"], float(rng.choice([0.1, 0.2, 0.25])), grid=int(rng.choice([3, 9]))),
    ]
    if ratio is not None:
        pool += [
            mw.KSBalance("y", float(rng.choice([0.2, 0.25, 0.5])), grid=None),
            mw.FineBalance(["g", "b"], float(rng.choice([0, 0.5, 1]))),
            mw.StrengthK(["g", "h", "b"], 2, int(rng.integers(2))),
            mw.Exact("h"),
            mw.Exact(["g", "b"]),
        ]
    return [pool[k] for k in rng.choice(len(pool), int(rng.integers(1, 4)), replace=False)]


def cluster_constraints(rng):
    tol = float(rng.choice([0.2, 0.5, 1.0]))
    pool = [
        mw.MeanBalance(["s", "r"], tol),
        mw.MeanBalance(["s", "x"], tol),
        mw.MeanBalance("s", tol, weights="size"),
        mw.MeanBalance("r", tol, weights="size", target="all"),
        mw.Exact("region"),
        mw.FineBalance("region"),
        mw.KSBalance("s", 0.4, grid=None),
    ]
    return [pool[k] for k in rng.choice(len(pool), int(rng.integers(0, 3)), replace=False)]


def tied_units(rng, treated, controls):
    x = rng.normal(size=treated + controls).round(int(rng.integers(3)))
    return pd.DataFrame({"z": np.arange(len(x)) < treated, "x": x, "w": rng.normal(size=len(x))})


def solved(design, study, **options):
    try:
        return mw.solve(design, study, **options)
    except mw.InfeasibleError:
        return None
