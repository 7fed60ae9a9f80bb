"""A clustered study as the arrays that the weights need."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from matchwright.engine.arguments import number
from matchwright.engine.data.columns import column
from matchwright.engine.data.study import Study
from matchwright.estimators.interference.logistic import Clusters
from matchwright.estimators.sample import absent, missing_error, unimputed
from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import SpecError, listing, suggest


class Data:
    """The units sorted by their outermost cluster."""

    def __init__(self, study: Study, outcome: str, covariates: Sequence[str]) -> None:
        if not isinstance(study, Study):
            raise SpecError(f"Expected a Study with clusters, not {type(study).__name__}.")
        self.level, top = study.level(), study.level("cluster")
        self.ids, self._order = top.ids, np.argsort(top.owner, kind="stable")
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
        self.names, columns = list[str](), [np.zeros((0, len(study)))]
        for name in covariates:
            names, values = self.level.variables(name)
            first = int(self.level.is_text(name))  # the first category is the baseline
            self.names += names[first:]
            columns.append(values[first:])
        self.x = np.vstack(columns).T[self._order]

    def numbers(self, name: str) -> Floats:
        """A column that is never imputed."""
        if self.level.has_column(name):
            column(self.level.table(self._order), name)
        return self.level.numbers(name)[self._order]

    def tables(self) -> Iterator[pd.DataFrame]:
        """The user's rows, a cluster at a time."""
        for units in np.split(self._order, self.clusters.starts[1:]):
            yield self.level.table(units)

    def logits(self, coefficients: Mapping[str, float]) -> Floats:
        for name in coefficients:
            if name not in self.names:
                raise SpecError(f"{name!r} is no covariate. {suggest(name, self.names)}")
        if lacking := [name for name in self.names if name not in coefficients]:
            raise SpecError(f"No coefficient is given for {listing(lacking)}. Use 0 for none.")
        return self.x @ np.array([coefficients[name] for name in self.names], dtype=np.float64)


def coefficient_table(owner: str, coefficients: Any) -> dict[str, float]:
    if not isinstance(coefficients, Mapping | pd.Series):
        raise SpecError(f"{owner}: coefficients must be a dict by covariate, not {coefficients!r}.")
    return {
        k: number(f"{owner}: the coefficient of {k}", v, -np.inf) for k, v in coefficients.items()
    }
