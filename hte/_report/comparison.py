"""A comparison in words: what its results share, the table, the verdict and the notes.

The verdict follows the adjusted p-values. What several results say is said once.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import pandas as pd

from hte._errors import Dropped
from hte._input.rows import OTHER_ARMS
from hte._report import words
from hte._report.claims import claim, is_implied, place_found, side_of
from hte._report.formats import Document
from hte._report.record import Context, Fact, Record, Wording
from hte._report.summary import means_are_adjusted, setting_facts, statistic_cell, summary_notes

ADJUSTED = {"holm": "by Holm's rule", "bonferroni": "by Bonferroni's rule"}
_OWN_UNITS = "Each effect is in its own outcome's units."
MOST_KINDS = 4  # of differing facts that are spelt out
MOST_LOCATED = 2  # results whose pattern is spelt out
_NOT_SHOWN = {
    "average": "an effect on average",
    "constant": "that the effect differs between subgroups",
}
_FIGURE = re.compile(r"(?<![\w.])-?\d+([,.]\d+)*(?!\w)")


@dataclass(frozen=True, eq=False)
class ComparisonRecord:
    """What the report reads of a `Comparison`."""

    results: dict[str, Record | str]  # by label; or the reason why there is none
    adjust: str | None
    contrasts: str | None  # "control" or "pairs", if the results are of one study's arms

    @property
    def tested(self) -> dict[str, Record]:
        return {label: each for label, each in self.results.items() if isinstance(each, Record)}

    @property
    def alpha(self) -> float:
        return next(iter(self.tested.values())).context.alpha

    @property
    def wordings(self) -> list[Wording]:
        return [record.context.wording for record in self.tested.values()]


def _agreed(phrases: Iterable[str], otherwise: str) -> str:
    """The phrase that all the results use, if there is one."""
    first, *others = set(phrases)
    return otherwise if others else first


def comparison_document(comparison: ComparisonRecord, table: pd.DataFrame) -> Document:
    """`table` is the comparison's tidy one."""
    alpha, tested = comparison.alpha, comparison.tested
    located = _rejected(table, "constant")[:MOST_LOCATED]
    for label, record in tested.items():  # so that each result's estimates share their passes
        record.followups.available(["means", *["where constant"] * (label in located)])
    nulls = list(dict.fromkeys(table["null"]))
    adjusted = table.set_index(["label", "null"])["pvalue_adjusted"]
    counted = _agreed((each.rows for each in comparison.wordings), "rows").capitalize()
    header = ["Result", counted, "Treated", "Control", "Effect"]
    header += [f"{words.percent(1 - alpha)} interval", *nulls]
    rows = []
    for label in comparison.results:
        if label not in tested:
            rows.append([label, *["n/a"] * (len(header) - 1)])
            continue
        record, (sizes, errors) = tested[label], _sizes(tested[label])
        statistics = [_statistic(record, null) for null in nulls]
        pvalues = [
            words.pvalue_cell(adjusted.get((label, null), math.nan), alpha) for null in nulls
        ]
        rows += [[label, *sizes, *statistics], ["", *errors, *pvalues]]
    facts = [("Effect", "; ".join(_effect_names(comparison))), *_shared_facts(tested)]
    return Document(
        "Treatment effect tests compared",
        [*facts, *_nulls(tested, nulls)],
        header,
        rows,
        len(header) - 1,
        [" ".join(_key(comparison)), *_verdict(comparison, table)],
        comparison_notes(comparison),
        seam=len(header) - len(nulls),
    )


def _sizes(record: Record) -> tuple[list[str], list[str]]:
    """A result's two lines, up to its tests. An old stored one has no means."""
    ate, error = record.ate, record.ate.std_error
    found = record.followups.available(["means"]).get("means")
    means = [words.like(found[arm][0], error) if found else "n/a" for arm in ("treated", "control")]
    first = [f"{record.nobs:,}", *means, words.like(ate.estimate, error), words.span(ate, error)]
    return first, ["", "", "", f"({words.like(error, error)})", ""]


def _statistic(record: Record, null: str) -> str:
    """With its degrees of freedom only where the p-value comes from them."""
    law = record.null_distributions.get(null)
    if law is None:
        return "n/a"
    return words.statistic(record[null].statistic) if law["draws"] else statistic_cell(record[null])


def _effect_names(comparison: ComparisonRecord) -> list[str]:
    """What the results estimate: one phrase if the labels tell the rest, or else one each."""
    contexts = {label: record.context for label, record in comparison.tested.items()}
    outcomes = list(dict.fromkeys(c.names["outcome"] for c in contexts.values()))
    labelled = all(label.startswith(c.names["outcome"]) for label, c in contexts.items())
    listed = words.joined(outcomes) if len(outcomes) <= 3 else f"each of {len(outcomes)} outcomes"

    def general(context: Context) -> str:
        arms = {
            "control": ["each other arm", context.labels[1]],
            "pairs": ["a pair's first arm", "its second"],
            None: context.labels,
        }[comparison.contrasts]
        names = context.names | ({"outcome": listed} if labelled else {})
        return replace(context, labels=arms, names=names).effect_name

    if len(names := set(map(general, contexts.values()))) == 1:
        return list(names)
    return [f"{label}: {c.effect_name}" for label, c in contexts.items()]


def shared_effect_label(comparison: ComparisonRecord) -> str:
    """For an axis, which has room for one phrase only."""
    name, *others = _effect_names(comparison)
    return "Effect" if others else words.capitalised(name)


def own_units(comparison: ComparisonRecord) -> list[str]:
    """A caution for a plot of several outcomes."""
    outcomes = {record.context.names["outcome"] for record in comparison.tested.values()}
    return [_OWN_UNITS] * (len(outcomes) > 1)


def _shared_facts(records: Mapping[str, Record]) -> Iterator[tuple[str, str]]:
    """The facts of the results' own summaries, each once."""
    facts: dict[str, dict[str, Fact]] = {}
    for label, record in records.items():
        for fact in setting_facts(record):
            if fact.only_in != "summary":
                facts.setdefault(fact.label, {})[label] = fact
    design, *others = {record.context.design for record in records.values()}
    pooled = {} if others else design.pooled_facts(records.values())
    for name, of_each in facts.items():
        yield name, pooled.get(name) or _once(of_each, len(records))
    yield "Rows dropped", _dropped(records)


def _dropped(records: Mapping[str, Record]) -> str:
    """Each loss once. Its split by arm is left out, so that the contrasts of one outcome agree."""
    kinds: dict[Dropped, list[str]] = {}
    totals = dict.fromkeys(records, 0)
    for label, record in records.items():
        for lost in record.context.dropped:
            if lost.reason != OTHER_ARMS:
                kinds.setdefault(lost._replace(by_arm=""), []).append(label)
                totals[label] += lost.rows
    if len(kinds) > MOST_KINDS:
        least, most = min(totals.values()), max(totals.values())
        return f"from {least:,} to {most:,}; each result's own summary says why"
    said = [
        words.dropped([lost])
        if len(labels) == len(records)
        else f"{lost.rows:,} {lost.reason} for {words.quoted(labels)}"
        for lost, labels in kinds.items()
    ]
    return "; ".join(said) or "none"


def _once(facts: Mapping[str, Fact], n_results: int) -> str:
    """One text for all the results if that is true, and else each with its labels."""
    kinds = _by_text((label, fact.in_full) for label, fact in facts.items())
    if len(facts) == n_results:
        if len(kinds) == 1:
            return next(iter(kinds))
        uncounted = {fact.text for fact in facts.values()}
        if len(uncounted) == 1:
            return uncounted.pop()
    if len(kinds) > MOST_KINDS:
        return "differs between the results; each one's own summary says"
    return " ".join(f"For {words.quoted(labels)}: {text}." for text, labels in kinds.items())


def _nulls(records: Mapping[str, Record], nulls: list[str]) -> Iterator[tuple[str, str]]:
    for null in nulls:
        tests = [record[null] for record in records.values() if null in record]
        meanings = dict.fromkeys(f"{test.hypothesis} ({test.method})" for test in tests)
        yield f"Null: {null}", "; or ".join(meanings)


def _key(comparison: ComparisonRecord) -> Iterator[str]:
    """How to read the table."""
    records = list(comparison.tested.values())
    wordings = comparison.wordings
    yield _agreed((each.differences for each in wordings), _OWN_UNITS)
    asides = "".join(dict.fromkeys(each.compared_aside for each in wordings))
    means = _agreed((each.compared_means for each in wordings), f"means{asides}")
    if any(record.context.whom for record in records):
        means += " with and without treatment, among those whom the effect is about"
    elif any(map(means_are_adjusted, records)):
        means += ", adjusted within each contrast" if comparison.contrasts else ", adjusted"
    yield f"Treated and Control are the {means}."
    yield "Under each effect is its standard error, and under each statistic its p-value."
    how = "Neither the p-values nor the intervals are adjusted"
    if comparison.adjust:
        rule = ADJUSTED[comparison.adjust]
        how = f"The p-values are adjusted {rule} within each column, and the intervals are not"
    yield f"{how}; * marks rejection at the {words.percent(comparison.alpha)} level."


# The verdict.


def _verdict(comparison: ComparisonRecord, table: pd.DataFrame) -> list[str]:
    """`table` is the comparison's tidy one. The average comes first, then variation, the rest."""
    table = table.dropna(subset="pvalue")
    average = [*_found(comparison, table, "average"), *_not_shown(comparison, table, "average")]
    average += _caution(comparison, table)
    varies = [*_found(comparison, table, "constant"), *_patterns(comparison, table)]
    varies += _not_shown(comparison, table, "constant")
    others = [null for null in dict.fromkeys(table["null"]) if null not in _NOT_SHOWN]
    rest = [sentence for null in others for sentence in _found(comparison, table, null)]
    if kept := [null for null in others if not _rejected(table, null)]:
        rest.append(f"No result rejects {words.joined(kept, 'or')}.")
    if not table["reject"].all():
        rest.append("A null that is not rejected has not been shown to hold.")
    rest += _assumptions(comparison, table)
    groups = [average, varies, rest] if _rejected(table, "constant") else [average + varies + rest]
    return [" ".join(group) for group in groups if group]


def _assumptions(comparison: ComparisonRecord, table: pd.DataFrame) -> Iterator[str]:
    """A design's own assumption takes the place of the caution about confounding."""
    contexts = {label: record.context for label, record in comparison.tested.items()}
    assumed = _by_text((label, c.wording.compared_assumption) for label, c in contexts.items())
    rejecting = set(table["label"][table["reject"]]).intersection(assumed.pop("", []))
    if any(contexts[label].observational for label in rejecting):
        yield "Unless assignment was random, confounding could give the same findings."
    for assumption, labels in assumed.items():
        whose = f" for {words.quoted(labels)}" * (len(labels) < len(contexts))
        yield assumption.format(whose=whose)


def _rejected(table: pd.DataFrame, null: str) -> list[str]:
    return list(table["label"][table["reject"] & (table["null"] == null)])


def _found(comparison: ComparisonRecord, table: pd.DataFrame, null: str) -> Iterator[str]:
    """The findings of one column, with the results that share one in a single sentence."""
    found = _rejected(table, null)
    rejections = table[table["reject"]].groupby("label")["null"]
    new = [label for label in found if not is_implied(null, list(rejections.get_group(label)))]
    claims = [(label, _finding(comparison, comparison.tested[label], null)) for label in new]
    for finding, labels in _by_text(claims).items():
        yield f"For {words.quoted(labels)}, there is evidence that {finding}."


def _not_shown(comparison: ComparisonRecord, table: pd.DataFrame, null: str) -> Iterator[str]:
    silent = list(table["label"][~table["reject"] & (table["null"] == null)])
    if len(silent) == len(comparison.results) > 1:
        yield f"In none of the results do the data show {_NOT_SHOWN[null]}."
    elif silent:
        yield f"For {words.quoted(silent)}, the data do not show {_NOT_SHOWN[null]}."


def _finding(comparison: ComparisonRecord, record: Record, null: str) -> str:
    context, side = record.context, side_of(record, null)
    finding = claim(context, null, side).brief
    if not (side and context.better):
        return finding
    good = (side > 0) == (context.better == "higher")
    if comparison.contrasts == "pairs":  # neither arm need be a control
        return f"{finding}, which favours the {'first' if good else 'second'} arm"
    return f"{finding}, which is {'a benefit' if good else 'harmful'}"


def _caution(comparison: ComparisonRecord, table: pd.DataFrame) -> Iterator[str]:
    """The difference between a rejection and none is not itself a finding."""
    mixed = table["reject"][table["null"] == "average"].nunique() > 1
    if mixed and comparison.contrasts == "control":
        yield 'Whether the arms differ from each other is tested by contrasts="pairs".'


def _patterns(comparison: ComparisonRecord, table: pd.DataFrame) -> Iterator[str]:
    varying = _rejected(table, "constant")
    for label in varying[:MOST_LOCATED]:
        record = comparison.tested[label]
        if text := " ".join(place_found(record, record["constant"])):
            yield f'For "{label}", {text[0].lower()}{text[1:]}'
    if varying[MOST_LOCATED:]:
        yield "The others' own summaries give their patterns."
    cautions = (comparison.tested[label].context.wording.if_varies for label in varying)
    yield from dict.fromkeys(filter(None, cautions))


# The notes.


def comparison_notes(comparison: ComparisonRecord) -> list[str]:
    """What is listed under the verdict, warnings included."""
    own = [(label, n) for label, each in comparison.tested.items() for n in summary_notes(each)]
    return [
        *_own_warnings(comparison),
        *_populations(comparison),
        *_merged_notes(own, len(comparison.tested)),
    ]


def comparison_warnings(comparison: ComparisonRecord) -> list[str]:
    """Those of the notes that the call also issues as warnings."""
    tested = comparison.tested
    own = [(label, w.text) for label, record in tested.items() for w in record.context.warnings]
    return [*_own_warnings(comparison), *_merged_notes(own, len(comparison.tested))]


def _by_text(texts: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """From pairs of a label and a text, each text's labels."""
    labels: dict[str, list[str]] = {}
    for label, text in texts:
        labels.setdefault(text, []).append(label)
    return labels


def _merged_notes(texts: Iterable[tuple[str, str]], n_results: int) -> Iterator[str]:
    """Of texts that differ only in their figures, the first stands for the rest."""
    labels = _by_text(texts)
    for first, *alike in _by_text((text, _FIGURE.sub("#", text)) for text in labels).values():
        others = [label for text in alike for label in labels[text] if label not in labels[first]]
        if len(others) < sum(len(labels[text]) for text in alike):  # one result says two of them
            yield from (_labelled(text, labels[text], n_results) for text in (first, *alike))
            continue
        likewise = f" Likewise, with other figures, for {words.quoted(others)}." if others else ""
        yield _labelled(first, labels[first], n_results) + likewise


def _labelled(text: str, labels: list[str], n_results: int) -> str:
    return text if len(labels) == n_results else f"For {words.quoted(labels)}: {text}"


def _own_warnings(comparison: ComparisonRecord) -> Iterator[str]:
    reasons = [(label, why) for label, why in comparison.results.items() if isinstance(why, str)]
    for reason, labels in _by_text(reasons).items():
        yield f"Not tested: {words.quoted(labels)}. {reason}"
    if not comparison.adjust:
        return
    records, alpha = comparison.tested.values(), comparison.alpha
    family = Counter(null for record in records for null in record.null_distributions)
    out_of_reach = [
        family[null]
        for record in records
        for null, law in record.null_distributions.items()
        if law["draws"] and family[null] > 1 and family[null] / (record.context.n_boot + 1) > alpha
    ]
    if count := max(out_of_reach, default=0):
        yield (
            f"After adjusting for {count} results, a resampled p-value may be unable to reach "
            f"{alpha:g}. Rerun them with n_boot={round(10 * count / alpha)}."
        )


def _populations(comparison: ComparisonRecord) -> Iterator[str]:
    """Contrasts are about different people if the arms hold different people."""
    tested = comparison.tested
    uneven = [label for label, record in tested.items() if record.context.observational]
    if uneven and comparison.contrasts and len(tested) > 1:
        whose = "treated arm" if tested[uneven[0]].context.target == "treated" else "two arms"
        where = f" in {words.quoted(uneven)}" * (len(uneven) < len(tested))
        yield (
            f"The covariates predict the arm{where}. Each contrast is about the people in its "
            f"{whose}, so two effects can differ because their people do, and not only because "
            "the treatments do."
        )
