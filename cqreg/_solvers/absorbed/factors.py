"""The absorbed factors, and the order in which the solvers walk through their rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cqreg._solvers.jit import loop
from cqreg._support.arrays import Array, Mask, Positions


@dataclass(frozen=True)
class Runs:
    """Rows listed level by level. Run k is `rows[starts[k]:starts[k + 1]]`, of `levels[k]`."""

    rows: Positions
    starts: Positions
    levels: Positions

    @classmethod
    def of(cls, codes: Positions) -> Runs:
        rows = np.argsort(codes, kind="stable")
        starts = np.r_[0, np.cumsum(np.bincount(codes))]
        return cls(rows, starts, np.arange(len(starts) - 1))._without_empty()

    def keeping(self, kept: Positions) -> Runs:
        """Only these places in `rows`, which ascend."""
        starts = np.searchsorted(kept, self.starts)
        return Runs(self.rows[kept], starts, self.levels)._without_empty()

    def _without_empty(self) -> Runs:
        filled = np.flatnonzero(self.sizes)
        return Runs(self.rows, np.r_[self.starts[filled], len(self.rows)], self.levels[filled])

    @property
    def sizes(self) -> Positions:
        return np.diff(self.starts)

    def sums(self, values: Array) -> Array:
        """Of values that are in this order."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)


@dataclass(frozen=True)
class Factors:
    """Each row's level of each factor, (factors, n). The first has the most levels.

    Its levels are called groups. Levels are numbered on through all factors, from the `offsets`,
    so that one vector holds every effect.
    """

    codes: Positions
    offsets: Positions

    @classmethod
    def of(cls, codes: list[Positions]) -> Factors:
        """From codes that count from zero in each factor."""
        offsets = np.r_[0, np.cumsum([factor.max() + 1 for factor in codes])]
        return cls(np.array(codes, np.int64) + offsets[:-1, None], offsets)

    @property
    def n_groups(self) -> int:
        return int(self.offsets[1])

    @property
    def n_levels(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def groups(self) -> Runs:
        return Runs.of(self.codes[0])

    @cached_property
    def others(self) -> list[Runs]:
        return [Runs.of(factor) for factor in self.codes[1:]]

    @cached_property
    def others_by_group(self) -> Positions:
        """The other factors' levels, counted from zero, with the rows in the order of `groups`."""
        return self.codes[1:].take(self.groups.rows, axis=1) - self.n_groups

    def sums(self, values: Array | Mask) -> Array:
        """The sum of the rows' values at each level."""
        sums: Array = np.sum(
            [np.bincount(factor, values, self.n_levels) for factor in self.codes], 0
        )
        return sums

    def at_rows(self, effects: Array) -> Array:
        """The sum of each row's effects. Levels run along the last axis."""
        return sum_of_effects(effects, self.codes)

    def is_nested_in(self, clusters: Positions) -> bool:
        """Whether each group lies within one cluster."""
        own = np.empty(self.n_groups, clusters.dtype)
        own[self.codes[0]] = clusters
        return bool(np.array_equal(own[self.codes[0]], clusters))

    def rebased(self, effects: Array) -> Array:
        """The same fit, with the first finite effect of each other factor at zero."""
        groups, *others = np.split(effects.copy(), self.offsets[1:-1])
        for own in others:
            base = next(iter(own[np.isfinite(own)]), 0.0)
            own -= base
            groups += base
        return np.concatenate([groups, *others])


def sum_of_effects(effects: Array, codes: Positions) -> Array:
    total: Array = effects.take(codes[0], axis=-1)
    for factor in codes[1:]:
        total += effects.take(factor, axis=-1)
    return total


@loop
def _sort(places: Array, bends: Array, count: int) -> None:
    """Shell's sort of the first `count` places, and their bends with them."""
    gap = 1
    while 9 * gap < count:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, count):
            place, bend, k = places[i], bends[i], i
            while k >= gap and places[k - gap] > place:
                places[k], bends[k] = places[k - gap], bends[k - gap]
                k -= gap
            places[k], bends[k] = place, bend
        gap //= 3


@loop
def _minimise(
    gaps: Array, weights: Array, q: float, tie: float, starts: Positions, work: Array, best: Array
) -> None:
    """The loss is linear between its bends, and can have a minimum only where it bends up."""
    places, bends = work[0], work[1]
    for run in range(len(best)):
        count, slope, total = 0, 0.0, 0.0
        for i in range(starts[run], starts[run + 1]):
            low, gap, high, weight = gaps[0, i], gaps[1, i], gaps[2, i], weights[i]
            if weight == 0.0:
                continue
            total += weight
            falls, rises = q * weight * (low < gap), (1 - q) * weight * (gap < high)
            places[count], bends[count] = gap, falls + rises
            count += 1
            if low == -np.inf:
                slope -= falls
            elif falls:
                places[count], bends[count] = low, -falls
                count += 1
            if rises and high < np.inf:
                places[count], bends[count] = high, -rises
                count += 1
        _sort(places, bends, count)
        best[run], loss, least = np.nan, 0.0, np.inf
        for k in range(count):
            loss += slope * (places[k] - places[max(k - 1, 0)])
            slope += bends[k]
            if bends[k] > 0 and loss < least - tie * total:
                best[run], least = places[k], loss


def best_effects(runs: Runs, gaps: Array, weights: Array, q: float, tie: float) -> Array:
    """For each run, the shift of its fit that minimises the check loss of the censored fit.

    `gaps` has the distances from each row's fit up to its lower limit, its outcome and its upper
    limit; it and `weights` are in the runs' order. Of shifts whose mean losses are within `tie`,
    the lowest at which a row is fitted exactly is taken. A run without weight gets NaN.
    """
    best, work = np.empty(len(runs.levels)), np.empty((2, 3 * runs.sizes.max()))
    _minimise(gaps, weights, float(q), tie, runs.starts, work, best)
    return best
