"""Weighted least squares of many outcomes on one set of regressors and absorbed effects."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from cqreg._solvers.absorbed.factors import Factors
from cqreg._solvers.absorbed.within import Within
from cqreg._solvers.whitening import Whitened
from cqreg._support.arrays import Array, Positions


@dataclass(frozen=True)
class LeastSquares:
    """A regression on the m rows that have weight. Every array of rows is in the order of `rows`.

    Attributes
    ----------
    rows : (m,) array
        Their places in the sample; group by group, if there are effects.
    weights : (m,) array
        Their weights, which add up to one.
    basis : (rank, m) array
        The regressors less the effects, in orthonormal coordinates.
    inverse : (k, rank) array
        Turns coefficients on `basis` into those of the k regressors.
    null : (k - rank, k) array
        The directions that these rows leave undetermined.
    """

    rows: Positions
    weights: Array
    basis: Array
    inverse: Array
    null: Array
    within: Within | None

    @classmethod
    def of(cls, regressors: Array, weights: Array, factors: Factors | None) -> LeastSquares:
        """`regressors` is (k, nobs)."""
        weights = weights / weights.sum()
        if factors is not None:
            within = Within.of(factors, regressors, weights)
            rows, null = within.panel.runs.rows, within.factor.null
            return cls(rows, within.weights, within.rows, within.inverse, null, within)
        rows = np.flatnonzero(weights > 0)
        whitened, factor = Whitened.of(regressors.take(rows, axis=1), weights[rows])
        inverse = np.zeros((len(regressors), len(factor.upper)))
        inverse[factor.kept] = whitened.inverse
        return cls(rows, weights[rows], whitened.rows, inverse, factor.null, None)

    def fit(self, values: Array) -> tuple[Array, Array]:
        """The (k,) coefficients, with zero for a dependent column, and the (m,) residuals."""
        if self.within:
            slopes, residuals = self.within.least_squares(values)
        else:
            slopes = self.basis @ (self.weights * values)
            residuals = values - slopes @ self.basis
        return self.inverse @ slopes, residuals

    def determined(self, coefficients: Array) -> Array:
        """The coefficients, along the last axis, with NaN for any that the rows leave open."""
        return np.where(self.null.any(axis=0), np.nan, coefficients)

    def summing(self, clusters: Positions | None, nobs: int) -> Callable[[Iterable[Array]], Array]:
        """What gives the weighted sums of some (m,) arrays by cluster; or by row of the sample."""
        units = self.rows if clusters is None else clusters[self.rows]
        shape = nobs if clusters is None else int(clusters.max()) + 1, len(units)
        matrix = csc_array((self.weights, units, np.arange(len(units) + 1)), shape).tocsr()
        return lambda values: np.array([matrix @ each for each in values])
