"""Inference that holds however weakly the data determine ρ.

The score test compares M(ρ) with its own standard error at that ρ, and needs no estimate. At a
given ρ the coefficients are well determined, so the union of their intervals over the values that
the test accepts covers with a probability of at least 1 - 2α; in simulations, over 1 - α.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, chdtri

from cqreg._errors import NotIdentifiedError
from cqreg._inference.estimates import Estimates
from cqreg._inference.hypotheses import HypothesisTest
from cqreg._inference.inversion import Inversion
from cqreg._models.copula.copulas import LARGEST_RHO
from cqreg._models.copula.estimator import DECILES, SPANNED, Estimator
from cqreg._models.copula.inference import Influence
from cqreg._models.shared.probit import NO_SELECTION
from cqreg._support import checks
from cqreg._support.arrays import Array, Positions
from cqreg._support.threads import serial_blas

_GRID = np.clip(np.arange(-20, 21) / 20, -LARGEST_RHO, LARGEST_RHO)


class ScoreTest:
    """Everything is computed at the value tested, the rows kept under censoring included."""

    def __init__(self, estimator: Estimator, clusters: Positions | None) -> None:
        self._estimator, self._clusters = estimator, clusters
        self.influence = Influence(estimator)
        self._inversions: dict[tuple[float, float], Inversion] = {}

    def statistic(self, rho: float) -> float:
        """It is 0 where the data say nothing of ρ."""
        estimator = self._estimator
        deciles = estimator.rows(DECILES, estimator.fixed(rho).path)
        if not deciles or not estimator.identifies_rho:
            return 0.0
        return self.influence.score(deciles, rho).statistic(self._clusters)

    def no_selection(self) -> HypothesisTest:
        if not self._estimator.identifies_rho:
            raise NotIdentifiedError(f"rho is {SPANNED}, so there is nothing to test.")
        with serial_blas():
            statistic = self.statistic(0.0)
        pvalue = float(chdtrc(1, statistic))
        return HypothesisTest(NO_SELECTION, "Score chi-square", statistic, pvalue, 1)

    def invert(self, alpha: float, estimate: float) -> Inversion:
        """The `estimate` joins the grid, whose steps may be wider than the set."""
        critical = float(chdtri(1, checks.share("alpha", alpha)))
        if (alpha, estimate) not in self._inversions:
            points, ends = np.union1d(_GRID, [estimate]), (-LARGEST_RHO, LARGEST_RHO)
            order = np.argsort(np.abs(points - estimate))
            with serial_blas():
                found = Inversion.of(self.statistic, points, order, critical, ends)
            self._inversions[alpha, estimate] = found
        return self._inversions[alpha, estimate]

    def union(self, coefficients: Estimates, alpha: float, estimate: float) -> tuple[Array, Array]:
        """The least and greatest bounds (quantiles, p) over the set, and at the `estimate`.

        They are infinite where censoring leaves a coefficient undetermined at some value.
        """
        pieces = self.invert(alpha, estimate).intervals
        inside = [rho for rho in _GRID if any(low < rho < high for low, high in pieces)]
        with serial_blas():
            values = np.unique([estimate, *inside, *np.ravel(pieces)])
            bounds = np.array(
                [self._at(coefficients, rho).interval(alpha, "normal") for rho in values]
            )
        low, high = bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def _at(self, coefficients: Estimates, rho: float) -> Estimates:
        """The same quantiles with ρ fixed, and their analytic errors."""
        estimator, quantiles = self._estimator, np.array(coefficients.quantiles)
        values, variances = np.full((2, *coefficients.values.shape), np.nan)
        kept = estimator.rows(quantiles, estimator.fixed(rho).path)
        for fits in estimator.fit(kept, rho):
            diagonal = np.diag(self.influence.covariance([fits], None, self._clusters))
            places = np.searchsorted(quantiles, fits.quantiles)
            values[places] = [
                np.where(each.null.any(axis=0), np.nan, each.params) for each in fits.planes
            ]
            variances[places] = diagonal.reshape(len(places), -1)[:, : values.shape[1]]
        return replace(coefficients, values=values, draws=None, analytic=np.diag(variances.ravel()))
