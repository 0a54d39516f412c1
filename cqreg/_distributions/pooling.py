"""From conditional quantiles to an unconditional distribution, on arrays.

A *cell* is one row's fitted quantile x'β(u) at one level u of an even grid. Pooled with the rows'
weights, the cells are the outcome's distribution (Melly 2005; Chernozhukov, Fernández-Val and
Melly 2013), and pooling also sorts quantiles that cross. The cells go into bins a few rows at a
time, so that time is linear in the rows and the memory is fixed.

`planes` always has the shape (levels, 2, regressors): each level's coefficients, NaN where it is
not identified, and a direction along which they are undetermined, zero if there is none.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cqreg._design.limits import Limits
from cqreg._solvers.estimable import depends_on, mixture
from cqreg._solvers.jit import loop
from cqreg._support import weighted
from cqreg._support.arrays import Array, Positions, blocks

# An estimate is pooled once, and so can have finer bins than its many draws.
FINE_BINS, _BINS = 2**18, 2**14
# Of the outcome's spread, and of a cumulative share.
_ROUNDING = 1e-9
LOWER, NEAREST, UPPER = -1, 0, 1


def grid_levels(size: int) -> Array:
    """The midpoints of equal parts of (0, 1). A grid that leaves out the tails biases the mean."""
    return (np.arange(size) + 0.5) / size


def typical_sizes(regressors: Array) -> Array:
    return np.array([np.abs(column).mean() or 1.0 for column in regressors])


def as_planes(values: Array, nulls: Sequence[Array] | None, sizes: Array) -> Array:
    """From coefficients (levels, regressors), and each level's undetermined directions.

    Without `nulls`, a NaN coefficient is undetermined by itself. The regressors'
    `typical_sizes` keep any direction from drowning another.
    """
    gaps = np.isnan(values)
    planes = np.stack([np.where(gaps, 0.0, values), np.zeros(values.shape)], axis=1)
    if nulls is None:
        planes[:, 1] = gaps * mixture(np.diag(1 / sizes))
    for plane, null in zip(planes, nulls or (), strict=False):
        if len(null):
            plane[1] = mixture(null / (np.abs(null) @ sizes)[:, None])
    planes[gaps.all(axis=1)] = [[np.nan], [0.0]]
    return planes


@dataclass(frozen=True)
class Population:
    """The rows to pool: their `regressors` (regressors, rows), weights and limits.

    `places` are their positions in the sample, whose bootstrap weights they take. Rows from
    elsewhere have -1. `cell_weights` gives a further weight (levels, rows) to a run of rows' cells.
    """

    regressors: Array
    weights: Array
    limits: Limits
    places: Positions
    cell_weights: Callable[[slice], Array] | None = None


@dataclass(frozen=True)
class Pooled:
    """A discrete distribution: ascending `values`, their `shares`, and the share at each limit."""

    values: Array
    shares: Array
    at_limits: Array

    def quantiles(self, levels: Array) -> Array:
        """The inverse of the distribution function, averaged where that is flat."""
        cumulative = np.cumsum(self.shares)[:-1]
        below = np.searchsorted(cumulative, levels - _ROUNDING)
        above = np.searchsorted(cumulative, levels + _ROUNDING, "right")
        return np.asarray((self.values[below] + self.values[above]) / 2)

    @property
    def mean(self) -> float:
        return float(self.shares @ self.values)

    @property
    def gini(self) -> float:
        ranks = 2 * np.cumsum(self.shares) - self.shares - 1
        return float(ranks * self.shares @ self.values / (self.mean or np.nan))

    def share_up_to(self, points: Array) -> Array:
        cumulative = np.r_[0.0, np.cumsum(self.shares)]
        return np.asarray(cumulative[np.searchsorted(self.values, points, "right")])


@dataclass(frozen=True)
class Pooler:
    """The bins are narrowest at `centre`, and half of them lie within one `spread` of it.

    `sides` says for each level where a cell without an estimate goes: to the row's `LOWER` or
    `UPPER` limit, or to its value at the `NEAREST` level that has one. A censored fit has no
    estimate where hardly any such row clears the limit, which is why the limit is right.
    """

    centre: float
    spread: float
    sides: Positions

    @classmethod
    def of(
        cls, outcome: Array, weights: Array, limits: Limits, size: int, *, tails_only: bool = False
    ) -> Pooler:
        """With `tails_only`, only levels within the share of rows at a limit go to that limit."""
        levels, inside = grid_levels(size), ~limits.censored(outcome)
        lower, upper = (weighted.mean(outcome == c, weights) for c in (limits.lower, limits.upper))
        middle = (1 + lower - upper) / 2 if lower and upper else float(lower > 0)
        sides = np.where(levels < middle, LOWER, UPPER) * bool(lower or upper)
        if tails_only:
            sides *= (levels <= lower) | (levels >= 1 - upper)
        values, weights = outcome[inside], weights[inside]
        low, centre, high = weighted.percentiles(values, np.array([0.25, 0.5, 0.75]), weights)
        return cls(centre, high - low or weighted.deviation(values, weights) or 1.0, sides)

    @property
    def rounding(self) -> float:
        """Fits pass through censored rows, so a value this near a limit is at it."""
        return _ROUNDING * self.spread

    def with_bin(self, values: Array) -> Array:
        """The values raised by the width of an estimate's bin, whose mean may lie above them."""
        reach = self.spread + np.abs(values - self.centre)
        return np.asarray(values + 2 * reach**2 / (self.spread * FINE_BINS))

    def __call__(
        self,
        planes: Array,
        population: Population,
        weights: Array | None = None,
        *,
        nearest: bool = False,
    ) -> Pooled:
        """Pool under a draw's row `weights`, or else under the population's own.

        With `nearest`, a cell without an estimate takes the nearest level's value if its row has
        any. Where some cell can be put nowhere, the distribution is NaN.
        """
        limits, n = population.limits, len(population.weights)
        bins = FINE_BINS if weights is None else _BINS * (1 if n < 2**16 else 4)
        weights = population.weights if weights is None else weights
        sums, at_limits = np.zeros((bins + 2, 2)), np.zeros(2)
        fixed = not any(isinstance(limit, np.ndarray) for limit in limits.bounds)
        scale = self.centre, self.spread, self.rounding, fixed
        for block in blocks(n, 4 * len(planes)):
            bounds = np.empty((2, block.stop - block.start))
            bounds[0], bounds[1] = limits[block].lower, limits[block].upper
            cells, own = population.regressors[:, block], weights[None, block]
            cells, complete = self._cells(planes, cells, bounds, nearest)
            if not complete and np.isnan(cells[:, own[0] > 0]).any():
                return Pooled(np.full(1, np.nan), np.ones(1), np.full(2, np.nan))
            if population.cell_weights:
                own = own * population.cell_weights(block)
            cells = cells if complete else np.nan_to_num(cells)
            work = np.empty(bounds.shape[1], np.uint32)
            _add(cells, np.ascontiguousarray(own), bounds, *scale, work, sums, at_limits)
        used = np.flatnonzero(sums[:, 0] > 0)
        masses, total = sums[used, 0], sums[used, 0].sum()
        if not total:
            return Pooled(np.full(1, np.nan), np.ones(1), np.full(2, np.nan))
        values = sums[used, 1] / masses
        values[np.abs(values) < self.rounding] = 0.0
        if fixed:
            values[used == 0], values[used == bins + 1] = limits.lower, limits.upper
        return Pooled(values, masses / total, at_limits / total)

    def _cells(
        self, planes: Array, regressors: Array, bounds: Array, nearest: bool
    ) -> tuple[Array, bool]:
        """The cells (levels, rows), and whether each of them is sure to have a value."""
        cells, directions = planes[:, 0] @ regressors, planes[:, 1]
        open_levels = np.flatnonzero(np.isnan(planes[:, 0, 0]) | directions.any(axis=1))
        if not len(open_levels):
            return cells, True
        part, sides = cells[open_levels], self.sides[open_levels]
        for k in np.flatnonzero(directions[open_levels].any(axis=1)):
            part[k, depends_on(directions[open_levels[k], None], regressors)] = np.nan
        at_limit = bounds[(sides == UPPER).astype(int)]
        at_limit[(sides == NEAREST)[:, None] | np.isinf(at_limit)] = np.nan
        filled = np.where(np.isnan(part), at_limit, part)
        complete = not nearest and not np.isnan(filled).any()
        if complete:
            cells[open_levels] = filled
            return cells, complete
        cells[open_levels] = part
        copied = _nearest(cells, open_levels, sides)
        first, second = (copied, filled) if nearest else (filled, copied)
        cells[open_levels] = np.where(np.isnan(first), second, first)
        return cells, False


def _nearest(cells: Array, levels: Positions, sides: Positions) -> Array:
    """At some levels, each row's nearest estimate: by preference further from the level's limit."""
    m, known = len(cells), ~np.isnan(cells)
    places = np.arange(m)[:, None]
    below = np.maximum.accumulate(np.where(known, places, -4 * m))[levels]
    above = np.minimum.accumulate(np.where(known, places, 5 * m)[::-1])[::-1][levels]
    upward = above - places[levels] + m * sides[:, None] <= places[levels] - below
    return np.take_along_axis(cells, np.where(upward, above, below).clip(0, m - 1), axis=0)


@loop
def _add(
    cells: Array,
    weights: Array,
    bounds: Array,
    centre: float,
    spread: float,
    rounding: float,
    fixed: bool,
    places: Array,
    sums: Array,
    at_limits: Array,
) -> None:
    """Clip the cells, and add each one's weight and weighted value to its bin in `sums`.

    `weights` is (1, rows) or (levels, rows). `fixed` limits have the first and last bins.
    """
    last = len(sums) - 1
    half, lower, upper = (last - 1) / 2, bounds[0], bounds[1]
    for k in range(len(cells)):
        values, own = cells[k], weights[k % len(weights)]
        left = right = 0.0
        for i in range(len(values)):
            low, high = values[i] <= lower[i] + rounding, values[i] >= upper[i] - rounding
            value = lower[i] if low else (upper[i] if high else values[i])
            gap = value - centre
            place = min(1 + half * (1 + gap / (spread + abs(gap))), last - 1.0)
            place = 0.0 if low & fixed else (last if high & fixed else place)
            values[i], places[i] = value, np.int32(place)
            left += own[i] if low else 0.0
            right += own[i] if high else 0.0
        for i in range(len(values)):
            sums[places[i], 0] += own[i]
            sums[places[i], 1] += own[i] * values[i]
        at_limits[0] += left
        at_limits[1] += right
