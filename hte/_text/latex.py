"""A document as LaTeX table environments that need no package and fit the page."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from hte._text.document import Document, panels
from hte._text.latex_text import escape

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


def write(document: Document) -> str:
    """One table environment, continued in others if it is longer than a page."""
    prose = [*document.paragraphs, *(f"Note: {note}" for note in document.notes)]
    pages: list[list[_Piece]] = [[]]
    used = 0.0
    for piece in [*_facts(document), *_tables(document), *_paragraphs(prose)]:
        heading = 2.0 if piece.opening else 0.0
        continues = bool(pages[-1]) and pages[-1][-1].opening == piece.opening
        used += piece.height + (0 if continues else heading)
        if used > PAGE and pages[-1]:
            pages.append([])
            used = piece.height + heading
        pages[-1].append(piece)
    title = escape(document.title)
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


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \tabularnewline"


def _slices(text: str, room: float) -> list[str]:
    """`text` in runs of at most half a page, since a page can break only between pieces."""
    return textwrap.wrap(text, int(room) * PAGE // 2, break_on_hyphens=False) or [""]


def _facts(document: Document) -> Iterator[_Piece]:
    room = LINE - 2 * _GAP - max((len(label) for label, _ in document.facts), default=0)
    opening = rf"\begin{{tabular}}{{@{{}}l{_wrapping(room)}@{{}}}}"
    for label, text in document.facts:
        for index, run in enumerate(_slices(text, room)):
            line = _line(["" if index else escape(label), r"\raggedright " + escape(run)])
            yield _Piece(line, _height(run, room), opening, r"\end{tabular}\par\medskip")


def _tables(document: Document) -> Iterator[_Piece]:
    """The table, in several panels if its columns cannot share a line."""
    header, rows = document.header, document.rows
    widths = [_GAP + max(map(len, column)) for column in zip(header, *rows, strict=True)]
    starts = [i for i, row in enumerate(rows) if row[0] or i == 0]
    for panel in panels(widths, LINE - min(widths[0], _FIRST_COLUMN), document.seam):
        room = max(LINE - sum(widths[j] for j in panel) - _GAP, _FIRST_COLUMN - _GAP)
        wraps = widths[0] - _GAP > room
        sides = "".join(document.alignment[j][0] for j in panel)
        opening = "\n".join(
            [
                rf"\begin{{tabular}}{{@{{}}{_wrapping(room) if wraps else 'l'}{sides}@{{}}}}",
                r"\hline",
                _line([escape(header[j]) for j in [0, *panel]]),
                r"\hline",
            ]
        )
        for start, end in zip(starts, [*starts[1:], len(rows)], strict=False):
            if not any(row[j] for row in rows[start:end] for j in panel):
                continue
            lines = [_line([escape(row[j]) for j in [0, *panel]]) for row in rows[start:end]]
            text = "\n".join(r"\raggedright " * wraps + line for line in lines)
            height = math.fsum(_height(row[0], room) for row in rows[start:end])
            yield _Piece(text, height, opening, "\\hline\n\\end{tabular}\\par\\medskip")


def _paragraphs(texts: Sequence[str]) -> Iterator[_Piece]:
    for text in texts:
        for run in _slices(text, LINE):
            yield _Piece(escape(run) + r"\par\smallskip", _height(run, LINE + 4) + 0.3)
