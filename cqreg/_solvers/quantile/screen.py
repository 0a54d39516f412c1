"""One pass over a large sample that leaves only the rows which the optimum may cross.

In whitened coordinates, a change in the plane moves a row's fit by no more than its length times
the row's leverage. So rows further than `reach` leverages from a first guess keep their side of
every plane within `reach` of it, and add only a constant to the gradient. An optimum of the other
rows that lies within that reach is then the optimum of all, with no need to look at them again.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cqreg._solvers.jit import loop
from cqreg._solvers.quantile.approach import approach
from cqreg._solvers.whitening import Whitened
from cqreg._support.arrays import Array

FEWEST_ROWS, _WIDEST_SHARE = 30_000, 0.25
_BLOCK = 256
# The stand-in for the rows left out lies this many reaches from the plane.
FAR = 10.0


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
        reach = np.partition(distances, kth := int(share * 2 * math.sqrt(q * (1 - q)) * len(y)))[
            kth
        ]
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
