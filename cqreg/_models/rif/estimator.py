"""Firpo, Fortin and Lemieux's (2009) regression of a quantile's recentred influence function.

With Q the outcome's τ-quantile and f its density there, RIF(y) = Q + (τ - 1{y ≤ Q})/f.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from cqreg._design.limits import Limits
from cqreg._inference.sandwich import outer_sum
from cqreg._models.shared.least_squares import LeastSquares
from cqreg._solvers.absorbed.factors import Factors
from cqreg._solvers.smoothing.density import normal_density
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask, Positions


@dataclass(frozen=True)
class Problem:
    """`regressors` is (k, nobs), and `quantiles` has the values of τ.

    `count` is the n of Silverman's bandwidth, which replications keep.
    """

    outcome: Array
    regressors: Array
    factors: Factors | None
    limits: Limits
    quantiles: Array
    count: int

    def solve(self, weights: Array) -> Regressions:
        regression = LeastSquares.of(self.regressors, weights, self.factors)
        y, w, limits = (
            self.outcome[regression.rows],
            regression.weights,
            self.limits[regression.rows],
        )
        *points, low, high = weighted.percentiles(y, np.r_[self.quantiles, 0.25, 0.75], w)
        spread = min(weighted.deviation(y, w), (high - low) / 1.349 or np.inf)
        uncensored = (y > limits.lower) & (y < limits.upper)
        width = 0.9 * spread * self.count**-0.2
        return Regressions(self, regression, y, limits, uncensored, np.array(points), width)

    def __call__(self, weights: Array) -> Array:
        """A replication, which estimates the quantiles, the bandwidth and the densities again."""
        return self.solve(weights).values()


@dataclass(frozen=True)
class Regressions:
    """The estimates under one set of weights. `points` are the outcome's quantiles.

    `outcome`, `limits` and `uncensored` are in the order of the regression's m rows.
    """

    problem: Problem
    regression: LeastSquares
    outcome: Array
    limits: Limits
    uncensored: Mask
    points: Array
    bandwidth: float

    @property
    def identified(self) -> Mask:
        """The quantiles that lie within every row's limits, and so are the latent outcome's too."""
        lower, upper = np.max(self.limits.lower), np.min(self.limits.upper)
        return np.asarray((self.points > lower) & (self.points < upper) & (self.bandwidth > 0))

    def kernel(self, j: int) -> Array:
        """(m,): each row's part in the density at the j-th quantile; their mean is the density.

        Censored rows have none, and the kernel is rescaled to its mass within the limits.
        """
        point, width = self.points[j], self.bandwidth
        low, high = self._distances(j)
        kernel: Array = self.uncensored * normal_density((self.outcome - point) / width)
        return np.asarray(kernel / (width * (ndtr(high) - ndtr(low))))

    def _distances(self, j: int) -> list[Array]:
        """From the j-th quantile to the lower and the upper limit, in bandwidths."""
        limits = self.limits.lower, self.limits.upper
        return [(limit - self.points[j]) / self.bandwidth for limit in limits]

    def density(self, j: int) -> float:
        return float(self.regression.weights @ self.kernel(j))

    def rif(self, j: int) -> Array:
        """(m,): the recentred influence function of the j-th quantile."""
        below = self.outcome <= self.points[j]
        rif: Array = self.points[j] + (self.problem.quantiles[j] - below) / self.density(j)
        return rif

    def values(self) -> Array:
        """(quantiles, k): the coefficients, with NaN for those that are not identified."""
        values = np.full((len(self.points), len(self.problem.regressors)), np.nan)
        for j in np.flatnonzero(self.identified).tolist():
            values[j] = self.regression.fit(self.rif(j))[0]
        return self.regression.determined(values)

    def fitted(self, j: int) -> tuple[Array, Array]:
        """Each row's fitted RIF, and the deviation of its error; in the sample's order."""
        rif, order = self.rif(j), np.argsort(self.regression.rows)
        residuals = self.regression.fit(rif)[1]
        deviation = np.sqrt(self.regression.weights @ residuals**2)
        return (rif - residuals)[order], np.full(len(rif), deviation)

    def covariance(self, clusters: Positions | None) -> Array:
        """Of the identified `values`. It allows for the errors in the quantile and the density."""
        influences = np.vstack(
            [self._influences(j, clusters) for j in np.flatnonzero(self.identified).tolist()]
        )
        count = influences.shape[1]
        return np.asarray(outer_sum(influences, count, None) * count / (count - 1))

    def _influences(self, j: int, clusters: Positions | None) -> Array:
        regression, point, nobs = self.regression, self.points[j], len(self.problem.outcome)
        kernel, rif, w = self.kernel(j), self.rif(j), regression.weights
        density, residuals = w @ kernel, regression.fit(rif)[1]
        sums = regression.summing(clusters, nobs)
        own = sums(each * residuals for each in regression.basis)
        # The kernel's change with the quantile, with its rescaling, gives the density's.
        low, high = self._distances(j)
        rescaling = (normal_density(high) - normal_density(low)) / (ndtr(high) - ndtr(low))
        slope = (
            w @ (kernel * ((self.outcome - point) / self.bandwidth + rescaling)) / self.bandwidth
        )
        in_point, in_density = sums((rif - w @ rif, kernel - density))
        by_point = regression.fit(1 - kernel / density)[0]
        by_density = regression.fit((point - rif) / density)[0]
        influences: Array = regression.inverse @ own + np.outer(by_point, in_point)
        influences += np.outer(by_density, in_density + slope * in_point)
        return influences
