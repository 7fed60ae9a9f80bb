"""The simplest synthetic study: independent normal covariates, shifted among the treated."""

import numpy as np
import pandas as pd

from matchwright.engine.arguments import number, whole
from matchwright.instances.generators.size import require_room


def normal(
    treated: int,
    controls: int,
    covariates: int = 8,
    shift: float = 0.25,
    digits: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Generate a study with independent standard normal covariates.

    Parameters
    ----------
    treated, controls : int
        The number of units in each group.
    covariates : int
        The number of covariates.
    shift : float
        The mean of each covariate among the treated. Among the controls it is 0.
    digits : int, optional
        Round the covariates to this many decimals, which creates ties.
    seed : int
        The seed of numpy's default generator.

    Returns
    -------
    pandas.DataFrame
        The covariates `x0`, `x1`, ... and the treatment `z`. The treated come first.
    """
    count = whole("treated", treated, 0) + whole("controls", controls)
    covariates = whole("covariates", covariates)
    require_room(count * covariates)
    x = np.random.default_rng(whole("seed", seed, 0)).normal(size=(count, covariates))
    x[:treated] += number("shift", shift, -np.inf)
    if digits is not None:
        x = x.round(min(whole("digits", digits, 0), 17))
    z = (np.arange(count) < treated).astype(int)
    return pd.DataFrame(x, copy=False).add_prefix("x").assign(z=z)
