"""Keep any other function of one variable as a table of steps or of polynomial pieces."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from cqreg._design.links.budget import spend
from cqreg._design.links.rounding import Rounding
from cqreg._design.links.rules import Curve
from cqreg._support.arrays import Array, Mask

# A pattern counts as no accident if its chance is under exp(-CONVINCING), one in nine million.
CONVINCING = 16.0
_MOST_STEPS, _MOST_PIECES, _FEW_PIECES = 100, 40, 5
FEW_TURNS = 4
_DEGREES = (1, 2, 3, 5)
_FITTED_POINTS = 200
_OUTLINE_POINTS = 33
_BLURRED_POINTS = 20
# A break in a gap this many times as wide as those beside it parts two clusters.
_WIDE_GAP = 30


def log_arrangements(values: Array) -> float:
    """The logarithm of the number of orders that the values can be put in."""
    counts = np.unique(values, return_counts=True)[1]
    return float(gammaln(len(values) + 1) - gammaln(counts + 1).sum())


def count_turns(values: Array, changes: Mask) -> int:
    """The reversals of direction, among the steps between values that are marked in `changes`."""
    return int(np.count_nonzero(np.diff(np.sign(np.diff(values)[changes]))))


@dataclass(frozen=True)
class Table:
    """One `y`, good to within its `tolerance`, for each distinct `x`, in order."""

    x: Array
    y: Array
    tolerance: Array
    rounded: bool
    rows: int

    @classmethod
    def of(
        cls, x: Array, y: Array, multiplier: Array | None = None, *, exact: bool = False
    ) -> Table | None:
        """The ratio of y to the multiplier. None where rows with equal x disagree on it."""
        spend(4)  # The sort.
        rounding = Rounding.of(y, exact=exact)
        w = np.ones(len(x)) if multiplier is None else multiplier
        if np.abs(y[w == 0]).max(initial=0.0) > rounding.floating:
            return None
        x, y, w = x[w != 0], y[w != 0], w[w != 0]
        order = np.argsort(x) if multiplier is None else np.lexsort((-np.abs(w), x))
        x, y, w = x[order], y[order], w[order]
        first = np.append(True, x[1:] > x[:-1])
        ratios = y[first] / w[first]
        if np.abs(ratios[first.cumsum() - 1] * w - y).max() > 1.01 * rounding.tolerance:
            return None
        tolerance = rounding.tolerance / np.abs(w[first])
        return cls(x[first], ratios, tolerance, rounding.unit > 0, len(x))

    @classmethod
    def blurred(cls, x: Array, y: Array) -> Table | None:
        """For an x that was rounded or capped after y was made from it.

        Rows with equal x then differ in y, but by no more than the values on either side do.
        """
        order, rounding = np.argsort(x), Rounding.of(y)
        x, y = x[order], y[order]
        starts = np.flatnonzero(np.append(True, x[1:] > x[:-1]))
        if len(starts) < _BLURRED_POINTS:
            return None
        means = np.add.reduceat(y, starts) / np.diff([*starts, len(y)])
        ranges = np.maximum.reduceat(y, starts) - np.minimum.reduceat(y, starts)
        reach = np.pad(np.abs(means[2:] - means[:-2]), 1, mode="edge")
        turns = cls(x[starts], means, np.full(len(starts), rounding.tolerance), True, len(x)).turns
        too_wide = np.count_nonzero((ranges > reach + rounding.tolerance)[1:-1])
        if turns > min(FEW_TURNS, len(starts) // _BLURRED_POINTS) or too_wide > 2 * turns:
            return None
        return cls(x[starts], means, ranges + reach / 2 + rounding.tolerance, False, len(x))

    def __len__(self) -> int:
        return len(self.x)

    @property
    def is_counted(self) -> bool:
        """Whether x runs over evenly spaced values, each in several rows, as years do."""
        if len(self) < 3 or self.rows < 3 * len(self):
            return False
        steps = np.diff(self.x) / np.diff(self.x).min()
        return bool(np.allclose(steps, steps.round(), 0, 1e-3) and np.median(steps) < 1.5)

    @cached_property
    def turns(self) -> int:
        """How often y changes direction."""
        return count_turns(self.y, self._changes)

    @cached_property
    def _changes(self) -> Array:
        scale = 0.25 if self.rounded else 1.0
        changes: Array = np.abs(np.diff(self.y)) > scale * (
            self.tolerance[1:] + self.tolerance[:-1]
        )
        return changes

    def steps(self, most: int = _MOST_STEPS) -> Curve | None:
        """A step function, if its jumps are too few for chance."""
        after = np.flatnonzero(self._changes) + 1
        if not 0 < len(after) < min(most, len(self) - 1):
            return None
        heights = self.y[np.append(0, after)]
        runs = np.repeat(heights, np.diff([0, *after, len(self)]))
        if (np.abs(runs - self.y) > self.tolerance + self.tolerance.max()).any():
            return None
        kinds = len(np.unique(heights))
        patterns = log_arrangements(np.arange(len(self) - 1) < len(after)) + np.log(kinds)
        patterns += len(after) * np.log(kinds - 1)
        binned = self.turns == 0 and 2 * len(heights) <= len(self)
        simple = self.is_counted and (binned or (kinds == 2 and len(heights) <= 3))
        if not simple and log_arrangements(runs) - patterns < CONVINCING - np.log(len(self)):
            return None
        if not self.is_counted and all(map(self._parts_clusters, after.tolist())):
            return None
        return Curve.steps(np.array([self._threshold(k) for k in after.tolist()]), heights)

    def _parts_clusters(self, k: int) -> bool:
        """A dummy that shifts x by far more than its noise explains x, and not the reverse."""
        if not 3 < k < len(self) - 3:
            return False
        gaps = np.diff(self.x[max(k - 7, 0) : k + 7])
        return bool(self.x[k] - self.x[k - 1] > _WIDE_GAP * np.median(gaps))

    def _threshold(self, k: int) -> float:
        """The roundest number strictly inside the gap before a point."""
        low, high = self.x[k - 1], self.x[k]
        middle, margin = (low + high) / 2, (high - low) / 100
        finest = int(np.ceil(-np.log10(high - low)))
        rounded = (round(float(middle), digits) for digits in range(finest - 8, finest + 1))
        return next((t for t in rounded if low + margin < t < high - margin), middle)

    def pieces(self) -> Curve | None:
        """The fewest polynomial pieces, if they have far fewer parameters than y has values."""
        values = len(np.unique(self.y))
        # Two series that only trend together can be smooth in each other to within rounding.
        room = min(values // 5, len(self) // 20) if self.rounded else values // 2
        beyond_doubt = np.abs(np.diff(self.y)) > self.tolerance[1:] + self.tolerance[:-1]
        best, turns = None, count_turns(self.y, beyond_doubt)
        for degree in _DEGREES:
            most = min(_MOST_PIECES, room // (degree + 1))
            # Data that only trends turns at most rows, and can be ruled out without a fit.
            ends = self._piece_ends(degree, most) if turns <= most * (degree + 1) else None
            if ends is not None:
                best, room = (degree, ends), len(ends) * (degree + 1) - 1
        return None if best is None else self._joined(*best)

    def _piece_ends(self, degree: int, most: int) -> list[int] | None:
        """Each piece runs as far as it can, which doubling and then halving finds."""
        ends = [0]
        while (start := ends[-1]) < len(self):
            if len(ends) > most:
                return None
            good, bad = min(start + degree + 1, len(self)), len(self) + 1
            while bad - good > 1:
                trial = min(start + 4 * (good - start), len(self))
                trial = trial if bad > len(self) else (good + bad) // 2
                fits = self._polynomial(start, trial, degree) is not None
                good, bad = (trial, bad) if fits else (good, trial)
            ends.append(good)
        return ends[1:]

    def _polynomial(self, start: int, end: int, degree: int) -> Array | None:
        spend(1)
        x, y, tolerance = self.x[start:end], self.y[start:end], self.tolerance[start:end]
        scaled = (x - x[0]) / ((x[-1] - x[0]) or 1.0)
        some = np.append(np.arange(0, len(x) - 1, 1 + len(x) // _FITTED_POINTS), len(x) - 1)
        basis = np.vander(scaled[some], degree + 1, increasing=True) / tolerance[some, None]
        solution: Array = np.linalg.lstsq(basis, y[some] / tolerance[some], rcond=None)[0]
        fits = (np.abs(np.polyval(solution[::-1], scaled) - y) <= tolerance).all()
        return solution if fits else None

    def _joined(self, degree: int, ends: list[int]) -> Curve:
        # Many or high pieces only approximate a function, and say nothing beyond the sample.
        starts, approximate = [0, *ends[:-1]], degree > 3 or len(ends) > _FEW_PIECES
        firsts = list(starts)
        if approximate:  # The few points left over for the last piece would not show its slope.
            firsts[-1] = max(0, min(starts[-1], len(self) - degree - 1))
        coefficients = np.zeros((len(ends), degree + 1))
        for piece, first, end in zip(coefficients, firsts, ends, strict=True):
            fits = (self._polynomial(first, end, k) for k in range(degree + 1))
            lowest = next((fit for fit in fits if fit is not None), self.y[first : first + 1])
            piece[: len(lowest)] = lowest
        spans = self.x[np.array(ends) - 1] - self.x[firsts]
        breaks = np.array([self._threshold(k) for k in starts[1:]])
        curve = Curve("identity", breaks, self.x[firsts], spans + (spans == 0), coefficients)
        curve = replace(curve, breaks=np.array(list(self._kinks(curve, starts[1:]))))
        return self._bounded(curve) if approximate else curve

    def _kinks(self, curve: Curve, starts: list[int]) -> list[float]:
        """Move each break to where its two pieces meet, if they do so within its gap."""
        breaks = list(curve.breaks)
        for piece, k in enumerate(starts):
            gap = self.x[k - 1 : k + 1]
            sides = (
                np.polyval(curve.coefficients[j, ::-1], (gap - curve.origins[j]) / curve.scales[j])
                for j in (piece, piece + 1)
            )
            before, after = next(sides) - next(sides)
            if before * after < 0 or abs(before) <= 1e-6 * abs(after) > 0:
                share = np.clip(before / (before - after), 0, 1 - 1e-9)
                breaks[piece] = gap[0] + share * (gap[1] - gap[0])
        return breaks

    def outline(self) -> Curve:
        """Straight lines through some of the points, for a function that is not smooth."""
        some = np.unique(np.linspace(0, len(self) - 1, _OUTLINE_POINTS).astype(int))
        x, y = self.x[some], self.y[some]
        pieces = np.column_stack([y[:-1], np.diff(y)])
        return self._bounded(Curve("identity", x[1:-1], x[:-1], np.diff(x), pieces))

    def _bounded(self, curve: Curve) -> Curve:
        margin = (self.x[-1] - self.x[0]) / 100
        return replace(curve, low=float(self.x[0] - margin), high=float(self.x[-1] + margin))
