"""Read an Excel workbook: choose the sheet, and find the table on it."""

import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cqreg._errors import CQRegWarning, DataError, warn
from cqreg._reading import layout
from cqreg._reading.binary import INSTALL, explained
from cqreg._reading.cells import is_number
from cqreg._reading.columns import Evidence, tidy
from cqreg._reading.layout import TAIL_ROWS, count_footer
from cqreg._reading.options import Options
from cqreg._reading.packed import check_size
from cqreg._support.checks import counted, listing

# A table may have this many empty cells, and beyond that this many for each value.
_EMPTY_CELLS, _EMPTY_PER_VALUE = 10_000_000, 100
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_DESCRIPTION = re.compile(
    r"read ?me|about|cover|(table of )?contents|(data |variable )?(descriptions?|definitions?)"
    r"|notes?|info(rmation)?|metadata|codebook|(data )?dictionary|documentation|legend",
    re.IGNORECASE,
)
# A sheet of data has at least this many times the numbers of the sheet that describes it.
_MORE_NUMBERS = 3


@dataclass(frozen=True)
class Cells:
    """`grid` has "" where a cell is empty, and numbers its rows and columns from 0.

    `merged` has each range's rows and columns, less those that hold no value anywhere: a table
    whose every cell is two rows tall has no second rows.
    """

    grid: pd.DataFrame
    merged: list[tuple[list[int], list[int]]]
    hidden_rows: list[int]

    def filled(self, header: int, end: int) -> pd.DataFrame:
        """The rows from `header` up to `end`, with a merged value in each of its cells.

        A name does not spread sideways, nor does a subheading that is alone in its row.
        """
        cells = self.grid.to_numpy(copy=True)
        for rows, columns in self.merged:
            value = cells[rows[0], columns[0]]
            if rows[0] <= header:
                rows, columns = [header] if header in rows else [], columns[:1]
            elif np.count_nonzero(cells[rows[0]] != "") == 1:
                columns = columns[:1]
            cells[np.ix_(rows, columns)] = value
        return pd.DataFrame(cells, dtype=object).iloc[max(header, 0) : end]


def is_visible(book: pd.ExcelFile, name: str) -> bool:
    if book.engine == "xlrd":
        return not book.book.sheet_by_name(name).visibility
    return bool(book.book[name].sheet_state == "visible")


def read_cells(book: pd.ExcelFile, name: str, longest_gap: int) -> Cells | None:
    """None for an empty sheet. Runs of empty rows and columns are cut to `longest_gap`."""
    values, ranges, hidden = (_old_sheet if book.engine == "xlrd" else _sheet)(book, name)
    values = {
        # One spelling for each accented letter, so that equal labels compare equal.
        place: unicodedata.normalize("NFC", value) if isinstance(value, str) else value
        for place, value in values.items()
        if not isinstance(value, str) or value.strip()
    }
    if not values:
        return None
    row_of, column_of = np.array(list(values)).T
    rows, columns = np.unique(row_of), np.unique(column_of)
    new_rows, new_columns = (
        np.minimum(np.diff(used, prepend=-1), longest_gap + 1).cumsum() - 1
        for used in (rows, columns)
    )
    height, width = new_rows[-1] + 1, new_columns[-1] + 1
    if height * width > max(_EMPTY_CELLS, _EMPTY_PER_VALUE * len(values)):
        raise DataError(
            f"The sheet {name!r} has {len(values):,} values scattered over {rows[-1] + 1:,} rows "
            f"and {columns[-1] + 1:,} columns. Copy the table alone to a new sheet."
        )
    cells = np.full((height, width), "", object)
    places = new_rows[rows.searchsorted(row_of)], new_columns[columns.searchsorted(column_of)]
    cells[places] = np.array(list(values.values()), object)
    merged = [
        (
            new_rows[slice(*rows.searchsorted([top, bottom]))].tolist(),
            new_columns[slice(*columns.searchsorted([left, right]))].tolist(),
        )
        for top, bottom, left, right in ranges
        if (top, left) in values
    ]
    return Cells(
        pd.DataFrame(cells, dtype=object), merged, new_rows[np.isin(rows, hidden)].tolist()
    )


# Values by row and column; merged ranges as top, bottom, left and right; hidden rows. All count
# from 0, and a range ends before its bottom and right.
_Stored = tuple[dict[tuple[int, int], Any], list[tuple[int, int, int, int]], list[int]]


def _sheet(book: pd.ExcelFile, name: str) -> _Stored:
    """openpyxl's public readers make an object of each empty cell, or leave out what is merged."""
    from openpyxl.worksheet._reader import WorkSheetParser

    source, values = book.book, {}
    with source[name]._get_source() as stream:
        formats = source.epoch, source._date_formats, source._timedelta_formats
        parser = WorkSheetParser(stream, source[name]._shared_strings, True, *formats)
        for cell in (cell for _, row in parser.parse() for cell in row):
            value = np.nan if cell["data_type"] == "e" else cell["value"]
            if value is not None:
                whole = isinstance(value, float) and value.is_integer()
                values[cell["row"] - 1, cell["column"] - 1] = int(value) if whole else value
    merged = parser.merged_cells.mergeCell if parser.merged_cells else []
    hidden = [row for row, it in parser.row_dimensions.items() if it.get("hidden") in ("1", "true")]
    ranges = [(each.min_row - 1, each.max_row, each.min_col - 1, each.max_col) for each in merged]
    return values, ranges, [int(row) - 1 for row in hidden]


def _old_sheet(book: pd.ExcelFile, name: str) -> _Stored:
    grid = pd.read_excel(book, name, header=None, dtype=object, keep_default_na=False).to_numpy()
    sheet = book.book.sheet_by_name(name)
    values = {(row, column): grid[row, column] for row, column in np.argwhere(grid != "").tolist()}
    return values, sheet.merged_cells, [row for row, it in sheet.rowinfo_map.items() if it.hidden]


@dataclass(frozen=True)
class Sheet:
    name: str
    cells: Cells
    options: Options

    @property
    def grid(self) -> pd.DataFrame:
        return self.cells.grid

    @cached_property
    def head(self) -> list[list[str]]:
        return self.options.marks.hidden(_as_text(self.grid.head(layout.HEAD_ROWS)))

    @cached_property
    def shape(self) -> layout.Shape:
        return layout.Shape.of(self.head)

    @cached_property
    def numbers(self) -> int:
        return sum(is_number(cell) for row in self.head for cell in row)

    @property
    def named_as_description(self) -> bool:
        return _DESCRIPTION.fullmatch(self.name.strip()) is not None

    @property
    def wordy(self) -> bool:
        """Short, and no more than half numbers."""
        cells = sum(bool(cell) for row in self.head for cell in row)
        return len(self.grid) <= layout.HEAD_ROWS and 2 * self.numbers <= cells

    def has_names(self) -> bool:
        try:
            self._split()
        except DataError:
            return False
        return True

    def table(self) -> pd.DataFrame:
        header, grid = self._split()
        names = layout.column_names(header, grid.shape[1])
        hidden = grid.index.isin(self.cells.hidden_rows).sum()
        if hidden:
            warn(
                CQRegWarning(
                    f"The sheet {self.name!r} hides or filters out {counted(hidden, 'row')}. All "
                    "rows are read: delete any that you do not want, or choose with subset=."
                )
            )
        return tidy(grid.reset_index(drop=True), names, self.options, Evidence(), typed=True)

    def _split(self) -> tuple[list[str] | None, pd.DataFrame]:
        header, hidden = self.options.header, self.options.marks.hidden
        footer = count_footer(hidden(_as_text(self.grid.tail(TAIL_ROWS))), self.shape)
        grid = self.grid.head(len(self.grid) - footer)
        rows = _as_text(grid.head(layout.head_length(header)))
        position = layout.find_header(hidden(rows), self.shape, header, count_blank=True)
        grid = self.cells.filled(position, len(grid))
        return (None, grid) if position < 0 else (_as_text(grid.head(1))[0], grid.iloc[1:])


def read_workbook(content: bytes, options: Options) -> pd.DataFrame:
    engine, missing = "openpyxl", f"Excel workbooks need the package openpyxl. {INSTALL}"
    settings = {}
    if content.startswith(_OLD_WORKBOOK):
        engine, settings = "xlrd", {"formatting_info": True}
        missing = (
            "It is an old (.xls) or password-protected workbook. Save it as .xlsx with no "
            "password, or for .xls run: pip install xlrd"
        )
    with explained("an Excel workbook", missing):
        if engine == "openpyxl":
            check_size(content)
        with pd.ExcelFile(io.BytesIO(content), engine=engine, engine_kwargs=settings) as book:
            names = book.sheet_names
            sheet = _chosen(_sheets(book, options))
    if sheet is None:
        raise DataError(f"The sheet is empty. Set sheet= to one of {listing(names)}.")
    try:
        frame = sheet.table()
        if frame.empty:
            raise DataError("It has no rows of data.")
    except DataError as error:
        if len(names) == 1 or options.sheet is not None:
            raise
        raise DataError(
            f"In the sheet {sheet.name!r}: {error} If the data is on another sheet, set sheet= to "
            f"one of {listing(names)}."
        ) from None
    return frame


def _sheets(book: pd.ExcelFile, options: Options) -> Iterator[Sheet]:
    """Each is read only when the choice comes to it."""
    for name in _sheets_to_try(book, options.sheet):
        cells = read_cells(book, name, layout.head_length(options.header))
        if cells is not None:
            yield Sheet(name, cells, options)


def _chosen(sheets: Iterator[Sheet]) -> Sheet | None:
    """The first with a column of numbers, unless it only describes a later one."""
    first = fallback = None
    for sheet in sheets:
        fallback = fallback or sheet
        if not sheet.shape.numeric:
            continue
        if first is None:
            first = sheet
            if not (sheet.wordy or sheet.named_as_description):
                break
        elif sheet.named_as_description:
            continue
        elif first.named_as_description and first.wordy:
            return sheet
        elif sheet.numbers > _MORE_NUMBERS * first.numbers:
            if first.named_as_description or not first.has_names():
                return sheet
            warn(
                CQRegWarning(
                    f"The sheet {first.name!r} is read, as the first with a table, but it is "
                    f"mostly words and {sheet.name!r} has far more numbers. Choose with sheet=."
                )
            )
            break
    return first or fallback


def _sheets_to_try(book: pd.ExcelFile, sheet: str | int | None) -> list[str]:
    names = book.sheet_names
    if sheet is None:
        return [name for name in names if is_visible(book, name)]
    chosen = [name for position, name in enumerate(names) if sheet in (position, name)]
    if not chosen:
        raise DataError(f"It has no sheet {sheet!r}. Set sheet= to one of {listing(names)}.")
    return chosen


def _as_text(grid: pd.DataFrame) -> list[list[str]]:
    return [["" if pd.isna(cell) else str(cell).strip() for cell in row] for row in grid.to_numpy()]
