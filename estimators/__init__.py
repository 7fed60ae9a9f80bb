"""Effects and inference from a match."""

from matchwright.estimators.paired import (
    pair_effects,
    paired_cluster_effect,
    relative_efficiency,
    subgroup_effects,
)
from matchwright.estimators.planning import (
    break_even_correlation,
    detectable_effect,
    pairs_needed,
    power,
)
from matchwright.estimators.randomization import (
    equivalence_test,
    hodges_lehmann,
    randomization_test,
)
from matchwright.estimators.results import Estimate
from matchwright.estimators.sensitivity import (
    plot_sensitivity,
    sensitivity_table,
    sensitivity_value,
)

__all__ = [
    "Estimate",
    "break_even_correlation",
    "detectable_effect",
    "equivalence_test",
    "hodges_lehmann",
    "pair_effects",
    "paired_cluster_effect",
    "pairs_needed",
    "plot_sensitivity",
    "power",
    "randomization_test",
    "relative_efficiency",
    "sensitivity_table",
    "sensitivity_value",
    "subgroup_effects",
]
