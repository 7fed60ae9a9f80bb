import shutil

import pandas as pd
import pytest

import matchwright as mw
from matchwright.cli import main
from support import SAMPLES


@pytest.fixture
def files(tmp_path, frame, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.assign(note=["=1+1", "-3", "@a"] * 30).to_csv("data.csv", index=False)
    shutil.copy(SAMPLES / "design-v1.toml", "design.toml")
    return tmp_path


SOLVE = ["solve", "data.csv", "--design", "design.toml"]


def test_a_stored_instance(capsys):
    assert main(["solve", "lalonde"]) == 0
    printed = capsys.readouterr().out
    assert "optimal, objective 118, bound 118, gap 0.00%" in printed and "race_black" in printed


def test_design_format_1_gives_the_match_that_python_gives(files, frame):
    assert main([*SOLVE, "--out", "out.csv", "--save", "match.zip"]) == 0
    design = mw.Cardinality(
        [
            mw.MeanBalance(["x", "y"], {"x": 0.1, "y": 0.2}),
            mw.KSBalance("x", 0.2, None),
            mw.Exact("h"),
        ],
        mw.Mahalanobis(["x", "y"], robust=True),
        ratio=2,
    )
    expected = mw.solve(design, mw.Study(frame, "z"), seed=3).matched_data()
    written = pd.read_csv("out.csv")
    pd.testing.assert_frame_equal(written.drop(columns="note"), expected.reset_index(drop=True))
    assert set(written["note"]) == {"'=1+1", "-3", "'@a"}
    assert mw.load("match.zip").formulation == design


def test_a_design_may_name_its_data_and_a_distance_file(files, capsys):
    (files / "sub").mkdir()
    (files / "sub/d.csv").write_text("id,z\n1,1\n2,0\n3,0\n")
    (files / "sub/m.csv").write_text("id,2,3\n1,inf,4\n")
    (files / "sub/d.toml").write_text(
        "[study]\ndata='d.csv'\ntreatment='z'\nid='id'\n[design]\ntype='Cardinality'\n"
        "constraints=[]\ndistance={type='Precomputed', matrix='m.csv'}\n",
        encoding="utf-16",
    )
    assert main(["solve", "sub/d.toml", "--out", "o.tsv"]) == 0
    assert pd.read_csv("o.tsv", sep="\t")["id"].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("old", "new", "code", "message"),
    [
        ("ratio", "ratoi", 2, "no key 'ratoi'. Did you mean 'ratio'"),
        ("KSBalance", "KSBalanse", 2, "Did you mean 'KSBalance'"),
        ("tol = 0.2\n", "", 2, "needs 'tol'"),
        ("tol = 0.2\n", "tol = -1\n", 2, "negative"),
        ('"h"', '"hh"', 2, "no column 'hh'"),
        ("format = 1", "format = 2", 2, "Upgrade"),
        ("[study]", "[study", 2, "not valid TOML"),
        ('"h"', '"z"', 3, "No stratum"),
        ("seed = 3", "time_limit = 1e-9", 4, "No match was found"),
    ],
)
def test_bad_designs(files, capsys, old, new, code, message):
    path = files / "design.toml"
    path.write_text(path.read_text().replace(old, new))
    assert main(SOLVE) == code
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "hsbb"], "Did you mean 'hsb'"),
        (["solve", "data.csv"], "add --design"),
        (["solve", "design.toml"], "names no data"),
        (["solve", "absent.csv", "--design", "design.toml"], "'absent.csv' is no file"),
        ([*SOLVE, "--out", "./data.csv"], "would overwrite"),
        ([*SOLVE, "--save", "design.toml"], "would overwrite"),
        ([*SOLVE, "--out", "absent/o.csv"], "folder that exists"),
        ([*SOLVE, "--out", "o" * 300 + ".csv"], "File name too long"),
    ],
)
def test_bad_arguments(files, capsys, arguments, message):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err
