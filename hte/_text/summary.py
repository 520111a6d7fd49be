"""A result in words: what was compared, the effect's size, the tests, what follows, notes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from hte._text import conclusions, facts, words
from hte._text.document import Document

if TYPE_CHECKING:
    from hte._result.record import Test
    from hte._result.result import Result


def document(result: Result) -> Document:
    needs = [f"where {test.null}" for test in result if test.reject and test.null != "zero"]
    needs += ["slopes"] * ("constant" in result and not result["constant"].reject)
    result._followups.available(["means", *needs])  # all in the same passes
    return Document(
        "Treatment effect tests",
        [*facts.design(result), *facts.size(result)],
        ["Null hypothesis", "Method", "Statistic", "p-value"],
        [_row(test, result._context["alpha"]) for test in result],
        2,
        [" ".join(_key(result)), *conclusions.paragraphs(result)],
        notes(result),
    )


def notes(result: Result) -> list[str]:
    untested = [f"{t.null} was not tested: {t.details['reason']}." for t in result if _skipped(t)]
    return [*untested, *result.notes, *filter(None, [result._followups.unread])]


def _skipped(test: Test) -> bool:
    return math.isnan(test.pvalue)


def statistic_cell(test: Test) -> str:
    if _skipped(test):
        return "n/a"
    return words.statistic(test.statistic) + (
        f" ({test.df} df)" if isinstance(test.df, int) else ""
    )


def pvalue_cell(pvalue: float, alpha: float) -> str:
    return ("* " if pvalue <= alpha else "") + words.pvalue(pvalue, alpha)


def _row(test: Test, alpha: float) -> list[str]:
    name = f"{test.null}: {test.hypothesis}"
    return [name, test.method, statistic_cell(test), pvalue_cell(test.pvalue, alpha)]


def _key(result: Result) -> Iterator[str]:
    """How to read the table."""
    context = result._context
    yield f"A * marks a null rejected at the {words.percent(context['alpha'])} level."
    yield facts.differences(context)
    tests = {test.null: test for test in result if not _skipped(test)}
    shared = [*context["compared"], *filter(None, [context["names"].get("exposure")])]
    if 0 < len(shared) <= 3 and tests.keys() - {"average"}:
        yield f"Subgroups are defined by {words.joined(shared)}."
    pairs = [pair for pair in conclusions.SIGN_OF.items() if tests.keys() >= set(pair)]
    pairs = [(a, b) for a, b in pairs if tests[a].reject != tests[b].reject]
    if pairs and context["two_values"]:
        same = ", and ".join(f"{first} is the same null as {second}" for first, second in pairs)
        yield f"With a binary outcome, {same}; their tests differ here."
    drawn = [test for test in tests.values() if context["laws"][test.null]["draws"]]
    if drawn:
        methods = words.joined(list(dict.fromkeys(test.method for test in drawn)))
        seed = "" if context["seed"] is None else f" (seed {context['seed']})"
        yield f"The {methods} p-values come from {context['n_boot']:,} random draws{seed}."
    forms = {test.details.get("form") for test in drawn} - {None}
    if "Wald" in forms:
        yield (
            "A series Wald statistic is not the one that was resampled, so its p-value is not "
            "the chi-squared one."
        )
    elif forms:
        yield "A series statistic is the strongest pattern's; its p-value allows for the search."
