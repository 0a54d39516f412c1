"""The least-squares residual as the control."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cqreg._solvers.smoothing.local import Polynomial
from cqreg._solvers.whitening import Whitened, gram
from cqreg._support import checks, weighted
from cqreg._support.arrays import Array
from cqreg._support.defaults import DefaultText, is_default
from cqreg.first_stage._base import ByRows, ControlFit, FirstStage, FirstStageData, index_influence

_STANDARDIZED = DefaultText("standardized")


@dataclass(frozen=True)
class OLS(FirstStage):
    """The residual of a linear regression, for a first stage that only shifts location.

    Parameters
    ----------
    residual : {"standardized", "raw"}
        Divide the residual by its standard error, or leave it as Stata does.
    """

    residual: str = _STANDARDIZED

    _key, _is_residual = "ols", True

    def __post_init__(self) -> None:
        checks.choice("residual", self.residual, ("standardized", "raw"))

    @property
    def _label(self) -> str:
        return f"least squares ({self.residual} residual)"

    def _as_stata(self) -> OLS:
        return replace(self, residual="raw") if is_default(self.residual) else self

    def _fit(
        self, data: FirstStageData, weights: Array, start: ResidualFit | None = None
    ) -> ResidualFit:
        whitened, n = data.whitened, start.count if start else weighted.count(weights)
        plane = whitened.least_squares(data.endogenous, weights)
        squares = weighted.mean((data.endogenous - plane @ whitened.rows) ** 2, weights)
        deviation = float(np.sqrt(squares * n / (n - len(plane))))
        return ResidualFit(whitened.original(plane), deviation, n, self.residual == "raw")


@dataclass(frozen=True)
class ResidualFit(ControlFit):
    coefficients: Array
    deviation: float
    count: int
    raw: bool

    @property
    def scale(self) -> float:
        return self.deviation if self.raw else 1.0

    def control(self, regressors: Array, endogenous: Array) -> Array:
        vhat: Array = (endogenous - self.coefficients @ regressors) * (self.scale / self.deviation)
        return vhat

    def influence(
        self, data: FirstStageData, weights: Array, vhat: Array, loadings: ByRows
    ) -> ByRows:
        """Two indices: the mean, and the log of the deviation, which has only an intercept."""
        rows, unit = data.whitened.rows, self.deviation / self.scale
        variance = weighted.mean(vhat**2, weights)
        jacobians = np.array([gram(rows, weights), np.zeros((len(rows), len(rows)))])
        jacobians[1, 0, 0] = 0.0 if self.raw else 2 * weights.sum()

        def gains(block: slice) -> Array:
            return np.array([np.full(len(vhat[block]), -1 / unit), -vhat[block]])

        def scores(block: slice) -> Array:
            moments = np.array([unit * vhat[block], vhat[block] ** 2 / variance - 1])
            return moments * weights[block]

        return index_influence(rows, jacobians, gains, scores, loadings)


@dataclass(frozen=True)
class SeriesResidual(FirstStage):
    """The standardised residual from a polynomial in the regressors."""

    degree: int

    _label = "least squares on a series"

    def _fit(
        self, data: FirstStageData, weights: Array, start: _SeriesFit | None = None
    ) -> _SeriesFit:
        if start is not None:
            return replace(start, fit=OLS()._fit(start.data, weights, start.fit))
        series = Polynomial.learn(data.regressors[1:], weights, self.degree)
        terms = series(data.regressors[1:])
        data = FirstStageData(terms, Whitened.of(terms, weights)[0], data.endogenous)
        return _SeriesFit(series, data, OLS()._fit(data, weights))


@dataclass(frozen=True)
class _SeriesFit(ControlFit):
    series: Polynomial
    data: FirstStageData
    fit: ResidualFit

    def control(self, regressors: Array, endogenous: Array) -> Array:
        return self.fit.control(self.series(regressors[1:]), endogenous)

    def influence(
        self, data: FirstStageData, weights: Array, vhat: Array, loadings: ByRows
    ) -> ByRows:
        return self.fit.influence(self.data, weights, vhat, loadings)
