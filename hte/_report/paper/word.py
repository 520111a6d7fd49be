"""A report as a Word document, through python-docx.

It uses Word's own styles for the title, headings, captions and lists, and real tables, so that the
user can restyle it, or paste a part into another document.
"""

import io
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from hte._report.formats import Table
from hte._report.paper.blocks import (
    ONE_PAGE,
    WIDTH,
    Block,
    Captioned,
    Facts,
    Files,
    Picture,
    fitted,
    title_of,
)

FONT = "Calibri"
A4 = 8.27, 11.69  # inches
# For each kind of paragraph: its style, its size, and the space before and after, in points.
_STYLES = {
    "plain": ("Normal", 11, 0, 7),
    "title": ("Title", 20, 0, 8),
    "section": ("Heading 1", 14, 14, 4),
    "subsection": ("Heading 2", 12, 10, 4),
    "bullets": ("List Bullet", 11, 0, 3),
    "caption": ("Caption", 10, 8, 4),
    "fact": ("Fact", 11, 0, 1),
    "left": ("Table Text", 9, 1, 1),
    "right": ("Table Number", 9, 1, 1),
    "key": ("Table Note", 9, 3, 10),
    "references": ("Bibliography", 10, 0, 3),
    "code": ("Code", 9, 0, 0),
}


def need_docx() -> None:
    try:
        import docx  # noqa: F401
    except ImportError:
        raise ImportError(
            'A Word report needs python-docx, the extra "word" of hte-test: pip install '
            "python-docx. A report that ends in .html needs no extra, and Word opens it."
        ) from None


def word_files(blocks: Sequence[Block], path: Path) -> Files:
    writer = _Writer(title_of(blocks))
    for block in blocks:
        writer.add(block)
    writer.document.save(out := io.BytesIO())
    return {path: out.getvalue()}


def _element(tag: str, **attributes: Any) -> Any:
    """What python-docx has no call for."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(tag, {qn(f"w:{name}"): str(value) for name, value in attributes.items()})


class _Writer:
    def __init__(self, title: str) -> None:
        import docx
        from docx.shared import Inches

        self.document = docx.Document()
        about, page = self.document.core_properties, self.document.sections[0]
        about.title, about.author, about.comments = title[:255], "", ""
        about.created = about.modified = datetime.now(UTC)
        page.page_width, page.page_height = map(Inches, A4)
        page.left_margin = page.right_margin = Inches((A4[0] - WIDTH) / 2)
        # Looking a style up by name is slow, so paragraphs take its id.
        self._ids = {kind: self._style(kind).style_id for kind in _STYLES}
        number = page.footer.paragraphs[0]
        number.alignment = 1  # centred
        self._field(number, "PAGE", "1")

    def _style(self, kind: str) -> Any:
        """In black, and in one font."""
        from docx.shared import Inches, Pt, RGBColor

        (name, size, before, after), styles = _STYLES[kind], self.document.styles
        if name not in styles:
            styles.add_style(name, 1).base_style = styles["Normal"]  # 1 is a paragraph's
        style = styles[name]
        font, layout = style.font, style.paragraph_format
        for themed in style.element.xpath("./w:rPr/w:rFonts | ./w:pPr/w:pBdr"):
            themed.getparent().remove(themed)
        font.name, font.size = "Courier New" if kind == "code" else FONT, Pt(size)
        font.color.rgb = RGBColor(0, 0, 0)
        layout.space_before, layout.space_after = Pt(before), Pt(after)
        layout.line_spacing = 1.1 if kind == "plain" else 1.0
        if kind in ("caption", "title"):
            font.bold = kind == "title"
        if kind == "right":
            layout.alignment = 2
        if hanging := {"references": 0.3, "fact": 1.5}.get(kind):
            layout.left_indent, layout.first_line_indent = Inches(hanging), Inches(-hanging)
            layout.tab_stops.add_tab_stop(Inches(hanging))
        return style

    def _paragraph(self, kind: str, text: str = "", paragraph: Any = None) -> Any:
        paragraph = paragraph or self.document.add_paragraph()
        paragraph._p.style = self._ids[kind]
        if text:
            _write(paragraph, text, minus=kind != "code")
        return paragraph

    @staticmethod
    def _field(paragraph: Any, instruction: str, shown: str) -> Any:
        """A number that Word keeps up to date."""
        run, field = paragraph.add_run(shown), _element("w:fldSimple", instr=instruction)
        paragraph._p.append(field)
        field.append(run._r)
        return run

    def add(self, block: Block) -> None:
        if isinstance(block, Facts):
            for label, text in block.facts:
                paragraph = self._paragraph("fact")
                paragraph.add_run(label).bold = True
                _write(paragraph, f"\t{text}")
        elif isinstance(block, Captioned):
            self._caption("Table", block).paragraph_format.keep_with_next = True
            for place, (table, shares) in enumerate(fitted(block.table)):
                if place:  # or else Word would join the two
                    self._paragraph("left")
                self._table(table, shares)
            self._paragraph("key", block.key)
        elif isinstance(block, Picture):
            self._picture(block)
        else:
            paragraphs = [self._paragraph(block.kind, text) for text in block.texts]
            for paragraph in paragraphs[:-1] if block.kind == "code" else ():
                paragraph.paragraph_format.keep_with_next = True

    def _caption(self, noun: str, block: Captioned | Picture) -> Any:
        paragraph = self._paragraph("caption")
        paragraph.add_run(f"{noun} ").bold = True
        self._field(paragraph, f"SEQ {noun}", str(block.number)).bold = True
        paragraph.add_run(". ").bold = True
        paragraph.add_run(block.caption)
        return paragraph

    def _picture(self, block: Picture) -> None:
        from docx.shared import Inches

        # LibreOffice leaves a heading behind if a picture follows it directly.
        self._paragraph("left").paragraph_format.keep_with_next = True
        paragraph = self._paragraph("left")
        paragraph.alignment, paragraph.paragraph_format.keep_with_next = 1, True
        shape = paragraph.add_run().add_picture(io.BytesIO(block.image()), Inches(block.width))
        shape._inline.attrib.update(dict.fromkeys(["distT", "distB", "distL", "distR"], "0"))
        shape._inline.docPr.set("descr", block.caption)  # for a screen reader
        self._caption("Figure", block)

    def _table(self, table: Table, shares: Sequence[float]) -> None:
        """Ruled above, below and under its heading, which repeats on each page."""
        from docx.shared import Inches

        made = self.document.add_table(1 + len(table.rows), len(shares))
        made.alignment, made.autofit = 1, False  # centred, and of fixed widths
        widths = [Inches(WIDTH * share) for share in shares]
        for column, width in zip(made.columns, widths, strict=True):
            column.width = width
        last = len(table.rows)
        for i, (row, texts) in enumerate(zip(made.rows, [table.header, *table.rows], strict=True)):
            row._tr.get_or_add_trPr().extend(
                map(_element, ["w:cantSplit", *["w:tblHeader"] * (i == 0)])
            )
            for j, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
                cell.width = widths[j]
                paragraph = self._paragraph(table.alignment[j], text, cell.paragraphs[0])
                if last <= ONE_PAGE or i in (0, last):
                    paragraph.paragraph_format.keep_with_next = True
                if j == 0 and i - 1 in table.indented:
                    paragraph.paragraph_format.left_indent = Inches(0.14)
                if i in (0, last):
                    _rule(cell, {"top": 8, "bottom": 4} if i == 0 else {"bottom": 8})
                if i == 0:
                    cell.vertical_alignment = 3  # at the bottom
                    for run in paragraph.runs:
                        run.bold = True


def _write(paragraph: Any, text: str, minus: bool = True) -> None:
    """A number's minus sign is one that Word does not leave behind at the end of a line."""
    first, *rest = re.split(r"(?<![^\s(])-(?=\d)", text) if minus else [text]
    run = paragraph.add_run(first)
    for piece in rest:
        run._r.append(_element("w:noBreakHyphen"))
        run = paragraph.add_run(piece)


def _rule(cell: Any, eighths: dict[str, int]) -> None:
    """Lines on some sides, whose thickness is in eighths of a point."""
    borders = _element("w:tcBorders")
    borders.extend(_element(f"w:{side}", val="single", sz=size) for side, size in eighths.items())
    cell._tc.get_or_add_tcPr().append(borders)
