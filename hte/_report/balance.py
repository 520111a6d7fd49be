"""Table 1, as a DataFrame and as a table that can stand alone."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import DataError
from hte._report import words
from hte._report.formats import Document, Table
from hte._report.record import Record

_NUMBERS = ("number", "date")  # the other kinds of line are counted


def balance_frame(record: Record) -> pd.DataFrame:
    """`Result.balance`."""
    if not record.context.wording.has_arms:
        raise DataError(
            "This treatment has no arms to compare the covariates between. "
            'summary(table="balance") gives their means, and their correlations with it.'
        )
    found = record.followups.get("balance")
    table: dict[str, Any] = {"variable": found["variable"]}
    table["level"] = pd.Series(found["level"], dtype=object)
    for name in ("mean", "sd"):
        table |= {f"{name}_treated": found[name][0], f"{name}_control": found[name][1]}
    return pd.DataFrame(
        table | {name: found[name] for name in ("difference", "difference_adjusted")}
    )


def balance_document(record: Record) -> Document:
    """Each arm's means and counts, and how far apart they are."""
    context, found = record.context, record.followups.get("balance")
    if context.wording.has_arms:
        columns = dict(zip(arm_headings(record), arm_columns(record), strict=False))
        columns["Std.\ndifference"] = difference_cells(found["difference"])
        if is_reweighted(record):
            columns["After\nweighting"] = difference_cells(found["difference_adjusted"])
        title = "The covariates in each arm"
    else:
        columns = {f"Everyone\n(n = {found['rows'][2]:,})": arm_columns(record)[2]}
        columns[f"Correlation with\n{context.treatment}"] = difference_cells(found["correlation"])
        title = f"The covariates, and how they go with {context.treatment}"
    dropped = f"Rows dropped beforehand: {words.dropped(context.lost)}."
    return Document(
        title=title,
        tables=[laid_out(record, columns)],
        key=[" ".join(filter(None, balance_key(record)))],
        notes=[dropped] * bool(context.dropped),
    )


def is_reweighted(record: Record) -> bool:
    """Whether the adjusted differences say something of the estimate that is reported."""
    return record.context.doubly_robust and not record.followups.get("balance")["by_regression"]


def arm_headings(record: Record, named: bool = False) -> list[str]:
    """Unless they must be `named`, the arms 1 and 0 are just the treated and the controls."""
    context, rows = record.context, record.followups.get("balance")["rows"]
    names = [context.arm(0), context.arm(1)]
    if context.arms_are_plain and not named:
        names = list(context.wording.arm_headings)
    if "instrument" in context.names:
        names = ["Encouraged", "Not encouraged"]
    return [f"{name}\n(n = {n:,})" for name, n in zip(names, rows, strict=False)]


def arm_columns(record: Record) -> list[list[str]]:
    """For the treated, the controls and everyone. A line's digits follow everyone's spread."""
    found = record.followups.get("balance")

    def cell(line: int, count: float, mean: float, sd: float) -> str:
        kind, spread = found["kind"][line], found["sd"][2][line]
        if math.isnan(mean):
            return "n/a"
        if kind == "pair":  # the rows at its higher value
            low, high = found["ends"][line]
            count, mean = count / (high - low), (mean - low) / (high - low)
        if kind not in _NUMBERS:
            return f"{count:,.0f} ({mean:.1%})"
        # As in 25.8 (7.2), 3.51 (1.24) and 1,532 (3,219).
        middle, sd_shown = (words.like(each, spread / 3 or math.nan) for each in (mean, sd))
        if kind == "date":
            return f"{np.datetime64(round(mean), 'D')} ({sd_shown} days)"
        return f"{middle} ({sd_shown})"

    return [
        [*map(cell, range(len(found["kind"])), *arm)]
        for arm in zip(found["count"], found["mean"], found["sd"], strict=True)
    ]


def difference_cells(values: list[float]) -> list[str]:
    return [f"{value:z.2f}" if math.isfinite(value) else "n/a" for value in values]


def laid_out(record: Record, columns: dict[str, list[str]]) -> Table:
    """A row for each line, with a factor's levels under its name."""
    context, found = record.context, record.followups.get("balance")
    rows: list[list[str]] = []
    indented = set()
    for name, run in groupby(range(len(found["kind"])), found["variable"].__getitem__):
        at, label = list(run), context.label(name)
        if found["kind"][at[0]] == "level":
            rows.append([label, *[""] * len(columns)])
        levels = words.distinct(context.level_label(name, found["level"][k]) for k in at)
        for k, level in zip(at, levels, strict=True):
            if found["level"][k] is not None:
                indented.add(len(rows))
            elif found["kind"][k] == "share" and context.vocabulary.given_level(name, 1):
                level = context.group([(name, "=", "1")])
            elif found["kind"][k] == "pair":
                level = context.group([(name, "=", f"{found['ends'][k][1]:.0f}")])
            else:
                level = label
            rows.append([level, *(cells[k] for cells in columns.values())])
    return Table(["Covariate", *columns], rows, len(columns), indented=frozenset(indented))


def cells_key(record: Record) -> str:
    found = record.followups.get("balance")
    kinds = {kind in _NUMBERS for kind in found["kind"]}
    shown = ["means (standard deviations)"] * (True in kinds) + ["counts (%)"] * (False in kinds)
    return (
        f"Cells are {' or '.join(shown)}{'; all but the counts are weighted' * found['weighted']}."
    )


def balance_key(record: Record) -> Iterator[str]:
    context = record.context
    yield cells_key(record)
    if context.wording.has_arms:
        if instrument := context.names.get("instrument"):
            yield f"The arms are those of the instrument, {context.label(instrument)}."
        elif context.arms_are_plain:
            first, second = context.wording.arm_headings
            yield f"{first}: {context.arm(0)}; {second.lower()}: {context.arm(1)}."
        yield "A standardised difference is the arms' gap over their pooled standard deviation."
        if is_reweighted(record):
            yield "The last column repeats it under the propensity weights that the estimates use."
    yield context.wording.balance_key
