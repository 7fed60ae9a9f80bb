"""A synthetic study with the shape of the Chilean school-voucher data.

Zubizarreta and Keele (2017) matched 64,245 students in 150 treated and 367 control schools within
7 regions, which gave 10,261 possible school pairs. The real records are not public. This study has
the same numbers of schools, regions and covariates, and about as many students and school pairs.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.arguments import whole
from matchwright.instances.generators.size import require_room
from matchwright.solvers.arrays import Floats

Columns = dict[str, Any]

# The numbers of treated and of control schools in each region.
_REGIONS = [(50, 120), (27, 66), (20, 49), (17, 41), (14, 35), (12, 31), (10, 25)]
_FEEDERS = 12  # the primary schools from which a secondary school draws its students
_EFFECT = 2.5


def voucher(scale: int = 1, seed: int = 1) -> pd.DataFrame:
    """Generate about 64,000 students in 150 private and 367 public schools in 7 regions.

    Parameters
    ----------
    scale : int
        How many times the seven regions are repeated.
    seed : int
        The seed of numpy's default generator.

    Returns
    -------
    pandas.DataFrame
        A row for each student, with `region`, `school`, the treatment `private`, the covariates
        that the instance `voucher` balances, and an `outcome` with a true effect of 2.5.
    """
    rng = np.random.default_rng(whole("seed", seed, 0))
    scale = whole("scale", scale)
    require_room(2_800_000 * scale)
    schools: list[pd.DataFrame] = []
    for region, (n_treated, n_control) in enumerate(_REGIONS * scale):
        for treated in np.repeat([1, 0], [n_treated, n_control]).tolist():
            labels = {"school": len(schools), "region": region, "private": treated}
            schools.append(pd.DataFrame(_students(rng, treated) | labels))
    return pd.concat(schools, ignore_index=True).round(3)


def _students(rng: np.random.Generator, treated: int) -> Columns:
    """Draw the students of one school. Unobserved wealth drives the covariates at every level."""
    n = int(np.clip(rng.lognormal(4.5 if treated else 4.73, 0.55), 15, 600))
    school_wealth = rng.normal(0.2 * treated, 0.6)
    feeder = rng.integers(0, _FEEDERS, n)
    feeder_wealth = rng.normal(0.4 * school_wealth, 0.8, _FEEDERS)
    family_wealth = 0.5 * feeder_wealth[feeder] + rng.normal(0.2 * school_wealth, 0.8, n)
    skill = 0.3 * family_wealth + rng.normal(0, 0.9, n)
    subjects = ("language", "math", "science", "social")
    columns: Columns = {subject: 245 + 38 * skill + rng.normal(0, 24, n) for subject in subjects}
    for name, values in _feeder_columns(rng, feeder_wealth).items():
        columns[name] = values[feeder]
    female_share = rng.beta(10, 10)
    columns["sex"] = np.where(rng.random(n) < female_share, "female", "male")
    columns |= _family_columns(rng, family_wealth)
    columns |= {"sch_female": female_share, "sch_size": n + int(rng.integers(0, 120))}
    columns |= _school_columns(rng, school_wealth, treated)
    noise = rng.normal(0, 15) + rng.normal(0, 45, n)
    expected = columns["language"] + columns["math"] + 12 * school_wealth + _EFFECT * treated
    return columns | {"outcome": expected + noise}


def _feeder_columns(rng: np.random.Generator, wealth: Floats) -> Columns:
    """Draw the covariates of the primary schools, with one value for each of them."""
    columns = {
        "prim_language": 240 + 10 * wealth + rng.normal(0, 14, _FEEDERS),
        "prim_math": 241 + 10 * wealth + rng.normal(0, 15, _FEEDERS),
        "prim_female": rng.beta(12, 11, _FEEDERS),
        "prim_size": rng.lognormal(4.3, 0.5, _FEEDERS).round(),
        "prim_ratio": rng.normal(8, 2, _FEEDERS),
        "prim_urban": (rng.random(_FEEDERS) < 0.82).astype(int),
    }
    status = wealth + rng.normal(0, 0.5, _FEEDERS)
    columns |= _indicators("prim_ses", "abcd", status, [-1.0, 0.5, 2.0])
    expectations = 0.6 * wealth + rng.normal(0, 0.85, _FEEDERS)
    return columns | _indicators("expect", range(5), expectations, [-2.3, 0.4, 1.1, 2.1])


def _family_columns(rng: np.random.Generator, wealth: Floats) -> Columns:
    """Draw the parents' education and income for each student. Some of them are unknown."""
    n = len(wealth)
    columns = {}
    for parent in ("mother_edu", "father_edu"):
        level = np.searchsorted([0.2, 1.7, 2.2], 0.6 * wealth + rng.normal(0, 0.8, n))
        education = np.array(["primary", "secondary", "technical", "college"])[level]
        columns[parent] = np.where(rng.random(n) < 0.22, "unknown", education)
    band = np.searchsorted([-1.9, -0.2, 0.9, 1.6, 2.0], 0.7 * wealth + rng.normal(0, 0.7, n))
    income = np.char.add("band", band.astype(str))
    return columns | {"income": np.where(rng.random(n) < 0.04, "unknown", income)}


def _school_columns(rng: np.random.Generator, wealth: float, treated: int) -> Columns:
    """Draw the covariates that all students of a school share."""
    columns = {
        "sch_language": 240 + 22 * wealth + rng.normal(0, 12),
        "sch_math": 229 + 26 * wealth + rng.normal(0, 14),
        "sch_language_na": int(rng.random() < 0.03),
        "sch_math_na": int(rng.random() < 0.03),
        "sch_urban": int(rng.random() < 0.88 + 0.05 * treated),
    }
    income = wealth + rng.normal(0, 0.3)
    columns |= _indicators("sch_income", range(5), income, [-0.45, 0.8, 1.4, 1.8])
    status = wealth + rng.normal(0, 0.3)
    return columns | _indicators("sch_ses", "abcd", status, [-0.25, 0.75, 1.6])


def _indicators(
    prefix: str, labels: Iterable[object], latent: Floats | float, cuts: list[float]
) -> Columns:
    """Cut a latent variable into bands, and return a 0/1 column for each band."""
    band = np.searchsorted(cuts, latent)
    return {f"{prefix}_{label}": (band == k).astype(int) for k, label in enumerate(labels)}
