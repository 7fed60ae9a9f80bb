"""Dynamic against myopic multilevel matching, after Pimentel et al. (2018), section 3.7.

python simulations/multilevel.py [REPLICATIONS]
"""

import sys

import numpy as np
import pandas as pd

import matchwright as mw

EFFECT = 0.2
STUDENT = ["reading", "maths", "minority"]
SCHOOL = ["school_reading", "school_maths", "poverty", "turnover"]


def draw(rng: np.random.Generator, treated: int = 20, controls: int = 29) -> pd.DataFrame:
    """Treated schools score higher, two of them far higher. Outcomes have SD near 1."""
    z = np.arange(treated + controls) < treated
    shift = z * rng.normal(0.25, 0.06) + np.r_[0.5, 0.6, np.zeros(len(z) - 2)]
    quality = rng.normal(0, 0.3, len(z)) + shift
    school = np.repeat(np.arange(len(z)), rng.integers(40, 100, len(z)))
    n = len(school)
    # The students in the study are not the whole school, so its averages describe them poorly.
    ability = (quality + rng.normal(0, 0.25, len(z)))[school] + rng.normal(0, 0.7, n)
    frame = pd.DataFrame({"school": school, "z": z[school]})
    for subject in ("reading", "maths"):
        frame[subject] = ability + rng.normal(0, 0.5, n)
        frame[f"school_{subject}"] = (quality + rng.normal(0, 0.15, len(z)))[school]
    frame["minority"] = rng.random(n) < rng.beta(12, 12, len(z))[school]
    frame["poverty"] = (rng.normal(0, 1, len(z)) - quality)[school]
    frame["turnover"] = rng.normal(0, 1, len(z))[school]
    signal = frame[["reading", "maths", "minority", "poverty"]].astype(float) @ [
        0.4,
        0.3,
        -0.1,
        -0.05,
    ]
    return frame.assign(y=signal + EFFECT * frame["z"] + rng.normal(0, 0.7, n))


def imbalance(pair) -> float:
    """Unlike the default score, it goes on rising beyond 0.2 SD."""
    return float((pair.smd**2).sum())


def designs() -> dict[str, mw.Multilevel]:
    units = mw.OptimalSubset(mw.Mahalanobis(STUDENT), penalty=mw.Quantile(0.1), min_pairs=0.5)
    whole = mw.OptimalSubset(mw.Mahalanobis(STUDENT))
    schools = mw.Mahalanobis(SCHOOL)
    by_scores = mw.RefinedBalance(schools, [mw.Bins(name, 4) for name in SCHOOL[:2]])
    everyone, subset = mw.OptimalMatch(schools), mw.OptimalSubset(schools, n_pairs=18)
    return {
        "Design 1, myopic": mw.Multilevel(units, everyone, False, strategy="myopic"),
        "Design 1, dynamic": mw.Multilevel(units, everyone, False),
        "Design 1, dynamic, score=distance": mw.Multilevel(
            units, everyone, False, score="distance"
        ),
        "Design 1, dynamic, test scores first": mw.Multilevel(units, by_scores, False),
        "Design 1, myopic, test scores first": mw.Multilevel(
            units, by_scores, False, strategy="myopic"
        ),
        "Design 1, dynamic, score=imbalance": mw.Multilevel(
            whole, mw.OptimalMatch(None), False, score=imbalance
        ),
        "Design 1, dynamic, 18 pairs": mw.Multilevel(units, subset, False),
        "Design 2, myopic": mw.Multilevel(units, everyone, strategy="myopic"),
        "Design 2, dynamic": mw.Multilevel(units, everyone),
    }


def measures(data: pd.DataFrame, whole: pd.DataFrame) -> dict[str, float]:
    gap = data.groupby("z").mean().diff().iloc[-1]
    smd = (gap / np.sqrt(whole.groupby("z").var().mean())).abs()
    return {
        "students": len(data),
        "student scores |SMD|": smd[STUDENT[:2]].mean(),
        "school scores |SMD|": smd[SCHOOL[:2]].mean(),
        "bias": gap["y"] - EFFECT,
    }


def simulate(replications: int, seed: int = 0) -> pd.DataFrame:
    rng, rows = np.random.default_rng(seed), []
    for _ in range(replications):
        frame = draw(rng)
        study = mw.Study(frame, "z", cluster="school")
        rows.append({"match": "None"} | measures(frame, frame))
        for name, design in designs().items():
            data = mw.solve(design, study, progress=False).matched_data()
            rows.append({"match": name} | measures(data[frame.columns], frame))
    results = pd.DataFrame(rows).groupby("match", sort=False)
    return results.mean().assign(**{"bias SE": results["bias"].sem()})


if __name__ == "__main__":
    print(simulate(int(sys.argv[1]) if sys.argv[1:] else 100).round(3).to_string())
