"""Find the table and its names, between the titles above it and the notes below it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, zip_longest

from cqreg._errors import DataError
from cqreg._reading.cells import COMMA, MISSING, POINT, is_number, is_text, mostly_numbers
from cqreg._reading.options import Header
from cqreg._support.checks import listing

Row = Sequence[str]
HEAD_ROWS = 100
_KEY = re.compile(r"[a-z]{1,2}|[^\w\s]{1,3}|[(\[]\w{1,2}[)\]]|n\.?/?a\.?|N/?A|.+:")
_YEAR = re.compile(r"(18|19|20)[0-9]{2}|2100")
_LONGEST_STEP = 10
TAIL_ROWS = 30
_NOTE = re.compile(r"(sources?|notes?)\s*:|[#*]+ |©|```", re.IGNORECASE)
_HEADING = re.compile(
    r"(legend|key|(foot)?notes?|sources?|symbols|codes|abbreviations|special values?"
    r"|(available |observation )?flags)\s*:?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Shape:
    """The positions of the columns that hold values, and of those that hold mostly numbers."""

    used: frozenset[int]
    numeric: frozenset[int]

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Shape":
        rows = [row for row in rows if _filled(row)]
        rows = [row for row in rows if not is_lone_text(row)] or rows
        # A legend below a short table must not outvote it.
        end = len(rows)
        while end and is_keyed(rows[end - 1]):
            end -= 1
        if end and any(map(is_number, rows[end - 1])):
            rows = rows[:end]
        # The lower half is clear of titles and column names.
        columns = list(zip_longest(*rows[len(rows) // 2 :], fillvalue=""))
        return cls(
            used=frozenset(i for i, cells in enumerate(columns) if any(cells)),
            numeric=frozenset(i for i, cells in enumerate(columns) if mostly_numbers(cells)),
        )

    def words_for_numbers(self, row: Row) -> int:
        is_word = bool if _is_numbering(row) else is_text
        return sum(is_word(cell) for i, cell in enumerate(row) if i in self.numeric)

    def is_data(self, row: Row) -> bool:
        numbers = sum(is_number(cell) for i, cell in enumerate(row) if i in self.numeric)
        return numbers > self.words_for_numbers(row) and 2 * len(_filled(row)) > len(self.used)

    def spans(self, row: Row) -> bool:
        """Whether a row names most columns. The first, often an index, may go without."""
        named = {i for i, cell in enumerate(row) if cell} | {min(self.used, default=0)}
        return 2 * len(named & self.used) > len(self.used)


def head_length(header: Header) -> int:
    """How many rows to study, so as to see the names and enough data below them."""
    return HEAD_ROWS + (0 if header is None or header == "infer" else header)


def find_header(rows: Sequence[Row], shape: Shape, header: Header, *, count_blank: bool) -> int:
    """The position of the row of names, or -1 if the caller says that there is none."""
    if header is None:
        return -1
    counted = [i for i, row in enumerate(rows) if count_blank or list(row) not in ([], [""])]
    if not any(map(any, rows)):
        raise DataError("It is empty. Save or download it again.")
    if header != "infer":
        if header >= len(counted) or not any(rows[counted[header]]):
            raise DataError(f"header={header} points to an empty row. Rows count from 0.")
        return counted[header]
    best = _likeliest_header(rows, shape)
    rival = None
    if years := _year_header(rows, shape, best):
        position, certain = years
        best, rival = (position, None) if certain else (best, position)
    if best is None:
        raise DataError(
            "No row of column names stands above the data. Add one, pass header=None to name the "
            "columns v1, v2, ..., or give the row's number (header=0 for the first) if its names "
            "are numbers."
        )
    rival = rival or _rival_header(rows, shape, best)
    if rival is not None:
        first, second = (
            f"{listing(_filled(rows[i]))} (header={counted.index(i)})" for i in (best, rival)
        )
        raise DataError(
            f"Two rows look like column names: {first} and {second}. Pass header= to skip the rows "
            "above the names, and delete any row of units or second table below them."
        )
    return best


def column_names(row: Row | None, width: int) -> list[str]:
    """A name for each of `width` columns, which is empty where the header has none."""
    if row is None:
        return [f"v{position + 1}" for position in range(width)]
    names = [re.sub(r"\s*\n\s*", " ", cell) for cell in row]
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise DataError(
            f"More than one column is named {listing(repeated)}. Give each its own name."
        )
    return names + [""] * (width - len(names))


def lacks_first_name(rows: Sequence[Row], shape: Shape) -> bool:
    """Whether the first row names all columns but the first, which labels the rows, as R's does."""
    names, *data = [row for row in rows if any(row)] or [[]]
    if not data or not shape.numeric or any(len(row) != len(names) + 1 for row in data):
        return False
    # A separator may end each line of data, and a title may stand above the true names.
    titled = shape.words_for_numbers(data[0]) or Years.of(data[0], data[1:])
    distinct = len({row[0] for row in data}) == len(data)
    return distinct and not titled and all(names) and any(row[-1] for row in data)


def _year_header(rows: Sequence[Row], shape: Shape, words: int | None) -> tuple[int, bool] | None:
    """A row of years that may be the header in place of the row `words`, and whether it is."""
    for position, row in enumerate(rows[: _first_data(rows, shape) + 1]):
        years = Years.of(row, rows[position + 1 :]) if shape.spans(row) else None
        if years is None or (words is not None and position <= words):
            continue
        # A title that was split at its commas may be as wide as the table, and pass for names.
        named = words is not None and all(
            i < len(rows[words]) and rows[words][i] for i, cell in enumerate(row) if is_number(cell)
        )
        if years.regular or (not named and (years.count > 1 or years.apart)):
            return position, True
        if named and (years.apart or (years.count > 1 and not any(rows[position - 1]))):
            return position, False
    return None


def _likeliest_header(rows: Sequence[Row], shape: Shape) -> int | None:
    above = rows[: _first_data(rows, shape)]
    candidates = [
        position
        for position, row in enumerate(above)
        if any(row) and shape.spans(row) and (shape.words_for_numbers(row) or not shape.numeric)
    ]
    # A title as wide as the table is told from the names by the gap below it.
    joined = [i for i in candidates if i + 1 < len(rows) and any(rows[i + 1])]
    widest = max((sum(map(bool, rows[i])) for i in candidates), default=0)
    ranked = joined + candidates if shape.numeric else candidates
    return next((i for i in ranked if sum(map(bool, rows[i])) == widest), None)


def _rival_header(rows: Sequence[Row], shape: Shape, header: int) -> int | None:
    """A row of words in number columns, just below the header or at the top of a later block."""
    first_data = header + 1 + _first_data(rows[header + 1 :], shape)
    for position in range(header + 1, len(rows) - 1):
        row, words = rows[position], shape.words_for_numbers(rows[position])
        below_header = position < first_data and (
            _is_numbering(row) or not any(map(is_number, row))
        )
        starts_block = not any(rows[position - 1]) and any(map(is_number, rows[position + 1]))
        if words and (below_header or (starts_block and words == len(shape.numeric))):
            return position
    return None


def _first_data(rows: Sequence[Row], shape: Shape) -> int:
    return next((i for i, row in enumerate(rows) if shape.is_data(row)), len(rows))


def _filled(row: Row) -> list[str]:
    return [cell for cell in row if cell not in MISSING]


def is_lone_text(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    return len(cells) == 1 and is_text(cells[0])


def is_keyed(row: Row) -> bool:
    """Whether a row is a symbol or a label, and then words, as in a legend."""
    cells = [cell for cell in row if cell]
    return len(cells) == 2 and _KEY.fullmatch(cells[0]) is not None and is_text(cells[1])


def _is_numbering(row: Row) -> bool:
    """Columns numbered (1), (2), ..., which are not negative numbers."""
    if "(2)" not in row:
        return False
    cells = list(filter(is_number, row))
    first = 1 if cells[0] == "(1)" else 2
    return len(cells) > 1 and cells == [f"({k})" for k in range(first, first + len(cells))]


@dataclass(frozen=True)
class Years:
    """A row whose numbers are all years in order, above columns that do not hold years.

    They are `regular` if they come at even steps, and `apart` if they are unlike the values below.
    """

    count: int
    regular: bool
    apart: bool

    @classmethod
    def of(cls, row: Sequence[str], below: Sequence[Sequence[str]]) -> "Years | None":
        numbers = {i: cell for i, cell in enumerate(row) if is_number(cell)}
        if not numbers or not all(map(_YEAR.fullmatch, numbers.values())):
            return None
        steps = {int(later) - int(earlier) for earlier, later in pairwise(numbers.values())}
        if steps and min(steps) <= 0 <= max(steps):
            return None
        columns = [
            [other[i] for other in below if i < len(other) and is_number(other[i])] for i in numbers
        ]
        columns = [column for column in columns if column]
        step = abs(min(steps)) if len(steps) == 1 else None
        regular = step == 1 or (step is not None and step <= _LONGEST_STEP and len(numbers) > 2)
        # In a long run of years, one column's values may look like years by chance.
        of_years = sum(map(_holds_years, columns))
        if not columns or 4 * of_years >= len(columns):
            return None
        values = [_value(text) for column in columns for text in column]
        fractions = 2 * sum(value % 1 > 0 for value in values) > len(values)
        far = not any(1000 <= value <= 4000 for value in values)
        apart = (fractions or far) if steps else (fractions and far)
        return cls(len(numbers), regular, apart)


def _holds_years(column: Sequence[str]) -> bool:
    return 2 * sum(_YEAR.fullmatch(text) is not None for text in column) >= len(column)


def _value(text: str) -> float:
    return (POINT if POINT.fits(text) else COMMA).value(text)


def count_footer(tail: Sequence[Row], shape: Shape) -> int:
    """How many of the last rows are notes, a legend or empty."""
    start, doubtful = len(tail), False
    for position in reversed(range(len(tail))):
        row = tail[position]
        cells = [cell for cell in row if cell]
        if not cells:
            continue
        marked, lone = _is_marked_note(row, shape), is_lone_text(row)
        if not (marked or lone or _may_explain(row, shape)):
            break
        # Words in text columns may be an observation, unless a gap or a heading sets them apart.
        set_apart = position > 0 and not any(tail[position - 1]) and bool(shape.numeric)
        misplaced = bool(shape.words_for_numbers(row))
        if _HEADING.fullmatch(cells[0]) and (set_apart or (lone and cells[0].endswith(":"))):
            start, doubtful = position, False
        elif marked or lone:
            evident = marked or set_apart or (misplaced and len(shape.used) > 1)
            start = position if evident and not doubtful else start
        else:
            narrow = len(cells) < len(shape.used)
            doubtful |= not (is_keyed(row) or (misplaced and narrow))
            evident = set_apart or (is_keyed(row) and misplaced and narrow)
            start = position if evident and not doubtful else start
    return len(tail) - start


def _may_explain(row: Row, shape: Shape) -> bool:
    """A line of a legend has words, and no number but perhaps the code that it explains."""
    cells = [cell for cell in row if cell]
    if not shape.numeric or not any(map(is_text, cells[1:])):
        return False
    return len(cells) == 2 < len(shape.used) or not any(map(is_number, cells))


def _is_marked_note(row: Row, shape: Shape) -> bool:
    """Such a note may have been split at its own commas."""
    cells = [cell for cell in row if cell]
    whole_row = len(cells) == len(shape.used) and not shape.words_for_numbers(row)
    return _NOTE.match(cells[0]) is not None and not whole_row
