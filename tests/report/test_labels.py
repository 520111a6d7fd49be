"""Labels are distinct and true, and text stays text."""

import io
from xml.dom.minidom import parseString

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import hte
from hte import hte_test
from hte._report.formats import for_latex

FORMATS = ["text", "markdown", "latex", "html"]


def with_levels(frame, levels, name="kind"):
    data = frame.assign(**{name: np.resize(levels, len(frame))})
    return hte_test(f"y ~ w | {name}", data, "average")


def ticks(labels):
    return [" ".join(label.get_text().split()) for label in labels]


def test_long_labels_are_wrapped_and_not_cut(frame):
    levels = [f"{hours} time, on a permanent contract" for hours in ("full", "no", "part")]
    result = with_levels(frame, levels, "employment_status")
    assert ticks(result.plot("subgroups").get_yticklabels())[1:] == [*result.subgroups().subgroup]
    assert ticks(result.plot("slopes").get_yticklabels()) == [
        f"employment_status = {level} vs {levels[0]}" for level in levels[1:]
    ]


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
def test_labels_that_differ_by_a_space_show_it(frame):
    result = with_levels(frame, ["a", "a ", "b"])
    shown = ["kind = a", "kind = a\\u0020", "kind = b"]
    assert ticks(result.plot("subgroups").get_yticklabels())[1:] == shown
    assert "a\\u0020" in result.summary(table="subgroups")
    assert ticks(result.plot().get_xticklabels()) == ["a", "a\\u0020", "b"]


@pytest.mark.parametrize("values", [[20240101, 20240102, 20240103], [1.0000001, 1.0000002, 3]])
def test_ticks_keep_all_their_digits(frame, values):
    assert ticks(with_levels(frame, values).plot().get_xticklabels()) == [*map(str, values)]


@pytest.mark.filterwarnings("ignore:No estimate for")
def test_a_count_with_a_rare_large_value_is_no_dummy():
    rng, n = np.random.default_rng(0), 60_000
    data = pd.DataFrame({"w": rng.integers(0, 2, n), "k": rng.integers(0, 2, n)})
    data["y"] = rng.normal(size=n)
    for row in range(3):  # the pilot holds a third of the rows
        k = data.k.mask(data.index == row, 7)
        result = hte_test("y ~ w | k", data.assign(k=k), "average")
        assert "1 vs 0" not in result.summary(table="slopes")
        label, count = result.subgroups()[["subgroup", "nobs"]].iloc[-1]
        assert count == {"k = 1": k == 1, "k ≥ 1": k >= 1, "k = 7": k == 7}[label].sum()


def test_a_fraction_stays_a_fraction():
    assert for_latex("2½ or ⅔") == r"2$\frac{1}{2}$ or $\frac{2}{3}$"


def test_control_characters_are_shown_and_not_obeyed(frame):
    char, shown = "\x1b\b\u202e", ["x1b", "x08", "u202e"]
    result = with_levels(frame, ["p", f"{char}[2Jq", "r"])
    for format in FORMATS:
        text = result.summary(format, "subgroups")
        assert not set(char) & set(text) and all(each in text for each in shown)
    assert not set(char) & set(repr(hte.compare({char: result})))
    for kind in ("subgroups", "effect"):
        result.plot(kind).figure.savefig(out := io.BytesIO(), format="svg")
        assert all(each in parseString(out.getvalue()).toxml() for each in shown)


def test_markdowns_bold_closes_on_a_word(frame):
    result = hte_test("y ~ w || c + `share `", frame.assign(**{"share ": frame.e}), "average")
    assert result.summary("markdown", "spillovers").split("\n")[0].endswith("with share**")


@pytest.mark.parametrize("parse, written", [(True, r"pay \$"), (False, "pay $")])
def test_a_dollar_is_escaped_only_where_it_would_start_mathematics(frame, parse, written):
    result = hte_test("`pay $` ~ w | a", frame.rename(columns={"y": "pay $"}), "average")
    with plt.rc_context({"text.parse_math": parse}):
        assert result.plot().get_ylabel().endswith(written)


@pytest.mark.parametrize("kind", ["subgroups", "slopes"])
@pytest.mark.parametrize("columns", [1, 2])
def test_a_forest_stays_within_the_callers_figure(frame, kind, columns):
    figure, axes = plt.subplots(1, columns, squeeze=False)
    result = hte_test("y ~ w | a + g", frame, "average")
    boxes = [result.plot(kind, ax=ax).get_tightbbox() for ax in axes[0]]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in (box.p0, box.p1))
    assert columns == 1 or not boxes[0].overlaps(boxes[1])
    assert ("No room" in axes[0, -1].texts[-1].get_text()) == (columns == 2)


def test_a_point_that_no_line_reaches_is_marked(frame):
    result = hte_test("y ~ w | a", frame, "average")
    curve = result._record.followups.get("effect along a")
    for name in ("estimate", "low", "high"):
        curve[name][1] = np.nan
    (marked,) = (line for line in result.plot().lines if line.get_marker() == "o")
    assert marked.get_xydata().tolist() == [[curve["x"][0], curve["estimate"][0]]]
