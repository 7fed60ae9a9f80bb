"""Brute force for the distance formulations, with Euclidean distances on x and k."""

import itertools

import numpy as np

import matchwright as mw
from support import oracle

DISTANCE = mw.Euclidean(["x", "k"])


def pair_costs(design, frame):
    """A square matrix over all rows: the distance with fines, inf where forbidden."""
    z, x = frame["z"] == 1, frame[["x", "k"]].to_numpy(float)
    costs = np.linalg.norm(x[:, None] - x, axis=2) * (design.distance is not None)
    for rule in design.constraints:
        if isinstance(rule, mw.Caliper):
            v = frame[rule.on]
            sd = 1 if rule.scale == "raw" else np.sqrt((v[z].var() + v[~z].var()) / 2)
            wide = np.abs(v.to_numpy()[:, None] - v.to_numpy()) > rule.width * sd
            costs[wide] += np.inf if rule.penalty is None else rule.penalty
        elif isinstance(rule, mw.Exact):
            costs[differ(frame, rule.columns)] = np.inf
        elif isinstance(rule, mw.Different):
            costs[~differ(frame, rule.columns)] = np.inf
        elif isinstance(rule, mw.Window):
            lags = frame[rule.column].to_numpy() - frame[rule.column].to_numpy()[:, None]
            costs[(lags < rule.low) | (lags > (np.inf if rule.high is None else rule.high))] = (
                np.inf
            )
    return costs


def differ(frame, columns):
    values = frame[list(columns)].to_numpy()
    return (values[:, None] != values).any(axis=2)


def candidates(design, t, c):
    """Every match of the right shape, as (treated, control) lists."""
    if isinstance(design, mw.FullMatch):
        edges = list(itertools.product(t, c))
        for mask in itertools.product([0, 1], repeat=len(edges)):
            a, b = ([e[side] for e, on in zip(edges, mask, strict=True) if on] for side in (0, 1))
            sizes = [(a.count(i), b.count(j)) for i, j in zip(a, b, strict=True)]
            low, high = design.min_controls, design.max_controls or np.inf
            if {*a, *b} == {*t, *c} and all(
                min(m, n) == 1 and low <= m / n <= high for m, n in sizes
            ):
                yield a, b
        return
    ratio, penalty, n_pairs = (getattr(design, k, None) for k in ("ratio", "penalty", "n_pairs"))
    least = getattr(design, "min_pairs", 0)
    least = np.ceil(least * min(len(t), len(c))) if isinstance(least, float) else least
    optional = isinstance(design, mw.OptimalSubset) or penalty is not None
    for n in [n_pairs] if n_pairs else range(int(least), len(t) + 1) if optional else [len(t)]:
        for kept in itertools.combinations(t, n):
            for partners in itertools.permutations(c, n * (ratio or 1)):
                yield list(np.repeat(kept, ratio or 1)), list(partners)


def ranking(design, frame, rows=None, extra=0):
    """A function giving a match's goals in order of priority, or None if it is not allowed."""
    z, costs = frame["z"].to_numpy() == 1, pair_costs(design, frame) + extra
    cases = z.sum() if rows is None else z[rows].sum()
    near = [differ(frame, r.columns) for r in design.constraints if isinstance(r, mw.NearExact)]
    levels = itertools.accumulate(getattr(design, "levels", ()))
    keys = [frame.groupby(list(columns)).ngroup().to_numpy() for columns in levels]
    penalty, known = getattr(design, "penalty", None), {}
    most_pairs = isinstance(design, mw.OptimalSubset) and penalty is None and not design.n_pairs

    def goals(a, b):
        a, b = np.array(a, int), np.array(b, int)
        if np.isinf(total := costs[a, b].sum()):
            return None
        chosen = frozenset([*a, *b])
        if chosen not in known:
            mask = np.isin(np.arange(len(z)), list(chosen))
            free = not chosen or isinstance(design, mw.FullMatch)
            signs = mask * np.where(z, 1, -1 / getattr(design, "ratio", 1))
            known[chosen] = (
                free
                or oracle.allowed(design, frame, (mask & z)[None] * 1.0, (mask & ~z)[None] * 1.0)[
                    0, 0
                ],
                [np.abs(np.bincount(key, signs)).sum() for key in keys],
            )
        holds, imbalance = known[chosen]
        total += (penalty or 0) * (cases - len(a))
        if not holds:
            return None
        differing = [d[a, b].sum() for d in near]
        if getattr(design, "near_exact_first", False):
            return (*differing, *imbalance, total)
        return (*imbalance, -len(a) * most_pairs, *differing, total)

    return goals


def best(design, frame, rows=None, extra=0):
    """The goals and the pairs of the best match; None if there is none, or it is empty."""
    z, goals = frame["z"].to_numpy() == 1, ranking(design, frame, rows, extra)
    rows = np.arange(len(z)) if rows is None else rows
    scored = ((goals(a, b), a, b) for a, b in candidates(design, rows[z[rows]], rows[~z[rows]]))
    found = min((item for item in scored if item[0] is not None), default=None)
    return found if found and found[1] else None


def random_design(rng, side=True, full=True):
    """`side` allows constraints that need an integer program."""
    pool = [
        mw.Caliper("y", 1.0),
        mw.Caliper("k", 1, "raw", penalty=1.5),
        mw.Exact("h"),
        mw.NearExact("g"),
        mw.NearExact(["b", "h"]),
    ]
    kind = rng.integers(9 if full else 8)
    if kind < 8:
        pool += [mw.FineBalance("b", int(rng.integers(2)))]
    if kind < 8 and side:
        pool += [
            mw.MeanBalance(["x", "y"], 0.4),
            mw.MeanBalance("y", 0.3, weights="w"),
            mw.MeanBalance("y", 0.5, target="all"),
            mw.KSBalance("y", 0.34, grid=None),
            mw.FineBalance(["g", "b"], 1),
        ]
    rules = [pool[k] for k in rng.choice(len(pool), int(rng.integers(3)), replace=False)]
    limits = [(0, None), (0.5, 2), (1, None), (0, 1), (2, 3), (0, 0.5)][rng.integers(6)]
    return [
        lambda: mw.OptimalMatch(DISTANCE, rules, int(rng.integers(1, 3))),
        lambda: mw.OptimalSubset(DISTANCE, rules),
        lambda: mw.OptimalSubset(DISTANCE, rules, penalty=float(rng.choice([0.9, 1.7, 1e3]))),
        lambda: mw.OptimalSubset(DISTANCE, rules, penalty=0.9, min_pairs=[2, 0.6][rng.integers(2)]),
        lambda: mw.OptimalSubset(DISTANCE, rules, n_pairs=2),
        lambda: mw.RefinedBalance(DISTANCE, ["b", "g"], rules, int(rng.integers(1, 3))),
        lambda: mw.RefinedBalance(DISTANCE, [["b", "h"]], rules, penalty=2.1),
        lambda: mw.RefinedBalance(DISTANCE, ["h", "g"], rules, n_pairs=2),
        lambda: mw.FullMatch(DISTANCE, rules, *limits),
    ][kind]()
