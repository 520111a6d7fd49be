"""What follows from a result's tests, in sentences: the average, variation, then the rest."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from hte._hypotheses import DISTRIBUTIONAL, SIDE
from hte._text import variation, words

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
    "proportional": "the effect in percent differs between subgroups",
    "spillover": "there are spillovers: within an arm, mean {outcome} changes with {exposure}",
}
_SOURCES = {
    "neither": "neither the covariates nor {exposure} can be named as a source of variation",
    "covariates": "only the variation with the covariates is shown",
    "exposure": "only the variation with {exposure} is shown",
}
# The null about means that each null about distributions implies.
SIGN_OF = {"dominance": "nonnegative", "reverse-dominance": "nonpositive"}
_SHORTFALLS = {
    1: "the chance that {outcome} is at most {level}",
    2: "the mean {gap} of {outcome} {past} {level}",
    3: "the mean squared {gap} of {outcome} {past} {level}",
}


def paragraphs(result: Result) -> list[str]:
    tests = {test.null: test for test in result if not math.isnan(test.pvalue)}
    rejected = [null for null, test in tests.items() if test.reject]
    varies = list(variation.constant(result, tests["constant"])) if "constant" in tests else []
    varies += variation.exposure(result) if "exposure" in rejected else []
    varies += _holm(result, rejected)
    rest = [
        sentence
        for null in rejected
        if null in _FOUND and null != "average" and not _implied(null, rejected)
        for sentence in _rejection(result, tests[null])
    ]
    first = [_average(result, tests["average"])] if "average" in tests else []
    last = [*_kept(result._context, [null for null in tests if null not in rejected])]
    last += _spillover_hint(result)
    long = len(varies) > 2 or (rest and varies)
    groups = [first + varies, rest + last] if long else [first + varies + rest + last]
    return [" ".join(group) for group in groups if group]


def _implied(null: str, rejected: list[str]) -> bool:
    """Whether another finding says more."""
    if null == "zero":
        return bool({"average", "constant", "exposure", *SIGN_OF.values()}.intersection(rejected))
    return SIGN_OF.get(null) in rejected


def _claim(context: Mapping[str, Any], null: str, side: int) -> str:
    """`side` is the sign of the change in the outcome, or 0 if it has none."""
    names = context["names"]
    finding = _FOUND[null].format(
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
    key = f"peak of {test.null}"
    if peak := result._followups.available([key]).get(key):
        yield _peak(result._context, test, dict(peak))


def _peak(context: Mapping[str, Any], test: Test, peak: dict[str, Any]) -> str:
    where, level = peak.pop("printed"), test.details.get("threshold", math.inf)
    what = "the effect is"
    if test.null in DISTRIBUTIONAL and math.isfinite(level):
        shortfall = _SHORTFALLS[context["order"]]
        gap, past = ("excess", "over") if context["upper_tail"] else ("shortfall", "below")
        outcome = context["names"]["outcome"]
        what = shortfall.format(outcome=outcome, level=f"{level:,.5g}", gap=gap, past=past)
        what += " changes by"
    place = "in the sample as a whole" if where == "everyone" else f'in the subgroup "{where}"'
    return (
        f"It is strongest {place}, where {what} "
        f"{words.with_interval(SimpleNamespace(**peak), context['alpha'])}. As the most extreme "
        "of those searched, that figure is probably overstated."
    )


def _holm(result: Result, rejected: list[str]) -> Iterator[str]:
    """Only where reading the two tests together takes a finding back."""
    named = {None: 2, "both": 2, "neither": 0}.get(result.source, 1)
    if result.source and named < len({"constant", "exposure"}.intersection(rejected)):
        source = _SOURCES[result.source].format(exposure=result._context["exposure"])
        yield f"But by Holm's rule for both tests together, {source}."


def _spillover_hint(result: Result) -> Iterator[str]:
    found = result._followups.available(["spillovers"]).get("spillovers", {"pvalue": []})
    if "spillover" not in result and any(p <= result._context["alpha"] for p in found["pvalue"]):
        yield 'A spillover stands out; null="spillover" tests them all together.'


def _kept(context: Mapping[str, Any], nulls: list[str]) -> Iterator[str]:
    if "proportional" in nulls:
        yield "The data do not show that the effect in percent differs between subgroups."
    harms = [null for null in nulls if _harms(context, SIDE.get(null, 0))]
    others = [null for null in nulls if null not in ("average", "constant", "proportional", *harms)]
    if harms:
        tests = f"{words.joined(harms)} test" + ("s find" if len(harms) > 1 else " finds")
        yield f"The {tests} no harm, which does not show that there is none."
    if len(others) == 1:
        yield f"The {others[0]} null is not rejected, which does not show that it holds."
    elif others:
        listed = words.joined(others)
        yield f"The {listed} nulls are not rejected, which does not show that they hold."
