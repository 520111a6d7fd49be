"""A comparison in words: what its results share, the table, the verdict, notes."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from hte._input.rows import OTHER_ARMS
from hte._text import comparison_notes, facts, panel, survival, verdict, words
from hte._text.document import Document
from hte._text.facts import Fact
from hte._text.summary import pvalue_cell, statistic_cell

if TYPE_CHECKING:
    from hte._result.comparison import Comparison
    from hte._result.result import Result

ADJUSTED = {"holm": "by Holm's rule", "bonferroni": "by Bonferroni's rule"}
MOST_KINDS = 4  # of differing facts that are spelt out
_BY_ARM = re.compile(r": [\d,]+ treated, [\d,]+ control(, [\d,]+ in neither)?$")


def document(comparison: Comparison) -> Document:
    table, alpha, tested = comparison.tidy(), comparison._alpha, comparison._tested
    verdict.fetch(comparison, table)
    nulls = list(dict.fromkeys(table["null"]))
    adjusted = table.set_index(["label", "null"])["pvalue_adjusted"]
    counted = "Changes" if all(panel.of(each._context) for each in tested.values()) else "Rows"
    header = ["Result", counted, "Treated", "Control", "Effect"]
    header += [f"{words.percent(1 - alpha)} interval", *nulls]
    rows = []
    for label in comparison._results:
        if label not in tested:
            rows.append([label, *["n/a"] * (len(header) - 1)])
            continue
        result, (sizes, errors) = tested[label], _sizes(tested[label])
        statistics = [_statistic(result, null) for null in nulls]
        pvalues = [pvalue_cell(adjusted.get((label, null), math.nan), alpha) for null in nulls]
        rows += [[label, *sizes, *statistics], ["", *errors, *pvalues]]
    return Document(
        "Treatment effect tests compared",
        [("Effect", effect_name(comparison)), *_design(tested), *_nulls(tested, nulls)],
        header,
        rows,
        len(header) - 1,
        [" ".join(_key(comparison)), *verdict.paragraphs(comparison, table)],
        comparison_notes.notes(comparison),
        seam=len(header) - len(nulls),
    )


def _sizes(result: Result) -> tuple[list[str], list[str]]:
    """A result's two lines, up to its tests. One stored in format 1 has no means."""
    ate, error = result.ate, result.ate.std_error
    found = result._followups.available(["means"]).get("means")
    means = [words.like(found[arm][0], error) if found else "n/a" for arm in ("treated", "control")]
    first = [f"{result.nobs:,}", *means, words.like(ate.estimate, error), words.span(ate, error)]
    return first, ["", "", "", f"({words.like(error, error)})", ""]


def _statistic(result: Result, null: str) -> str:
    """With its degrees of freedom only where the p-value comes from them."""
    law = result._context["laws"].get(null)
    if law is None:
        return "n/a"
    return words.statistic(result[null].statistic) if law["draws"] else statistic_cell(result[null])


def effect_name(comparison: Comparison) -> str:
    """What the results estimate: in one phrase, if the labels tell the rest."""
    contexts = {label: result._context for label, result in comparison._tested.items()}
    outcomes = list(dict.fromkeys(c["names"]["outcome"] for c in contexts.values()))
    labelled = all(label.startswith(c["names"]["outcome"]) for label, c in contexts.items())
    listed = words.joined(outcomes) if len(outcomes) <= 3 else f"each of {len(outcomes)} outcomes"

    def general(context: Mapping[str, Any]) -> str:
        arms = {
            "control": ["each other arm", context["labels"][1]],
            "pairs": ["a pair's first arm", "its second"],
            None: context["labels"],
        }[comparison._contrasts]
        names = context["names"] | ({"outcome": listed} if labelled else {})
        return facts.effect_name({**context, "labels": arms, "names": names})

    if len(names := set(map(general, contexts.values()))) == 1:
        return names.pop()
    return "; ".join(f"{label}: {facts.effect_name(c)}" for label, c in contexts.items())


def _design(results: Mapping[str, Result]) -> Iterator[Fact]:
    """The facts of the results' own summaries, each once."""
    texts: dict[str, dict[str, str]] = {}
    for label, result in results.items():
        for name, text in _own_facts(result):
            texts.setdefault(name, {})[label] = text
    by_arm = survival.follow_up_by_arm(results.values())
    for name, of_each in texts.items():
        yield name, by_arm.get(name) or _once(of_each, len(results))
    yield "Rows dropped", _dropped(results)


def _own_facts(result: Result) -> Iterator[Fact]:
    """Those that the effect's name and the table do not give."""
    context, said = result._context, {"Outcome", "Treatment", "Sample", "Rows dropped"}
    if survival.censoring(context):
        said.remove("Outcome")
    elif context["better"]:
        yield "Better", f"{context['better']} outcomes"
    if panel.of(context):
        said.remove("Sample")
    yield from (fact for fact in facts.design(result) if fact[0] not in said)
    if panel.of(context):
        yield panel.placebo(result)


def _dropped(results: Mapping[str, Result]) -> str:
    """Each loss once. Its split by arm is left out, so that the contrasts of one outcome agree."""
    lost = {
        label: [(n, why) for n, why in result._context["dropped"] if why != OTHER_ARMS]
        for label, result in results.items()
    }
    kinds = comparison_notes.by_text(
        (label, f"{n:,} {_BY_ARM.sub('', why)}") for label in lost for n, why in lost[label]
    )
    if len(kinds) > MOST_KINDS:
        totals = [sum(n for n, _ in own) for own in lost.values()]
        return f"from {min(totals):,} to {max(totals):,}; each result's own summary says why"
    said = [
        text if len(labels) == len(results) else f"{text.split(' (')[0]} for {words.quoted(labels)}"
        for text, labels in kinds.items()
    ]
    return "; ".join(said) or "none"


def _once(texts: Mapping[str, str], n_results: int) -> str:
    """One text for all the results if that is true, and else each with its labels."""
    kinds = comparison_notes.by_text(texts.items())
    if len(texts) == n_results:
        if len(kinds) == 1:
            return next(iter(kinds))
        uncounted = {re.sub(r" \([\d,]+ \w+\)$", "", text) for text in kinds}  # "(79 clusters)"
        if len(uncounted) == 1:
            return uncounted.pop()
    if len(kinds) > MOST_KINDS:
        return "differs between the results; each one's own summary says"
    return " ".join(f"For {words.quoted(labels)}: {text}." for text, labels in kinds.items())


def _nulls(results: Mapping[str, Result], nulls: list[str]) -> Iterator[Fact]:
    for null in nulls:
        tests = [result[null] for result in results.values() if null in result]
        meanings = dict.fromkeys(f"{test.hypothesis} ({test.method})" for test in tests)
        yield f"Null: {null}", "; or ".join(meanings)


def _key(comparison: Comparison) -> Iterator[str]:
    """How to read the table."""
    results = list(comparison._tested.values())
    contexts = [result._context for result in results]
    units = set(map(facts.differences, contexts))
    yield units.pop() if len(units) == 1 else "Each effect is in its own outcome's units."
    means = "mean changes" if all(map(panel.of, contexts)) else "means"
    means += " (in a panel, of changes)" * (means == "means" and any(map(panel.of, contexts)))
    if any(map(facts.whom, contexts)):
        means += " with and without treatment, among those whom the effect is about"
    elif any(map(facts.means_are_adjusted, results)):
        means += ", adjusted within each contrast" if comparison._contrasts else ", adjusted"
    yield f"Treated and Control are the {means}."
    yield "Under each effect is its standard error, and under each statistic its p-value."
    how = "Neither the p-values nor the intervals are adjusted"
    if comparison._adjust:
        rule = ADJUSTED[comparison._adjust]
        how = f"The p-values are adjusted {rule} within each column, and the intervals are not"
    yield f"{how}; * marks rejection at the {words.percent(comparison._alpha)} level."
