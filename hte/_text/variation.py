"""In words: how much the effect varies, and with what.

A covariate or subgroup is named only after a test of variation rejected, and only if it stands out
once the search among all of them is allowed for, or is the pattern that the test rests on.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from hte._text import words

if TYPE_CHECKING:
    from hte._result.record import Test
    from hte._result.result import Result

MOST_SLOPES = 2  # that a summary names
_SPREAD = "spread (the standard deviation of the part that is linear in the covariates)"


def needs(result: Result) -> list[str]:
    """The follow-ups that the sentences draw on."""
    varies = any(test.reject for test in result if test.null in ("constant", "exposure"))
    return ["slopes"] * ("constant" in result) + ["subgroups"] * varies


def constant(result: Result, test: Test) -> Iterator[str]:
    context, alpha = result._context, result._context["alpha"]
    found = result._followups.available(needs(result))
    spread = result.spread if "slopes" in found else None
    if not test.reject:
        shown = "The data do not show that the effect differs between subgroups"
        if spread is None:
            yield f"{shown}; the sample may be too small to tell."
        else:
            most = words.like(spread.conf_high, spread.std_error, 2)
            level = words.percent(1 - alpha)
            yield f"{shown}. With {level} confidence its {_SPREAD} is at most {most}."
        return
    pattern = test.details.get("pattern", "")
    mostly = f"; the strongest pattern is {pattern}" if pattern else ""
    yield f"There is evidence that the effect differs between subgroups{mostly}."
    if spread and spread.conf_low > 0:
        yield f"Its {_SPREAD} is {words.with_interval(spread, alpha)}."
    if "slopes" in found and "subgroups" in found:
        slopes, groups = list(_slopes(result, pattern)), _subgroups(result)
        yield from slopes
        standing = groups[groups["pvalue_average"] <= alpha]
        if standing.empty and not slopes:
            named = {name for name in context["variables"] if _mentions(pattern, name)}
            standing = groups[groups["variable"].isin(named)]
            if standing.empty:
                yield "No single slope or subgroup stands out."
        for row in standing.head(1).itertuples():
            effect = words.with_interval(row, alpha, joint=True)
            yield f'Most unlike the average is "{row.printed}", with an effect of {effect}.'
    if context["never_negative"] and "proportional" not in result:
        yield 'The effect may still be the same in percent: null="proportional" tests that.'


def _mentions(pattern: str, name: str) -> bool:
    """Whether "a bend in age" or the like is about a variable, which may itself be called "a"."""
    subject = re.split(" (?:in|at|by) ", pattern, maxsplit=1)[-1]
    found = re.search(rf"(?<!\S){re.escape(name)}(?![^\s,])", subject)
    return found is not None and not subject.startswith("the ")


def _slopes(result: Result, pattern: str) -> Iterator[str]:
    """Those that survive adjustment; failing any, the one that the test rests on."""
    alpha, table = result._context["alpha"], result._slopes()
    table = table[(table["kind"] != "") & table["pvalue"].notna()].sort_values("pvalue")
    standing = table[table["pvalue_adjusted"] <= alpha]
    several = len(result._context["compared"]) > 1
    for row in standing.head(MOST_SLOPES).itertuples():
        yield _slope(row, alpha, ", other covariates held fixed" * several)
    if (rest := len(standing) - MOST_SLOPES) > 0:
        yield f"slopes() shows {rest} more that stand{'s' * (rest == 1)} out."
    named = [term for term in table["term"] if pattern == f"a slope in {term}"]
    if named and standing.empty and result._followups.available(["slopes of each term"]):
        alone = result._slopes(alone=True)
        for row in alone[alone["term"] == named[0]].itertuples():
            yield _slope(row, alpha, ", other covariates ignored" * several)
            if row.conf_low < 0 < row.conf_high:
                yield "The test is sharper than this interval, which weighs every row alike."


def _slope(row: Any, alpha: float, given: str) -> str:
    size = words.with_interval(row, alpha)
    if row.kind == "number":
        return f"The effect changes by {size} for each unit of {row.printed}{given}."
    return f"The effect differs by {size} for {row.printed}{given}."


def _subgroups(result: Result) -> pd.DataFrame:
    """Those that bear on `constant` and have an interval, the most unlike the average first."""
    table, context = result._subgroups(), result._context
    order = result._subgroups(joint=False)["pvalue_average"].argsort(kind="stable")
    table = table.iloc[order].dropna(subset="conf_low")
    return table[table["variable"].isin(context["variables"])] if context["exposure"] else table


def exposure(result: Result) -> Iterator[str]:
    """After a rejection: the effect at the exposures where it is lowest and highest."""
    name, alpha = result._context["exposure"], result._context["alpha"]
    yield f"There is evidence that the effect depends on {name}."
    if "own" in result._followups.available(["subgroups"]).get("subgroups", {}):
        table = result._subgroups()
        table = table[table["variable"] == name].sort_values("estimate")
        if len(table) > 1:
            ends = [
                f"{words.with_interval(row, alpha, joint=True)} at {row.printed}"
                for row in table.iloc[[0, -1]].itertuples()
            ]
            yield f"It is {ends[0]}, and {ends[1]}."
