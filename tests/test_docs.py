"""The pages' examples run and print what they show, and their links lead somewhere.

The site's build runs the vignettes, whose last cells check what their text says.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import hte

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RESULTS = sorted((ROOT / "studies" / "results").glob("*.md"))
VIGNETTES = sorted((ROOT / "vignettes").glob("*.py"))
# A Python block, and the text block right after it if there is one.
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, capsys):
    text, scope = page.read_text(encoding="utf-8"), {}
    for code, shown in EXAMPLE.findall(text):
        exec(code, scope)
        printed = capsys.readouterr().out
        assert not shown or printed == shown


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES + RESULTS, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_index_lists_every_page():
    index = (ROOT / "docs" / "index.md").read_text("utf-8")
    listed = {Path(path).name for path in re.findall(r"^\| \[.+?\]\((.+?)\)", index, re.MULTILINE)}
    assert {page.name for page in PAGES + VIGNETTES} - listed == {"README.md", "index.md"}


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"\w+", (ROOT / "docs" / "reference.md").read_text("utf-8")))
    assert {*hte.__all__, *hte.datasets.__all__} <= listed


def test_what_the_guide_says_of_its_example():
    result = hte.hte_test("earnings ~ treat | age + educ", hte.datasets.load("nsw"))
    assert [result[null].reject for null in ("average", "zero", "constant")] == [True, True, False]
    assert result.spread.conf_high > result.ate.estimate
    assert result.targeting(cost=1000).pvalue > 0.05


@pytest.mark.parametrize("path", VIGNETTES, ids=lambda path: path.stem)
def test_a_vignette_ends_by_checking_its_text(path):
    last = path.read_text("utf-8").split("# %%")[-1]
    assert last.startswith(' tags=["remove-cell"]') and "\nassert " in last
