"""Find the function that takes one column to another: a closed form, or else a table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from cqreg._design import columns as cols
from cqreg._design.links.budget import spend
from cqreg._design.links.rules import TRANSFORMS, Curve, Rounding
from cqreg._support.arrays import Array, Mask, Positions

_EVIDENCE_ROWS = 2000
_MOSTLY, _MANY_VALUES = 0.75, 100
_FITTED_ROWS = 1000
# A transform, and the powers of it that have coefficients. Simplest first.
_SHAPES = (
    ("identity", (1,)),
    ("identity", (2,)),
    ("identity", (0, 1)),
    ("identity", (0, 1, 2)),
    *((name, (0, 1)) for name in TRANSFORMS if name != "identity"),
    ("identity", (0, 1, 2, 3)),
    ("identity", (0, 1, 2, 3, 4)),
)
_MOST_VALUES_NEEDED = 64
_MOST_TURNS = 8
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


def can_tell(y: Array) -> bool:
    """Whether a column has enough rows off its commonest values for any pattern to show."""
    some = y[:: 1 + len(y) // _EVIDENCE_ROWS]
    return log_arrangements(some) >= CONVINCING or log_arrangements(y) >= CONVINCING


def function_of(x: Array, y: Array, *, labels: bool) -> Curve | None:
    """The f with y = f(x), if chance cannot account for it. `labels` only ever step."""
    if not can_tell(y):
        return None
    if not labels and cols.distinct(y, 3) == 3:
        found = closed_form(x, y, exact=True)
        return found[0] if found else inexact_or_tabulated(x, y)
    if (table := Table.of(x, y, exact=True)) is None:
        return None
    return Curve.steps(table.x.mean(keepdims=True), table.y) if len(table) == 2 else table.steps()


def inexact_or_tabulated(x: Array, y: Array, multiplier: Array | None = None) -> Curve | None:
    """For y = f(x) * multiplier, where no closed form is exact.

    A rounded column is all steps, so it is first tried as the smooth function behind them. But a
    column of whole numbers may not be rounded at all, so exact pieces come before that.
    """
    exact, is_rounded = Table.of(x, y, multiplier, exact=True), Rounding.of(y).unit > 0
    if exact and (curve := (None if is_rounded else exact.steps()) or exact.pieces()):
        return curve
    if found := closed_form(x, y, multiplier):
        return found[0]
    if is_rounded and (table := Table.of(x, y, multiplier)):
        return table.pieces() or (exact.steps() if exact else None)
    return None


def function_before_rounding(x: Array, y: Array, *, labels: bool) -> Curve | None:
    """The f with y = f(x), for an x that was rounded or capped afterwards.

    That blurs a step at one value of x, and a cap at the ends, so the other rows show f itself.
    """
    if (table := Table.blurred(x, y)) is None:
        return None
    place = np.searchsorted(table.x, x)
    blurred = np.bincount(place, np.abs(y - table.y[place]) > Rounding.of(y).tolerance) > 0
    sharp = ~blurred[place]
    if sharp.mean() > _MOSTLY and (curve := function_of(x[sharp], y[sharp], labels=labels)):
        return curve
    if labels or cols.distinct(y, _MANY_VALUES) < _MANY_VALUES:
        return None
    return table.pieces() or table.outline()


def varies(curve: Curve, x: Array, y: Array, scale: float = 1.0) -> bool:
    """Whether the curve's changes show in y beyond its rounding."""
    return bool(np.ptp(curve(x)) * scale > 2 * Rounding.of(y).tolerance)


def closed_form(
    x: Array,
    y: Array,
    multiplier: Array | None = None,
    *,
    offset: bool = False,
    exact: bool = False,
) -> tuple[Curve, Curve | None] | None:
    """The simplest f with y = f(x) * multiplier, or with `offset` the f and g that add g(x).

    Unless it must be `exact`, y and the inputs may have been rounded.
    """
    spend(2 * len(_SHAPES))
    rounding = Rounding.of(y, exact=exact)
    w = np.ones(len(x)) if multiplier is None else multiplier
    values = cols.distinct(x if multiplier is None else x[w != 0], _MOST_VALUES_NEEDED)
    some = _spanning_rows(x, y)
    inputs = (0.0, 0.0) if exact else (_input_unit(x), _input_unit(w))
    few_x, few_y, few_w = x[some], y[some], w[some]
    if multiplier is None and _turns(few_x, few_y, rounding) > _MOST_TURNS:
        return None
    for curves, size in _candidates(few_x, few_y, few_w, offset):
        if values < _values_needed(size, rounded=False):
            continue
        errors = _errors(curves, few_x, few_y, few_w)
        if not rounding.explains(errors, _slack(curves, few_x, few_w, inputs)):
            continue
        errors = _errors(curves, x, y, w)
        if np.abs(errors).max() <= rounding.floating or (
            values >= _values_needed(size, rounded=True)
            and rounding.explains(errors, _slack(curves, x, w, inputs))
        ):
            return curves
    return None


def _turns(x: Array, y: Array, rounding: Rounding) -> int:
    """How often y changes direction along x, which is seldom for every shape."""
    along = y[np.unique(x, return_index=True)[1]]
    return count_turns(along, np.abs(np.diff(along)) > 2 * rounding.tolerance)


def _values_needed(parameters: int, *, rounded: bool) -> int:
    """Distinct values of x, so that a match is no accident. Rounded ones tell less."""
    if rounded:
        return 4 + 6 * parameters
    return 2 if parameters == 1 else parameters + 2


def _spanning_rows(x: Array, y: Array) -> Positions:
    step = 1 + len(x) // _FITTED_ROWS
    ends = [x.argmin(), x.argmax(), y.argmin(), y.argmax()]
    return np.concatenate([np.arange(0, len(x), step), ends])


def _input_unit(values: Array) -> float:
    """A file may hold a variable to fewer decimals than it had when a column was made from it."""
    unit = Rounding.of(values).unit
    return unit if unit < min(1.0, values.std() / 20) else 0.0


def _candidates(
    x: Array, y: Array, w: Array, offset: bool
) -> Iterator[tuple[tuple[Curve, Curve | None], int]]:
    """Each shape's least-squares fit, with its number of parameters."""
    for transform, powers in _SHAPES:
        with np.errstate(all="ignore"):
            values = TRANSFORMS[transform](x)
            origin, scale = values.mean() if 0 in powers else 0.0, values.std()
        if not 0 < scale < np.inf or (offset and 0 not in powers):
            continue
        basis = np.vander((values - origin) / scale, powers[-1] + 1, increasing=True)[:, powers]
        size = np.abs(w).max()
        regressors = np.hstack([basis * (w / size)[:, None], *[basis] * offset])
        solution = np.zeros((1 + offset, powers[-1] + 1))
        solution[:, powers] = np.linalg.lstsq(regressors, y, rcond=None)[0].reshape(1 + offset, -1)
        solution[0] /= size
        place = transform, np.empty(0), np.array([origin]), np.array([scale])
        curve, *added = (Curve(*place, polynomial[None]) for polynomial in solution)
        yield (curve, added[0] if added else None), len(powers)


def _errors(curves: tuple[Curve, Curve | None], x: Array, y: Array | float, w: Array) -> Array:
    curve, offset = curves
    with np.errstate(all="ignore"):
        errors: Array = np.where(w == 0, 0.0, curve(x) * w) + (offset(x) if offset else 0.0) - y
    return errors


def _slack(
    curves: tuple[Curve, Curve | None], x: Array, w: Array, units: tuple[float, float]
) -> Array | float:
    """How far the rounding of x and of the multiplier can move the result."""
    if not any(units):
        return 0.0
    here = _errors(curves, x, 0.0, w)
    moved = _errors(curves, x + units[0], here, w), _errors(curves, x, here, w + units[1])
    slack: Array = 0.6 * (np.abs(moved[0]) + np.abs(moved[1]))
    return slack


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
