"""What follows from a result's tests, in sentences: the average, variation, then the rest."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from hte._hypotheses import SIDE
from hte._text import panel, survival, variation, words

if TYPE_CHECKING:
    from hte._result.record import Test
    from hte._result.result import Result

_FOUND = {
    "average": "the treatment {moves} {outcome} on average",
    "zero": "the treatment has an effect{some}",
    "nonnegative": "the treatment lowers mean {outcome}{some}",
    "nonpositive": "the treatment raises mean {outcome}{some}",
    "dominance": "the treatment shifts part of the distribution of {outcome} downwards{some}",
    "reverse-dominance": "the treatment shifts part of the distribution of {outcome} upwards{some}",
    "equal": "the treatment changes the distribution of {outcome}{some}",
    "exposure": "the effect depends on {exposure}",
    "proportional": "the effect, in percent of mean {outcome}, differs between subgroups",
    "spillover": "there are spillovers: within an arm, mean {outcome} changes with {exposure}",
}
_SOURCES = {
    "neither": "neither the covariates nor {exposure} can be named as a source of variation",
    "covariates": "only the variation with the covariates is shown",
    "exposure": "only the variation with {exposure} is shown",
}
# The null about means that each null about distributions implies.
SIGN_OF = {"dominance": "nonnegative", "reverse-dominance": "nonpositive"}


def paragraphs(result: Result) -> list[str]:
    tests = {test.null: test for test in result if not math.isnan(test.pvalue)}
    rejected = [null for null, test in tests.items() if test.reject]
    varies = list(variation.constant(result, tests["constant"])) if "constant" in tests else []
    varies += panel.timing(result._context) if "constant" in rejected else []
    varies += _rejection(result, tests["exposure"]) if "exposure" in rejected else []
    varies += _holm(result, rejected)
    rest = [
        sentence
        for null in rejected
        if null in _FOUND and null not in ("average", "exposure") and not is_implied(null, rejected)
        for sentence in _rejection(result, tests[null])
    ]
    first = [_average(result, tests["average"])] if "average" in tests else []
    last = [*_kept(result, [null for null in tests if null not in rejected])]
    last += [] if "exposure" in rejected else _spillover_hint(result)  # that finding says more
    if panel.of(result._context):
        last.append(panel.assumption(result))
    elif rejected:
        last += _confounding(result._context)
    # An exposure's lines leave no room on the page for a second paragraph.
    long = (len(varies) > 2 or (rest and varies)) and "exposure" not in tests
    groups = [first + varies, rest + last] if long else [first + varies + rest + last]
    return [" ".join(group) for group in groups if group]


def is_implied(null: str, rejected: list[str]) -> bool:
    """Whether another finding says more."""
    if null == "zero":
        return bool({"average", "constant", "exposure", *SIGN_OF.values()}.intersection(rejected))
    return SIGN_OF.get(null) in rejected


def _claim(context: Mapping[str, Any], null: str, side: int) -> str:
    """`side` is the sign of the change in the outcome, or 0 if it has none."""
    names = context["names"]
    claims = _FOUND | survival.FOUND if survival.censoring(context) else _FOUND
    finding = claims[null].format(
        outcome=names["outcome"],
        exposure=names.get("exposure"),
        moves="raises" if side > 0 else "lowers",
        some=" in some subgroup" if context["compared"] or "exposure" in names else "",
    )
    if not (side and context["better"]):
        return f"There is evidence that {finding}"
    return f"There is evidence of {'harm' if _harms(context, side) else 'a benefit'}: {finding}"


def _harms(context: Mapping[str, Any], side: int) -> bool:
    return side == {"higher": -1, "lower": 1}.get(context["better"])


def _average(result: Result, test: Test) -> str:
    if test.reject:
        return _claim(result._context, "average", 1 if result.ate.estimate > 0 else -1) + "."
    what = "a benefit or harm" if result._context["better"] else "an effect"
    return f"The data do not show {what} on average; its interval says how large one could be."


def _rejection(result: Result, test: Test) -> Iterator[str]:
    side, ate = SIDE.get(test.null, 0), result.ate
    claim = _claim(result._context, test.null, side)
    if min(side * ate.conf_low, side * ate.conf_high) > 0:  # so no subgroup is the reason
        yield f"{claim}, as the average effect already implies."
        return
    yield f"{claim}."
    searched = any(f"{kind} {test.null}" in result._followups for kind in ("where", "peak of"))
    if not searched or test.null == "zero":  # its pattern would read as a claim of variation
        return
    if test.null == "exposure" and result.source in ("neither", "covariates"):
        return  # Holm's rule takes the finding back
    sentences = list(variation.place(result, test))
    what = "The harm" if _harms(result._context, side) else "It"
    yield from sentences or [f"{what} could not be located."]


def _holm(result: Result, rejected: list[str]) -> Iterator[str]:
    """Only where reading the two tests together takes a finding back."""
    named = {None: 2, "both": 2, "neither": 0}.get(result.source, 1)
    if result.source and named < len({"constant", "exposure"}.intersection(rejected)):
        source = _SOURCES[result.source].format(exposure=result._context["exposure"])
        yield f"But by Holm's rule for both tests together, {source}."


def _spillover_hint(result: Result) -> Iterator[str]:
    if "spillover" in result or not result._followups.available(["spillovers"]):
        return
    if (result.spillovers()["pvalue"] <= result._context["alpha"]).any():
        yield 'A spillover stands out; null="spillover" tests them all together.'


def _confounding(context: Mapping[str, Any]) -> Iterator[str]:
    if context["observational"]:
        names = context["names"]
        arm = names.get("instrument", names["treatment"])
        yield f"Unless {arm} was assigned at random, confounding could give the same findings."


def _kept(result: Result, nulls: list[str]) -> Iterator[str]:
    """One test's silence is no comfort once another has found harm."""
    context = result._context
    sides = SIDE | {"average": 1 if result.ate.estimate > 0 else -1}
    harmed = any(test.reject and _harms(context, sides.get(test.null, 0)) for test in result)
    if "proportional" in nulls:
        claim = _FOUND["proportional"].format(outcome=context["names"]["outcome"])
        yield f"The data do not show that {claim}."
    harms = [null for null in nulls if _harms(context, SIDE.get(null, 0)) and not harmed]
    others = [null for null in nulls if null not in ("average", "constant", "proportional", *harms)]
    if harms:
        tests = f"{words.joined(harms)} test" + ("s find" if len(harms) > 1 else " finds")
        yield f"The {tests} no harm, which does not show that there is none."
    if len(others) == 1:
        yield f"The {others[0]} null is not rejected, which does not show that it holds."
    elif others:
        listed = words.joined(others)
        yield f"The {listed} nulls are not rejected, which does not show that they hold."
