"""What follows from a comparison's adjusted p-values, in sentences."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from hte._hypotheses import SIDE
from hte._text import panel, survival, variation, words
from hte._text.comparison_notes import by_text
from hte._text.conclusions import is_implied

if TYPE_CHECKING:
    from hte._result.comparison import Comparison
    from hte._result.result import Result

MOST_LOCATED = 2  # results whose pattern is spelt out
_FOUND = {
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


def fetch(comparison: Comparison, table: pd.DataFrame) -> None:
    """Compute what the summary quotes, in passes that each result's estimates share."""
    located = _rejected(table, "constant")[:MOST_LOCATED]
    for label, result in comparison._tested.items():
        result._followups.available(["means", *["where constant"] * (label in located)])


def paragraphs(comparison: Comparison, table: pd.DataFrame) -> list[str]:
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
    panels = [label for label, context in contexts.items() if panel.of(context)]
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
    for claim, labels in by_text(claims).items():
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
    claims = _FOUND | _OF_SURVIVAL if survival.censoring(context) else _FOUND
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
        if text := " ".join(variation.place(result, result["constant"])):
            yield f'For "{label}", {text[0].lower()}{text[1:]}'
    if varying[MOST_LOCATED:]:
        yield "The others' own summaries give their patterns."
    yield from {text for label in varying for text in panel.timing(comparison[label]._context)}
