"""Prepare a large problem: approach its plane from afar, and screen out the rows far from it.

In whitened coordinates, a change in the plane moves a row's fit by no more than its length times
the row's leverage. So rows further than `reach` leverages from a first guess keep their side of
every plane within `reach` of it, and add only a constant to the gradient. An optimum of the other
rows that lies within that reach is then the optimum of all, with no need to look at them again.

On the approach, Newton steps, with the curvature
taken from the rows nearest the plane and an exact line search, cut the number of misplaced rows
several-fold for a few passes over the data. They only supply a start: exactness is the simplex
method's job.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from cqreg._solvers.jit import loop
from cqreg._solvers.quantile.simplex import line_search
from cqreg._solvers.whitening import Whitened
from cqreg._support.arrays import Array

_MOST_STEPS = 15
_RIDGE = 0.02
# The interior point method ends when the duality gap has shrunk to this share.
_GAP = 2e-3
# The first steps use one row in so many, while that leaves enough rows for each column.
_THINNING, _ROWS_A_COLUMN = 23, 200
FEWEST_ROWS, _WIDEST_SHARE = 30_000, 0.25
_BLOCK = 256
# The stand-in for the rows left out lies this many reaches from the plane.
FAR = 10.0


def approach(rows: Array, y: Array, weights: Array, q: float, plane: Array, enough: float) -> Array:
    """Move `plane` until about `enough` rows are misplaced, or progress stops."""
    p, n = rows.shape
    if n > _THINNING * _ROWS_A_COLUMN * p and weights[::_THINNING].any():
        few = [np.ascontiguousarray(a[..., ::_THINNING]) for a in (rows, y, weights)]
        plane = approach(few[0], few[1], few[2], q, plane, enough / _THINNING / 4)
    return descend(rows, y, weights, q, plane, enough)


def descend(rows: Array, y: Array, weights: Array, q: float, plane: Array, enough: float) -> Array:
    """As `approach`, with every step on all rows."""
    p, n = rows.shape
    active = weights > 0
    count = np.count_nonzero(active)
    row_weight = weights.sum() / count
    residual = y - plane @ rows
    nearness, crossing = np.empty(n), np.empty(n, np.int64)
    fewest, setbacks = np.inf, 0
    for _ in range(_MOST_STEPS):
        below = residual < 0
        gradient = rows @ (weights * (q - below))
        misplaced = float(np.linalg.norm(gradient)) / row_weight
        setbacks += misplaced > 0.8 * fewest
        if misplaced <= enough or setbacks > 1:
            break
        fewest = min(fewest, misplaced)

        gap = np.abs(residual)
        stride = max(1, n // 4096) | 1
        sample = gap[::stride][active[::stride]]
        if not len(sample):
            break
        share = min(0.5, max(60 * p / count, 0.01))
        kth = int(share * len(sample))
        width = np.partition(sample, kth)[kth]
        near = np.flatnonzero((gap <= width) & active)
        local = rows.take(near, axis=1)
        curvature = (local * weights[near]) @ local.T
        curvature += np.eye(p) * _RIDGE * weights[near].sum()
        direction = np.linalg.solve(curvature, gradient)
        length = float(np.linalg.norm(direction))
        direction /= length

        change = direction @ rows
        side = np.where(below, -1.0, 1.0)
        guess = 3.0 * width * length + 1e-100
        found = line_search(
            residual, side, weights, change, gradient @ direction, guess, nearness, crossing
        )
        if found < 0:
            break
        step = 1.0 / nearness[crossing[found]]
        plane = plane + step * direction
        change *= step
        residual -= change
    return plane


def interior(rows: Array, y: Array, weights: Array, q: float, plane: Array) -> Array:
    """Move `plane` almost to the optimum, by the interior point method of Portnoy and Koenker.

    The simplex method reads its whole band for each of some 4p pivots, which is slow once the band
    outgrows the processor's cache. This takes about ten matrix products instead. The dual has `a`
    in [0, 1] with `matrix @ a = total`, and the weighted residuals are `over - under`.
    """
    used = weights > 0
    matrix, r = rows.compress(used, axis=1) * weights[used], ((y - plane @ rows) * weights)[used]
    a, found, slack = np.full(len(r), 1 - q), plane, np.abs(r).mean() / 2
    total, under, over = matrix @ a, np.maximum(-r, 0) + slack, np.maximum(r, 0) + slack
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(2 * _MOST_STEPS):
            b = 1 - a
            gap = a @ under + b @ over
            if not gap > _GAP * len(a) * slack * q * (1 - q):
                break
            spread, low, high = 1 / (under / a + over / b), 0.0, 0.0
            scaled = matrix * np.sqrt(spread)
            factor = cho_factor(scaled @ scaled.T, check_finite=False)
            for _ in ("predictor", "corrector"):
                aim = over - under + low / a - high / b
                step = cho_solve(factor, matrix @ (spread * aim + a) - total, check_finite=False)
                da = spread * (aim - step @ matrix)
                du, do = (low - under * da) / a - under, (high + over * da) / b - over
                primal = 0.99 / max((-da / a).max(), (da / b).max(), 0.99)
                dual = 0.99 / max((-du / under).max(), (-do / over).max(), 0.99)
                next_a, next_under, next_over = a + primal * da, under + dual * du, over + dual * do
                left = next_a @ next_under + (1 - next_a) @ next_over
                centre = (left / gap) ** 3 * gap / (2 * len(a))
                low, high = centre - da * du, centre + da * do
            a, under, over, found = next_a, next_under, next_over, found + dual * step
    return found if np.isfinite(found).all() else plane


@loop
def _screen(
    matrix: Array,
    inverse: Array,
    y: Array,
    weights: Array,
    q: float,
    plane: Array,
    reach: float,
    work: Array,
    gradient: Array,
    near: Array,
) -> int:
    """Whiten block by block. Copy near rows to `near`, and add the others' scores to `gradient`.

    `near` is (p + 2, room): the regressors, the outcome and the weight. Returns the rows copied,
    or -1 if there is no room for them and one more.
    """
    (p, n), count = matrix.shape, 0
    residual, squares, score = work[p], work[p + 1], work[p + 2]
    for start in range(0, n, _BLOCK):
        low, size = np.uint64(start), np.uint64(min(_BLOCK, n - start))
        if count + _BLOCK >= near.shape[1]:
            return -1
        for i in range(size):
            residual[i], squares[i] = y[low + i], 0.0
        for j in range(p):
            first, slope = inverse[0, j] if j % 2 == 0 else 0.0, plane[j]
            for i in range(size):
                work[j, i] = first * matrix[0, low + i]
            for k in range(1 - j % 2, j, 2):
                a, b = inverse[k, j], inverse[k + 1, j]
                for i in range(size):
                    work[j, i] += a * matrix[k, low + i] + b * matrix[k + 1, low + i]
            for i in range(size):
                residual[i] -= slope * work[j, i]
                squares[i] += work[j, i] ** 2
        for i in range(size):
            far = residual[i] ** 2 > reach**2 * squares[i]
            score[i] = weights[low + i] * (q - 1.0 if residual[i] < 0 else q) if far else 0.0
        for j in range(p):
            total = 0.0
            for i in range(size):
                total += work[j, i] * score[i]
            gradient[j] += total
        for i in range(size):
            if score[i] == 0.0 and weights[low + i] > 0:
                for j in range(p):
                    near[j, count] = work[j, i]
                near[p, count], near[p + 1, count] = y[low + i], weights[low + i]
                count += 1
    return count


def _pilot_size(p: int, n: int) -> tuple[int, float]:
    """The rows of the first guess, and the share of all rows that its error calls into doubt."""
    size = int((0.6 * p * n) ** (2 / 3))
    return size, 1.3 * (p + 3) / math.sqrt(size)


def pays(p: int, n: int) -> bool:
    return n >= FEWEST_ROWS and _pilot_size(p, n)[1] < _WIDEST_SHARE


@dataclass(frozen=True)
class Screen:
    """A first guess at the plane, in whitened coordinates, and a `reach` beyond its error."""

    whitened: Whitened
    outcome: Array
    weights: Array
    q: float
    guess: Array
    reach: float

    @classmethod
    def of(cls, whitened: Whitened, outcome: Array, weights: Array, q: float) -> Screen | None:
        p, n = whitened.matrix.shape
        size, share = _pilot_size(p, n)
        # One row from each stretch, at a place that falls in step with no period of the data.
        steps = np.arange(size)
        places = ((steps + np.modf(steps * 0.6180339887498949)[0]) * (n / size)).astype(np.int64)
        places = places[weights.take(places, mode="clip") > 0]
        if len(places) < size / 4:
            return None
        pilot = whitened.like(whitened.matrix.take(places, axis=1, mode="clip"))
        y, few = outcome.take(places, mode="clip"), weights.take(places, mode="clip")
        start, noise = pilot.least_squares(y, few), math.sqrt(len(y) * p * q * (1 - q))
        guess = approach(pilot.rows, y, few, q, start, noise / 4)
        distances = np.abs(y - guess @ pilot.rows) / pilot.leverage
        kth = int(share * 2 * math.sqrt(q * (1 - q)) * len(y))
        reach = np.partition(distances, kth)[kth]
        return cls(whitened, outcome, weights, q, guess, float(reach)) if reach > 0 else None

    def around(self, plane: Array) -> tuple[Array, Array, Array] | None:
        """The near rows' whitened regressors, outcomes and weights; None if there are too many.

        The last row stands in for all the others: it lies far off, and has their gradient.
        """
        matrix, inverse, q = self.whitened.matrix, self.whitened.inverse, self.q
        p, n = matrix.shape
        near, gradient = np.empty((p + 2, int(2 * _pilot_size(p, n)[1] * n))), np.zeros(p)
        task = (self.outcome, self.weights, q, plane, self.reach, np.empty((p + 3, _BLOCK)))
        count = _screen(matrix, np.ascontiguousarray(inverse), *task, gradient, near)
        if count <= p:
            return None
        length, side = float(np.linalg.norm(gradient)), 1.0 if q >= 0.5 else -1.0
        row = side * gradient / (length or 1.0)
        near[:, count] = *row, plane @ row + side * FAR * self.reach, length / max(q, 1 - q)
        return near[:p, : count + 1].copy(), near[p, : count + 1], near[p + 1, : count + 1]
