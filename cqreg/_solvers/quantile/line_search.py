"""Exact line search on the check loss: a weighted median of the steps at which rows cross."""

from cqreg._solvers.jit import loop
from cqreg._support.arrays import Array, Positions

# Along a unit direction on whitened regressors, a smaller change in a row's fit is rounding.
_NO_CHANGE = 1e-11
_TINY = 1e-150


@loop
def line_search(
    residual: Array,
    side: Array,
    weights: Array,
    change: Array,
    descent: float,
    guess: float,
    nearness: Array,
    crossing: Positions,
) -> int:
    """Find the row at which the loss, falling at rate `descent`, turns upward.

    A unit step raises the fit by `change`; `side` is the sign of each residual, or 0 for rows
    to ignore. Returns k, where `crossing[k]` is that row and `crossing[:k]` are the rows passed
    on the way, or -1 if the loss never turns. The step to row i is `1 / nearness[i]`.
    `guess` is a likely step, and affects only the speed.
    """
    n = len(residual)
    for i in range(n):
        closing, gap = side[i] * change[i], side[i] * residual[i]
        inverse_step = closing / (gap if gap > _TINY else _TINY)
        nearness[i] = inverse_step if closing > _NO_CHANGE else 0.0

    cut, attempts = 1.0 / guess, 0
    while True:
        mass = 0.0
        for i in range(n):
            slope = weights[i] * abs(change[i])
            mass += slope if nearness[i] > cut else 0.0
        if mass > descent:
            break
        if cut == 0.0:
            return -1
        attempts += 1
        cut = cut / 4.0 if attempts < 5 else 0.0

    low = high = 0
    for i in range(n):
        crossing[high] = i
        high += nearness[i] > cut

    # Quickselect with a three-way partition, as tied steps are common.
    while high - low > 1:
        pivot = nearness[crossing[(low + high) // 2]]
        nearer, k, farther = low, low, high
        mass = 0.0
        while k < farther:
            row = crossing[k]
            if nearness[row] > pivot:
                mass += weights[row] * abs(change[row])
                crossing[k], crossing[nearer] = crossing[nearer], row
                nearer += 1
                k += 1
            elif nearness[row] < pivot:
                farther -= 1
                crossing[k], crossing[farther] = crossing[farther], row
            else:
                k += 1
        if mass > descent and nearer > low:
            high = nearer
            continue
        descent -= mass
        for k in range(nearer, farther):
            descent -= weights[crossing[k]] * abs(change[crossing[k]])
            if descent < 0.0 or k == high - 1:
                return k
        low = farther
    return low
