"""The notes and warnings of a comparison. What several results say is said once."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from hte._text import summary, words

if TYPE_CHECKING:
    from hte._result.comparison import Comparison

_FIGURE = re.compile(r"(?<![\w.])-?\d+([,.]\d+)*(?!\w)")


def notes(comparison: Comparison) -> list[str]:
    own = [(label, n) for label, each in comparison._tested.items() for n in summary.notes(each)]
    return [*_own_warnings(comparison), *_populations(comparison), *_once(own, len(comparison))]


def warnings(comparison: Comparison) -> list[str]:
    tested = comparison._tested
    own = [(label, w) for label, result in tested.items() for w in result._context["warnings"]]
    return [*_own_warnings(comparison), *_once(own, len(comparison))]


def by_text(texts: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """From pairs of a label and a text, each text's labels."""
    labels: dict[str, list[str]] = {}
    for label, text in texts:
        labels.setdefault(text, []).append(label)
    return labels


def _once(texts: Iterable[tuple[str, str]], n_results: int) -> Iterator[str]:
    """Of texts that differ only in their figures, the first stands for the rest."""
    labels = by_text(texts)
    for first, *alike in by_text((text, _FIGURE.sub("#", text)) for text in labels).values():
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
    for reason, labels in by_text(reasons).items():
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
