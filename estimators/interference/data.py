"""A clustered study as the arrays that the weights need."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.arguments import number
from matchwright.engine.data.columns import column
from matchwright.engine.data.study import Study
from matchwright.estimators.columns import absent, missing_error, unimputed
from matchwright.estimators.interference.logistic import Clusters
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import SpecError, listing, suggest


class ClusteredData:
    """The outcome `y`, the covariates `x` and the treatments, sorted by outermost cluster."""

    def __init__(self, study: Study, outcome: str, covariates: Sequence[str]) -> None:
        if not isinstance(study, Study):
            raise SpecError(f"Expected a Study with clusters, not {type(study).__name__}.")
        self.level = study.level()
        top = study.level("cluster")
        self.ids = top.ids
        self._order = np.argsort(top.owner, kind="stable")
        self.clusters = Clusters(top.owner[self._order], self.level.treated[self._order])
        needed = [outcome, *unimputed(study, covariates)]
        if (gaps := absent(study, self._order, needed)).any():
            remedy = (
                "A unit's treatment matters to its whole cluster, so fill them in, or drop those "
                "clusters from the study."
            )
            raise missing_error(study, self._order[gaps], needed, remedy)
        if {outcome, study.treatment} & set(covariates):
            raise SpecError("covariates must not include the outcome or the treatment.")
        self.y = self.numbers(outcome)
        self.names: list[str] = []
        columns = [np.zeros((0, len(study)))]
        for name in covariates:
            names, values = self.level.variables(name)
            first = 1 if self.level.is_text(name) else 0  # the first category is the baseline
            self.names += names[first:]
            columns.append(values[first:])
        self.x = np.vstack(columns).T[self._order]

    def numbers(self, name: str) -> Floats:
        """Return a numeric column. A missing value is an error, even if the study imputes."""
        if self.level.has_column(name):
            column(self.level.table(self._order), name)  # raises if a value is missing
        return self.level.numbers(name)[self._order]

    def tables(self) -> Iterator[pd.DataFrame]:
        """Yield each cluster's rows of the user's table."""
        for units in np.split(self._order, self.clusters.starts[1:]):
            yield self.level.table(units)

    def logits(self, coefficients: Mapping[str, float]) -> Floats:
        """Return each unit's covariates times the `coefficients`, which must name all of them."""
        for name in coefficients:
            if name not in self.names:
                raise SpecError(
                    f"{name!r} is not among the covariates. {suggest(name, self.names)}"
                )
        if lacking := [name for name in self.names if name not in coefficients]:
            raise SpecError(f"No coefficient is given for {listing(lacking)}. Use 0 for none.")
        return self.x @ np.array([coefficients[name] for name in self.names], dtype=np.float64)


def coefficient_table(owner: str, coefficients: Any) -> dict[str, float]:
    """Return the argument `coefficients` as a validated dict."""
    if not isinstance(coefficients, Mapping | pd.Series):
        raise SpecError(f"{owner}: coefficients must be a dict by covariate, not {coefficients!r}.")
    return {
        k: number(f"{owner}: the coefficient of {k}", v, -np.inf) for k, v in coefficients.items()
    }
