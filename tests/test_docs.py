"""The examples in the README, the docs and the vignettes run, and print what they show."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def pvalue(scope, name, null):
    return scope["results"][name][null].pvalue


# What each vignette's prose says of its own results.
CLAIMS = {
    "11_staggered_panel": lambda s: (
        "The placebo fails" in s["naive"].notes[0]
        and s["naive"].ate.conf_low > s["truth"]
        and not s["result"].notes
        and s["result"].ate.conf_low < s["truth"] < s["result"].ate.conf_high
        and s["result"]["constant"].reject
        and s["groups"].estimate.is_monotonic_increasing
    ),
    "1_first_analysis": lambda s: (
        [t.reject for t in s["result"]] == [True, True] + [False] * 3
        and s["result"].spread.conf_high > s["result"].ate.estimate
    ),
    "2_which_test": lambda s: (
        [t.reject for t in s["harmful"]] == [False] + [True] * 5
        and [t.reject for t in s["results"]["adds only risk"]] == [False] * 4 + [True] * 2
    ),
    "3_observational_study": lambda s: "Poor overlap" in s["everyone"].notes[0],
    "4_noncompliance": lambda s: s["solvent"]["zero"].reject,
    "5_clusters_and_spillovers": lambda s: (
        s["result"].source == "exposure" and s["spillover"].pvalue < 0.01
    ),
    "6_teaching_lab": lambda s: float(s["rejection_rate"]("confounded", "zero", "crump")[:4]) > 0.5,
    "7_report_across_sites": lambda s: (
        pvalue(s, "South", "constant") < 0.01 < pvalue(s, "South", "average")
    ),
    "8_from_data_to_page": lambda s: (
        0.25 < s["slopes"].estimate["income"] < 0.35
        and s["quarters"].estimate[3] > 3 * s["quarters"].estimate[0]
        and s["quarters"].pvalue_average[3] < 0.05
        and "<svg" in Path("savings.html").read_text("utf-8")
    ),
    "10_three_arm_survival_trial": lambda s: (
        [s["trial"][arm]["constant"].reject for arm in ("low dose", "high dose")] == [False, True]
        and s["trial"].effects().conf_low.min() > 0
        and s["by_marker"].conf_low["negative"] < 0 < s["by_marker"].conf_low["positive"]
        and "censoring follows age" in Path("trial.html").read_text("utf-8")
    ),
    "9_blocked_experiment": lambda s: (
        s["plain"].ate.estimate < 0 < s["blocked"].ate.estimate
        and s["result"]["constant"].reject
        and s["dropped"].nobs < s["result"].nobs == 480
    ),
}


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
@pytest.mark.parametrize("path", sorted(ROOT.glob("vignettes/*.py")), ids=lambda path: path.stem)
def test_vignettes(path):
    assert CLAIMS[path.stem](runpy.run_path(str(path)))
