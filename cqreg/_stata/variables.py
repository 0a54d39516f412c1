"""Find the data's columns from Stata's names: in full, abbreviated, by wildcard or by range."""

from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._errors import FormulaError
from cqreg._stata.panel import Panel, Shift
from cqreg._stata.scanner import shown
from cqreg._support.arrays import Array
from cqreg._support.checks import listing, suggestion


class Variables:
    """`made` has the columns that time-series operators have been asked for, such as "L.x"."""

    def __init__(self, data: object, xtset: object = None) -> None:
        self.frame = cols.as_frame(data)
        self._names = [name for name in dict.fromkeys(self.frame.columns) if isinstance(name, str)]
        self.made: dict[str, pd.Series] = {}
        self.panel = None if xtset is None else Panel.read(xtset, self.name, self.column)

    def name(self, typed: str) -> str:
        """The one column that `typed` is, begins, or spells in another letter case."""
        if cols.has_column(self.frame, typed):
            return typed
        folded = typed.casefold()
        meant = [n for n in self._names if n.startswith(typed) or n.casefold() == folded]
        meant = meant or [name for name in self._names if name.casefold().startswith(folded)]
        if len(meant) > 1:
            raise FormulaError(
                f"The variable {shown(typed)} could be any of {listing(meant)}. Write its name in "
                "full, as the data does."
            )
        if not meant:
            hint = suggestion(typed[:100], self._names)
            raise FormulaError(f"The variable {shown(typed)} is not in the data. {hint}")
        return meant[0]

    def matching(self, pattern: str) -> list[str]:
        """``*`` is any run of characters and ``?`` any one. ``~`` is ``*`` for a single name."""
        if not set(pattern) & set("*?~"):
            return [self.name(pattern)]
        glob = pattern.replace("~", "*")
        meant = [name for name in self._names if fnmatchcase(name, glob)]
        meant = meant or [n for n in self._names if fnmatchcase(n.casefold(), glob.casefold())]
        if not meant or ("~" in pattern and len(meant) > 1):
            found = f"several variables: {listing(meant)}" if meant else "no variable in the data"
            raise FormulaError(f"{shown(pattern)} matches {found}. Write the names out.")
        return meant

    def between(self, first: str, last: str) -> list[str]:
        ends = self.name(first), self.name(last)
        if not {*ends} <= {*self._names} or self._names.index(ends[0]) > self._names.index(ends[1]):
            raise FormulaError(
                f"{first}-{last} means the columns from {ends[0]!r} to {ends[1]!r}, but the data "
                "does not have them in that order. Swap them, or list the names."
            )
        return self._names[self._names.index(ends[0]) : self._names.index(ends[1]) + 1]

    def column(self, name: str) -> pd.Series:
        return self.made[name] if name in self.made else cols.named_column(self.frame, name)

    def shifted(self, name: str, shift: Shift) -> Array:
        """Time-series operators see every row of the data, whatever ``if`` keeps."""
        if self.panel is None or self.panel.time is None:
            raise FormulaError(
                f"{shift.name(name)} needs to know the panel and the time. Pass xtset='id year', "
                "or xtset='tsset year' for one time series."
            )
        return self.panel.shifted(self.numbers(name), shift)

    def make(self, name: str, shift: Shift) -> str:
        """The name of the shifted column."""
        full = shift.name(name)
        if full != name and full not in self.made:
            self.made[full] = pd.Series(self.shifted(name, shift), self.frame.index)
        return full

    def numbers(self, name: str) -> Array:
        """A column that must hold numbers, with NaN where it is missing."""
        values = self.values(name)
        if values.dtype.kind == "O":
            raise FormulaError(f"{name!r} holds text, where numbers are needed. Convert it.")
        return values

    def values(self, name: str) -> Array:
        column = self.column(name)
        present = column.notna().to_numpy()
        known = column[present].to_numpy(dtype=None if column.dtype.kind in "fiub" else object)
        kind = pd.api.types.infer_dtype(known)
        if kind == "string":
            values = np.full(len(column), "", dtype=object)
        elif kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
            values = np.full(len(column), np.nan)
        else:
            raise FormulaError(
                f"{name!r} holds neither plain numbers nor plain text, so an expression cannot use "
                "it. Convert it to numbers."
            )
        values[present] = known
        return values
