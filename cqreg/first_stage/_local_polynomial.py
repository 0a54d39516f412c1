"""The residual of a local polynomial regression: equation (3.8) of Blundell and Powell."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cqreg._errors import CQRegError
from cqreg._solvers.smoothing.local import LocalRegression
from cqreg._support import checks, weighted
from cqreg._support.arrays import Array
from cqreg.first_stage._base import ByRows, ControlFit, FirstStage, FirstStageData


@dataclass(frozen=True)
class LocalPolynomial(FirstStage):
    """The residual of a local polynomial regression on the first-stage regressors.

    It exists only for the rows of the sample, so predictions for new rows need ``vrank``.

    Parameters
    ----------
    bandwidth : float
        The windows' least radius is this times n^(-1/(4+D)), for D whitened regressors.
    degree : int
        Of the local polynomial.
    neighbours : int
        A window is widened to hold this many rows for each term of the polynomial.
    """

    bandwidth: float = 5.0
    degree: int = 2
    neighbours: int = 10

    _key, _is_residual = "local-polynomial", True

    def __post_init__(self) -> None:
        checks.positive("bandwidth", self.bandwidth)
        checks.whole_number("degree", self.degree, 1)
        checks.whole_number("neighbours", self.neighbours, 2)

    @property
    def _label(self) -> str:
        return f"local polynomial (degree {self.degree})"

    @property
    def _residual(self) -> FirstStage:
        return _Standardised(self.bandwidth, self.degree, self.neighbours)

    def _fit(
        self, data: FirstStageData, weights: Array, start: _LocalFit | None = None
    ) -> _LocalFit:
        smoother = (
            start.smoother
            if start
            else LocalRegression.on(
                data.regressors[1:],
                weights,
                bandwidth=self.bandwidth,
                neighbours_a_term=self.neighbours,
                degree=self.degree,
            )
        )
        residuals = data.endogenous - smoother.means(data.endogenous[None], weights, 1)[0]
        deviation = weighted.deviation(np.nan_to_num(residuals), weights)
        return _LocalFit(smoother, data.regressors, residuals, deviation)


class _Standardised(LocalPolynomial):
    def _fit(
        self, data: FirstStageData, weights: Array, start: _LocalFit | None = None
    ) -> _LocalFit:
        fit = super()._fit(data, weights, start)
        return replace(fit, residuals=fit.residuals / fit.deviation, deviation=1.0)


@dataclass(frozen=True)
class _LocalFit(ControlFit):
    smoother: LocalRegression
    regressors: Array
    residuals: Array
    deviation: float

    @property
    def scale(self) -> float:
        return self.deviation

    def control(self, regressors: Array, endogenous: Array) -> Array:
        if regressors is not self.regressors:
            raise CQRegError(
                "The local polynomial first stage gives no control for new rows. "
                "Pass vrank=, such as vrank=0.5, or use another first stage."
            )
        return self.residuals

    def influence(
        self, data: FirstStageData, weights: Array, vhat: Array, loadings: ByRows
    ) -> ByRows:
        """The smoother is its own adjoint to first order."""
        smoothed = self.smoother.means(loadings(slice(None)) / weights, weights, 1)
        return lambda block: -smoothed[:, block] * (weights * vhat)[block]
