"""A `Document`, and its writers: text, Markdown, HTML and LaTeX.

All of a document's strings are plain text, which each writer escapes. The LaTeX is ASCII, needs no
package under pdflatex or the Unicode engines, and is cut into tables that fit the page.
"""

import html
import re
import sys
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, zip_longest
from typing import Any

from hte._errors import check_choice, visible

WIDTH = 80
_FIRST_COLUMN = 14  # the least room left for a long first column
# The package's own signs, in spellings that every encoding holds.
_AS_TEXT = str.maketrans({"≤": "<=", "≥": ">=", "≠": "!="})
_AS_ENTITIES = str.maketrans({"≤": "&le;", "≥": "&ge;", "≠": "&ne;"})


@dataclass(frozen=True)
class Table:
    """The first column is prose; `numeric` counts the right-aligned last columns.

    A heading may hold a line break. The `indented` rows belong to the nearest row above that is
    not. If the table is too wide for a page, the cells in the columns `stack` are first put on two
    lines. It is then cut wherever it must be.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: int
    indented: frozenset[int] = frozenset()
    stack: tuple[int, ...] = ()
    caption: str = ""

    @property
    def alignment(self) -> list[str]:
        return ["left"] * (len(self.header) - self.numeric) + ["right"] * self.numeric

    @property
    def widths(self) -> list[int]:
        """Of the columns, in characters. A first cell that spans others does not count."""
        names = (max(map(_width, name.split("\n"))) for name in self.header)
        first = [_width(self.label(i)) for i, row in enumerate(self.rows) if _spanned(row) == 1]
        others = ([_width(row[j]) for row in self.rows] for j in range(1, len(self.header)))
        return [max([name, *cells]) for name, cells in zip(names, [first, *others], strict=True)]

    def label(self, row: int) -> str:
        return "  " * (row in self.indented) + self.rows[row][0]

    def stacked(self) -> "Table":
        """With the last word of each cell in `stack` on a row of its own."""
        rows: list[list[str]] = []
        indented = set()
        for i, row in enumerate(self.rows):
            indented |= {len(rows)} if i in self.indented else set()
            pairs = [
                cell.rsplit(" ", 1) if j in self.stack else [cell] for j, cell in enumerate(row)
            ]
            rows += map(list, zip_longest(*pairs, fillvalue=""))
        header = [
            "\n".join(name.rsplit(" ", 1)) if j in self.stack else name
            for j, name in enumerate(self.header)
        ]
        return replace(self, header=header, rows=rows, indented=frozenset(indented), stack=())

    def respelt(self, spell: Callable[[str], str]) -> "Table":
        header = ["\n".join(map(spell, name.split("\n"))) for name in self.header]
        rows = [[*map(spell, row)] for row in self.rows]
        return replace(self, header=header, rows=rows, caption=spell(self.caption))


def _width(text: str) -> int:
    """In a terminal, where Chinese characters take two places, and combining accents none."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(unicodedata.category(char) == "Mn" for char in text)


def _padded(text: str, width: int, side: str = "left") -> str:
    gap = " " * (width - _width(text))
    return text + gap if side == "left" else gap + text


def _spanned(row: Sequence[str]) -> int:
    """The columns that a row's first cell may take: its own, and the empty ones after it."""
    return next((j for j, cell in enumerate(row) if j and cell), len(row)) if row[0] else 1


@dataclass(frozen=True)
class Document:
    """What is printed, in this order: title, cautions, answer, tables, facts, key and notes."""

    title: str
    answer: Sequence[str] = ()  # paragraphs; for a table by itself, what it estimates
    tables: Sequence[Table] = ()
    facts: Sequence[tuple[str, str]] = ()  # labelled lines on the sample
    key: Sequence[str] = ()  # how to read the tables; each starts a line
    notes: Sequence[str] = ()
    cautions: Sequence[str] = ()  # the notes that must be read before the answer

    def respelt(self, spell: Callable[[str], str]) -> "Document":
        """The document with `spell` applied to each of its strings."""
        return Document(
            spell(self.title),
            [*map(spell, self.answer)],
            [table.respelt(spell) for table in self.tables],
            [(spell(label), spell(text)) for label, text in self.facts],
            [*map(spell, self.key)],
            [*map(spell, self.notes)],
            [*map(spell, self.cautions)],
        )


def column_groups(widths: Sequence[float], room: float) -> list[list[int]]:
    """The columns after the first, in groups whose widths add up to at most `room`."""
    groups: list[list[int]] = [[]]
    for j in range(1, len(widths)):
        if groups[-1] and sum(widths[k] for k in [*groups[-1], j]) > room:
            groups.append([])
        groups[-1].append(j)
    return groups


class Written(str):
    """Some documents in one format: a `str` that a prompt shows unquoted, and a notebook typeset.

    LaTeX is shown as its source, which is what its user wants to copy.
    """

    _documents: Sequence[Document]
    _format: str

    def __repr__(self) -> str:
        return _printable(self)

    def _repr_html_(self) -> str | None:
        return str(write(self._documents, "html")) if self._format in ("text", "html") else None

    def _repr_markdown_(self) -> str | None:
        return str(self) if self._format == "markdown" else None

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


class Displayed:
    """Shows its document when printed, at a prompt and in a notebook."""

    def _document(self) -> Document:
        raise NotImplementedError

    def summary(self, format: str = "text") -> str:
        """The summary as ``"text"``, ``"markdown"``, ``"latex"`` or ``"html"``."""
        return write(self._document(), format)

    def __repr__(self) -> str:
        return _text(self._document().respelt(visible).respelt(_printable))

    def _repr_html_(self) -> str:
        return str(write(self._document(), "html"))


def write(documents: Document | Sequence[Document], format: str) -> str:
    """A document, or several in a row, in one of the four formats."""
    writers = {"text": _text, "markdown": _markdown, "latex": _latex, "html": _html}
    check_choice("format", format, tuple(writers))
    documents = [documents] if isinstance(documents, Document) else documents
    written = Written("\n\n".join(writers[format](each.respelt(visible)) for each in documents))
    written._documents, written._format = documents, format
    return written


def _printable(text: str) -> str:
    """`text` with escapes for what standard output cannot encode, as on a redirected Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.translate(_AS_TEXT).encode(encoding, "backslashreplace").decode(encoding)


# Text, Markdown and HTML.


def _fill(text: str, width: int = WIDTH, first: str = "", rest: str = "") -> str:
    """Wrapped, but not beside the relation in "age <= 30"."""
    tied = re.sub(r" ([<>!]?=|[<>]) ", "\0\\1\0", text) if width > 40 else text
    filled = textwrap.fill(
        tied, width, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )
    return filled.replace("\0", " ")


def _text(document: Document) -> str:
    document = document.respelt(lambda text: text.translate(_AS_TEXT))
    title = _fill(document.title)
    opening = "\n\n".join(map(_fill, [*document.cautions, *document.answer]))
    margin = max((_width(label) for label, _ in document.facts), default=0) + 2
    facts = (
        _fill(text, WIDTH, _padded(label, margin), " " * margin) for label, text in document.facts
    )
    notes = [_fill(note, WIDTH, "- ", "  ") for note in document.notes]
    blocks = [
        [title, "=" * max(map(_width, title.split("\n"))), *filter(None, [opening])],
        *(part for table in document.tables for part in _text_tables(table)),
        facts,
        map(_fill, document.key),
        ["Notes", *notes] if notes else [],
    ]
    return "\n\n".join(filter(None, map("\n".join, blocks)))


def _text_tables(table: Table) -> Iterator[list[str]]:
    """The table's lines. If it is too wide it is set closer, then stacked, and at last cut."""

    def fits(table: Table, gap: int) -> bool:
        first, *others = table.widths
        return min(first, _FIRST_COLUMN) + sum(others) + gap * len(others) <= WIDTH

    if table.stack and not fits(table, 1):
        table = table.stacked()
    header = ["\n".join(_fill(line, 20) for line in name.split("\n")) for name in table.header]
    table = replace(table, header=[table.header[0], *header[1:]])
    widths, gap = table.widths, 1 if fits(table, 1) and not fits(table, 2) else 2
    room = WIDTH - min(widths[0], _FIRST_COLUMN)
    for group in column_groups([width + gap for width in widths], room):
        first = min(widths[0], WIDTH - sum(widths[j] + gap for j in group))
        yield list(_text_lines(table, group, [first, *(widths[j] for j in group)], gap))


def _text_lines(table: Table, group: list[int], widths: list[int], gap: int) -> Iterator[str]:
    """The first column and those in `group`."""
    sides = [table.alignment[j] for j in [0, *group]]

    def line(cells: Sequence[str], spanned: int = 1) -> str:
        set_out = [_padded(*each) for each in zip(cells, widths, sides, strict=True)]
        start = _padded(cells[0], sum(widths[:spanned]) + gap * (spanned - 1))
        return (" " * gap).join([start, *set_out[spanned:]]).rstrip()

    yield from [_fill(table.caption)] if table.caption else []
    from_below = (table.header[j].split("\n")[::-1] for j in [0, *group])
    yield from map(line, [*zip_longest(*from_below, fillvalue="")][::-1])
    yield line(["-" * width for width in widths])
    for i, row in enumerate(table.rows):
        cells = [row[j] for j in [0, *group]]
        spanned, indent = _spanned(cells), "  " * (i in table.indented)
        room = sum(widths[:spanned]) + gap * (spanned - 1)
        first, *rest = _fill(cells[0], room, indent, indent + "  ").split("\n")
        yield line([first, *cells[1:]], spanned)
        yield from rest


def _one_line(text: str) -> str:
    return " ".join(text.split())


def for_markdown(text: str) -> str:
    text = re.sub(r"([\\`*_\[\]|#$~])", r"\\\1", _one_line(text))
    text = re.sub(r"^(\d*)([-+.)])(?= )", r"\1\\\2", text)  # would start a list
    return html.escape(text, quote=False).translate(_AS_ENTITIES)


def _markdown(document: Document) -> str:
    escape = for_markdown
    blocks = [
        f"**{escape(document.title)}**",
        *map(escape, [*document.cautions, *document.answer]),
        *map(markdown_table, document.tables),
        "\n".join(f"- **{escape(label)}:** {escape(text)}" for label, text in document.facts),
        escape(" ".join(document.key)),
    ]
    if document.notes:
        blocks += ["**Notes**", "\n".join(f"- {escape(note)}" for note in document.notes)]
    return "\n\n".join(filter(None, blocks))


def markdown_table(table: Table) -> str:
    from tabulate import tabulate  # slow to import

    rows = [[*map(for_markdown, row)] for row in table.rows]
    for i in table.indented:
        rows[i][0] = "&emsp;" + rows[i][0]
    header = [*map(for_markdown, table.header)]
    piped = tabulate(rows, header, "pipe", disable_numparse=True, colalign=table.alignment)
    return "\n\n".join(filter(None, [for_markdown(table.caption), piped]))


def for_html(text: str) -> str:
    # A notebook would typeset the text between two dollar signs as mathematics.
    return html.escape(text).replace("$", "<span>$</span>").translate(_AS_ENTITIES)


_HTML_TABLE = '<table style="border-collapse:collapse;margin:.8em 0">'


def _html_cell(tag: str, text: str, side: str = "left", style: str = "") -> str:
    nowrap = "white-space:nowrap;" if side == "right" or tag == "th" else ""
    style = f"{nowrap}text-align:{side};padding:.2em .6em;vertical-align:top;{style}"
    return f'<{tag} style="{style}">' + for_html(text).replace("\n", "<br/>") + f"</{tag}>"


def html_table(table: Table) -> str:
    def row(tag: str, cells: Sequence[str], styles: Sequence[str]) -> str:
        each = zip_longest(cells, table.alignment, styles, fillvalue="")
        return "<tr>" + "".join(_html_cell(tag, *cell) for cell in each) + "</tr>"

    ruled = ["border-bottom:1px solid;vertical-align:bottom"] * len(table.header)
    lines = [f"<p>{for_html(table.caption)}</p>"] * bool(table.caption)
    lines += [_HTML_TABLE, f"<thead>{row('th', table.header, ruled)}</thead>", "<tbody>"]
    lines += [
        row("td", cells, ["padding-left:1.8em"] * (i in table.indented))
        for i, cells in enumerate(table.rows)
    ]
    return "\n".join([*lines, "</tbody></table>"])


def _html(document: Document) -> str:
    escape = for_html
    facts = [
        f"<tr>{_html_cell('th', label)}{_html_cell('td', text)}</tr>"
        for label, text in document.facts
    ]
    lines = ['<div class="tex2jax_ignore mathjax_ignore" style="max-width:52em">']
    lines += [f"<p><strong>{escape(document.title)}</strong></p>"]
    lines += [f"<p>{escape(text)}</p>" for text in [*document.cautions, *document.answer]]
    lines += map(html_table, document.tables)
    lines += [_HTML_TABLE, *facts, "</table>"] if facts else []
    lines += [f"<p><small>{escape(' '.join(document.key))}</small></p>"] if document.key else []
    if document.notes:
        items = [f"<li>{escape(note)}</li>" for note in document.notes]
        lines += ["<p><strong>Notes</strong></p>", "<ul>", *items, "</ul>"]
    return "\n".join([*lines, "</div>"])


# LaTeX: table environments that fit the page.

# What a page of the standard classes holds in \footnotesize, at any of their type sizes.
LINE = 78  # characters
PAGE = 42  # lines
_GAP = 1.5  # between columns, in characters


@dataclass(frozen=True)
class _Piece:
    """Lines that stay on one page. Neighbours with the same `opening` share a tabular."""

    text: str
    height: float
    opening: str = ""
    closing: str = ""


def _latex(document: Document) -> str:
    """One table environment, continued in others if it is longer than a page."""
    below = [" ".join(document.key)] * bool(document.key)
    pieces = [
        *_latex_paragraphs([*document.cautions, *document.answer]),
        *(piece for table in document.tables for piece in _latex_tables(table)),
        *_latex_facts(document),
        *_latex_paragraphs([*below, *(f"Note: {note}" for note in document.notes)]),
    ]
    pages: list[list[_Piece]] = [[]]
    used = 0.0
    for piece in pieces:
        heading = 3.0 if piece.opening else 0.0
        continues = bool(pages[-1]) and pages[-1][-1].opening == piece.opening
        used += piece.height + (0 if continues else heading)
        if used > PAGE and pages[-1]:
            pages.append([])
            used = piece.height + heading
        pages[-1].append(piece)
    title = for_latex(document.title)
    captions = [rf"\caption{{{title}}}", *[rf"{title} (continued)\par"] * (len(pages) - 1)]
    return "\n".join(map(_float, captions, pages))


def _float(caption: str, pieces: Sequence[_Piece]) -> str:
    lines = [r"\begin{table}[htbp]", caption, r"\medskip"]
    lines += [r"\footnotesize\raggedright\setlength{\tabcolsep}{3pt}"]
    for (opening, closing), run in groupby(pieces, lambda piece: (piece.opening, piece.closing)):
        lines += [opening, *(piece.text for piece in run), closing]
    return "\n".join([*filter(None, lines), r"\end{table}"])


def _height(text: str, room: float) -> int:
    return max(1, len(textwrap.wrap(text, max(1, int(room)))))


def _wrapping(room: float) -> str:
    return rf"p{{{room / LINE:.2f}\linewidth}}"


def _latex_row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \tabularnewline"


def _slices(text: str, room: float) -> list[str]:
    """`text` in runs of at most half a page, since a page can break only between pieces."""
    return textwrap.wrap(text, int(room) * PAGE // 2, break_on_hyphens=False) or [""]


def _latex_facts(document: Document) -> Iterator[_Piece]:
    room = LINE - 2 * _GAP - max((len(label) for label, _ in document.facts), default=0)
    opening = rf"\begin{{tabular}}{{@{{}}l{_wrapping(room)}@{{}}}}"
    for label, text in document.facts:
        for index, run in enumerate(_slices(text, room)):
            line = _latex_row(
                ["" if index else for_latex(label), r"\raggedright " + for_latex(run)]
            )
            yield _Piece(line, _height(run, room), opening, r"\end{tabular}\par\medskip")


def _latex_tables(table: Table) -> Iterator[_Piece]:
    """The table, in several parts if its columns cannot share a line, even when stacked."""
    first, *others = table.widths
    if table.stack and min(first, _FIRST_COLUMN) + sum(others) + _GAP * len(others) > LINE:
        table = table.stacked()
    yield from _latex_paragraphs([table.caption] * bool(table.caption))
    widths = [_GAP + width for width in table.widths]
    starts = [i for i, row in enumerate(table.rows) if row[0] or i == 0]
    for group in column_groups(widths, LINE - min(table.widths[0], _FIRST_COLUMN)):
        room = max(LINE - sum(widths[j] for j in group), _FIRST_COLUMN)
        wraps = table.widths[0] > room
        sides = "".join(table.alignment[j][0] for j in group)
        from_below = (table.header[j].split("\n")[::-1] for j in [0, *group])
        heading = [*zip_longest(*from_below, fillvalue="")][::-1]
        opening = "\n".join(
            [
                rf"\begin{{tabular}}{{@{{}}{_wrapping(room) if wraps else 'l'}{sides}@{{}}}}",
                r"\hline",
                *(_latex_row([*map(for_latex, line)]) for line in heading),
                r"\hline",
            ]
        )
        for start, end in zip(starts, [*starts[1:], len(table.rows)], strict=False):
            lines, height = [], 0
            for i in range(start, end):
                label, *cells = row = [table.rows[i][j] for j in [0, *group]]
                spanned, written = _spanned(row), for_latex(label)
                own = room + sum(widths[j] for j in group[: spanned - 1])
                if spanned > 1:
                    column = _wrapping(own - _GAP) if len(label) > own - _GAP else "l"
                    written = rf"\multicolumn{{{spanned}}}{{@{{}}{column}}}{{{written}}}"
                else:
                    written = r"\raggedright " * wraps + r"\quad " * (i in table.indented) + written
                lines.append(_latex_row([written, *map(for_latex, cells[spanned - 1 :])]))
                height += _height(table.label(i), own)
            yield _Piece("\n".join(lines), height, opening, "\\hline\n\\end{tabular}\\par\\medskip")


def _latex_paragraphs(texts: Sequence[str]) -> Iterator[_Piece]:
    for text in texts:
        for run in _slices(text, LINE):
            yield _Piece(for_latex(run) + r"\par\smallskip", _height(run, LINE + 4) + 0.3)


# LaTeX: any text as ASCII.


def _pairs(text: str) -> dict[str, str]:
    return {item[0]: item[1:] for item in text.split()}


_GREEK = _pairs(
    r"α\alpha β\beta γ\gamma δ\delta ε\varepsilon ζ\zeta η\eta θ\theta ι\iota κ\kappa λ\lambda "
    r"μ\mu ν\nu ξ\xi οo π\pi ρ\rho ς\varsigma σ\sigma τ\tau υ\upsilon φ\varphi χ\chi ψ\psi "
    r"ω\omega Γ\Gamma Δ\Delta Θ\Theta Λ\Lambda Ξ\Xi Π\Pi Σ\Sigma Υ\Upsilon Φ\Phi Ψ\Psi Ω\Omega"
)
_MATHEMATICS = _pairs(
    r"<< >> || ≤\le ≥\ge ≠\ne ≈\approx −- ±\pm ×\times ÷\div ·\cdot ∞\infty √\surd ∆\Delta "
    r"→\rightarrow ←\leftarrow ↑\uparrow ↓\downarrow °^\circ ′' ¬\neg ∈\in ⁄/"
)
_TEXT = _pairs(
    r"\\textbackslash{} ~\textasciitilde{} ^\textasciicircum{} `\textasciigrave{} [{[} ]{]} *{*} "
    r'"\texttt{\char34} ß\ss{} æ\ae{} Æ\AE{} œ\oe{} Œ\OE{} ø\o{} Ø\O{} ł\l{} Ł\L{} ı\i{} '
    r"£\pounds{} €\texteuro{} ¥\textyen{} §\S{} ‰\textperthousand{} –\textendash{} —\textemdash{} "
    r"‐- ‘\textquoteleft{} ’' “\textquotedblleft{} ”\textquotedblright{} ¿\textquestiondown{} "
    r"¡\textexclamdown{} ΑA ΒB ΕE ΖZ ΗH ΙI ΚK ΜM ΝN ΟO ΡP ΤT ΧX"
)
_COMMANDS = (
    {char: "\\" + char for char in "&%$#_{}"}
    | {char: f"${command}$" for char, command in (_GREEK | _MATHEMATICS).items()}
    | _TEXT
)
_ACCENTS = _pairs(
    "\u0300` \u0301' \u0302^ \u0303~ \u0304= \u0306u \u0307. \u0308\" \u030ar \u030bH \u030cv "
    "\u0323d \u0326c \u0327c \u0331b"
)
_LONGEST_WORD = 18  # a longer word may be broken at the end of a line


def for_latex(text: str) -> str:
    """`text` as LaTeX that prints it, with true minus signs and no ligatures of hyphens."""
    words = unicodedata.normalize("NFC", text).split()
    text = " ".join(map(_word, words))
    return re.sub(r"(?<![^\s(])-(?=\d)", "$-$", re.sub("-(?=-)", "-{}", text))


def _word(word: str) -> str:
    step = len(word) if len(word) <= _LONGEST_WORD else 6
    pieces = (word[start : start + step] for start in range(0, len(word), step))
    return r"\allowbreak{}".join("".join(map(_character, piece)) for piece in pieces)


def _character(char: str) -> str:
    if char in _COMMANDS:
        return _COMMANDS[char]
    if unicodedata.category(char) in ("Cc", "Cf"):  # invisible, such as a byte-order mark
        return ""
    if char.isascii():
        return char
    base, *marks = list(unicodedata.normalize("NFD", char))
    if marks and (base.isascii() or base in _COMMANDS) and set(marks) <= set(_ACCENTS):
        written = _character(base)
        for mark in marks:
            written = rf"\{_ACCENTS[mark]}{{{written}}}"
        return written
    if (simpler := unicodedata.normalize("NFKC", char)) != char:
        written, kind = "".join(map(_character, simpler)), unicodedata.decomposition(char)
        if kind.startswith("<fraction>"):  # 2½ must not become 21/2
            return r"$\frac{{{}}}{{{}}}$".format(*simpler.split("⁄"))
        script = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(kind.split()[0])
        return f"{script}{{{written}}}" if script else written
    # Only the Unicode engines have \Umathcode; pdflatex shows the character's number.
    return rf'\ifdefined\Umathcode\symbol{{"{ord(char):X}}}\else{{[U+{ord(char):04X}]}}\fi{{}}'
