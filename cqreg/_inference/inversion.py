"""The confidence set of one parameter: the values that a test accepts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from cqreg._support.arrays import Array

Intervals = list[tuple[float, float]]

_BISECTIONS = 10


@dataclass(frozen=True)
class Inversion:
    """The `statistics` at ascending `values`, and the `intervals` under the `critical` one."""

    values: Array
    statistics: Array
    critical: float
    intervals: Intervals

    @classmethod
    def of(
        cls,
        statistic: Callable[[float], float],
        points: Array,
        order: Iterable[int],
        critical: float,
        ends: tuple[float, float] = (-np.inf, np.inf),
    ) -> Inversion:
        """Test the ascending `points` in this `order`, and bisect each boundary.

        An outermost point that is accepted stands for the parameter's range up to its `ends`.
        A piece that lies between two points is missed.
        """
        seen = {float(points[k]): statistic(points[k]) for k in order}
        accepted, edges = np.array([seen[point] <= critical for point in points]), []
        for k in np.flatnonzero(np.diff(accepted)):
            low, high = map(float, points[k : k + 2])
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                seen[middle] = statistic(middle)
                like_low = (seen[middle] <= critical) == accepted[k]
                low, high = (middle, high) if like_low else (low, middle)
            edges.append((low + high) / 2)
        edges = [ends[0]] * int(accepted[0]) + edges + [ends[1]] * int(accepted[-1])
        values, statistics = np.array(sorted(seen.items())).T
        return cls(values, statistics, critical, list(zip(edges[::2], edges[1::2], strict=True)))

    @classmethod
    def of_everything(cls) -> Inversion:
        return cls(np.empty(0), np.empty(0), np.nan, [(-np.inf, np.inf)])

    def times(self, unit: float) -> Inversion:
        intervals = [(low * unit, high * unit) for low, high in self.intervals]
        return Inversion(self.values * unit, self.statistics, self.critical, intervals)


def in_words(intervals: Intervals) -> str:
    if intervals == [(-np.inf, np.inf)]:
        return "the whole line"
    pieces = [
        f"{'(' if low == -np.inf else '['}{_figure(low)}, {_figure(high)}"
        f"{')' if high == np.inf else ']'}"
        for low, high in intervals
    ]
    return " and ".join(pieces) or "empty"


def _figure(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
