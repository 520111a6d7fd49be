"""A result in words: what was compared, the effect's size, the tests, what follows, notes."""

import math
from collections.abc import Iterator

import pandas as pd

from hte._report import words
from hte._report.claims import SIGN_OF, conclusions
from hte._report.formats import Document
from hte._report.record import Fact, Record, Test

_ADJUSTED_FOR = {"strata", "exposure", "propensity"}  # besides any covariates


def summary_document(record: Record) -> Document:
    """What a result prints: its facts, a row a test, a key, the conclusions and the notes."""
    needs = [f"where {test.null}" for test in record if test.reject and test.null != "zero"]
    needs += ["slopes"] * ("constant" in record and not record["constant"].reject)
    record.followups.available(["means", *needs])  # all in the same passes
    facts = [*setting_facts(record), *_effect_facts(record)]
    return Document(
        "Treatment effect tests",
        [(fact.label, fact.in_full) for fact in facts if fact.only_in != "comparison"],
        ["Null hypothesis", "Method", "Statistic", "p-value"],
        [_row(test, record.context.alpha) for test in record],
        2,
        [" ".join(_key(record)), *conclusions(record)],
        summary_notes(record),
    )


def summary_notes(record: Record) -> list[str]:
    """The tests that were skipped, the result's own notes, and a Dask input that was lost."""
    untested = [f"{t.null} was not tested: {t.details['reason']}." for t in record if _skipped(t)]
    return [
        *untested,
        *(note.text for note in record.notes),
        *filter(None, [record.followups.unread]),
    ]


def _skipped(test: Test) -> bool:
    return math.isnan(test.pvalue)


def statistic_cell(test: Test) -> str:
    if _skipped(test):
        return "n/a"
    return words.statistic(test.statistic) + (
        f" ({test.df} df)" if isinstance(test.df, int) else ""
    )


def _row(test: Test, alpha: float) -> list[str]:
    name = f"{test.null}: {test.hypothesis}"
    return [name, test.method, statistic_cell(test), words.pvalue_cell(test.pvalue, alpha)]


def _key(record: Record) -> Iterator[str]:
    """How to read the table."""
    context = record.context
    yield f"A * marks a null rejected at the {words.percent(context.alpha)} level."
    yield context.wording.differences
    tests = {test.null: test for test in record if not _skipped(test)}
    shared = [*context.compared, *filter(None, [context.names.get("exposure")])]
    if 0 < len(shared) <= 3 and tests.keys() - {"average"}:
        yield f"Subgroups are defined by {words.joined(shared)}."
    pairs = [pair for pair in SIGN_OF.items() if tests.keys() >= set(pair)]
    pairs = [(a, b) for a, b in pairs if tests[a].reject != tests[b].reject]
    if pairs and context.two_values:
        same = ", and ".join(f"{first} is the same null as {second}" for first, second in pairs)
        yield f"With a binary outcome, {same}; their tests differ here."
    drawn = [test for test in tests.values() if record.null_distributions[test.null]["draws"]]
    if drawn:
        methods = words.joined(list(dict.fromkeys(test.method for test in drawn)))
        seed = "" if context.seed is None else f" (seed {context.seed})"
        yield f"The {methods} p-values come from {context.n_boot:,} random draws{seed}."
    forms = {test.details.get("form") for test in drawn} - {None}
    if "Wald" in forms:
        yield (
            "A series Wald statistic is not the one that was resampled, so its p-value is not "
            "the chi-squared one."
        )
    elif forms:
        yield "A series statistic is the strongest pattern's; its p-value allows for the search."


# The lines above the table.


def setting_facts(record: Record) -> Iterator[Fact]:
    """What was compared, and in which rows."""
    context, names = record.context, record.context.names
    yield from context.design.outcome_facts(record)
    arms = "(treated: {}, control: {})".format(*context.labels)
    yield Fact("Treatment", f"{names['treatment']} {arms}", only_in="summary")
    if context.compared == context.covariates:
        yield Fact("Covariates", words.few(context.covariates) or "none")
    else:
        others = [name for name in context.covariates if name not in context.compared]
        yield Fact("Compared over", words.few(context.compared) or "nothing: the whole population")
        yield Fact("Adjusted for", words.few(others) or "the same covariates")
    if "strata" in names:
        tally = f"{context.n_strata:,} strata" if context.n_strata else ""
        yield Fact("Strata", names["strata"], tally)
    if "cluster" in names:
        yield Fact("Clusters", names["cluster"], f"{record.n_clusters:,} clusters")
    if levels := context.exposure_levels:
        yield Fact("Exposure", names["exposure"], f"{len(levels)} levels")
    elif "exposure" in names:
        yield Fact("Exposure", f"{names['exposure']} (numeric)")
    if context.first_stage:
        yield Fact("Instrument", _instrument(names["instrument"], *context.first_stage))
    if "weights" in names:
        yield Fact("Weights", f"{names['weights']} (sampling weights, not frequency counts)")
    if known := names.get("propensity", context.propensity):
        shown = known if isinstance(known, str) else format(known, "g")
        yield Fact("Propensity", f"known: {shown}")
    yield from context.design.sample_facts(record)


def _instrument(name: str, moved: float, error: float) -> str:
    strength = f", F = {(moved / error) ** 2:,.1f}" if error > 1e-9 else ""
    return (
        f"{name} (first stage: raises take-up by {moved:.3f}{strength}); effects are on "
        "compliers, whose treatment it changes"
    )


def means_are_adjusted(record: Record) -> bool:
    context = record.context
    for_any = context.covariates or context.names.keys() & _ADJUSTED_FOR
    return context.doubly_robust and bool(for_any)


def _effect_facts(record: Record) -> Iterator[Fact]:
    """How large the effect is. Lines that the result cannot give are left out."""
    context, ate = record.context, record.ate
    found, alpha = record.followups.available(["means", "spillovers"]), context.alpha
    wording, means = context.wording, found.get("means")
    if means:
        treated, control = (words.like(means[k][0], ate.std_error) for k in ("treated", "control"))
        adjusted = means_are_adjusted(record)
        kind = f", among {context.whom}" if context.whom else " (adjusted)" * adjusted
        levels = wording.means.format(treated=treated, control=control, whose=kind)
        yield Fact(wording.means_label, levels)
    more = f"; standard error {words.like(ate.std_error, ate.std_error)}"
    more += "" if context.doubly_robust else f"; {context.estimator}"
    on = context.whom and f" on {context.whom}"
    estimate = words.like(ate.estimate, ate.std_error)
    interval = f"{words.percent(1 - alpha)} interval {words.span(ate, ate.std_error)}"
    yield Fact(wording.effect_label, f"{estimate}{on} ({interval}{more})")
    if log := record.context.logarithm:
        ratio = words.with_interval(record.ratio, alpha)
        yield Fact("Ratio", f"of geometric means of {log.of}: {ratio}")
    elif means and record.ratio and not context.looks_logged:
        label = "Risk ratio" if context.binary else "Ratio of means"
        yield Fact(label, words.with_interval(record.ratio, alpha))
    yield from context.design.effect_facts(record)
    if "spillovers" in found:
        yield Fact("Spillovers", _spillovers(record.spillovers(), alpha))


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
