"""Matched designs for causal inference: every match checked, its optimality gap stated."""

from matchwright import estimators, instances, solvers
from matchwright.engine.data.level import Level
from matchwright.engine.data.study import Study
from matchwright.engine.diagnostics.comparing import compare
from matchwright.engine.io.reading import read_table
from matchwright.engine.io.writing import write_table
from matchwright.engine.match.match import Match, load
from matchwright.engine.match.matched import Matched
from matchwright.engine.match.randomizing import randomize
from matchwright.engine.model.distances import (
    Distance,
    Euclidean,
    Mahalanobis,
    PairDistance,
    Precomputed,
    Propensity,
)
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Compiled, Constraint
from matchwright.engine.solve import compile, solve
from matchwright.formulations.analysis.conflicts import explain
from matchwright.formulations.analysis.tradeoffs import constraint_costs, frontier, plot_frontier
from matchwright.formulations.constraints.at_most_once import AtMostOnce
from matchwright.formulations.constraints.caliper import Caliper
from matchwright.formulations.constraints.common_support import CommonSupport
from matchwright.formulations.constraints.different import Different
from matchwright.formulations.constraints.exact import Exact
from matchwright.formulations.constraints.fine_balance import FineBalance, StrengthK
from matchwright.formulations.constraints.ks_balance import KSBalance
from matchwright.formulations.constraints.mean_balance import MeanBalance
from matchwright.formulations.constraints.near_exact import NearExact
from matchwright.formulations.constraints.window import Window
from matchwright.formulations.designs.by_distance import Quantile
from matchwright.formulations.designs.cardinality import Cardinality
from matchwright.formulations.designs.full import FullMatch
from matchwright.formulations.designs.multilevel import Multilevel
from matchwright.formulations.designs.neighbors import NearestNeighbors
from matchwright.formulations.designs.optimal import OptimalMatch
from matchwright.formulations.designs.pairing import Pairing
from matchwright.formulations.designs.refined import Bins, RefinedBalance
from matchwright.formulations.designs.risk_set import RiskSetMatch
from matchwright.formulations.designs.subset import OptimalSubset
from matchwright.formulations.formulation import Formulation
from matchwright.reporting import report
from matchwright.solvers.errors import (
    DataError,
    InfeasibleError,
    MatchError,
    SolverError,
    SpecError,
)
from matchwright.solvers.problems.rows import Rows

__version__ = "0.1.0"

__all__ = [
    "AtMostOnce",
    "Bins",
    "Caliper",
    "Cardinality",
    "CommonSupport",
    "Compiled",
    "Constraint",
    "DataError",
    "Different",
    "Distance",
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
    "Model",
    "Multilevel",
    "NearExact",
    "NearestNeighbors",
    "OptimalMatch",
    "OptimalSubset",
    "PairDistance",
    "Pairing",
    "Precomputed",
    "Propensity",
    "Quantile",
    "RefinedBalance",
    "RiskSetMatch",
    "Rows",
    "SolverError",
    "SpecError",
    "StrengthK",
    "Study",
    "Window",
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
