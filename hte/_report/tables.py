"""The slopes, the subgroups and the spillovers, each as a table that can stand alone."""

import math
from dataclasses import replace
from typing import Any

from hte._report import words
from hte._report.formats import Document
from hte._report.record import Record
from hte._report.subgroups import (
    Choice,
    SubgroupCells,
    no_ratio,
    subgroup_table,
    subgroups_left_out,
)


def slopes_document(record: Record) -> Document:
    """`Result.slopes`, with the spread of its fit."""
    context, table = record.context, record.slopes()
    alpha = context.alpha
    table = table.assign(printed=words.distinct(table["printed"]))
    rows = [
        [
            row.printed,
            *_cells(row),
            words.printed_pvalue(row.pvalue, alpha),
            words.pvalue_cell(row.pvalue_adjusted, alpha),
        ]
        for row in table.itertuples()
    ]
    key = (
        "The best linear fit to the doubly robust effect. A slope is the change in the effect for "
        "one unit of the term, or the difference between two groups' effects, other terms held "
        f"fixed. Adjusted p-values allow for all the rows{_seed(record)}; * marks those at most "
        f"{alpha:g}. {context.wording.differences}"
    )
    if table["estimate"].isna().any():
        key += " A term is not estimable if it repeats others, or compares a level seen in one arm."
    if spread := record.spread:
        key += f" The fit's standard deviation is {words.with_interval(spread, alpha)}."
    title = f"How the {context.effect_name} changes with the covariates"
    header = ["Term", "Slope", "SE", f"{context.level} interval", "p", "Adj. p"]
    return _document(record, title, header, rows, key)


def subgroups_document(record: Record, choice: Choice) -> Document:
    """Everyone, then each variable's groups under its interaction test."""
    context, shown = record.context, SubgroupCells(record, subgroup_table(record, *choice), choice)
    alpha, table, arms, means = context.alpha, shown.table, shown.counts(), shown.means()
    interactions, rows = shown.interactions(), []
    lines = zip(words.distinct(table["printed"]), shown.estimates(), *arms.values(), strict=True)
    for row, (label, estimate, *counts) in enumerate(lines):
        if row in interactions:
            name, pvalue = table["variable"][row], words.pvalue_cell(interactions[row], alpha)
            rows.append([f"{name} (interaction)", "", "", "", "", pvalue, *[""] * len(means)])
        pvalue = words.pvalue_cell(table["pvalue_average"][row], alpha) if row else ""
        rows.append([label, *counts, *estimate, pvalue, *(each[row] for each in means.values())])
    first = "has an ordinary interval"
    first += "" if context.doubly_robust else " and is not adjusted"
    joint = f", as do their p-values{_seed(record)}" if choice.joint else ", nor are their p-values"
    average = "ratio is everyone's" if shown.ratios else "effect is the average effect"
    key = [
        f"Doubly robust effects; the first row {first}. {shown.about_intervals()}{joint}.",
        f"A subgroup's p-value tests that its {average}.",
        shown.about_interactions(),
        f"A * marks p-values at most {alpha:g}.",
        shown.about_effects(),
        shown.about_arms(),
        no_ratio(table),
        words.left_out(subgroups_left_out(record, choice.by)),
    ]
    title = f"The {context.effect_name}, by subgroup"
    title += f": the {shown.measure}" * shown.ratios
    header = ["Subgroup", *arms, shown.heading, f"{context.level} interval", "p", *means]
    document = _document(record, title, header, rows, " ".join(filter(None, key)))
    return replace(document, seam=len(header) - len(means))


def spillovers_document(record: Record) -> Document:
    """`Result.spillovers`, a row for each arm and contrast."""
    context, table = record.context, record.spillovers()
    alpha, names = context.alpha, context.names
    rows = [
        [f"{row.arm}: {row.contrast}", *_cells(row), words.pvalue_cell(row.pvalue, alpha)]
        for row in table.itertuples()
    ]
    key = (
        f"Changes in mean {names['outcome']} within one arm, from that arm's regression on "
        f"{names['exposure']}{' and the covariates' * bool(context.covariates)}. Intervals and "
        f"p-values are not adjusted for each other; * marks p-values at most {alpha:g}."
    )
    title = f"Spillovers: how {names['outcome']} changes with {names['exposure']}"
    header = ["Arm and contrast", "Estimate", "SE", f"{context.level} interval", "p"]
    return _document(record, title, header, rows, key, matched=False)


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


def _seed(record: Record) -> str:
    return "" if record.context.seed is None else f" (seed {record.context.seed})"


def _document(
    record: Record,
    title: str,
    header: list[str],
    rows: list[list[str]],
    key: str,
    matched: bool = True,
) -> Document:
    """With `matched`, the estimates compare the arms, and rest on the rows that both arms reach."""
    context = record.context
    names = context.names
    sample = context.wording.sample or f"{record.nobs:,} rows"
    if "cluster" in names:
        sample += f" in {record.n_clusters:,} clusters of {names['cluster']}"
    sample += f", within strata of {names['strata']}" if "strata" in names else ""
    sample += f", with sampling weights {names['weights']}" if "weights" in names else ""
    sample += f", with the instrument {names['instrument']}" if "instrument" in names else ""
    sample += f", adjusted for {words.few(context.covariates)}" if context.covariates else ""
    arms = "Treated: {0} = {1}; control: {0} = {2}.".format(names["treatment"], *context.labels)
    paragraph = f"{key} {arms} From {sample}. {context.wording.brief_assumption}".strip()
    if matched and (lone := record.nobs - sum(record.arm_rows)):
        paragraph += f" Of these, {lone:,} are of a kind seen in one arm only, and are not counted."
    if context.dropped:
        paragraph += f" Rows dropped beforehand: {words.dropped(context.dropped)}."
    if any(words.WITHHELD in row for row in rows):
        paragraph += f" An estimate that rests on a handful of {record.unit_noun} has no interval."
    warnings = [warning.text for warning in context.warnings]
    return Document(title, [], header, rows, len(header) - 1, [paragraph], warnings)
