"""Choosing the algorithm from a model's structure. The first row that fits is taken.

| Structure | Route |
|---|---|
| Several groups | `groups` |
| A design within each pair of clusters, and constraints on all their members | `overall` |
| A design within each pair of clusters, and the largest match | `counted` |
| A design within each pair of clusters | `scored` |
| Neighbours with replacement | `neighbors` |
| One group, and the least distance | `blossom` |
| The largest sample under rows | `selection` |
| The least distance, under what a network can hold | `flows` |
| The same, with a variable ratio or in sets that may leave items out | `sets` |
| The same, with rows on the chosen items | `priced` |
| Anything else | `program` |
"""

from matchwright.engine.execution.plan import Plan
from matchwright.engine.model.expressions import DISTANCE
from matchwright.engine.model.model import Model
from matchwright.formulations.lowering import structure
from matchwright.solvers.errors import SpecError
from matchwright.solvers.run import Run


def route(model: Model, run: Run) -> Plan:
    if not model.goals:
        raise SpecError(f"{model.name}.build sets no goal. Call model.minimize or model.maximize.")
    if model.shape.kind == "groups":
        from matchwright.formulations.lowering.routes.groups import GroupsPlan

        return GroupsPlan(model, structure.largest(model), run)
    if model.overall is not None:
        from matchwright.formulations.lowering.routes.multilevel_overall import OverallPlan

        return OverallPlan(model, run)
    if model.within is None:
        return route_level(model, run)
    # Routes are imported when taken, because they load scipy and the compiled kernels.
    if (largest := structure.largest(model)) is not None:
        from matchwright.formulations.lowering.routes.multilevel_largest import CountedPlan

        return CountedPlan(model, largest, run)
    from matchwright.formulations.lowering.routes.multilevel_closest import ScoredPlan

    return ScoredPlan(model, route_level, run)


def route_level(model: Model, run: Run) -> Plan:
    """The route for the model's own level alone."""
    if (largest := structure.largest(model)) is not None:
        from matchwright.formulations.lowering.routes.selection import SelectionPlan

        return SelectionPlan(model, largest, run)
    if model.prefers_balance:
        raise SpecError(
            f"{model.name}: prefer('balance') is for a model whose one goal is the largest sample. "
            "Otherwise, minimize the imbalance as a further goal."
        )
    costs = [atom for goal in model.goals for atom in goal.cost.atoms()]
    if DISTANCE in costs and model.distance is None and model.scores is None:
        raise SpecError(
            f"{model.name} needs a distance, such as Mahalanobis([...]). Only the clusters of a "
            "Multilevel can do without."
        )
    closest = structure.closest(model)
    if model.shape.kind == "neighbors":
        from matchwright.formulations.lowering.routes.neighbors import NeighborsPlan

        return NeighborsPlan(model, closest, run)
    if closest is not None and structure.fits_blossom(model, closest):
        from matchwright.formulations.lowering.routes.blossom import BlossomPlan

        return BlossomPlan(model, closest)
    if closest is not None and structure.fits_sets(model, closest):
        from matchwright.formulations.lowering.routes.sets import SetsPlan

        return SetsPlan(model, closest)
    network = closest is not None and structure.fits_network(model, closest)
    if closest is not None and network and not closest.side:
        from matchwright.formulations.lowering.routes.flows import FlowPlan

        return FlowPlan(model, closest)
    pairs = closest is not None and model.shape.kind == "pairs" and not closest.nested
    if closest is not None and (network or (pairs and closest.quotas is None)):
        from matchwright.formulations.lowering.routes.constrained import PricedPlan

        return PricedPlan(model, closest)
    from matchwright.formulations.lowering.routes.program import ProgramPlan

    return ProgramPlan(model, closest)
