"""The forest plot of the subgroups."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hte._numerics.tuning import PAGE_ROWS
from hte._plots.forest import Column, draw_rows, heights, hollow, row_labels
from hte._plots.style import DOTTED, GREY, NewAxes, effect_label, level
from hte._text import panel, words
from hte._text.subgroups import NO_RATIO, Choice, Shown, no_ratio

if TYPE_CHECKING:
    from hte._result.result import Result


def forest(result: Result, choice: Choice, axes: NewAxes) -> Any:
    """Everyone, then the rows of ``subgroups(by)``: by default, as many as fit a page."""
    table, not_shown = result._subgroups(*choice), ""
    if choice.by is None:
        # Which rows stand out is judged jointly over them all, whatever the intervals drawn.
        every = result._subgroups(scale=choice.scale)
        page = _one_page(every, result)
        table, not_shown = result._subgroups(*choice, page), _not_shown(every.drop(page), result)
    shown = Shown(result, table, choice)
    table, average = shown.table, shown.table["estimate"][0]
    dotted = f"Dotted: {'the ratio for everyone' if shown.ratios else 'the average effect'}."
    notes = [dotted * bool(np.isfinite(average)), f"{shown.about_intervals()}."]
    if result._context["estimator"] != "doubly robust":
        notes.append("The first row is not adjusted for covariates.")
    lacking = [not_shown, words.left_out(result._left_out(choice.by)), no_ratio(table)]
    key = "\n".join([" ".join(filter(None, notes)), *lacking]) + hollow(result, table)
    marked, xlabel = np.arange(len(table)) > 0, _axis_label(result, shown)
    ax = draw_rows(axes, table, _columns(result, shown), marked, xlabel, key, shown.ratios)
    ax.get_yticklabels()[0].set_fontweight("bold")
    if np.isfinite(average):
        ax.plot(average, 0, "D", color="black", markersize=5, zorder=3)
        ax.axvline(average, color=GREY, linestyle=DOTTED, label="average effect")
    return ax


def _axis_label(result: Result, shown: Shown) -> str:
    reading = [f"{shown.measure} (log scale)"] if shown.ratios else []
    if better := result._context["better"]:
        side = "below" if better == "lower" else "above"
        reading.append(f"{side} {1 if shown.ratios else 0} favours treatment")
    second = "; ".join(reading)
    return f"{effect_label(result)}\n{second[:1].upper()}{second[1:]}"


def _columns(result: Result, shown: Shown) -> list[Column]:
    key = f"{shown.about_arms()} {panel.reuse(result._context)}".strip()
    columns = [Column(f"{a}\n{shown.arm_unit}", cells, 0, key) for a, cells in shown.arms().items()]
    cells = [
        ends if ends == NO_RATIO else f"{estimate} ({ends})" for estimate, ends in shown.estimates()
    ]
    columns.append(Column(f"{shown.heading}\n({level(result)} interval)", cells, 2))
    if shown.interactions():
        # Each stands beside the variable's first row that has a part in the test.
        tested = shown.table[1:].dropna(subset="estimate").drop_duplicates("variable")
        cells = [""] * len(cells)
        for row, pvalue in tested["pvalue_interaction"].items():
            cells[row] = words.pvalue(pvalue, result._context["alpha"])
        columns.append(Column("p for\ninteraction", cells, 1, shown.about_interactions()))
    return columns


def _not_shown(rest: pd.DataFrame, result: Result) -> str:
    if rest.empty:
        return ""
    own, of = {*result._context["variables"], result._context["exposure"]}, ""
    if "variable" in rest:  # not so in format 1
        kinds = (name if name in own else "pairs of variables" for name in rest["variable"])
        of = f" (of {words.few(list(dict.fromkeys(kinds)))})"
    return f"Not shown: {len(rest)} more{of}, for room; subgroups() lists them."


def _one_page(table: pd.DataFrame, result: Result) -> list[int]:
    """Whole blocks, those with a row that stands out first. Other pairs need a short table."""
    context, rows = result._context, list[int]()
    if "block" in table:
        own = table["variable"].isin([*context["variables"], context["exposure"]])
    else:  # format 1 knows no variables, so each row stands alone
        table, own = table.assign(block=table.index), pd.Series(True, table.index)
    notable = set(table["block"][table["pvalue_average"] <= context["alpha"]])
    wanted = notable | set(table["block"][own | (len(table) <= PAGE_ROWS // 2)])
    lines = pd.Series(heights(row_labels(table)), table.index)
    blocks = table.groupby("block", sort=False).groups
    order = sorted(blocks, key=lambda block: block not in notable)
    for block in order:
        if block in wanted and lines[[*rows, *blocks[block]]].sum() <= PAGE_ROWS:
            rows += list(blocks[block])
    return sorted(rows or blocks[order[0]])
