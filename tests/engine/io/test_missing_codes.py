"""A numeric code for a missing value is compared as a number."""

import numpy as np
import pandas as pd
import pytest

import matchwright as mw


def column(tmp_path, cells, **options):
    path = tmp_path / "t.csv"
    path.write_text("z;x\n" + "".join(f"1;{cell}\n" for cell in cells))
    return mw.read_table(path, **options)["x"]


@pytest.mark.parametrize("code", ["-99", -99, "-99.0", "-99,00"])
@pytest.mark.parametrize(
    ("other", "value", "spelled"),
    [
        ("21.5", 21.5, "-99.0"),
        ("21.5", 21.5, "-99.000"),
        ("21.5", 21.5, "-9.9e1"),
        ("21,5", 21.5, "-99,00"),
        ("21,5", 21.5, "-99,000"),
        ("21,5", 21.5, "-99.0"),
        ("21", 21, "-99"),
        ("north", "north", "-99.0"),
        ("2024-01-31", pd.Timestamp("2024-01-31"), "-99.00"),
    ],
)
def test_every_spelling_of_a_code_is_missing(tmp_path, code, other, value, spelled):
    values = column(tmp_path, [other, spelled], na=[code])
    assert values[0] == value and pd.isna(values[1])


def test_thousands_are_compared_by_their_value(tmp_path):
    values = column(tmp_path, ["99.000", "9.999", "99,0", "1.234,5"], na=[99, 9999])
    np.testing.assert_array_equal(values, [99000, np.nan, np.nan, 1234.5])


def test_labels_and_long_numbers_keep_their_values(tmp_path):
    for cells in (["099", "100"], ["99.0", "250.1"]):
        assert column(tmp_path, cells, ids=["x"], na=[99]).tolist() == cells
    assert column(tmp_path, ["1.0", "-99.0"], ids=["x"], na=[-99]).count() == 1
    assert column(tmp_path, [2**53 + 1, -99], na=["-99.0"]).dropna().tolist() == [2**53 + 1]


def test_a_code_in_a_workbook(tmp_path):
    mw.write_table(pd.DataFrame({"x": [1.5, -99, "-99.00"], "z": 1}), tmp_path / "t.xlsx")
    assert mw.read_table(tmp_path / "t.xlsx", na=["-99.0"])["x"].dropna().tolist() == [1.5]
