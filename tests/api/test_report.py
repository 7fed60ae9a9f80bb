import base64
import json
import re
import warnings
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import matchwright as mw
from matchwright.cli import main

MARKUP = '<script>$x$</script> & "co"'


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_users_text_stays_text(frame, tmp_path):
    frame = frame.rename(columns={"x": MARKUP, "y": "<b>y"}).replace({"g": {"a": "<i>"}})
    match = mw.solve(mw.Cardinality([mw.MeanBalance([MARKUP, "g"])]), mw.Study(frame, "z"))
    estimate = mw.estimators.hodges_lehmann(match, "<b>y")
    mw.report(
        match,
        tmp_path / "r.html",
        [estimate, mw.estimators.sensitivity_value(match, "<b>y")],
        title=MARKUP,
    )
    page = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert MARKUP in page.text and f"{estimate.estimate:.4g}" in page.text
    drawn = [base64.b64decode(s.removeprefix("data:image/svg+xml;base64,")) for s in page.sources]
    assert len(drawn) == 3 and MARKUP in ElementTree.fromstring(drawn[0]).itertext()
    for shown in (page, Page(match._repr_html_()), Page(estimate._repr_html_())):
        assert "table" in shown.tags and not {"script", "b", "i", "link"} & shown.tags


@pytest.mark.parametrize(
    "name",
    ["tiny_multilevel", "districts", "lalonde_neighbors", "lalonde_profile", "lalonde_refined"],
)
def test_every_kind_of_match_has_a_report(name, tmp_path):
    study, design = mw.instances.load(name)
    mw.report(mw.solve(design, study), tmp_path / "r.html")
    text = " ".join(Page((tmp_path / "r.html").read_text(encoding="utf-8")).text)
    assert (
        type(design).__name__ in text
        and "Who was left out" in text
        and not re.search(r"\bnan\b", text)
    )


def test_a_day_on_the_command_line(frame, tmp_path, monkeypatch, capsys):
    def run(line, code=0):
        assert main([*line.split(), "--json"]) == code
        printed = capsys.readouterr()
        return printed.err if code else json.loads(printed.out)

    monkeypatch.chdir(tmp_path)
    frame = frame.rename_axis("id").assign(z=frame["z"] + 2)
    mw.write_table(frame.drop(columns="y"), "data.xlsx")
    mw.write_table(frame[["y"]], "later.csv")
    solve = "solve data.xlsx --treatment z --id id --balance x x^2 g --save m.zip --out m.csv"
    assert "treated" in run(solve, 2)
    count = run(f"{solve} --treated 3")["n_treated"]
    assert run("balance m.zip --plot love.pdf --out b.xlsx")["sizes"][0]["matched"] == count
    match = mw.load("m.zip").join(frame[["y"]])
    found = run("estimate m.zip --join later.csv --outcome y --method hodges-lehmann --adjust x")
    assert found["estimate"] == mw.estimators.hodges_lehmann(match, "y", adjust="x").estimate
    elsewhere = run("estimate m.csv --sets subclass --treatment z --treated 3 --outcome w")
    assert elsewhere["std_error"] == pytest.approx(
        mw.estimators.matching_effect(match, "w", None).std_error
    )
    run("report m.zip --out r.html --outcome w --method matching sensitivity")
    assert "Hidden bias" in (tmp_path / "r.html").read_text(encoding="utf-8")
    for line, message in [
        ("report m.zip --out m.zip", "overwrite"),
        ("estimate m.zip --outcome w --gamma 2", "--gamma does not apply"),
        ("estimate m.zip --outcome y", "join"),
        ("balance m.csv", "--sets"),
        ("balance m.zip --plot love.bmp", ".png"),
    ]:
        assert message in run(line, 2)
    (tmp_path / "apart.csv").write_text("z,x\n1,9\n1,8\n0,1\n0,2\n")
    assert "MeanBalance(x): tol 8." in run("solve apart.csv --treatment z --balance x --explain", 3)


def test_labels_in_japanese_and_the_order_of_the_page(frame, tmp_path):
    from matplotlib import font_manager as fonts

    study = mw.Study(frame.assign(年齢=frame["x"]), "z")
    match = mw.solve(mw.Cardinality([mw.MeanBalance("年齢")]), study)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        mw.report(match, tmp_path / "r.html", mw.estimators.matching_effect(match, "y"))
        page = (tmp_path / "r.html").read_text(encoding="utf-8")
        parts = [f"{match.n_treated} of ", "(年齢)", "Estimates", "<img", "Proven bound"]
        assert sorted(parts, key=page.index) == parts
        if not any("gothic" in path.lower() or "CJK" in path for path in fonts.findSystemFonts()):
            pytest.skip("needs a Japanese font")
        match.plot_balance().figure.savefig(tmp_path / "love.png")  # a missing glyph would warn
