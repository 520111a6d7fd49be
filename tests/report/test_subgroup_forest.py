"""The printed table and the forest plot of the subgroups, on either scale."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hte import hte_test
from hte._report import words
from hte._report.plots.forest import log_axis


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 2, (3_000, 6)), columns=list("wabcde"))
    data["corner"] = rng.normal(size=3_000) + data.w * (data.a ^ data.b)
    return data.assign(y=1 * (rng.random(3_000) < 0.3 - 0.1 * data.w), many=np.arange(3_000) % 50)


def labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def intervals(ax):
    return np.array([segment[:, 0] for segment in ax.collections[0].get_segments()])


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("joint", [True, False])
def test_the_intervals_pay_only_for_the_rows_drawn(data, scale, joint):
    result = hte_test("y ~ w | a + b + c + d + e", data, "average")
    ax = result.plot("subgroups", joint=joint, scale=scale)
    table = result.subgroups("a + b + c + d + e", joint, scale)
    np.testing.assert_allclose(intervals(ax)[1:], table[["conf_low", "conf_high"]])
    assert ax.get_xscale() == {"difference": "linear", "ratio": "log"}[scale]
    assert ("hold jointly" in " ".join(ax.texts[-1].get_text().split())) == joint
    cells = [text.get_text() for text in ax.texts]
    assert all(words.printed_pvalue(pvalue) in cells for pvalue in table.pvalue_interaction)


def test_a_pair_that_stands_out_is_drawn_and_paid_for_without_the_other_pairs(data):
    result = hte_test("corner ~ w | a + b + c + d + e", data, "average")
    ax, every = result.plot("subgroups"), result.subgroups()
    assert len(labels(ax)) == 1 + 10 + 4 and labels(ax)[-1] == "a = 1 and b = 1"
    own, drawn = result.subgroups("a + b + c + d + e"), intervals(ax)[1, 1]
    assert own.conf_high[0] < drawn < every.conf_high[0]
    pvalues = every.groupby("variable").pvalue_interaction.first()
    assert pvalues["a:b"] < 1e-20 and pvalues.drop("a:b").min() > 1e-3


def test_a_variable_longer_than_a_page_is_cut(data):
    result = hte_test("corner ~ w | C(many)", data, "average")
    ax, table = result.plot("subgroups"), result.subgroups()
    assert len(labels(ax)) == 49 and "Not shown: 2 more" in ax.texts[-1].get_text()
    assert np.all(intervals(ax)[1:, 1] <= table.conf_high[:48])
    assert stats.norm.isf(table.pvalue_interaction[0]) < 3


def test_the_table_prints_events_ratios_and_one_interaction(data):
    result = hte_test("y ~ w | a + b", data, "average")
    table = result.subgroups("a", False, "ratio")
    lines = result.summary(table="subgroups", by="a", joint=False, scale="ratio").splitlines()
    rule = next(i for i, line in enumerate(lines) if line.startswith("--"))
    heading, *cells, after = (line.split() for line in lines[rule + 2 : rule + 6])
    assert heading == ["a", f"{table.pvalue_interaction[0]:.3f}"] and not after
    for printed, row in zip(cells, table.itertuples(), strict=True):
        arms = data[data.a == row.Index].groupby("w").y
        assert printed[1:3] == [f"{arms.sum()[w]}/{arms.size()[w]}" for w in (1, 0)]
        numbers = [float(printed[j].lstrip("<")) for j in (3, 4, 6, 7)]
        held = [row.estimate, row.conf_low, row.conf_high, row.pvalue_zero]
        assert numbers == pytest.approx(held, abs=0.005)


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
def test_an_arm_with_no_events_at_all_still_prints_and_plots(data):
    result = hte_test("I(y * (1 - w)) ~ w | a", data, "average")
    said = 'No ratio for "everyone", "a = 0", "a = 1" (an arm has no events).'
    assert said in result.summary("markdown", "subgroups", scale="ratio")
    ax = result.plot("subgroups", scale="ratio")
    ax.figure.canvas.draw()
    assert said in " ".join(ax.texts[-1].get_text().split())


@pytest.mark.parametrize("ends", [(0.999, 1.002), (0.8, 1.3), (1.2, 4), (30, 90), (1e-9, 1e7)])
@pytest.mark.parametrize("most", [3, 7])
def test_a_log_axis_has_a_few_distinct_ticks_and_holds_one(ends, most):
    ax = plt.subplots()[1]
    log_axis(ax, np.array([*ends, 0, np.inf, np.nan]), most)
    ticks = [label.get_text() for label in ax.get_xticklabels()]
    assert "1" in ticks and 2 <= len(ticks) == len(set(ticks)) <= most
    assert ax.get_xlim()[0] < min(1, *ends) and max(1, *ends) < ax.get_xlim()[1]
