"""The shape of a formula: ``outcome ~ treatment | covariates || cluster + exposure``.

This module only cuts text, at separators outside brackets and quotes. It resolves no names. A
mistake in the shape is refused with the formula that was probably meant.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from hte import _limits
from hte._errors import FormulaError

SHAPE = "outcome ~ treatment | covariates || cluster + exposure"
QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_TOKEN = re.compile(rf"{QUOTED}|\|\||.", re.DOTALL)
_DIFFERENCES = (
    " If the product is a difference in differences, that would test only the gap between the "
    'groups: write I(group * post) as the treatment, and pass cross_sections=("group", "post"), or '
    'panel=("unit", "post") if the same units are seen twice.'
)
_CLOSER = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class FormulaParts:
    """The text of each role, as the user wrote it."""

    outcome: str
    treatment: str
    covariates: str = "1"
    cluster: str | None = None
    exposure: str | None = None

    def __str__(self) -> str:
        text = f"{self.outcome} ~ {self.treatment}"
        text += f" | {self.covariates}" if self.covariates != "1" else ""
        text += f" || {self.cluster}" if self.cluster else ""
        return text + (f" + {self.exposure}" if self.exposure else "")


def split(formula: str, columns: Collection[str]) -> FormulaParts:
    """The parts of `formula`; a mistake in its shape is shown with the formula meant."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The first argument must be a formula such as 'y ~ treat | age', not a "
            f"{type(formula).__name__}. Call hte_test(formula, data)."
        )
    sides = cut(formula, {"~"})
    if len(sides) != 2:
        raise FormulaError(f"A formula needs exactly one ~, as in '{SHAPE}'; got {formula!r}.")
    right, *grouping = cut(sides[1], {"||"})
    treatment, *covariates = cut(right, {"|"})
    groups = cut(grouping[0], {"+"}) if grouping else []
    if len(grouping) > 1 or any(len(cut(group, {"|"})) > 1 for group in groups):
        raise FormulaError(f"|| comes once, after the covariates: '{SHAPE}'; got {formula!r}.")
    if "" in (sides[0], treatment, *covariates, *groups):
        raise FormulaError(f"A part of {formula!r} is empty. The full shape is '{SHAPE}'.")
    if len(groups) > 2:
        raise FormulaError(
            f"After || come the cluster and at most one exposure, but {groups[2]!r} is a third "
            f"term. Write '{sides[0]} ~ {right} || {groups[0]} + {groups[1]}'."
        )
    if len(covariates) > 1:
        meant = FormulaParts(
            sides[0], treatment, covariates[0], " + ".join(covariates[1:] + groups)
        )
        raise FormulaError(f"The cluster follows two bars, not one. Did you mean '{meant}'?")
    parts = FormulaParts(sides[0], treatment, covariates[0] if covariates else "1", *groups)
    _check_single(parts, columns)
    return parts


def _check_single(parts: FormulaParts, columns: Collection[str]) -> None:
    """Every role but the covariates is one column or one call; the cluster may join several."""

    def pieces(text: str | None) -> list[str]:
        return [text or ""] if text is None or text in columns else cut(text, set("+-*/:^|"))

    if len(pieces(parts.outcome)) > 1:
        computed = replace(parts, outcome=f"I({parts.outcome.replace('^', '**')})")
        raise FormulaError(
            f"Before the ~, only + may join outcomes, and each is then tested. For arithmetic, "
            f"write '{computed}'."
        )
    if len(terms := pieces(parts.treatment)) > 1:
        others = [term for term in terms[1:] + [parts.covariates] if term not in ("", "1")]
        meant = replace(parts, treatment=terms[0], covariates=" + ".join(others) or "1")
        raise FormulaError(
            f"Only the treatment stands between ~ and |; covariates follow the bar. "
            f"Did you mean '{meant}'?" + _DIFFERENCES * bool({":", "*"} & set(parts.treatment))
        )
    if len(pieces(parts.exposure)) > 1:
        raise FormulaError(
            f"The exposure must be one column, not {parts.exposure!r}. Make it a column first."
        )
    joined = cut(parts.cluster or "", {":"}) if len(pieces(parts.cluster)) > 1 else []
    if any(not each or len(pieces(each)) > 1 for each in joined):
        raise FormulaError(
            f"The cluster must be one column, or several joined by colons as in site:village, not "
            f"{parts.cluster!r}. Compute it as a column first."
        )


def one_per_outcome(formula: str, columns: Collection[str]) -> list[str]:
    """``math + reading ~ ...`` stands for one formula for each outcome.

    A formula with a mistake in its shape is returned as it is, for `split` to refuse.
    """
    sides = cut(formula, {"~"}) if isinstance(formula, str) else []
    if len(sides) != 2 or sides[0] in columns or len(outcomes := cut(sides[0], {"+"})) == 1:
        return [formula]
    if "" in outcomes:
        raise FormulaError(f"An outcome is missing beside a + in {sides[0]!r}.")
    if len(outcomes) > _limits.RESULTS:
        raise FormulaError(
            f"The formula has {len(outcomes):,} outcomes; the limit is {_limits.RESULTS}. Combine "
            "related ones into an index, or test them in groups."
        )
    if repeated := [outcome for outcome, count in Counter(outcomes).items() if count > 1]:
        raise FormulaError(f"The outcome {repeated[0]!r} is written twice. Name each once.")
    if any(len(cut(text, set("-*/:^|"))) > 1 for text in outcomes if text not in columns):
        split(formula, columns)  # refuses the arithmetic, and quotes all of it
    return [f"{outcome} ~ {sides[1]}" for outcome in outcomes]


def cut(text: str, separators: Collection[str]) -> list[str]:
    """Split `text` at separators outside brackets, quotes and backticks."""
    pieces = [""]
    for token, depth in scan(text):
        if depth == 0 and token in separators:
            pieces.append("")
        elif token.isspace():
            pieces[-1] += "" if pieces[-1].endswith(" ") else " "
        else:
            pieces[-1] += token
    return [piece.strip() for piece in pieces]


def scan(text: str) -> Iterator[tuple[str, int]]:
    """Each character, quoted run or ``||`` of `text`, with its depth in brackets."""
    if len(text) > _limits.FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is "
            f"{_limits.FORMULA_LENGTH:,}. Write `.` for all the other columns."
        )
    expected: list[str] = []
    for token in _TOKEN.findall(text):
        if token in ("`", '"', "'"):
            raise FormulaError(f"A {token} is never closed in {text!r}. Add the closing {token}.")
        if token in _CLOSER.values() and (not expected or expected.pop() != token):
            raise FormulaError(f"A {token} has no opening bracket in {text!r}.")
        yield token, len(expected)
        if token in _CLOSER:
            expected.append(_CLOSER[token])
        if len(expected) > _limits.NESTING:
            raise FormulaError(
                f"The formula nests brackets more than {_limits.NESTING} deep. "
                "Compute that term as a column first."
            )
    if expected:
        raise FormulaError(f"A closing {expected[-1]} is missing in {text!r}.")
