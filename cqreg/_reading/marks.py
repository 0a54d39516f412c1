"""Missing values: the caller's own marks for them, and gaps that cost no digits."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cqreg._errors import DataError
from cqreg._reading.cells import EXACT_INTEGERS, POINT, Notation
from cqreg._support.checks import suggestion

Mark = str | float
NaValues = Mark | Iterable[Mark] | Mapping[str, Mark | Iterable[Mark]] | None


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
