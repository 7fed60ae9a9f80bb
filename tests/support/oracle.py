"""The definitions of the constraints, and brute force over them, written with pandas alone."""

import itertools

import numpy as np
import pandas as pd

import matchwright as mw

EPS = 1e-9


def expand(frame, columns):
    return pd.get_dummies(frame[list(columns)]).astype(float)


def subsets(rows, n):
    """Every non-empty subset of `rows`, as 0/1 vectors of length n."""
    masks = np.zeros((2 ** len(rows) - 1, n))
    masks[:, rows] = (np.arange(1, 2 ** len(rows))[:, None] >> np.arange(len(rows))) & 1
    return masks


def exact_columns(design):
    return sorted({c for r in design.constraints if isinstance(r, mw.Exact) for c in r.columns})


def means(masks, x, w):
    return (masks * w) @ x / (masks @ w)[:, None]


def close(a, b, tol):
    """Which rows of `a` lie within `tol` of which rows of `b`, in every column."""
    return (np.abs(a[:, None] - b[None]) <= tol + EPS).all(axis=2)


def mean_balanced(rule, column, frame, t, c):
    z, table = frame["z"].to_numpy() == 1, expand(frame, [column])
    x = table.to_numpy()
    w = np.ones(len(x)) if rule.weights is None else frame[rule.weights].to_numpy(float)
    variances = x[z].var(0, ddof=1), x[~z].var(0, ddof=1)
    variance = {"pooled": np.mean(variances, 0), "treated": variances[0], "raw": 1}[rule.scale]
    tol = (rule.tol[column] if isinstance(rule.tol, dict) else rule.tol) * np.sqrt(variance)
    a, b = means(t, x, w), means(c, x, w)
    if rule.target is None:
        return close(a, b, tol)
    if isinstance(rule.target, dict):
        target = np.array([[rule.target[name] for name in table]])
    else:
        target = means((z | (rule.target == "all"))[None] * 1.0, x, w)
    return close(a, target, tol) & close(target, b, tol)


def ks_balanced(rule, column, frame, t, c):
    v, grid = frame[column].to_numpy(float), rule.grid
    points = v if grid is None else np.quantile(v, np.arange(1, grid + 1) / (grid + 1))
    x, w = (v[:, None] <= points) * 1.0, np.ones(len(v))
    return close(means(t, x, w), means(c, x, w), rule.tol)


def conditions(rule, design, frame, t, c):
    """Each condition of one constraint, as a matrix over the subsets `t` and `c`."""

    def counts(columns):
        key = frame[list(columns)].astype(str).agg("|".join, axis=1)
        x = pd.get_dummies(key).to_numpy(float)
        return t @ x, c @ x / getattr(design, "ratio", 1)

    if isinstance(rule, mw.MeanBalance):
        return [mean_balanced(rule, column, frame, t, c) for column in rule.columns]
    if isinstance(rule, mw.FineBalance | mw.StrengthK):
        margins = itertools.combinations(rule.columns, getattr(rule, "k", 1))
        return [close(*counts(columns), rule.slack) for columns in margins]
    if isinstance(rule, mw.Exact):
        return [close(*counts(exact_columns(design)), 0)]
    if isinstance(rule, mw.KSBalance):
        return [ks_balanced(rule, column, frame, t, c) for column in rule.columns]
    if isinstance(rule, mw.AtMostOnce):
        x = pd.get_dummies(frame[rule.column]).to_numpy(float)
        return [((t @ x)[:, None] + c @ x <= 1).all(axis=2)]
    if isinstance(rule, mw.Caliper | mw.NearExact | mw.Different | mw.Window):
        return []
    raise TypeError(rule)


def allowed(design, frame, t, c):
    """Which of the treated subsets `t` and control subsets `c` satisfy the design together."""
    ratio = getattr(design, "ratio", 1)
    ok = np.ones((len(t), len(c)), dtype=bool)
    if ratio is not None:
        ok &= ratio * t.sum(1)[:, None] == c.sum(1)
    for rule in design.constraints:
        for condition in conditions(rule, design, frame, t, c):
            ok &= condition
    return ok


def feasible_samples(design, frame, rows=None):
    """All (treated, control) position arrays among `rows` that satisfy a Cardinality design."""
    z = frame["z"].to_numpy() == 1
    rows = np.arange(len(frame)) if rows is None else np.asarray(rows)
    t, c = subsets(rows[z[rows]], len(z)), subsets(rows[~z[rows]], len(z))
    found = np.argwhere(allowed(design, frame, t, c))
    return [(np.flatnonzero(t[i]), np.flatnonzero(c[j])) for i, j in found]


def holds(design, frame, chosen):
    """Whether the rows with the index labels `chosen` satisfy a Cardinality design."""
    mask, z = frame.index.isin(chosen), frame["z"].to_numpy() == 1
    return allowed(design, frame, (mask & z)[None] * 1.0, (mask & ~z)[None] * 1.0)[0, 0]


def cluster_table(frame, column):
    grouped = frame.groupby(column)
    table = grouped.mean(numeric_only=True).round(12).assign(size=grouped.size())
    return table.join(grouped[list(frame.select_dtypes(exclude="number"))].first())


def optimum(design, frame, levels=(), rows=None):
    """The best objective, 0 if nothing is feasible: Algorithm 1, with every step exhaustive."""
    rows = np.arange(len(frame)) if rows is None else rows
    if isinstance(design, mw.Cardinality):
        samples = feasible_samples(design, frame, rows)
        return max(
            (len(t) + (len(c) if design.ratio is None else 0) for t, c in samples), default=0
        )
    table = cluster_table(frame, levels[0])
    owner = table.index.get_indexer(frame[levels[0]])
    present = np.unique(owner[rows])
    z, keys = table["z"].to_numpy() == 1, table[exact_columns(design.clusters)].to_numpy()
    value = {}
    for a, b in itertools.product(present[z[present]], present[~z[present]]):
        inner = optimum(
            design.units, frame, levels[1:], np.flatnonzero((owner == a) | (owner == b))
        )
        usable = inner > 0 and (keys[a] == keys[b]).all()
        value[a, b] = inner + design.cluster_bonus if usable else -np.inf
    totals = (
        sum(value[pair] for pair in zip(t, order, strict=True))
        for t, c in feasible_samples(design.clusters, table, present)
        for order in itertools.permutations(c)
    )
    return max(0, max(totals, default=0))
