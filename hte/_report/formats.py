"""A `Document`, and its writers: text, Markdown, HTML and LaTeX.

All of a document's strings are plain text, which each writer escapes. The LaTeX is ASCII, needs no
package under pdflatex or the Unicode engines, and is cut into tables that fit the page.
"""

import html
import math
import re
import sys
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from hte._errors import check_choice, visible

WIDTH = 80
# The package's own signs, in spellings that every encoding holds.
_AS_TEXT = str.maketrans({"≤": "<=", "≥": ">="})
_AS_ENTITIES = str.maketrans({"≤": "&le;", "≥": "&ge;"})


@dataclass(frozen=True)
class Document:
    """The table's first column is prose; `numeric` counts its right-aligned last columns.

    A row whose first cell is empty continues the row above. A table too wide for the page is cut
    before the column `seam`, if it has one, and then wherever it must be.
    """

    title: str
    facts: Sequence[tuple[str, str]]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: int
    paragraphs: Sequence[str]
    notes: Sequence[str]
    seam: int = 0

    @property
    def alignment(self) -> list[str]:
        return ["left"] * (len(self.header) - self.numeric) + ["right"] * self.numeric

    def respelt(self, spell: Callable[[str], str]) -> "Document":
        """The document with `spell` applied to each of its strings."""
        return Document(
            spell(self.title),
            [(spell(label), spell(text)) for label, text in self.facts],
            [*map(spell, self.header)],
            [[*map(spell, row)] for row in self.rows],
            self.numeric,
            [*map(spell, self.paragraphs)],
            [*map(spell, self.notes)],
            self.seam,
        )


def _column_groups(widths: Sequence[float], room: float, seam: int) -> list[list[int]]:
    """The columns after the first, in groups whose widths add up to at most `room`."""
    groups: list[list[int]] = [[]]
    for j in range(1, len(widths)):
        joined = widths[1:] if j == seam else [widths[k] for k in [*groups[-1], j]]
        if groups[-1] and sum(joined) > room:
            groups.append([])
        groups[-1].append(j)
    return groups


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
        return self.summary("html")


def write(document: Document, format: str) -> str:
    """The document in one of the four formats."""
    writers = {"text": _text, "markdown": _markdown, "latex": _latex, "html": _html}
    check_choice("format", format, tuple(writers))
    return writers[format](document.respelt(visible))


def _printable(text: str) -> str:
    """`text` with escapes for what standard output cannot encode, as on a redirected Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.translate(_AS_TEXT).encode(encoding, "backslashreplace").decode(encoding)


# Text, Markdown and HTML.


def _tabulate(rows: Sequence[Sequence[str]], **options: Any) -> str:
    from tabulate import tabulate  # slow to import

    return str(tabulate(rows, disable_numparse=True, **options))


def _fill(text: str, width: int = WIDTH, first: str = "", rest: str = "") -> str:
    return textwrap.fill(
        text, width, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def _text(document: Document) -> str:
    document = document.respelt(lambda text: text.translate(_AS_TEXT))
    margin = max((len(label) for label, _ in document.facts), default=0) + 2
    facts = [
        _fill(text, WIDTH, label.ljust(margin), " " * margin) for label, text in document.facts
    ]
    blocks = [
        "\n".join([_fill(document.title), "=" * min(len(document.title), WIDTH), *facts]),
        *_text_tables(document),
        *map(_fill, document.paragraphs),
    ]
    if document.notes:
        blocks.append("\n".join(["Notes", *(_fill(n, WIDTH, "- ", "  ") for n in document.notes)]))
    return "\n\n".join(blocks)


def _text_tables(document: Document) -> list[str]:
    """The table, in several parts if its columns cannot share 80 characters."""
    header = [_fill(name, 17) if j else name for j, name in enumerate(document.header)]
    widths = [
        max(2 + max(map(len, name.split("\n"))), *map(len, cells))
        for name, *cells in zip(header, *document.rows, strict=True)
    ]
    tables = []
    for group in _column_groups(
        [width + 2 for width in widths], WIDTH - min(widths[0], 15), document.seam
    ):
        room = WIDTH - sum(widths[j] + 2 for j in group)
        rows = [
            [_fill(row[0], room, "", "  ") or "\xa0", *(row[j] for j in group)]
            for row in document.rows
            if any(row[j] for j in group)
        ]
        alignment = [document.alignment[j] for j in [0, *group]]
        table = _tabulate(rows, headers=[header[j] for j in [0, *group]], colalign=alignment)
        tables.append("\n".join(line.replace("\xa0", " ").rstrip() for line in table.split("\n")))
    return tables


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _for_markdown(text: str) -> str:
    text = re.sub(r"([\\`*_\[\]|#$~])", r"\\\1", _one_line(text))
    text = re.sub(r"^(\d*)([-+.)])(?= )", r"\1\\\2", text)  # would start a list
    return html.escape(text, quote=False).translate(_AS_ENTITIES)


def _markdown(document: Document) -> str:
    escape = _for_markdown
    rows = [[escape(cell) for cell in row] for row in document.rows]
    header = [escape(name) for name in document.header]
    blocks = [
        f"**{escape(document.title)}**",
        "\n".join(f"- **{escape(label)}:** {escape(text)}" for label, text in document.facts),
        _tabulate(rows, headers=header, tablefmt="pipe", colalign=document.alignment),
        *map(escape, document.paragraphs),
    ]
    if document.notes:
        blocks += ["**Notes**", "\n".join(f"- {escape(note)}" for note in document.notes)]
    return "\n\n".join(filter(None, blocks))


def _html(document: Document) -> str:
    def escape(text: str) -> str:
        # A notebook would typeset the text between two dollar signs as mathematics.
        return html.escape(text).replace("$", "<span>$</span>").translate(_AS_ENTITIES)

    def cell(tag: str, text: str, side: str = "left", style: str = "") -> str:
        style += "white-space:nowrap;" if side == "right" or tag == "th" else ""
        style += f"text-align:{side};padding:.2em .6em;vertical-align:top"
        return f'<{tag} style="{style}">{escape(text)}</{tag}>'

    def row(tag: str, cells: Sequence[str], style: str = "") -> str:
        pairs = zip(cells, document.alignment, strict=True)
        return "<tr>" + "".join(cell(tag, text, side, style) for text, side in pairs) + "</tr>"

    table = '<table style="border-collapse:collapse;margin:.8em 0">'
    facts = [f"<tr>{cell('th', label)}{cell('td', text)}</tr>" for label, text in document.facts]
    lines = ['<div class="tex2jax_ignore mathjax_ignore" style="max-width:52em">']
    lines += [f"<p><strong>{escape(document.title)}</strong></p>"]
    lines += [table, *facts, "</table>"] if facts else []
    lines += [table, f"<thead>{row('th', document.header, 'border-bottom:1px solid;')}</thead>"]
    lines += ["<tbody>", *(row("td", cells) for cells in document.rows), "</tbody></table>"]
    lines += [f"<p>{escape(text)}</p>" for text in document.paragraphs]
    if document.notes:
        items = [f"<li>{escape(note)}</li>" for note in document.notes]
        lines += ["<p><strong>Notes</strong></p>", "<ul>", *items, "</ul>"]
    return "\n".join([*lines, "</div>"])


# LaTeX: table environments that fit the page.

# What a page of the standard classes holds in \footnotesize, at any of their type sizes.
LINE = 78  # characters
PAGE = 42  # lines
_GAP = 1.5  # between columns, in characters
_FIRST_COLUMN = 16  # the least room left for a long first column


@dataclass(frozen=True)
class _Piece:
    """Lines that stay on one page. Neighbours with the same `opening` share a tabular."""

    text: str
    height: float
    opening: str = ""
    closing: str = ""


def _latex(document: Document) -> str:
    """One table environment, continued in others if it is longer than a page."""
    prose = [*document.paragraphs, *(f"Note: {note}" for note in document.notes)]
    pages: list[list[_Piece]] = [[]]
    used = 0.0
    for piece in [*_latex_facts(document), *_latex_tables(document), *_latex_paragraphs(prose)]:
        heading = 2.0 if piece.opening else 0.0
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


def _latex_tables(document: Document) -> Iterator[_Piece]:
    """The table, in several parts if its columns cannot share a line."""
    header, rows = document.header, document.rows
    widths = [_GAP + max(map(len, column)) for column in zip(header, *rows, strict=True)]
    starts = [i for i, row in enumerate(rows) if row[0] or i == 0]
    for group in _column_groups(widths, LINE - min(widths[0], _FIRST_COLUMN), document.seam):
        room = max(LINE - sum(widths[j] for j in group) - _GAP, _FIRST_COLUMN - _GAP)
        wraps = widths[0] - _GAP > room
        sides = "".join(document.alignment[j][0] for j in group)
        opening = "\n".join(
            [
                rf"\begin{{tabular}}{{@{{}}{_wrapping(room) if wraps else 'l'}{sides}@{{}}}}",
                r"\hline",
                _latex_row([for_latex(header[j]) for j in [0, *group]]),
                r"\hline",
            ]
        )
        for start, end in zip(starts, [*starts[1:], len(rows)], strict=False):
            if not any(row[j] for row in rows[start:end] for j in group):
                continue
            lines = [
                _latex_row([for_latex(row[j]) for j in [0, *group]]) for row in rows[start:end]
            ]
            text = "\n".join(r"\raggedright " * wraps + line for line in lines)
            height = math.fsum(_height(row[0], room) for row in rows[start:end])
            yield _Piece(text, height, opening, "\\hline\n\\end{tabular}\\par\\medskip")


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
