"""Cells that a design only carries along are written back as they were typed."""

import csv
import datetime as dt
import pickle
import zipfile

import pandas as pd
import pytest
import xlsxwriter
from python_calamine import CalamineWorkbook

import matchwright as mw
from matchwright.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TEXT = {
    "year": ["2009-10", "2010-11"],
    "icd": ["250.10", "401.9"],
    "phone": ["+4420794600", "+4420794601"],
    "card": ["1234567890123456", "1234567890123457"],
    "well": ["2E3", "1E5"],
    "region": ["NA", "EU"],
    "answer": ["true", "false"],
    "note": ["  indented", 'two\nlines "quoted"'],
}
# Each column's cells in a workbook, and the same in a text file.
TYPED = {
    "clock": ([dt.time(8, 30), dt.time(23, 59, 1)], ["08:30:00", "23:59:01"]),
    "day": ([dt.date(1900, 1, 5), dt.date(2024, 2, 29)], ["1900-01-05", "2024-02-29"]),
    "seen": ([dt.datetime(2024, 1, 2, 3, 4, 5), ""], ["2024-01-02 03:04:05", ""]),
    "score": ([1.234, "NA"], ["1.234", "NA"]),
    "count": ([7, ""], ["7", ""]),
    "flag": ([True, False], ["TRUE", "FALSE"]),
}
ONLY_IN_WORKBOOKS = {
    "digits": (["12", 12], ["12", "12"]),
    "stamp": (["2024-01-02", "08:30"], ["2024-01-02", "08:30"]),
    "shift": ([dt.timedelta(hours=31), dt.timedelta(minutes=5)], ["31:00:00", "0:05:00"]),
}
FORMATS = {
    dt.time: "h:mm:ss",
    dt.date: "d/m/yyyy",
    dt.datetime: "d/m/yyyy h:mm",
    dt.timedelta: "[h]:mm",
}


def table(typed, as_text):
    pairs = TEXT | {name: both[as_text] for name, both in typed.items()}
    return {name: pair * 4 for name, pair in pairs.items()}


def save(columns, path):
    columns = {"treat": [1, 1, 0, 0] * 2, "age": [30, 31] * 4} | columns
    if path.suffix == ".csv":
        pd.DataFrame(columns).to_csv(path, index=False)
        return path
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for k, (name, cells) in enumerate(columns.items()):
            for row, cell in enumerate([name, *cells]):
                style = book.add_format({"num_format": FORMATS.get(type(cell), "General")})
                sheet.write(row, k, cell, style)
    return path


def load(path):
    if path.suffix == ".csv":
        with path.open(newline="", encoding="utf-8") as file:
            rows = list(csv.reader(file))
    else:
        rows = CalamineWorkbook.from_path(str(path)).get_sheet_by_index(0).to_python()
    return {name: cells for name, *cells in zip(*rows, strict=True)}


def by_command(source, out):
    line = ["solve", str(source), "--treatment", "treat", "--balance", "age", "--out", str(out)]
    assert not main(line)


def by_library(source, out):
    match = mw.solve(mw.Cardinality([mw.MeanBalance(["age"])]), mw.Study(source, "treat"))
    mw.write_table(match.matched_data(), out)


@pytest.mark.parametrize("write", [by_command, by_library])
@pytest.mark.parametrize(("first", "second"), [("xlsx", "xlsx"), ("xlsx", "csv"), ("csv", "xlsx")])
def test_matched_rows_keep_their_cells(tmp_path, write, first, second):
    typed = TYPED if first == "csv" else TYPED | ONLY_IN_WORKBOOKS
    source = save(table(typed, first == "csv"), tmp_path / f"in.{first}")
    write(source, out := tmp_path / f"out.{second}")
    expected, found = table(typed, second == "csv"), load(out)
    if first == "csv":  # a text file's reader skips the spaces that follow a separator
        del expected["note"]
    assert {name: found[name] for name in expected} == expected


def test_amounts_stay_numbers_and_show_their_zeros(tmp_path):
    (tmp_path / "in.csv").write_text("pay;rate\n1.200,50;0,5\n3,25;0,30000000000000004\n")
    mw.write_table(mw.read_table(tmp_path / "in.csv"), out := tmp_path / "out.xlsx")
    assert load(out) == {"pay": [1200.5, 3.25], "rate": [0.5, 0.1 + 0.2]}
    with zipfile.ZipFile(out) as archive:
        styles = archive.read("xl/styles.xml").decode()
    assert 'formatCode="0.00"' in styles or 'numFmtId="2"' in styles


def test_edits_are_written_and_sorted_rows_keep_their_own_cells(tmp_path):
    frame = mw.read_table(save(table({}, False), tmp_path / "in.xlsx"))
    frame.loc[0, "icd"] = 1.5
    mw.write_table(frame.iloc[[3, 0]], out := tmp_path / "out.xlsx")
    assert load(out)["icd"] == [401.9, 1.5]
    assert load(out)["year"] == ["2010-11", "2009-10"]


def test_renumbered_rows_do_not_get_the_cells_of_other_rows(tmp_path):
    source = save({"code": ["1.10", "1.1"] * 4}, tmp_path / "in.xlsx")
    frame = mw.read_table(source)[::-1].reset_index(drop=True)
    mw.write_table(frame, out := tmp_path / "out.xlsx")
    assert load(out)["code"] == [1.1] * 8


def test_a_frame_that_remembers_its_cells_can_still_be_stored(tmp_path):
    frame = mw.read_table(save(table({}, False), tmp_path / "in.xlsx"))
    frame.to_parquet(tmp_path / "own.parquet")
    assert pickle.loads(pickle.dumps(frame)).equals(frame)
    mw.write_table(frame, tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet")["icd"].tolist() == TEXT["icd"] * 4
