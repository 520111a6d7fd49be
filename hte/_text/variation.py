"""In words: whether the effect varies, and where a rejected null fails.

A subgroup is named only after a rejection, and only from that test's own ``where()`` table.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from hte._errors import HTEError
from hte._hypotheses import response_order
from hte._text import survival, words

if TYPE_CHECKING:
    from hte._result.record import Test
    from hte._result.result import Result

_SPREAD = "spread (the standard deviation of its linear fit)"
_TAILS = {
    1: "the chance that {outcome} is at most {level}",
    2: "the mean {gap} of {outcome} {past} {level}",
    3: "the mean squared {gap} of {outcome} {past} {level}",
}


def constant(result: Result, test: Test) -> Iterator[str]:
    if test.reject:
        yield "There is evidence that the effect differs between subgroups."
        yield from place(result, test)
        if "proportional" not in result and _may_be_proportional(result):
            yield 'The effect may still be the same in percent: null="proportional" tests that.'
        return
    shown = "The data do not show that the effect differs between subgroups"
    spread = result.spread if result._followups.available(["slopes"]) else None
    if spread is None or math.isnan(spread.conf_high):
        yield f"{shown}; the sample may be too small to tell."
    else:
        most = words.like(spread.conf_high, spread.std_error, 2)
        level = words.percent(1 - result._context["alpha"])
        yield f"{shown}. With {level} confidence its {_SPREAD} is at most {most}."


def _may_be_proportional(result: Result) -> bool:
    """Effects of opposite signs are not the same in percent."""
    sides = _located(result, "constant")
    opposed = sides is not None and sides["estimate"].min() < 0 < sides["estimate"].max()
    logged = result._is_logged() or result._context.get("looks_logged")
    return result._context["never_negative"] and not logged and not opposed


def _located(result: Result, null: str) -> pd.DataFrame | None:
    """``where(null)``, if the result has it."""
    if not result._followups.available([f"where {null}", f"peak of {null}"]):
        return None
    try:
        return result.where(null)
    except HTEError:
        return None


def place(result: Result, test: Test) -> Iterator[str]:
    """The pattern and the effect on each side of it, or the one subgroup that stands out."""
    table, pattern = _located(result, test.null), test.details.get("pattern")
    if table is None:
        yield from [f"The strongest pattern is {pattern}."] * bool(pattern)
        return
    rows, alpha = list(table.itertuples()), result._context["alpha"]
    what = _measured(result, test, rows[0].threshold)
    sizes = [f"{words.with_interval(row, alpha)} {_among(row)}" for row in rows]
    if len(rows) == 1 and _is_a_side_of_the_pattern(result, rows[0]):
        yield f'It is clearest in "{rows[0].subgroup}".'
    elif len(rows) == 1:
        yield f"Where it is clearest, {what} {sizes[0]}; the search flatters that figure."
    elif _are_the_exposures_two_levels(result, table):  # which no search chose
        yield f"It is {sizes[0]} and {sizes[1]}."
    else:
        yield f"The strongest pattern is {pattern}: {what} {sizes[0]} and {sizes[1]}."
        yield "The search flatters that gap."


def _is_a_side_of_the_pattern(result: Result, row: Any) -> bool:
    """Whether the sentence on `constant` has already given this subgroup's effect."""
    told = "constant" in result and result["constant"].reject and math.isnan(row.threshold)
    sides = _located(result, "constant") if told else None
    return sides is not None and len(sides) == 2 and row.subgroup in set(sides["subgroup"])


def _are_the_exposures_two_levels(result: Result, table: pd.DataFrame) -> bool:
    name, levels = result._context["exposure"], result._context["exposure_levels"] or ()
    return len(levels) == 2 and set(table["subgroup"]) == {f"{name} = {each}" for each in levels}


def _among(row: Any) -> str:
    return "in the sample as a whole" if row.subgroup == "everyone" else f'for "{row.subgroup}"'


def _measured(result: Result, test: Test, level: float) -> str:
    """What an estimate of ``where()`` is, with its verb."""
    if math.isnan(level):
        return "the effect is"
    context = result._context
    if survival.censoring(context):
        order = response_order(test.null, context["order"])
        return f"{survival.tail(context, order, level)} changes by"
    gap, past = ("excess", "over") if context["upper_tail"] else ("shortfall", "below")
    tail = _TAILS[response_order(test.null, context["order"])].format(
        outcome=context["names"]["outcome"], level=words.level(level), gap=gap, past=past
    )
    return f"{tail} changes by"
