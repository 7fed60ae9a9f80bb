"""Short versions of the simulations whose full figures are in the manual."""

import runpy

from support import ROOT


def simulation(name):
    return runpy.run_path(str(ROOT / "simulations" / f"{name}.py"))


def test_dynamic_matching_leaves_less_bias_than_myopic():
    table = simulation("multilevel")["simulate"](12)
    bias = table["bias"]
    assert bias["None"] > bias["Design 1, dynamic"] > bias["Design 1, dynamic, 18 pairs"] > 0
    imbalance = table["student scores |SMD|"]
    assert imbalance["Design 2, dynamic"] < imbalance["Design 2, myopic"]
