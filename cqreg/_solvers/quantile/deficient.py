"""Quantile regression inside a kernel, on rows that leave some directions undetermined.

A rare dummy drops out of many replications' rows, so this is common enough to be compiled.
"""

import math

import numpy as np

from cqreg._solvers.jit import inner_loop, loop, routine
from cqreg._solvers.products import combine, project
from cqreg._solvers.quantile import band
from cqreg._support.arrays import Array

# Shares of the total weight that a whitened column keeps, net of the columns before it. Between
# the two, cross-products are too coarse to tell whether it depends on them.
_DEPENDENT, _INDEPENDENT = 1e-13, 1e-7
_OFF_SPAN = 1e-7


@routine
def solve_deficient(
    problem: band.Problem, w: Array, q: float, plane: Array, fit: Array
) -> tuple[bool, Array]:
    """Replace `plane` by an optimum and write its `fit`. Return success and the null directions."""
    p, n = problem.rows.shape
    square, rows, reduced = np.empty((2 * p, p)), np.empty((p, n)), np.empty(p)
    count = _null_space(problem.rows, w, square[:p], square[p:], fit)
    null = square[p : p + max(count, 0)]
    if not 0 <= count < p:
        return False, null
    _reduce(problem.rows, square[:p], null, plane, rows, reduced)
    rank, workspace = p - count, band.allocate(p - count, np.empty((3, n)))
    part = band.Problem(rows[:rank], problem.y, problem.leverage, problem.tilt, problem.widest_band)
    combine(part.rows, reduced, workspace.fit)
    status = band.solve_plane(part, w, q, reduced[:rank], workspace)
    for j in range(p - 1, -1, -1):
        rank -= square[j, j] > 0
        plane[j] = reduced[rank] if square[j, j] > 0 else 0.0
    combine(problem.rows, plane, fit)
    return status == band.OPTIMAL, null


@inner_loop
def is_undetermined(problem: band.Problem, null: Array, row: int) -> bool:
    for k in range(len(null)):
        change = size = 0.0
        for j in range(null.shape[1]):
            change += null[k, j] * problem.rows[j, row]
            size += abs(null[k, j])
        if abs(change) > _OFF_SPAN * size * problem.leverage[row]:
            return True
    return False


@loop
def _null_space(rows: Array, w: Array, lower: Array, null: Array, scaled: Array) -> int:
    """Cholesky's method, leaving 0 on the diagonal for a dependent column. Count those, or -1."""
    p, total, count = len(rows), 0.0, 0
    for i in range(len(w)):
        total += w[i]
    for j in range(p):
        for i in range(len(w)):
            scaled[i] = rows[j, i] * w[i]
        for k in range(p):
            lower[j, k] = null[count, k] = 0.0
        project(rows[: j + 1], scaled, lower[j])
        for k in range(j):
            lower[j, k] = lower[j, k] / lower[k, k] if lower[k, k] > 0 else 0.0
            for m in range(k + 1, j + 1):
                lower[j, m] -= lower[j, k] * lower[m, k]
        if lower[j, j] > _INDEPENDENT * total:
            lower[j, j] = math.sqrt(lower[j, j])
            continue
        if lower[j, j] > _DEPENDENT * total:
            return -1
        lower[j, j], null[count, j] = 0.0, 1.0
        for k in range(j - 1, -1, -1):
            for m in range(k + 1, j + 1):
                null[count, k] -= lower[m, k] * null[count, m] / lower[k, k] if lower[k, k] else 0.0
        count += 1
    return count


@loop
def _reduce(
    rows: Array, lower: Array, null: Array, plane: Array, kept: Array, start: Array
) -> None:
    """Copy the independent columns, and a start on them that fits the same as `plane`."""
    count = rank = 0
    for j in range(len(rows)):
        if lower[j, j] == 0:
            share, count = plane[j], count + 1
            for k in range(j + 1):
                plane[k] -= share * null[count - 1, k]
    for j in range(len(rows)):
        if lower[j, j] > 0:
            for i in range(rows.shape[1]):
                kept[rank, i] = rows[j, i]
            start[rank], rank = plane[j], rank + 1
