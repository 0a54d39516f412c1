"""Censoring points, and the outcome's place between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cqreg._design.columns import Columns, as_numbers
from cqreg._errors import DataError
from cqreg._formula.specification import Limit
from cqreg._support.arrays import Array, Mask
from cqreg._support.checks import counted
from cqreg._support.weighted import pulled_in

_SINGLE_PRECISION = 2.0**-23


@dataclass(frozen=True)
class Limits:
    """Each limit is a number, one number a row, or None. A row's may be infinite."""

    left: Array | float | None = None
    right: Array | float | None = None

    @classmethod
    def of(cls, left: Limit, right: Limit, columns: Columns) -> Limits:
        return cls(*(as_numbers(columns[c], c) if isinstance(c, str) else c for c in (left, right)))

    def __bool__(self) -> bool:
        return self.left is not None or self.right is not None

    def __getitem__(self, rows: slice | Array) -> Limits:
        return Limits(*(c[rows] if isinstance(c, np.ndarray) else c for c in self.bounds))

    @property
    def bounds(self) -> tuple[Array | float | None, Array | float | None]:
        return self.left, self.right

    @property
    def sides(self) -> list[tuple[float, Array | float]]:
        """Each limit that exists, after +1 if the outcome lies above it and -1 if below."""
        return [(s, c) for s, c in zip((1.0, -1.0), self.bounds, strict=True) if c is not None]

    @property
    def lower(self) -> Array | float:
        return -np.inf if self.left is None else self.left

    @property
    def upper(self) -> Array | float:
        return np.inf if self.right is None else self.right

    def clip(self, values: Array) -> Array:
        return np.clip(values, self.left, self.right) if self else values

    def margin(self, values: Array) -> Array:
        """How far inside the limits each value lies."""
        if self.right is None:
            return values - self.lower
        if self.left is None:
            return self.right - values
        return np.minimum(values - self.left, self.right - values)

    def censored(self, outcome: Array) -> Mask:
        return self.margin(outcome) <= 0


def _typical_size(outcome: Array) -> float:
    """A long tail would inflate the mean, and values that round to zero deflate the median."""
    sizes = np.abs(outcome)
    mean = sizes.mean()
    return float(min(mean, np.median(sizes[sizes >= _SINGLE_PRECISION * mean])))


def place_outcome(outcome: Array, name: str, limits: Limits) -> Array:
    """The outcome with values within rounding of a limit moved onto it; others beyond refused."""
    if np.any(limits.lower >= limits.upper):
        raise DataError(
            "left must be less than right in every row. For a row without a limit, use -inf in "
            "left or inf in right."
        )
    tame = pulled_in(outcome)
    typical, spread = _typical_size(tame), tame.std()
    for sign, limit in limits.sides:
        size = np.maximum(np.where(np.isfinite(limit), np.abs(limit), 0.0), typical)
        rounding = np.minimum(_SINGLE_PRECISION * size, 1e-4 * spread or np.inf)
        margin = sign * (outcome - limit)
        if beyond := np.count_nonzero(margin < -rounding):
            side, word = ("left", "below") if sign > 0 else ("right", "above")
            shown = f"{side}={limit:g}" if isinstance(limit, float) else f"its {side} limit"
            raise DataError(
                f"{name!r} is {word} {shown} in {counted(beyond, 'row')}; the most extreme is "
                f"{outcome[margin.argmin()]:g}. Set {side}= to the true censoring point, or to "
                "None if there is none."
            )
        outcome = np.where(margin <= rounding, limit, outcome)
    return outcome
