"""How a forest plot is drawn, and that of the slopes."""

from __future__ import annotations

import math
from itertools import accumulate, groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hte._numerics.tuning import PAGE_ROWS
from hte._plots.log_axis import log_axis
from hte._plots.style import (
    BLUE,
    GREY,
    NewAxes,
    effect_label,
    footnote,
    level,
    room_for,
    text,
)
from hte._text import facts, words

if TYPE_CHECKING:
    from hte._result.result import Result

ROW_HEIGHT, MARGINS, SMALL_PRINT = 0.15, 0.85, 0.117  # inches; the last for a line of the key
FONT = 8  # points
LETTER = 0.6 * FONT  # a letter's width, in points
LONGEST_LINE = 44  # of a label, in letters
KEY_LINE = 100  # letters
NARROWEST = 72  # points, for the intervals themselves


class Column(NamedTuple):
    heading: str
    cells: list[str]
    need: int = 0  # where there is no room for all, the columns of least need go first
    key: str = ""  # what the footnote says of it, if it is shown

    @property
    def width(self) -> float:
        """In points."""
        bold = 1 + max(map(len, self.heading.split("\n")))
        return LETTER * (1 + max(bold, *map(len, self.cells)))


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
    columns = [Column(f"Per SD ({level(result)} interval)", cells)]
    xlabel = f"{name}, per standard deviation (SD)"
    return draw_rows(
        axes, shown, columns, np.ones(len(shown), bool), xlabel, key + hollow(result, shown)
    )


def hollow(result: Result, table: pd.DataFrame) -> str:
    if not (table["conf_low"].isna() & table["estimate"].notna()).any():
        return ""
    return f"\nHollow: the estimate rests on too few {facts.units(result)} for an interval."


def cell(row: Any, error: float) -> str:
    if math.isnan(row.estimate):
        return "not estimable"
    return f"{words.like(row.estimate, error, 2)} ({words.span(row, error, 2)})"


def row_labels(table: pd.DataFrame) -> list[str]:
    """Wrapped and never cut, since any part of a label may be what tells it from the next."""
    return [text(label, LONGEST_LINE) for label in words.distinct(table["printed"])]


def heights(labels: list[str]) -> np.ndarray:
    return np.array([1 + label.count("\n") for label in labels], dtype=int)


def draw_rows(
    axes: NewAxes,
    table: pd.DataFrame,
    columns: list[Column],
    marked: np.ndarray,
    xlabel: str,
    key: str,
    ratios: bool = False,
) -> Any:
    """A line for each row, with a band behind every other variable and `columns` on the right."""
    labels = row_labels(table)
    edges = np.append(0, np.cumsum(heights(labels))) - 0.5
    places, lines = (edges[:-1] + edges[1:]) / 2, edges[-1] + 0.5
    around = MARGINS + SMALL_PRINT * (1 + text(_with_keys(key, columns), KEY_LINE).count("\n"))
    ax = axes(around + max(ROW_HEIGHT * lines, min(0.25 * lines, 4)))  # a few rows get more room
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
    ax.axvline(1 if ratios else 0, color="black", linewidth=0.6)
    ax.set_yticks(places, labels, fontsize=FONT)
    ax.set_ylim(edges[-1], edges[0])
    ax.spines["left"].set_visible(False)
    ax.tick_params("y", length=0)
    ax.tick_params("x", labelsize=FONT)
    longest = max(len(line) for label in labels for line in label.split("\n"))
    room = 72 * room_for(ax).width / ax.figure.dpi - LETTER * longest
    kept = _that_fit(columns, room - NARROWEST)
    _write_columns(ax, places, kept)
    key = _with_keys(key, kept)
    if hidden := [f'"{" ".join(each.heading.split())}"' for each in columns if each not in kept]:
        key += f"\nNo room for the column{'s' * (len(hidden) > 1)} {words.joined(hidden)}."
    width = room - sum(each.width for each in kept)
    values = table[["estimate", "conf_low", "conf_high"]].to_numpy(float)
    if ratios:
        log_axis(ax, values, int(np.clip(width / (5 * LETTER), 3, 7)))
    else:
        ax.locator_params("x", nbins=int(np.clip(width / (7 * LETTER), 2, 5)))
    letters = max(20, int(room / LETTER))
    ax.set_xlabel(text(xlabel, min(56, letters - 8)), fontsize=FONT + 1)
    footnote(ax, key, min(KEY_LINE, letters))
    return ax


def _with_keys(key: str, columns: list[Column]) -> str:
    """The columns' sentences join the first paragraph."""
    first, *rest = key.split("\n")
    sentences = dict.fromkeys(filter(None, [first, *(each.key for each in columns)]))
    return "\n".join([" ".join(sentences), *rest])


def _that_fit(columns: list[Column], room: float) -> list[Column]:
    while columns and sum(each.width for each in columns) > room:
        least = min(each.need for each in columns)
        columns = [each for each in columns if each.need > least]
    return columns


def _write_columns(ax: Any, places: np.ndarray, columns: list[Column]) -> None:
    style = {"textcoords": "offset points", "ha": "right", "fontsize": FONT}
    offsets = accumulate(each.width for each in columns)
    for (heading, cells, *_), offset in zip(columns, offsets, strict=True):
        ax.annotate(text(heading), (1, 1), (offset, 4), "axes fraction", weight="bold", **style)
        for place, entry in zip(places, cells, strict=True):
            at = ("axes fraction", "data")
            ax.annotate(text(entry), (1, place), (offset, 0), at, va="center_baseline", **style)
