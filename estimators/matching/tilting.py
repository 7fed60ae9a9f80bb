"""Linear calibration: the weights nearest to given ones under which covariates have given means."""

import numpy as np

from matchwright.solvers.arrays import Floats


def tilted(start: Floats, x: Floats, means: Floats) -> Floats:
    """Return weights near `start` that give `x` these `means`. Like `start`, they add up to 1."""
    centre = start @ x
    spread = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    standard = (x - centre) / spread
    moments = (standard.T * start) @ standard
    tilt = np.linalg.lstsq(moments, (means - centre) / spread, rcond=1e-9)[0]
    return start * (1 + standard @ tilt)
