"""Weighted summary statistics. Integer weights give the values of repeated rows."""

import numpy as np

from cqreg._support.arrays import Array, blocks

# Whole-number weights are recognised after rescaling if the least was at most this.
_LARGEST_LEAST_COUNT = 10
# Shares this close count as equal.
SLACK = 1e-12
_GLANCE, _WILD = 1000, 30


def count(weights: Array) -> int:
    """The rows that the weights stand for: their sum, if they are in ratios of whole numbers."""
    ratios = weights[weights > 0]
    ratios = ratios / ratios.min()
    for least in range(1, _LARGEST_LEAST_COUNT + 1):
        counts = least * ratios
        if np.abs(counts - np.rint(counts)).max() < 1e-9 and counts.max() < 1e6:
            return int(np.rint(counts).sum())
    return len(ratios)


def mean(values: Array, weights: Array) -> float:
    return float(values @ weights / weights.sum())


def deviation(values: Array, weights: Array) -> float:
    """The standard deviation, without a correction for degrees of freedom."""
    total = weights.sum()
    centre = values @ weights / total
    squares = sum((values[part] - centre) ** 2 @ weights[part] for part in blocks(len(values), 8))
    return float(np.sqrt(squares / total))


def robust_deviation(values: Array) -> float:
    """A scale for tolerances that no wild value inflates and no heap deflates. Zero if constant.

    It is the median distance from the median, among the values that are not at it.
    """
    return _centre_and_scale(values)[1]


def _centre_and_scale(values: Array) -> tuple[float, float]:
    for some in (values[:: 1 + len(values) // _GLANCE], values):
        centre = np.sort(some)[len(some) // 2]
        distances = np.sort(np.abs(some - centre))
        distances = distances[distances > 1e-14 * distances[9 * len(some) // 10]]
        if len(distances) > 20:
            break
    return centre, float(distances[(len(distances) - 1) // 2]) if len(distances) else 0.0


def pulled_in(values: Array) -> Array:
    """The same array, or a copy in which wild values lie only twice as far out as all others.

    Wild are those beyond a gap in which the distance from the median grows thirtyfold, as a code
    for a missing value is. A quantile fit that does not reach them cannot tell the difference.
    """
    centre, scale = _centre_and_scale(values)
    for sign, end in ((1.0, values.max()), (-1.0, values.min())):
        if sign * (end - centre) > _WILD * scale:
            distances = sign * (values - centre)
            near = distances <= _WILD * scale
            steps = np.r_[distances.max(where=near, initial=scale), np.sort(distances[~near])]
            for last in steps[:-1][steps[1:] > _WILD * steps[:-1]][:1]:
                values = np.where(distances > last, centre + 2 * sign * last, values)
    return values


def percentiles(values: Array, shares: Array, weights: Array) -> Array:
    """Stata's percentiles: the inverse of the distribution function, averaged where it is flat."""
    if weights.min() == weights.max():
        ordered, cumulative = np.sort(values), np.arange(1.0, len(values) + 1)
    else:
        values, weights = values[weights > 0], weights[weights > 0]
        order = np.argsort(values)
        ordered, cumulative = values[order], np.cumsum(weights[order])
    targets, slack = shares * cumulative[-1], SLACK * cumulative[-1]
    below = np.searchsorted(cumulative, targets - slack)
    above = np.minimum(np.searchsorted(cumulative, targets + slack), len(ordered) - 1)
    result: Array = (ordered[below] + ordered[above]) / 2
    return result


def percentile(values: Array, share: float, weights: Array) -> float:
    return float(percentiles(values, np.array([share]), weights)[0])
