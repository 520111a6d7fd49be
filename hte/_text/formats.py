"""One document, written as text, Markdown, LaTeX or HTML. All its strings are plain text."""

import html
import re
import sys
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

from hte._errors import check_choice, visible
from hte._text import latex
from hte._text.document import Document, panels

WIDTH = 80
# The package's own signs, in spellings that every encoding holds.
_AS_TEXT = str.maketrans({"≤": "<=", "≥": ">="})
_AS_ENTITIES = str.maketrans({"≤": "&le;", "≥": "&ge;"})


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
    check_choice("format", format, tuple(_WRITERS))
    return _WRITERS[format](document.respelt(visible))


def _printable(text: str) -> str:
    """`text` with escapes for what standard output cannot encode, as on a redirected Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.translate(_AS_TEXT).encode(encoding, "backslashreplace").decode(encoding)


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
    """The table, in several panels if its columns cannot share 80 characters."""
    header = [_fill(name, 17) if j else name for j, name in enumerate(document.header)]
    widths = [
        max(2 + max(map(len, name.split("\n"))), *map(len, cells))
        for name, *cells in zip(header, *document.rows, strict=True)
    ]
    tables = []
    for panel in panels([width + 2 for width in widths], WIDTH - min(widths[0], 15), document.seam):
        room = WIDTH - sum(widths[j] + 2 for j in panel)
        rows = [
            [_fill(row[0], room, "", "  ") or "\xa0", *(row[j] for j in panel)]
            for row in document.rows
            if any(row[j] for j in panel)
        ]
        alignment = [document.alignment[j] for j in [0, *panel]]
        table = _tabulate(rows, headers=[header[j] for j in [0, *panel]], colalign=alignment)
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


_WRITERS: dict[str, Callable[[Document], str]] = {
    "text": _text,
    "markdown": _markdown,
    "latex": latex.write,
    "html": _html,
}
