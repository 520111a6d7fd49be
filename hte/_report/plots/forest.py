"""Forest plots: of the slopes, the subgroups or a comparison's effects, and how one is drawn."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate, count, groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hte._errors import HTEError
from hte._numerics.tuning import PAGE_ROWS
from hte._report import words
from hte._report.comparison import ComparisonRecord, own_units, shared_effect_label
from hte._report.plots.style import (
    DOTTED,
    GREY,
    NewAxes,
    colour,
    effect_label,
    footnote,
    ink,
    room_for,
    text,
    zoom,
)
from hte._report.record import Record
from hte._report.subgroups import (
    NO_RATIO,
    Choice,
    SubgroupCells,
    as_chosen,
    no_ratio,
    subgroup_table,
    subgroups_left_out,
)

ROW_HEIGHT, MARGINS, SMALL_PRINT = 0.15, 0.85, 0.117  # inches; the last for a line of the key
FONT = 8  # points; like the other sizes here, it grows with the style's font
LETTER = 0.6 * FONT  # a letter's width, in points
LONGEST_LINE = 44  # of a label, in letters
KEY_LINE = 100  # letters
NARROWEST = 72  # points, for the intervals themselves


class TextColumn(NamedTuple):
    heading: str
    cells: list[str]
    need: int = 0  # where there is no room for all, the columns of least need go first
    key: str = ""  # what the footnote says of it, if it is shown

    @property
    def width(self) -> float:
        """In points."""
        bold = 1 + max(map(len, self.heading.split("\n")))
        return LETTER * (1 + max(bold, *map(len, self.cells)))


def plot_slopes(record: Record, axes: NewAxes) -> Any:
    """In effects per standard deviation, so that terms in different units can be compared."""
    every = record.slopes()
    shown = every.loc[sorted(every.sort_values("pvalue", kind="stable").index[:PAGE_ROWS])]
    numbers = ["estimate", "std_error", "conf_low", "conf_high"]
    shown = shown.assign(**shown[numbers].mul(shown["sd"], axis=0), variable=shown["term"])
    number = partial(words.like, std_error=shown["std_error"].median())
    cells = [_interval_cell(row, number) for row in shown.itertuples()]
    key = "Other terms are held fixed. The intervals are not adjusted for each other."
    if (shown["kind"] == "contrast").any():
        key += "\nA contrast is scaled by its 0/1 column's SD; slopes() gives its full size."
    if len(shown) < len(every):
        key += f"\nThese are the {len(shown)} of {len(every)} with the smallest p-values."
    columns = [TextColumn(f"Per SD ({record.context.level} interval)", cells)]
    xlabel = f"Change in the {record.context.effect_name}, per standard deviation (SD)"
    return _draw_rows(
        axes, shown, columns, np.ones(len(shown), bool), xlabel, key + _hollow(record, shown)
    )


def _hollow(record: Record, table: pd.DataFrame) -> str:
    if not (table["conf_low"].isna() & table["estimate"].notna()).any():
        return ""
    return f"\nHollow: the estimate rests on too few {record.unit_noun} for an interval."


def _interval_cell(row: Any, number: Callable[[float], str]) -> str:
    if math.isnan(row.estimate):
        return "not estimable"
    return f"{number(row.estimate)} ({words.ends(row, number)})"


def _row_labels(table: pd.DataFrame) -> list[str]:
    """Wrapped and never cut, since any part of a label may be what tells it from the next."""
    return [text(label, LONGEST_LINE) for label in words.distinct(table["printed"])]


def _heights(labels: list[str]) -> np.ndarray:
    return np.array([1 + label.count("\n") for label in labels], dtype=int)


def _draw_rows(
    axes: NewAxes,
    table: pd.DataFrame,
    columns: list[TextColumn],
    marked: np.ndarray,
    xlabel: str,
    key: str,
    ratios: bool = False,
) -> Any:
    """A line for each row, with a band behind every other variable and `columns` on the right."""
    labels = _row_labels(table)
    edges = np.append(0, np.cumsum(_heights(labels))) - 0.5
    places, lines = (edges[:-1] + edges[1:]) / 2, edges[-1] + 0.5
    around = MARGINS + SMALL_PRINT * (1 + text(_with_keys(key, columns), KEY_LINE).count("\n"))
    ax = axes(around + max(ROW_HEIGHT * lines, min(0.25 * lines, 4)))  # a few rows get more room
    _check_shared_rows(ax, labels)
    start, font = 0, FONT * zoom()
    for number, (_, run) in enumerate(groupby(table["variable"])):
        end = start + len(list(run))
        if number % 2:
            ax.axhspan(edges[start], edges[end], color=GREY, alpha=0.1, linewidth=0, zorder=0)
        start = end
    lines_in = [colour() if each else ink(ax) for each in marked]
    ax.hlines(places, table["conf_low"], table["conf_high"], lines_in)
    bare = table["conf_low"].isna().to_numpy()  # a solid point without a line would look exact
    for rows, edge, face in ((marked & ~bare, colour(), colour()), (marked & bare, GREY, "none")):
        ax.plot(table["estimate"][rows], places[rows], "s", color=edge, mfc=face, markersize=3.5)
    ax.axvline(1 if ratios else 0, color=ink(ax), linewidth=0.6)
    ax.set_yticks(places, labels, fontsize=font)
    ax.set_ylim(edges[-1], edges[0])
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.grid(False, axis="y")
    ax.tick_params("y", length=0)
    ax.tick_params("x", labelsize=font)
    longest = max(len(line) for label in labels for line in label.split("\n"))
    longest *= bool(ax.get_yticklabels())  # Axes that share their rows show no labels
    room = 72 * room_for(ax).width / ax.figure.dpi / zoom() - LETTER * longest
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
    ax.set_xlabel(text(xlabel, min(56, letters - 8)), fontsize=font + 1)
    footnote(ax, key, min(KEY_LINE, letters))
    return ax


def _check_shared_rows(ax: Any, labels: list[str]) -> None:
    """Under ``sharey=True`` these labels would replace another plot's, and misname its rows."""
    others = (each for each in ax.get_shared_y_axes().get_siblings(ax) if each is not ax)
    if any(each.has_data() for each in others):
        theirs = ax.yaxis.get_major_formatter().format_ticks(ax.yaxis.get_majorticklocs())
        if theirs != labels:
            raise HTEError(
                "These Axes share their y axis with a plot that has other rows, so one of the two "
                "would be mislabelled. Make them with sharey=False, or draw the same rows in both."
            )


def _with_keys(key: str, columns: list[TextColumn]) -> str:
    """The columns' sentences join the first paragraph."""
    first, *rest = key.split("\n")
    sentences = dict.fromkeys(filter(None, [first, *(each.key for each in columns)]))
    return "\n".join([" ".join(sentences), *rest])


def _that_fit(columns: list[TextColumn], room: float) -> list[TextColumn]:
    while columns and sum(each.width for each in columns) > room:
        least = min(each.need for each in columns)
        columns = [each for each in columns if each.need > least]
    return columns


def _write_columns(ax: Any, places: np.ndarray, columns: list[TextColumn]) -> None:
    style = {"textcoords": "offset points", "ha": "right", "fontsize": FONT * zoom()}
    offsets = accumulate(each.width * zoom() for each in columns)
    for (heading, cells, *_), offset in zip(columns, offsets, strict=True):
        ax.annotate(text(heading), (1, 1), (offset, 4), "axes fraction", weight="bold", **style)
        for place, entry in zip(places, cells, strict=True):
            at = ("axes fraction", "data")
            ax.annotate(text(entry), (1, place), (offset, 0), at, va="center_baseline", **style)


def plot_subgroups(record: Record, x: Any, choice: Choice, axes: NewAxes) -> Any:
    """Everyone, then the rows of ``subgroups(by=x)``: by default, as many as fit a page."""
    record = as_chosen(record, choice := choice._replace(by=x))
    table, not_shown = subgroup_table(record, *choice[:3]), ""
    if choice.by is None:
        # Which rows stand out is judged jointly over them all, whatever the intervals drawn.
        every = subgroup_table(record, scale=choice.scale)
        page = _one_page(every, record)
        table, not_shown = (
            subgroup_table(record, *choice[:3], page),
            _not_shown(every.drop(page), record),
        )
    shown = SubgroupCells(record, table, choice)
    table, average = shown.table, shown.table["estimate"][0]
    dotted = f"Dotted: {'the ratio for everyone' if shown.ratios else 'the average effect'}."
    notes = [dotted * bool(np.isfinite(average)), f"{shown.about_intervals()}."]
    if not record.context.doubly_robust:
        notes.append("The first row is not adjusted for covariates.")
    unknown = words.no_estimate(subgroups_left_out(record, choice.by))
    lacking = [not_shown, unknown, no_ratio(table)]
    key = "\n".join([" ".join(filter(None, notes)), *lacking]) + _hollow(record, table)
    marked, xlabel = np.arange(len(table)) > 0, _axis_label(record, shown)
    ax = _draw_rows(axes, table, _columns(record, shown), marked, xlabel, key, shown.ratios)
    ax.yaxis.get_major_ticks()[0].label1.set_fontweight("bold")
    if np.isfinite(average):
        ax.plot(average, 0, "D", color=ink(ax), markersize=5, zorder=3)
        ax.axvline(average, color=GREY, linestyle=DOTTED, label="average effect")
    return ax


def _axis_label(record: Record, shown: SubgroupCells) -> str:
    reading = [f"{shown.measure} (log scale)"] if shown.ratios else []
    if better := record.context.better:
        side = "below" if better == "lower" else "above"
        reading.append(f"{side} {1 if shown.ratios else 0} favours treatment")
    second = "; ".join(reading)
    return f"{effect_label(record.context)}\n{words.capitalised(second)}"


def _columns(record: Record, shown: SubgroupCells) -> list[TextColumn]:
    key = f"{shown.about_arms()} {record.context.wording.counts_key}".strip()
    columns = [
        TextColumn(f"{a}\n{shown.arm_unit}".strip(), cells, 0, key)
        for a, cells in shown.arms().items()
    ]
    cells = [
        ends if ends == NO_RATIO else f"{estimate} ({ends})" for estimate, ends in shown.estimates()
    ]
    columns.append(TextColumn(f"{shown.heading}\n({record.context.level} interval)", cells, 2))
    if shown.interactions():
        # Each stands beside the variable's first row that has a part in the test.
        tested = shown.table[1:].dropna(subset="estimate").drop_duplicates("variable")
        cells = [""] * len(cells)
        for row, pvalue in tested["pvalue_interaction"].items():
            cells[row] = words.printed_pvalue(pvalue, record.context.alpha)
        columns.append(TextColumn("p for\ninteraction", cells, 1, shown.about_interactions()))
    return columns


def _not_shown(rest: pd.DataFrame, record: Record) -> str:
    if rest.empty:
        return ""
    own, label, of = record.context.subgroup_variables, record.context.label, ""
    if "variable" in rest:
        kinds = (label(x) if x in own else "pairs of variables" for x in rest["variable"])
        of = f" (of {words.few(list(dict.fromkeys(kinds)))})"
    return f"Not shown: {len(rest)} more{of}, for room; subgroups() lists them."


def _one_page(table: pd.DataFrame, record: Record) -> list[int]:
    """Whole blocks, those with a row that stands out first. Other pairs need a short table."""
    context, rows = record.context, list[int]()
    if "block" in table:
        own = table["variable"].isin(context.subgroup_variables)
    else:  # an old stored table knows no variables, so each row stands alone
        table, own = table.assign(block=table.index), pd.Series(True, table.index)
    notable = set(table["block"][table["pvalue_average"] <= context.alpha])
    wanted = notable | set(table["block"][own | (len(table) <= PAGE_ROWS // 2)])
    lines = pd.Series(_heights(_row_labels(table)), table.index)
    blocks = table.groupby("block", sort=False).groups
    order = sorted(blocks, key=lambda block: block not in notable)
    for block in order:
        if block in wanted and lines[[*rows, *blocks[block]]].sum() <= PAGE_ROWS:
            rows += list(blocks[block])
    return sorted(rows or blocks[order[0]])


def plot_averages(comparison: ComparisonRecord, table: pd.DataFrame, axes: NewAxes) -> Any:
    """A row for each result, from the table of their average effects."""
    table = table.assign(printed=table["label"].map(comparison.printed), variable=table["label"])
    rows = list(table.itertuples())
    heading = f"Effect ({words.percent(1 - comparison.alpha)} interval)"
    effects = [
        _interval_cell(row, comparison.tested[row.label].number) if row.nobs else "not tested"
        for row in rows
    ]
    counts = [f"{row.nobs:,}" if row.nobs else "" for row in rows]
    columns = [TextColumn("Rows", counts), TextColumn(heading, effects, need=1)]
    key = "\n".join(["The intervals are not adjusted for each other.", *own_units(comparison)])
    marked = np.ones(len(table), dtype=bool)
    return _draw_rows(axes, table, columns, marked, shared_effect_label(comparison), key)


def log_axis(ax: Any, values: np.ndarray, most: int) -> None:
    """The x axis holds 1 and every one of `values`, with at `most` so many ticks."""
    drawn = values[(values > 1e-100) & (values < 1e100)]
    low, high = (drawn.min(initial=1), drawn.max(initial=1)) if drawn.size else (0.5, 2)
    margin = max(high / low, 1.0001) ** 0.05
    low, high = low / margin, high * margin
    inside = ([tick for tick in ticks if low <= tick <= high] for ticks in _scales(low, high))
    ticks = next(ticks for ticks in inside if len(ticks) <= most)
    ax.set_xscale("log")
    ax.set_xticks(ticks, [f"{tick:,.7g}" for tick in ticks])
    ax.minorticks_off()
    ax.set_xlim(low, high)


def _scales(low: float, high: float) -> Iterator[list[float]]:
    """Round numbers that include 1, from the closest together to the furthest apart."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    if high / low < 3:  # the axis is then nearly linear
        power = math.floor(math.log10(high - low)) - 1
        for step in (first * 10.0**power for first in (2, 5, 10, 20, 50)):
            yield [1 + step * k for k in range(-50, 51)]
    if high / low < 8:
        yield [0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5]
    for firsts in ((1, 2, 5), (1, 3)):
        yield [first * 10.0**power for power in decades for first in firsts]
    for every in count(1):
        yield [10.0**power for power in decades if power % every == 0]
