"""Take the cells of a workbook's sheet, with what it merges and hides."""

import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cqreg._errors import DataError

# A table may have this many empty cells, and beyond that this many for each value.
_EMPTY_CELLS, _EMPTY_PER_VALUE = 10_000_000, 100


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
