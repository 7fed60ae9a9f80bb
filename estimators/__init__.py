"""Effects and inference from a match."""

from matchwright.estimators.experiments.paired import (
    bias_bound,
    pair_effects,
    paired_cluster_effect,
    relative_efficiency,
    subgroup_effects,
)
from matchwright.estimators.experiments.planning import (
    break_even_correlation,
    detectable_effect,
    pairs_needed,
    power,
)
from matchwright.estimators.interference.allocations import Allocation
from matchwright.estimators.interference.effects import interference_effects
from matchwright.estimators.interference.propensity import ClusterPropensity
from matchwright.estimators.interference.ward import ward_clusters
from matchwright.estimators.matching.effect import matching_effect
from matchwright.estimators.matching.pooling import pool
from matchwright.estimators.randomization.inference import (
    equivalence_test,
    hodges_lehmann,
    randomization_test,
)
from matchwright.estimators.randomization.sensitivity import (
    amplify,
    e_value,
    plot_sensitivity,
    sensitivity_table,
    sensitivity_value,
)
from matchwright.estimators.regression.choosing import choose_covariates
from matchwright.estimators.results import Estimate

__all__ = [
    "Allocation",
    "ClusterPropensity",
    "Estimate",
    "amplify",
    "bias_bound",
    "break_even_correlation",
    "choose_covariates",
    "detectable_effect",
    "e_value",
    "equivalence_test",
    "hodges_lehmann",
    "interference_effects",
    "matching_effect",
    "pair_effects",
    "paired_cluster_effect",
    "pairs_needed",
    "plot_sensitivity",
    "pool",
    "power",
    "randomization_test",
    "relative_efficiency",
    "sensitivity_table",
    "sensitivity_value",
    "subgroup_effects",
    "ward_clusters",
]
