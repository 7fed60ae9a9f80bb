"""Commas and points are read as decimals, thousands or lists, by the evidence of the whole file."""

import numpy as np
import pandas as pd
import pytest

import matchwright as mw

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TICKS = ["1", "1,3", "2", "2,4"]
BMI = ["23.456", "31.207", "27.913", "22.118"]
COMMAS = ["23,4", "31,2", "27,9", "22,1"]


@pytest.fixture
def read(tmp_path):
    def read(separator, decimal=None, **columns):
        pd.DataFrame(columns).assign(z=1).to_csv(tmp_path / "t.csv", sep=separator, index=False)
        return mw.read_table(tmp_path / "t.csv", decimal=decimal)

    return read


@pytest.mark.parametrize("separator", ",\t")
@pytest.mark.parametrize("bmi", [BMI, ["23.4", "31.2", "27.9", "22.1"]])
@pytest.mark.parametrize(
    "ticks", [TICKS, ["1", "10,12", "2", "2,99"], ["101", "101,103", "102", "102,104"]]
)
def test_ticked_boxes_stay_text_and_change_no_other_column(read, separator, bmi, ticks):
    with pytest.warns(UserWarning, match="'race' is kept as text"):
        frame = read(separator, bmi=bmi, race=ticks, pets=None)
    assert frame["race"].tolist() == ticks
    assert frame["bmi"].tolist() == list(map(float, bmi))


def test_ticked_boxes_beside_decimal_commas(read):
    with pytest.warns(UserWarning, match="'race' is read as numbers, but"):
        read(";", bmi=COMMAS, race=TICKS)
    ticks = ["1", "2", "3", "4", "1,2", "1,4", "2,3", "3,4"]
    with pytest.warns(UserWarning, match="'race' is kept as text"):
        frame = read(";", bmi=COMMAS * 2, race=ticks)
    assert frame["race"].tolist() == ticks and frame["bmi"][0] == 23.4


def test_a_named_mark_settles_the_doubt(read):
    assert read(",", ",", x=TICKS)["x"].tolist() == [1, 1.3, 2, 2.4]
    assert read(";", ".", x=TICKS)["x"].tolist() == TICKS


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("marks", [",.", ".,"])
def test_decimals_and_thousands_of_either_convention(read, separator, marks):
    rng = np.random.default_rng(0)
    places = {"small": 1, "score": 2, "fine": 3, "pay": 0}
    truth = pd.DataFrame(rng.uniform(1, [9, 90, 90, 90_000], (60, 4)), columns=list(places))
    swap = str.maketrans(",.", marks)
    text = {n: [f"{v:,.{k}f}".translate(swap) for v in truth[n]] for n, k in places.items()}
    np.testing.assert_allclose(read(separator, **text)[list(places)], truth.round(places))


def test_halves_in_a_file_with_semicolons_need_no_note(read):
    frame = read(";", x=["1", "1,5", "2", "2,5"], y="1,234")
    assert frame["x"].tolist() == [1, 1.5, 2, 2.5] and frame["y"][0] == 1.234


def test_one_column_does_not_overrule_the_separator(read):
    with pytest.warns(UserWarning, match="'23.456' in column 'bmi' is read as a decimal"):
        assert read(",", bmi=BMI, x=COMMAS)["bmi"][0] == 23.456
    with pytest.warns(UserWarning, match="'x' is read as numbers, but"):
        assert read(",", bmi=BMI, x=COMMAS, y=[0.5] * 4)["bmi"][0] == 23.456
    assert read(";", pay=BMI, x=COMMAS)["pay"][0] == 23456
    with pytest.warns(UserWarning, match="'pay' is kept as text"):
        assert read(";", pay=["1,234", "2,500"], version=["1.2", "1.3"])["pay"][0] == "1,234"
