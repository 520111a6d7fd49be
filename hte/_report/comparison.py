"""A comparison in words: what its results share, the table, the verdict and the notes.

The verdict follows the adjusted p-values. What several results say is said once.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from hte._hypotheses import SIDE
from hte._input.rows import OTHER_ARMS
from hte._report import words
from hte._report.claims import is_implied, place_found
from hte._report.formats import Document
from hte._report.panel import panel_of, panel_placebo, panel_timing
from hte._report.summary import (
    Fact,
    design_facts,
    differences,
    effect_name,
    means_are_adjusted,
    pvalue_cell,
    statistic_cell,
    summary_notes,
    whom,
)
from hte._report.survival import censoring, follow_up_by_arm

if TYPE_CHECKING:
    from hte._result.comparison import Comparison
    from hte._result.result import Result

ADJUSTED = {"holm": "by Holm's rule", "bonferroni": "by Bonferroni's rule"}
MOST_KINDS = 4  # of differing facts that are spelt out
_BY_ARM = re.compile(r": [\d,]+ treated, [\d,]+ control(, [\d,]+ in neither)?$")
MOST_LOCATED = 2  # results whose pattern is spelt out
_BRIEF = {
    "average": "the average effect is {sign}",
    "zero": "there is an effect{some}",
    "constant": "the effect differs between subgroups",
    "nonnegative": "the effect is negative{some}",
    "nonpositive": "the effect is positive{some}",
    "dominance": "part of the outcome's distribution shifts downwards{some}",
    "reverse-dominance": "part of the outcome's distribution shifts upwards{some}",
    "equal": "the outcome's distribution changes{some}",
    "exposure": "the effect depends on the exposure",
    "proportional": "the effect, in percent of the mean outcome, differs between subgroups",
    "spillover": "there are spillovers",
}
_OF_SURVIVAL = {
    "average": "the event comes {when} on average",
    "nonnegative": "the event comes sooner{some}",
    "nonpositive": "the event comes later{some}",
    "dominance": "part of the survival curve is lowered{some}",
    "reverse-dominance": "part of the survival curve is raised{some}",
    "equal": "the survival curve changes{some}",
}
_NOT_SHOWN = {
    "average": "an effect on average",
    "constant": "that the effect differs between subgroups",
}
_FIGURE = re.compile(r"(?<![\w.])-?\d+([,.]\d+)*(?!\w)")


def comparison_document(comparison: Comparison) -> Document:
    table, alpha, tested = comparison.tidy(), comparison._alpha, comparison._tested
    _fetch(comparison, table)
    nulls = list(dict.fromkeys(table["null"]))
    adjusted = table.set_index(["label", "null"])["pvalue_adjusted"]
    counted = "Changes" if all(panel_of(each._context) for each in tested.values()) else "Rows"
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
        [("Effect", shared_effect_name(comparison)), *_design(tested), *_nulls(tested, nulls)],
        header,
        rows,
        len(header) - 1,
        [" ".join(_key(comparison)), *_verdict(comparison, table)],
        comparison_notes(comparison),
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


def shared_effect_name(comparison: Comparison) -> str:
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
        return effect_name({**context, "labels": arms, "names": names})

    if len(names := set(map(general, contexts.values()))) == 1:
        return names.pop()
    return "; ".join(f"{label}: {effect_name(c)}" for label, c in contexts.items())


def _design(results: Mapping[str, Result]) -> Iterator[Fact]:
    """The facts of the results' own summaries, each once."""
    texts: dict[str, dict[str, str]] = {}
    for label, result in results.items():
        for name, text in _own_facts(result):
            texts.setdefault(name, {})[label] = text
    by_arm = follow_up_by_arm(results.values())
    for name, of_each in texts.items():
        yield name, by_arm.get(name) or _once(of_each, len(results))
    yield "Rows dropped", _dropped(results)


def _own_facts(result: Result) -> Iterator[Fact]:
    """Those that the effect's name and the table do not give."""
    context, said = result._context, {"Outcome", "Treatment", "Sample", "Rows dropped"}
    if censoring(context):
        said.remove("Outcome")
    elif context["better"]:
        yield "Better", f"{context['better']} outcomes"
    if panel_of(context):
        said.remove("Sample")
    yield from (fact for fact in design_facts(result) if fact[0] not in said)
    if panel_of(context):
        yield panel_placebo(result)


def _dropped(results: Mapping[str, Result]) -> str:
    """Each loss once. Its split by arm is left out, so that the contrasts of one outcome agree."""
    lost = {
        label: [(n, why) for n, why in result._context["dropped"] if why != OTHER_ARMS]
        for label, result in results.items()
    }
    kinds = _by_text(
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
    kinds = _by_text(texts.items())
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
    units = set(map(differences, contexts))
    yield units.pop() if len(units) == 1 else "Each effect is in its own outcome's units."
    means = "mean changes" if all(map(panel_of, contexts)) else "means"
    means += " (in a panel, of changes)" * (means == "means" and any(map(panel_of, contexts)))
    if any(map(whom, contexts)):
        means += " with and without treatment, among those whom the effect is about"
    elif any(map(means_are_adjusted, results)):
        means += ", adjusted within each contrast" if comparison._contrasts else ", adjusted"
    yield f"Treated and Control are the {means}."
    yield "Under each effect is its standard error, and under each statistic its p-value."
    how = "Neither the p-values nor the intervals are adjusted"
    if comparison._adjust:
        rule = ADJUSTED[comparison._adjust]
        how = f"The p-values are adjusted {rule} within each column, and the intervals are not"
    yield f"{how}; * marks rejection at the {words.percent(comparison._alpha)} level."


def _fetch(comparison: Comparison, table: pd.DataFrame) -> None:
    """Compute what the summary quotes, in passes that each result's estimates share."""
    located = _rejected(table, "constant")[:MOST_LOCATED]
    for label, result in comparison._tested.items():
        result._followups.available(["means", *["where constant"] * (label in located)])


def _verdict(comparison: Comparison, table: pd.DataFrame) -> list[str]:
    """`table` is the comparison's tidy one. The average comes first, then variation, the rest."""
    table = table.dropna(subset="pvalue")
    average = [*_found(comparison, table, "average"), *_not_shown(comparison, table, "average")]
    average += _caution(comparison, table)
    varies = [*_found(comparison, table, "constant"), *_patterns(comparison, table)]
    varies += _not_shown(comparison, table, "constant")
    others = [null for null in dict.fromkeys(table["null"]) if null not in _NOT_SHOWN]
    rest = [sentence for null in others for sentence in _found(comparison, table, null)]
    if kept := [null for null in others if not _rejected(table, null)]:
        rest.append(f"No result rejects {words.joined(kept, 'or')}.")
    if not table["reject"].all():
        rest.append("A null that is not rejected has not been shown to hold.")
    rest += _assumptions(comparison, table)
    groups = [average, varies, rest] if _rejected(table, "constant") else [average + varies + rest]
    return [" ".join(group) for group in groups if group]


def _assumptions(comparison: Comparison, table: pd.DataFrame) -> Iterator[str]:
    contexts = {label: result._context for label, result in comparison._tested.items()}
    panels = [label for label, context in contexts.items() if panel_of(context)]
    rejecting = set(table["label"][table["reject"]]).difference(panels)
    if any(contexts[label]["observational"] for label in rejecting):
        yield "Unless assignment was random, confounding could give the same findings."
    if panels:
        whose = f" for {words.quoted(panels)}" * (len(panels) < len(contexts))
        yield (
            f"The effects{whose} assume parallel trends: without treatment, the treated would have "
            "changed as comparable untreated units did."
        )


def _rejected(table: pd.DataFrame, null: str) -> list[str]:
    return list(table["label"][table["reject"] & (table["null"] == null)])


def _found(comparison: Comparison, table: pd.DataFrame, null: str) -> Iterator[str]:
    """The findings of one column, with the results that share one in a single sentence."""
    found = _rejected(table, null)
    rejections = table[table["reject"]].groupby("label")["null"]
    new = [label for label in found if not is_implied(null, list(rejections.get_group(label)))]
    claims = [(label, _claim(comparison, comparison[label], null)) for label in new]
    for claim, labels in _by_text(claims).items():
        yield f"For {words.quoted(labels)}, there is evidence that {claim}."


def _not_shown(comparison: Comparison, table: pd.DataFrame, null: str) -> Iterator[str]:
    silent = list(table["label"][~table["reject"] & (table["null"] == null)])
    if len(silent) == len(comparison._results) > 1:
        yield f"In none of the results do the data show {_NOT_SHOWN[null]}."
    elif silent:
        yield f"For {words.quoted(silent)}, the data do not show {_NOT_SHOWN[null]}."


def _claim(comparison: Comparison, result: Result, null: str) -> str:
    context = result._context
    side = (1 if result.ate.estimate > 0 else -1) if null == "average" else SIDE.get(null, 0)
    claims = _BRIEF | _OF_SURVIVAL if censoring(context) else _BRIEF
    claim = claims[null].format(
        sign="positive" if side > 0 else "negative",
        when="later" if side > 0 else "sooner",
        some=" in some subgroup" if context["compared"] or context["exposure"] else "",
    )
    if not (side and context["better"]):
        return claim
    good = (side > 0) == (context["better"] == "higher")
    if comparison._contrasts == "pairs":  # neither arm need be a control
        return f"{claim}, which favours the {'first' if good else 'second'} arm"
    return f"{claim}, which is {'a benefit' if good else 'harmful'}"


def _caution(comparison: Comparison, table: pd.DataFrame) -> Iterator[str]:
    """The difference between a rejection and none is not itself a finding."""
    mixed = table["reject"][table["null"] == "average"].nunique() > 1
    if mixed and comparison._contrasts == "control":
        yield 'Whether the arms differ from each other is tested by contrasts="pairs".'


def _patterns(comparison: Comparison, table: pd.DataFrame) -> Iterator[str]:
    varying = _rejected(table, "constant")
    for label in varying[:MOST_LOCATED]:
        result = comparison[label]
        if text := " ".join(place_found(result, result["constant"])):
            yield f'For "{label}", {text[0].lower()}{text[1:]}'
    if varying[MOST_LOCATED:]:
        yield "The others' own summaries give their patterns."
    yield from {text for label in varying for text in panel_timing(comparison[label]._context)}


def comparison_notes(comparison: Comparison) -> list[str]:
    own = [(label, n) for label, each in comparison._tested.items() for n in summary_notes(each)]
    return [
        *_own_warnings(comparison),
        *_populations(comparison),
        *_merged_notes(own, len(comparison)),
    ]


def comparison_warnings(comparison: Comparison) -> list[str]:
    tested = comparison._tested
    own = [(label, w) for label, result in tested.items() for w in result._context["warnings"]]
    return [*_own_warnings(comparison), *_merged_notes(own, len(comparison))]


def _by_text(texts: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """From pairs of a label and a text, each text's labels."""
    labels: dict[str, list[str]] = {}
    for label, text in texts:
        labels.setdefault(text, []).append(label)
    return labels


def _merged_notes(texts: Iterable[tuple[str, str]], n_results: int) -> Iterator[str]:
    """Of texts that differ only in their figures, the first stands for the rest."""
    labels = _by_text(texts)
    for first, *alike in _by_text((text, _FIGURE.sub("#", text)) for text in labels).values():
        others = [label for text in alike for label in labels[text] if label not in labels[first]]
        if len(others) < sum(len(labels[text]) for text in alike):  # one result says two of them
            yield from (_labelled(text, labels[text], n_results) for text in (first, *alike))
            continue
        likewise = f" Likewise, with other figures, for {words.quoted(others)}." if others else ""
        yield _labelled(first, labels[first], n_results) + likewise


def _labelled(text: str, labels: list[str], n_results: int) -> str:
    return text if len(labels) == n_results else f"For {words.quoted(labels)}: {text}"


def _own_warnings(comparison: Comparison) -> Iterator[str]:
    reasons = [(label, why) for label, why in comparison._results.items() if isinstance(why, str)]
    for reason, labels in _by_text(reasons).items():
        yield f"Not tested: {words.quoted(labels)}. {reason}"
    if not comparison._adjust:
        return
    contexts, alpha = [each._context for each in comparison._tested.values()], comparison._alpha
    family = Counter(null for context in contexts for null in context["laws"])
    out_of_reach = [
        family[null]
        for context in contexts
        for null, law in context["laws"].items()
        if law["draws"] and family[null] > 1 and family[null] / (context["n_boot"] + 1) > alpha
    ]
    if count := max(out_of_reach, default=0):
        yield (
            f"After adjusting for {count} results, a resampled p-value may be unable to reach "
            f"{alpha:g}. Rerun them with n_boot={round(10 * count / alpha)}."
        )


def _populations(comparison: Comparison) -> Iterator[str]:
    """Contrasts are about different people if the arms hold different people."""
    tested = comparison._tested
    uneven = [label for label, result in tested.items() if result._context["observational"]]
    if uneven and comparison._contrasts and len(tested) > 1:
        whose = "treated arm" if tested[uneven[0]]._context["target"] == "treated" else "two arms"
        where = f" in {words.quoted(uneven)}" * (len(uneven) < len(tested))
        yield (
            f"The covariates predict the arm{where}. Each contrast is about the people in its "
            f"{whose}, so two effects can differ because their people do, and not only because "
            "the treatments do."
        )
