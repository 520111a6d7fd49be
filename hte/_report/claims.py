"""The words of each null, and what follows from a result's tests, in sentences.

The conclusions give the average, then variation, then the rest. A subgroup is named only after a
rejection, and only from that test's own ``where()`` table.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from hte._errors import HTEError
from hte._options import SIDE, response_order
from hte._report import words
from hte._report.record import Context, Record, Test


class Claim(NamedTuple):
    """The words of one null. A design's `Wording.claims` may replace any of them."""

    hypothesis: str  # the null itself
    finding: str  # what its rejection shows
    brief: str  # the same in a comparison, whose results need not share their names


CLAIMS = {
    "average": Claim(
        "the average effect is zero",
        "the treatment {moves} {outcome} on average",
        "the average effect is {sign}",
    ),
    "zero": Claim(
        "the effect is zero{every}", "the treatment has an effect{some}", "there is an effect{some}"
    ),
    "constant": Claim(
        "{at_each}the effect is the same in every subgroup",
        "the effect differs between subgroups",
        "the effect differs between subgroups",
    ),
    "nonnegative": Claim(
        "the effect is zero or positive{every}",
        "the treatment lowers mean {outcome}{some}",
        "the effect is negative{some}",
    ),
    "nonpositive": Claim(
        "the effect is zero or negative{every}",
        "the treatment raises mean {outcome}{some}",
        "the effect is positive{some}",
    ),
    "dominance": Claim(
        "treatment never {raises} {tail}{any}",
        "the treatment shifts part of the distribution of {outcome} downwards{some}",
        "part of the outcome's distribution shifts downwards{some}",
    ),
    "reverse-dominance": Claim(
        "treatment never {lowers} {tail}{any}",
        "the treatment shifts part of the distribution of {outcome} upwards{some}",
        "part of the outcome's distribution shifts upwards{some}",
    ),
    "equal": Claim(
        "treatment leaves the outcome's distribution unchanged{every}",
        "the treatment changes the distribution of {outcome}{some}",
        "the outcome's distribution changes{some}",
    ),
    "exposure": Claim(
        "the effect is the same at every exposure, covariates held fixed",
        "the effect depends on {exposure}",
        "the effect depends on the exposure",
    ),
    "spillover": Claim(
        "in each arm, the mean outcome is the same at every exposure, covariates held fixed",
        "there are spillovers: within an arm, mean {outcome} changes with {exposure}",
        "there are spillovers",
    ),
    "proportional": Claim(
        "{at_each}the effect is the same in percent in every subgroup",
        "the effect, in percent of mean {outcome}, differs between subgroups",
        "the effect, in percent of the mean outcome, differs between subgroups",
    ),
}
_SOURCES = {
    "neither": "neither the covariates nor {exposure} can be named as a source of variation",
    "covariates": "only the variation with the covariates is shown",
    "exposure": "only the variation with {exposure} is shown",
}
# The null about means that each null about distributions implies.
SIGN_OF = {"dominance": "nonnegative", "reverse-dominance": "nonpositive"}
_SPREAD = "spread (the standard deviation of its linear fit)"


def claim(context: Context, null: str, side: int = 0) -> Claim:
    """A null's words for one result. `side` is the sign of the change that was found."""
    subgroups, upper = bool(context.compared or context.exposure), context.upper_tail
    fields = {
        "outcome": context.names["outcome"],
        "exposure": context.names.get("exposure"),
        "every": " in every subgroup" if subgroups else " overall",
        "some": " in some subgroup" * subgroups,
        "any": ", in any subgroup" * subgroups,
        "at_each": "at each exposure, " * bool(context.exposure),
        "tail": context.wording.any_tail,
        # Excesses over a level rise as shortfalls below it fall.
        "raises": "lowers" if upper else "raises",
        "lowers": "raises" if upper else "lowers",
        "moves": "raises" if side > 0 else "lowers",
        "sign": "positive" if side > 0 else "negative",
        "when": "later" if side > 0 else "sooner",
    }
    phrases = CLAIMS[null]._replace(**context.wording.claims.get(null, {}))
    return Claim(*(phrase.format(**fields) for phrase in phrases))


def side_of(record: Record, null: str) -> int:
    """The sign of the change in the outcome that a rejection shows, or 0 if it has none."""
    if null == "average":
        return 1 if record.ate.estimate > 0 else -1
    return SIDE.get(null, 0)


def conclusions(record: Record) -> list[str]:
    """The paragraphs under the table of tests."""
    wording = record.context.wording
    tests = {test.null: test for test in record if not math.isnan(test.pvalue)}
    rejected = [null for null, test in tests.items() if test.reject]
    varies = list(_variation(record, tests["constant"])) if "constant" in tests else []
    varies += [wording.if_varies] if wording.if_varies and "constant" in rejected else []
    varies += _rejection(record, tests["exposure"]) if "exposure" in rejected else []
    varies += _holm(record, rejected)
    rest = [
        sentence
        for null in rejected
        if null not in ("average", "constant", "exposure") and not is_implied(null, rejected)
        for sentence in _rejection(record, tests[null])
    ]
    first = [_average(record, tests["average"])] if "average" in tests else []
    last = [*_kept(record, [null for null in tests if null not in rejected])]
    last += [] if "exposure" in rejected else _spillover_hint(record)  # that finding says more
    if wording.assumption:
        last.append(wording.assumption)
    elif rejected:
        last += _confounding(record.context)
    # An exposure's lines leave no room on the page for a second paragraph.
    long = (len(varies) > 2 or (rest and varies)) and "exposure" not in tests
    groups = [first + varies, rest + last] if long else [first + varies + rest + last]
    return [" ".join(group) for group in groups if group]


def is_implied(null: str, rejected: list[str]) -> bool:
    """Whether another finding says more."""
    if null == "zero":
        return bool({"average", "constant", "exposure", *SIGN_OF.values()}.intersection(rejected))
    return SIGN_OF.get(null) in rejected


def _evidence(record: Record, null: str) -> str:
    context, side = record.context, side_of(record, null)
    finding = claim(context, null, side).finding
    if not (side and context.better):
        return f"There is evidence that {finding}"
    return f"There is evidence of {'harm' if _harms(context, side) else 'a benefit'}: {finding}"


def _harms(context: Context, side: int) -> bool:
    return side == {"higher": -1, "lower": 1}.get(context.better or "")


def _average(record: Record, test: Test) -> str:
    if test.reject:
        return _evidence(record, "average") + "."
    what = "a benefit or harm" if record.context.better else "an effect"
    return f"The data do not show {what} on average; its interval says how large one could be."


def _rejection(record: Record, test: Test) -> Iterator[str]:
    side, ate = SIDE.get(test.null, 0), record.ate
    evidence = _evidence(record, test.null)
    if min(side * ate.conf_low, side * ate.conf_high) > 0:  # so no subgroup is the reason
        yield f"{evidence}, as the average effect already implies."
        return
    yield f"{evidence}."
    searched = f"where {test.null}" in record.followups
    if not searched or test.null == "zero":  # its pattern would read as a claim of variation
        return
    if test.null == "exposure" and record.source in ("neither", "covariates"):
        return  # Holm's rule takes the finding back
    sentences = list(place_found(record, test))
    what = "The harm" if _harms(record.context, side) else "It"
    yield from sentences or [f"{what} could not be located."]


def _holm(record: Record, rejected: list[str]) -> Iterator[str]:
    """Only where reading the two tests together takes a finding back."""
    named = {None: 2, "both": 2, "neither": 0}.get(record.source, 1)
    if record.source and named < len({"constant", "exposure"}.intersection(rejected)):
        source = _SOURCES[record.source].format(exposure=record.context.exposure)
        yield f"But by Holm's rule for both tests together, {source}."


def _spillover_hint(record: Record) -> Iterator[str]:
    if "spillover" in record or not record.followups.available(["spillovers"]):
        return
    if (record.spillovers()["pvalue"] <= record.context.alpha).any():
        yield 'A spillover stands out; null="spillover" tests them all together.'


def _confounding(context: Context) -> Iterator[str]:
    if context.observational:
        names = context.names
        arm = names.get("instrument", names["treatment"])
        yield f"Unless {arm} was assigned at random, confounding could give the same findings."


def _kept(record: Record, nulls: list[str]) -> Iterator[str]:
    """One test's silence is no comfort once another has found harm."""
    context = record.context
    harmed = any(test.reject and _harms(context, side_of(record, test.null)) for test in record)
    if "proportional" in nulls:
        yield f"The data do not show that {claim(context, 'proportional').finding}."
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


# Whether the effect varies, and where a rejected null fails.


def _variation(record: Record, test: Test) -> Iterator[str]:
    if test.reject:
        yield f"{_evidence(record, test.null)}."
        yield from place_found(record, test)
        if "proportional" not in record and _may_be_proportional(record):
            yield 'The effect may still be the same in percent: null="proportional" tests that.'
        return
    shown = f"The data do not show that {claim(record.context, test.null).finding}"
    spread = record.spread if record.followups.available(["slopes"]) else None
    if spread is None or math.isnan(spread.conf_high):
        yield f"{shown}; the sample may be too small to tell."
    else:
        most = words.like(spread.conf_high, spread.std_error, 2)
        level = record.context.level
        yield f"{shown}. With {level} confidence its {_SPREAD} is at most {most}."


def _may_be_proportional(record: Record) -> bool:
    """Effects of opposite signs are not the same in percent."""
    sides = _located(record, "constant")
    opposed = sides is not None and sides["estimate"].min() < 0 < sides["estimate"].max()
    logged = record.context.is_logged or record.context.looks_logged
    return record.context.never_negative and not logged and not opposed


def _located(record: Record, null: str) -> pd.DataFrame | None:
    """``where(null)``, if the result has it."""
    if not record.followups.available([f"where {null}"]):
        return None
    try:
        return record.where(null)
    except HTEError:
        return None


def place_found(record: Record, test: Test) -> Iterator[str]:
    """The pattern and the effect on each side of it, or the one subgroup that stands out."""
    table, pattern = _located(record, test.null), test.details.get("pattern")
    if table is None:
        yield from [f"The strongest pattern is {pattern}."] * bool(pattern)
        return
    rows, alpha = list(table.itertuples()), record.context.alpha
    what = _measured(record, test, rows[0].threshold)
    sizes = [f"{words.with_interval(row, alpha)} {_among(row)}" for row in rows]
    if len(rows) == 1 and _is_a_side_of_the_pattern(record, rows[0]):
        yield f'It is clearest in "{rows[0].subgroup}".'
    elif len(rows) == 1:
        yield f"Where it is clearest, {what} {sizes[0]}; the search flatters that figure."
    elif _are_the_exposures_two_levels(record, table):  # which no search chose
        yield f"It is {sizes[0]} and {sizes[1]}."
    else:
        yield f"The strongest pattern is {pattern}: {what} {sizes[0]} and {sizes[1]}."
        yield "The search flatters that gap."


def _is_a_side_of_the_pattern(record: Record, row: Any) -> bool:
    """Whether the sentence on `constant` has already given this subgroup's effect."""
    told = "constant" in record and record["constant"].reject and math.isnan(row.threshold)
    sides = _located(record, "constant") if told else None
    return sides is not None and len(sides) == 2 and row.subgroup in set(sides["subgroup"])


def _are_the_exposures_two_levels(record: Record, table: pd.DataFrame) -> bool:
    name, levels = record.context.exposure, record.context.exposure_levels or ()
    return len(levels) == 2 and set(table["subgroup"]) == {f"{name} = {each}" for each in levels}


def _among(row: Any) -> str:
    return "in the sample as a whole" if row.subgroup == "everyone" else f'for "{row.subgroup}"'


def _measured(record: Record, test: Test, level: float) -> str:
    """What an estimate of ``where()`` is, with its verb."""
    if math.isnan(level):
        return "the effect is"
    context = record.context
    tail = context.wording.tails[response_order(test.null, context.order) - 1]
    return f"{tail.format(level=words.level(level))} changes by"
