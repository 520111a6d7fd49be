"""A result in words: the answer, the questions that were tested, the sample, a key and notes."""

import math
from collections.abc import Iterator

from hte._errors import Note
from hte._report import words
from hte._report.claims import SIGN_OF, answer, claim, has_subgroups, implied_by, located
from hte._report.formats import Document, Table
from hte._report.record import Fact, Record, Test

LEADING = ("few rows",)  # the codes of the notes that are printed before the answer
LONGEST_LABEL = 16  # of a fact
_SEARCHES = ("series", "scan")
_DEFAULTS = ("doubly robust", "regression", *_SEARCHES)
_ADJUSTED_FOR = {"strata", "exposure", "propensity"}  # besides any covariates


def summary_document(record: Record, statistics: bool = False) -> Document:
    """What a result prints. With `statistics`, each test's method and statistic too."""
    needs = [f"where {test.null}" for test in record if test.reject and test.null != "zero"]
    needs += ["slopes"] * ("constant" in record and not record["constant"].reject)
    record.followups.available(["means", "spillovers", *needs])  # all in the same passes
    facts = [*setting_facts(record), *_effect_facts(record, statistics)]
    notes = summary_notes(record)
    return Document(
        title=words.capitalised(record.context.effect_name),
        cautions=[note.text for note in notes if note.code in LEADING],
        answer=answer(record),
        tables=[_questions(record, statistics)],
        facts=[(fact.label, fact.in_full) for fact in facts if fact.only_in != "comparison"],
        key=list(_key(record, statistics)),
        notes=[note.text for note in notes if note.code not in LEADING],
    )


def summary_notes(record: Record) -> list[Note]:
    """The tests that were skipped, the result's own notes, and a Dask input that was lost."""
    untested = [
        Note(f"untested {test.null}", f"{test.null} was not tested: {test.details['reason']}.")
        for test in record
        if _skipped(test)
    ]
    unread = record.followups.unread
    return [*untested, *record.notes, *([Note("unread", unread)] if unread else [])]


def _skipped(test: Test) -> bool:
    return math.isnan(test.pvalue)


def is_published(test: Test) -> bool:
    """A paper's own test prints its statistic, since that is what the paper reports."""
    return test.method not in _DEFAULTS


def statistic_cell(test: Test) -> str:
    if _skipped(test):
        return "n/a"
    return words.statistic(test.statistic) + (
        f" ({test.df} df)" if isinstance(test.df, int) else ""
    )


def _questions(record: Record, statistics: bool) -> Table:
    """A row for each test, and for each of the design's own checks."""
    context = record.context
    asked = [(claim(context, test.null).question, test) for test in record]
    asked += context.design.checks(record)
    detailed = statistics or any(map(is_published, record))
    rows = []
    for question, test in asked:
        statistic = statistic_cell(test) if statistics or is_published(test) else ""
        details = [test.method, statistic] * detailed
        rows.append([question, test.null, *details, words.pvalue_cell(test.pvalue, context.alpha)])
    header = ["Question", "Null", *["Method", "Statistic"] * detailed, "p-value"]
    return Table(header, rows, numeric=1 + detailed)


def star_key(alpha: float) -> str:
    return (
        f"* Yes, at the {words.percent(alpha)} level. A large p-value does not show that the "
        "answer is no."
    )


def _key(record: Record, statistics: bool) -> Iterator[str]:
    """How to read the table, and what else could be asked."""
    context = record.context
    yield star_key(context.alpha)
    tests = {test.null: test for test in record if not _skipped(test)}
    drawn = [test for test in tests.values() if record.null_distributions[test.null]["draws"]]
    draws = f"{context.n_boot:,} draws" + f", seed {context.seed}" * (context.seed is not None)
    if has_subgroups(context) and any(test.method in _SEARCHES for test in drawn):
        yield f"P-values allow for the search over subgroups ({draws})."
    elif drawn:
        yield f"Some p-values come from resampling ({draws})."
    forms = {test.details.get("form") for test in drawn} - {None}
    if statistics and forms:
        what = "Wald statistic was not resampled" if "Wald" in forms else "statistic is its best"
        what += "" if "Wald" in forms else " pattern's"
        yield f"A series test's {what}, so its p-value is not the chi-squared one."
    yield from _disagreements(record, tests)
    yield from _hints(record)


def _disagreements(record: Record, tests: dict[str, Test]) -> Iterator[str]:
    """Why one row has a star and another, which it implies, has none."""
    rejected = [null for null, test in tests.items() if test.reject]
    kept = {null: implied_by(record, null, rejected) for null in tests if null not in rejected}
    if missed := [null for null, stronger in kept.items() if stronger]:
        stronger = words.joined(list(dict.fromkeys(kept[null][0] for null in missed)))
        own = "whose own tests miss" if len(missed) > 1 else "whose own test misses"
        yield f"A yes to {stronger} implies a yes to {words.joined(missed)}, {own} it."
    for first, second in SIGN_OF.items():
        if record.context.two_values and first in rejected and kept.get(second) == []:
            yield f"With a binary outcome, {first} asks the same as {second}; their tests differ."


def _hints(record: Record) -> Iterator[str]:
    """Other nulls worth asking for. They stay out of the answer, since they hold code."""
    context = record.context
    if any(map(is_published, record)):  # whose method tests neither
        return
    unasked = {"proportional", "spillover"} - {test.null for test in record}
    unasked -= set(context.design.refused_nulls)
    varies = "constant" in record and record["constant"].reject
    if varies and "proportional" in unasked and _has_percents(record):
        yield 'To ask whether the effect also differs in percent, use null="proportional".'
    depends = "exposure" in record and record["exposure"].reject  # which says more
    known = "spillover" in unasked and not depends and record.followups.available(["spillovers"])
    if known and (record.spillovers()["pvalue"] <= context.alpha).any():
        yield 'A spillover stands out; null="spillover" tests them all together.'


def _has_percents(record: Record) -> bool:
    """Effects of opposite signs plainly differ in percent, and a logarithm's already are."""
    sides, context = located(record, "constant"), record.context
    opposed = sides is not None and sides["estimate"].min() < 0 < sides["estimate"].max()
    logged = context.is_logged or context.looks_logged
    return context.never_negative and not (logged or opposed or context.wording.no_ratio)


# The lines under the table.


def setting_facts(record: Record) -> Iterator[Fact]:
    """Which rows were compared, and how."""
    context = record.context
    names = {role: context.label(name) for role, name in context.names.items()}
    yield from context.design.sample_facts(record)
    yield from context.design.outcome_facts(record)
    if "strata" in names:
        tally = f"{context.n_strata:,} strata" if context.n_strata else ""
        yield Fact("Strata", context.vocabulary.within(context.names["strata"]), tally)
    if "cluster" in names:
        yield Fact("Clusters", names["cluster"], f"{record.n_clusters:,} clusters")
    if "exposure" in names:
        levels = context.exposure_levels
        yield Fact("Exposure", names["exposure"], f"{len(levels)} levels" if levels else "numeric")
    if context.first_stage:
        yield Fact("Instrument", _instrument(record, names["instrument"], *context.first_stage))
    if "weights" in names:
        yield Fact("Weights", f"{names['weights']} (sampling weights, not frequency counts)")
    if known := names.get("propensity", context.propensity):
        shown = known if isinstance(known, str) else format(known, "g")
        yield Fact("Propensity", f"known: {shown}")
    if context.compared != context.covariates:
        by = context.compared and f"by {context.listed(context.compared)}"
        yield Fact("Subgroups", by or "none: the whole population is compared")
    if context.covariates:
        label = "Adjusted for" if context.doubly_robust else "Covariates"
        only_in = "comparison" if _means_name_the_covariates(record) else ""
        yield Fact(label, context.listed(context.covariates), only_in=only_in)


def _instrument(record: Record, name: str, moved: float, error: float) -> str:
    f = (moved / error) ** 2 if error > 1e-9 else math.inf
    strength = f" (first-stage F = {f:,.{int(f < 100)}f})" * math.isfinite(f)
    if not record.context.wording.has_arms:
        return f"{name}{strength}"
    return (
        f"{name} raises take-up by {words.like(moved, min(0.1, abs(moved)))}{strength}; compliers "
        "are those whose treatment it changes"
    )


def means_are_adjusted(record: Record) -> bool:
    context = record.context
    for_any = context.covariates or context.names.keys() & _ADJUSTED_FOR
    return context.doubly_robust and bool(for_any)


def arm_means(record: Record) -> dict[str, str]:
    """The "treated" and the "control" mean as they are printed, if the result has them."""
    wording = record.context.wording
    found = wording.has_arms and wording.means and record.followups.available(["means"])
    arms = ("treated", "control") if found else ()
    return {arm: record.number(record.followups.get("means")[arm][0]) for arm in arms}


def _means_name_the_covariates(record: Record) -> bool:
    """A short list saves a line by ending that of the means."""
    context = record.context
    short = context.doubly_robust and len(context.listed(context.covariates)) <= LONGEST_LABEL
    return bool(short and not context.whom and "{whose}" in context.wording.means) and bool(
        context.covariates and arm_means(record)
    )


def _effect_facts(record: Record, statistics: bool) -> Iterator[Fact]:
    """The means behind the average effect. Lines that the result cannot give are left out."""
    context, wording, means = record.context, record.context.wording, arm_means(record)
    if means:
        whose = f", among {context.whom}" if context.whom else ", adjusted"
        whose *= bool(context.whom) or means_are_adjusted(record)
        whose += f" for {context.listed(context.covariates)}" * _means_name_the_covariates(record)
        label = "Probability" if context.binary else f"Mean {context.outcome}"
        label = wording.means_label or (label if len(label) <= LONGEST_LABEL else "Mean outcome")
        yield Fact(label, wording.means.format(**means, whose=whose))
    if statistics or not context.doubly_robust:
        size, error = map(record.number, (record.ate.estimate, record.ate.std_error))
        yield Fact(wording.effect_label, f"{size} (standard error {error}; {context.estimator})")
    log = context.logarithm
    if ratio := (log or (means and not context.looks_logged)) and record.ratio:
        size = words.with_interval(ratio, context.alpha, lambda v: words.ratio(v, ratio.std_error))
        if log:
            yield Fact("Ratio", f"{size}, of geometric means of {log.of}")
        else:
            yield Fact("Risk ratio" if context.binary else "Ratio of means", size)
    yield from context.design.effect_facts(record)
    if record.followups.available(["spillovers"]):
        yield Fact("Spillovers", _spillovers(record))


def _spillovers(record: Record) -> str:
    """Each arm's widest contrast."""
    table = record.spillovers(printed=True)
    last = table.dropna(subset="estimate").groupby("arm", sort=False).tail(1)
    parts, named = [], None
    for row in last.itertuples():
        contrast = "" if row.contrast == named else f"{row.contrast}: "
        size = words.with_interval(row, record.context.alpha, record.contrast_number(row))
        parts.append(f"{contrast}{size} in the {row.arm} arm's mean")
        named = row.contrast
    rest = [f"spillovers() has all {len(table)} contrasts"] * (len(table) > len(last))
    return "; ".join(parts + rest)
