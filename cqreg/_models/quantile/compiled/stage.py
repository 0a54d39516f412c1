"""Step 0 inside a kernel, so that a whole run of replications is one call without Python's lock.

It serves the default first stage with `vhat` as the control term, and models without a control.
For the others Python makes each replication's stage, and a kernel gets that stage `held`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cqreg._models.shared.censored import CensoredSample
from cqreg._solvers.jit import inlined_routine, inner_loop
from cqreg._solvers.quantile import band
from cqreg._solvers.quantile.problem import NUMBERS_A_CALL
from cqreg._support.arrays import Array
from cqreg.first_stage._controls import ControlledDesign, Stage
from cqreg.first_stage._ranks import Ranks, rerank


class CompiledStage(NamedTuple):
    """`problem` has the control at zero, and its rows move by `slopes` for each unit of it.

    `keep` is 0 for a trimmed row, and otherwise 1.
    """

    problem: band.Problem
    slopes: Array
    keep: Array
    ranks: Ranks


def held(sample: CensoredSample, keep: Array | None = None) -> CompiledStage:
    problem = sample.problem.compiled
    keep = np.ones(len(problem.y)) if keep is None else keep.astype(float)
    return CompiledStage(problem, np.zeros(len(problem.rows)), keep, Ranks.none(problem))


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
    if ranks is None or len(controls.fits) > 1 or not terms.linear:
        return None
    if ranks.problem.rows.size * len(ranks.levels) > NUMBERS_A_CALL:
        return None
    zero, one = at_zero_and_one(controlled)
    slopes = one.whitened.rows[:, 0] - zero.whitened.rows[:, 0]
    return held(sample.at(zero), controlled.untrimmed)._replace(slopes=slopes, ranks=ranks)


def at_zero_and_one(controlled: ControlledDesign) -> list[Stage]:
    """The stages in which every row's control has one of those values."""
    stage, controls = controlled.stage, controlled.stage.controls
    if controls is None:
        return [stage, stage]
    levels = (replace(controls, vhat=np.full_like(controls.vhat, value)) for value in (0, 1))
    return [controlled.with_controls(level, stage.weights) for level in levels]


def is_brief(sample: CensoredSample, fits: float) -> bool:
    """Compiled code cannot be interrupted; and on so many rows, Python's overhead is nothing."""
    return sample.problem.regressors.size * fits <= 10 * NUMBERS_A_CALL


@inlined_routine
def restage(stage: CompiledStage, drawn: Array) -> tuple[bool, band.Problem, Array, Array]:
    """For one line of weights: whether it worked, the problem, its weights, and the control."""
    fixed, y, leverage, tilt, widest = stage.problem
    rows, weights, vhat, solved = fixed, np.empty(len(y)), np.empty(len(y)), True
    for i in range(len(y)):
        weights[i], vhat[i] = drawn[0, i] * stage.keep[i], 0.0
    if len(stage.ranks.levels):
        solved = rerank(stage.ranks, drawn, vhat)
        rows, leverage = np.empty((len(fixed), len(y))), np.empty(len(y))
        shift(fixed, stage.slopes, vhat, rows)
        _leverage(rows, leverage)
    return solved, band.Problem(rows, y, leverage, tilt, widest), weights, vhat


@inner_loop
def shift(fixed: Array, slopes: Array, vhat: Array, rows: Array) -> None:
    for j in range(len(fixed)):
        slope = slopes[j]
        for i in range(len(vhat)):
            rows[j, i] = fixed[j, i] + slope * vhat[i]


@inner_loop
def _leverage(rows: Array, leverage: Array) -> None:
    for i in range(len(leverage)):
        leverage[i] = 1e-16
    for j in range(len(rows)):
        for i in range(len(leverage)):
            leverage[i] += rows[j, i] ** 2
    for i in range(len(leverage)):
        leverage[i] = math.sqrt(leverage[i])
