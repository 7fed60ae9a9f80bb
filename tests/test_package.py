"""The layers, the wheel, and what importing costs."""

import ast
import graphlib
import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest

from support import ROOT

LAYERS = ["api", "instances", "estimators", "formulations", "engine", "solvers"]


def sources(layer):
    return [p for p in (ROOT / layer).rglob("*") if p.is_file() and "__pycache__" not in p.parts]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_only_down(layer):
    for path in (p for p in sources(layer) if p.suffix == ".py"):
        for name in imported(path):
            top, second, *_ = [*name.split("."), ""]
            assert top not in LAYERS, f"{path} imports {name} by its folder"
            if top == "matchwright":
                target = second if second in LAYERS else "api"
                assert LAYERS.index(target) >= LAYERS.index(layer), f"{path} imports {name}"


def test_no_import_circles():
    """Imports within functions, and those for types alone, count too."""

    def name_of(path):
        parts = path.relative_to(ROOT).with_suffix("").parts
        return ".".join(["matchwright", *parts]).replace(".api", "").removesuffix(".__init__")

    paths = {name_of(p): p for layer in LAYERS for p in sources(layer) if p.suffix == ".py"}
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imported(path)}
        for module, path in paths.items()
    }
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("layer", LAYERS[:4])
def test_no_layer_reads_the_private_parts_of_a_match_or_a_study(layer):
    for path in (p for p in sources(layer) if p.suffix == ".py"):
        assert not re.search(r"\b(match|study|level)\._", path.read_text(encoding="utf-8")), path


def test_the_wheel_holds_every_file_and_runs_elsewhere(tmp_path):
    copy = tmp_path / "source"
    for layer in LAYERS:
        shutil.copytree(ROOT / layer, copy / layer, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, copy]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        held = {name for name in wheel.namelist() if ".dist-info/" not in name}
        wheel.extractall(tmp_path / "site")
    paths = (path.relative_to(ROOT).as_posix() for layer in LAYERS for path in sources(layer))
    assert held == {"matchwright/" + path.removeprefix("api/") for path in paths}
    code = "import matchwright as mw; print(mw.__file__, len(mw.instances.load('hsb')[0]))"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True
    )
    assert printed.startswith(str(tmp_path)) and printed.split()[-1] == "7185"


def test_heavy_libraries_wait_until_needed():
    code = "import sys, matchwright; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = "numba scipy highspy ortools networkx pulp rich joblib rustworkx matplotlib sklearn"
    assert not set(heavy.split()) & set(loaded)
