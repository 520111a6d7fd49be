"""The parts of a finished report, and its writers for HTML, Markdown and LaTeX.

Every string in a block is plain text, which each writer escapes. A writer returns the report's
files by name: the report itself, then any figures that stand beside it.
"""

import base64
import html
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any, Literal

from hte._errors import visible
from hte._report import formats
from hte._report.formats import Table, for_html, for_latex, for_markdown

WIDTH, HEIGHT = (
    6.5,
    8.2,
)  # inches: of the text, and of the tallest figure that leaves a caption room
LINE, GAP, FIRST_COLUMN = 100, 1.8, 18  # in a table's digits: a line, a gap, a long first column
DPI = 200


@dataclass(frozen=True)
class Text:
    """A heading, or some paragraphs of one kind. Those of the kind "code" are lines."""

    kind: Literal["title", "section", "subsection", "plain", "bullets", "references", "code"]
    texts: Sequence[str]


@dataclass(frozen=True)
class Facts:
    """Labelled lines."""

    facts: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Captioned:
    """A numbered table, with its key under it."""

    number: int
    caption: str
    table: Table
    key: str


@dataclass(frozen=True)
class Picture:
    """A numbered figure. `figure` is matplotlib's."""

    number: int
    caption: str
    figure: Any

    @property
    def width(self) -> float:
        """On the page, in inches."""
        width, height = self.figure.get_size_inches()
        return float(min(0.85 * width, WIDTH, HEIGHT * width / height))

    def image(self, format: str = "png") -> bytes:
        """Without a date or a link, so that the same result always gives the same file."""
        unsigned = {"png": {"Software": None}, "pdf": {"Creator": None, "CreationDate": None}}
        out = io.BytesIO()
        self.figure.savefig(out, format=format, dpi=DPI, metadata=unsigned[format])
        return out.getvalue()


Block = Text | Facts | Captioned | Picture
Files = dict[Path, bytes]


def spelt_out(block: Block) -> Block:
    """With no character that a file's format would obey or forbid."""
    if isinstance(block, Text):
        return replace(block, texts=[*map(visible, block.texts)])
    if isinstance(block, Facts):
        return Facts([(visible(label), visible(text)) for label, text in block.facts])
    if isinstance(block, Captioned):
        block = replace(block, table=block.table.respelt(visible), key=visible(block.key))
    return replace(block, caption=visible(block.caption))


def title_of(blocks: Sequence[Block]) -> str:
    assert isinstance(blocks[0], Text)
    return blocks[0].texts[0]


def fitted(table: Table) -> Iterator[tuple[Table, list[float]]]:
    """The table in parts that fit a page's width, each with its columns' shares of that width."""
    if table.stack and min(table.widths[0], FIRST_COLUMN) + _needed(table.widths[1:]) > LINE:
        table = table.stacked()
    widths = [width + GAP for width in table.widths]
    for group in formats.column_groups(widths, LINE - min(widths[0], FIRST_COLUMN)):
        part = replace(
            table,
            header=[table.header[j] for j in [0, *group]],
            rows=[[row[j] for j in [0, *group]] for row in table.rows],
            numeric=sum(table.alignment[j] == "right" for j in group),
        )
        # A heading row may span the empty cells after it, but here it stays in its own column.
        first = GAP + max(len(table.label(i)) for i in range(len(table.rows)))
        rest = [widths[j] for j in group]
        first = max(min(max(first, widths[0]), LINE - sum(rest)), FIRST_COLUMN)
        # The room that is left over is shared out, so that every table is as wide as the text.
        spare = (LINE - first - sum(rest)) / (1 + len(rest))
        yield part, [(each + spare) / LINE for each in (first, *rest)]


def _needed(widths: Sequence[int]) -> float:
    return sum(widths) + GAP * len(widths)


def _beside(path: Path, picture: Picture, format: str) -> Path:
    """A name that LaTeX and a link can both take, and that no other report's figure has."""
    stem = re.sub(r"[^A-Za-z0-9_-]+", "-", path.stem).strip("-")
    if stem != path.stem:
        stem = f"{stem or 'report'}-{zlib.crc32(ascii(path.stem).encode()):08x}"
    return path.with_name(f"{stem}-figure-{picture.number}.{format}")


# HTML

_STYLE = """
body { font: 16px/1.5 Georgia, "Times New Roman", serif; color: #111; background: #fff;
  max-width: 50em; margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.7em; line-height: 1.25 }
h2 { font-size: 1.25em; margin: 1.6em 0 .5em }
h3 { font-size: 1.05em }
figure { margin: 1.4em 0; break-inside: avoid }
figure div { overflow-x: auto }
figure table { width: 100%; border-top: 2px solid; border-bottom: 2px solid;
  margin: .4em 0 !important; font: 14px/1.35 Arial, Helvetica, sans-serif }
img { display: block; max-width: 100%; margin: 0 auto .4em }
figcaption { font-size: .95em }
figure p { font-size: .82em; margin: 0 }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .15em 1.2em }
dt { font-weight: bold }
dd { margin: 0; min-width: 0 }
.reference { padding-left: 2em; text-indent: -2em; margin: .4em 0 }
pre { background: #f4f4f4; padding: .7em; white-space: pre-wrap; font-size: 14px }
"""
_TAGS = {"title": "h1", "section": "h2", "subsection": "h3", "plain": "p", "bullets": "li"}


def html_files(blocks: Sequence[Block], path: Path) -> Files:
    """One page, whose figures are inside it. Its policy forbids it to load anything."""
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8"/>',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}"/>',
        '<meta name="viewport" content="width=device-width, initial-scale=1"/>',
        f"<title>{html.escape(title_of(blocks))}</title>",
        f"<style>{_STYLE}</style>\n</head>\n<body>",
        *map(_html, blocks),
        "</body>\n</html>\n",
    ]
    return {path: "\n".join(lines).encode()}


def _html(block: Block) -> str:
    if isinstance(block, Facts):
        lines = (f"<dt>{for_html(a)}</dt><dd>{for_html(b)}</dd>" for a, b in block.facts)
        return "\n".join(["<dl>", *lines, "</dl>"])
    if isinstance(block, Captioned):
        caption = f"<figcaption><b>Table {block.number}.</b> {for_html(block.caption)}</figcaption>"
        table = f"<div>{formats.html_table(block.table)}</div>"
        return f"<figure>{caption}\n{table}\n<p>{for_html(block.key)}</p></figure>"
    if isinstance(block, Picture):
        data, alt = base64.b64encode(block.image()).decode(), html.escape(block.caption)
        return (
            f'<figure><img alt="{alt}" width="{120 * block.width:.0f}" '
            f'src="data:image/png;base64,{data}"/>\n'
            f"<figcaption><b>Figure {block.number}.</b> {for_html(block.caption)}</figcaption>"
            "</figure>"
        )
    texts = [*map(for_html, block.texts)]
    if block.kind == "code":
        return "<pre>" + "\n".join(texts) + "</pre>"
    if block.kind == "references":
        return "\n".join(f'<p class="reference">{text}</p>' for text in texts)
    tagged = "\n".join(f"<{_TAGS[block.kind]}>{text}</{_TAGS[block.kind]}>" for text in texts)
    return f"<ul>\n{tagged}\n</ul>" if block.kind == "bullets" else tagged


# Markdown

_STARTS = {"title": "# ", "section": "## ", "subsection": "### ", "bullets": "- "}


def markdown_files(blocks: Sequence[Block], path: Path) -> Files:
    text = "\n\n".join(_markdown(block, path) for block in blocks) + "\n"
    pictures = (block for block in blocks if isinstance(block, Picture))
    return {path: text.encode()} | {_beside(path, each, "png"): each.image() for each in pictures}


def _markdown(block: Block, path: Path) -> str:
    if isinstance(block, Facts):
        return "\n".join(f"- **{for_markdown(a)}:** {for_markdown(b)}" for a, b in block.facts)
    if isinstance(block, Captioned):
        caption = f"**Table {block.number}.** {for_markdown(block.caption)}"
        parts = [caption, formats.markdown_table(block.table), for_markdown(block.key)]
        return "\n\n".join(filter(None, parts))
    if isinstance(block, Picture):
        name, number = _beside(path, block, "png").name, f"Figure {block.number}"
        return f"![{number}]({name})\n\n**{number}.** {for_markdown(block.caption)}"
    if block.kind == "code":
        code = "\n".join(block.texts)
        fence = "`" * max([3, *(1 + len(run) for run in re.findall("`+", code))])
        return f"{fence}python\n{code}\n{fence}"
    lines = (_STARTS.get(block.kind, "") + for_markdown(text) for text in block.texts)
    return ("\n" if block.kind == "bullets" else "\n\n").join(lines)


# LaTeX

_PREAMBLE = r"""\documentclass[11pt,a4paper]{article}
\usepackage[textwidth=6.5in,vmargin=1in]{geometry}
\usepackage{array,booktabs,caption,graphicx,longtable}
\captionsetup{font=small,labelfont=bf,labelsep=period,singlelinecheck=false,skip=4pt}
\frenchspacing
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.6em}
\setlength{\tabcolsep}{4pt}
\setlength{\LTcapwidth}{\textwidth}
\setlength{\LTpost}{2pt}
\setlength{\emergencystretch}{3em}
\newcolumntype{L}[1]{>{\raggedright\arraybackslash}p{\dimexpr#1\textwidth-2\tabcolsep\relax}}
\newcolumntype{R}[1]{>{\raggedleft\arraybackslash}p{\dimexpr#1\textwidth-2\tabcolsep\relax}}
\begin{document}"""
_COMMANDS = {
    "title": r"{\LARGE\bfseries\raggedright %s\par}",
    "section": r"\section*{%s}",
    "subsection": r"\subsection*{%s}",
    "plain": r"%s\par",
    "references": r"{\small\raggedright\hangindent=2em %s\par}",
    "bullets": r"\item %s",
}
ONE_PAGE = 40  # the rows of a table that is kept in one piece


def latex_files(blocks: Sequence[Block], path: Path) -> Files:
    """A whole document in ASCII, for pdflatex or the Unicode engines, with its figures as PDF."""
    body = "\n\n".join([_PREAMBLE, *(_latex(block, path) for block in blocks), r"\end{document}"])
    pictures = (block for block in blocks if isinstance(block, Picture))
    figures = {_beside(path, each, "pdf"): each.image("pdf") for each in pictures}
    return {path: f"{body}\n".encode()} | figures


def _latex(block: Block, path: Path) -> str:
    if isinstance(block, Facts):
        rows = (rf"\textbf{{{for_latex(a)}}} & {for_latex(b)} \\" for a, b in block.facts)
        return "\n".join([r"\begin{tabular}{@{}L{0.24}L{0.76}@{}}", *rows, r"\end{tabular}\par"])
    if isinstance(block, Captioned):
        return _latex_table(block)
    if isinstance(block, Picture):
        name = _beside(path, block, "pdf").name
        picture = rf"\centerline{{\includegraphics[width={block.width:.2f}in]{{{name}}}}}"
        return _unbroken([picture, rf"\captionof{{figure}}{{{for_latex(block.caption)}}}"])
    if block.kind == "code":
        lines = (r"\hspace*{2em}" * line.startswith(" ") + _typed(line) for line in block.texts)
        return "{\\small\\ttfamily\\raggedright\n" + "\\\\\n".join(lines) + "\\par}"
    text = "\n".join(_COMMANDS[block.kind] % for_latex(text) for text in block.texts)
    return f"\\begin{{itemize}}\n{text}\n\\end{{itemize}}" if block.kind == "bullets" else text


def _typed(line: str) -> str:
    """Code, with straight quotes and plain signs, so that it can be copied from the page."""
    pieces = re.split(r"""([-'"|<>~^\\_{}])""", line.strip())
    signs = {"'": 13}  # where the typewriter font keeps it
    return "".join(
        rf"\char{signs.get(piece, ord(piece))}{{}}" if k % 2 else _spaced(piece)
        for k, piece in enumerate(pieces)
    )


def _spaced(text: str) -> str:
    return " " * text.startswith(" ") + for_latex(text) + " " * text.endswith(" ")


def _unbroken(lines: Sequence[str]) -> str:
    """In place, and not floating, so that the order is that of the other formats."""
    return "\n".join(
        [r"\medskip\begin{minipage}{\textwidth}", *lines, r"\end{minipage}\par\medskip"]
    )


def _latex_table(block: Captioned) -> str:
    parts, caption = list(fitted(block.table)), for_latex(block.caption)
    long = sum(len(table.rows) + 2 for table, _ in parts) > ONE_PAGE
    lines = [] if long else [rf"\captionof{{table}}{{{caption}}}"]
    for place, (table, shares) in enumerate(parts):
        sides = zip(table.alignment, shares, strict=True)
        columns = "".join(f"{side[0].upper()}{{{share - 0.0005:.3f}}}" for side, share in sides)
        from_below = zip_longest(*(name.split("\n")[::-1] for name in table.header), fillvalue="")
        head = [r"\toprule", *(_latex_row(line) for line in [*from_below][::-1]), r"\midrule"]
        body = [_latex_row(row, i in table.indented) for i, row in enumerate(table.rows)]
        if long:  # each longtable takes a number, which a later part gives back
            first = rf"\caption{{{caption}}}\\" if place == 0 else ""
            body = [first, *head, r"\endfirsthead", *head, r"\endhead", *body]
            lines += [r"\addtocounter{table}{-1}"] * bool(place)
        kind = "longtable" if long else "tabular"
        lines += [rf"{{\footnotesize\begin{{{kind}}}{{{columns}}}", *([] if long else head), *body]
        lines += [rf"\bottomrule\end{{{kind}}}\par}}\smallskip"]
    lines = [*filter(None, lines), rf"{{\footnotesize {for_latex(block.key)}\par}}"]
    return "\n".join(lines) if long else _unbroken(lines)


def _latex_row(cells: Sequence[str], indented: bool = False) -> str:
    return r"\hangindent=1em\hangafter=0 " * indented + " & ".join(map(for_latex, cells)) + r" \\"
