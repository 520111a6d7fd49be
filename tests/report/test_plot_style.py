"""Plots follow matplotlib's conventions in the caller's figure and style."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb

import hte

KINDS = ["effect", "subgroups", "slopes", "distribution", "overlap", "null"]


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 400
    data = pd.DataFrame({"w": rng.integers(0, 2, n), "x": rng.normal(size=n)})
    data = data.assign(g=rng.choice(["a", "b"], n), y=rng.normal(size=n) + data.w * data.x)
    death, seen = rng.exponential(2000, n), rng.uniform(1000, 3000, n)
    return data.assign(days=np.minimum(death, seen).round(), died=1 * (death < seen))


@pytest.fixture(scope="module")
def result(data):
    return hte.hte_test("y ~ w | x + g", data, ["average", "constant"], n_boot=99)


def inside(ax):
    used, page = ax.get_tightbbox(), ax.figure.bbox.padded(2)
    return page.contains(*used.p0) and page.contains(*used.p1)


def test_text_stays_on_the_page_after_tight_layout(result):
    figure, ax = plt.subplots(figsize=(8, 5))
    figure.tight_layout()
    assert inside(result.plot("subgroups", ax=ax))


def test_forests_share_their_rows_only_if_the_rows_are_the_same(result):
    left, right = plt.subplots(1, 2, sharey=True, figsize=(14, 5))[1]
    result.plot("subgroups", "g", left)
    with pytest.raises(hte.HTEError, match="sharey=False"):
        result.plot("subgroups", "x", right)
    result.plot("subgroups", "g", right, joint=False)
    np.testing.assert_allclose(left.bbox.intervaly, right.bbox.intervaly)
    assert inside(left) and inside(right) and not right.get_yticklabels()


@pytest.mark.parametrize("kind", KINDS)
def test_lines_show_on_a_dark_style_which_is_left_as_it_was(result, kind):
    with plt.style.context("dark_background"):
        before = dict(plt.rcParams)
        ax = result.plot(kind)
        assert dict(plt.rcParams) == before
    assert all(max(to_rgb(line.get_color())) > 0.4 for line in ax.lines)


def test_the_callers_colours_size_frame_and_title_are_kept(result):
    with plt.rc_context({"axes.prop_cycle": plt.cycler(color=["red"]), "figure.figsize": (5, 5)}):
        ax = result.plot()
    assert ax.lines[0].get_color() == "red" and ax.figure.get_size_inches().tolist() == [5, 5]
    ax = result.plot(ax=plt.subplots()[1])
    ax.set_title("mine")
    assert ax.spines["top"].get_visible() and not ax.get_title("left")
    with pytest.raises(hte.HTEError, match=r"axes\[0\]"):
        result.plot(ax=plt.subplots(2)[1])


@pytest.mark.parametrize("size", [None, (3.5, 3)])
@pytest.mark.parametrize("kind", ["effect", "distribution", "overlap", "null"])
def test_no_legend_covers_what_is_drawn(result, kind, size):
    """Judged on the picture: without the legend, its place is blank."""
    ax = result.plot(kind, ax=size and plt.subplots(figsize=size)[1])
    ax.figure.draw_without_rendering()
    ax.figure.set_layout_engine("none")
    (x0, y0), (x1, y1) = ax.get_legend().get_window_extent().get_points().astype(int)
    ax.get_legend().set_visible(False)
    ax.figure.canvas.draw()
    under = np.asarray(ax.figure.canvas.buffer_rgba())[::-1][y0:y1, x0:x1]
    assert under.size and (under == 255).all()


@pytest.mark.parametrize("outcome, low", [("died", 0), ("I(died + 1)", 1)])
def test_an_outcome_with_two_values_is_drawn_as_two_risks(data, outcome, low):
    result = hte.hte_test(f"{outcome} ~ w | x", data, "average")
    ax, means = result.plot("distribution"), (result.mean_treated, result.mean_control)
    heights = [bar.get_height() for bar in ax.patches]
    np.testing.assert_allclose(heights, [mean.estimate - low for mean in means])
    ends = [segment[:, 1] + low for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(ends, [[mean.conf_low, mean.conf_high] for mean in means])


def test_the_numbers_at_risk_stand_under_the_ticks(data):
    result = hte.hte_test("Surv(days, died) ~ w", data, "average", horizon=1825)
    ax = pickle.loads(pickle.dumps(result)).plot("distribution")
    assert ax.get_xticks().tolist() == [0, 500, 1000, 1500]
    written = [(text.xy[0], text.get_text()) for text in ax.texts if text.get_text().isdigit()]
    assert written == [
        (time, str(((data.w == arm) & (data.days >= time)).sum()))
        for arm in (1, 0)
        for time in ax.get_xticks()
    ]
