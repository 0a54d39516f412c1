"""How a derived column is computed from its sources, and how closely the two should match."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.columns import Column, Columns
from cqreg._design.links.across_rows import GuardedEncoder
from cqreg._support.arrays import Array

TRANSFORMS: dict[str, Callable[[Array], Array]] = {
    "identity": np.asarray,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "reciprocal": np.reciprocal,
    "log1p": np.log1p,
    "arcsinh": np.arcsinh,
}
# A few single-precision roundings, relative to the column's largest value.
_SINGLE = 3e-6
_MOST_DIGITS = 6
_GLANCE = 400
# A column with fewer values than this is a count or a code, not a rounded measurement.
_MANY_VALUES = 12
# Rounding errors have a deviation of 0.29 units.
_ROUNDING_DEVIATION = 0.36


class Rule(Protocol):
    """Computes a derived column from the columns `sources`."""

    @property
    def sources(self) -> tuple[str, ...]: ...

    def __call__(self, columns: Columns, n: int) -> Column: ...


@dataclass(frozen=True)
class Curve:
    """Polynomials in a transform of one variable, on the pieces between `breaks`.

    `coefficients` is (pieces, degree + 1), from the constant up, for the variable less its
    origin and over its scale. Outside `low` and `high` the curve is unknown, and gives NaN.
    """

    transform: str
    breaks: Array
    origins: Array
    scales: Array
    coefficients: Array
    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def steps(cls, breaks: Array, heights: Array) -> Curve:
        ones = np.ones(len(heights))
        return cls("identity", breaks, 0 * ones, ones, np.asarray(heights, float)[:, None])

    @property
    def is_steps(self) -> bool:
        return len(self.coefficients[0]) == 1

    def __call__(self, values: Array) -> Array:
        piece = np.searchsorted(self.breaks, values) if len(self.breaks) else 0
        with np.errstate(all="ignore"):
            scaled = (TRANSFORMS[self.transform](values) - self.origins[piece]) / self.scales[piece]
            result = np.zeros(len(values))
            for coefficient in self.coefficients.T[::-1]:
                result = result * scaled + coefficient[piece]
        return np.where((values < self.low) | (values > self.high), np.nan, result)


@dataclass(frozen=True)
class Multiplier:
    """A `column`, or with `divides` its reciprocal, or with a `level` the dummy for that."""

    column: str
    divides: bool = False
    level: float | str | None = None

    def __call__(self, columns: Columns) -> Array:
        column = columns[self.column]
        if isinstance(self.level, str):
            return np.isin(column.codes, np.flatnonzero(column.categories.map(str) == self.level))
        values = cols.as_numbers(column, self.column)
        if self.level is not None:
            return np.asarray(values == self.level)
        with np.errstate(all="ignore"):
            return 1 / values if self.divides else values


@dataclass(frozen=True)
class Fitted:
    """A rule found from the data: ``curve(source) * multiplier + offset(source)``.

    For a column of categories, that is the place among the `levels`.
    """

    source: str
    curve: Curve
    multiplier: Multiplier | None = None
    offset: Curve | None = None
    levels: pd.Categorical | None = None

    @property
    def sources(self) -> tuple[str, ...]:
        return (self.source, self.multiplier.column) if self.multiplier else (self.source,)

    @property
    def is_step(self) -> bool:
        return self.curve.is_steps and self.multiplier is None

    def __call__(self, columns: Columns, n: int) -> Column:
        source = cols.as_numbers(columns[self.source], self.source)
        values = self.curve(source)
        if self.levels is not None:
            return self.levels.take(np.nan_to_num(values, nan=-1).astype(int), allow_fill=True)
        with np.errstate(all="ignore"):
            if self.multiplier:
                factor = self.multiplier(columns)
                values = np.where(factor == 0, 0.0, values * factor)
            return values + self.offset(source) if self.offset else values


@dataclass(frozen=True)
class Written:
    """A factor that the formula computes. Its `dummies` give each of the `levels` its coding."""

    dummies: GuardedEncoder
    levels: pd.Categorical

    @property
    def sources(self) -> tuple[str, ...]:
        return self.dummies.encoder.variables

    def __call__(self, columns: Columns, n: int) -> Column:
        return self.levels[self.dummies.encode(columns, n).argmax(axis=0)]


@dataclass(frozen=True)
class Rounding:
    """`floating` allows for floating point. `unit` is the last digit kept, or 0 if all were."""

    floating: float
    unit: float

    @classmethod
    def of(cls, values: Array, *, exact: bool = False) -> Rounding:
        """With `exact`, the values are taken to have kept all their digits."""
        size, spread = float(max(values.max(), -values.min())), float(values.std())
        floating = min(_SINGLE * size, 1e-3 * spread) if spread else _SINGLE * size
        unit = 0.0 if exact else _last_digit(values, size)
        return cls(floating, unit if floating < unit <= spread / 4 else 0.0)

    @property
    def tolerance(self) -> float:
        return self.floating + self.unit

    def explains(self, errors: Array, slack: Array | float = 0.0) -> bool:
        """Whether errors are no more than rounding, beyond the `slack` that inputs cause."""
        excess = np.maximum(np.abs(errors) - slack - self.floating, 0.0)
        if not excess.max() <= self.unit:
            return False
        return bool(np.sqrt(excess @ excess / len(excess)) <= _ROUNDING_DEVIATION * self.unit)


def _last_digit(values: Array, size: float) -> float:
    """The place of the last significant digit of the largest values."""
    nonzero = values[values != 0]
    some = np.unique(np.abs(nonzero[:: 1 + len(nonzero) // _GLANCE]))
    if len(some) < _MANY_VALUES:
        return 0.0
    leading = some / 10 ** np.floor(np.log10(some * (1 + 1e-6)))
    shifted = leading * 10.0 ** np.arange(_MOST_DIGITS)[:, None]
    whole = (np.abs(shifted - shifted.round()) <= 1e-7 * shifted).all(axis=1)
    if not whole.any():
        return 0.0
    return float(10 ** (np.floor(np.log10(size * (1 + 1e-6))) - whole.argmax()))
