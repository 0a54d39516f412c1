"""The least-squares and quantile first stages, with absorbed effects."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cqreg._solvers.absorbed.elimination import Within
from cqreg._solvers.absorbed.factors import Factors, sum_of_effects
from cqreg._solvers.absorbed.quantile import AbsorbedProblem
from cqreg._solvers.quantile.problem import SolverError
from cqreg._support import weighted
from cqreg._support.arrays import Array, Positions, blocks
from cqreg.first_stage._base import ByRows, ControlFit, FirstStage, FirstStageData, require_grid
from cqreg.first_stage._least_squares import OLS, ResidualFit
from cqreg.first_stage._quantile import Quantile, RankFit


@dataclass(frozen=True)
class WithEffects(FirstStage):
    """Its data's `whitened` has an intercept, and the regressors less the effects."""

    method: FirstStage
    factors: Factors

    @property
    def _label(self) -> str:
        return f"{self.method._label}, with the effects"

    @property
    def _is_residual(self) -> bool:
        return self.method._is_residual

    @property
    def _residual(self) -> FirstStage:
        return WithEffects(OLS(), self.factors)

    def _fit(
        self, data: FirstStageData, weights: Array, start: AbsorbedControl | None = None
    ) -> AbsorbedControl:
        active = np.count_nonzero(weights)
        repeats = start.repeats if start else weighted.count(weights) / active
        if isinstance(self.method, Quantile):
            m = self.method.n_quantiles
            require_grid("n_quantiles", m, m, data)
            levels = self.method._levels
            fit: ControlFit = self.method._ranks(np.eye(len(levels)), data.endogenous, weights)
            fit = start.of_fitted if start else fit
            coefficients, effects = self._quantiles(data, weights, levels)
            return AbsorbedControl(fit, coefficients, effects, self.factors.codes, repeats)
        assert isinstance(self.method, OLS)
        within = Within.of(self.factors, data.regressors, weights)
        slopes, residuals = within.least_squares(within.panel.gather(data.endogenous))
        coefficients = within.original(slopes)
        rest = within.panel.gather(data.endogenous - coefficients @ data.regressors)
        effects, n = within.equations.effects(rest), repeats * active
        freedom = max(n - len(slopes) - within.panel.n_effects, 1)
        deviation = float(np.sqrt(weighted.mean(residuals**2, within.weights) * n / freedom))
        fit = ResidualFit(np.ones(1), deviation, round(n), self.method.residual == "raw")
        return AbsorbedControl(fit, coefficients[None], effects[None], self.factors.codes, repeats)

    def _quantiles(
        self, data: FirstStageData, weights: Array, levels: Array
    ) -> tuple[Array, Array]:
        problem = AbsorbedProblem(self.factors, data.regressors, data.endogenous, weights)
        coefficients, effects = [], []
        for fit in problem.solve(levels):
            if not fit.certified:
                raise SolverError(
                    "A quantile regression of the first stage could not be solved to full "
                    "precision. Look for weights of extreme size, or use first_stage='ols'."
                )
            coefficients.append(fit.plane.coefficients)
            effects.append(fit.effects)
        return np.array(coefficients), np.array(effects)


@dataclass(frozen=True)
class AbsorbedControl(ControlFit):
    """Fits with effects, for rows at the levels `codes`, which `of_fitted` turns into a control.

    A row with weight stands for `repeats` rows.
    """

    of_fitted: ControlFit
    coefficients: Array
    effects: Array
    codes: Positions
    repeats: float

    @property
    def scale(self) -> float:
        return self.of_fitted.scale

    def at_levels(self, codes: Positions) -> AbsorbedControl:
        return replace(self, codes=codes)

    def control(self, regressors: Array, endogenous: Array) -> Array:
        vhat = np.empty(len(endogenous))
        for block in blocks(len(vhat), 2 * len(self.effects)):
            fitted = self.coefficients @ regressors[:, block]
            fitted += sum_of_effects(self.effects, self.codes[:, block])
            vhat[block] = self.of_fitted.control(fitted, endogenous[block])
        return vhat

    def influence(
        self, data: FirstStageData, weights: Array, vhat: Array, loadings: ByRows
    ) -> ByRows:
        """Through the slopes only: the second stage's own scores carry the effects' error."""
        if isinstance(self.of_fitted, RankFit):
            return super().influence(data, weights, vhat, loadings)
        return self.of_fitted.influence(data, weights, vhat, loadings)
