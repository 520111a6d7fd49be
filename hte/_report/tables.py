"""The slopes, the subgroups and the spillovers, each as a table that can stand alone."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from hte._report import words
from hte._report.formats import Document
from hte._report.panel import panel_caution, panel_of, panel_sample
from hte._report.subgroups import Choice, Shown, no_ratio
from hte._report.summary import arm_rows, differences, dropped, effect_name, pvalue_cell, unit_noun

if TYPE_CHECKING:
    from hte._result.result import Result


def slopes_document(result: Result) -> Document:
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
        f"{alpha:g}. {differences(context)}"
    )
    if table["estimate"].isna().any():
        key += " A term is not estimable if it repeats others, or compares a level seen in one arm."
    if spread := result.spread:
        key += f" The fit's standard deviation is {words.with_interval(spread, alpha)}."
    title = f"How the {effect_name(context)} changes with the covariates"
    header = ["Term", "Slope", "SE", _interval(result), "p", "Adj. p"]
    return _document(result, title, header, rows, key)


def subgroups_document(result: Result, choice: Choice) -> Document:
    context, shown = result._context, Shown(result, result._subgroups(*choice), choice)
    alpha, table, arms, means = context["alpha"], shown.table, shown.counts(), shown.means()
    interactions, rows = shown.interactions(), []
    lines = zip(words.distinct(table["printed"]), shown.estimates(), *arms.values(), strict=True)
    for row, (label, estimate, *counts) in enumerate(lines):
        if row in interactions:
            name, pvalue = table["variable"][row], pvalue_cell(interactions[row], alpha)
            rows.append([f"{name} (interaction)", "", "", "", "", pvalue, *[""] * len(means)])
        pvalue = pvalue_cell(table["pvalue_average"][row], alpha) if row else ""
        rows.append([label, *counts, *estimate, pvalue, *(each[row] for each in means.values())])
    first = "has an ordinary interval"
    first += "" if context["estimator"] == "doubly robust" else " and is not adjusted"
    joint = f", as do their p-values{_seed(result)}" if choice.joint else ", nor are their p-values"
    average = "ratio is everyone's" if shown.ratios else "effect is the average effect"
    key = [
        f"Doubly robust effects; the first row {first}. {shown.about_intervals()}{joint}.",
        f"A subgroup's p-value tests that its {average}.",
        shown.about_interactions(),
        f"A * marks p-values at most {alpha:g}.",
        shown.about_effects(),
        shown.about_arms(),
        no_ratio(table),
        words.left_out(result._left_out(choice.by)),
    ]
    title = f"The {effect_name(context)}, by subgroup"
    title += f": the {shown.measure}" * shown.ratios
    header = ["Subgroup", *arms, shown.heading, _interval(result), "p", *means]
    document = _document(result, title, header, rows, " ".join(filter(None, key)))
    return replace(document, seam=len(header) - len(means))


def spillovers_document(result: Result) -> Document:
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
    sample = panel_sample(result) if panel_of(context) else f"{result.nobs:,} rows"
    if "cluster" in names:
        sample += f" in {result.n_clusters:,} clusters of {names['cluster']}"
    sample += f", within strata of {names['strata']}" if "strata" in names else ""
    sample += f", with sampling weights {names['weights']}" if "weights" in names else ""
    sample += f", with the instrument {names['instrument']}" if "instrument" in names else ""
    sample += f", adjusted for {words.few(context['covariates'])}" if context["covariates"] else ""
    arms = "Treated: {0} = {1}; control: {0} = {2}.".format(names["treatment"], *context["labels"])
    paragraph = f"{key} {arms} From {sample}. {panel_caution(context)}".strip()
    if matched and (lone := result.nobs - sum(arm_rows(result))):
        paragraph += f" Of these, {lone:,} are of a kind seen in one arm only, and are not counted."
    if context["dropped"]:
        paragraph += f" Rows dropped beforehand: {dropped(context)}."
    if any(words.WITHHELD in row for row in rows):
        paragraph += f" An estimate that rests on a handful of {unit_noun(result)} has no interval."
    return Document(title, [], header, rows, len(header) - 1, [paragraph], context["warnings"])
