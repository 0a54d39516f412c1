"""Wang's sequential estimator (section 6.1, step 2): walk from a quantile free of censoring.

The order of the series in the rank is chosen by cross-validation (Wang, section 6.1, guideline 6).
The paper names no criterion. This one is Powell's objective on the observations left out, summed
over three quantiles that censoring spares. So the order does not depend on the quantiles asked for.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cqreg._errors import OK, DataError, NotIdentifiedError
from cqreg._formula.specification import parse
from cqreg._models.quantile.compiled import (
    Setting,
    compiled_fitter,
    copy,
    is_brief,
    report,
    setting_of,
)
from cqreg._models.quantile.fitter import Fit, Fitter, fit_all, fit_clear, objective_at_limit
from cqreg._models.quantile.refit import Draw
from cqreg._models.quantile.three_step import gain, verdict
from cqreg._models.shared.censored import CensoredSample, QuantileEstimate, uncensored
from cqreg._solvers.jit import deferred, routine
from cqreg._solvers.quantile import band
from cqreg._solvers.quantile.problem import Plane
from cqreg._support.arrays import Array, Positions
from cqreg.first_stage._controls import ControlledDesign, Stage

_SAME_LEVEL = 1e-9
_HIGHEST_ORDER, _FOLDS = 6, 5
# The quantiles, as shares of the way from the censored part of the outcome to its other end.
_PLACES = np.array([0.25, 0.5, 0.75])


class Walk(NamedTuple):
    """Heights run from `start` down by `step`. If `mirrored`, the quantile is 1 - height."""

    start: float
    step: float
    drop1: float
    drop2: float
    mirrored: bool = False


class _Place(NamedTuple):
    fit: Fit
    taken: int


@routine
def _level(walk: Walk, height: float) -> float:
    return 1 - height if walk.mirrored else height


@routine
def _step(fitter: Fitter, walk: Walk, height: float, above: Fit) -> Fit:
    q = _level(walk, height)
    first = fit_clear(fitter, q, above, walk.drop1)
    return fit_clear(fitter, q, first, walk.drop2) if first.sound else first


@routine
def _walk_to(fitter: Fitter, walk: Walk, place: _Place, q: float) -> tuple[_Place, Fit]:
    """The last place on the grid before q, and the fit at q itself."""
    (fit, taken), height = place, _level(walk, q)
    while fit.sound and walk.start - (taken + 1) * walk.step >= height - _SAME_LEVEL:
        taken += 1
        fit = _step(fitter, walk, walk.start - taken * walk.step, fit)
    place = _Place(fit, taken)
    if not fit.sound or abs(walk.start - taken * walk.step - height) <= _SAME_LEVEL:
        return place, fit
    return place, _step(fitter, walk, height, fit) if height < walk.start else fit_all(fitter, q)


@dataclass(frozen=True)
class Sequential:
    sample: CensoredSample
    walk: Walk

    def estimate(self, quantiles: Array) -> list[QuantileEstimate]:
        """Every estimate's diagnostics have `pct_initial`: the rows that the first fit clears."""
        by_level = {estimate.q: estimate for estimate in self.each(quantiles)}
        return [by_level[q] for q in quantiles]

    def each(self, quantiles: Array) -> Iterator[QuantileEstimate]:
        """In the order of the walk."""
        sample, walk, fitter = self.sample, self.walk, Fitter(self.sample)
        first = fit_all(fitter, _level(walk, walk.start))
        initial = np.nan if first.margin is None else sample.percent(first.margin > sample.rounding)
        place, shortcuts = _Place(first, 0), self._shortcuts(first, quantiles)
        for k in _in_order(walk, quantiles):
            if k in shortcuts and shortcuts[k].taken > place.taken:
                place = shortcuts[k]
            place, fit = _walk_to(fitter, walk, place, quantiles[k])
            reached = _level(walk, walk.start - place.taken * walk.step)
            ended = QuantileEstimate(
                quantiles[k], f"{fit.status} (the walk ends near {reached:.3g})"
            )
            found = _estimate(fitter, quantiles[k], fit) if fit.sound else ended
            facts = {**found.diagnostics, "pct_initial": initial}
            yield replace(found, diagnostics=facts, opening=first.plane)

    def _shortcuts(self, first: Fit, quantiles: Array) -> dict[int, _Place]:
        """By position, a place one or two steps before each quantile, reached in compiled code."""
        sample, walk, p = self.sample, self.walk, len(self.sample.problem.regressors)
        if first.plane is None or not is_brief(sample, 2 / walk.step):
            return {}
        heights = np.array([_level(walk, q) for q in quantiles])
        taken = np.maximum((walk.start - heights) // walk.step - 1, 0).astype(int)
        levels = np.array([_level(walk, walk.start - count * walk.step) for count in taken])
        start = sample.problem.whitened.whiten(first.plane.coefficients)
        reports, order = np.zeros((len(levels), p + 1, p)), _in_order(walk, levels)
        task = (sample.problem.compiled, sample.weights, setting_of(sample), walk, levels, order)
        if not _walk(*task, start, reports):
            return {}
        draw, places = Draw.from_kernel(sample.problem, reports), {}
        for k, params in enumerate(draw.coefficients):
            if not np.isnan(params).any():
                plane = draw.partial.get(k) or Plane.determined(params)
                fit = Fit(sample, levels[k], OK, None, plane, sample.margin(plane))
                places[k] = _Place(fit, int(taken[k]))
        return places

    def repeating(self, estimates: Sequence[QuantileEstimate]) -> _Repeat:
        assert estimates[0].opening is not None
        start = self.sample.problem.whitened.whiten(estimates[0].opening.coefficients)
        quantiles = np.array([estimate.q for estimate in estimates])
        return _Repeat(self, quantiles, start, setting_of(self.sample))


def _in_order(walk: Walk, quantiles: Array) -> Positions:
    return np.argsort(quantiles if walk.mirrored else -quantiles)


def _estimate(fitter: Fitter, q: float, fit: Fit) -> QuantileEstimate:
    assert fit.subsample is not None
    assert fit.margin is not None
    sample, rows, cutoff = fitter.sample, fit.subsample.rows, fit.subsample.cutoff
    facts = {
        "cutoff": cutoff if np.isfinite(cutoff) else np.nan,
        "pct_above": sample.percent(fit.margin > sample.rounding),
        "pct_j1": sample.percent(rows),
        "n_selected": fit.size,
        "objective": fit.objective,
    }
    saved = gain(objective_at_limit(fitter, q), fit.objective, sample.size)
    return QuantileEstimate(q, verdict(saved), fit.plane, rows, rows, cutoff, facts, gain=saved)


@dataclass(frozen=True)
class _Repeat:
    """The whole walk under other weights."""

    full: Sequential
    quantiles: Array
    start: Array
    setting: Setting

    def __call__(self, sample: CensoredSample, stage: Stage) -> Draw:
        walk, quantiles, p = self.full.walk, self.quantiles, len(self.start)
        order, reports = _in_order(walk, quantiles), np.zeros((len(quantiles), p + 1, p))
        task = (sample.problem.compiled, sample.weights, self.setting, walk, quantiles, order)
        if is_brief(sample, 2 / walk.step) and _walk(*task, self.start, reports):
            return Draw.from_kernel(self.full.sample.problem, reports)
        fitter, draw = Fitter(sample), Draw(np.empty((len(quantiles), p)))
        place = _Place(fit_all(fitter, _level(walk, walk.start)), 0)
        for k in order:
            place, fit = _walk_to(fitter, walk, place, quantiles[k])
            draw.put(k, fit.plane)
        return draw


@deferred
def _walk(
    problem: band.Problem,
    weights: Array,
    setting: Setting,
    walk: Walk,
    quantiles: Array,
    order: Positions,
    start: Array,
    reports: Array,
) -> bool:
    """Report the estimate at each quantile. False if the fitter gave up."""
    fitter = compiled_fitter(problem, weights, setting, np.empty((2, 0)))
    copy(start, fitter.start)
    place = _Place(fit_all(fitter, _level(walk, walk.start)), 0)  # type: ignore[arg-type]
    for k in order:
        place, fit = _walk_to(fitter, walk, place, quantiles[k])  # type: ignore[arg-type]
        report(fit, fit.sound, reports[k])  # type: ignore[arg-type]
    return not fitter.gave_up[0]


def powers(order: int) -> str:
    return " + ".join(["vrank", *(f"I(vrank**{power})" for power in range(2, order + 1))])


def cross_validated_order(controlled: ControlledDesign) -> int:
    """Every candidate has the controls that were added to `controlled`."""
    design, controls = controlled.design, controlled.stage.controls
    assert controls is not None
    # Dealt out in order of the control, the folds are balanced and ignore the order of the rows.
    folds = np.empty(design.nobs, int)
    folds[np.lexsort([design.outcome, controls.vhat[0].round(9)])] = np.arange(design.nobs) % _FOLDS
    losses = np.full(_HIGHEST_ORDER, np.inf)
    for k in range(_HIGHEST_ORDER):
        parsed = parse(replace(design.specification, control=powers(k + 1)), design.sample.columns)
        try:
            candidate = replace(controlled, design=replace(design, parsed=parsed))
            losses[k] = _loss(candidate.adding(controlled.added), folds)
        except DataError:  # There are too few rows for this order.
            break
    if np.isinf(losses).all():
        raise NotIdentifiedError(
            "control='cv' cannot choose an order: with a fifth of the rows left out, no series "
            "gives a fit. Leave control out, or write a short one such as control='vrank'."
        )
    # Losses that differ by less than one observation's mean loss are tied.
    return 1 + int(np.argmax(losses <= losses.min() * (1 + 1 / design.nobs)))


def _loss(controlled: ControlledDesign, folds: Array) -> float:
    """Infinite if some fold has no fit."""
    design, stage = controlled.design, controlled.stage
    whole, mirrored = CensoredSample.of(design, stage, tame=True), design.limits.left is None
    censored = whole.percent(design.limits.censored(design.outcome)) / 100 if whole.limits else 0.0
    heights = censored + (1 - censored) * _PLACES
    quantiles = np.sort(1 - heights if mirrored else heights)
    walk = Walk(max(0.95, (1 + heights[-1]) / 2), (1 - censored) / 16, 0.1, 0.03, mirrored)
    total = 0.0
    for fold in range(_FOLDS):
        fitted, left_out = (
            replace(whole, weights=stage.weights * rows) for rows in (folds != fold, folds == fold)
        )
        if whole.limits:
            estimates = Sequential(fitted, walk).estimate(quantiles)
        else:
            estimates = uncensored(fitted, quantiles)
        total += sum(left_out.objective(e.plane, e.q) if e.plane else np.inf for e in estimates)
    return total
