"""Output prints, compiles and fits, and the bar leaves the host process alone."""

import io
import pickle
import shutil
import subprocess
import sys

import pytest

import hte
from hte import hte_test
from hte._report.formats import for_latex


@pytest.fixture
def greek(frame):
    data = frame.assign(**{"Δy": frame.y + 3 * frame.w * (frame.a > 40), "âge": frame.a})
    data["w"] = data.w.map({0: "HER2−", 1: "HER2+"})
    return hte_test("Δy ~ w | âge", data, treated="HER2+", n_boot=99)


@pytest.mark.parametrize("format", ["text", "markdown", "latex", "html"])
def test_our_own_words_are_ascii(frame, format):
    result = hte_test("I(y + 3 * w * (a > 40)) ~ w | a", frame, n_boot=99)
    assert not "".join(result.subgroups()["subgroup"]).isascii()
    assert all(result.summary(format, each).isascii() for each in ("tests", "slopes", "subgroups"))


@pytest.mark.parametrize(
    "encoding, shown",
    [("utf-8", ["Δy", "âge"]), ("cp1252", [r"\u0394y", "âge"]), ("ascii", [r"\xe2ge"])],
)
def test_printing_suits_the_stream(greek, monkeypatch, encoding, shown):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    print(greek, hte.compare({"Δ": greek}), sep="\n", flush=True)
    printed = stream.buffer.getvalue().decode(encoding)
    assert all(name in printed for name in shown) and max(map(len, printed.splitlines())) <= 80
    assert "Δy" in greek.summary()


@pytest.mark.parametrize(
    "text, written",
    [
        ("Δy −1", r"$\Delta$y $-$1"),
        ("âge ß", r"\^{a}ge \ss{}"),
        ("m² µg", r"m\textsuperscript{2} $\mu$g"),
        ("\ufeffa---b", "a-{}-{}-b"),
    ],
)
def test_latex_spellings(text, written):
    assert for_latex(text) == written


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("size", [10, 12])
def test_latex_compiles_and_fits_the_page(frame, greek, tmp_path, size):
    nulls = ["average", "zero", "constant", "nonnegative", "nonpositive", "dominance", "equal"]
    wide = hte_test("y ~ w | a", frame.astype({"a": str}), [*nulls, "reverse-dominance"], n_boot=19)
    long = {f"site_{k}_" + "with_a_long_name_" * (k % 4): wide for k in range(30)}
    codes = [*range(0x250), *range(0x370, 0x460), *range(0x2000, 0x2270), 0x4E2D, 0x1F600]
    tables = [shown.summary("latex") for shown in (greek, hte.compare(long))]
    assert tables[0].count(r"\begin{table}") == 1 and tables[1].count("site") == 3 * 30
    exposed = hte_test(
        "y ~ w | a + g + C(a % 9) || c + e", frame.assign(y=frame.y / 1e3), "average"
    )
    tables += [exposed.summary("latex", each) for each in ("slopes", "subgroups", "spillovers")]
    body = "\n".join(
        [*tables, r"\raggedright", *(for_latex(chr(code)) + r"\par" for code in codes)]
    )
    page = rf"\documentclass[{size}pt]{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "t.tex").write_text(page, "ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-2000:]
    assert "Overfull" not in run.stdout and "too large" not in run.stdout


class BrokenPipe(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


@pytest.mark.parametrize("stream", [None, BrokenPipe()], ids=["none", "broken"])
def test_the_bar_needs_no_standard_error(frame, same, monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream)
    same(*(hte_test("y ~ w", frame, "average", progress=shown) for shown in (True, False)))


def test_the_bar_leaves_the_process_as_it_was():
    code = (
        "import multiprocessing as m, threading\n"
        "from hte._progress import Progress\n"
        "with Progress(True, 2) as bar: bar.step('x')\n"
        "print(m.get_start_method(allow_none=True), threading.active_count())"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout.split() == ["None", "1"] and "hte: x" in run.stderr


def test_a_summary_is_a_str_that_a_notebook_shows_as_a_table(greek):
    text = greek.summary(table="subgroups")
    assert isinstance(text, str) and repr(text) == text
    assert text._repr_html_() == greek.summary("html", "subgroups")
    markdown, latex = greek.summary("markdown"), greek.summary("latex")
    assert markdown._repr_markdown_() == markdown and markdown._repr_html_() is None
    assert latex._repr_html_() is None and latex._repr_markdown_() is None
    assert type(pickle.loads(pickle.dumps(text))) is str


def test_a_wide_subgroup_table_is_stacked_and_not_cut(frame):
    result = hte_test("I(1e6 * y) ~ w | a + g", frame, "average")
    text, latex = (result.summary(each, "subgroups") for each in ("text", "latex"))
    assert text.count("\n--") == 1 == latex.count(r"\begin{tabular}")
    assert max(map(len, text.splitlines())) <= 80


def test_wide_characters_keep_the_columns_in_line(frame):
    result = hte_test("y ~ w | a", frame, "average", labels={"a": "年齢年齢年齢"})
    lines = result.summary(table="balance").replace("年齢", "xxxx").splitlines()
    rule = next(i for i, line in enumerate(lines) if line.startswith("---"))
    assert len(lines[rule + 1]) == len(lines[rule])


def test_columns_that_share_a_label_are_told_apart(nsw):
    result = hte_test("earnings ~ treat | age + educ", nsw, labels={"age": "Y", "educ": "Y"})
    assert "Y (age) and Y (educ)" in " ".join(result.summary().split())
