"""`Fitter`'s operations in `routine`s. Only their few coefficients take new memory.

Where a start is too far off, or columns are almost dependent, it sets `gave_up`, and the caller
repeats that part with `Fitter`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cqreg._models.shared.censored import PROBABILITY_ROUNDING, CensoredSample
from cqreg._solvers.jit import loop, routine
from cqreg._solvers.products import combine
from cqreg._solvers.quantile import band, order
from cqreg._solvers.quantile.deficient import is_undetermined, solve_deficient
from cqreg._support.arrays import Array, Mask

# NumPy's integers, because numba compiles a function again for each constant of Python's.
_ALL, _LIKELY, _CLEAR = np.arange(3)


class CompiledFit(NamedTuple):
    """`plane` and the directions that it leaves undetermined are in whitened coordinates."""

    sound: bool
    objective: float
    size: int
    plane: Array
    null: Array


class Setting(NamedTuple):
    """What all replications share. `bounds` is (2, n): the lower and the upper limits."""

    bounds: Array
    rounding: float
    strict: bool


def setting_of(sample: CensoredSample) -> Setting:
    bounds = np.empty((2, len(sample.weights)))
    bounds[0], bounds[1] = sample.limits.lower, sample.limits.upper
    return Setting(bounds, float(sample.rounding), sample.strict)


class CompiledFitter(NamedTuple):
    """`work` is (4, n): the margins, the chosen rows' weights, and scratch space.

    `start` is where `fit_likely` and `fit_all` begin, and they leave their plane there.
    """

    problem: band.Problem
    workspace: band.Workspace
    weights: Array
    bounds: Array
    probabilities: Array
    rounding: float
    strict: bool
    work: Array
    start: Array
    gave_up: Mask

    def fit_all(self, q: float) -> CompiledFit:
        return _fit(self, q, 0.0, _ALL, self.start, self.work[:0])

    def fit_likely(self, q: float, drop: float) -> CompiledFit:
        return _fit(self, q, drop, _LIKELY, self.start, self.work[:0])

    def fit_clear(self, q: float, guide: CompiledFit, drop: float) -> CompiledFit:
        return _fit(self, q, drop, _CLEAR, guide.plane, guide.null)

    def objective_at_limit(self, q: float) -> float:
        return _objective_at_limit(self.problem.y, self.bounds, self.weights, q)


@routine
def _fit(
    fitter: CompiledFitter, q: float, drop: float, rows: np.integer, start: Array, null: Array
) -> CompiledFit:
    """Choose the `rows`, and fit them from `start`, which leaves `null` undetermined."""
    problem, chosen, fit = fitter.problem, fitter.work[1], fitter.workspace.fit
    combine(problem.rows, start, fit)
    size, plane, status = _choose(fitter, q, drop, rows, null), np.empty(len(start)), band.SINGULAR
    if size <= len(start) or fitter.gave_up[0]:
        return CompiledFit(False, np.inf, size, start, null)
    copy(start, plane)
    if not len(null):
        status = band.solve_plane(problem, chosen, q, plane, fitter.workspace)
        combine(problem.rows, plane, fit)
    solved = status == band.OPTIMAL
    if status == band.SINGULAR:
        copy(start, plane)
        solved, null = solve_deficient(problem, chosen, q, plane, fit)
        _put_at_limit(problem, null, fitter.bounds, fit)
    if not solved:
        fitter.gave_up[0] = True
        return CompiledFit(False, np.inf, size, start, null)
    if rows != _CLEAR:
        copy(plane, fitter.start)
    loss, clear = _judge(fit, problem.y, fitter.bounds, fitter.weights, chosen, q, fitter.rounding)
    return CompiledFit(clear > 0, loss if clear else np.inf, size, plane, null)


@routine
def _choose(fitter: CompiledFitter, q: float, drop: float, rows: np.integer, null: Array) -> int:
    margin, chosen, work = fitter.work[0], fitter.work[1], fitter.work[2:]
    rounding, strict = fitter.rounding, fitter.strict and rows != _ALL
    if rows == _CLEAR:
        _margins(fitter.problem, null, fitter.workspace.fit, fitter.bounds, margin)
    elif rows == _LIKELY:
        rounding = PROBABILITY_ROUNDING
        _excess(fitter.probabilities, 1 - q, q, margin)
    else:
        margin.fill(np.inf)
    return order.choose(margin, fitter.weights, drop, rounding, strict, chosen, work)[1]


@routine
def compiled_fitter(
    problem: band.Problem, weights: Array, setting: Setting, probabilities: Array
) -> CompiledFitter:
    bounds, rounding, strict = setting
    p, n = problem.rows.shape
    workspace, work = band.allocate(p, np.empty((3, n))), np.empty((4, n))
    start, gave_up = np.empty(p), np.zeros(1, np.bool_)
    return CompiledFitter(
        problem, workspace, weights, bounds, probabilities, rounding, strict, work, start, gave_up
    )


@routine
def report(fit: CompiledFit, identified: bool, out: Array) -> None:
    """Write a fit as `Draw.from_kernel` reads it. `out` is (p + 1, p), and starts as zeros."""
    for j in range(len(fit.plane)):
        out[0, j] = fit.plane[j] if identified else np.nan
    for k in range(len(fit.null) if identified else 0):
        copy(fit.null[k], out[k + 1])


@routine
def copy(source: Array, target: Array) -> None:
    """Assigning to a slice takes numba seconds to compile."""
    for j in range(len(source)):
        target[j] = source[j]


@loop
def _excess(probabilities: Array, left: float, right: float, excess: Array) -> None:
    for i in range(len(excess)):
        over, under = probabilities[0, i] - left, probabilities[1, i] - right
        excess[i] = over if over < under else under


@loop
def _margins(problem: band.Problem, null: Array, fit: Array, bounds: Array, margin: Array) -> None:
    for i in range(len(fit)):
        over, under = fit[i] - bounds[0, i], bounds[1, i] - fit[i]
        margin[i] = over if over < under else under
    for i in range(len(fit) if len(null) else 0):
        if is_undetermined(problem, null, i):
            margin[i] = -np.inf


@loop
def _put_at_limit(problem: band.Problem, null: Array, bounds: Array, fit: Array) -> None:
    """An undetermined fit counts as censored; in a row without a limit it has no loss."""
    for i in range(len(fit)):
        if is_undetermined(problem, null, i):
            limit = bounds[1 if problem.tilt > 0 else 0, i]
            fit[i] = limit if abs(limit) < np.inf else problem.y[i]


@loop
def _objective_at_limit(y: Array, bounds: Array, weights: Array, q: float) -> float:
    above = below = 0.0
    for i in range(len(y)):
        over, under = weights[i] * (y[i] - bounds[0, i]), weights[i] * (bounds[1, i] - y[i])
        above += over if weights[i] > 0 else 0.0
        below += under if weights[i] > 0 else 0.0
    return min(q * above, (1 - q) * below)


@loop
def _judge(
    fit: Array, y: Array, bounds: Array, weights: Array, chosen: Array, q: float, rounding: float
) -> tuple[float, int]:
    """Powell's objective, and the number of chosen rows whose fit is clear of the limits."""
    objective, clear = 0.0, 0
    for i in range(len(y)):
        value, lower, upper = fit[i], bounds[0, i], bounds[1, i]
        clear += (chosen[i] > 0) & (value - lower > rounding) & (upper - value > rounding)
        value = value if value > lower else lower
        residual = y[i] - (value if value < upper else upper)
        objective += weights[i] * residual * (q - 1.0 if residual < 0 else q)
    return objective, clear
