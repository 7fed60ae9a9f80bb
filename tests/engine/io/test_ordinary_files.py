"""Files as people and other programs write them give the right values, or say what is wrong."""

import bz2
import datetime as dt
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import xlsxwriter

import matchwright as mw
from matchwright.cli import main

DAYS = pd.to_datetime("2023-12-28") + pd.to_timedelta(np.arange(16) * 11, "D")
AGES = [9, 12, 31, 33, 45, 47, 52, 50, 61, 64, 28, 26, 70, 73, 38, 39]
TABLE = pd.DataFrame({"id": range(1, 17), "z": [1, 0] * 8, "x": AGES})


@pytest.fixture
def saved(tmp_path):
    def save(values, separator=",", **more):
        TABLE.assign(x=list(values), **more).to_csv(tmp_path / "t.csv", sep=separator, index=False)
        return tmp_path / "t.csv"

    return save


def numbers(data, **options):
    return mw.Study(data, "z", **options).level().numbers("x").tolist()


def days(moments):
    return pytest.approx(((moments - pd.Timestamp(0)) / pd.Timedelta(days=1)).tolist(), abs=1e-9)


@pytest.mark.parametrize(
    "form",
    [
        "%d%b%Y",
        "%d-%b-%y",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%Y/%m/%d",
        "%B %d, %Y",
        "%A, %d %B %Y",
        "%d%b%Y:%H:%M:%S",
        "%m/%d/%Y %I:%M %p",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S.%f UTC",
        "%d %m %Y",
    ],
)
def test_dates_in_files_and_frames(form, saved):
    moments = DAYS + pd.to_timedelta(np.arange(16) * 95 * ("%M" in form), "min")
    text = moments.strftime(form)
    assert numbers(saved(text)) == days(moments)
    assert numbers(TABLE.assign(x=text)) == days(moments)


def test_offsets_and_what_we_write_ourselves(tmp_path):
    assert numbers(TABLE.assign(x=DAYS.strftime("%d/%m/%Y 02:30+02:30"))) == days(DAYS)
    for values in (DAYS.tz_localize("Europe/Paris"), DAYS - DAYS[3] + pd.Timedelta("90min")):
        for name in ("t.csv", "t.xlsx"):
            mw.write_table(TABLE.assign(x=values), tmp_path / name)
            assert numbers(tmp_path / name) == pytest.approx(numbers(TABLE.assign(x=values)))


def test_an_order_that_the_column_leaves_open_is_asked_for(saved):
    moments = pd.to_datetime([f"2024-{1 + k % 12}-{1 + k // 2}" for k in range(16)])
    for data in (saved(moments.strftime("%d/%m/%Y")), TABLE.assign(x=moments.strftime("%d/%m/%y"))):
        with pytest.raises(mw.DataError, match=r"'x' has dates.*dates="):
            numbers(data)
        assert numbers(data, dates="dmy") == days(moments)


def test_two_digit_years_compact_dates_and_the_year_9999(saved):
    born = pd.to_datetime([f"{1950 + 4 * k}-01-20" for k in range(16)])
    with pytest.warns(UserWarning, match="1950-01-20 to 2010-01-20"):
        assert numbers(saved(born.strftime("%d/%m/%y"))) == days(born)
    with pytest.warns(UserWarning, match="dates='ymd'"):
        numbers(saved(DAYS.strftime("%Y%m%d")))
    assert numbers(saved(DAYS.strftime("%Y%m%d")), dates="ymd") == days(DAYS)
    with pytest.warns(UserWarning, match="9999-12-31"):
        assert numbers(saved([*DAYS.strftime("%Y-%m-%d")[1:], "9999-12-31"]))[-1] == 2932896


def test_padded_numbers_and_times(saved, tmp_path):
    with pytest.warns(UserWarning, match="padded"):
        assert numbers(saved(f"{age:02}" for age in AGES)) == AGES
    assert numbers(saved(f"0:{age % 60:02}" for age in AGES)) == [a % 60 / 1440 for a in AGES]
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        hidden, sheet = book.add_worksheet(), book.add_worksheet()
        hidden.write_column(0, 0, ["options", "a"])
        sheet.activate()
        hidden.hide()
        sheet.write_column(0, 0, ["z", *TABLE["z"]])
        hours = book.add_format({"num_format": "[h]:mm"})
        sheet.write_column(0, 1, ["x", *(dt.timedelta(hours=age) for age in AGES)], hours)
    assert numbers(tmp_path / "t.xlsx") == pytest.approx([age / 24 for age in AGES])


@pytest.mark.parametrize("form", ["{} kg", "<{}", "week {}", "Q{}-b"])
def test_text_that_is_nearly_all_distinct_is_no_category(form):
    level = mw.Study(TABLE.assign(x=[form.format(age) for age in AGES]), "z").level()
    with pytest.raises(mw.DataError, match=r"'x'.*C\(x\)"):
        level.variables("x")
    assert len(level.variables("C(x)")[0]) == 16


def test_a_unit_is_noticed_where_values_repeat():
    frame = pd.concat([TABLE.assign(x=[f"{age} kg" for age in AGES])] * 5, ignore_index=True)
    with pytest.raises(mw.DataError, match="looks numeric"):
        numbers(frame)


def test_codes_as_categories():
    study = mw.Study(TABLE.assign(g=[1, 5, 9, 9] * 4), "z")
    level = study.level()
    assert level.variables("C(g)")[0] == level.variables("factor(g)")[0] == ["g_1", "g_5", "g_9"]
    assert level.variables("x:C(g)")[1].sum(axis=0).tolist() == AGES
    assert (
        mw.solve(mw.Cardinality([mw.MeanBalance("C(g)", 0), mw.Exact("C(g)")]), study).n_treated
        == 4
    )


def test_thousands_or_decimals(saved):
    path = saved((f"{37 * age:,}".replace(",", ".") for age in AGES), ";")
    with pytest.raises(mw.DataError, match="decimal"):
        numbers(path)
    assert mw.read_table(path, decimal=",")["x"].tolist() == [37 * age for age in AGES]


@pytest.mark.parametrize("words", [["NA", "EU"], ["None", "2"]])
def test_a_value_that_is_spelled_like_a_gap(words, saved):
    with pytest.warns(UserWarning, match=f"'{words[0]}' in column 'x' is read as missing"):
        mw.read_table(saved(words * 8))
    assert mw.read_table(saved(words * 8), na=[])["x"].tolist() == words * 8
    assert mw.read_table(saved([-99, 1] * 8), na=["-99"])["x"].count() == 8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: [*rows, "", "Total,,678"], "line 19 of the file.*totals"),
        (lambda rows: [rows[0], "no,,years", *rows[1:]], "line 2 of the file.*units"),
        (lambda rows: [*rows[:3], '3,1,"tall', *rows[4:8], '8,0,2"', *rows[9:]], "line 4: a quot"),
    ],
)
def test_errors_name_the_line(change, message, saved):
    path = saved(AGES)
    path.write_text("\n".join(change(path.read_text().splitlines())))
    with pytest.raises(mw.DataError, match=message):
        mw.Study(path, "z")


def test_compressed_files_row_names_and_files_of_r(tmp_path):
    text = TABLE.to_csv(index=False).encode()
    for suffix, library in (("gz", gzip), ("bz2", bz2), ("xz", lzma)):
        (tmp_path / f"t.csv.{suffix}").write_bytes(library.compress(text))
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("data/t.csv", text)
        archive.writestr("__MACOSX/data/._t.csv", b"\0")
    for k, separator in enumerate(" ,;\t"):
        TABLE.set_axis(TABLE["id"]).to_csv(tmp_path / f"{k}.txt", sep=separator, index_label=False)
    (tmp_path / "text.xls").write_bytes(text.replace(b",", b"\t"))
    rdata.write_rds(tmp_path / "t.rds", TABLE)
    rdata.write_rda(tmp_path / "t.RData", {"study": TABLE, "n": 3})
    for path in tmp_path.iterdir():
        assert mw.read_table(path)[list(TABLE)].equals(TABLE), path.name


def test_labelled_files(tmp_path):
    path = str(tmp_path / "t.dta")
    pyreadstat.write_dta(TABLE, path, variable_value_labels={"z": {0: "Treated", 1: "Control"}})
    with pytest.raises(mw.DataError, match="0 = 'Treated'"):
        mw.Study(path, "z")
    assert mw.Study(path, "z", treated="Treated").level().treated.tolist() == [False, True] * 8
    pyreadstat.write_dta(TABLE, path, variable_value_labels={"x": {9: "North"}})
    with pytest.warns(UserWarning, match=r"C\(x\)"):
        mw.read_table(path)


def test_arrow_decimals_and_dates():
    for values in (
        pa.array(AGES).cast(pa.decimal128(21, 2)),
        pa.array(np.int32(AGES)).cast(pa.date32()),
    ):
        assert numbers(TABLE.assign(x=pd.arrays.ArrowExtensionArray(values))) == AGES


@pytest.mark.filterwarnings("ignore:.*are read as one number")
def test_out_gives_back_cells_as_they_were_typed(saved, tmp_path):
    more = {
        "code": ["250.0", "250.00", "-1.50", "NA"] * 4,
        "record": [*(str(2**53 + k) for k in range(15)), ""],
        "day": DAYS.strftime("%d%b%Y"),
    }
    path = saved(AGES, **more)
    for out in (tmp_path / "out.csv", tmp_path / "out.parquet"):
        assert not main(
            ["solve", str(path), "--treatment", "z", "--balance", "x", "--out", str(out)]
        )
    typed, given = (
        pd.read_csv(p, dtype=str, na_filter=False) for p in (tmp_path / "out.csv", path)
    )
    assert typed[list(given)].equals(given)
    kept = pd.read_parquet(tmp_path / "out.parquet")
    assert kept["code"].tolist() == more["code"] and kept["record"].nunique() == 15
