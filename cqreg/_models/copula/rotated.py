"""Rotated quantile regression, in which each row has a level of its own.

With levels G in place of q, the check loss gains the linear term -c'β, for c = Σ w (G - q) x. One
extra row that stays above the fit supplies that term, so the ordinary solver is exact for it.
"""

from __future__ import annotations

import numpy as np

from cqreg._solvers.quantile.problem import Plane, QuantileProblem, SolverError
from cqreg._solvers.whitening import Whitened
from cqreg._support.arrays import Array

# The quantiles that one call can fit. Each has its own extra row, with no weight in the others.
BATCH = 9
# How far the extra rows lie above least squares, in units of its largest residual.
_HEIGHTS = (10.0, 1e4, 1e7)


class RotatedProblem:
    """It rewrites its extra rows for each fit, so it must stay on one thread."""

    def __init__(self, regressors: Whitened, outcome: Array, least_squares: Array) -> None:
        matrix = np.pad(regressors.matrix, ((0, 0), (0, BATCH)))
        scratch, padded = np.empty((3, matrix.shape[1])), np.pad(outcome, (0, BATCH))
        self._problem = QuantileProblem(matrix, regressors.like(matrix), padded, scratch=scratch)
        self._problem.whitened.leverage[len(outcome) :] = 1.0
        self._regressors, self._centre = regressors, least_squares
        self._unit = np.abs(outcome - least_squares @ regressors.matrix).max() or 1.0

    def solve(self, quantiles: Array, levels: Array, weights: Array, starts: Array) -> list[Plane]:
        """`levels` and `weights` are (quantiles, m), and `starts` (quantiles, p)."""
        problem, (count, m) = self._problem, levels.shape
        linear = (weights * (levels - quantiles[:, None])) @ self._regressors.matrix.T
        whitened = linear @ self._regressors.inverse
        lengths, extra = np.linalg.norm(whitened, axis=1), slice(m, m + count)
        scales = np.where(lengths > 0, lengths, 1.0)[:, None]
        rows = linear / scales
        problem.regressors[:, extra] = rows.T
        problem.whitened.rows[:, extra] = (whitened / scales).T
        padded = np.hstack([weights, np.eye(count, BATCH) * (lengths / quantiles)[:, None]])
        for height in _HEIGHTS:
            problem.outcome[extra] = rows @ self._centre + height * self._unit
            coefficients, partial = problem.refit(quantiles, padded, starts)
            if (problem.outcome[extra] - (rows * coefficients).sum(axis=1) > self._unit).all():
                return [partial.get(k) or Plane.determined(b) for k, b in enumerate(coefficients)]
        raise SolverError(
            "The quantile regression under selection could not be solved. Look for regressors "
            "that are almost collinear, or weights of extreme size."
        )
