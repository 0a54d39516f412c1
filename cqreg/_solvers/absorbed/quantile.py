"""Exact quantile regression with absorbed effects, each optimum certified by its dual."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cqreg._solvers.absorbed import narrowing
from cqreg._solvers.absorbed.elimination import Within
from cqreg._solvers.absorbed.factors import Factors
from cqreg._solvers.absorbed.interior import InteriorPoint, Optimum
from cqreg._solvers.products import check_loss
from cqreg._solvers.quantile.problem import Plane
from cqreg._support.arrays import Array
from cqreg._support.weighted import SLACK

# Duality gaps, as shares of the loss: that at which to stop, and the most that is certified.
_GAP, CERTIFIED = 1e-11, 1e-9
_MOST_STEPS = 200
# At these gaps, nearly all rows are on their final side of the fit.
_GAPS_TO_NARROW = (0.06, 1e-3)


@dataclass(frozen=True)
class AbsorbedFit:
    """`effects` has one number a level, and `scores` the dual solution, one number a row.

    `error` bounds the share by which the loss exceeds the least possible. `null_effects` tell,
    with the plane's null directions, which other rows the fit determines.
    """

    plane: Plane
    effects: Array
    scores: Array
    error: float
    n_effects: int
    null_effects: Array

    @property
    def certified(self) -> bool:
        return self.error <= CERTIFIED


class AbsorbedProblem:
    """Regressors, factors, an outcome and weights, ready to be fitted at any quantile.

    Where several fits are optimal, the result lies inside their set and need not be a vertex.
    """

    def __init__(self, factors: Factors, regressors: Array, outcome: Array, weights: Array) -> None:
        self._within = within = Within.of(factors, regressors, weights)
        self._regressors, self._outcome = regressors, outcome
        self.n_slopes, self.n_effects = len(within.rows), within.panel.n_effects
        values = within.panel.gather(outcome)
        self._slopes, self._residuals = within.least_squares(values)
        # Rounding error in the residuals alone causes a loss of about this size.
        self._rounding = 1e-15 * float(np.abs(values) @ within.weights)

    def solve(self, quantiles: Sequence[float] | Array) -> Iterator[AbsorbedFit]:
        """This uses the problem up: the last fit works in its own regressors."""
        for k, q in enumerate(map(float, quantiles), 1):
            for optimum in self._optima(q, last=k == len(quantiles)):
                if (fit := self._assembled(optimum, q)).error <= CERTIFIED / 10:
                    break
            yield fit

    def _optima(self, q: float, *, last: bool) -> Iterator[Optimum]:
        """First those of narrow bands of rows, which may prove wrong; then that of all rows."""
        panel, weights, start = self._within.panel, self._within.weights, self._residuals
        rows = self._within.rows if last else self._within.rows.copy()
        if np.abs(start) @ weights <= 10 * self._rounding:
            yield Optimum(np.zeros(len(rows)), start, np.zeros(len(start)))
            return
        path = InteriorPoint.start(panel, rows, start, weights, q, self._rounding)
        if last:
            del start, self._residuals
        for gap in _GAPS_TO_NARROW if narrowing.pays(panel) else ():
            path.follow(gap, _MOST_STEPS)
            if optimum := narrowing.optimum(path, _GAP):
                yield optimum
        path.follow(_GAP, _MOST_STEPS)
        yield path.finished()

    def _assembled(self, optimum: Optimum, q: float) -> AbsorbedFit:
        """The effects, and a certificate that rests on nothing but fresh residuals."""
        within, panel = self._within, self._within.panel
        coefficients = within.original(self._slopes + optimum.slopes)
        residuals = panel.gather(self._outcome - coefficients @ self._regressors)
        rounding = self._rounding + 1e-15 * float(np.abs(residuals) @ within.weights)
        effects = within.equations.effects(residuals - optimum.residuals)
        residuals -= panel.gather(panel.factors.at_rows(effects))
        shifts = self._to_midpoints(residuals, q)
        effects[panel.runs.levels] += shifts
        residuals -= np.repeat(shifts, panel.runs.sizes)
        error = self._error(residuals, optimum.scores, q, rounding)
        plane = Plane(coefficients, within.factor.null)
        return AbsorbedFit(
            plane,
            effects,
            panel.scatter(optimum.scores),
            error,
            self.n_effects,
            within.null_effects(self._regressors),
        )

    def _to_midpoints(self, residuals: Array, q: float) -> Array:
        """Where exactly the share q of a group lies below the fit, its effect is an interval."""
        runs, weights, below = self._within.panel.runs, self._within.weights, residuals < 0
        tied = np.abs(runs.sums(weights * below) / runs.sums(weights) - q) < SLACK
        shifts = np.zeros(len(tied))
        if tied.any():
            low = np.maximum.reduceat(np.where(below, residuals, -np.inf), runs.starts[:-1])
            high = np.minimum.reduceat(np.where(below, np.inf, residuals), runs.starts[:-1])
            shifts[tied] = (low[tied] + high[tied]) / 2
        return shifts

    def _error(self, residuals: Array, scores: Array, q: float, rounding: float) -> float:
        """The duality gap, or the scores' imbalance at a level or regressor if that is larger."""
        within, panel, weights = self._within, self._within.panel, self._within.weights
        scores = np.clip(scores, (q - 1) * weights, q * weights)
        imbalances = [panel.runs.sums(scores) / panel.runs.sums(weights)]
        imbalances.append(within.rows @ scores / weights.sum())
        for factor in panel.levels:
            imbalances.append(np.bincount(factor, scores) / (np.bincount(factor, weights) + 1e-300))
        loss = check_loss(residuals, weights, q)
        gap = (loss - residuals @ scores) / (loss + 100 * rounding / CERTIFIED + 1e-300)
        return float(np.abs(np.concatenate([[gap], *imbalances])).max())
