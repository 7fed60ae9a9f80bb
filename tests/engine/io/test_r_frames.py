"""Files that R itself writes are read with the values that R shows."""

import gzip
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import matchwright as mw

pytestmark = pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
CLOCK = ["2023-10-28 00:00:00", "2023-12-01 23:30:15", None, "9999-12-31 00:00:00"]
HAVEN = """
library(haven)
d <- tibble::tibble(
  treat = labelled(c(1, 0, 1, 0), c(Control = 0, Trained = 1), label = "Arm"),
  city = labelled(c(3, 1, 2, NA), c(Paris = 1, Nice = 2, Lyon = 3), label = "City of birth"),
  group = factor(c("z", "a", "z", NA), c("z", "a")),
  name = c("a ", "", "b", NA),
  day = as.Date(c("2020-02-29", NA, "1950-01-01", "9999-12-31")),
  seen = as.POSIXct(c("2023-10-28 00:00", NA, "2023-12-01 23:30", NA), "Asia/Tokyo"))
d$age <- labelled(c(30, tagged_na("a"), 41, 50), c(Refused = tagged_na("a")))
write_dta(d, "d.dta"); saveRDS(d, "tagged.rds")
d$age <- labelled_spss(c(30, -99, 41, 50), c(Refused = -99), na_range = c(-99, -90))
write_sav(d, "d.sav"); saveRDS(d, "declared.rds")
saveRDS(data.frame(id = bit64::as.integer64(c("9007199254740993", NA, "-1"))), "long.rds")
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    subprocess.run(["Rscript", Path(__file__).with_name("r_files.R")], cwd=folder, check=True)
    return folder


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


def moments(texts):
    return [text and pd.Timestamp(text) for text in texts]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("missing_codes", [None, 5, 997, None]),
        ("integer64", [3_000_000_001, 1, 2, 3]),
        ("posixct", moments(CLOCK)),
        ("posixlt", moments(CLOCK)),
        ("idate", moments(["2022-01-08", None, "1969-12-31", "9999-12-31"])),
        ("difftime", [days and pd.Timedelta(days=days) for days in (7, 3.5, None, -14)]),
        ("scaled", [-1, -1, 1, 1]),
        ("na_level", ["b", None, "a", "b"]),
        ("logical", [1, None, 0, 1]),
        ("sequence", [3, 4, 5, 6]),
        ("deferred", ["1e+05", "0.3", None, "123456"]),
        ("deferred_integers", ["100000", None, "1", "2"]),
        ("wrapped", [1, 2, 3, 4]),
        ("latin1", ["café", "a", None, "NA"]),
        ("scalars", [1, 2, None, None]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_column_has_the_values_that_r_shows(folder, name, expected):
    assert cells(mw.read_table(folder / f"{name}.rds")["x"]) == expected


def test_matrices_and_nested_frames_become_several_columns(folder):
    matrix = mw.read_table(folder / "matrix.rds").iloc[:, 2:]
    assert matrix.to_dict("list") == {"x.a": [1, 2, 3, 4], "x.2": [5, 6, 7, 8]}
    nested = mw.read_table(folder / "nested.rds").iloc[:, 2:]
    assert nested.to_dict("list") == {"x.a": [1, 2, 3, 4], "x.b.c": list("abcd")}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ragged", "list, is left out"),
        ("complex", "complex, is left out"),
        ("yearmon", "yearmon, is read as its stored values"),
        ("endless", "Date, has 1 infinite"),
        ("local", "POSIXct, records no time zone"),
        ("unknown_zone", "POSIXct, has the unknown time zone"),
    ],
)
def test_a_doubtful_column_is_named_with_its_class(folder, name, message):
    with pytest.warns(UserWarning, match=f"'x', of class {message}"):
        frame = mw.read_table(folder / f"{name}.rds")
    assert frame["age"].tolist() == [30, 35, 41, 28]
    assert ("x" in frame) == ("left out" not in message)


@pytest.mark.parametrize(
    "name", ["default.RData", "version2.RData", "ascii.RData", "native.rds", "list.rds"]
)
def test_the_data_frame_is_found_among_other_objects(folder, name):
    frame = mw.read_table(folder / name)
    assert frame["age"].tolist() == [30, 35, 41, 28]
    assert cells(frame["name"]) == ["Zoë?", 'two\nlines \\ "here"', None, "x y"]


def test_a_refusal_names_the_object(folder):
    with pytest.raises(mw.DataError, match="only 'fit', 'counts'"):
        mw.read_table(folder / "no_frame.RData")
    with pytest.raises(mw.DataError, match="'fit' has class glm"):
        mw.read_table(folder / "default.RData", sheet="fit")


def test_a_truncated_file_is_refused(folder, tmp_path):
    raw = gzip.decompress((folder / "posixlt.rds").read_bytes())
    for size in range(2, len(raw), 37):
        (tmp_path / "cut.rds").write_bytes(raw[:size])
        with pytest.raises(mw.DataError, match="ends early"):
            mw.read_table(tmp_path / "cut.rds")


@pytest.mark.filterwarnings("ignore:.*every value has a label")
def test_the_same_data_read_the_same_from_r_stata_and_spss(tmp_path):
    probe = ["Rscript", "-e", "library(haven); library(bit64)"]
    if subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs the R packages haven and bit64")
    (tmp_path / "make.R").write_text(HAVEN)
    subprocess.run(["Rscript", "make.R"], cwd=tmp_path, check=True)
    first = mw.read_table(tmp_path / "d.dta")
    assert cells(first["city"]) == ["Lyon", "Paris", "Nice", None]
    assert cells(first["age"]) == [30, None, 41, 50]
    assert first.attrs["labels"] == {"treat": "Arm", "city": "City of birth"}
    for name in ("d.sav", "tagged.rds", "declared.rds"):
        other = mw.read_table(tmp_path / name)
        pd.testing.assert_frame_equal(other, first)
        assert other.attrs == first.attrs
        assert mw.Study(other, "treat", treated="Trained").level().treated.sum() == 2
    assert cells(mw.read_table(tmp_path / "long.rds")["id"]) == [2**53 + 1, None, -1]
