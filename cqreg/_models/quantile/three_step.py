"""Algorithm 1 of Chernozhukov, Fernández-Val and Kowalski (2015), from its step 2 on.

On surveys, three steps often stop short or collapse onto the limit. With `auto` they go on, and
start afresh where they fail. The paper's fit is still reported unless another is clearly better,
or the steps are still shedding rows from a crowd at the limit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cqreg._errors import OK, Unidentified
from cqreg._models.quantile.fitter import Fit, Fitter, fit_clear, fit_likely, objective_at_limit
from cqreg._models.shared.censored import (
    DOUBTFUL,
    NO_GAIN,
    CensoredSample,
    QuantileEstimate,
    Subsample,
)
from cqreg._solvers.jit import routine
from cqreg._support.arrays import Array, Mask

# A fit is clearly better than another if it saves more than this many rows' mean loss.
CLEAR_GAIN = 2.0
ROWS_A_COEFFICIENT = 10
_LAST_STEP = 200
_PROGRESS = 1e-12
# A crowd at the limit is this many times sqrt(n) rows, but within these shares of all n. The 2015
# paper's designs have under 7% there. Steps that shed `_SHED` sqrt(n) rows are still on their way.
_CROWD, _CROWD_SHARES, _SHED = 8.0, (0.08, 0.2), 0.25
# Fresh starts drop these shares of the rows, or move this share of the way from q to `far`.
_LARGER_DROPS = (0.3, 0.5, 0.7)
_SHIFTS = (0.1, 0.2, 0.4)


class Steps(NamedTuple):
    """`drop1` and `drop2` are the paper's q0 and q1; `last` is the last step of its recipe."""

    drop1: float
    drop2: float
    last: int = 3
    auto: bool = False


class StoppingRule(NamedTuple):
    """The sample size and thresholds that end the iteration.

    `far` is the quantile furthest from the limits. No step beyond `last` is worth taking.
    """

    rows: int
    fewest_rows: int
    far: float
    last: int

    @classmethod
    def of(cls, sample: CensoredSample) -> StoppingRule:
        shares = [sample.percent(sample.problem.outcome == c) / 100 for _, c in sample.limits.sides]
        far = (1 + shares[0] - shares[1]) / 2 if len(shares) > 1 else sample.limits.right is None
        fewest = ROWS_A_COEFFICIENT * len(sample.problem.regressors)
        return cls(sample.size, fewest, float(far), _LAST_STEP)


class Reached(NamedTuple):
    """A fit and its step. It is `stuck` if it, or the step after it, is not sound."""

    fit: Fit
    step: int
    stuck: bool
    fresh: bool


@routine
def take_steps(
    fitter: Fitter, q: float, steps: Steps, stopping: StoppingRule, least_gain: float
) -> tuple[Reached, bool, Reached]:
    """The fit to report, whether it is an estimate at all, and the best one reached.

    That one is reported if it saves more than `least_gain` on the paper's.
    """
    second = Reached(fit_likely(fitter, q, steps.drop1), 2, False, False)
    paper = _go_on(fitter, q, second, steps.drop2, steps.last)
    if not steps.auto:
        return paper, paper.fit.sound, paper
    best, at_limit = _furthest(fitter, q, steps, stopping, paper), objective_at_limit(fitter, q)
    if not beats(paper.fit.objective, at_limit):
        return best, convinces(best.fit.objective, best.fit.size, at_limit, stopping), best
    better = gain(paper.fit.objective, best.fit.objective, stopping.rows) > least_gain
    return best if better else paper, True, best


@routine
def _furthest(
    fitter: Fitter, q: float, steps: Steps, stopping: StoppingRule, paper: Reached
) -> Reached:
    """The end of the steps; where they fail, the best end of those from fresh starts."""
    end = (
        _go_on(fitter, q, paper, steps.drop2, stopping.last) if paper.step == steps.last else paper
    )
    best, at_limit = end, objective_at_limit(fitter, q)
    if not end.stuck and gain(at_limit, end.fit.objective, stopping.rows) > CLEAR_GAIN:
        return end
    for attempt in range(len(_LARGER_DROPS) + len(_SHIFTS)):
        if attempt < len(_LARGER_DROPS):
            drop = _LARGER_DROPS[attempt]
            start = (
                fit_clear(fitter, q, end.fit, drop)
                if end.fit.sound
                else fit_likely(fitter, q, drop)
            )
        else:
            further = q + _SHIFTS[attempt - len(_LARGER_DROPS)] * (stopping.far - q)
            start = fit_likely(fitter, further, steps.drop1)
            if start.sound:
                start = fit_clear(fitter, q, start, _LARGER_DROPS[1])
        other = _go_on(fitter, q, Reached(start, 2, False, True), steps.drop2, stopping.last)
        objective, size = other.fit.objective, other.fit.size
        if beats(objective, best.fit.objective) and convinces(objective, size, at_limit, stopping):
            best = other
    return best


@routine
def _go_on(fitter: Fitter, q: float, start: Reached, drop: float, last: int) -> Reached:
    """Steps 3 and 4: fit the rows that the last fit clears, while that lowers the objective."""
    fit, step, stuck = start.fit, start.step, not start.fit.sound
    while step < last and not stuck:
        following = fit_clear(fitter, q, fit, drop)
        stuck = not following.sound
        if not beats(following.objective, fit.objective):
            break
        fit, step = following, step + 1
    return Reached(fit, step, stuck, start.fresh)


@routine
def beats(objective: float, other: float) -> bool:
    return objective < other * (1 - _PROGRESS)


@routine
def gain(objective: float, lower: float, rows: int) -> float:
    """How far `lower` is below an objective, in units of one row's mean loss."""
    return rows * (1 - lower / objective) if beats(lower, objective) else 0.0


@routine
def convinces(objective: float, size: int, at_limit: float, stopping: StoppingRule) -> bool:
    """Among several starts, one can beat the limit by chance on a few rows."""
    return gain(at_limit, objective, stopping.rows) > CLEAR_GAIN and size >= stopping.fewest_rows


def verdict(gain_on_limit: float) -> str:
    return OK if gain_on_limit > 0 else DOUBTFUL


def _sheds_a_crowd(paper: Fit, end: Fit, rows: int) -> bool:
    """Whether the paper's fit holds rows that belong beyond the limit, however little it loses.

    Where many quantiles lie just beyond the limit, each step leaves some of them in, and they
    flatten the slopes. Just beyond is within about the errors' standard deviation.
    """
    assert end.margin is not None
    sample, q, root = end.sample, end.q, np.sqrt(rows)
    width = paper.objective / sample.weights.sum() / (2 * q * (1 - q))
    crowd = sample.percent((end.margin <= sample.rounding) & (end.margin > -width)) / 100
    assert paper.subsample is not None
    assert end.subsample is not None
    shed = (sample.percent(paper.subsample.rows) - sample.percent(end.subsample.rows)) / 100
    return bool(crowd > np.clip(_CROWD / root, *_CROWD_SHARES) and shed > _SHED / root)


def three_step(
    fitter: Fitter, q: float, steps: Steps, stopping: StoppingRule, *, minds_crowd: bool = False
) -> QuantileEstimate:
    """Chernozhukov and Hong's estimator: fit only rows whose quantile clears the limits."""
    reached, identified, best = take_steps(fitter, q, steps, stopping, CLEAR_GAIN)
    further = minds_crowd and identified and best.step > reached.step and not best.fresh
    crowded = further and _sheds_a_crowd(reached.fit, best.fit, stopping.rows)
    reached = best if crowded else reached
    sample, fit, facts = fitter.sample, reached.fit, _opening_facts(fitter, steps)
    if not identified:
        return QuantileEstimate(q, NO_GAIN if fit.sound else fit.status, diagnostics=facts)
    assert fit.subsample is not None
    assert fit.margin is not None
    facts.update(step_kept=reached.step, n_selected=fit.size, objective=fit.objective)
    again, end = (
        fit.subsample,
        reached if steps.auto else _furthest(fitter, q, steps, stopping, reached),
    )
    if reached.step == 2:
        # Replications on J1, as in Algorithm 2 and Stata, would centre on the discarded step 3.
        as_stata = sample.strict and not reached.fresh
        clear = _clear(sample, fit.margin, steps) if as_stata else None
        again = clear or replace(again, cutoff=np.nan)
    saved = gain(objective_at_limit(fitter, q), fit.objective, stopping.rows)
    return QuantileEstimate(
        q,
        verdict(saved),
        fit.plane,
        fit.subsample.rows,
        again.rows,
        again.cutoff,
        facts,
        opening=fitter.opening[0].plane,
        gain=saved,
        shortfall=gain(fit.objective, end.fit.objective, stopping.rows),
        fresh=reached.fresh,
        crowded=crowded,
    )


def _opening_facts(fitter: Fitter, steps: Steps) -> dict[str, float]:
    """The paper's diagnostics of steps 1 to 3."""
    sample, second, likely = fitter.sample, fitter.opening[0], fitter.opening[0].subsample
    if likely is None:
        return {"pct_j0": 0.0}
    facts = {"k0": likely.cutoff, "pct_j0": sample.percent(likely.rows)}
    if second.margin is None:
        return facts
    third = fitter.opening[1] if steps.last > 2 else None
    if third and third.sound:
        facts["objective_step3"] = third.objective
    facts["objective_step2"] = second.objective
    facts["pct_above"] = sample.percent(second.margin > sample.rounding)
    clear = third.subsample if third else None
    clear = clear or _clear(sample, second.margin, steps)
    if clear is None:
        return {**facts, "pct_j1": 0.0}
    return {**facts, "cutoff": clear.cutoff, **_overlap(sample, likely.rows, clear.rows)}


def _clear(sample: CensoredSample, margin: Array, steps: Steps) -> Subsample | None:
    """J1. Stata's strict cutoff leaves it empty where all positive margins tie."""
    try:
        return sample.select(margin, steps.drop2)
    except Unidentified:
        return None


def _overlap(sample: CensoredSample, likely: Mask, clear: Mask) -> dict[str, float]:
    return {
        "pct_j1": sample.percent(clear),
        "pct_j0_in_j1": sample.percent(clear, among=likely),
        "n_j1_not_j0": int(np.count_nonzero(clear & ~likely)),
    }
