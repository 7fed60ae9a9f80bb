"""Matched designs for causal inference: every match checked, its optimality gap stated."""

from matchwright import estimators, instances, solvers
from matchwright.engine.distances import Euclidean, Mahalanobis, Precomputed, Propensity
from matchwright.engine.match import Match, load
from matchwright.engine.solve import solve
from matchwright.engine.study import Study
from matchwright.formulations.cardinality import Cardinality
from matchwright.formulations.counts import Exact, FineBalance, StrengthK
from matchwright.formulations.ks_balance import KSBalance
from matchwright.formulations.mean_balance import MeanBalance
from matchwright.formulations.multilevel import Multilevel
from matchwright.solvers.errors import (
    DataError,
    InfeasibleError,
    MatchError,
    SolverError,
    SpecError,
)

__version__ = "0.1.0"

__all__ = [
    "Cardinality",
    "DataError",
    "Euclidean",
    "Exact",
    "FineBalance",
    "InfeasibleError",
    "KSBalance",
    "Mahalanobis",
    "Match",
    "MatchError",
    "MeanBalance",
    "Multilevel",
    "Precomputed",
    "Propensity",
    "SolverError",
    "SpecError",
    "StrengthK",
    "Study",
    "estimators",
    "instances",
    "load",
    "solve",
    "solvers",
]
