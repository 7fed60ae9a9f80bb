"""The same study, as people have it, gives the same match."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlsxwriter
from pytest import approx

import matchwright as mw

DESIGN = mw.Cardinality([mw.MeanBalance(["age", "race", "married", "re74"], 0.05)])


@pytest.fixture(scope="module")
def data(lalonde):
    frame = lalonde.data[::3].reset_index(drop=True)
    return frame.assign(
        id=[f"{k:04d}" for k in frame.index], race=frame["race"].replace("white", "whité")
    )


def pairs(source, **roles):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return (
            mw.solve(DESIGN, mw.Study(source, "treat", id="id", **roles))
            .pairs.iloc[:, :2]
            .to_numpy()
            .tolist()
        )


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype({"race": "category", "treat": bool, "married": "boolean"}).set_index(
            f["id"] + "x"
        ),
        lambda f: f.assign(age=pd.Timestamp("2000-01-01") + pd.to_timedelta(f["age"], "D")),
        pl.from_pandas,
        lambda f: pl.from_pandas(f).lazy(),
        pa.Table.from_pandas,
    ],
)
def test_frames(data, convert):
    assert pairs(convert(data)) == pairs(data)


def workbook(frame, path):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "Job training")
        for k, row in enumerate(
            [frame.columns, [], *frame.astype({"re74": str}).to_numpy().tolist()]
        ):
            sheet.write_row(k + 2, 1, row)


def labelled(frame, path):
    codes, names = pd.factorize(frame["race"])
    labels = {
        "race": dict(enumerate(names)),
        "treat": {0: "control", 1: "trained"},
        "age": {17: "minor"},
    }
    pyreadstat.write_sav(frame.assign(race=codes), path, variable_value_labels=labels)


def text(encoding="utf-8", title="", **options):
    return lambda f, path: path.write_bytes(
        (title + f.to_csv(index=False, **options)).encode(encoding)
    )


def thousands(frame, path):
    swap = str.maketrans(",.", ".,")
    text(sep=";", decimal=",")(
        frame.assign(re74=[f"{v:,}".translate(swap) for v in frame["re74"]]), path
    )


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("xlsx", mw.write_table),
        ("XLSX", workbook),
        ("parquet", mw.write_table),
        ("feather", pd.DataFrame.to_feather),
        ("dta", pyreadstat.write_dta),
        ("sav", labelled),
        ("xpt", pyreadstat.write_xport),
        ("tsv", mw.write_table),
        ("csv", text("cp1252", sep=";", decimal=",", lineterminator="\r\n")),
        ("csv", text("mac_roman", "Job training\n\n")),
        ("txt", text("utf-16-le", sep="\t")),
        ("csv", text("utf-8-sig", "sep=;\n", sep=";")),
        ("csv", text(decimal=",")),
        ("csv", thousands),
        (
            "csv",
            lambda f, path: text()(f.assign(treat=f["treat"].map({1: " Yes", 0: "no "})), path),
        ),
    ],
)
def test_files(data, tmp_path, suffix, write):
    write(data, path := tmp_path / f"data.{suffix}")
    assert pairs(path) == pairs(data)


def test_what_a_file_leaves_open_is_said(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes("z;name;pay\n1;Łódź;1,234\n0;b;2,500\n".encode("cp1250"))
    with (
        pytest.warns(UserWarning, match="Windows-1252: line 2"),
        pytest.raises(mw.DataError, match="decimal mark"),
    ):
        mw.Study(path, "z").level().numbers("pay")
    for decimal, pay in ((",", 1.234), (".", 1234)):
        assert mw.read_table(path, encoding="cp1250", decimal=decimal).iloc[0].tolist() == [
            1,
            "Łódź",
            pay,
        ]
    with xlsxwriter.Workbook(path := tmp_path / "a.xlsx") as book:
        for name in ("first", "second"):
            book.add_worksheet(name).write_column(0, 0, [name, 1.5])
    with pytest.warns(UserWarning, match="'first', 'second'"):
        mw.read_table(path)
    assert mw.read_table(path, sheet="second")["second"].item() == 1.5
    for suffix in ("xlsx", "parquet", "dta", "sas7bdat"):
        (path := tmp_path / f"bad.{suffix}").write_bytes(b"PK\3\4z,x\n1,2\n")
        with pytest.raises(mw.DataError, match="cannot be read as"):
            mw.read_table(path)


def test_text_stays_text_in_a_workbook(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", "{=A1}", "@x", "007"], "n": [1.5, np.nan, -2, 3]})
    mw.write_table(frame, tmp_path / "a.xlsx")
    assert mw.read_table(tmp_path / "a.xlsx").equals(frame)


@pytest.fixture
def gappy(frame):
    rng = np.random.default_rng(1)
    return frame.assign(
        **{c: frame[c].mask(rng.random(90) < 0.1 + 0.3 * frame["z"]) for c in ("y", "g", "k")}
    )


def test_missing_covariates_are_counted(gappy):
    counts = gappy.isna().sum()
    with pytest.raises(
        mw.DataError, match=rf"'y' in {counts['y']} rows, 'g' in {counts['g']} rows\. .*impute"
    ):
        mw.solve(mw.Cardinality([mw.MeanBalance(["x", "log(y)", "g"])]), mw.Study(gappy, "z"))


@pytest.mark.parametrize(
    "rule",
    [
        mw.MeanBalance(["y", "g"], 0.05),
        mw.MeanBalance("y^2", 5000, scale="raw"),
        mw.MeanBalance("y", 0.03, target={"y": 1000}),
        mw.KSBalance("y", 0.04),
    ],
)
def test_imputation_balances_who_is_missing(gappy, rule, tmp_path):
    mw.solve(
        mw.Cardinality([rule, mw.FineBalance("k")]), mw.Study(gappy, "z", missing="impute")
    ).save(tmp_path / "m")
    match = mw.load(tmp_path / "m")
    absent = match.matched_data()[["y", "k"]].isna().groupby(gappy["z"]).mean()
    assert np.ptp(absent["y"]) <= 0.04 and np.ptp(absent["k"]) == 0 < absent["y"].min()
    assert "y (missing)" in match.balance().index and "imputed" in match.notes[-1]
    assert np.isfinite(mw.estimators.matching_effect(match, "x", "linear").std_error)
    with pytest.raises(mw.DataError, match="missing='drop'"):
        mw.estimators.hodges_lehmann(match, "y")


def test_terms_equal_the_columns_they_stand_for(frame):
    frame = frame.rename(columns={"w": "net pay"})
    x, pay = frame["x"], frame["net pay"]
    terms = {
        "x^2": x**2,
        "I(x**3)": x**3,
        "x:k": x * frame["k"],
        "log(`net pay` + 1)": np.log1p(pay),
        "x/y": x / frame["y"],
        "k > 1": frame["k"] > 1,
    }
    written = frame.assign(**{f"t{k}": values for k, values in enumerate(terms.values())})
    a = mw.solve(mw.Cardinality([mw.MeanBalance(terms.keys(), 0.05)]), mw.Study(frame, "z"))
    b = mw.solve(
        mw.Cardinality([mw.MeanBalance(written.columns[-6:], 0.05)]), mw.Study(written, "z")
    )
    assert a.objective == b.objective and list(a.balance().index) == list(terms)
    assert a.balance()["smd_before"].to_numpy() == approx(b.balance()["smd_before"].to_numpy())
    crossed = a.balance("x*h")["mean_treated_before"]
    assert crossed["x:h[v]"] == approx((x * (frame["h"] == "v"))[:30].mean()) and len(crossed) == 5


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("log(k)", "undefined in"),
        ("lgo(x)", "Did you mean 'log'"),
        ("log(x", "cannot be read"),
        ("g^2", "cannot be read"),
        ("x.__class__()", "no column"),
        ("open('made', 'w')", "no column"),
    ],
)
def test_bad_terms(frame, term, message):
    with pytest.raises(mw.MatchError, match=message):
        mw.solve(mw.Cardinality([mw.MeanBalance(term)]), mw.Study(frame, "z"))


def test_awkward_covariates(frame):
    wide = pd.concat([frame] * 10, ignore_index=True).assign(one=1, twin=lambda d: d["x"])
    wide["town"] = [f"t{k}" for k in np.random.default_rng(0).integers(200, size=900)]
    match = mw.solve(
        mw.Cardinality([mw.MeanBalance(["x", "twin", "one", "town"], 0.15)]), mw.Study(wide, "z")
    )
    assert match.n_treated > 250 and match.balance()["smd_after"].abs().max() <= 0.15 + 1e-9


def test_cluster_covariates_in_a_second_table(schools, multilevel):
    units, table = schools.drop(columns=["s", "r"]), schools.groupby("school")[["s", "r"]].first()
    expected = mw.solve(multilevel, mw.Study(schools, "z", cluster="school")).pairs
    study = mw.Study(units, "z", cluster="school", cluster_data=table[::-1])
    assert mw.solve(multilevel, study).pairs.equals(expected)
    for bad, message in (
        (table[1:], "no row for 1 clusters"),
        (pd.concat([table, table]), "several rows"),
    ):
        with pytest.raises(mw.DataError, match=message):
            mw.Study(units, "z", cluster="school", cluster_data=bad)
