"""A synthetic study shaped like insurance claims: skewed costs, rare flags, long-tailed codes."""

import numpy as np
import pandas as pd

from matchwright.engine import arguments
from matchwright.instances.generators.size import require_room
from matchwright.solvers.arrays import Floats

_FLAGS = [f"dx{k}" for k in range(16)]
COVARIATES = ["age", "female", "cost", "visits", *_FLAGS]
"""The numeric covariates, on which the benchmarks match."""

_PROCEDURES = 400
_DIAGNOSES = 900
_HOSPITALS = 200


def claims(n: int, share: float = 0.2, seed: int = 0) -> pd.DataFrame:
    """Generate patients whose treatment depends on their age, costs, visits and diagnoses.

    Parameters
    ----------
    n : int
        The number of patients.
    share : float
        The approximate share of patients who are treated, strictly between 0 and 1.
    seed : int
        The seed of numpy's default generator.

    Returns
    -------
    pandas.DataFrame
        The numeric covariates `age`, `female`, `cost`, `visits` and `dx0` to `dx15`; the
        categories `procedure`, `diagnosis` and `hospital`; and the treatment `z`.
    """
    n = arguments.whole("n", n)
    share = arguments.share("share", share)
    require_room(n * (len(COVARIATES) + 4))
    rng = np.random.default_rng(arguments.whole("seed", seed, 0))
    patients = _patients(rng, n)
    logit = _treatment_logit(rng, patients)
    # The logits vary, which raises the mean probability. The 0.1 roughly makes up for that.
    logit += np.log(share / (1 - share)) - 0.1 - logit.mean()
    return patients.assign(z=(rng.random(n) < _expit(logit)).astype(int))


def _patients(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Draw the covariates. An unobserved frailty drives the costs, the visits and the flags."""
    age = np.clip(rng.normal(62, 14, n), 18, 99).round()
    frailty = rng.normal(size=n) + (age - 62) / 28
    frame = pd.DataFrame({"age": age})
    frame["female"] = (rng.random(n) < 0.52).astype(int)
    frame["cost"] = np.exp(rng.normal(8 + 0.4 * frailty, 1)).round(2)
    frame["visits"] = rng.poisson(np.exp(1 + 0.3 * frailty))
    for k, name in enumerate(_FLAGS):
        frame[name] = (rng.random(n) < _expit(-0.5 - 0.2 * k + 0.6 * frailty)).astype(int)
    frame["procedure"] = _long_tailed_codes(rng, _PROCEDURES, n)
    frame["diagnosis"] = _long_tailed_codes(rng, _DIAGNOSES, n)
    frame["hospital"] = pd.Categorical(rng.integers(0, _HOSPITALS, n))
    return frame


def _treatment_logit(rng: np.random.Generator, patients: pd.DataFrame) -> pd.Series:
    """Return each patient's log odds of treatment, up to a constant."""
    diagnosis_effects = rng.normal(0, 0.3, _DIAGNOSES)
    return (
        0.25 * (patients["age"] - 62) / 14
        + 0.25 * np.log(patients["cost"] / 3000)
        + 0.05 * patients["visits"]
        + 0.3 * patients["dx0"]
        + 0.3 * patients["dx3"]
        - 0.25 * patients["dx5"]
        + 0.4 * patients["dx8"]
        + diagnosis_effects[patients["diagnosis"].astype(int)]
    )


def _long_tailed_codes(rng: np.random.Generator, levels: int, n: int) -> pd.Categorical:
    """Draw codes by Zipf's law: the k-th code has a probability proportional to 1 / k."""
    frequency = 1 / np.arange(1, levels + 1)
    return pd.Categorical(rng.choice(levels, n, p=frequency / frequency.sum()))


def _expit(logit: Floats) -> Floats:
    return 1 / (1 + np.exp(-logit))
