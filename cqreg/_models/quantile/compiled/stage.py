"""Step 0 inside a kernel, so that a whole run of replications is one call without Python's lock.

It serves the default first stage with `vhat` and any `vresid` as the control terms, and models
without a control. For the others Python makes each replication's stage, and a kernel gets that
stage `held`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cqreg._models.shared.censored import CensoredSample
from cqreg._solvers.jit import loop, routine
from cqreg._solvers.likelihood.binary import solve_in_place
from cqreg._solvers.products import combine, project
from cqreg._solvers.quantile import band
from cqreg._solvers.quantile.problem import NUMBERS_A_CALL
from cqreg._support import weighted
from cqreg._support.arrays import Array
from cqreg.first_stage._controls import ControlledDesign, Stage
from cqreg.first_stage._ranks import Ranks, rerank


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
