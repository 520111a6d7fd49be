"""The forest plots show the tables' numbers, on a page, in any text mode."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.texmanager import TexManager
from matplotlib.text import Text

from hte import hte_test


def labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def intervals(ax):
    return np.array([segment[:, 0] for segment in ax.collections[0].get_segments()])


def test_the_forest_is_the_table_with_everyone_on_top(nsw):
    result = hte_test("earnings ~ treat | age + married", nsw, "average")
    ax, table = result.plot("subgroups", "married"), result.subgroups("married")
    assert labels(ax) == ["everyone", "married = 0", "married = 1"]
    ends = [[result.ate.conf_low, result.ate.conf_high], *table[["conf_low", "conf_high"]].values]
    np.testing.assert_allclose(intervals(ax), ends)
    assert {"6,285 (185)", "4,091 (40)"} <= {text.get_text() for text in ax.texts}
    assert ax.lines[-1].get_xdata()[0] == result.ate.estimate


@pytest.mark.parametrize("columns", [6, 20])
def test_the_forest_fits_a_page_and_keeps_what_stands_out(columns):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1_500, columns))).add_prefix("x")
    last, w = f"x{columns - 1}", rng.integers(0, 2, 1_500)
    data = data.assign(w=w, y=w * data[last] / 2 + rng.normal(size=1_500))
    result = hte_test("y ~ w | .", data, "average")
    ax = result.plot("subgroups")
    assert len(result.subgroups()) >= 80 and ax.figure.get_figheight() <= 9
    assert sum(label.startswith(last) and " and " not in label for label in labels(ax)) == 4
    hidden = len(result.subgroups()) - len(labels(ax)) + 1
    assert any(f"Not shown: {hidden} more" in text.get_text() for text in ax.texts)


def test_slopes_are_drawn_per_standard_deviation(nsw):
    result = hte_test("earnings ~ treat | age + re75", nsw, "average")
    ax, ends = result.plot("slopes"), result.slopes()[["conf_low", "conf_high"]].to_numpy()
    assert labels(ax) == ["age", "re75"]
    np.testing.assert_allclose(intervals(ax).T, ends.T * nsw[["age", "re75"]].std(ddof=0).values)


@pytest.mark.parametrize(
    "kind", ["effect", "subgroups", "slopes", "distribution", "overlap", "null"]
)
def test_all_text_is_escaped_when_latex_sets_it(frame, kind, monkeypatch):
    monkeypatch.setattr(TexManager, "get_text_width_height_descent", lambda *_, **__: (30, 10, 2))
    data = frame.rename(columns={"y": "Δ_y", "w": "w_1", "a": "a_&_%"}).assign(w_1=frame.w)
    result = hte_test("Δ_y ~ w_1 | `a_&_%` || c + e", data, n_boot=19)
    with plt.rc_context({"text.usetex": True}):
        texts = [text.get_text() for text in result.plot(kind).figure.findobj(Text)]
    for char in "_&%":
        assert all(text.count(char) == text.count("\\" + char) for text in texts)
    assert any(texts) and all(text.isascii() for text in texts)
