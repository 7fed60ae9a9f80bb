"""What each constraint costs in matched units."""

import numpy as np
from pytest import approx
from scipy.optimize import linprog

import matchwright as mw


def test_costs_are_the_slopes_of_the_relaxation(lalonde):
    frame, columns = lalonde.data[:330], ["age", "married", "re74", "educ"]
    z = frame["treat"].to_numpy()
    gaps = (frame[columns] / np.sqrt(frame.groupby("treat")[columns].var().mean())).to_numpy().T * (
        2 * z - 1
    )

    def relaxed(tol):
        rows = np.vstack([gaps - np.outer(tol, z), -gaps - np.outer(tol, z)])
        return -linprog(-z, rows, np.zeros(8), [2 * z - 1], [0], bounds=(0, 1)).fun

    design = mw.Cardinality([mw.MeanBalance(columns, 0.02)])
    costs, tol = mw.constraint_costs(design, mw.Study(frame, "treat")), np.full(4, 0.02)
    for name, own in zip(columns, np.eye(4), strict=True):
        row = costs.loc[f"MeanBalance({name})"]
        assert row["gain_per_step"] == approx(
            1e3 * (relaxed(tol + 1e-5 * own) - relaxed(tol)), abs=2e-3
        )
        assert row["gain_if_dropped"] == approx(relaxed(tol + 100 * own) - relaxed(tol), abs=2)
    assert costs["gain_per_step"].max() > 0.1


def test_the_frontier():
    study, design = mw.instances.load("lalonde")
    table = mw.frontier(design, study, [0.05, 0.01])
    assert table[["tol", "n_treated"]].to_numpy().tolist() == [[0.01, 116], [0.05, 118]]
    assert mw.plot_frontier(table).lines[0].get_ydata().tolist() == [116, 118]
