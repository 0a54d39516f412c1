"""Exact quantile regression that pivots only on a band of rows near the starting plane.

This is the preprocessing of Portnoy and Koenker (1997). Rows outside the band keep their side
of the plane and enter through the gradient alone. The answer is then checked on every row that it
can have reached, and the band is widened around it until the check passes.

Two perturbations make ties harmless. Residuals in the band get a little noise, so that no
vertex is degenerate; the plane that is checked and returned comes from the unperturbed data.
The objective gets a tiny fixed tilt, so that where many planes are optimal the same one is
found whatever the start, the order of the rows or the units. That tilt turns with the base level
of a factor, so where the optimum proves tied, a second that the rows themselves define settles it.
"""

import math
from typing import NamedTuple

import numpy as np

from cqreg._solvers.jit import compiled_as, inner_loop, loop, routine
from cqreg._solvers.products import combine, project
from cqreg._solvers.quantile.simplex import pivot_to_optimum
from cqreg._support.arrays import Array, Positions

OPTIMAL, TOO_FAR, SINGULAR, STALLED = range(4)
SETTLING = 2.0

# Relative to the total weight. The tilt must stand well clear of the tolerance.
_TOLERANCE = 2e-15
_TILT = 1e-11
_TIE, _SETTLING_TILT = 3 * _TILT, 1e-9
_NOISE = 1e-9
_WORST_CONDITION = 1e9
_MOST_ROUNDS = 40


class Problem(NamedTuple):
    """Whitened regressors and an outcome.

    A positive `tilt` prefers the highest of several optimal planes, and a negative one the lowest.
    Its size is 1, or `SETTLING` to spend another round on a choice that no base level changes.
    A start that would need more than `widest_band` rows is left alone as `TOO_FAR`. A negative
    one says that the start is all but optimal, and that so many rows will do for the first band.

    For p coefficients, `rows` is (p, n); `y` and `leverage` are (n,).
    """

    rows: Array
    y: Array
    leverage: Array
    tilt: float
    widest_band: float


class Workspace(NamedTuple):
    """All the memory that a fit needs. Of `band`, only as much is touched as the band takes."""

    fit: Array
    score: Array
    distance: Array
    band: Array
    places: Positions
    square: Array


@routine
def allocate(p: int, scratch: Array) -> Workspace:
    """For p regressors. `scratch` is (3, n): large arrays are cheaper to reuse than to renew."""
    n = scratch.shape[1]
    places, square = np.empty((3, max(n + 1, p)), np.int64), np.empty((p + 5, p))
    return Workspace(scratch[0], scratch[1], scratch[2], np.empty((p + 5) * n), places, square)


@inner_loop
def _band_limit(distance: Array, target: float, tie: float, limit: float) -> tuple[float, int]:
    """Rescale `limit` until about `target` rows, besides ties, lie within it. Count them all."""
    inside = 0
    for attempt in range(12):
        inside = tied = 0
        for i in range(len(distance)):
            inside += distance[i] <= limit
            tied += distance[i] <= min(tie, limit)
        ratio = target / (inside - tied + 1.0)
        if 0.7 < ratio < 1.25 or attempt == 11:
            break
        limit *= ratio
    return limit, inside


@inner_loop
def _noise(row: int) -> float:
    """A fixed pseudo-random number in (-0.5, 0.5) for each row."""
    bits = np.uint64(row + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(bits >> np.uint64(11)) / 2.0**53 - 0.5


@inner_loop
def _plane_through(
    rows: Array, y: Array, basis: Positions, edges: Array, gradient: Array, plane: Array
) -> tuple[float, float]:
    """Write the plane through the basis; return its condition and the error of its duals."""
    p = len(basis)
    for j in range(p):
        plane[j] = 0.0
    for _ in range(3):  # Iterative refinement removes the drift of the updated edges.
        for k in range(p):
            miss = y[basis[k]]
            for j in range(p):
                miss -= plane[j] * rows[j, basis[k]]
            for j in range(p):
                plane[j] += miss * edges[k, j]
    condition = error = 0.0
    for j in range(p):
        error += gradient[j]
    for k in range(p):
        dual = edge_size = row_size = row_sum = 0.0
        for j in range(p):
            dual += edges[k, j] * gradient[j]
            edge_size += edges[k, j] ** 2
            row_size += rows[j, basis[k]] ** 2
            row_sum += rows[j, basis[k]]
        condition += math.sqrt(edge_size * row_size)
        error -= dual * row_sum  # A checksum of the duals' equations.
    return condition, abs(error)


@inner_loop
def _measure(
    y: Array, fit: Array, leverage: Array, w: Array, q: float, score: Array, distance: Array
) -> tuple[int, float, float]:
    """Write scores and distances from the plane; return the rows with weight, and their sums."""
    active, total, spread = 0, 0.0, 0.0
    for i in range(len(y)):
        gap = abs(y[i] - fit[i]) / leverage[i]
        score[i] = w[i] * (q - (1.0 if y[i] < fit[i] else 0.0))
        distance[i] = gap if w[i] > 0 else np.inf
        spread += gap if w[i] > 0 else 0.0
        active += w[i] > 0
        total += w[i]
    return active, total, spread


@inner_loop
def _gather(rows: Array, distance: Array, limit: float, members: Positions, band: Array) -> None:
    count = 0
    for i in range(len(distance)):
        members[count] = i
        count += distance[i] <= limit
    for j in range(len(rows)):
        for k in range(count):
            band[j, k] = rows[j, np.uint64(members[k])]


@inner_loop
def _misplaced(y: Array, fit: Array, leverage: Array, rounding: float, sides: Array) -> int:
    """Count the rows that lie, by more than rounding, against the sign of `sides`."""
    wrong = 0
    for i in range(len(y)):
        wrong += sides[i] * (fit[i] - y[i]) > rounding * leverage[i] * abs(sides[i])
    return wrong


@inner_loop
def _length(vector: Array) -> float:
    total = 0.0
    for j in range(len(vector)):
        total += vector[j] ** 2
    return math.sqrt(total)


@inner_loop
def _is_tied(
    edges: Array, basis: Positions, gradient: Array, w: Array, q: float, total: float
) -> bool:
    """Whether the loss is level along some edge of the optimum."""
    for k in range(len(basis)):
        dual = 0.0
        for j in range(len(basis)):
            dual += edges[k, j] * gradient[j]
        if w[basis[k]] * (1 - q if dual > 0 else q) - abs(dual) < _TIE * total * _length(edges[k]):
            return True
    return False


@inner_loop
def _settling_weights(y: Array, w: Array, tilt: float, out: Array) -> None:
    """Weights of a mean fit. They vary a little with the outcome, since plain means can tie too."""
    total = mean = variance = 0.0
    for i in range(len(y)):
        total += w[i]
        mean += w[i] * y[i]
    mean /= total
    for i in range(len(y)):
        variance += w[i] * (y[i] - mean) ** 2
    variance = variance / total + 1e-200
    for i in range(len(y)):
        out[i] = tilt * w[i] * (1.0 + 0.2 * variance / (variance + math.e * (y[i] - mean) ** 2))


@loop
def _solve_plane(problem: Problem, w: Array, q: float, plane: Array, workspace: Workspace) -> int:
    """Replace `plane`, whose fit is in the workspace, by the optimum. Return the status."""
    rows, y, leverage, tilt, widest_band = problem
    p, settles, tilt = len(rows), abs(tilt) == SETTLING, math.copysign(1.0, tilt)
    fit, score, distance = workspace.fit, workspace.score, workspace.distance
    members, crossing, basis = workspace.places[0], workspace.places[1], workspace.places[2, :p]
    edges, vectors = workspace.square[:p], workspace.square[p:]
    gradient, change_in_plane = vectors[0], vectors[3]
    noise, target, size = _NOISE, 0.0, _length(plane)
    tied = False
    for _ in range(_MOST_ROUNDS):
        if tied:
            for j in range(p):
                gradient[j] = 0.0
            _settling_weights(y, w, tilt * _SETTLING_TILT, score)
            project(rows, score, gradient)
        active, total, spread = _measure(y, fit, leverage, w, q, score, distance)
        if active < p:
            return SINGULAR
        for j in range(0 if tied else p):
            gradient[j] = tilt * _TILT * total * (1.0 if j == 0 else _noise(j) / math.sqrt(p))
        project(rows, score, gradient)

        # The gradient, in units of one row's weight, says how many rows have yet to cross.
        needed = 4.0 * _length(gradient) * active / total + 11 * p + 15
        if widest_band < 0:
            needed = -widest_band
        elif target == 0.0 and needed > widest_band and active > widest_band:
            return TOO_FAR
        target = max(1.5 * target, needed)
        spread = spread / active + 1e-12 * size + 1e-100
        limit, count = 1e300, active
        if target < 0.7 * active:
            limit, count = _band_limit(distance, target, 1e-13 * size, spread * target / active)
            spread = min(spread, limit)

        block = workspace.band[: (p + 5) * count].reshape((p + 5, count))
        band, residual, side, band_weights = block[:p], block[p], block[p + 1], block[p + 2]
        change, nearness = block[p + 3], block[p + 4]
        _gather(rows, distance, limit, members, band)
        for k in range(count):
            i = np.uint64(members[k])
            residual[k] = y[i] - fit[i] + noise * spread * _noise(members[k])
            side[k], band_weights[k] = math.copysign(1.0, residual[k]), w[i]
            change[k] = w[i] * (q - (side[k] < 0)) - score[i]
        project(band, change, gradient)

        work = (vectors[1], vectors[2], change, nearness, crossing)
        tolerance, condition, dual_error = _TOLERANCE * total, np.inf, np.inf
        for j in range(p):
            change_in_plane[j] = plane[j]
        if pivot_to_optimum(
            band, residual, side, band_weights, q, gradient, tolerance, spread, edges, basis, work
        ):
            for k in range(p):
                basis[k] = members[basis[k]]
            condition, dual_error = _plane_through(rows, y, basis, edges, gradient, plane)
        if not condition < _WORST_CONDITION:
            if count == active:
                return SINGULAR
            combine(rows, plane, fit)
            target *= 2.0
            continue

        size, wrong_in_band = _length(plane), False
        rounding = 1e-15 * condition * size
        combine(band, plane, change)
        for k in range(count):
            i = np.uint64(members[k])
            score[i] = 0.0
            wrong_in_band |= side[k] * (change[k] - y[i]) > rounding * leverage[i]
        for j in range(p):
            change_in_plane[j] -= plane[j]
        optimal = not wrong_in_band and dual_error <= 1e3 * tolerance
        final = tied or not settles or not _is_tied(edges, basis, gradient, w, q, total)
        # A shorter step than the band is wide has reached no row outside it.
        if optimal and final and _length(change_in_plane) < limit:
            return OPTIMAL
        combine(rows, plane, fit)
        if wrong_in_band:
            noise *= 1e-3
        elif optimal and not _misplaced(y, fit, leverage, rounding, score):
            if final:
                return OPTIMAL
            tied, target = True, 1.0
    return STALLED


@loop
def shift_start(quantiles: Array, k: int, plane: Array, moved: Array) -> None:
    """Shift the start at quantile k by its expected part of how the quantile before it `moved`.

    Under new weights the planes move as a Brownian bridge does. `note_move` must follow the fit.
    """
    before, q = quantiles[max(k - 1, 0)], quantiles[k]
    share = min((1 - q) / (1 - before), q / before)
    for j in range(len(plane)):
        plane[j], moved[j] = plane[j] + share * moved[j], plane[j]


@loop
def note_move(plane: Array, moved: Array, solved: bool) -> None:
    for j in range(len(plane)):
        moved[j] = plane[j] - moved[j] if solved else 0.0


@loop
def _solve_planes(
    problem: Problem,
    weights: Array,
    quantiles: Array,
    planes: Array,
    statuses: Positions,
    workspace: Workspace,
) -> None:
    moved = workspace.square[-1]
    for j in range(len(moved)):
        moved[j] = 0.0
    for k in range(len(quantiles)):
        q, plane = quantiles[k], planes[k]
        shift_start(quantiles, k, plane, moved)
        combine(problem.rows, plane, workspace.fit)
        statuses[k] = _solve_plane(problem, weights[k % len(weights)], q, plane, workspace)
        note_move(plane, moved, statuses[k] == OPTIMAL)


@routine
def solve_planes(
    problem: Problem, weights: Array, quantiles: Array, planes: Array, scratch: Array
) -> Positions:
    """Replace each of the (m, p) `planes` by the optimum at its quantile. Return their statuses.

    `weights` is (m, n), or (1, n) for the same at each quantile. `scratch` is (3, n).
    """
    statuses, workspace = np.empty(len(quantiles), np.int64), allocate(len(problem.rows), scratch)
    _solve_planes(problem, weights, quantiles, planes, statuses, workspace)
    return statuses


@compiled_as(_solve_plane)
def solve_plane(problem: Problem, w: Array, q: float, plane: Array, workspace: Workspace) -> int:
    """As `_solve_plane`. A way in of its own from Python would compile the solver twice."""
    status = np.empty(1, np.int64)
    _solve_planes(problem, w[None], np.array([q]), plane[None], status, workspace)
    return int(status[0])
