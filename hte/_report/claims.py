"""What follows from a result's tests, in sentences: the average, variation, then the rest.

A subgroup is named only after a rejection, and only from that test's own ``where()`` table.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from hte._errors import HTEError
from hte._hypotheses import SIDE, response_order
from hte._report import words
from hte._report.panel import panel_assumption, panel_of, panel_timing
from hte._report.survival import FOUND, censoring, survival_tail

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
_SPREAD = "spread (the standard deviation of its linear fit)"
_TAILS = {
    1: "the chance that {outcome} is at most {level}",
    2: "the mean {gap} of {outcome} {past} {level}",
    3: "the mean squared {gap} of {outcome} {past} {level}",
}


def conclusions(result: Result) -> list[str]:
    tests = {test.null: test for test in result if not math.isnan(test.pvalue)}
    rejected = [null for null, test in tests.items() if test.reject]
    varies = list(_variation(result, tests["constant"])) if "constant" in tests else []
    varies += panel_timing(result._context) if "constant" in rejected else []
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
    if panel_of(result._context):
        last.append(panel_assumption(result))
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
    claims = _FOUND | FOUND if censoring(context) else _FOUND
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
    sentences = list(place_found(result, test))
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


def _variation(result: Result, test: Test) -> Iterator[str]:
    if test.reject:
        yield "There is evidence that the effect differs between subgroups."
        yield from place_found(result, test)
        if "proportional" not in result and _may_be_proportional(result):
            yield 'The effect may still be the same in percent: null="proportional" tests that.'
        return
    shown = "The data do not show that the effect differs between subgroups"
    spread = result.spread if result._followups.available(["slopes"]) else None
    if spread is None or math.isnan(spread.conf_high):
        yield f"{shown}; the sample may be too small to tell."
    else:
        most = words.like(spread.conf_high, spread.std_error, 2)
        level = words.percent(1 - result._context["alpha"])
        yield f"{shown}. With {level} confidence its {_SPREAD} is at most {most}."


def _may_be_proportional(result: Result) -> bool:
    """Effects of opposite signs are not the same in percent."""
    sides = _located(result, "constant")
    opposed = sides is not None and sides["estimate"].min() < 0 < sides["estimate"].max()
    logged = result._is_logged() or result._context.get("looks_logged")
    return result._context["never_negative"] and not logged and not opposed


def _located(result: Result, null: str) -> pd.DataFrame | None:
    """``where(null)``, if the result has it."""
    if not result._followups.available([f"where {null}", f"peak of {null}"]):
        return None
    try:
        return result.where(null)
    except HTEError:
        return None


def place_found(result: Result, test: Test) -> Iterator[str]:
    """The pattern and the effect on each side of it, or the one subgroup that stands out."""
    table, pattern = _located(result, test.null), test.details.get("pattern")
    if table is None:
        yield from [f"The strongest pattern is {pattern}."] * bool(pattern)
        return
    rows, alpha = list(table.itertuples()), result._context["alpha"]
    what = _measured(result, test, rows[0].threshold)
    sizes = [f"{words.with_interval(row, alpha)} {_among(row)}" for row in rows]
    if len(rows) == 1 and _is_a_side_of_the_pattern(result, rows[0]):
        yield f'It is clearest in "{rows[0].subgroup}".'
    elif len(rows) == 1:
        yield f"Where it is clearest, {what} {sizes[0]}; the search flatters that figure."
    elif _are_the_exposures_two_levels(result, table):  # which no search chose
        yield f"It is {sizes[0]} and {sizes[1]}."
    else:
        yield f"The strongest pattern is {pattern}: {what} {sizes[0]} and {sizes[1]}."
        yield "The search flatters that gap."


def _is_a_side_of_the_pattern(result: Result, row: Any) -> bool:
    """Whether the sentence on `constant` has already given this subgroup's effect."""
    told = "constant" in result and result["constant"].reject and math.isnan(row.threshold)
    sides = _located(result, "constant") if told else None
    return sides is not None and len(sides) == 2 and row.subgroup in set(sides["subgroup"])


def _are_the_exposures_two_levels(result: Result, table: pd.DataFrame) -> bool:
    name, levels = result._context["exposure"], result._context["exposure_levels"] or ()
    return len(levels) == 2 and set(table["subgroup"]) == {f"{name} = {each}" for each in levels}


def _among(row: Any) -> str:
    return "in the sample as a whole" if row.subgroup == "everyone" else f'for "{row.subgroup}"'


def _measured(result: Result, test: Test, level: float) -> str:
    """What an estimate of ``where()`` is, with its verb."""
    if math.isnan(level):
        return "the effect is"
    context = result._context
    if censoring(context):
        order = response_order(test.null, context["order"])
        return f"{survival_tail(context, order, level)} changes by"
    gap, past = ("excess", "over") if context["upper_tail"] else ("shortfall", "below")
    tail = _TAILS[response_order(test.null, context["order"])].format(
        outcome=context["names"]["outcome"], level=words.level(level), gap=gap, past=past
    )
    return f"{tail} changes by"
