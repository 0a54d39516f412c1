"""Read delimited text: study its first and last lines, then parse the rest in one pass."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, pairwise, repeat, takewhile, zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from cqreg._errors import DataError
from cqreg._reading import layout
from cqreg._reading.cells import MISSING, is_number
from cqreg._reading.columns import Evidence, holds_numbers, stated_notation, tidy
from cqreg._reading.decoding import to_utf8
from cqreg._reading.layout import TAIL_ROWS, count_footer
from cqreg._reading.options import Marks, Options, may_be_rounded
from cqreg._support.arrays import blocks
from cqreg._support.checks import counted

# Ties go to the earlier one: commas and spaces also occur inside values.
_SEPARATORS = "\t;|, "
_SAMPLE_CELLS = 2_000
_SEPARATOR_LINE = re.compile(rb'"?sep=([^\w\n"\x80-\xff])"?[,;\t]*\n', re.IGNORECASE)
# With a decimal mark that never occurs, pandas leaves fractions as text to be judged together.
_UNDECIDED = "\x01"
# Before 3.1, pandas' default parser drops digits of numbers such as 0.00012345678901234567.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


@dataclass(frozen=True)
class Record:
    """A row's trimmed cells, and the number from 1 of the line on which it ends."""

    cells: list[str]
    line: int


def records(lines: Iterable[bytes], sep: str, *, strict: bool = False) -> Iterator[Record]:
    reader = csv.reader(
        map(bytes.decode, lines), delimiter=sep, skipinitialspace=True, strict=strict
    )
    line = 0
    try:
        for cells in reader:
            line = reader.line_num
            yield Record([cell.strip() for cell in cells], line)
    except csv.Error:
        raise DataError(
            f"A field that starts on line {line + 1} is too long, or has a quotation mark that is "
            "not closed. Correct the line, and check that the file was saved in full."
        ) from None


def find_separator(head: Sequence[bytes]) -> str:
    if _is_one_column_with_commas(head):
        return ";"
    lines = [line for line in head if line.strip()]
    scores = {sep: _score(lines, sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else ","


def _is_one_column_with_commas(lines: Sequence[bytes]) -> bool:
    values = [line.decode().strip() for line in lines[1:] if b"," in line]
    one_name = bool(values) and not any(sep.encode() in lines[0] for sep in "\t;|,")
    return one_name and bool(lines[1].strip()) and all(map(is_number, values))


def _score(lines: Sequence[bytes], sep: str) -> float:
    """The right separator gives rows of one width, and leaves numbers whole."""
    if not any(sep.encode() in line for line in lines):
        return 0
    try:
        rows = [record.cells for record in records(lines, sep)]
    except DataError:
        return 0
    widths = Counter(len(row) for row in rows if len(row) > 1)
    cells = list(islice((cell for row in rows for cell in row if cell), _SAMPLE_CELLS))
    if not widths or not cells:
        return 0
    regular = max(widths.values()) / len(rows)
    numbers = sum(map(is_number, cells)) / len(cells)
    if sep == " " and (regular <= 0.5 or not numbers):
        return 0
    return regular + numbers


@dataclass(frozen=True)
class Body:
    """The lines of data, which follow `skipped` lines of titles and names.

    `file`, if given, holds the same content. pandas can parse a file on several threads.
    """

    content: bytes
    sep: str
    skipped: int
    names: Sequence[str]
    header_width: int
    file: Path | None

    def lines(self) -> io.BytesIO:
        lines = io.BytesIO(self.content)
        for _ in range(self.skipped):
            lines.readline()
        return lines


def read_delimited(stored: bytes, options: Options, file: Path | None = None) -> pd.DataFrame:
    content, sep = _with_separator(to_utf8(stored, options.encoding), options)
    wanted = layout.head_length(options.header)
    hidden = options.marks.hidden
    shape = layout.Shape.of(hidden([record.cells for record in _head(content, sep, wanted)]))
    content = _without_footer(content, sep, shape, options.marks)
    head = _head(content, sep, wanted)
    rows = [record.cells for record in head]
    if options.header in ("infer", 0) and _has_row_names(content, sep, hidden(rows), shape):
        rows[0], position = ["", *rows[0]], 0
    else:
        position = layout.find_header(hidden(rows), shape, options.header, count_blank=False)
    header, sample = rows[position] if position >= 0 else None, hidden(rows[position + 1 :])
    names = layout.column_names(header, max(map(len, sample), default=0))
    skipped = head[position].line if header else 0
    # pandas skips one line without quotation marks just as `Body.lines` does.
    plain = content is stored and skipped <= 1 and b'"' not in io.BytesIO(content).readline()
    body = Body(content, sep, skipped, names, len(header or names), file if plain else None)

    numbers = _number_columns(sample, len(names))
    # Programs that write decimal commas turn to semicolons or tabs.
    evidence = Evidence(presume_point=sep not in ";\t")
    evidence = evidence.including({names[i]: texts for i, texts in numbers.items()})
    notation = stated_notation(options) or evidence.proven
    grid = _parse(body, notation.decimal if notation else _UNDECIDED, list(numbers))
    if not _is_plainly_rectangular(body, grid):
        _check_lines(body)
    return tidy(grid, names, options, evidence)


def _head(content: bytes, sep: str, rows: int) -> list[Record]:
    return list(islice(records(io.BytesIO(content), sep), min(rows, len(content))))


def _with_separator(content: bytes, options: Options) -> tuple[bytes, str]:
    sep = options.sep
    if declared := _SEPARATOR_LINE.match(content):
        # A blank line takes its place, so that messages still give true line numbers.
        content, sep = content[declared.end() - 1 :], sep or declared[1].decode()
    sep = sep or find_separator(list(islice(io.BytesIO(content), layout.HEAD_ROWS)))
    if sep == " ":
        content = b"\n".join(line.strip() for line in content.split(b"\n"))
    return content, sep


def _has_row_names(
    content: bytes, sep: str, rows: Sequence[layout.Row], shape: layout.Shape
) -> bool:
    """R quotes them by default. Between commas, a bare extra field is likelier to be a fault."""
    quoted = all(line.startswith(b'"') for line in islice(io.BytesIO(content), 2))
    return (quoted or sep in " \t") and layout.lacks_first_name(rows, shape) and any(rows[0])


def _without_footer(content: bytes, sep: str, shape: layout.Shape, marks: Marks) -> bytes:
    starts = [len(content)]
    while starts[0] > 0 and len(starts) <= TAIL_ROWS:
        starts.insert(0, content.rfind(b"\n", 0, starts[0] - 1) + 1)
    lines = [content[start:end] for start, end in pairwise(starts)]
    # A line with an odd number of quotation marks belongs to a field of several lines.
    whole = takewhile(lambda line: line.count(b'"') % 2 == 0, reversed(lines))
    tail = [next(records([line], sep)).cells for line in whole][::-1]
    return content[: starts[-1 - count_footer(marks.hidden(tail), shape)]]


def _number_columns(sample: Sequence[layout.Row], width: int) -> dict[int, list[str]]:
    """The numbers of each column that holds nothing else in the first rows."""
    columns = islice(zip_longest(*sample, fillvalue=""), width)
    numbers = {
        position: [cell for cell in cells if cell not in MISSING]
        for position, cells in enumerate(columns)
        if holds_numbers(cells)
    }
    return {position: texts for position, texts in numbers.items() if texts}


def _parse(body: Body, decimal: str, number_columns: Sequence[int]) -> pd.DataFrame:
    positions = range(len(body.names))
    read = partial(
        pd.read_csv,
        sep=body.sep,
        decimal=_UNDECIDED if decimal == body.sep else decimal,
        header=None,
        names=positions,
        # In a text column, NA may be Namibia.
        na_values={i: [""] for i in positions} | dict.fromkeys(number_columns, MISSING),
        keep_default_na=False,
        skipinitialspace=True,
        **_EXACT,
    )

    def whole(**settings: object) -> pd.DataFrame:
        # Parsing in chunks is faster, but fails a column whose chunks differ in type.
        with warnings.catch_warnings(), suppress(pd.errors.DtypeWarning):
            warnings.simplefilter("error", pd.errors.DtypeWarning)
            if body.file:
                return read(body.file, skiprows=body.skipped, compression=None, **settings)
            return read(body.lines(), **settings)
        return read(body.lines(), low_memory=False, **settings)

    try:
        grid = whole()
        doubtful = _possible_codes(body.content, grid, decimal)
        texts = whole(dtype=dict.fromkeys(doubtful, object)) if doubtful else grid
    except (ValueError, OverflowError) as error:
        _check_lines(body)
        raise DataError(
            f"Its rows do not form a table ({str(error).strip()}). Check the separator, sep=."
        ) from None
    for position in doubtful:
        numbers = grid[position]
        if may_be_rounded(numbers) or texts[position].nunique() > numbers.nunique():
            grid[position] = texts[position]
    return grid


def _possible_codes(content: bytes, grid: pd.DataFrame, decimal: str) -> list[int]:
    """The columns in which cells that differ may have become one number, as 01 and 1 do."""
    unsigned = [i for i in grid if grid[i].dtype.kind in "iuf" and not (grid[i] < 0).any()]
    with np.errstate(over="ignore"):
        short = [i for i in unsigned if grid[i].round(4).equals(grid[i])]
    padded = rb"0(?<![\w.:/-]0)\d", re.escape(decimal.encode()) + rb"\d{1,3}0(?!\d)"
    if short and not any(re.search(pattern, content) for pattern in padded):
        short = []
    return [i for i in grid if i in short or may_be_rounded(grid[i])]


def _is_plainly_rectangular(body: Body, grid: pd.DataFrame) -> bool:
    """A quick proof that pandas padded or cut no row, and that no stray quote joined lines."""
    content, start, width = body.content, body.lines().tell(), len(body.names)
    if grid.iloc[:, body.header_width :].notna().any(axis=None):
        return False
    characters = np.frombuffer(content, np.uint8)[start:]

    def count(mark: str, end: int) -> int:
        return sum(int(np.count_nonzero(characters[run] == ord(mark))) for run in blocks(end, 1))

    quoted = content.find(b'"', start) >= 0
    if quoted and count("\n", len(characters) - 1) + 1 != len(grid):
        return False
    separators = count(body.sep, len(characters))
    if quoted:
        texts = (grid[i].dropna().astype(str) for i in grid if grid[i].dtype.kind == "O")
        separators -= sum("".join(text.tolist()).count(body.sep) for text in texts)
    return body.sep != " " and separators == (width - 1) * len(grid)


def _check_lines(body: Body) -> None:
    needed = max((i + 1 for i, name in enumerate(body.names) if name), default=0)
    lines = chain(repeat(b"\n", body.skipped), body.lines())
    for record in records(lines, body.sep, strict=True):
        cells = record.cells
        if any(cells[body.header_width :]) or (len(cells) < needed and any(cells)):
            raise DataError(
                f"Line {record.line} has {counted(len(cells), 'field')}, but the table has "
                f"{counted(needed, 'column')} separated by {body.sep!r}. Correct or delete the "
                "line, put quotation marks around values that hold the separator, and check that "
                "the file was saved in full. If the separator or the row of names is another, "
                "pass sep= or header=."
            )
