"""Bootstrap replications in compiled code: the operations of `Fitter`, and the first stage.

Where a start is too far off, or columns are almost dependent, `CompiledFitter` sets `gave_up`, and
the caller repeats that part with `Fitter`.

Step 0 runs inside a kernel too, so that a whole run of replications is one call without Python's
lock. It serves the default first stage with `vhat` and any `vresid` as the control terms, and
models without a control. For the others Python makes each replication's stage, and a kernel gets
that stage `held`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cqreg._models.shared.censored import PROBABILITY_ROUNDING, CensoredSample
from cqreg._solvers.jit import loop, routine
from cqreg._solvers.likelihood import solve_in_place
from cqreg._solvers.products import combine, project
from cqreg._solvers.quantile import band, order
from cqreg._solvers.quantile.deficient import is_undetermined, solve_deficient
from cqreg._solvers.quantile.problem import NUMBERS_A_CALL
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask
from cqreg.first_stage._controls import ControlledDesign, Stage
from cqreg.first_stage._ranks import Ranks, rerank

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
        _put_at_limit(problem, null, fitter.bounds, fitter.weights, q, fit)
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
def _put_at_limit(
    problem: band.Problem, null: Array, bounds: Array, weights: Array, q: float, fit: Array
) -> None:
    """Undetermined fits count as censored: with two limits, at the one that fits those rows. In
    a row without a limit there is no loss."""
    saved = 0.0
    for i in range(len(fit)):
        above, below = problem.y[i] - bounds[0, i], bounds[1, i] - problem.y[i]
        if above + below < np.inf and is_undetermined(problem, null, i):
            saved += weights[i] * (q * above - (1 - q) * below)
    side = 1 if (saved if saved != 0 else problem.tilt) > 0 else 0
    for i in range(len(fit)):
        if is_undetermined(problem, null, i):
            limit = bounds[side, i]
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


class CompiledStage(NamedTuple):
    """`problem` has the controls at zero, and `slopes`, (controls, p), is its change in each.

    `keep` is 0 for a trimmed row, and otherwise 1. `freedom` is (n - k) / n in the first stage.
    """

    problem: band.Problem
    slopes: Array
    keep: Array
    ranks: Ranks
    freedom: float


def held(sample: CensoredSample, keep: Array | None = None) -> CompiledStage:
    problem = sample.problem.compiled
    keep = np.ones(len(problem.y)) if keep is None else keep.astype(float)
    return CompiledStage(problem, np.zeros((0, len(problem.rows))), keep, Ranks.none(problem), 1.0)


def compiled_stage(
    controlled: ControlledDesign, sample: CensoredSample, fits: float
) -> CompiledStage | None:
    """None unless a kernel can make the stage, and then run so many `fits` without a long wait."""
    controls, terms = controlled.stage.controls, controlled.terms
    if controlled.design.absorbed or not is_brief(sample, fits):
        return None
    if controls is None or terms is None:
        return held(sample, controlled.untrimmed)
    ranks = controls.fits[0].compiled(controls.data[0])
    if ranks is None or controls.n_endogenous > 1 or not terms.linear:
        return None
    if ranks.problem.rows.size * len(ranks.levels) > NUMBERS_A_CALL:
        return None
    zero, *units = at_zero_and_one(controlled)
    slopes = np.array([unit.whitened.rows[:, 0] - zero.whitened.rows[:, 0] for unit in units])
    freedom = 1 - len(ranks.problem.rows) / weighted.count(controls.weights)
    stage = held(sample.at(zero), controlled.untrimmed)
    return stage._replace(slopes=slopes, ranks=ranks, freedom=freedom)


def at_zero_and_one(controlled: ControlledDesign) -> list[Stage]:
    """The stage with every control at zero, and then those with each in turn at one."""
    stage, controls = controlled.stage, controlled.stage.controls
    if controls is None:
        return [stage]
    m, n = controls.vhat.shape
    levels = (np.outer(level, np.ones(n)) for level in np.eye(m + 1, m, -1))
    return [controlled.with_controls(replace(controls, vhat=v), stage.weights) for v in levels]


def is_brief(sample: CensoredSample, fits: float) -> bool:
    """Compiled code cannot be interrupted; and on so many rows, Python's overhead is nothing."""
    return sample.problem.regressors.size * fits <= 10 * NUMBERS_A_CALL


@routine
def restage(stage: CompiledStage, drawn: Array) -> tuple[bool, band.Problem, Array, Array]:
    """Estimate the first stage again under one draw's weights, (1, n).

    Returns whether it converged, the second stage's problem and weights, and the controls.
    """
    fixed, y, leverage, tilt, widest = stage.problem
    rows, weights, solved = fixed, drawn[0] * stage.keep, True
    vhat = np.empty((len(stage.slopes), len(y)))
    if len(vhat):
        solved = rerank(stage.ranks, drawn, vhat[0])
        if len(vhat) > 1:
            first = stage.ranks.problem
            square = np.empty((len(first.rows) + 1, len(first.rows)))
            solved &= _residual(first.rows, first.y, drawn[0], stage.freedom, square, vhat[1])
        rows, leverage = np.empty((len(fixed), len(y))), np.empty(len(y))
        shift(fixed, stage.slopes, vhat, rows)
        _leverage(rows, leverage)
    return solved, band.Problem(rows, y, leverage, tilt, widest), weights, vhat


@loop
def _residual(
    rows: Array, d: Array, weights: Array, freedom: float, square: Array, vresid: Array
) -> bool:
    """Write d's standardised least-squares residual. `square` is scratch, (k + 1, k)."""
    k, plane = len(rows), square[len(rows)]
    for j in range(k + 1):
        values = rows[j] if j < k else d
        for i in range(len(d)):
            vresid[i] = values[i] * weights[i]
        for m in range(k):
            square[j, m] = 0.0
        project(rows[: j + 1], vresid, square[j])
    solve_in_place(square, plane)
    combine(rows, plane, vresid)
    total = squares = 0.0
    for i in range(len(d)):
        vresid[i] = d[i] - vresid[i]
        total, squares = total + weights[i], squares + weights[i] * vresid[i] ** 2
    unit = math.sqrt(total * freedom / squares)
    for i in range(len(d)):
        vresid[i] *= unit
    return 0 < unit < np.inf


@loop
def shift(fixed: Array, slopes: Array, vhat: Array, rows: Array) -> None:
    """rows = fixed + slopes.T @ vhat."""
    for j in range(len(fixed)):
        for i in range(fixed.shape[1]):
            rows[j, i] = fixed[j, i]
        for m in range(len(vhat)):
            slope = slopes[m, j]
            for i in range(fixed.shape[1] if slope else 0):
                rows[j, i] += slope * vhat[m, i]


@loop
def _leverage(rows: Array, leverage: Array) -> None:
    for i in range(len(leverage)):
        leverage[i] = 1e-16
    for j in range(len(rows)):
        for i in range(len(leverage)):
            leverage[i] += rows[j, i] ** 2
    for i in range(len(leverage)):
        leverage[i] = math.sqrt(leverage[i])
