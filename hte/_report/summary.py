"""A result in words: what was compared, the effect's size, the tests, what follows, notes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from hte._report import words
from hte._report.claims import SIGN_OF, conclusions
from hte._report.formats import Document
from hte._report.panel import panel_design, panel_differences, panel_means, panel_of, panel_placebo
from hte._report.survival import (
    at_horizon,
    censoring,
    follow_up,
    survival_differences,
    survival_labels,
    survival_outcome,
)

if TYPE_CHECKING:
    from hte._result.record import Test
    from hte._result.result import Result

Fact = tuple[str, str]
_ADJUSTED_FOR = {"strata", "exposure", "propensity"}  # besides any covariates


def summary_document(result: Result) -> Document:
    needs = [f"where {test.null}" for test in result if test.reject and test.null != "zero"]
    needs += ["slopes"] * ("constant" in result and not result["constant"].reject)
    result._followups.available(["means", *needs])  # all in the same passes
    return Document(
        "Treatment effect tests",
        [*design_facts(result), *_effect_facts(result)],
        ["Null hypothesis", "Method", "Statistic", "p-value"],
        [_row(test, result._context["alpha"]) for test in result],
        2,
        [" ".join(_key(result)), *conclusions(result)],
        summary_notes(result),
    )


def summary_notes(result: Result) -> list[str]:
    untested = [f"{t.null} was not tested: {t.details['reason']}." for t in result if _skipped(t)]
    return [*untested, *result.notes, *filter(None, [result._followups.unread])]


def _skipped(test: Test) -> bool:
    return math.isnan(test.pvalue)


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


def _key(result: Result) -> Iterator[str]:
    """How to read the table."""
    context = result._context
    yield f"A * marks a null rejected at the {words.percent(context['alpha'])} level."
    yield differences(context)
    tests = {test.null: test for test in result if not _skipped(test)}
    shared = [*context["compared"], *filter(None, [context["names"].get("exposure")])]
    if 0 < len(shared) <= 3 and tests.keys() - {"average"}:
        yield f"Subgroups are defined by {words.joined(shared)}."
    pairs = [pair for pair in SIGN_OF.items() if tests.keys() >= set(pair)]
    pairs = [(a, b) for a, b in pairs if tests[a].reject != tests[b].reject]
    if pairs and context["two_values"]:
        same = ", and ".join(f"{first} is the same null as {second}" for first, second in pairs)
        yield f"With a binary outcome, {same}; their tests differ here."
    drawn = [test for test in tests.values() if context["laws"][test.null]["draws"]]
    if drawn:
        methods = words.joined(list(dict.fromkeys(test.method for test in drawn)))
        seed = "" if context["seed"] is None else f" (seed {context['seed']})"
        yield f"The {methods} p-values come from {context['n_boot']:,} random draws{seed}."
    forms = {test.details.get("form") for test in drawn} - {None}
    if "Wald" in forms:
        yield (
            "A series Wald statistic is not the one that was resampled, so its p-value is not "
            "the chi-squared one."
        )
    elif forms:
        yield "A series statistic is the strongest pattern's; its p-value allows for the search."


# For each target: without an instrument, and with one.
_WHOM = {
    "all": ("", "compliers"),
    "treated": ("the treated", "treated compliers"),
    "overlap": ("those who could be in either arm", "compliers who could be in either arm"),
}


def whom(context: Mapping[str, Any]) -> str:
    """Whose effect is estimated; empty for everyone."""
    return _WHOM[context["target"]]["instrument" in context["names"]]


def unit_noun(result: Result) -> str:
    return "clusters" if result.n_clusters else "rows"


def arm_rows(result: Result) -> list[int]:
    """The treated and the control rows behind the average effect."""
    means = result._followups.available(["means"]).get("means", {})
    return list(means.get("rows", [result.n_treated, result.n_control]))


def dropped(context: Mapping[str, Any]) -> str:
    return "; ".join(f"{n:,} {why}" for n, why in context["dropped"])


def effect_name(context: Mapping[str, Any]) -> str:
    names = context["names"]
    among = whom(context) and f" among {whom(context)}"
    usual = context["labels"] in (["1", "0"], ["1.0", "0.0"], ["True", "False"])
    arms = "" if usual else " ({} vs {})".format(*context["labels"])
    return f"effect of {names['treatment']}{arms} on {names['outcome']}{among}"


def differences(context: Mapping[str, Any]) -> str:
    """What an effect is, as a sentence."""
    if censoring(context):
        return survival_differences(context)
    if panel_of(context):
        return panel_differences(context)
    if context["two_values"] == [0, 1]:
        return (
            "Effects are differences in probability, treated minus control: 0.01 is one "
            "percentage point."
        )
    return f"Effects are differences in mean {context['names']['outcome']}, treated minus control."


def design_facts(result: Result) -> Iterator[Fact]:
    context = result._context
    names, (treated, control) = context["names"], context["labels"]
    better = f" ({context['better']} is better)" if context["better"] else ""
    timed = censoring(context)
    yield from survival_outcome(context) if timed else [("Outcome", names["outcome"] + better)]
    yield "Treatment", f"{names['treatment']} (treated: {treated}, control: {control})"
    if context["compared"] == context["covariates"]:
        yield "Covariates", words.few(context["covariates"]) or "none"
    else:
        others = [name for name in context["covariates"] if name not in context["compared"]]
        yield "Compared over", words.few(context["compared"]) or "nothing: the whole population"
        yield "Adjusted for", words.few(others) or "the same covariates"
    if "strata" in names:
        count = not panel_of(context) and context.get("n_strata")
        yield "Strata", names["strata"] + (f" ({count:,} strata)" if count else "")
    if "cluster" in names:
        yield "Clusters", f"{names['cluster']} ({result.n_clusters:,} clusters)"
    if "exposure" in names:
        levels = context["exposure_levels"]
        kind = f"{len(levels)} levels" if levels else "numeric"
        yield "Exposure", f"{names['exposure']} ({kind})"
    if context["first_stage"]:
        yield "Instrument", _instrument(names["instrument"], *context["first_stage"])
    if "weights" in names:
        yield "Weights", f"{names['weights']} (sampling weights, not frequency counts)"
    if known := names.get("propensity", context["propensity"]):
        yield "Propensity", f"known: {known if isinstance(known, str) else format(known, 'g')}"
    arms = f"{result.n_treated:,} treated, {result.n_control:,} control"
    rows = [("Sample", f"{result.nobs:,} rows: {arms}")]
    yield from panel_design(result) if panel_of(context) else rows
    yield "Rows dropped", dropped(context) or "none"
    yield from follow_up(result) if timed else ()


def _instrument(name: str, moved: float, error: float) -> str:
    strength = f", F = {(moved / error) ** 2:,.1f}" if error > 1e-9 else ""
    return (
        f"{name} (first stage: raises take-up by {moved:.3f}{strength}); effects are on "
        "compliers, whose treatment it changes"
    )


def means_are_adjusted(result: Result) -> bool:
    context = result._context
    for_any = context["covariates"] or context["names"].keys() & _ADJUSTED_FOR
    return context["estimator"] == "doubly robust" and bool(for_any)


def _effect_facts(result: Result) -> Iterator[Fact]:
    """The lines that a stored result lacks, or the data cannot give, are left out."""
    context, ate = result._context, result.ate
    found, alpha = result._followups.available(["means", "spillovers"]), context["alpha"]
    robust, means = context["estimator"] == "doubly robust", found.get("means")
    level, effect = survival_labels(context) or ("Mean outcome", "Average effect")
    if means:
        treated, control = (words.like(means[k][0], ate.std_error) for k in ("treated", "control"))
        adjusted = means_are_adjusted(result)
        kind = f", among {whom(context)}" if whom(context) else " (adjusted)" * adjusted
        levels = level, f"{treated} with treatment, {control} without{kind}"
        yield panel_means(treated, control) if panel_of(context) else levels
    more = f"; standard error {words.like(ate.std_error, ate.std_error)}"
    more += "" if robust else f"; {context['estimator']}"
    on = whom(context) and f" on {whom(context)}"
    estimate = words.like(ate.estimate, ate.std_error)
    interval = f"{words.percent(1 - alpha)} interval {words.span(ate, ate.std_error)}"
    yield effect, f"{estimate}{on} ({interval}{more})"
    if log := result._logarithm():
        yield "Ratio", f"of geometric means of {log.of}: {words.with_interval(result.ratio, alpha)}"
    elif means and result.ratio and not context.get("looks_logged"):
        label = "Risk ratio" if context["two_values"] == [0, 1] else "Ratio of means"
        yield label, words.with_interval(result.ratio, alpha)
    yield from at_horizon(result)
    if panel_of(context):
        yield panel_placebo(result)
    if "spillovers" in found:
        yield "Spillovers", _spillovers(result.spillovers(), alpha)


def _spillovers(table: pd.DataFrame, alpha: float) -> str:
    """Each arm's widest contrast."""
    last = table.dropna(subset="estimate").groupby("arm", sort=False).tail(1)
    parts, named = [], None
    for row in last.itertuples():
        contrast = "" if row.contrast == named else f"mean outcome, {row.contrast}: "
        parts.append(f"{contrast}{row.arm} {words.with_interval(row, alpha)}")
        named = row.contrast
    rest = [f"spillovers() has all {len(table)} contrasts"] * (len(table) > len(last))
    return "; ".join(parts + rest)
