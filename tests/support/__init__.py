"""Helpers for the tests. The oracles here share no code with the package."""

import importlib.util
import os
import re
import sys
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


def reference_module(name):
    spec = importlib.util.spec_from_file_location(name, reference_file(f"{name}.py"))
    module = importlib.util.module_from_spec(spec)
    previous, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        spec.loader.exec_module(module)
    finally:
        sys.dont_write_bytecode = previous
    return module


def blocks(page, language):
    """The fenced examples of one language in a page of the manual."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
