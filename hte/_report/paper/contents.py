"""What a report holds, in order: the answer, the methods, the sample, the tests, the subgroups,
the design's own figures, the notes, the references and the call.

Its tables are those of ``summary()``, and its figures those of ``plot()``. A part that the data or
a stored result cannot give is named in the notes, with the reason.
"""

import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import count

import pandas as pd

from hte._errors import HTEError
from hte._numerics.tuning import PAGE_ROWS
from hte._options import is_number
from hte._report import balance, methods, plots, words
from hte._report.claims import has_subgroups
from hte._report.comparison import ComparisonRecord, comparison_document
from hte._report.formats import Document, Table
from hte._report.methods import Citations
from hte._report.paper.blocks import Block, Captioned, Facts, Picture, Text
from hte._report.record import Record, package_version
from hte._report.subgroups import Choice, as_chosen, as_list, subgroup_table
from hte._report.summary import summary_document
from hte._report.tables import spillovers_document, subgroups_document

MOST_DETAILED = 12  # results of a comparison that get tables and figures of their own
CODE_LINE = 78


class _Report:
    """Gathers the blocks, and numbers the tables and the figures."""

    def __init__(self, summary: Document) -> None:
        self.blocks: list[Block] = [Text("title", [summary.title])]
        self.cite, self._summary = Citations(), summary
        self._tables, self._figures = count(1), count(1)
        self._notes, self._heading = list(summary.notes), list[Block]()
        cautions = [*map(_without_code, summary.cautions)]
        self._notes[:0] = [each for each in summary.cautions if each not in cautions]
        self.section("Summary")
        self.add(Text("plain", [*filter(None, cautions), *summary.answer]))

    def section(self, heading: str) -> None:
        """It appears only if something is added under it."""
        self._heading = [Text("section", [heading])]

    def add(self, block: Block) -> None:
        self.blocks += [*self._heading, block]
        self._heading = []

    def table(self, caption: str, table: Table, key: Iterable[str]) -> None:
        self.add(Captioned(next(self._tables), _sentence(caption), table, " ".join(key).strip()))

    def document(self, document: Document, warnings: Sequence[str], more: str = "") -> None:
        """A table that stands alone. Its `warnings` are among the report's notes already."""
        own = [note for note in document.notes if note not in warnings]
        self.table(
            document.title, document.tables[0], [*document.answer, *document.key, *own, more]
        )

    def figure(self, ax: plots.Drawn, caption: str = "", before: str = "") -> None:
        """The plot's own title moves to the caption."""
        caption = " ".join(_sentence(each) for each in (ax.get_label(), caption) if each)
        ax.set_title("")
        self.add(Picture(next(self._figures), before + caption, ax.figure))

    @contextmanager
    def optional(self, part: str) -> Iterator[None]:
        try:
            yield
        except HTEError as reason:
            self.note(f"This report has no {part}. {reason}")

    def note(self, text: str) -> None:
        self._notes.append(text)

    def finished(self, calls: Sequence[str], versions: Iterable[str]) -> list[Block]:
        known, now = sorted(filter(None, set(versions))), package_version()
        title = "hte: tests for heterogeneous treatment effects"
        software = [f"The hte developers. {title}, version {v}. Software." for v in known]
        references = sorted(
            [*self.cite.references, *(software or [f"The hte developers. {title}."])]
        )
        made = f"hte {words.joined(known)}" if known else "an earlier version of hte"
        drawn = f" This report was written by hte {now}." * (known != [now])
        code = [line for call in calls for line in _code_lines(call)]
        end = ", by the code below." if code else ", which did not keep the call."
        for heading, block in [
            ("Notes", Text("bullets", list(dict.fromkeys(self._notes)))),
            ("References", Text("references", references)),
            (
                "Reproducing the analysis",
                Text("plain", [f"The analysis was run with {made}{end}{drawn}"]),
            ),
        ]:
            if block.texts:
                self.section(heading)
                self.add(block)
        return self.blocks + [Text("code", code)] * bool(code)


def _sentence(text: str) -> str:
    return words.capitalised(text) + "." * (not text.endswith((".", "?")))


def _without_code(text: str) -> str:
    """The summary is for a reader, so a sentence on which argument to pass is left to the notes."""
    return " ".join(each for each in re.split(r"(?<=\.) ", text) if not re.search(r"\w=", each))


def _chosen(calls: list[str], choice: Choice) -> list[str]:
    """The `calls`, and then the one that chose the report's subgroups, unless it chose nothing."""
    by = choice.by if isinstance(choice.by, str | None) else [*map(str, choice.by)]
    cuts = {
        str(name): [x if is_number(x) else str(x) for x in pd.Series(as_list(points, "cuts="))]
        for name, points in (choice.cuts or {}).items()
    }
    given, default = choice._replace(by=by, cuts=cuts or None), Choice(joint=False)
    arguments = [
        f"{name}={json.dumps(value, ensure_ascii=False) if name != 'joint' else bool(value)}"
        for name, value, usual in zip(Choice._fields, given, default, strict=True)
        if value != usual
    ]
    if not (calls and arguments):
        return calls
    *before, last = calls
    lines = [*calls, "result"] if last.startswith("result") else [*before, last]
    return [*lines[:-1], f"{lines[-1]}.report(" + ",\n".join(["path", *arguments]) + ")"]


def _code_lines(call: str) -> list[str]:
    """A call is stored with an argument a line. Short ones share a line, and none is ever cut."""
    first, *pieces = call.split("\n")
    lines = [first]
    for piece in pieces:
        if len(lines[-1]) + 1 + len(piece) <= CODE_LINE:
            lines[-1] += f" {piece}"
        else:
            lines.append(textwrap.indent(piece, "    "))
    return lines


def result_contents(record: Record, choice: Choice) -> list[Block]:
    """The report of one result."""
    record.followups.available(["means", "balance", "subgroups"])  # in the same passes
    report = _Report(summary := summary_document(record))
    shown = _subgroups_to_show(report, record, choice)
    report.section("Methods")
    report.add(Text("plain", methods.method_paragraphs(record, shown, report.cite)))
    report.section("Data")
    report.add(Facts(summary.facts))
    if record.context.covariates:
        with report.optional("table of the covariates"):
            _add_balance(report, record)
    report.section("Tests")
    report.table("The questions that were tested", summary.tables[0], _without_hints(summary.key))
    _add_details(report, record, shown)
    calls = _chosen([record.context.call] * bool(record.context.call), choice)
    return report.finished(calls, [record.context.version])


def _without_hints(key: Iterable[str]) -> list[str]:
    """Advice on what to type next is for the analyst, and not for the reader."""
    return [line for line in key if '="' not in line]


def _add_balance(report: _Report, record: Record, whose: str = "") -> None:
    document = balance.balance_document(record)
    report.table(document.title + whose, document.tables[0], document.key)


def _subgroups_to_show(
    report: _Report, record: Record, choice: Choice, whose: str = ""
) -> Choice | None:
    """The table and the forest have the same rows, so that their joint intervals agree.

    What the user asked for must be given, or the report fails. By default it is each variable's
    own groups: as many as fit a page, and first those with the smallest interaction p-values.
    """
    table = None
    if choice.by is not None or choice.cuts or choice.scale != "difference":
        table = subgroup_table(as_chosen(record, choice), *choice[:3])
    elif has_subgroups(record.context):
        with report.optional(f"subgroups{whose}"):
            table = subgroup_table(record, *choice[:3])
    if table is None or choice.by is not None or "pvalue_interaction" not in table:
        return None if table is None else choice
    own = table[table["variable"].isin(record.context.subgroup_variables)]
    groups = own.groupby("variable", sort=False)["pvalue_interaction"]
    sizes = groups.size()[groups.first().sort_values(kind="stable").index]
    kept = sizes.index[: max(1, sum(sizes.cumsum() <= PAGE_ROWS))].union(list(choice.cuts or ()))
    if len(kept) < len(sizes):
        rest = record.context.listed(name for name in groups.groups if name not in kept)
        report.note(
            f"For room, the subgroups{whose} are those of the variables with the smallest "
            f"interaction p-values. Left out: {rest}."
        )
    by = [name for name in dict.fromkeys(own["variable"]) if name in kept]
    return choice._replace(by=by) if by else None


def _add_details(report: _Report, record: Record, shown: Choice | None, label: str = "") -> None:
    """The subgroups, any spillovers, and the design's figures: under one `label`, if given."""
    context, whose = record.context, label and f" for {label}"
    warnings = [note.text for note in context.warnings]
    apart = "Nothing here is adjusted for the report's other results." * bool(label)
    if label:
        report.section(label)
    if shown:
        if not label:
            report.section("Subgroups")
        report.document(document := subgroups_document(record, shown), warnings, apart)
        if len(document.tables[0].rows) <= 2 * PAGE_ROWS:
            report.figure(plots.detached(record, "subgroups", shown.by, shown), document.title)
    if context.exposure:
        if not label:
            report.section("Spillovers")
        with report.optional(f"table of spillovers{whose}"):
            report.document(spillovers_document(record), warnings, apart)
    for heading, kind, caption in context.design.figures(record):
        if not label:
            report.section(heading)
        with report.optional(f'"{kind}" plot{whose}'):
            report.figure(plots.detached(record, kind), caption, label and f"{label}: ")


# A comparison


def comparison_contents(
    comparison: ComparisonRecord, tidy: pd.DataFrame, effects: pd.DataFrame, choice: Choice
) -> list[Block]:
    """The results side by side, and then each one's own tables and figures."""
    report = _Report(summary := comparison_document(comparison, tidy))
    records = {comparison.printed[label]: each for label, each in comparison.tested.items()}
    detailed = dict(list(records.items())[:MOST_DETAILED])
    if len(detailed) < len(records):
        report.note(
            f"For room, only the first {MOST_DETAILED} of the {len(records)} results have tables "
            "and figures of their own."
        )
    shown = {
        label: _subgroups_to_show(report, record, choice, f" for {label}")
        for label, record in detailed.items()
    }
    report.section("Methods")
    report.add(Text("plain", list(_compared_methods(comparison, records, shown, report.cite))))
    report.section("Data")
    # Where the nulls head the columns, the summary gives their questions among its facts.
    asked = [fact for fact in summary.facts if fact[0] in set(tidy["null"])]
    if facts := [fact for fact in summary.facts if fact not in asked]:
        report.add(Facts(facts))
    with report.optional("table of the covariates"):
        _add_compared_balance(report, comparison, records)
    report.section("Tests and effects")
    (*tests, averages), key = summary.tables, _without_hints(summary.key)
    questions = [f"“{null}”: {question}" for null, question in asked]
    report.table("The questions that were tested: p-values", tests[0], [*questions, *key[:2]])
    for table in tests[1:]:
        report.table("The tests' statistics", replace(table, caption=""), [table.caption])
    report.table("The average effects", averages, key[1:])
    report.figure(plots.detached_averages(comparison, effects), "The average effects")
    for label, record in detailed.items():
        _add_details(report, record, shown[label], label)
    contexts = [record.context for record in records.values()]
    return report.finished(_chosen(_calls(comparison), choice), (c.version for c in contexts))


def _compared_methods(
    comparison: ComparisonRecord,
    records: Mapping[str, Record],
    shown: Mapping[str, Choice | None],
    cite: Citations,
) -> Iterator[str]:
    """Each paragraph once, with the results that it is true of unless it is true of all."""
    each = {
        label: methods.method_paragraphs(record, shown.get(label), cite)
        for label, record in records.items()
    }
    for texts in zip(*each.values(), strict=True):
        for text in dict.fromkeys(texts):
            labels = [label for label, own in zip(each, texts, strict=True) if own == text]
            yield text if len(labels) == len(each) else f"For {words.quoted(labels)}: {text}"
    rule = {"holm": "Holm's rule", "bonferroni": "Bonferroni's rule"}.get(comparison.adjust or "")
    contrasts = {
        "control": "Each arm was compared with the control, on those two arms' rows alone. ",
        "pairs": "Each pair of arms was compared on its own rows alone. ",
    }.get(comparison.contrasts or "", "")
    adjusted = f"The p-values are not adjusted for the {len(records)} results."
    if rule:
        source = f" {cite(methods.HOLM)}" if comparison.adjust == "holm" else ""
        adjusted = (
            f"Each null's p-values are adjusted for the {len(records)} results by {rule}{source}. "
            "The intervals, and each result's own tables, are not."
        )
    if len(records) > 1:
        yield contrasts + adjusted


def _add_compared_balance(
    report: _Report, comparison: ComparisonRecord, records: Mapping[str, Record]
) -> None:
    """One table with a column for each arm, if the results are arms of one study. Otherwise each
    result's own, and one for those that are alike."""
    records = {label: each for label, each in records.items() if each.context.covariates}
    if not records:
        return
    if comparison.contrasts and len(records) > 1 and (table := _by_arm([*records.values()])):
        key = balance.cells_key(next(iter(records.values())))
        report.table("The covariates in each arm", table, [key])
        return
    tables: dict[str, list[str]] = {}
    for label, record in list(records.items())[:MOST_DETAILED]:
        tables.setdefault(repr(balance.balance_document(record).tables), []).append(label)
    for labels in tables.values():
        _add_balance(report, records[labels[0]], f", for {words.some(labels)}" * (len(tables) > 1))


def _by_arm(records: Sequence[Record]) -> Table | None:
    """None if an arm's rows differ from one result to another, as where outcomes have gaps."""
    columns: dict[str, list[str]] = {}
    for record in records:
        pairs = zip(balance.arm_headings(record, True), balance.arm_columns(record), strict=False)
        columns |= dict(reversed([*pairs]))  # the control first
    arms = {heading.split("\n")[0] for heading in columns}
    lines = {tuple(record.followups.get("balance")["level"]) for record in records}
    return (
        balance.laid_out(records[0], columns)
        if len(lines) == 1 and len(arms) == len(columns)
        else None
    )


def _calls(comparison: ComparisonRecord) -> list[str]:
    """The one call, or else each result's and the call that compared them."""
    calls = {label: record.context.call for label, record in comparison.tested.items()}
    if not all(calls.values()):
        return []
    adjust = f", adjust={comparison.adjust!r}".replace("'", '"') * (comparison.adjust != "holm")
    if comparison.of_one_call and len(set(calls.values())) == 1:
        return [next(iter(calls.values())), *[f"hte.compare(result{adjust})"] * bool(adjust)]
    lines = ["results = {}"]
    for label, record in comparison.tested.items():
        part = f"[{record.context.case!r}]" * bool(record.context.case)
        lines.append(calls[label].replace("result", f"results[{label!r}]", 1) + part)
    return [*lines, f"hte.compare(results{adjust})"]
