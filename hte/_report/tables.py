"""The slopes, the subgroups and the spillovers, each as a table that can stand alone."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import groupby
from typing import Any

from hte._errors import HTEError, check_choice
from hte._report import words
from hte._report.balance import balance_document
from hte._report.formats import Document, Table
from hte._report.record import Record
from hte._report.subgroups import (
    Choice,
    SubgroupCells,
    as_chosen,
    check_unused,
    no_ratio,
    subgroup_table,
    subgroups_left_out,
)
from hte._report.summary import LEADING, summary_document

TABLES = ("tests", "slopes", "subgroups", "spillovers", "balance")


def check_table(table: str, choice: Choice, statistics: bool) -> None:
    """The arguments of a ``summary()``."""
    check_choice("table", table, TABLES)
    check_choice("statistics", statistics, (False, True))
    check_unused("table", table, **choice._asdict())
    if statistics and table != "tests":
        raise HTEError(f'statistics= is for table="tests"; leave it out for {table!r}.')


def table_document(record: Record, table: str, choice: Choice, statistics: bool) -> Document:
    """One of `TABLES`."""
    documents: dict[str, Callable[[], Document]] = {
        "tests": lambda: summary_document(record, statistics),
        "slopes": lambda: slopes_document(record),
        "subgroups": lambda: subgroups_document(record, choice),
        "spillovers": lambda: spillovers_document(record),
        "balance": lambda: balance_document(record),
    }
    return documents[table]()


def slopes_document(record: Record) -> Document:
    """`Result.slopes`, with the spread of its fit."""
    context, table = record.context, record.slopes()
    alpha = context.alpha
    rows = [
        [
            label,
            *_cells(row, partial(words.like, std_error=row.std_error)),
            words.printed_pvalue(row.pvalue, alpha),
            words.pvalue_cell(row.pvalue_adjusted, alpha),
        ]
        for label, row in zip(words.distinct(table["printed"]), table.itertuples(), strict=True)
    ]
    key = (
        "A slope is the change in the effect for one unit of the term, or the difference between "
        "two groups' effects, other terms held fixed. Each p tests a slope of zero. The adjusted "
        f"p allows for all the rows; * marks those at most {alpha:g}."
    )
    about = f"The best linear fit to the effect. {context.wording.differences}"
    if spread := record.spread:
        about += f" The fit's standard deviation is {record.with_interval(spread)}."
    aliased = "A term is not estimable if it repeats others, or compares a level seen in one arm."
    title = f"How the {context.effect_name} changes with the covariates"
    header = ["Term", "Slope", "SE", f"{context.level} interval", "p", "Adjusted p"]
    notes = [aliased] * bool(table["estimate"].isna().any())
    return standing_alone(record, title, about, Table(header, rows, 5), key, notes)


def subgroups_document(record: Record, choice: Choice) -> Document:
    """Everyone, then each variable with its interaction test, over its groups."""
    record, context = as_chosen(record, choice), record.context
    shown = SubgroupCells(record, subgroup_table(record, *choice[:3]), choice)
    alpha, table, arms = context.alpha, shown.table, shown.arms()
    pvalues = ["" if math.isnan(p) else words.printed_pvalue(p, alpha) for p in shown.pvalues()]
    lines = zip(shown.estimates(), pvalues, *arms.values(), strict=True)
    cells = [[*counts, *estimate, pvalue] for estimate, pvalue, *counts in lines]
    interactions = shown.interactions()
    last = [""] * bool(interactions)
    rows, indented = [["Everyone", *cells[0], *last]], set()
    for _, run in groupby(range(1, len(table)), table["variable"].__getitem__):
        at = list(run)
        headed = "heading" in table
        if headed:
            pvalue = [words.printed_pvalue(interactions[at[0]], alpha) for _ in last]
            rows.append([table["heading"][at[0]], *[""] * len(cells[0]), *pvalue])
            indented |= set(range(len(rows), len(rows) + len(at)))
        labels = words.distinct(table["under_heading" if headed else "printed"][at])
        rows += [[label, *cells[row], *last] for label, row in zip(labels, at, strict=True)]

    header = ["Subgroup", *(f"{arm}\n{shown.arm_unit}".strip() for arm in arms)]
    header += [shown.heading, f"{context.level} interval", "p", *["p for\ninteraction"] * len(last)]
    stack = (*(range(1, 1 + len(arms)) if shown.means() else ()), len(arms) + 2)  # and the interval
    printed = Table(header, rows, len(header) - 1, indented=frozenset(indented), stack=stack)

    null = "a ratio of 1" if shown.ratios else "no effect"
    held = "hold jointly" if choice.joint else "are not adjusted for each other"
    key = f"Each p tests {null} in its own row. The subgroups' intervals and p-values {held}."
    if interactions:
        shared = "ratio" if shown.ratios else "effect"
        key += f" An interaction p tests that one variable's groups share one {shared}, and is "
        key += "not adjusted."
    about = [shown.about_effects(), shown.about_arms()]
    about += ["The first row is not adjusted."] * (not context.doubly_robust)
    notes = [no_ratio(table), words.no_estimate(subgroups_left_out(record, choice.by))]
    if any(map(math.isnan, interactions.values())):
        notes.append("An interaction p is n/a unless it can compare all its variable's groups.")
    title = f"{words.capitalised(context.effect_name)}, by subgroup"
    title += f": the {shown.measure}" * shown.ratios
    return standing_alone(record, title, " ".join(filter(None, about)), printed, key, notes)


def spillovers_document(record: Record) -> Document:
    """`Result.spillovers`, a row for each arm and contrast."""
    context, table = record.context, record.spillovers(printed=True)
    alpha, exposure = context.alpha, context.label(context.names["exposure"])
    rows = [
        [
            f"{row.arm}: {row.contrast}",
            *_cells(row, record.contrast_number(row)),
            words.pvalue_cell(row.pvalue, alpha),
        ]
        for row in table.itertuples()
    ]
    about = (
        f"Changes in mean {context.outcome} within one arm, from that arm's regression on "
        f"{exposure}{' and the covariates' * bool(context.covariates)}."
    )
    key = (
        f"Each p tests no change in its own row; * marks those at most {alpha:g}. Intervals and "
        "p-values are not adjusted for each other."
    )
    title = f"Spillovers: how {context.outcome} changes with {exposure}"
    header = ["Arm and contrast", "Estimate", "SE", f"{context.level} interval", "p"]
    return standing_alone(record, title, about, Table(header, rows, 4), key, matched=False)


def _cells(row: Any, number: Callable[[float], str]) -> list[str]:
    """The estimate, its standard error and its interval."""
    if math.isnan(row.estimate):
        return ["n/a", "n/a", "not estimable"]
    error = "n/a" if math.isnan(row.conf_low) else number(row.std_error)
    return [number(row.estimate), error, words.ends(row, number)]


def standing_alone(
    record: Record,
    title: str,
    about: str,
    table: Table,
    key: str,
    notes: Iterable[str] = (),
    matched: bool = True,
) -> Document:
    """A table under what it is `about`, the arms and the sample, with its key and the warnings.

    With `matched`, the estimates compare the arms, and rest on the rows that both arms reach.
    """
    context, notes = record.context, [*filter(None, notes)]
    if matched and context.wording.has_arms and (lone := record.nobs - sum(record.arm_rows)):
        notes.append(
            f"{lone:,} of the rows are of a kind seen in one arm only, and are not counted."
        )
    if context.dropped:
        notes.append(f"Rows dropped beforehand: {words.dropped(context.lost)}.")
    if any(words.WITHHELD in row for row in table.rows):
        notes.append(f"An estimate that rests on a handful of {record.unit_noun} has no interval.")
    return Document(
        title=title,
        cautions=[note.text for note in context.warnings if note.code in LEADING],
        answer=[" ".join(filter(None, [about, *_setting(record)]))],
        tables=[table],
        key=[key],
        notes=notes + [note.text for note in context.warnings if note.code not in LEADING],
    )


def _setting(record: Record) -> Iterator[str]:
    """The arms, the sample and any assumption, in sentences."""
    context, wording = record.context, record.context.wording
    names = {role: context.label(name) for role, name in context.names.items()}
    if wording.has_arms:
        (first, second), name = wording.arm_headings, context.names["treatment"]
        treated, control = (context.group([(name, "=", label)]) for label in context.labels)
        yield f"{first}: {treated}; {second.lower()}: {control}."
    sample = wording.sample or f"{record.nobs:,} rows"
    if "cluster" in names:
        sample += f" in {record.n_clusters:,} clusters of {names['cluster']}"
    if "strata" in names:
        sample += f", within strata of {context.vocabulary.within(context.names['strata'])}"
    sample += f", with sampling weights {names['weights']}" if "weights" in names else ""
    sample += f", with the instrument {names['instrument']}" if "instrument" in names else ""
    sample += f", adjusted for {context.listed(context.covariates)}" if context.covariates else ""
    yield f"From {sample}."
    yield wording.brief_assumption
