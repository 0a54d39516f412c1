"""``xtset``, and the time-series operators L., F., D. and S., which go by time and not by row."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from cqreg._errors import DataError, FormulaError
from cqreg._stata.numlist import MOST_NUMBERS, number_list
from cqreg._stata.scanner import NAME, shown
from cqreg._support.arrays import Array

LIST = r"\((?:[^()]|\([^()]*\))*\)"
# One operator, such as L, d2 or L(1/3).
OPERATOR = rf"([LFDSlfds])({LIST}|[0-9]*)"
_MOST_DIFFERENCES, _FURTHEST = 10, 1_000_000
_UNITS = "clocktime|daily|weekly|monthly|quarterly|halfyearly|yearly|generic"
_DECLARATION = (
    rf"(?:(xtset|tsset)\s+)?({NAME})(?:\s+({NAME}))?\s*"
    rf"(?:,(?:\s*(?:delta\(\s*([1-9][0-9]{{0,8}})\s*\)|{_UNITS}|[dwmqhyg]\b|format\([^()]*\)))*)?"
)


@dataclass(frozen=True)
class Shift:
    """A product of operators: a lag, which is negative for a lead, and differences.

    `spans` has each difference's length: 1 for D., and 12 for S12.
    """

    lag: int = 0
    spans: tuple[int, ...] = ()

    def __mul__(self, other: Shift) -> Shift:
        spans = tuple(sorted(self.spans + other.spans))
        if len(spans) > _MOST_DIFFERENCES:
            raise FormulaError(f"A variable may be differenced at most {_MOST_DIFFERENCES} times.")
        return Shift(self.lag + other.lag, spans)

    def name(self, variable: str) -> str:
        """Stata's own spelling, such as ``L2D.x`` for ``d.l.l.x``."""
        counts = [("L" if self.lag > 0 else "F", abs(self.lag)), ("D", self.spans.count(1))]
        counts += [("S", span) for span in self.spans if span > 1]
        letters = "".join(f"{letter}{n if n > 1 else ''}" for letter, n in counts if n)
        return f"{letters}.{variable}" if letters else variable


def read_shifts(text: str) -> list[Shift]:
    """What a run of operators stands for: several shifts, where it has a list as in L(1/3)."""
    shifts = [Shift()]
    for letter, typed in re.findall(OPERATOR, text.upper().replace("TO", "to")):
        counts = number_list(typed.removeprefix("(").removesuffix(")") or "1")
        least = -_FURTHEST if letter in "LF" else 0
        if len(counts) * len(shifts) > MOST_NUMBERS or not all(
            n.is_integer() and least <= n <= _FURTHEST for n in counts
        ):
            raise FormulaError(f"{shown(text)} must count periods, as L2. and L(1/3). do.")
        own = [_shift(letter, int(n)) for n in counts]
        shifts = [a * b for a, b in product(shifts, own)]
    return shifts


def _shift(letter: str, n: int) -> Shift:
    if letter in "LF":
        return Shift(n if letter == "L" else -n)
    return Shift(0, (1,) * n if letter == "D" else (n,) * (n > 0))


@dataclass(frozen=True)
class Panel:
    """The columns that ``xtset`` names. A time series has no `group`, and a panel may lack `time`.

    One period is `delta` units of time. `column` fetches a column by its name.
    """

    group: str | None
    time: str | None
    delta: int
    column: Callable[[str], pd.Series]

    @classmethod
    def read(
        cls, xtset: object, name: Callable[[str], str], column: Callable[[str], pd.Series]
    ) -> Panel:
        text = " ".join(map(str, xtset)) if isinstance(xtset, list | tuple) else xtset
        found = (
            re.fullmatch(_DECLARATION, " ".join(text.split())) if isinstance(text, str) else None
        )
        if found is None:
            raise FormulaError(
                "xtset must name the panel and the time, as in 'id year' or 'id year, delta(5)', "
                f"or be 'tsset year' for one time series; got {shown(str(xtset))}."
            )
        group, time = (each and name(each) for each in found.group(2, 3))
        if found[1] == "tsset" and time is None:
            group, time = None, group
        return cls(group, time, int(found[4] or 1), column)

    def __str__(self) -> str:
        names = " ".join(filter(None, (self.group or "tsset", self.time)))
        return names + f", delta({self.delta})" * (self.delta > 1)

    def shifted(self, values: Array, shift: Shift) -> Array:
        """(n,) values, with NaN wherever a period that they need is not in the row's panel."""
        # The weight of each lag, from multiplying out the polynomial in L.
        weights = {shift.lag: 1}
        for span in shift.spans:
            lags = dict.fromkeys([*weights, *(lag + span for lag in weights)])
            weights = {lag: weights.get(lag, 0) - weights.get(lag - span, 0) for lag in lags}
        terms = (weight * self._lagged(values, lag) for lag, weight in weights.items() if weight)
        return sum(terms, np.zeros(len(values)))

    def _lagged(self, values: Array, lag: int) -> Array:
        rows, groups, times = self._places
        earlier = pd.MultiIndex.from_arrays([groups, times - lag * self.delta])
        found = pd.MultiIndex.from_arrays([groups, times]).get_indexer(earlier)
        lagged = np.full(len(values), np.nan)
        lagged[rows[found >= 0]] = values[rows[found[found >= 0]]]
        return lagged

    @cached_property
    def _places(self) -> tuple[Array, Array, Array]:
        """The rows that have a panel and a time, with the number of each."""
        time = self.column(self.time or "")
        groups = (
            pd.factorize(self.column(self.group))[0] if self.group else np.zeros(len(time), int)
        )
        rows = np.flatnonzero((groups >= 0) & time.notna().to_numpy())
        known = time.iloc[rows]
        periods = isinstance(time.dtype, pd.PeriodDtype)
        times = known.array.asi8 if periods else known.astype(object).infer_objects().to_numpy()
        if (
            times.dtype.kind not in "iuf"
            or (times != np.round(times)).any()
            or np.isinf(times).any()
        ):
            raise DataError(
                f"The time variable {self.time!r} must count periods in whole numbers. Convert it; "
                "for dates, name their period, as in .dt.to_period('M')."
            )
        repeated = pd.MultiIndex.from_arrays([groups[rows], times]).duplicated()
        if repeated.any():
            where = f" of one {self.group!r}" if self.group else ""
            raise DataError(
                f"{self.time!r} is {known[repeated].iloc[0]} in two rows{where}, so their lags are "
                "not defined. Drop the repeated rows, or give xtset the finer panel or time."
            )
        return rows, groups[rows], times.astype(np.int64)
