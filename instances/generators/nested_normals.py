"""Clustered studies in which each level's normal covariates correlate with those of the next."""

import numpy as np
import pandas as pd

from matchwright.engine.arguments import whole
from matchwright.instances.generators.size import require_room
from matchwright.solvers.arrays import Floats

# The numbers of treated and of control schools in each region.
_REGIONS = ((48, 118), (28, 68), (21, 48), (16, 42), (14, 34), (12, 31), (11, 26))


def schools(scale: int = 1, seed: int = 0) -> pd.DataFrame:
    """Generate about 61,000 students in 150 treated and 367 control schools in 7 regions.

    No stored instance uses this generator. It remains for the design files that name it.

    Parameters
    ----------
    scale : int
        How many times the seven regions are repeated.
    seed : int
        The seed of numpy's default generator.

    Returns
    -------
    pandas.DataFrame
        A row for each student, with `region`, `school`, the treatment `z`, covariates of the
        student, the primary school and the school, and an outcome `y` with an effect of 0.1.
    """
    rng = np.random.default_rng(whole("seed", seed, 0))
    scale = whole("scale", scale)
    require_room(2_000_000 * scale)
    counts = np.ravel(_REGIONS * scale)
    region, control = np.divmod(np.repeat(np.arange(len(counts)), counts), 2)
    z = 1 - control
    sizes = 20 + rng.gamma(2.5, np.where(z, 33, 45)).astype(int)
    school = np.repeat(np.arange(len(z)), sizes)
    status = rng.normal(0.3 * z)
    # Each student comes from one of the ten primary schools that feed their school.
    primary = 10 * school + rng.integers(10, size=len(school))
    area = _correlated(rng, np.repeat(status, 10), 0.3)
    home = _correlated(rng, area[primary], 0.5)
    talent = _correlated(rng, home, 0.3)
    columns = {"region": region[school], "school": school, "z": z[school]}
    columns |= {f"test{k}": _correlated(rng, talent, 0.85) for k in range(4)}
    columns |= {f"primary{k}": _correlated(rng, area, 0.5 / (k + 1))[primary] for k in range(6)}
    columns |= {
        "primary_type": _bands(_correlated(rng, area, 0.8), 0.15, 0.7, 0.97)[primary],
        "primary_aims": _bands(_correlated(rng, area, 0.5), 0.02, 0.6, 0.85, 0.97)[primary],
        "sex": _bands(_correlated(rng, rng.normal(size=len(z))[school], 0.25), 0.5),
        "mother": _bands(_correlated(rng, home, 0.5), 0.2, 0.65, 0.94, 0.98),
        "father": _bands(_correlated(rng, home, 0.5), 0.2, 0.65, 0.94, 0.98),
        "income": _bands(_correlated(rng, home, 0.7), 0.05, 0.1, 0.45, 0.8, 0.93, 0.97),
    }
    columns |= {f"school{k}": _correlated(rng, status, 0.8 / (k + 1))[school] for k in range(7)}
    columns["school_type"] = _bands(_correlated(rng, status, 0.9), 0.3, 0.85, 0.98)[school]
    columns["school_fees"] = _bands(_correlated(rng, status, 0.9), 0.2, 0.75, 0.95, 0.99)[school]
    return pd.DataFrame(columns).assign(y=_correlated(rng, talent, 0.8) + 0.1 * z[school])


def districts(count: int = 12, seed: int = 0) -> pd.DataFrame:
    """Generate a study of three levels: districts of four schools of 10 to 29 students.

    Parameters
    ----------
    count : int
        The number of districts, at least 3. Every third district is treated.
    seed : int
        The seed of numpy's default generator.

    Returns
    -------
    pandas.DataFrame
        A row for each student, with `district`, `school`, the treatment `z`, the district's
        `funding`, the school's `climate`, and the student's `x0` and `x1`.
    """
    rng = np.random.default_rng(whole("seed", seed, 0))
    count = whole("count", count, 3)
    require_room(1000 * count)
    z = (np.arange(count) % 3 == 0).astype(int)
    funding = rng.normal(0.3 * z)
    climate = _correlated(rng, np.repeat(funding, 4), 0.4)
    school = np.repeat(np.arange(4 * count), rng.integers(10, 30, 4 * count))
    district = school // 4
    columns = {"district": district, "school": school, "z": z[district]}
    columns |= {"funding": funding[district], "climate": climate[school]}
    columns |= {f"x{k}": _correlated(rng, climate[school], 0.3) for k in range(2)}
    return pd.DataFrame(columns)


def _correlated(rng: np.random.Generator, values: Floats, correlation: float) -> Floats:
    """Draw normals that have this correlation with `values`, whose variance is about 1."""
    return correlation * values + np.sqrt(1 - correlation**2) * rng.normal(size=len(values))


def _bands(values: Floats, *quantiles: float) -> pd.Categorical:
    """Cut `values` at these quantiles into the categories "a", "b", and so on."""
    codes = np.searchsorted(np.quantile(values, quantiles), values)
    return pd.Categorical.from_codes(codes, list("abcdefg"[: len(quantiles) + 1]))
