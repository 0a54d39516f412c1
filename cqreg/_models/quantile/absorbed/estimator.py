"""The estimator with absorbed effects, at many quantiles: in a sample, and in a replication."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial

import numpy as np

from cqreg._design.control_terms import ControlTerms
from cqreg._errors import FEW_ROWS, NO_ROWS, OK, Unidentified
from cqreg._models.quantile.censored_iv import selecting
from cqreg._models.quantile.fitter import Fitter
from cqreg._models.quantile.refit import Draw
from cqreg._models.quantile.three_step import (
    CLEAR_GAIN,
    Steps,
    StoppingRule,
    take_steps,
    three_step,
)
from cqreg._models.shared.censored import COLLAPSED, CensoredSample, QuantileEstimate
from cqreg._solvers.absorbed.binary import binary_index
from cqreg._solvers.absorbed.elimination import Within
from cqreg._solvers.absorbed.factors import Factors, Runs, best_effects
from cqreg._solvers.absorbed.quantile import AbsorbedFit, AbsorbedProblem
from cqreg._solvers.estimable import aliased_places, departs_from
from cqreg._solvers.likelihood import probability
from cqreg._solvers.products import check_loss
from cqreg._solvers.quantile.problem import Plane
from cqreg._support.arrays import Array, Mask
from cqreg.first_stage._controls import Stage

# `auto` takes one more step for each of these shares of the rows that a second limit holds.
_SECOND_LIMIT = (0.01, 0.08)


@dataclass(frozen=True)
class PlaneWithEffects(Plane):
    """A wholly censored level has an infinite effect. `solved` is the solver's fit."""

    factors: Factors
    effects: Array
    solved: AbsorbedFit

    @classmethod
    def of(cls, fit: AbsorbedFit, factors: Factors, effects: Array) -> PlaneWithEffects:
        return cls(fit.plane.coefficients, fit.plane.null, factors, effects, fit)

    @property
    def rank(self) -> int:
        return super().rank + self.solved.n_effects

    def undetermined(self, regressors: Array) -> Mask:
        return departs_from(self.null, regressors, self.factors.at_rows(self.solved.null_effects))

    def index(self, regressors: Array) -> Array:
        with np.errstate(invalid="ignore"):  # Only a row without weight can have both infinities.
            values: Array = self.coefficients @ regressors + self.factors.at_rows(self.effects)
        values[np.isnan(values)] = 0.0
        return values


@dataclass(frozen=True)
class AbsorbedSample(CensoredSample):
    factors: Factors = field(kw_only=True)

    @classmethod
    def over(cls, sample: CensoredSample, factors: Factors) -> AbsorbedSample:
        shared = {each.name: getattr(sample, each.name) for each in fields(CensoredSample)}
        return cls(**shared, factors=factors)

    def at(self, stage: Stage) -> AbsorbedSample:
        return self.over(super().at(stage), self.factors)

    @cached_property
    def wholly_censored(self) -> Array:
        """For each level -1 or 1, if every row is at the lower or at the upper limit; else 0."""
        sides, present = np.zeros(self.factors.n_levels), self.factors.sums(self.active) > 0
        for sign, limit in self.limits.sides:
            clear = self.factors.sums(self.active & (self.problem.outcome != limit))
            sides[present & (clear == 0)] = -sign
        return sides

    @cached_property
    def _informative(self) -> Array:
        """The weights, without the rows of wholly censored levels."""
        lost = (self.wholly_censored != 0)[self.factors.codes].any(axis=0)
        return np.where(lost, 0.0, self.weights)

    def probabilities(self, selector: Array | None, link: str) -> Array:
        """Step 1, as in `StepOne`. Without a selector, a limit that varies is a regressor."""
        probabilities = np.full((2, len(self.weights)), np.inf)
        for sign, limit in self.limits.sides:
            limited, regressors = np.isfinite(limit), selector
            if regressors is None:
                regressors = self.problem.regressors
                if np.ndim(limit):
                    regressors = np.vstack([regressors, np.where(limited, limit, 0.0)])
            clear, weights = self.problem.outcome != limit, self.weights * limited
            index = binary_index(self.factors, regressors, clear, weights, link)
            probabilities[int(sign < 0)] = np.where(limited, probability(index, link), 1.0)
        return probabilities

    def fit_all(self, quantiles: Array) -> list[PlaneWithEffects]:
        """Quantile regression that ignores the limits."""
        own = self.problem
        problem = AbsorbedProblem(self.factors, own.regressors, own.outcome, self.weights)
        fits = problem.solve(quantiles)
        return [PlaneWithEffects.of(fit, self.factors, fit.effects) for fit in fits]

    def solve(self, rows: Mask, q: float, start: Plane | None) -> tuple[AbsorbedFit, Array]:
        """A fit to some rows, and its effects. Those that the rows leave open stay at `start`."""
        if not (count := np.count_nonzero(rows)):
            raise Unidentified(NO_ROWS)
        before, outcome = np.zeros(self.factors.n_levels), self.problem.outcome
        if isinstance(start, PlaneWithEffects) and len(self.factors.codes) > 1:
            before = np.where(np.isfinite(start.effects), start.effects, 0.0)
            outcome = outcome - self.factors.at_rows(before)
        problem = AbsorbedProblem(
            self.factors, self.problem.regressors, outcome, self.weights * rows
        )
        if not problem.n_slopes or count <= problem.n_slopes + problem.n_effects:
            raise Unidentified(FEW_ROWS)
        (fit,) = problem.solve([q])
        return fit, before + fit.effects

    def fit(self, rows: Mask, q: float, start: Plane | None) -> tuple[Plane, Array]:
        fit, effects = self.solve(rows, q, start)
        plane = self.completed(PlaneWithEffects.of(fit, self.factors, effects), q, rows)
        margin = self.margin(plane)
        if not np.count_nonzero(rows & (margin > self.rounding)):
            raise Unidentified(COLLAPSED)
        return plane, margin

    def completed(self, plane: PlaneWithEffects, q: float, rows: Mask) -> PlaneWithEffects:
        """The plane with each group's effect the best for Powell's objective over all its rows.

        The same goes for any level of another factor that has none of the `rows` fitted.
        """
        factors, regressors, weights = self.factors, self.problem.regressors, self._informative
        if len(plane.null):
            weights = weights * ~plane.undetermined(regressors)
        effects = np.where(np.isfinite(plane.effects), plane.effects, 0.0)
        improve = partial(self._improve, effects, plane.coefficients @ regressors, weights, q)
        improve(factors.groups)
        lacking = (factors.sums(rows) == 0) & (self.wholly_censored == 0) if factors.others else []
        if np.any(lacking[factors.n_groups :]):
            for runs in factors.others:
                wanted = np.flatnonzero(np.repeat(np.asarray(lacking)[runs.levels], runs.sizes))
                if len(wanted):
                    improve(runs.keeping(wanted))
            improve(factors.groups)
        sides = self.wholly_censored
        return replace(plane, effects=np.where(sides, np.copysign(np.inf, sides), effects))

    def _improve(self, effects: Array, index: Array, weights: Array, q: float, runs: Runs) -> None:
        fit, gaps = index + self.factors.at_rows(effects), np.empty((3, len(runs.rows)))
        targets = self.limits.lower, self.problem.outcome, self.limits.upper
        sign = -1 if self.problem.prefer_high else 1
        for gap, target in zip(gaps, targets[::sign], strict=True):
            (target - fit if sign > 0 else fit - target).take(runs.rows, out=gap, mode="clip")
        weights, level = weights[runs.rows], q if sign > 0 else 1 - q
        shifts = best_effects(runs, gaps, weights, level, 1e-3 * self.rounding)
        effects[runs.levels] += sign * np.nan_to_num(shifts)

    def margin(self, plane: Plane) -> Array:
        with np.errstate(invalid="ignore"):
            margin = self.limits.margin(plane.values(self.problem.regressors))
        margin[np.isnan(margin)] = -np.inf
        return margin

    def objective(self, plane: Plane, q: float) -> float:
        """As without effects, but a row without weight may have an infinite fit."""
        fit = plane.values(self.problem.regressors)
        if (unknown := np.isnan(fit)).any():
            fit[unknown] = np.inf if self._nearer_upper(unknown, q) else -np.inf
        residuals = self.problem.outcome - self.limits.clip(fit)
        residuals[np.isinf(residuals)] = 0.0
        return check_loss(residuals, self.weights, float(q))


@dataclass(frozen=True)
class Rule:
    """How a censored fit chooses its rows, and what a replication repeats of that."""

    steps: Steps
    link: str
    selector: ControlTerms | None
    refit: str


def least_biased_step(sample: CensoredSample) -> int:
    """The step at which, in simulations, two biases of short groups come nearest to cancelling.

    Step 1 selects rows partly by their own errors, which flattens the slopes. Each further step
    undoes some of that, and less of it between two limits. But it also lets each group's effect
    chase its own rows' errors, which always lowers the objective and steepens the slopes.
    """
    shares = [sample.percent(sample.problem.outcome == c) / 100 for _, c in sample.limits.sides]
    return 3 + sum(len(shares) > 1 and min(shares) >= least for least in _SECOND_LIMIT)


@dataclass(frozen=True)
class AbsorbedEstimator:
    """Without a `rule`, or where no row is censored, it fits every row.

    A part of the sample keeps the `whole`, so that it takes as many steps.
    """

    sample: AbsorbedSample
    stage: Stage
    rule: Rule | None
    whole: AbsorbedSample | None = None

    def at(self, stage: Stage) -> AbsorbedEstimator:
        return AbsorbedEstimator(self.sample.at(stage), stage, self.rule, self.sample)

    def estimate(self, quantiles: Array) -> list[QuantileEstimate]:
        sample, rows = self.sample, self.sample.active
        if self.rule and sample.limits:
            probabilities, stopping = self._step_one(sample, self.stage), self._stopping()
            steps = self.rule.steps
            ends = (
                three_step(Fitter(sample, probabilities), q, steps, stopping) for q in quantiles
            )
            return [_without_flat_directions(sample, estimate) for estimate in ends]
        estimates = []
        for q, plane in zip(quantiles, sample.fit_all(quantiles), strict=True):
            facts = {
                "n_selected": int(np.count_nonzero(rows)),
                "objective": sample.objective(plane, q),
            }
            estimates.append(QuantileEstimate(q, OK, plane, rows, rows, diagnostics=facts))
        return estimates

    def repeating(
        self, estimates: Sequence[QuantileEstimate]
    ) -> Callable[[CensoredSample, Stage], Draw]:
        return partial(self._repeat, estimates, self._stopping() if self.sample.limits else None)

    def _stopping(self) -> StoppingRule:
        """Steps taken to their end would be biased however many groups there are."""
        assert self.rule is not None
        steps = self.rule.steps
        last = least_biased_step(self.whole or self.sample) if steps.auto else steps.last
        return StoppingRule.of(self.sample)._replace(last=last)

    def _step_one(self, sample: AbsorbedSample, stage: Stage) -> Array:
        assert self.rule is not None
        given = self.rule.selector is not None or sample.strict
        selector = selecting(self.rule.selector, stage) if given else None
        return sample.probabilities(selector, self.rule.link)

    def _repeat(
        self,
        old: Sequence[QuantileEstimate],
        stopping: StoppingRule | None,
        sample: CensoredSample,
        stage: Stage,
    ) -> Draw:
        assert isinstance(sample, AbsorbedSample)
        planes: Sequence[Plane | None]
        if not (self.rule and stopping):
            planes = sample.fit_all(np.array([estimate.q for estimate in old]))
        elif self.rule.refit == "full":
            probabilities, steps = self._step_one(sample, stage), self.rule.steps
            ends = (
                take_steps(Fitter(sample, probabilities), e.q, steps, stopping, CLEAR_GAIN)
                for e in old
            )
            planes = [reached.fit.plane if identified else None for reached, identified, _ in ends]
        else:
            planes = [_one_step(sample, e, reselect=self.rule.refit == "one-step") for e in old]
        draw = Draw(np.empty((len(old), len(stage.regressors))))
        for k, plane in enumerate(planes):
            draw.put(k, plane if is_certified(plane) else None)
        return draw


def is_certified(plane: Plane | None) -> bool:
    return isinstance(plane, PlaneWithEffects) and plane.solved.certified


def _without_flat_directions(
    sample: AbsorbedSample, estimate: QuantileEstimate
) -> QuantileEstimate:
    """A coefficient that only rows at or beyond the limit determine is merely a bound."""
    plane, rows, regressors = estimate.plane, estimate.fitted_rows, sample.problem.regressors
    if not isinstance(plane, PlaneWithEffects) or rows is None:
        return estimate
    clear = rows & (sample.margin(plane) > sample.rounding)
    if np.array_equal(clear, rows):
        return estimate
    within = Within.of(sample.factors, regressors, sample.weights * clear)
    if not len(plane.null) < len(null := within.factor.null) < len(regressors):
        return estimate
    change = plane.coefficients[aliased_places(null)] @ null
    effects = plane.effects + within.equations.effects(within.panel.gather(change @ regressors))
    solved = replace(plane.solved, null_effects=within.null_effects(regressors))
    plane = PlaneWithEffects(plane.coefficients - change, null, plane.factors, effects, solved)
    facts = {**estimate.diagnostics, "n_selected": int(np.count_nonzero(clear))}
    return replace(estimate, plane=plane, fitted_rows=clear, diagnostics=facts)


def _one_step(sample: AbsorbedSample, old: QuantileEstimate, *, reselect: bool) -> Plane | None:
    """Rows are chosen by the full sample's slopes and effects, on the new control terms."""
    assert old.plane is not None
    assert old.refit_rows is not None
    rows = old.refit_rows
    if reselect and not np.isnan(old.cutoff):
        rows = sample.reaches(sample.margin(old.plane), old.cutoff, sample.rounding)
    with suppress(Unidentified):
        fit, effects = sample.solve(rows & sample.active, old.q, None)
        return PlaneWithEffects.of(fit, sample.factors, effects)
    return None
