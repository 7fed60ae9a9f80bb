"""Seeded synthetic studies, for instances too large to ship."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from matchwright.engine.arguments import number, whole
from matchwright.solvers.errors import SpecError
from matchwright.solvers.memory import require

_MOST_CELLS = 2_000_000_000
_REGIONS = ((48, 118), (28, 68), (21, 48), (16, 42), (14, 34), (12, 31), (11, 26))


def normal(
    treated: int,
    controls: int,
    covariates: int = 8,
    shift: float = 0.25,
    digits: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Independent normals `x0`, `x1`, ..., shifted where `z` is 1. `digits` rounds them."""
    count = whole("treated", treated, 0) + whole("controls", controls)
    _fits(count * whole("covariates", covariates))
    x = np.random.default_rng(whole("seed", seed, 0)).normal(
        size=(count, whole("covariates", covariates))
    )
    x[:treated] += number("shift", shift, -np.inf)
    x = x if digits is None else x.round(min(whole("digits", digits, 0), 17))
    return pd.DataFrame(x, copy=False).add_prefix("x").assign(z=1 * (np.arange(count) < treated))


def schools(scale: int = 1, seed: int = 0) -> pd.DataFrame:
    """The shape of the voucher study of Zubizarreta and Keele (2017); `scale` repeats its regions.

    About 64,000 students attend 150 treated and 367 control schools in 7 regions. Each comes from
    one of ten primary schools, whose features are theirs. The effect on `y` is 0.1.
    """
    rng = np.random.default_rng(whole("seed", seed, 0))
    _fits(2_000_000 * whole("scale", scale))
    counts = np.ravel(_REGIONS * whole("scale", scale))
    region, control = np.divmod(np.repeat(np.arange(len(counts)), counts), 2)
    z, n = 1 - control, len(region)
    sizes = 20 + rng.gamma(2.5, np.where(z, 33, 45)).astype(int)
    school, status = np.repeat(np.arange(n), sizes), rng.normal(0.3 * z)
    primary = 10 * school + rng.integers(10, size=len(school))
    area = _like(rng, np.repeat(status, 10), 0.3)
    home = _like(rng, area[primary], 0.5)
    talent = _like(rng, home, 0.3)
    columns = {"region": region[school], "school": school, "z": z[school]}
    columns |= {f"test{k}": _like(rng, talent, 0.85) for k in range(4)}
    columns |= {f"primary{k}": _like(rng, area, 0.5 / (k + 1))[primary] for k in range(6)}
    columns |= {
        "primary_type": _bands(_like(rng, area, 0.8), 0.15, 0.7, 0.97)[primary],
        "primary_aims": _bands(_like(rng, area, 0.5), 0.02, 0.6, 0.85, 0.97)[primary],
        "sex": _bands(_like(rng, rng.normal(size=n)[school], 0.25), 0.5),
        "mother": _bands(_like(rng, home, 0.5), 0.2, 0.65, 0.94, 0.98),
        "father": _bands(_like(rng, home, 0.5), 0.2, 0.65, 0.94, 0.98),
        "income": _bands(_like(rng, home, 0.7), 0.05, 0.1, 0.45, 0.8, 0.93, 0.97),
    }
    columns |= {f"school{k}": _like(rng, status, 0.8 / (k + 1))[school] for k in range(7)}
    columns["school_type"] = _bands(_like(rng, status, 0.9), 0.3, 0.85, 0.98)[school]
    columns["school_fees"] = _bands(_like(rng, status, 0.9), 0.2, 0.75, 0.95, 0.99)[school]
    return pd.DataFrame(columns).assign(y=_like(rng, talent, 0.8) + 0.1 * z[school])


def districts(count: int = 12, seed: int = 0) -> pd.DataFrame:
    """Three levels: districts, a third of them treated, of four schools of 10 to 29 students."""
    rng = np.random.default_rng(whole("seed", seed, 0))
    _fits(1000 * whole("count", count, 3))
    z = 1 * (np.arange(whole("count", count, 3)) % 3 == 0)
    funding = rng.normal(0.3 * z)
    climate = _like(rng, np.repeat(funding, 4), 0.4)
    school = np.repeat(np.arange(4 * count), rng.integers(10, 30, 4 * count))
    columns = {"district": school // 4, "school": school, "z": z[school // 4]}
    columns |= {"funding": funding[school // 4], "climate": climate[school]}
    return pd.DataFrame(columns | {f"x{k}": _like(rng, climate[school], 0.3) for k in range(2)})


def _fits(cells: int) -> None:
    if cells > _MOST_CELLS:
        raise SpecError(
            f"A generator makes at most {_MOST_CELLS:,} values. Ask for a smaller study."
        )
    require(24 * cells, "The generated study", "Ask for a smaller one.")


def _like(rng: np.random.Generator, values: np.ndarray, correlation: float) -> np.ndarray:
    return correlation * values + np.sqrt(1 - correlation**2) * rng.normal(size=len(values))


def _bands(values: np.ndarray, *shares: float) -> pd.Categorical:
    codes = np.searchsorted(np.quantile(values, shares), values)
    return pd.Categorical.from_codes(codes, list("abcdefg"[: len(shares) + 1]))


GENERATORS: dict[str, Callable[..., pd.DataFrame]] = {
    f.__name__: f for f in (normal, schools, districts)
}
