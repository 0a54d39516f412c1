"""Pages as a Word document, with the three rules of a journal's table."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from itertools import accumulate
from typing import TYPE_CHECKING

import docx
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt

from cqreg._report.table import Cell, Page, Table, one_line

if TYPE_CHECKING:
    from docx.document import Document
    from docx.table import _Cell
    from docx.text.paragraph import Paragraph

# In points: the sizes of type, of which a wide table takes a smaller, a cell's margins, and the
# page between its own.
_SIZES, _MARGINS, _PAGE = (10, 9, 8), 12, 468
_WIDEST_LABEL, _WIDEST_TITLE, _SPARE = 30, 14, 1.25
# In eighths of a point.
_THICK, _THIN = 8, 4


def render(pages: Sequence[Page]) -> bytes:
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    section, normal = document.sections[0], document.styles["Normal"]
    section.left_margin = section.right_margin = Inches(1)
    normal.font.name, normal.font.size = "Times New Roman", Pt(_SIZES[0])
    normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = Pt(1), 1
    for page in pages:
        _add_page(document, page)
    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _add_page(document: Document, page: Page) -> None:
    _heading(document).add_run(one_line(page.title)).bold = True
    for label, value in page.facts:
        paragraph = document.add_paragraph(f"{one_line(label)}:\t{one_line(value)}")
        paragraph.paragraph_format.left_indent = Inches(1.3)
        paragraph.paragraph_format.first_line_indent = Inches(-1.3)
    for table in page.tables:
        size = _size(table)
        stub, *widths = _widths(table, size)
        for panel in table.panels(widths, _PAGE - stub):
            # Word joins tables that no paragraph parts.
            if panel.title or page.facts or document.element.body[-2].tag == qn("w:tbl"):
                _heading(document).add_run(one_line(panel.title)).italic = True
            _add_table(document, panel, size)
    for k, note in enumerate(page.notes):
        paragraph = document.add_paragraph()
        paragraph.add_run(one_line(note)).font.size = Pt(_SIZES[1])
        paragraph.paragraph_format.space_before = Pt(0 if k else 4)


def _heading(document: Document) -> Paragraph:
    paragraph = document.add_paragraph()
    form = paragraph.paragraph_format
    form.space_before, form.space_after, form.keep_with_next = Pt(8), Pt(3), True
    return paragraph


def _size(table: Table) -> int:
    """The largest in which the table fits. One that has to be split keeps the usual."""
    return next((size for size in _SIZES if sum(_widths(table, size)) <= _PAGE), _SIZES[0])


def _widths(table: Table, size: int) -> list[float]:
    """Of the labels, and of each column. A long label or title wraps."""
    lengths = [min(max(map(_length, table.labels)), _WIDEST_LABEL)]
    for k, titles in enumerate(zip(*table.header, strict=True)):
        cells = (_length(row.cells[k].text + row.cells[k].stars) for row in table.rows)
        lengths.append(max(*cells, *(min(_length(title), _WIDEST_TITLE) for title in titles)))
    return [_MARGINS + 0.52 * size * length for length in lengths]


def _length(text: str) -> float:
    """Roughly, in the width of a digit."""
    wide, narrow = (len(re.findall(kind, text)) for kind in ("[A-Zmw%&@]", r"[][().,: il-]"))
    return len(text) + 0.5 * wide - 0.35 * narrow


def _add_table(document: Document, table: Table, size: int) -> None:
    widths, n_header = _widths(table, size), len(table.header)
    # Spare room goes to the columns, as a reader without the font gets a wider one.
    widths = [width * min(_PAGE / sum(widths), _SPARE) for width in widths]
    made = document.add_table(n_header + len(table.rows), len(widths))
    made.autofit = False
    for column, width in zip(made.columns, widths, strict=True):
        column.width = Pt(width)
    grid = [row.cells for row in made.rows]
    for cells in grid:
        for cell, width in zip(cells, widths, strict=True):
            cell.width = Pt(width)
    for row, cells, spans in zip(made.rows, grid, table.spans, strict=False):
        row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))  # Repeated on each page.
        for title, run in spans:
            _write(cells[run.start + 1].merge(cells[run.stop]), Cell(title))
    for line, cells in zip(table.rows, grid[n_header:], strict=True):
        if line.heading:
            paragraph = cells[0].merge(cells[-1]).paragraphs[0]
            paragraph.add_run(one_line(line.label)).italic = True
            continue
        cells[0].text = one_line(line.stub)
        for cell, content in zip(cells[1:], line.cells, strict=True):
            _write(cell, content)
    for line, cells in zip(table.rows[1:], grid[n_header:], strict=False):
        cells[0].paragraphs[0].paragraph_format.keep_with_next = bool(line.detail)
    for cell in (cell for row in made.rows for cell in row.cells):
        for text in cell.paragraphs[0].runs:
            text.font.size = Pt(size)
    starts = accumulate(map(len, table.sections[:-1]), initial=n_header)
    rules = [(0, "top", _THICK), *((start, "top", _THIN) for start in starts)]
    for k, side, weight in (*rules, (-1, "bottom", _THICK)):
        for cell in made.rows[k].cells:
            _rule(cell, side, weight)


def _write(cell: _Cell, content: Cell) -> None:
    paragraph = cell.paragraphs[0]
    paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
    paragraph.add_run(one_line(content.text) + content.stars)


def _rule(cell: _Cell, side: str, size: int) -> None:
    """python-docx has no interface to borders."""
    properties = cell._tc.get_or_add_tcPr()
    if (borders := properties.find(qn("w:tcBorders"))) is None:
        borders = OxmlElement("w:tcBorders")
        properties.append(borders)
    if borders.find(qn(f"w:{side}")) is None:
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): str(size)}))
