"""Pages as a workbook. A number keeps every digit, and its format shows it as the table does."""

from __future__ import annotations

import io
import math
import re
import zipfile
from collections.abc import Sequence
from itertools import accumulate
from typing import TYPE_CHECKING

from openpyxl import Workbook
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet._writer import WorksheetWriter
from openpyxl.writer.excel import ExcelWriter

from cqreg._report.table import Cell, Page, Table, one_line

if TYPE_CHECKING:
    from openpyxl.cell import Cell as SheetCell
    from openpyxl.worksheet.worksheet import Worksheet

_NUMBER = re.compile(r"(\(?)-?([\d,]+)(?:\.(\d+))?(e[-+]\d+)?(\)?)")
_FONT, _LINE_HEIGHT, _NOTE_WIDTH = "Calibri", 15, 70
_RULE = Side(style="thin")


def render(pages: Sequence[Page]) -> bytes:
    """A sheet for each page."""
    book = Workbook()
    book.remove(book.active)
    for k, page in enumerate(pages, 1):
        _add_page(book.create_sheet(f"Table {k}"), page)
    file = io.BytesIO()
    _InMemory(book, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED)).save()
    return file.getvalue()


class _InMemory(ExcelWriter):  # type: ignore[misc]
    """openpyxl passes each sheet through a temporary file, which fails obscurely on a full disk."""

    def write_worksheet(self, sheet: Worksheet) -> None:
        writer = WorksheetWriter(sheet, io.BytesIO())
        writer.write()
        self._archive.writestr(sheet.path[1:], writer.read())
        self.manifest.append(sheet)


def _add_page(sheet: Worksheet, page: Page) -> None:
    sheet.sheet_view.showGridLines = False
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    _text(sheet, 1, 1, page.title).font = Font(_FONT, 11, bold=True)
    for line, fact in enumerate(page.facts, 2):
        for column, text in enumerate(fact, 1):
            _text(sheet, line, column, text)
    for table in page.tables:
        _add_table(sheet, table, sheet.max_row + 2)
    _widen(sheet, 1, [label for label, _ in page.facts])
    _add_notes(sheet, page.notes)


def _add_notes(sheet: Worksheet, notes: Sequence[str]) -> None:
    """Each wraps under the tables. A spreadsheet does not fit a merged row's height itself."""
    last, width = 0, 0.0
    while last < sheet.max_column or width < _NOTE_WIDTH:
        last += 1
        width += sheet.column_dimensions[get_column_letter(last)].width
    for line, note in enumerate(notes, sheet.max_row + 2):
        _text(sheet, line, 1, note).alignment = Alignment(wrap_text=True, vertical="top")
        sheet.merge_cells(None, line, 1, line, last)
        sheet.row_dimensions[line].height = _LINE_HEIGHT * (1 + int(1.1 * len(note) / width))


def _add_table(sheet: Worksheet, table: Table, top: int) -> None:
    if table.title:
        _text(sheet, top, 1, table.title).font = Font(_FONT, 11, italic=True)
        top += 1
    centred = Alignment(horizontal="center")
    for line, spans in enumerate(table.spans, top):
        for title, run in spans:
            _text(sheet, line, run.start + 2, title).alignment = centred
            if run.stop - run.start > 1:
                sheet.merge_cells(None, line, run.start + 2, line, run.stop + 1)
    first = top + len(table.header)
    for line, row in enumerate(table.rows, first):
        _text(sheet, line, 1, row.stub).font = Font(_FONT, 11, italic=row.heading)
        for column, cell in enumerate(row.cells, 2):
            _value(sheet, line, column, cell).alignment = centred
    _widen(sheet, 1, table.labels)
    for k, titles in enumerate(zip(*table.header, strict=True)):
        _widen(sheet, k + 2, [*titles, *(r.cells[k].text + r.cells[k].stars for r in table.rows)])
    last = first + len(table.rows) - 1
    tops = {top, *accumulate(map(len, table.sections[:-1]), initial=first)}
    for line in {*tops, last}:
        border = Border(top=_RULE if line in tops else None, bottom=_RULE if line == last else None)
        for column in range(1, len(table.header[0]) + 2):
            sheet.cell(line, column).border = border


def _widen(sheet: Worksheet, column: int, texts: Sequence[str]) -> None:
    size = sheet.column_dimensions[get_column_letter(column)]
    size.width = max(size.width, min(3 + max(map(len, texts), default=0), 60))


def _text(sheet: Worksheet, line: int, column: int, text: str) -> SheetCell:
    """Text that looks like a formula or an error stays text, even when it is edited."""
    made = sheet.cell(line, column, one_line(text) or None)
    if made.value:
        made.data_type, made.quotePrefix = "s", made.value.startswith(tuple("=+-@#"))
    return made


def _value(sheet: Worksheet, line: int, column: int, cell: Cell) -> SheetCell:
    shown = _NUMBER.fullmatch(cell.text)
    if not shown or len(cell.numbers) != 1 or not math.isfinite(cell.numbers[0]):
        return _text(sheet, line, column, cell.text + cell.stars)
    opening, whole, decimals, exponent, closing = shown.groups("")
    digits = ("#,##0" if "," in whole else "0") + ("." + "0" * len(decimals) if decimals else "")
    before, after = (f'"{text}"' if text else "" for text in (opening, closing + cell.stars))
    made = sheet.cell(line, column, cell.numbers[0])
    made.number_format = before + digits + ("E+00" if exponent else "") + after
    return made
