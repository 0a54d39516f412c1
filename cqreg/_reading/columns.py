"""Turn a grid of cells into a table with named and typed columns."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import pandas as pd

from cqreg._errors import CQRegWarning, DataError, warn
from cqreg._reading.cells import (
    COMMA,
    EXACT_INTEGERS,
    MISSING,
    POINT,
    Amount,
    Notation,
    is_number,
    is_text,
    mostly_numbers,
)
from cqreg._reading.layout import HEAD_ROWS
from cqreg._reading.options import Options, with_gaps
from cqreg._support.checks import listing

_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_ADVICE = "To use it as numbers, write those values as plain numbers (such as -3.25)"
_CODE = re.compile(r"\d+([.,]\d{1,4}|[eE]\d+)?")
_TRUTH = {"true": True, "false": False}


@dataclass(frozen=True)
class Example:
    column: str
    text: str

    def __str__(self) -> str:
        return f"{self.text!r} in column {self.column!r}"


@dataclass(frozen=True)
class Evidence:
    """Values that only one notation can read, and a value that the two read differently.

    With `presume_point`, 1.234 counts for the point where nothing else speaks.
    """

    presume_point: bool = False
    proofs: Mapping[Notation, Example] = field(default_factory=dict)
    doubt: Example | None = None

    def including(self, columns: Mapping[str, Collection[str]]) -> "Evidence":
        proofs, doubt = dict(self.proofs), self.doubt
        for name, texts in columns.items():
            for text in texts:
                point, comma = POINT.fits(text), COMMA.fits(text)
                if point != comma:
                    proofs.setdefault(POINT if point else COMMA, Example(name, text))
                elif doubt is None and POINT.value(text) != COMMA.value(text):
                    doubt = Example(name, text)
        if self.presume_point and not proofs and doubt and "." in doubt.text:
            proofs[POINT] = doubt
        return replace(self, proofs=proofs, doubt=doubt)

    @property
    def proven(self) -> Notation | None:
        return next(iter(self.proofs)) if len(self.proofs) == 1 else None

    def verdict(self) -> Notation:
        if len(self.proofs) > 1:
            raise DataError(
                f"It mixes decimal points ({self.proofs[POINT]}) with decimal commas "
                f"({self.proofs[COMMA]}). Use one mark throughout, or pass decimal='.' or "
                "decimal=',' to leave columns with the other mark as text."
            )
        if self.doubt and not self.proofs:
            text = self.doubt.text
            raise DataError(
                f"The value {self.doubt} can be read in two ways. Pass decimal='.' if it means "
                f"{POINT.value(text)}, or decimal=',' if it means {COMMA.value(text)}."
            )
        return self.proven or POINT


def stated_notation(options: Options) -> Notation | None:
    """The notation that the caller's options settle, if they do."""
    by_decimal: dict[str | None, Notation] = {".": POINT, ",": COMMA}
    by_thousands: dict[str | None, Notation] = {",": POINT, ".": COMMA}
    notation = by_decimal.get(options.decimal) or by_thousands.get(options.thousands)
    if notation and options.thousands:
        return replace(notation, thousands=options.thousands)
    return notation


def tidy(
    grid: pd.DataFrame,
    names: Sequence[str],
    options: Options,
    evidence: Evidence,
    typed: bool = False,
) -> pd.DataFrame:
    """`grid` has numbered columns. `evidence` speaks for those that are already numbers.

    `typed` says that the file itself tells text from numbers, as a workbook does.
    """
    columns = {
        name or f"Unnamed: {position}": _trimmed(grid[position])
        for position, name in enumerate(names)
        if name or _trimmed(grid[position]).notna().any()
    }
    frame = _without_empty_rows(pd.DataFrame(columns, copy=False))
    options.marks.check(frame.columns)
    untyped = [name for name in frame if frame[name].dtype.kind == "O"]
    for name in untyped:
        _refuse_total(frame[name])
        frame[name] = options.marks.blanked(frame[name])
    numbers = {name: _texts(frame[name]) for name in untyped if _is_numeric(frame[name])}
    notation = stated_notation(options) or evidence.including(numbers).verdict()
    for name in untyped:
        readable = name in numbers and all(map(notation.fits, numbers[name]))
        doubt = _doubt(frame[name], numbers[name], notation) if readable else None
        if readable and not doubt and _are_codes(frame[name], numbers[name], notation, typed):
            frame[name] = _as_other(frame[name])
        elif readable and not doubt:
            frame[name] = _as_numbers(frame[name], numbers[name], notation)
        else:
            frame[name] = _as_other(frame[name])
            if cause := doubt or _stray_text(frame[name]):
                warn(CQRegWarning(f"Column {name!r} {cause}"))
    for name in frame if options.marks.by_column else ():
        frame[name] = options.marks.blanked(frame[name], notation)
    return frame


def holds_numbers(cells: Iterable[object]) -> bool:
    """Whether every cell is a number or missing. A text column is left at its first word."""
    return all(
        not is_text(cell) if isinstance(cell, str) else type(cell) in (int, float) for cell in cells
    )


def _is_numeric(column: pd.Series) -> bool:
    """Repeated text is judged once. Among other cells, True would pass for a repeat of 1."""
    if not holds_numbers(column.head(HEAD_ROWS).tolist()):
        return False
    only_text = pd.api.types.infer_dtype(column) == "string"
    return holds_numbers((column.unique() if only_text else column).tolist())


def _trimmed(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "O":
        return column
    if pd.api.types.infer_dtype(column) == "string":
        column = column.str.strip()
    else:
        column = column.map(lambda cell: cell.strip() if isinstance(cell, str) else cell)
    return column.mask(column == "")


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    if not all(frame[name].hasnans for name in frame):
        return frame
    kept = frame.dropna(how="all").reset_index(drop=True)
    # The empty rows alone made these columns floats.
    return kept.astype({name: np.int64 for name in kept if _is_whole(kept[name])})


def _is_whole(column: pd.Series) -> bool:
    if column.dtype.kind != "f":
        return False
    return bool(((column == column.round()) & (column.abs() < 2**53)).all())


def _refuse_total(column: pd.Series) -> None:
    label = column.iloc[-1] if len(column) > 2 else None
    if isinstance(label, str) and _TOTAL.fullmatch(label) and (column == label).sum() == 1:
        raise DataError(
            f"Its last row is labelled {label!r}, and a row of totals would distort estimates. "
            "Delete the row, or change the label if it is an observation."
        )


def _texts(column: pd.Series) -> list[str]:
    return [cell for cell in column.unique().tolist() if isinstance(cell, str) and is_number(cell)]


def _as_numbers(column: pd.Series, texts: Iterable[str], notation: Notation) -> pd.Series:
    values = dict.fromkeys(MISSING, np.nan) | {text: notation.value(text) for text in texts}
    cells = pd.Series([values.get(cell, cell) for cell in column.tolist()], dtype=object)
    missing = cells.isna()
    integers = pd.Series(cells.mask(missing, 0).tolist())
    if integers.dtype.kind in "iu":
        return with_gaps(integers, missing)
    return cells.astype(float)


def _are_codes(column: pd.Series, texts: Sequence[str], notation: Notation, typed: bool) -> bool:
    """Whether cells that look like numbers are codes, which as numbers would not stay distinct."""
    value_of = {text: notation.value(text) for text in texts}
    value_of |= {str(cell): cell for cell in column.dropna().unique() if type(cell) is not str}
    values = set(value_of.values())
    long = [value for value in values if type(value) is int and abs(value) > EXACT_INTEGERS]
    if long and pd.Series(list(values)).dtype.kind not in "iu":
        # No type of number holds them. A quantity has no more digits than a float can print.
        digits = any(float(n) != n and len(str(abs(n)).rstrip("0")) > 17 for n in long)
        if digits or len(set(map(float, values))) < len(values):
            return True
    if len(values) == len(value_of) or not all(map(_CODE.fullmatch, value_of)):
        return False
    first: dict[float, str] = {}
    pairs = [(first.setdefault(value, text), text) for text, value in value_of.items()]
    pairs = [pair for pair in pairs if pair[0] != pair[1]]
    all_text = typed and len(value_of) == len(texts)
    if all_text or any(re.match(r"0\d", text) for pair in pairs for text in pair):
        return True
    # Amounts too may be typed unevenly: 7 and 7.0, or 2.5 and 2.50 beside 2.05.
    pairs = [pair for pair in pairs if value_of[pair[0]] % 1]
    codes = bool(pairs) and not any(re.search(r"[.,]0", text) for text in texts)
    if pairs:
        reading = (
            "is read as text, so that they stay distinct. If they are amounts, write them alike"
            if codes
            else "is read as numbers, so they are equal. If they are codes, give each a letter"
        )
        one, other = pairs[0]
        warn(CQRegWarning(f"Column {column.name!r} has both {one} and {other}, and {reading}."))
    return codes


def _as_other(column: pd.Series) -> pd.Series:
    """Truth values and dates get their own types, and all else is text."""
    if all(str(cell).lower() in _TRUTH or str(cell) in MISSING for cell in column.array):
        truth = column.map(lambda cell: _TRUTH.get(str(cell).lower()))
        return truth.astype("boolean" if truth.hasnans else bool)
    if pd.api.types.infer_dtype(column) in ("string", "datetime"):
        return column.infer_objects()
    return column.map(str, na_action="ignore")


def _doubt(column: pd.Series, texts: Sequence[str], notation: Notation) -> str | None:
    """Why a column's currencies, brackets or trailing signs cannot be taken at face value."""
    dressed = {text: amount for text in texts if (amount := Amount.of(text))}
    currencies = sorted({amount.currency for amount in dressed.values()} - {""})
    if len(currencies) > 1:
        return f"is read as text because it mixes {listing(currencies)}. Use one currency."
    # Brackets also mark standard errors and doubtful figures, and 65- is also an age group.
    odd = [text for text, amount in dressed.items() if amount.sign in ("()", "_-")]
    if not odd:
        return None
    others = _as_numbers(column[~column.isin(odd)], texts, notation).dropna()
    if (others < 0).any() or (others.empty and not currencies):
        return (
            f"is read as text because it is unclear whether {odd[0]!r} is negative: "
            f"{'every value is written so' if others.empty else 'others have a minus in front'}. "
            f"{_ADVICE}."
        )
    return None


def _stray_text(column: pd.Series) -> str | None:
    """What keeps a column as text, if it is mostly numbers or else numbers and a single mark."""
    head = [str(cell) for cell in column.dropna().head(HEAD_ROWS)]
    mostly = mostly_numbers(head)
    if not mostly and len(set(filter(is_text, head))) != 1:
        return None
    texts = [str(cell) for cell in column.dropna().unique()]
    stray = list(islice(filter(is_text, texts), 2))
    if not stray or not (mostly or (len(stray) == 1 and sum(map(is_number, texts)) > 2)):
        return None
    return (
        f"holds {'mostly ' * mostly}numbers, but is read as text because of values such as "
        f"{stray[0]!r}. {_ADVICE}, or if they stand for missing values pass na_values={stray[0]!r}."
    )
