"""The censored estimators' sample, where each fit has absorbed effects."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial

import numpy as np

from cqreg._errors import FEW_ROWS, NO_ROWS, Unidentified
from cqreg._models.shared.censored import COLLAPSED, CensoredSample
from cqreg._solvers.absorbed.binary import binary_index
from cqreg._solvers.absorbed.factors import Factors, Runs
from cqreg._solvers.absorbed.levels import best_effects
from cqreg._solvers.absorbed.quantile import AbsorbedFit, AbsorbedProblem
from cqreg._solvers.estimable import departs_from
from cqreg._solvers.likelihood.binary import probability
from cqreg._solvers.quantile.problem import Plane
from cqreg._solvers.sums import check_loss
from cqreg._support.arrays import Array, Mask
from cqreg.first_stage._controls import Stage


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
        fit[np.isnan(fit)] = np.inf if self.problem.prefer_high else -np.inf
        residuals = self.problem.outcome - self.limits.clip(fit)
        residuals[np.isinf(residuals)] = 0.0
        return check_loss(residuals, self.weights, float(q))
