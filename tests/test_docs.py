"""Every example in the manual runs."""

import os
import re
import shlex
import shutil
import subprocess
import sysconfig

import pytest

import matchwright as mw
from matchwright.cli import main
from support import ROOT, blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


# The page on other libraries runs in their environment, with tests/integrations.
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if blocks(p, "python") and p.stem != "integrations"],
    ids=lambda p: p.name,
)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "example"})


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("matchwright ")
    ]


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.name)
def test_shell_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "instances" / "data", "instances/data")
    for text in blocks(page, "toml"):
        (tmp_path / re.match(r"# (\S+)", text)[1]).write_text(text)
    for arguments in commands(page):
        assert main(arguments) == 0


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_the_call_from_r(tmp_path):
    (tmp_path / "call.R").write_text(blocks(ROOT / "docs" / "other-tools.md", "r")[0])
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    printed = subprocess.check_output(
        ["Rscript", "call.R"], cwd=tmp_path, env=os.environ | {"PATH": path}, text=True
    )
    assert "(Intercept)" in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(
        r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")
    ):
        text = (page.parent / name if name else page).read_text("utf-8", errors="replace")
        titles = re.findall(r"^#+ (.*)", text.lower(), re.M)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    public = [
        name for module in (mw, mw.estimators, mw.instances, mw.solvers) for name in module.__all__
    ]
    assert [name for name in public if not re.search(rf"[`.]{name}\b", manual)] == []


def test_every_page_is_listed_in_the_readme_and_the_site():
    readme, site = ((ROOT / name).read_text("utf-8") for name in ("README.md", "mkdocs.yml"))
    assert [p.name for p in PAGES[1:] if f" {p.name}" not in site] == []
    assert [p.name for p in PAGES[1:] if f"docs/{p.name}" not in readme] == ["index.md"]
