"""The effect along one covariate: at the user's own values, and as a straight line."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hte._errors import check_choice, warn
from hte._estimates import moderation
from hte._report import words
from hte._report.record import Context, Record
from hte._report.subgroups import as_list, compared_variable

SHAPES = ("curve", "line")


def effect_table(record: Record, x: Any, values: Any, shape: str) -> pd.DataFrame:
    """`Result.effect_at`."""
    check_choice("shape", shape, SHAPES)
    record.context.check_compared("the effect along a covariate")
    x = compared_variable(record.context, x, "x")
    values = None if values is None else as_list(values, "values=")
    recipe = partial(moderation.effect_at, name=x, values=values, line=shape == "line")
    found = record.followups.computed("effect_at()", recipe)
    beyond, table = found.pop("beyond"), pd.DataFrame(found)
    if lacking := list(dict.fromkeys(map(str, table["value"][table["estimate"].isna()]))):
        weak = ", or the instrument is weak there" * ("instrument" in record.context.names)
        warn(
            f"No estimate at {x} = {words.few(lacking)}: the data of an arm do not reach it{weak}."
        )
    elif beyond:
        shown = words.few([*map(str, beyond)])
        warn(f"The line is extrapolated to {x} = {shown}, which is outside the data's range.")
    return table


def effect_line(record: Record, x: str) -> dict[str, Any]:
    return record.followups.computed('shape="line"', partial(moderation.effect_line, name=x))


def region_in_words(context: Context, x: str, line: dict[str, Any]) -> str:
    """Where the line's interval leaves zero, and how many of the rows lie there."""
    low, high, name = line["x"][0], line["x"][-1], context.label(x)

    def number(value: float) -> str:
        if line["date"]:
            return str(np.datetime64(round(value), "D"))
        return words.like(value, (high - low) / 10)

    def place(start: float, end: float) -> str:
        if start == low:
            return (
                f"at every {name} in the data" if end == high else f"for {name} below {number(end)}"
            )
        between = f"from {number(start)} to {number(end)}"
        return f"for {name} {f'above {number(start)}' if end == high else between}"

    spans = [
        f"{'above' if span['sign'] > 0 else 'below'} zero {place(span['from'], span['to'])} "
        f"({span['share']:.0%} of the rows)"
        for span in line["spans"]
    ]
    found = f"Shaded: the interval is {words.joined(spans)}." if spans else ""
    return (
        f"{found or f'The interval leaves zero at no value of {name} in the data.'} The intervals "
        "hold one value at a time, and describe the best straight line through the effect."
    )
