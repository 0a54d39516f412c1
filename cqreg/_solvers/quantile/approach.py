"""A fast approach to the quantile regression plane from far away.

Newton steps, with the curvature taken from the rows nearest the plane and an exact line search,
cut the number of misplaced rows several-fold for a few passes over the data. They only supply a
start: exactness is the simplex method's job.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from cqreg._solvers.quantile.line_search import line_search
from cqreg._support.arrays import Array

_MOST_STEPS = 15
_RIDGE = 0.02
# The interior point method ends when the duality gap has shrunk to this share.
_GAP = 2e-3
# The first steps use one row in so many, while that leaves enough rows for each column.
_THINNING, _ROWS_A_COLUMN = 23, 200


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
        width = np.partition(sample, kth := int(share * len(sample)))[kth]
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
