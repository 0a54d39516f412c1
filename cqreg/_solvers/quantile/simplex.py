"""A long-step simplex method for quantile regression on whitened regressors.

A vertex is a plane through p rows, the basis. `edges[k]` is the direction that raises the fit
of basis row k by one and leaves the other basis rows on the plane: a column of the inverse of
the basis. `gradient` is the rate at which the other rows' loss falls with the coefficients.
"""

import math

from cqreg._solvers.jit import inner_loop, loop
from cqreg._solvers.products import combine
from cqreg._support.arrays import Array, Positions

_EMPTY = -1
# Along a unit direction on whitened regressors, a smaller change in a row's fit is rounding.
_NO_CHANGE = 1e-11
_TINY = 1e-150


@inner_loop
def _choose_direction(
    edges: Array,
    basis: Positions,
    gradient: Array,
    weights: Array,
    q: float,
    tolerance: float,
    direction: Array,
) -> tuple[int, float]:
    """Write the next unit direction; return the slot that leaves and its row's new side.

    While slots are empty this is the gradient along them, and no row leaves (side 0).
    After that it is the steepest edge, and the slot is `_EMPTY` at the optimum.
    """
    p = len(basis)
    slot, side, steepest = _EMPTY, 0.0, tolerance
    filling = False
    for k in range(p):
        direction[k] = 0.0
        filling |= basis[k] == _EMPTY
    for k in range(p):
        if filling and basis[k] != _EMPTY:
            continue
        dual = length = 0.0
        for j in range(p):
            dual += edges[k, j] * gradient[j]
            length += edges[k, j] ** 2
        if filling:
            slot = k
            for j in range(p):
                direction[j] += (dual if dual != 0.0 else tolerance) * edges[k, j] / length
            continue
        descent = (abs(dual) - weights[basis[k]] * (1 - q if dual > 0 else q)) / math.sqrt(length)
        if descent > steepest:
            slot, side, steepest = k, -math.copysign(1.0, dual), descent
    if slot != _EMPTY:
        length = 0.0
        for j in range(p):
            direction[j] -= side * edges[slot, j]
            length += direction[j] ** 2
        for j in range(p):
            direction[j] /= math.sqrt(length)
    return slot, side


@inner_loop
def _enter(rows: Array, row: int, slot: int, edges: Array, basis: Positions, reach: Array) -> None:
    """Put a row in the basis: in `slot`, or in the empty slot that moves its fit most."""
    p = len(basis)
    for k in range(p):
        total = 0.0
        for j in range(p):
            total += edges[k, j] * rows[j, row]
        reach[k] = total
    for k in range(p):
        if basis[k] == basis[slot] and abs(reach[k]) > abs(reach[slot]):
            slot = k
    for j in range(p):
        edges[slot, j] /= reach[slot]
    for k in range(p):
        factor = reach[k]
        if k != slot:
            for j in range(p):
                edges[k, j] -= factor * edges[slot, j]
    basis[slot] = row


@inner_loop
def pivot_to_optimum(
    rows: Array,
    residual: Array,
    side: Array,
    weights: Array,
    q: float,
    gradient: Array,
    tolerance: float,
    guess: float,
    edges: Array,
    basis: Positions,
    work: tuple[Array, Array, Array, Array, Positions],
) -> bool:
    """Walk from any plane to the best vertex; False if the loss falls without end on these rows.

    `residual`, `side` and `gradient` describe the starting plane and are kept up to date.
    `gradient` may include rows that are not passed in, whose sides are then taken as fixed.
    `work` is scratch space: two vectors of length p, then three of at least n.
    """
    p, n = rows.shape
    direction, reach, change, nearness, crossing = work
    for k in range(p):
        basis[k] = _EMPTY
        for j in range(p):
            edges[k, j] = 1.0 if j == k else 0.0

    for _ in range(200 * p + 2 * n):
        slot, leaving_side = _choose_direction(
            edges, basis, gradient, weights, q, tolerance, direction
        )
        if slot == _EMPTY:
            return True
        descent = 0.0
        for j in range(p):
            if leaving_side != 0.0:
                row = basis[slot]
                side[row] = leaving_side
                gradient[j] += weights[row] * (q - (leaving_side < 0)) * rows[j, row]
            descent += gradient[j] * direction[j]
        combine(rows, direction, change)
        passed = line_search(
            residual, side, weights, change, max(descent, 0.0), guess, nearness, crossing
        )
        if passed < 0:
            return False
        for k in range(passed + 1):
            row = crossing[k]
            lost = weights[row] * (side[row] if k < passed else q - (side[row] < 0))
            for j in range(p):
                gradient[j] -= lost * rows[j, row]
            side[row] = -side[row] if k < passed else 0.0
        step = 1.0 / nearness[crossing[passed]]
        for i in range(n):
            residual[i] = residual[i] - step * change[i] if side[i] != 0.0 else 0.0
        _enter(rows, crossing[passed], slot, edges, basis, reach)
        guess = max(2.0 * step, guess / 2.0)
    return False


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
