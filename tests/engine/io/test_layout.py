"""Titles, extra header rows and other exports' habits lose no row of data, and gain none."""

import csv
import zipfile

import pandas as pd
import pytest
import xlsxwriter

import matchwright as mw
from matchwright.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TABLE = pd.DataFrame(
    {"id": list("abcdef"), "z": [1, 0] * 3, "age": [30, 30, 41, 41, 52, 52], "p": 1, "q": 2}
)
HEADER, ROWS = list(TABLE), TABLE.to_numpy().tolist()
QUESTIONS = ["Response ID", "Group?", "Your age,\nin years", "Pick one", "Pick one"]


@pytest.fixture(params=["t.csv", "t.xlsx"])
def saved(request, tmp_path):
    def save(rows):
        path = tmp_path / request.param
        if path.suffix == ".csv":
            with path.open("w", newline="") as file:
                csv.writer(file).writerows(rows)
        else:
            with xlsxwriter.Workbook(path) as book:
                sheet = book.add_worksheet()
                for k, row in enumerate(rows):
                    sheet.write_row(k, 0, row)
        return path

    return save


@pytest.mark.parametrize(
    "title",
    [
        [["Study:", "ABC", "Exported:", "2024-01-01"], []],
        [["Study:", "ABC", "Exported:", "2024-01-01", "v2"]],
        [["Study", "ABC", "final"]],
        [["Study", "ABC", "wave", 2], ["Site", "North", "by", "post"], []],
        [["Study"], ["Site", "North", "final"]],
    ],
)
def test_a_title_of_several_cells_is_skipped_and_quoted(saved, title):
    path = saved([*title, HEADER, *ROWS])
    with pytest.warns(UserWarning, match=rf"above line {len(title) + 1} .*'Study"):
        assert mw.read_table(path).equals(TABLE)
    assert mw.read_table(path, header_row=len(title) + 1).equals(TABLE)


@pytest.mark.parametrize("header", [HEADER, ["", *HEADER[1:]], [*HEADER[:3], "", "q"]])
@pytest.mark.parametrize("first", [ROWS[0], ["g", "NA", "n/a", ".", "NULL"]])
def test_a_first_row_of_data_is_never_the_header(saved, header, first):
    frame = mw.read_table(saved([header, [], first, *ROWS]))
    assert len(frame) == 7 and "age" in frame


def test_the_extra_header_of_qualtrics(saved):
    path = saved([HEADER, QUESTIONS, ['{"ImportId":"QID1"}'] * 5, *ROWS])
    with pytest.warns(UserWarning, match="line 2 .*Response ID.* and line 4 .*ImportId"):
        assert mw.read_table(path).equals(TABLE)
    assert mw.read_table(path, skip_rows=[2, 3]).equals(TABLE)
    with pytest.warns(UserWarning, match="Qualtrics"):
        frame = mw.read_table(saved([["ResponseId", *HEADER[1:]], QUESTIONS, *ROWS]))
    assert frame.set_axis(HEADER, axis=1).equals(TABLE)


def test_named_rows_on_the_command_line_and_in_a_design_file(saved, tmp_path):
    path = saved([list("vwxyz"), HEADER, QUESTIONS, *ROWS, ["Total", 3, 246]])
    design, out = tmp_path / "d.toml", tmp_path / "out.csv"
    design.write_text(
        f"[study]\ndata = '{path.name}'\ntreatment = 'z'\nheader_row = 2\nskip_rows = [3, 10]\n"
        "[design]\ntype = 'Cardinality'\nconstraints = [{type = 'MeanBalance', columns = 'age'}]"
    )
    flags = ["--treatment", "z", "--balance", "age", "--header-row", "2", "--skip-rows", "3", "10"]
    for source in ([str(design)], [str(path), *flags]):
        assert not main(["solve", *source, "--out", str(out)])
        assert pd.read_csv(out)[HEADER].equals(TABLE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"header_row": 0}, "counted from 1"),
        ({"header_row": 2}, "Row 2 .* is empty"),
        ({"skip_rows": 2}, "must list"),
        ({"skip_rows": [9]}, "has 8 rows"),
        ({"header_row": 1, "skip_rows": [1]}, "both"),
    ],
)
def test_rows_that_cannot_be_meant_are_refused(saved, options, message):
    with pytest.raises((mw.DataError, mw.SpecError), match=message):
        mw.read_table(saved([HEADER, [], *ROWS]), **options)


@pytest.mark.parametrize("separator", " ,;\t")
@pytest.mark.parametrize("quote", ['\\"', '""'])
def test_quotation_marks_escaped_or_doubled(tmp_path, separator, quote):
    notes = ['said "no", twice', '5" wide', '"', "C:\\data\\", 'a\\b "c"', "plain"]
    lines = [f'"note"{separator}"n"']
    for k, note in enumerate(notes, start=1):
        lines.append(separator.join([f'"{k}"', '"' + note.replace('"', quote) + '"', str(k)]))
    (tmp_path / "t.txt").write_text("\n".join(lines))
    assert mw.read_table(tmp_path / "t.txt")["note"].tolist() == notes


@pytest.mark.parametrize("member", ["./d.csv", "../data/./d.csv", "__d.csv"])
def test_a_zip_member_with_a_relative_path(tmp_path, member):
    with zipfile.ZipFile(tmp_path / "d.zip", "w") as archive:
        archive.writestr(member, TABLE.to_csv(index=False))
        archive.writestr("./.DS_Store", b"\0")
    assert mw.read_table(tmp_path / "d.zip").equals(TABLE)


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_a_stored_index_is_a_column(tmp_path, kind):
    path = tmp_path / f"t.{kind}"
    for index in (["id", "z"], "id"):
        getattr(TABLE.set_index(index), f"to_{kind}")(path)
        assert mw.read_table(path, ["id"]).equals(TABLE)
        assert mw.read_table(path).reset_index(drop=True).equals(TABLE)
    for roles in ({}, {"id": "id"}):
        match = mw.solve(mw.Cardinality([mw.MeanBalance("age")]), mw.Study(path, "z", **roles))
        assert match.matched_data()["id"].tolist() == list("abcdef")
