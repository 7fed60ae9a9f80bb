"""Whatever our own readers are given, only a MatchError comes out."""

import contextlib
import json
import random
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import matchwright as mw
from matchwright.instances.design_file import DesignFile
from support import SEEDS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::SyntaxWarning")
PIECES = [
    *"\n\r\t ,;|\"'.:-+*/^()[]{}=#`0159eEz\0\xe9\u2212",
    *("NA", "inf", "nan", "1e999", "true", "C(", "log(", "9" * 25, "31/12/", "jan", "25:61"),
    *("T00:00Z", '"none"', "[[", "x", "g", "0x1F", "9999-"),
]
VALUES = [None, True, -1, 0, 2**70, 1.5, "", "x", [], [[]], {}, {"type": "Exact"}, ["a", 1]]


def mutated(rng, text):
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(PIECES) * rng.randint(0, 2) + text[at + rng.randint(0, 3) :]
    return text


def only_ours():
    return contextlib.suppress(mw.MatchError)


def test_delimited_text(tmp_path):
    rng, path = random.Random(0), tmp_path / "t.csv"
    clean = (
        'z,x,g,d,t\n1,1.5,"a, b",31/01/24,9:30\n0,2,c,1 feb 2024,1 day\n1,1.000,c,2024-01-03,0:05\n'
    )
    for _ in range(400 * SEEDS):
        path.write_bytes(
            mutated(rng, clean).encode(rng.choice(["utf-8"] * 8 + ["utf-16", "cp1252"]), "replace")
        )
        with only_ours():
            level = mw.Study(path, "z").level()
            for name in level.frame:
                with only_ours():
                    level.variables(name)


def test_terms():
    rng = random.Random(0)
    study = mw.Study(pd.DataFrame({"z": [0, 1] * 3, "x": range(1, 7), "g": list("aabbcc")}), "z")
    for _ in range(800 * SEEDS):
        with only_ours():
            study.level().variables(mutated(rng, rng.choice(["log(x + 1):g", "x^2*C(z)", "x > 3"])))


def test_design_files(tmp_path):
    rng, path = random.Random(0), tmp_path / "d.toml"
    stored = sorted((Path(mw.instances.__file__).parent / "stored").glob("*.toml"))
    for _ in range(800 * SEEDS):
        lines = rng.choice(stored).read_text().splitlines()
        key, equals, _ = lines[at := rng.randrange(len(lines))].partition(" = ")
        value = rng.choice(
            ["true", "-1", "1.5", '"x"', "[]", "[[]]", "{}", "nan", "2024-01-31", "[1]"]
        )
        lines[at] = key + equals + value if rng.random() < 0.7 else mutated(rng, lines[at])
        path.write_text("\n".join(lines))
        with only_ours():
            DesignFile.read(path)


def test_saved_matches(tmp_path):
    rng, path = random.Random(0), tmp_path / "m.zip"
    mw.solve(*mw.instances.load("tiny_multilevel")[::-1]).save(path)
    clean = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for turn in range(300 * SEEDS):
        if turn % 3:
            damaged = bytearray(clean)
            damaged[rng.randrange(len(clean))] ^= 1 << rng.randrange(8)
            path.write_bytes(damaged)
        else:
            part = document = json.loads(members["match.json"])
            while True:
                key = rng.choice(list(part) if isinstance(part, dict) else range(len(part)))
                if not (part[key] and isinstance(part[key], dict | list)) or rng.random() < 0.2:
                    break
                part = part[key]
            part[key] = rng.choice(VALUES)
            with zipfile.ZipFile(path, "w") as archive:
                for name, content in (members | {"match.json": json.dumps(document)}).items():
                    archive.writestr(name, content)
        with only_ours():
            mw.load(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 1000 + "]" * 1000, "nest at most"),
        ("a" + ".b" * 5000 + " = 1", "nest at most"),
        ("format = " + "9" * 5000, "64 bits"),
        ('[generate]\nname = "normal"\ntreated = 10\ncontrols = 1_000_000_000_000', "at most"),
    ],
    ids=["lists", "keys", "digits", "size"],
)
def test_design_files_have_limits(text, message, tmp_path):
    (tmp_path / "d.toml").write_text(text + '\n[design]\ntype = "Cardinality"\nconstraints = []')
    with pytest.raises(mw.MatchError, match=message):
        DesignFile.read(tmp_path / "d.toml").study()


def test_terms_have_limits():
    level = mw.Study(pd.DataFrame({"z": [0, 1], "x": [1, 2]}), "z").level()
    assert level.numbers("+".join(["x"] * 100)).tolist() == [100, 200]
    with pytest.raises(mw.SpecError, match="over 200"):
        level.numbers("+".join(["x"] * 400))
