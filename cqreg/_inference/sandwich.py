"""Analytic covariance matrices, from each row's influence on the estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cqreg._estimators.blundell_powell import BlundellPowellProblem, PairwiseQuantile
from cqreg._models.shared.censored import CensoredSample, QuantileEstimate
from cqreg._solvers.smoothing import density
from cqreg._solvers.whitening import gram
from cqreg._support.arrays import Array, Positions, blocks
from cqreg.first_stage._base import ByRows
from cqreg.first_stage._controls import ControlledDesign


def outer_sum(influence: ByRows | Array, n: int, clusters: Positions | None) -> Array:
    """The sum of squares and products over rows, or over clusters with the factor G/(G - 1)."""
    part = influence if callable(influence) else lambda block: influence[:, block]
    width = len(part(slice(0, 1)))
    if clusters is None:
        total = np.zeros((width, width))
        for values in map(part, blocks(n, 4 * width + 50)):
            total += values @ values.T
        return total
    sums = np.zeros((width, count := clusters.max() + 1))
    for block in blocks(n, 4 * width + 50):
        for line, values in zip(sums, part(block), strict=True):
            np.add.at(line, clusters[block], values)
    clustered: Array = sums @ sums.T * count / (count - 1)
    return clustered


def quantile_sandwich(
    quantiles: Array,
    pulls: ByRows,
    below: ByRows,
    first_stage: ByRows | None,
    n: int,
    clusters: Positions | None,
) -> Array:
    """The covariance of estimates whose error is Σ_i pulls_i (q - below_i), plus a first stage's.

    `pulls` has the same number of lines for each quantile. Without clusters, the signs' known
    covariance replaces their products, and they are uncorrelated with the first stage.
    """
    size = len(pulls(slice(0, 1))) // len(quantiles)
    levels = np.repeat(quantiles, size)
    if clusters is None:
        signs = np.minimum.outer(levels, levels) - np.outer(levels, levels)
        own: Array = signs * outer_sum(pulls, n, None)
        return own + outer_sum(first_stage, n, None) if first_stage else own

    def influence(block: slice) -> Array:
        own: Array = pulls(block) * (levels[:, None] - np.repeat(below(block), size, axis=0))
        return own + first_stage(block) if first_stage else own

    return outer_sum(influence, n, clusters)


def share_below(residuals: Array, rounding: float) -> Array:
    share: Array = np.where(np.abs(residuals) <= rounding, 0.5, residuals < 0)
    return share


@dataclass(frozen=True)
class _Linearised:
    """One quantile's fit: `bread` is the inverse Jacobian, from whitened scores to coefficients."""

    sample: CensoredSample
    coefficients: Array
    rows: Array
    width: float
    bread: Array

    @classmethod
    def of(cls, sample: CensoredSample, estimate: QuantileEstimate) -> _Linearised:
        assert estimate.plane is not None
        assert estimate.fitted_rows is not None
        problem, rows, plane = sample.problem, estimate.fitted_rows, estimate.plane
        residuals = problem.outcome - plane.coefficients @ problem.regressors
        width = density.bandwidth(residuals[rows], estimate.q) or sample.rounding
        fit = cls(sample, plane.coefficients, rows, width, np.empty(0))
        whitened, jacobian = problem.whitened, np.zeros((len(problem.regressors),) * 2)
        for block in blocks(len(rows), 8 + len(jacobian)):
            jacobian += gram(whitened.rows[:, block], fit.densities(block))
        # The columns that were fitted span this subspace of the whitened coordinates.
        span = np.linalg.qr(whitened.upper[:, ~plane.aliased])[0]
        bread = whitened.inverse @ span @ np.linalg.pinv(span.T @ jacobian @ span, 1e-15) @ span.T
        return cls(sample, plane.coefficients, rows, width, bread)

    def fit(self, block: slice) -> Array:
        values: Array = self.coefficients @ self.sample.problem.regressors[:, block]
        return values

    def weights(self, block: slice) -> Array:
        return self.sample.weights[block] * self.rows[block]

    def densities(self, block: slice) -> Array:
        """Each row's weight times its part in the density of the residuals at zero."""
        fit, limits = self.fit(block), self.sample.limits[block]
        room = (limits.lower - fit, limits.upper - fit) if limits else ()
        residuals = self.sample.problem.outcome[block] - fit
        return self.weights(block) * density.kernel_weights(residuals, self.width, *room)

    def pulls(self, block: slice, weights: Array) -> Array:
        pulled: Array = self.bread @ self.sample.problem.whitened.rows[:, block] * weights
        return pulled


def quantile_covariance(
    controlled: ControlledDesign,
    sample: CensoredSample,
    estimates: Sequence[QuantileEstimate],
    clusters: Positions | None,
) -> Array:
    """Theorem 1 of the 2015 paper and theorem 5 of Wang's, across the identified quantiles."""
    fits, y = [_Linearised.of(sample, estimate) for estimate in estimates], sample.problem.outcome

    def pulls(block: slice) -> Array:
        return np.vstack([fit.pulls(block, fit.weights(block)) for fit in fits])

    def below(block: slice) -> Array:
        return np.array([share_below(y[block] - fit.fit(block), sample.rounding) for fit in fits])

    def loadings(slopes: Array) -> ByRows:
        def by_rows(block: slice) -> Array:
            tilts = (fit.coefficients[-len(slopes) :] @ slopes[:, block] for fit in fits)
            pairs = zip(fits, tilts, strict=True)
            return np.vstack(
                [fit.pulls(block, -fit.densities(block) * tilt) for fit, tilt in pairs]
            )

        return by_rows

    first_stage, controls = None, controlled.stage.controls
    if controls is not None:
        first_stage = controls.influence([loadings(s) for s in controlled.control_slopes()])
    quantiles = np.array([estimate.q for estimate in estimates])
    return quantile_sandwich(quantiles, pulls, below, first_stage, len(y), clusters)


def blundell_powell_covariance(
    problem: BlundellPowellProblem,
    fits: Sequence[PairwiseQuantile],
    clusters: Positions | None,
) -> Array:
    """The variance of section 3, with the residual difference that (3.21) leaves out."""
    pulls, loadings, controls = [], [], range(len(problem.controls.vhat))
    for fit in fits:
        assert fit.pairs is not None
        residuals = fit.local - np.nan_to_num(fit.params) @ problem.regressors
        pulls.append(problem.pulls(fit))
        loadings.append([np.nan_to_num(fit.pairs.residual_sums(residuals, k)) for k in controls])
    rounding = 1e-9 * problem.outcome.std()
    below = np.array([share_below(problem.outcome - fit.local, rounding) for fit in fits])
    first_stage = problem.controls.influence(
        [as_rows(np.vstack(g)) for g in zip(*loadings, strict=True)]
    )
    quantiles = np.array([fit.q for fit in fits])
    stacked, n = as_rows(np.vstack(pulls)), len(problem.outcome)
    return quantile_sandwich(quantiles, stacked, as_rows(below), first_stage, n, clusters)


def as_rows(matrix: Array) -> ByRows:
    return lambda block: matrix[:, block]
