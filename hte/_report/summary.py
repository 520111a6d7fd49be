"""A result in words: roles, sample, average effect, tests, what follows, notes."""

import math
from collections.abc import Iterator
from typing import Any

from hte._report import words
from hte._report.formats import Document
from hte._report.record import Record, Test

_FOUND = {
    "zero": "the treatment has an effect{some}",
    "constant": "the effect differs between subgroups",
    "exposure": "the effect depends on {exposure}",
    "nonnegative": "the treatment lowers average {outcome}{some}",
    "nonpositive": "the treatment raises average {outcome}{some}",
    "dominance": "the treatment worsens some part of the distribution of {outcome}{some}",
    "reverse-dominance": "the treatment improves some part of the distribution of {outcome}{some}",
    "equal": "the treatment changes the distribution of {outcome}{some}",
}
_SOURCES = {
    "neither": "neither the covariates nor {exposure} can be named as a source of variation",
    "covariates": "the effect varies with the covariates; variation with {exposure} is not shown",
    "exposure": "the effect varies with {exposure}; variation with the covariates is not shown",
    "both": "the effect varies with both the covariates and {exposure}",
}


def document(result: Record) -> Document:
    context = result._context
    untested = [f"{t.null} was not tested: {t.details['reason']}." for t in result if _skipped(t)]
    return Document(
        "Treatment effect tests",
        list(_facts(result)),
        ["Null hypothesis", "Method", "Statistic", "p-value"],
        [_row(test, context["alpha"]) for test in result],
        2,
        [_key(result), *filter(None, [" ".join(_conclusions(result))])],
        [*untested, *result.notes],
    )


def _skipped(test: Test) -> bool:
    return math.isnan(test.pvalue)


def whom(context: dict[str, Any]) -> str:
    """Whose effect is estimated, as a suffix."""
    treated = context["target"] == "treated"
    if "instrument" in context["names"]:
        return " on treated compliers" if treated else " on compliers"
    return " on the treated" if treated else ""


def _facts(result: Record) -> Iterator[tuple[str, str]]:
    context, ate = result._context, result.ate
    names, (treated, control) = context["names"], context["labels"]
    yield "Outcome", names["outcome"]
    yield "Treatment", f"{names['treatment']} (treated: {treated}, control: {control})"
    if context["compared"] == context["covariates"]:
        yield "Covariates", ", ".join(context["covariates"]) or "none"
    else:
        others = [name for name in context["covariates"] if name not in context["compared"]]
        yield "Compared over", ", ".join(context["compared"]) or "nothing: the whole population"
        yield "Adjusted for", ", ".join(others) or "the same covariates"
    if result.n_clusters:
        yield "Clusters", f"{names['cluster']} ({result.n_clusters:,} clusters)"
    if "exposure" in names:
        levels = context["exposure_levels"]
        yield (
            "Exposure",
            f"{names['exposure']} ({f'{len(levels)} levels' if levels else 'numeric'})",
        )
    if context["first_stage"]:
        moved, error = context["first_stage"]
        strength = f", F = {(moved / error) ** 2:,.1f}" if error > 1e-9 else ""
        yield (
            "Instrument",
            (
                f"{names['instrument']} (first stage: raises take-up by {moved:.3f}{strength}); "
                "effects are on compliers, whose treatment it changes"
            ),
        )
    if "weights" in names:
        yield "Weights", names["weights"]
    if known := names.get("propensity", context["propensity"]):
        yield "Propensity", f"known: {known if isinstance(known, str) else format(known, 'g')}"
    yield (
        "Sample",
        (f"{result.nobs:,} rows: {result.n_treated:,} treated, {result.n_control:,} control"),
    )
    yield "Rows dropped", "; ".join(f"{n:,} {why}" for n, why in context["dropped"]) or "none"
    estimate, error, low, high = (words.like(v, ate.std_error) for v in vars(ate).values())
    plain = "" if context["estimator"] == "doubly robust" else f"; {context['estimator']}"
    yield (
        "Average effect",
        (
            f"{estimate}{whom(context)} ({words.percent(1 - context['alpha'])} interval {low} to "
            f"{high}; standard error {error}{plain})"
        ),
    )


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


def _key(result: Record) -> str:
    context = result._context
    text = (
        "A small p-value is evidence against the null; * marks rejection at the "
        f"{words.percent(context['alpha'])} level."
    )
    shared = [*context["compared"], *filter(None, [context["names"].get("exposure")])]
    if shared and any(test.null != "average" for test in result):
        same = words.joined(shared) if len(shared) <= 4 else "the variables above"
        text += f" Subgroups are defined by {same}; a subgroup's effect is its own average."
    drawn = [t.method for t in result if context["laws"].get(t.null, {}).get("draws")]
    if drawn:
        methods = words.joined(list(dict.fromkeys(drawn)))
        text += f" The {methods} p-values come from {context['n_boot']:,} random draws."
    return text


def _conclusions(result: Record) -> Iterator[str]:
    context = result._context
    names = context["names"]
    some = " in some subgroup" if context["compared"] or "exposure" in names else ""
    fill = {"outcome": names["outcome"], "exposure": names.get("exposure"), "some": some}
    tests = [test for test in result if not _skipped(test)]
    rejected = {test.null: test for test in tests if test.reject}
    verb = "raises" if result.ate.estimate > 0 else "lowers"
    found = {"average": f"the treatment {verb} {names['outcome']} on average"}
    found |= {null: text.format(**fill) for null, text in _FOUND.items()}
    # A finding that another implies would only repeat it.
    implied = {"zero"} if rejected.keys() & {"average", "constant", "nonnegative"} else set()
    implied |= {"dominance"} if "nonnegative" in rejected else set()
    claims = [f"that {found[null]}" for null in rejected if null not in implied]
    if claims:
        yield f"There is evidence {words.joined(claims)}."
    yield from _strongest(rejected, names["outcome"])
    if result.source:
        yield f"By Holm's rule for both tests together, {_SOURCES[result.source].format(**fill)}."
    if kept := [test.null for test in tests if not test.reject]:
        subject = f"{words.joined(kept)} null" + (" is" if len(kept) == 1 else "s are")
        yield (
            f"The {subject} not rejected, which does not show that "
            f"{'it holds' if len(kept) == 1 else 'they hold'}: the sample may be too small to tell."
        )


def _strongest(rejected: dict[str, Test], outcome: str) -> Iterator[str]:
    """Where the evidence lies, for the one or two most specific rejections."""
    order = ["nonnegative", "constant", "exposure", *rejected]
    located = [
        rejected[null]
        for null in dict.fromkeys(order)
        if null in rejected and rejected[null].details.keys() & {"subgroup", "threshold"}
    ]
    specific = [test for test in located if test.null != "zero"] or located
    places = []
    for test in specific[:2]:
        where = test.details.get("subgroup", "everyone")
        place = "in the sample as a whole" if where == "everyone" else f'in the subgroup "{where}"'
        if direction := test.details.get("direction"):
            place += f" (effect {direction} {'zero' if test.null == 'zero' else 'the average'})"
        if math.isfinite(level := test.details.get("threshold", math.inf)):
            place += f" (at {outcome} = {level:,.5g})"
        places.append(f"against the {test.null} null is strongest {place}")
    if places:
        yield f"The evidence {', and that '.join(places)}."
