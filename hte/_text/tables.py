"""The slopes, the subgroups and the spillovers, each as a table that can stand alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from hte._text import facts, panel, words
from hte._text.document import Document
from hte._text.summary import pvalue_cell

if TYPE_CHECKING:
    from hte._result.result import Result


def slopes(result: Result) -> Document:
    context, table = result._context, result._slopes()
    alpha = context["alpha"]
    table = table.assign(printed=words.distinct(table["printed"]))
    rows = [
        [
            row.printed,
            *_cells(row),
            words.pvalue(row.pvalue, alpha),
            pvalue_cell(row.pvalue_adjusted, alpha),
        ]
        for row in table.itertuples()
    ]
    key = (
        "The best linear fit to the doubly robust effect. A slope is the change in the effect for "
        "one unit of the term, or the difference between two groups' effects, other terms held "
        f"fixed. Adjusted p-values allow for all the rows{_seed(result)}; * marks those at most "
        f"{alpha:g}. {facts.differences(context)}"
    )
    if table["estimate"].isna().any():
        key += " A term is not estimable if it repeats others, or compares a level seen in one arm."
    if spread := result.spread:
        key += f" The fit's standard deviation is {words.with_interval(spread, alpha)}."
    title = f"How the {facts.effect_name(context)} changes with the covariates"
    header = ["Term", "Slope", "SE", _interval(result), "p", "Adj. p"]
    return _document(result, title, header, rows, key)


def subgroups(result: Result) -> Document:
    context, table = result._context, result._subgroups()
    alpha, error = context["alpha"], min(result.ate.std_error, table["std_error"].median())

    def line(label: str, sizes: Sequence[int], found: Any, pvalue: str) -> list[str]:
        counts = [f"{size:,}" for size in sizes]
        effect = words.like(found.estimate, error, 2)
        return [label, *counts, effect, words.span(found, error, 2), pvalue]

    counted = "n_treated" in table  # format 1 has each subgroup's total only
    sizes = facts.arm_rows(result) if counted else [result.nobs]
    table = table.assign(printed=words.distinct(table["printed"]))
    rows = [line("everyone", sizes, result.ate, "")]
    for row in table[table["printed"] != "everyone"].itertuples():
        sizes = [row.n_treated, row.n_control] if counted else [row.nobs]
        rows.append(line(row.printed, sizes, row, pvalue_cell(row.pvalue_average, alpha)))
    first = "has an ordinary interval"
    first += "" if context["estimator"] == "doubly robust" else " for the difference in means"
    key = (
        f"Doubly robust effects; the first row {first}. The subgroups' intervals "
        f"hold jointly, as do their p-values{_seed(result)}. A p-value tests that the "
        f"subgroup's effect is the average effect; * marks those at most {alpha:g}. "
        f"{facts.differences(context)}"
    )
    key = f"{key} {words.left_out(result._left_out())}".strip()
    counts = ["Treated", "Control"] if counted else ["Rows"]
    header = ["Subgroup", *counts, "Effect", _interval(result), "p vs all"]
    return _document(result, f"The {facts.effect_name(context)}, by subgroup", header, rows, key)


def spillovers(result: Result) -> Document:
    context, table = result._context, result.spillovers()
    alpha, names = context["alpha"], context["names"]
    rows = [
        [f"{row.arm}: {row.contrast}", *_cells(row), pvalue_cell(row.pvalue, alpha)]
        for row in table.itertuples()
    ]
    key = (
        f"Changes in mean {names['outcome']} within one arm, from that arm's regression on "
        f"{names['exposure']}{' and the covariates' * bool(context['covariates'])}. Intervals and "
        f"p-values are not adjusted for each other; * marks p-values at most {alpha:g}."
    )
    title = f"Spillovers: how {names['outcome']} changes with {names['exposure']}"
    header = ["Arm and contrast", "Estimate", "SE", _interval(result), "p"]
    return _document(result, title, header, rows, key, matched=False)


def _cells(row: Any) -> list[str]:
    """The estimate, its standard error and its interval."""
    if math.isnan(row.estimate):
        return ["n/a", "n/a", "not estimable"]
    estimate, error = (words.like(v, row.std_error, 2) for v in (row.estimate, row.std_error))
    return [
        estimate,
        "n/a" if math.isnan(row.conf_low) else error,
        words.span(row, row.std_error, 2),
    ]


def _interval(result: Result) -> str:
    return f"{words.percent(1 - result._context['alpha'])} interval"


def _seed(result: Result) -> str:
    return "" if result._context["seed"] is None else f" (seed {result._context['seed']})"


def _document(
    result: Result,
    title: str,
    header: list[str],
    rows: list[list[str]],
    key: str,
    matched: bool = True,
) -> Document:
    """With `matched`, the estimates compare the arms, and rest on the rows that both arms reach."""
    context = result._context
    names = context["names"]
    sample = panel.sample(result) if panel.of(context) else f"{result.nobs:,} rows"
    if "cluster" in names:
        sample += f" in {result.n_clusters:,} clusters of {names['cluster']}"
    sample += f", within strata of {names['strata']}" if "strata" in names else ""
    sample += f", with sampling weights {names['weights']}" if "weights" in names else ""
    sample += f", with the instrument {names['instrument']}" if "instrument" in names else ""
    sample += f", adjusted for {words.few(context['covariates'])}" if context["covariates"] else ""
    arms = "Treated: {0} = {1}; control: {0} = {2}.".format(names["treatment"], *context["labels"])
    paragraph = f"{key} {arms} From {sample}. {panel.caution(context)}".strip()
    if matched and (lone := result.nobs - sum(facts.arm_rows(result))):
        paragraph += f" Of these, {lone:,} are of a kind seen in one arm only, and are not counted."
    if context["dropped"]:
        paragraph += f" Rows dropped beforehand: {facts.dropped(context)}."
    if any(words.WITHHELD in row for row in rows):
        paragraph += (
            f" An estimate that rests on a handful of {facts.units(result)} has no interval."
        )
    return Document(title, [], header, rows, len(header) - 1, [paragraph], context["warnings"])


TABLES: dict[str, Callable[[Result], Document]] = {
    "slopes": slopes,
    "subgroups": subgroups,
    "spillovers": spillovers,
}
