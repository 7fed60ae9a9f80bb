"""Reading the columns that an analysis needs, and reporting their missing values."""

from collections.abc import Sequence

import numpy as np

from matchwright.engine.data.level import Level
from matchwright.engine.data.study import Study
from matchwright.engine.data.terms import source_columns
from matchwright.solvers.arrays import Bools, Ints
from matchwright.solvers.errors import DataError, SpecError, listing

FILL_OR_DROP = "Fill them in, or pass missing='drop' to leave those rows out."


def absent(study: Study, units: Ints, names: Sequence[str]) -> Bools:
    """Return which of `units` lack a value in any column that the `names` read."""
    if strays := [name for name in names if not isinstance(name, str)]:
        raise SpecError(f"Expected the name of one column, not {strays[0]!r}.")
    try:
        gaps = study.level().frame[source_columns(study.level().frame, names)].isna().to_numpy()
    except DataError as error:
        raise DataError(
            f"{error} Outcomes that are in another table can be added with join."
        ) from None
    return gaps.any(axis=1)[study.level().rows[units]]


def unimputed(study: Study, covariates: Sequence[str]) -> Sequence[str]:
    """Return the covariates that must be complete: all of them, unless the study imputes."""
    return () if study.missing == "impute" else covariates


def missing_error(study: Study, units: Ints, names: Sequence[str], remedy: str) -> DataError:
    """Return an error that counts each column's missing values among `units`."""
    counts = {name: int(absent(study, units, [name]).sum()) for name in names}
    found = ", ".join(f"{name!r} in {count:,}" for name, count in counts.items() if count)
    return DataError(
        f"Values are missing in the rows to analyse: {found} (ids "
        f"{listing(study.level().ids[units].tolist())}). {remedy}"
    )


def columns_of(study: Study, units: Ints, names: Sequence[str]) -> Level:
    """Return the columns of these units alone, so that other rows' missing values do not matter."""
    level = study.level()
    frame = study.level().frame[source_columns(study.level().frame, names)].iloc[level.rows[units]]
    if "size" in names and "size" not in frame:
        frame = frame.assign(size=level.numbers("size")[units])
    return Level(frame, np.arange(len(units)), level.ids[units], None, None, level.imputes)
