"""Helpers for the tests. The oracles here share no code with the package."""

import os
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SAMPLES = ROOT / "tests" / "samples"
REFERENCE = Path(os.environ.get("MATCHWRIGHT_REFERENCE", ROOT.parent / "shared"))
# More seeds for the property tests: MATCHWRIGHT_SEEDS=20 pytest
SEEDS = int(os.environ.get("MATCHWRIGHT_SEEDS", 1))


def reference_file(name):
    """A file that is not distributed with the project; the test skips without it."""
    if not (REFERENCE / name).exists():
        pytest.skip(f"needs {name}; set MATCHWRIGHT_REFERENCE to the folder that holds it")
    return REFERENCE / name


def data_file(name):
    """A data set: the project's own copy if it ships one, and otherwise the reference folder's."""
    shipped = ROOT / "instances" / "data" / f"{name}.csv"
    return shipped if shipped.exists() else reference_file(f"data/{name}.csv")


def blocks(page, language):
    """The fenced examples of one language in a page of the manual."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
