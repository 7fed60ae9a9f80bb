"""Short versions of the simulations whose full figures are in the manual."""

import runpy

from support import ROOT


def simulation(name):
    return runpy.run_path(str(ROOT / "simulations" / f"{name}.py"))


def test_dynamic_matching_keeps_more_students_and_a_subset_lowers_bias():
    table = simulation("multilevel")["simulate"](12)
    bias, students = table["bias"], table["students"]
    assert bias["None"] > bias["Design 1, dynamic"] > bias["Design 1, dynamic, 18 pairs"] > 0
    assert students["Design 2, dynamic"] > students["Design 2, myopic"]
