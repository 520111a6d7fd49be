"""Forest plots: of the subgroups, and of the slopes."""

from __future__ import annotations

import math
from itertools import accumulate, groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hte._plots.style import (
    BLUE,
    DOTTED,
    GREY,
    NewAxes,
    effect_label,
    footnote,
    level,
    room_for,
    text,
)
from hte._text import facts, panel, words

if TYPE_CHECKING:
    from hte._result.result import Result

PAGE_ROWS = 48  # with the margins, nine inches
ROW_HEIGHT, MARGINS = 0.155, 1.4  # inches
FONT = 8  # points
LETTER = 0.6 * FONT  # a letter's width, in points
LONGEST_LINE = 44  # of a label, in letters
NARROWEST = 72  # points, for the intervals themselves


def subgroups(result: Result, by: str | None, axes: NewAxes) -> Any:
    """Everyone, then the rows of ``subgroups(by)``: by default, as many as fit a page."""
    table, ate = result._subgroups(by), result.ate
    table = table[table["printed"] != "everyone"]
    if "n_treated" not in table:  # format 1 knows neither variables nor arms
        table = table.assign(variable=table["printed"])
        heading, counts = "Rows", [f"{n:,}" for n in (result.nobs, *table["nobs"])]
    else:
        arms = [facts.arm_rows(result), *zip(table["n_treated"], table["n_control"], strict=True)]
        heading, counts = "Treated / control", [f"{a:,} / {b:,}" for a, b in arms]
    everyone = pd.DataFrame([{"printed": "everyone", "variable": "", **vars(ate)}])
    every = pd.concat([everyone, table], ignore_index=True).assign(counts=counts)
    shown = every if by else every.loc[[0, *_one_page(every.iloc[1:], result)]]
    error = min(ate.std_error, every["std_error"].median())
    columns = {
        heading: shown["counts"].tolist(),
        f"Effect ({level(result)} interval)": [cell(row, error) for row in shown.itertuples()],
    }
    key = "Dotted: the average effect. The subgroups' intervals hold jointly."
    key = f"{key} {panel.reuse(result._context)}".strip()
    if len(shown) < len(every):
        key += f"\n{_not_shown(every.drop(shown.index), result)}"
    key += f"\n{words.left_out(result._left_out(by))}{_hollow(result, shown)}"
    ax = draw_rows(axes, shown, columns, np.arange(len(shown)) > 0, effect_label(result), key)
    ax.plot(ate.estimate, 0, "D", color="black", markersize=5, zorder=3)
    ax.get_yticklabels()[0].set_fontweight("bold")
    ax.axvline(ate.estimate, color=GREY, linestyle=DOTTED, label="average effect")
    return ax


def _not_shown(rest: pd.DataFrame, result: Result) -> str:
    own = {*result._context["variables"], result._context["exposure"]}
    kinds = dict.fromkeys(
        name if name in own else "pairs of variables" for name in rest["variable"]
    )
    of = f" (of {words.few(list(kinds))})" * ("n_treated" in rest)
    return f"Not shown: {len(rest)} more{of}, for room; subgroups() lists them."


def _one_page(table: pd.DataFrame, result: Result) -> list[int]:
    """Whole variables, those with a row that stands out first. Other pairs need a short table."""
    context, rows = result._context, list[int]()
    notable = set(table["variable"][table["pvalue_average"] <= context["alpha"]])
    wanted = notable | {*context["variables"], context["exposure"]}
    everything = len(table) <= PAGE_ROWS // 2 or "n_treated" not in table
    lines = pd.Series(_heights(_labels(table)), table.index)
    blocks = table.groupby("variable", sort=False).groups
    for name in sorted(blocks, key=lambda name: name not in notable):
        if (everything or name in wanted) and lines[[*rows, *blocks[name]]].sum() <= PAGE_ROWS:
            rows += list(blocks[name])
    return sorted(rows) or list(table.index[:PAGE_ROWS])


def slopes(result: Result, axes: NewAxes) -> Any:
    """In effects per standard deviation, so that terms in different units can be compared."""
    every = result._slopes()
    shown = every.loc[sorted(every.sort_values("pvalue", kind="stable").index[:PAGE_ROWS])]
    numbers = ["estimate", "std_error", "conf_low", "conf_high"]
    shown = shown.assign(**shown[numbers].mul(shown["sd"], axis=0), variable=shown["term"])
    cells = [cell(row, shown["std_error"].median()) for row in shown.itertuples()]
    key = "Other terms are held fixed. The intervals are not adjusted for each other."
    if (shown["kind"] == "contrast").any():
        key += "\nA contrast is scaled by its 0/1 column's SD; slopes() gives its full size."
    if len(shown) < len(every):
        key += f"\nThese are the {len(shown)} of {len(every)} with the smallest p-values."
    name = effect_label(result).replace("Effect", "Change in the effect", 1)
    columns, key = {f"Per SD ({level(result)} interval)": cells}, key + _hollow(result, shown)
    xlabel = f"{name}, per standard deviation (SD)"
    return draw_rows(axes, shown, columns, np.ones(len(shown), bool), xlabel, key)


def _hollow(result: Result, table: pd.DataFrame) -> str:
    if not (table["conf_low"].isna() & table["estimate"].notna()).any():
        return ""
    return f"\nHollow: the estimate rests on too few {facts.units(result)} for an interval."


def cell(row: Any, error: float) -> str:
    if math.isnan(row.estimate):
        return "not estimable"
    return f"{words.like(row.estimate, error, 2)} ({words.span(row, error, 2)})"


def _labels(table: pd.DataFrame) -> list[str]:
    """Wrapped and never cut, since any part of a label may be what tells it from the next."""
    return [text(label, LONGEST_LINE) for label in words.distinct(table["printed"])]


def _heights(labels: list[str]) -> np.ndarray:
    return np.array([1 + label.count("\n") for label in labels], dtype=int)


def draw_rows(
    axes: NewAxes,
    table: pd.DataFrame,
    columns: dict[str, list[str]],
    marked: np.ndarray,
    xlabel: str,
    key: str,
) -> Any:
    """A line for each row, with a band behind every other variable and `columns` on the right."""
    labels = _labels(table)
    edges = np.append(0, np.cumsum(_heights(labels))) - 0.5
    places, lines = (edges[:-1] + edges[1:]) / 2, edges[-1] + 0.5
    # A few rows get more room each.
    ax = axes(MARGINS + max(ROW_HEIGHT * lines, min(0.25 * lines, 4)))
    start = 0
    for number, (_, run) in enumerate(groupby(table["variable"])):
        end = start + len(list(run))
        if number % 2:
            ax.axhspan(edges[start], edges[end], color="0.94", linewidth=0, zorder=0)
        start = end
    ax.hlines(places, table["conf_low"], table["conf_high"], np.where(marked, BLUE, "black"))
    bare = table["conf_low"].isna().to_numpy()  # a solid point without a line would look exact
    for rows, colour, face in ((marked & ~bare, BLUE, BLUE), (marked & bare, GREY, "none")):
        ax.plot(table["estimate"][rows], places[rows], "s", color=colour, mfc=face, markersize=3.5)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(places, labels, fontsize=FONT)
    ax.set_ylim(edges[-1], edges[0])
    ax.spines["left"].set_visible(False)
    ax.tick_params("y", length=0)
    ax.tick_params("x", labelsize=FONT)
    ax.locator_params("x", nbins=5)
    longest = max(len(line) for label in labels for line in label.split("\n"))
    room = 72 * room_for(ax).width / ax.figure.dpi - LETTER * longest
    if hidden := _write_columns(ax, places, columns, room - NARROWEST):
        key += f"\nNo room for the column{'s' * (len(hidden) > 1)} {words.joined(hidden)}."
    letters = max(20, int(room / LETTER))
    ax.set_xlabel(text(xlabel, min(48, letters - 8)), fontsize=FONT + 1)
    footnote(ax, key, min(76, letters))
    return ax


def _write_columns(
    ax: Any, places: np.ndarray, columns: dict[str, list[str]], room: float
) -> list[str]:
    """Write as many of the last columns as fit in `room` points, and give the others' headings."""
    widths = {name: LETTER * (2 + max(map(len, [name, *cells]))) for name, cells in columns.items()}
    while widths and sum(widths.values()) > room:
        del widths[next(iter(widths))]
    style = {"textcoords": "offset points", "ha": "right", "fontsize": FONT}
    for heading, offset in zip(widths, accumulate(widths.values()), strict=True):
        ax.annotate(text(heading), (1, 1), (offset, 4), "axes fraction", weight="bold", **style)
        for place, entry in zip(places, columns[heading], strict=True):
            at = ("axes fraction", "data")
            ax.annotate(text(entry), (1, place), (offset, 0), at, va="center_baseline", **style)
    return [f'"{heading}"' for heading in columns if heading not in widths]
