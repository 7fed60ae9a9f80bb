"""Seeded synthetic studies, for instances that are too large to ship.

A design file names a generator and its arguments in place of data. So a released generator must
always give the same table for the same arguments: never change the order of its random draws.
"""

from collections.abc import Callable

import pandas as pd

from matchwright.instances.generators.insurance_claims import claims
from matchwright.instances.generators.nested_normals import districts, schools
from matchwright.instances.generators.shifted_normals import normal
from matchwright.instances.generators.voucher_study import voucher

GENERATORS: dict[str, Callable[..., pd.DataFrame]] = {
    "normal": normal,
    "claims": claims,
    "voucher": voucher,
    "schools": schools,
    "districts": districts,
}
