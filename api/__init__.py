"""Matched designs for causal inference: every match checked, its optimality gap stated."""

from matchwright import estimators, instances, solvers
from matchwright.engine.assignment import randomize
from matchwright.engine.comparing import compare
from matchwright.engine.distances import Euclidean, Mahalanobis, Precomputed, Propensity
from matchwright.engine.level import Level
from matchwright.engine.match import Match, load
from matchwright.engine.matched import Matched
from matchwright.engine.protocols import Compiled, Constraint, Formulation
from matchwright.engine.reading import read_table
from matchwright.engine.solve import compile, solve
from matchwright.engine.study import Study
from matchwright.engine.writing import write_table
from matchwright.formulations.cardinality import Cardinality
from matchwright.formulations.closeness import Caliper, NearExact
from matchwright.formulations.conflicts import explain
from matchwright.formulations.counts import Exact, FineBalance, StrengthK
from matchwright.formulations.ks_balance import KSBalance
from matchwright.formulations.mean_balance import MeanBalance
from matchwright.formulations.multilevel import Multilevel
from matchwright.formulations.neighbors import NearestNeighbors
from matchwright.formulations.pairing import Pairing
from matchwright.formulations.pairs import FullMatch, OptimalMatch, OptimalSubset, Quantile
from matchwright.formulations.refined import Bins, RefinedBalance
from matchwright.formulations.tradeoffs import constraint_costs, frontier, plot_frontier
from matchwright.reporting import report
from matchwright.solvers.errors import (
    DataError,
    InfeasibleError,
    MatchError,
    SolverError,
    SpecError,
)
from matchwright.solvers.rows import Rows

__version__ = "0.1.0"

__all__ = [
    "Bins",
    "Caliper",
    "Cardinality",
    "Compiled",
    "Constraint",
    "DataError",
    "Euclidean",
    "Exact",
    "FineBalance",
    "Formulation",
    "FullMatch",
    "InfeasibleError",
    "KSBalance",
    "Level",
    "Mahalanobis",
    "Match",
    "MatchError",
    "Matched",
    "MeanBalance",
    "Multilevel",
    "NearExact",
    "NearestNeighbors",
    "OptimalMatch",
    "OptimalSubset",
    "Pairing",
    "Precomputed",
    "Propensity",
    "Quantile",
    "RefinedBalance",
    "Rows",
    "SolverError",
    "SpecError",
    "StrengthK",
    "Study",
    "compare",
    "compile",
    "constraint_costs",
    "estimators",
    "explain",
    "frontier",
    "instances",
    "load",
    "plot_frontier",
    "randomize",
    "read_table",
    "report",
    "solve",
    "solvers",
    "write_table",
]
