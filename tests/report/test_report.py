"""report(): what each format holds, that the methods are those of the call, and safe writing."""

import gzip
import os
import pickle
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import docx
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import hte
from hte import hte_test
from hte._designs import DESIGNS
from hte._designs.design import Design
from hte._report.formats import Table
from hte._report.methods import Citations, method_paragraphs
from hte._report.paper import blocks

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")
MARKUP = "<script src=//x.test/a></script> $5 & 10% #1 ![a](b) {\\input x}_^~ ```"


@pytest.fixture(autouse=True)
def unrendered(monkeypatch, request):
    """Rendering takes most of a report's time, so only the first test does it."""
    if "renders" not in request.node.name:
        monkeypatch.setattr(blocks.Picture, "image", lambda self, format="png": b"picture")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 300
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(["a", "b"], n)})
    data = data.assign(w=rng.integers(0, 2, n), c=np.arange(n) // 6, t=np.arange(n) % 6)
    data = data.assign(y=data.x - data.w + rng.normal(size=n), site=data.c % 3, s=1 + data.t / 5)
    data = data.assign(took=data.w * (rng.random(n) < 0.8))
    data = data.assign(days=rng.exponential(size=n), died=1 * (rng.random(n) < 0.8), p=0.5)
    return data.assign(on=1 * ((data.t > 2) & (data.c % 2 == 1)), run=rng.normal(size=n))


@pytest.fixture(scope="module")
def result(data):
    labels = {"y": MARKUP, ("g", "a"): "Zoë\x07"}
    return hte_test("y ~ w | x + g", data, n_boot=39, labels=labels)


def markdown(result, folder, **options):
    return result.report(folder / "r.md", **options).read_text("utf-8")


def test_word_renders_the_answer_the_tables_and_the_figures(result, tmp_path):
    with plt.style.context("dark_background"):
        document = docx.Document(result.report(str(tmp_path / "r.DOCX")))
        assert plt.rcParams["text.color"] == "white" and not plt.get_fignums()
    texts = {style: [] for style in ("Title", "Heading 1", "Normal")}
    for paragraph in document.paragraphs:
        texts.get(paragraph.style.name, []).append(paragraph.text)
    assert texts["Title"] == [f"Effect of w on {MARKUP}"]
    assert texts["Heading 1"][:5] == ["Summary", "Methods", "Data", "Tests", "Subgroups"]
    assert texts["Normal"][0] in " ".join(result.summary().split())
    balance, tests, subgroups = (
        [[cell.text for cell in row.cells] for row in table.rows] for table in document.tables
    )
    assert balance[3][0] == "Zoë\\x07" and [row[1] for row in tests[1:]] == [t.null for t in result]
    estimates = [float(row[3]) for row in subgroups[2:] if row[3]]
    np.testing.assert_allclose(estimates, result.subgroups("x + g").estimate, atol=0.005)
    assert len(document.inline_shapes) == 2 and os.listdir(tmp_path) == ["r.DOCX"]


def test_html_holds_users_text_as_text_and_loads_nothing(result, tmp_path):
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(page := result.report(tmp_path / "r.html").read_text("utf-8"))
    assert {tag for tag, _ in tags}.isdisjoint({"script", "link", "a", "iframe", "object"})
    sources = [value for _, given in tags for key, value in given.items() if key in ("src", "href")]
    assert len(sources) == 2 and all(each.startswith("data:image/png") for each in sources)
    assert MARKUP in "".join(texts) and "url(" not in page and "\x07" not in page


@pytest.mark.parametrize("ending, image", [("md", "png"), ("tex", "pdf")])
def test_figures_stand_beside_the_file_under_safe_names(result, tmp_path, ending, image):
    texts = [result.report(tmp_path / f"{n}.{ending}").read_text("utf-8") for n in ("a #1", "a %1")]
    figures = [re.findall(rf"[({{]([\w-]+\.{image})[)}}]", text) for text in texts]
    assert len({*figures[0], *figures[1]}) == 4 == len(list(tmp_path.glob(f"*.{image}")))
    assert all((tmp_path / name).exists() for name in figures[0])
    prose = texts[0].split("````python")[0]
    assert "<script" not in prose and "![a]" not in prose and "{\\input" not in prose


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles_with_a_table_longer_and_wider_than_a_page(tmp_path):
    table = Table(["Name", *"abcdefgh"], [[MARKUP, *["-1,234,567 to 1,234,567"] * 8]] * 45, 8)
    content = [blocks.Text(kind, [MARKUP]) for kind in ("title", "bullets", "references", "code")]
    content += [blocks.Facts([(MARKUP, MARKUP)]), blocks.Captioned(1, MARKUP, table, MARKUP)]
    (path, text), *_ = blocks.latex_files(content, tmp_path / "r.tex").items()
    path.write_bytes(text)
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", path.name]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    if ".sty' not found" in done.stdout:
        pytest.skip("needs LaTeX's recommended packages")
    assert done.returncode == 0 and "Overfull" not in done.stdout and text.isascii()


@pytest.mark.parametrize(
    "formula, options, said, unsaid",
    [
        (
            "y ~ w",
            {},
            ["difference between the arms' means"],
            ["doubly", "Subgroups", "covariates"],
        ),
        ("y ~ w | x || c", {}, ["logistic", "clustered by c (50", "39 draws", "Hsu"], ["strat"]),
        (
            "y ~ w | x",
            {"propensity": 0.5, "null": "average"},
            ["known to be 0.5"],
            ["logistic", "draws"],
        ),
        ("y ~ w", {"propensity": "p", "weights": "s"}, ["given by p", "weights s"], ["regressed"]),
        ("y ~ w | x", {"strata": "site"}, ["share of each stratum of site"], ["logistic"]),
        ("y ~ w | x", {"target": "overlap"}, ["overlap weights (Li et al., 2018)"], []),
        ("y ~ took | x", {"instrument": "w"}, ["compliers (Imbens", "only through"], []),
        ("y ~ w | x", {"method": "crump"}, ["method of Crump", "unadjusted"], ["doubly", "draws"]),
        (
            "y ~ w | x",
            {"method": "hsu", "alpha": 0.1},
            ["method of Hsu", "10% level"],
            ["wild", "scan"],
        ),
        (
            "Surv(days, died) ~ w | x",
            {"horizon": 1},
            ["up to days = 1.", "Kaplan"],
            ["Cox", "tenth"],
        ),
        ("y ~ Dose(run) | x", {}, ["slope of y in run", "Robinson"], ["propensity", "arm"]),
        ("y ~ Dose(took) | x", {"instrument": "w"}, ["two-stage"], ["Robinson", "bends"]),
        (
            "y ~ I(run > 0)",
            {"running": "run", "bandwidth": 1},
            ["sharp", "within 1 of"],
            ["chosen"],
        ),
        ("y ~ on | g", {"panel": ("c", "t")}, ["Callaway", "never"], ["cohorts"]),
        ("y ~ on", {"cross_sections": ("c", "t")}, ["Borusyak", "clustered by c"], ["Callaway"]),
    ],
)
def test_the_methods_are_those_of_the_call(data, formula, options, said, unsaid):
    record, cite = hte_test(formula, data, n_boot=39, **options)._record, Citations()
    text = " ".join(method_paragraphs(record, None, cite))
    assert [each for each in said if each not in text] == []
    assert [each for each in unsaid if each in text] == []
    years = set(re.findall(r"\b(?:19|20)\d\d\b", text))
    assert years == {re.search(r"\((\d{4})\)", each)[1] for each in cite.references}


def test_no_design_inherits_the_methods_of_two_arms():
    inherited = [name for name, each in DESIGNS.items() if type(each).method is Design.method]
    assert inherited == ["arms"]


def test_the_printed_call_repeats_the_result(data, tmp_path):
    options = {"seed": None, "n_boot": np.int64(19), "method": hte.Series(degree=2), "by": ["x"]}
    labels = {"x": 'it\'s "x"', ("g", "a"): "A", "days": "unused"}
    first = hte_test("y ~ w | x + g", data, ("zero", "constant"), labels=labels, **options)
    text, scope = markdown(pickle.loads(pickle.dumps(first)), tmp_path), {"hte": hte, "data": data}
    exec(code := text.split("```python")[1].strip("`\n"), scope)
    assert scope["result"].summary() == first.summary() and "unused" not in code
    assert f"hte {hte.__version__}" in text


def test_several_arms_share_a_table_one_and_each_has_its_subgroups(data, tmp_path):
    arms = hte_test("y ~ site | g", data, "average", control=0)
    text = markdown(arms, tmp_path)
    sizes = data.site.value_counts().sort_index().items()
    assert re.search(r" *\| *".join(rf"site = {arm} \(n = {n}\)" for arm, n in sizes), text)
    assert (
        re.findall(r"^## .*(\d)$", text, re.MULTILINE) == ["1", "2"] and "Holm, S. (1979)" in text
    )
    assert re.findall(r"\*\*Table (\d)", text) == list("12345")


def test_results_that_were_compared_keep_their_own_methods_and_calls(data, tmp_path):
    results = {
        "plain": hte_test("y ~ w", data, "average"),
        "iv": hte_test("y ~ took", data, "average", instrument="w"),
    }
    text, scope = markdown(hte.compare(results, None), tmp_path), {"hte": hte, "data": data}
    assert 'For "iv": The estimate is the effect among compliers' in text and "Holm" not in text
    exec(text.split("```python")[1].strip("`\n"), scope)
    assert scope["results"]["iv"].ate == results["iv"].ate


def test_the_subgroups_can_be_chosen(data, tmp_path):
    result = hte_test("died ~ w | x + g", data, "average")
    text = markdown(result, tmp_path, by="x", cuts={"x": 0}, scale="odds", joint=True)
    assert "&le; 0" in text and "share one odds ratio" in text and "hold jointly" in text
    with pytest.raises(hte.HTEError, match="not a covariate"):
        result.report(tmp_path / "r.md", by="height")


def test_what_an_old_result_lacks_is_named(tmp_path):
    stored = (Path(__file__).parent.parent / "fixtures" / "format-3.pickle.gz").read_bytes()
    text = markdown(pickle.loads(gzip.decompress(stored))["results"]["plain"], tmp_path)
    assert "no table of the covariates" in text and "did not keep the call" in text
    stored = (Path(__file__).parent.parent / "fixtures" / "format-1-objects.pickle").read_bytes()
    assert "## Tests and effects" in markdown(pickle.loads(stored)["comparison"], tmp_path)


@pytest.mark.parametrize("step, calls", [("fsync", 1), ("fsync", 3), ("replace", 1)])
def test_a_failed_write_leaves_the_older_files(data, tmp_path, monkeypatch, step, calls):
    before = dict.fromkeys(["r.md", "r-figure-1.png", "r-figure-2.png"], "older")
    for name in before:
        (tmp_path / name).write_text("older")
    outcomes = iter([*[None] * (calls - 1), OSError("No space left on device")])

    def failing(*_):
        if error := next(outcomes):
            raise error

    monkeypatch.setattr(os, step, failing)
    with pytest.raises(OSError, match="No space"):
        markdown(hte_test("y ~ w | g", data, "average"), tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before


def test_a_link_is_followed_and_permissions_are_kept(data, tmp_path):
    (real := tmp_path / "real.html").write_text("older")
    real.chmod(0o600)
    (tmp_path / "link.html").symlink_to(real)
    hte_test("y ~ w", data, "average").report(tmp_path / "link.html")
    assert real.read_text("utf-8").startswith("<!DOCTYPE") and real.stat().st_mode & 0o777 == 0o600


def test_refusals(result, tmp_path, monkeypatch):
    with pytest.raises(hte.HTEError, match="'.docx', '.html', '.md', '.tex'; got 'r.pdf'"):
        result.report(tmp_path / "r.pdf")
    with pytest.raises(hte.HTEError, match="a file's name"):
        result.report(None)
    with pytest.raises(FileNotFoundError, match="no folder"):
        result.report(tmp_path / "absent" / "r.md")
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="pip install python-docx"):
        result.report(tmp_path / "r.docx")
    assert not os.listdir(tmp_path)


def test_the_code_repeats_the_choice_of_subgroups(data, tmp_path):
    made = hte_test("y ~ w | x + g", data, "average")
    path = made.report(tmp_path / "a.md", by=["x"], cuts={"x": np.array([0, 1])}, joint=True)
    text = path.read_text("utf-8")
    path.unlink()
    exec(text.split("```")[1].removeprefix("python"), {"hte": hte, "data": data, "path": path})
    assert path.read_text("utf-8") == text and "over 0 to 1" in text


def test_advice_in_code_is_in_the_notes_and_not_in_the_summary(data, tmp_path):
    made = hte_test("y ~ w", data.assign(s=1 + 25 * (data.index < 8)), "average", weights="s")
    summary, rest = made.report(tmp_path / "a.md").read_text("utf-8").split("## Methods")
    assert "A few rows carry" in summary and "clip" not in summary and ".clip(upper" in rest
