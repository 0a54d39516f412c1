"""A weighted percentile found without sorting, and the rows that reach it."""

import numpy as np

from cqreg._solvers.jit import inner_loop, loop
from cqreg._support.arrays import Array
from cqreg._support.weighted import SLACK


@inner_loop
def _mass(values: Array, weights: Array, low: float, high: float) -> float:
    """The weight of the values in (low, high]."""
    mass = 0.0
    for i in range(len(values)):
        weight = weights[i]
        mass += weight if (values[i] > low) & (values[i] <= high) else 0.0
    return mass


@inner_loop
def _keep(values: Array, weights: Array, low: float, high: float, kept: Array) -> int:
    """Copy the values in (low, high] that have weight, and their weights, to the (2, n) `kept`."""
    count = np.uint64(0)
    for i in range(len(values)):
        value, weight = values[i], weights[i]
        kept[0, count], kept[1, count] = value, weight
        count += np.uint64((value > low) & (value <= high) & (weight > 0))
    return np.int64(count)  # type: ignore[return-value]


@inner_loop
def _percentile(values: Array, weights: Array, floor: float, share: float, work: Array) -> float:
    """As `weighted.percentile`, of the values above `floor`; NaN if they have no weight."""
    total = excess = 0.0
    for i in range(len(values)):
        weight = weights[i] if values[i] > floor else 0.0
        total += weight
        excess += weight * min(values[i] - floor, 1e100) if weight > 0 else 0.0
    if total == 0.0:
        return np.nan
    least, most = (share - SLACK) * total, (share + SLACK) * total
    ceiling = floor + 2.0 * (share + 0.01) * excess / total
    for attempt in range(4):
        if _mass(values, weights, floor, ceiling) > most:
            break
        ceiling = floor + 2.5 * (ceiling - floor) if attempt < 3 else np.inf

    # Quickselect, with pivots from a fixed pseudo-random sequence.
    count, passed, state, pivot = _keep(values, weights, floor, ceiling, work), 0.0, 1, 0.0
    while count:
        near, masses = work[0, :count], work[1, :count]
        state = state * 48271 % 2147483647
        pivot = near[state % count]
        under = np.nextafter(pivot, -np.inf)
        less = _mass(near, masses, floor, under)
        if less > 0 and passed + less >= least:
            count = _keep(near, masses, floor, under, work)
        else:
            passed += less + _mass(near, masses, under, pivot)
            count = 0 if passed >= least else _keep(near, masses, pivot, np.inf, work)
    if passed >= most or most > total:
        return pivot
    following = np.inf
    for i in range(len(values)):
        if values[i] > pivot and weights[i] > 0:
            following = min(following, values[i])
    return (pivot + following) / 2


@inner_loop
def bar(cutoff: float, rounding: float, strict: bool) -> float:
    """What a margin must exceed to reach a cutoff. With `strict`, one at the cutoff does not."""
    return float(cutoff + rounding if strict else np.nextafter(cutoff - rounding, -np.inf))


@loop
def choose(
    margin: Array,
    weights: Array,
    drop: float,
    rounding: float,
    strict: bool,
    chosen: Array,
    work: Array,
) -> tuple[float, int]:
    """Weight the rows with a positive margin, less the share `drop` with the smallest.

    Returns the cutoff and the number of rows. `work` is 2 by n.
    """
    cutoff, count = _percentile(margin, weights, rounding, drop, work), 0
    least = bar(cutoff, rounding, strict)
    least = least if least > rounding else rounding
    for i in range(len(margin)):
        weight = weights[i]
        chosen[i] = weight if margin[i] > least else 0.0
        count += chosen[i] > 0
    return cutoff, count
