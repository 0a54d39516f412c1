"""What the caller has said about a file, and the marks that stand for missing values."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from cqreg._errors import DataError
from cqreg._reading.cells import EXACT_INTEGERS, POINT, Notation
from cqreg._support.checks import suggestion

Mark = str | float
NaValues = Mark | Iterable[Mark] | Mapping[str, Mark | Iterable[Mark]] | None
Header = int | Literal["infer"] | None


@dataclass(frozen=True)
class Marks:
    """The marks of each column, and under None those of all."""

    by_column: Mapping[str | None, tuple[Mark, ...]]

    @classmethod
    def of(cls, na_values: NaValues) -> "Marks":
        if na_values is None:
            return cls({})
        if isinstance(na_values, Mapping):
            return cls({str(name): _listed(marks) for name, marks in na_values.items()})
        return cls({None: _listed(na_values)})

    def check(self, names: Collection[str]) -> None:
        for name in self.by_column:
            if name is not None and name not in names:
                raise DataError(f"na_values names no column {name!r}. {suggestion(name, names)}")

    def hidden(self, rows: Sequence[Sequence[str]]) -> list[list[str]]:
        """Rows with a usual mark in place of these, for finding the table and its numbers."""
        texts = {mark for marks in self.by_column.values() for mark in marks if mark != ""}
        return [["NA" if cell in texts else cell for cell in row] for row in rows]

    def blanked(self, column: pd.Series, notation: Notation = POINT) -> pd.Series:
        """A mark that is a number matches it however it is written."""
        marks = self.by_column.get(None) or self.by_column.get(str(column.name))
        if not marks or column.dtype.kind not in "iufO":
            return column
        numbers = [
            notation.value(mark) if isinstance(mark, str) else mark
            for mark in marks
            if not isinstance(mark, str) or notation.fits(mark)
        ]
        if column.dtype.kind == "O":
            found = column.isin([*map(str, marks), *numbers])
        else:
            # A single-precision -99.9 is not the double -99.9.
            single = column.dtype == np.float32
            found = column.isin(np.array(numbers, np.float32) if single else numbers)
        if not found.any():
            return column
        kept = with_gaps(column, found)
        return kept.cat.remove_unused_categories() if kept.dtype == "category" else kept


def with_gaps(column: pd.Series, missing: pd.Series) -> pd.Series:
    """Integers with gaps are floats, unless that would round them."""
    if not missing.any():
        return column
    kind, known = column.dtype.kind, column[~missing]
    if kind in "iu" and not known.between(-EXACT_INTEGERS, EXACT_INTEGERS).all():
        column = column.astype("Int64" if kind == "i" else "UInt64")
    return (column.astype("boolean") if kind == "b" else column).mask(missing)


def may_be_rounded(column: pd.Series) -> bool:
    """Whether a library may have lost digits of integers, by making floats of them."""
    return column.dtype.kind == "f" and bool(column.abs().between(EXACT_INTEGERS, 1e100).any())


def _listed(marks: Any) -> tuple[Mark, ...]:
    several = isinstance(marks, Iterable) and not isinstance(marks, str | bytes)
    listed = tuple(marks) if several else (marks,)
    if not all(isinstance(mark, str | Real) and not isinstance(mark, bool) for mark in listed):
        raise DataError(
            "na_values must be text or a number, a list of them such as ['-', -99], or a dict of "
            f"such lists by column; got {marks!r}."
        )
    return tuple(mark.strip() if isinstance(mark, str) else mark for mark in listed)


@dataclass(frozen=True)
class Options:
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header: Header = "infer"
    sheet: str | int | None = None
    table: str | None = None
    marks: Marks = field(default_factory=lambda: Marks({}))

    def __post_init__(self) -> None:
        rules = {
            "encoding": (isinstance(self.encoding, str), "a name such as 'utf-8' or 'cp1252'"),
            "sep": (_is_separator(self.sep), "one character, such as ',', ';', '\\t' or ' '"),
            "decimal": (self.decimal in (".", ","), "'.' or ','"),
            "thousands": (self.thousands in (",", ".", " ", "'"), "',', '.', ' ' or \"'\""),
            "header": (self.header is None or _is_position(self.header), "a row number from 0"),
            "sheet": (
                isinstance(self.sheet, str) or _is_position(self.sheet),
                "a sheet's name, or its number from 0",
            ),
            "table": (isinstance(self.table, str), "the name of a zipped file or an R data frame"),
        }
        for name in self._given():
            valid, expected = rules[name]
            if not valid:
                raise DataError(f"{name} must be {expected}; got {getattr(self, name)!r}.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise DataError(f"decimal and thousands are both {self.decimal!r}. They must differ.")

    def allow_only(self, names: Collection[str], kind: str) -> None:
        for name in self._given():
            if name not in names:
                raise DataError(f"The option {name} does not apply to {kind}. Leave it out.")

    def _given(self) -> list[str]:
        """The marks check themselves, and apply to every format."""
        simple = (option for option in fields(self) if option.name != "marks")
        return [option.name for option in simple if getattr(self, option.name) != option.default]


def _is_separator(value: object) -> bool:
    return isinstance(value, str) and len(value) == 1 and value.isascii() and value not in '"\r\n\0'


def _is_position(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0
