"""Forest plots: of the subgroups, and of the slopes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hte._plots.style import BLUE, DOTTED, GREY, NewAxes, effect_label, level, text
from hte._text import facts, words

if TYPE_CHECKING:
    from hte._result.result import Result

PAGE_ROWS = 48  # with the margins, nine inches
ROW_HEIGHT, MARGINS = 0.155, 1.4  # inches
FONT = 8  # points
LONGEST_LABEL = 34


def subgroups(result: Result, by: str | None, axes: NewAxes) -> Any:
    """Everyone, then the rows of ``subgroups(by)``: by default, as many as fit a page."""
    table, ate = result._subgroups(by), result.ate
    table = table[table["printed"] != "everyone"]
    if "n_treated" not in table:  # format 1 knows neither variables nor arms
        table = table.assign(variable=table["printed"])
        heading, counts = "Rows", [f"{n:,}" for n in (result.nobs, *table["nobs"])]
    else:
        treated, control = ([getattr(result, n), *table[n]] for n in ("n_treated", "n_control"))
        heading = "Treated / control"
        counts = [f"{a:,} / {b:,}" for a, b in zip(treated, control, strict=True)]
    everyone = pd.DataFrame([{"printed": "everyone", "variable": "", **vars(ate)}])
    every = pd.concat([everyone, table], ignore_index=True).assign(counts=counts)
    shown = every if by else every.loc[[0, *_one_page(every.iloc[1:], result)]]
    error = min(ate.std_error, every["std_error"].median())
    columns = {
        heading: shown["counts"].tolist(),
        f"Effect ({level(result)} interval)": [_cell(row, error) for row in shown.itertuples()],
    }
    ax = _draw(axes, shown, columns, marked=np.arange(len(shown)) > 0)
    ax.plot(ate.estimate, 0, "D", color="black", markersize=5, zorder=3)
    ax.get_yticklabels()[0].set_fontweight("bold")
    ax.axvline(ate.estimate, color=GREY, linestyle=DOTTED, label="average effect")
    key = "Dotted: the average effect. The subgroups' intervals hold jointly."
    if len(shown) < len(every):
        key += f"\nNot shown: {len(every) - len(shown)} more, which subgroups() lists."
    return _labelled(ax, effect_label(result), key + _hollow(result, shown))


def _one_page(table: pd.DataFrame, result: Result) -> list[int]:
    """Whole variables, those with a row that stands out first. Other pairs need a short table."""
    context, rows = result._context, list[int]()
    notable = set(table["variable"][table["pvalue_average"] <= context["alpha"]])
    wanted = notable | {*context["variables"], context["exposure"]}
    everything = len(table) <= PAGE_ROWS // 2 or "n_treated" not in table
    blocks = table.groupby("variable", sort=False).groups
    for name in sorted(blocks, key=lambda name: name not in notable):
        if (everything or name in wanted) and len(rows) + len(blocks[name]) <= PAGE_ROWS:
            rows += list(blocks[name])
    return sorted(rows) or list(table.index[:PAGE_ROWS])


def slopes(result: Result, axes: NewAxes) -> Any:
    """In effects per standard deviation, so that terms in different units can be compared."""
    every = result._slopes()
    shown = every.loc[sorted(every.sort_values("pvalue", kind="stable").index[:PAGE_ROWS])]
    numbers = ["estimate", "std_error", "conf_low", "conf_high"]
    shown = shown.assign(**shown[numbers].mul(shown["sd"], axis=0), variable=shown["term"])
    cells = [_cell(row, shown["std_error"].median()) for row in shown.itertuples()]
    ax = _draw(
        axes, shown, {f"Per SD ({level(result)} interval)": cells}, np.ones(len(shown), bool)
    )
    key = "Other terms are held fixed. The intervals are not adjusted for each other."
    if (shown["kind"] == "contrast").any():
        key += "\nA contrast is scaled by its 0/1 column's SD; slopes() gives its full size."
    if len(shown) < len(every):
        key += f"\nThese are the {len(shown)} of {len(every)} with the smallest p-values."
    name = effect_label(result).replace("Effect", "Change in the effect", 1)
    return _labelled(ax, f"{name}, per standard deviation (SD)", key + _hollow(result, shown))


def _hollow(result: Result, table: pd.DataFrame) -> str:
    if not (table["conf_low"].isna() & table["estimate"].notna()).any():
        return ""
    return f"\nHollow: the estimate rests on too few {facts.units(result)} for an interval."


def _cell(row: Any, error: float) -> str:
    if math.isnan(row.estimate):
        return "not estimable"
    return f"{words.like(row.estimate, error, 2)} ({words.span(row, error, 2)})"


def _draw(
    axes: NewAxes, table: pd.DataFrame, columns: dict[str, Sequence[str]], marked: np.ndarray
) -> Any:
    """A line for each row, with a band behind every other variable and `columns` on the right."""
    # A few rows get more room each.
    ax = axes(MARGINS + max(ROW_HEIGHT * len(table), min(0.25 * len(table), 4)))
    places = np.arange(len(table))
    start = -0.5
    for number, (_, run) in enumerate(groupby(table["variable"])):
        end = start + len(list(run))
        if number % 2:
            ax.axhspan(start, end, color="0.94", linewidth=0, zorder=0)
        start = end
    ax.hlines(places, table["conf_low"], table["conf_high"], np.where(marked, BLUE, "black"))
    bare = table["conf_low"].isna().to_numpy()  # a solid point without a line would look exact
    for rows, colour, face in ((marked & ~bare, BLUE, BLUE), (marked & bare, GREY, "none")):
        ax.plot(table["estimate"][rows], places[rows], "s", color=colour, mfc=face, markersize=3.5)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(places, [text(_short(label)) for label in table["printed"]], fontsize=FONT)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.spines["left"].set_visible(False)
    ax.tick_params("y", length=0)
    ax.tick_params("x", labelsize=FONT)
    ax.locator_params("x", nbins=5)
    offset = 0.0
    for heading, cells in columns.items():
        offset += 0.6 * FONT * (2 + max(map(len, [heading, *cells])))
        style = {"textcoords": "offset points", "ha": "right", "fontsize": FONT}
        ax.annotate(text(heading), (1, 1), (offset, 4), "axes fraction", weight="bold", **style)
        for place, cell in enumerate(cells):
            at = ("axes fraction", "data")
            ax.annotate(text(cell), (1, place), (offset, 0), at, va="center_baseline", **style)
    return ax


def _short(label: str) -> str:
    half = LONGEST_LABEL // 2 - 1
    return label if len(label) <= LONGEST_LABEL else f"{label[:half]}...{label[-half:]}"


def _labelled(ax: Any, xlabel: str, key: str) -> Any:
    ax.set_xlabel(text(xlabel, 48), fontsize=FONT + 1)
    place = {"xycoords": ("axes fraction", ax.xaxis.label), "textcoords": "offset points"}
    ax.annotate(text(key, 76), (0, 0), (0, -5), va="top", fontsize=FONT - 1, color=GREY, **place)
    return ax
