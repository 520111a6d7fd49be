"""A comparison in words: the answer, the questions and the effects, the sample, a key and notes.

The answer follows the adjusted p-values. What several results say is said once.
"""

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from hte._errors import DataError, Dropped, Note
from hte._input.rows import OTHER_ARMS
from hte._report import words
from hte._report.claims import average_sentence, claim, finding, implied_by, in_sentences, side_of
from hte._report.formats import Document, Table
from hte._report.record import Context, Fact, Record, Wording
from hte._report.subgroups import Choice
from hte._report.summary import (
    LEADING,
    arm_means,
    is_published,
    means_are_adjusted,
    setting_facts,
    star_key,
    statistic_cell,
    summary_notes,
)
from hte._report.tables import table_document

ADJUSTED = {"holm": "by Holm's rule", "bonferroni": "by Bonferroni's rule"}
_OWN_UNITS = "Each effect is in its own outcome's units."
MOST_KINDS = 4  # of differing facts that are spelt out
MOST_TOLD = 3  # results that each get a sentence, and a column in the table of questions
MOST_LOCATED = 2  # results in a comparison that says where their effects vary
_UNRELATED = ("models", "input", "tests", "stored")  # codes that notes of many kinds share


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

    @cached_property
    def of_one_call(self) -> bool:
        """Whether the labels are the call's own, and so name only outcomes and arms."""
        return all(label == record.context.case for label, record in self.tested.items())

    @cached_property
    def printed(self) -> dict[str, str]:
        """Each label as it is printed: one that the call made is put in the user's words."""
        raw = {label: label for label in self.results}
        if not self.of_one_call:
            return raw
        contexts = {label: record.context for label, record in self.tested.items()}
        outcomes = len({c.outcome for c in contexts.values()}) > 1 or not self.contrasts
        shown = dict(raw)
        for label, c in contexts.items():
            arms = {"control": c.arms[:1], "pairs": [" vs ".join(c.arms)], None: []}[self.contrasts]
            shown[label] = ": ".join([c.outcome] * outcomes + arms)
        return shown if len(set(shown.values())) == len(shown) else raw

    def named(self, labels: Iterable[str]) -> str:
        """Some results, within a sentence."""
        return words.quoted([self.printed[label] for label in labels])


def _agreed(phrases: Iterable[str], otherwise: str) -> str:
    """The phrase that all the results use, if there is one."""
    first, *others = set(phrases)
    return otherwise if others else first


def comparison_document(
    comparison: ComparisonRecord, table: pd.DataFrame, statistics: bool = False
) -> Document:
    """`table` is the comparison's tidy one."""
    located = _located(comparison, table)
    for label, record in comparison.tested.items():  # so that its estimates share their passes
        record.followups.available(["means", *["where constant"] * (label in located)])
    name, *others = _effect_names(comparison)
    facts = [("Effects", "; ".join([name, *others]))] * bool(others)
    tests, asked = _tests(comparison, table, statistics)
    notes = _notes(comparison)
    return Document(
        title="Effects compared" if others else words.capitalised(name),
        cautions=[note.text for note in notes if note.code in LEADING],
        answer=_answer(comparison, table),
        tables=[*tests, _effects(comparison, statistics)],
        facts=[*facts, *_shared_facts(comparison), *asked],
        key=list(_key(comparison)),
        notes=[note.text for note in notes if note.code not in LEADING],
    )


def each_table(comparison: ComparisonRecord, table: str, choice: Choice) -> list[Document]:
    """Each result's own table, or the reason why it has none. If none has one, that is an error."""
    documents, refusals = [], []
    apart = "Nothing in this table is adjusted for the comparison's other results."
    for label, record in comparison.results.items():
        named = comparison.printed[label]
        try:
            if isinstance(record, str):
                raise DataError(f"Not tested. {record}")
            own = table_document(record, table, choice, statistics=False)
        except DataError as reason:
            refusals.append(reason)
            documents.append(Document(named, [str(reason)]))
            continue
        title = own.title if comparison.of_one_call else f"{named}: {own.title}"
        notes = [apart] * (len(comparison.results) > 1)
        documents.append(replace(own, title=title, notes=[*own.notes, *notes]))
    if len(refusals) == len(documents):
        raise refusals[0]
    return documents


def _tests(
    comparison: ComparisonRecord, table: pd.DataFrame, statistics: bool
) -> tuple[list[Table], list[tuple[str, str]]]:
    """The adjusted p-values, and any statistics that are asked for or are a published test's.

    A few results get a column each. Many get a row each, and the questions are then facts.
    """
    tested, labels = comparison.tested, list(comparison.results)
    nulls, names = list(dict.fromkeys(table["null"])), list(comparison.printed.values())
    adjusted = table.set_index(["label", "null"])["pvalue_adjusted"]
    tests = {(label, test.null): test for label, record in tested.items() for test in record}
    shown = {at: test for at, test in tests.items() if statistics or is_published(test)}

    def question(null: str) -> str:
        contexts = (record.context for record in tested.values() if null in record)
        return " Or: ".join(dict.fromkeys(claim(context, null).question for context in contexts))

    def method(null: str) -> str:
        return ", ".join(dict.fromkeys(test.method for test in shown.values() if test.null == null))

    def pvalue(label: str, null: str) -> str:
        return words.pvalue_cell(adjusted.get((label, null), math.nan), comparison.alpha)

    def statistic(label: str, null: str) -> str:
        return statistic_cell(shown[label, null]) if (label, null) in shown else ""

    detailed = [null for null in nulls if method(null)]
    if len(labels) <= MOST_TOLD:
        header, count = [*map(_heading, names)], len(labels)
        asked = [[question(n), n, *(pvalue(label, n) for label in labels)] for n in nulls]
        found = [[n, method(n), *(statistic(label, n) for label in labels)] for n in detailed]
        tables = [Table(["Question", "Null", *header], asked, count)]
        return tables + [Table(["Statistic", "Method", *header], found, count)] * bool(found), []
    pairs = list(zip(labels, names, strict=True))
    asked = [[name, *(pvalue(label, n) for n in nulls)] for label, name in pairs]
    found = [[name, *(statistic(label, n) for n in detailed)] for label, name in pairs]
    header = ["Result", *(f"{null}\n{method(null)}" for null in detailed)]
    tables = [Table(["Result", *nulls], asked, len(nulls), caption="P-values")]
    tables += [Table(header, found, len(detailed), caption="Statistics")] * bool(detailed)
    return tables, [(null, question(null)) for null in nulls]


def _heading(label: str) -> str:
    """Narrow, to leave room for the questions. A pair breaks before its "vs"."""
    tied = label.replace(" vs ", " vs\0")
    lines = textwrap.wrap(tied, 9, break_long_words=False, break_on_hyphens=False)
    return "\n".join(lines).replace("vs\0", "vs ")


def _effects(comparison: ComparisonRecord, statistics: bool) -> Table:
    """A row for each result's means and average effect. An old stored result has no means."""
    wordings, tested = comparison.wordings, comparison.tested
    means = {label: arm_means(record) for label, record in tested.items()}
    arms = ["treated", "control"] * any(means.values())
    own = {each.arm_headings for each in wordings}
    headings = own.pop() if len(own) == 1 else Wording().arm_headings
    header = ["Result", _agreed((each.rows for each in wordings), "rows").capitalize()]
    header += [f"{heading} mean" for heading in headings if arms]
    header += ["Effect", *["SE"] * statistics, f"{words.percent(1 - comparison.alpha)} interval"]
    rows = []
    for label, record in comparison.results.items():
        cells = ["n/a"] * (len(header) - 1)
        if isinstance(record, Record):
            ate, number = record.ate, record.number
            cells = [f"{record.nobs:,}", *(means[label].get(arm, "n/a") for arm in arms)]
            cells += [number(ate.estimate), *[number(ate.std_error)] * statistics]
            cells.append(words.ends(ate, number))
        rows.append([comparison.printed[label], *cells])
    return Table(header, rows, len(header) - 1)


def _effect_names(comparison: ComparisonRecord) -> list[str]:
    """What the results estimate: one phrase if the labels tell the rest, or else one each."""
    contexts = {label: record.context for label, record in comparison.tested.items()}
    outcomes = list(dict.fromkeys(c.outcome for c in contexts.values()))
    listed = words.joined(outcomes) if len(outcomes) <= 3 else f"each of {len(outcomes)} outcomes"
    told = (
        comparison.of_one_call
        or comparison.contrasts
        or all(label in (c.outcome, c.names["outcome"]) for label, c in contexts.items())
    )

    def general(context: Context) -> str:
        arms = {
            "control": ["each other arm", context.labels[1]],
            "pairs": ["a pair's first arm", "its second"],
            None: context.labels,
        }[comparison.contrasts]
        if told and len(outcomes) > 1:
            context = replace(context, wording=Wording(outcome=listed))
            own = context.design.worded(context).wording  # which may name the effect itself
            context = replace(context, wording=replace(own, outcome=listed))
        return replace(context, labels=arms).effect_name

    if len(names := set(map(general, contexts.values()))) == 1:
        return list(names)
    return [f"{comparison.printed[label]}: {c.effect_name}" for label, c in contexts.items()]


def shared_effect_label(comparison: ComparisonRecord) -> str:
    """For an axis, which has room for one phrase only."""
    name, *others = _effect_names(comparison)
    return "Effect" if others else words.capitalised(name)


def own_units(comparison: ComparisonRecord) -> list[str]:
    """A caution for a plot of several outcomes."""
    outcomes = {record.context.outcome for record in comparison.tested.values()}
    return [_OWN_UNITS] * (len(outcomes) > 1)


def _shared_facts(comparison: ComparisonRecord) -> Iterator[tuple[str, str]]:
    """The facts of the results' own summaries, each once."""
    records = {comparison.printed[label]: record for label, record in comparison.tested.items()}
    facts: dict[str, dict[str, Fact]] = {}
    for label, record in records.items():
        for fact in setting_facts(record):
            if fact.only_in != "summary":
                facts.setdefault(fact.label, {})[label] = fact
    design, *others = {record.context.design for record in records.values()}
    pooled = {} if others else design.pooled_facts(records.values())
    for name, of_each in facts.items():
        yield name, pooled.get(name) or _once(of_each, len(records))
    if lost := _dropped(records):
        yield "Dropped", lost


def _dropped(records: Mapping[str, Record]) -> str:
    """Each loss once. Its split by arm is left out, so that the contrasts of one outcome agree."""
    kinds: dict[Dropped, list[str]] = {}
    totals = dict.fromkeys(records, 0)
    for label, record in records.items():
        for lost in record.context.lost:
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
    return "; ".join(said)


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


def _key(comparison: ComparisonRecord) -> Iterator[str]:
    """How to read the tables."""
    records, wordings = list(comparison.tested.values()), comparison.wordings
    yield star_key(comparison.alpha)
    how = "Neither the p-values nor the intervals allow for the number of results."
    if comparison.adjust:
        count = f"{len(records)} results {ADJUSTED[comparison.adjust]}"
        how = f"P-values allow for the {count}; the intervals do not."
    if len(records) > 1:
        yield how
    asides = "".join(dict.fromkeys(each.compared_aside for each in wordings))
    means = _agreed((each.compared_means for each in wordings), f"means{asides}")
    if any(map(arm_means, records)):
        if any(record.context.whom for record in records):
            yield f"The {means} are those of the people whom the effect is about."
        elif any(map(means_are_adjusted, records)):
            yield f"The {means} are adjusted{' within each contrast' * bool(comparison.contrasts)}."
    # The difference between a rejection and none is not itself a finding.
    if comparison.contrasts == "control" and len(records) > 1:
        yield 'To ask whether the other arms differ from each other, use contrasts="pairs".'


# The answer.


def _answer(comparison: ComparisonRecord, table: pd.DataFrame) -> list[str]:
    """The average effects come first, then variation, the rest, and what they rest on."""
    table = table.dropna(subset="pvalue")
    others = [null for null in dict.fromkeys(table["null"]) if null not in ("average", "constant")]
    sentences = [*_averages(comparison, table), *_variation(comparison, table)]
    sentences += [each for null in others for each in _found(comparison, table, null)]
    return [" ".join([*sentences, *_assumptions(comparison, table)])]


def _averages(comparison: ComparisonRecord, table: pd.DataFrame) -> Iterator[str]:
    """A sentence each for a few results; for more, they are sorted by what they show."""
    rejects = dict(table[table["null"] == "average"][["label", "reject"]].itertuples(index=False))
    one_sided = table["reject"] & table["null"].isin(("nonnegative", "nonpositive"))
    silent = [label for label, reject in rejects.items() if not reject]
    if len(comparison.tested) > MOST_TOLD:
        yield from _found(comparison, table, "average")
        yield from _not_shown(comparison, silent, "average", "an effect on average")
        return
    subjects = {(*each.context.arms, each.context.outcome) for each in comparison.tested.values()}
    distinct = comparison.of_one_call and len(subjects) == len(comparison.tested)
    for label, record in comparison.tested.items():
        shown = rejects.get(label)
        if label in silent and label in set(table["label"][one_sided]):
            shown = None
        named = "" if distinct else f"For {comparison.named([label])}, "
        sentence = average_sentence(record, shown, named, comparison.contrasts == "pairs")
        lost = label in silent and record["average"].reject  # its own interval leaves out zero
        yield sentence + " That allows for the number of results, as the interval does not." * lost


def _located(comparison: ComparisonRecord, table: pd.DataFrame) -> list[str]:
    """The results whose variation is spelt out. Among many there is no room for that."""
    varying = _rejected(table, "constant")
    return varying if len(comparison.tested) <= MOST_LOCATED else []


def _variation(comparison: ComparisonRecord, table: pd.DataFrame) -> Iterator[str]:
    varying = _rejected(table, "constant")
    found = [
        finding(comparison.tested[label], "constant", f"For {comparison.named([label])}, ")
        for label in _located(comparison, table)
    ]
    located = any(each.rows for each in found)
    yield from in_sentences(found) if located else _found(comparison, table, "constant")
    silent = table["label"][~table["reject"] & (table["null"] == "constant")]
    what = (
        "that it does" if varying and not located else "that the effect differs between subgroups"
    )
    yield from _not_shown(comparison, list(silent), "constant", what)
    cautions = (comparison.tested[label].context.wording.if_varies for label in varying)
    yield from dict.fromkeys(filter(None, cautions))


def _assumptions(comparison: ComparisonRecord, table: pd.DataFrame) -> Iterator[str]:
    """A design's own assumption takes the place of the caution about confounding."""
    contexts = {label: record.context for label, record in comparison.tested.items()}
    assumed = _by_text((label, c.wording.compared_assumption) for label, c in contexts.items())
    rejecting = set(table["label"][table["reject"]]).intersection(assumed.pop("", []))
    if any(contexts[label].observational for label in rejecting):
        yield "Unless assignment was random, confounding could give the same findings."
    for assumption, labels in assumed.items():
        whose = f" for {comparison.named(labels)}" * (len(labels) < len(contexts))
        yield assumption.format(whose=whose)


def _rejected(table: pd.DataFrame, null: str) -> list[str]:
    return list(table["label"][table["reject"] & (table["null"] == null)])


def _found(comparison: ComparisonRecord, table: pd.DataFrame, null: str) -> Iterator[str]:
    """The findings for one null, with the results that share one in a single sentence."""
    rejections, claims = table[table["reject"]].groupby("label")["null"], []
    for label in _rejected(table, null):
        record = comparison.tested[label]
        if not implied_by(record, null, list(rejections.get_group(label))):
            claims.append((label, _brief(comparison, record, null)))
    for text, labels in _by_text(claims).items():
        every = len(labels) == len(comparison.results) > MOST_TOLD
        yield f"{'In every result' if every else f'For {comparison.named(labels)}'}, {text}."


def _not_shown(
    comparison: ComparisonRecord, silent: list[str], null: str, what: str
) -> Iterator[str]:
    """A result whose own test rejects, and whose interval may say so, lost to the adjustment."""
    lost = any(comparison.tested[label][null].reject for label in silent)
    allowing = ", once the number of results is allowed for" * lost
    if len(silent) == len(comparison.results) > 1:
        yield f"In none of the results do the data show {what}{allowing}."
    elif silent:
        yield f"For {comparison.named(silent)}, the data do not show {what}{allowing}."


def _brief(comparison: ComparisonRecord, record: Record, null: str) -> str:
    context, side = record.context, side_of(record, null)
    text = claim(context, null, side).brief
    if not (side and context.better):
        return text
    good = (side > 0) == (context.better == "higher")
    if comparison.contrasts == "pairs":  # neither arm need be a control
        return f"{text}, which favours the {'first' if good else 'second'} arm"
    return f"{text}, which is {'a benefit' if good else 'harmful'}"


# The notes.


def _notes(comparison: ComparisonRecord) -> list[Note]:
    own = {label: summary_notes(record) for label, record in comparison.tested.items()}
    return [
        *(Note("comparison", text) for text in _own_warnings(comparison)),
        *(Note("populations", text) for text in _populations(comparison)),
        *_merged(comparison, own),
    ]


def comparison_notes(comparison: ComparisonRecord) -> list[str]:
    """All that is noted, warnings included."""
    return [note.text for note in _notes(comparison)]


def comparison_warnings(comparison: ComparisonRecord) -> list[str]:
    """Those of the notes that the call also issues as warnings."""
    own = {label: record.context.warnings for label, record in comparison.tested.items()}
    return [*_own_warnings(comparison), *(note.text for note in _merged(comparison, own))]


def _by_text(texts: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """From pairs of a label and a text, each text's labels."""
    labels: dict[str, list[str]] = {}
    for label, text in texts:
        labels.setdefault(text, []).append(label)
    return labels


def _merged(comparison: ComparisonRecord, notes: Mapping[str, list[Note]]) -> Iterator[Note]:
    """Each note once, with the results that it is about.

    Of notes with one code, the first stands for the rest, unless one result has two of them.
    """
    kinds: dict[str, list[tuple[str, str]]] = {}
    for label, own in notes.items():
        for note in own:
            kinds.setdefault(note.code, []).append((label, note.text))

    def labelled(text: str, labels: list[str]) -> str:
        return text if len(labels) == len(notes) else f"For {comparison.named(labels)}: {text}"

    for code, pairs in kinds.items():
        (first, labels), *rest = texts = _by_text(pairs).items()
        if code in _UNRELATED or len(dict(pairs)) < len(pairs):
            yield from (Note(code, labelled(*each)) for each in texts)
            continue
        others = [label for _, each in rest for label in each]
        likewise = others and f" Likewise, with other figures, for {comparison.named(others)}."
        yield Note(code, labelled(first, labels) + (likewise or ""))


def _own_warnings(comparison: ComparisonRecord) -> Iterator[str]:
    reasons = [(label, why) for label, why in comparison.results.items() if isinstance(why, str)]
    for reason, labels in _by_text(reasons).items():
        yield f"Not tested: {comparison.named(labels)}. {reason}"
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
        where = f" in {comparison.named(uneven)}" * (len(uneven) < len(tested))
        yield (
            f"The covariates predict the arm{where}. Each contrast is about the people in its "
            f"{whose}, so two effects can differ because their people do, and not only because "
            "the treatments do."
        )
