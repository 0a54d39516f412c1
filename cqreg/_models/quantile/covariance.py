"""Analytic covariances of the quantile models: the kernel sandwich, and Stata's iid and nid.

For the last two, the distance between the fits just above and below a quantile, over that between
their levels, estimates the sparsity: the inverse of the outcome's density (Koenker 2005, 3.4).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cqreg._errors import CQRegError
from cqreg._inference.sandwich import across_quantiles, quantile_sandwich, share_below
from cqreg._models.shared.censored import CensoredSample, QuantileEstimate
from cqreg._solvers.smoothing import density
from cqreg._solvers.whitening import gram
from cqreg._support.arrays import Array, Positions, blocks
from cqreg.first_stage._base import ByRows
from cqreg.first_stage._controls import ControlledDesign

COV_TYPES = ("iid", "nid")


@dataclass(frozen=True)
class _Linearised:
    """One quantile's fit: `bread` is the inverse Jacobian, from whitened scores to coefficients.

    `coefficients` is (k,), and `rows` an (n,) mask of those fitted.
    """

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
        return self.coefficients @ self.sample.problem.regressors[:, block]

    def weights(self, block: slice) -> Array:
        return self.sample.weights[block] * self.rows[block]

    def densities(self, block: slice) -> Array:
        """Each row's weight times its part in the density of the residuals at zero."""
        fit, limits = self.fit(block), self.sample.limits[block]
        room = (limits.lower - fit, limits.upper - fit) if limits else ()
        residuals = self.sample.problem.outcome[block] - fit
        return self.weights(block) * density.kernel_weights(residuals, self.width, *room)

    def sensitivity(self, block: slice, weights: Array) -> Array:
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

    def sensitivity(block: slice) -> Array:
        return np.vstack([fit.sensitivity(block, fit.weights(block)) for fit in fits])

    def below(block: slice) -> Array:
        return np.array([share_below(y[block] - fit.fit(block), sample.rounding) for fit in fits])

    def loadings(slopes: Array) -> ByRows:
        def by_rows(block: slice) -> Array:
            tilts = (fit.coefficients[-len(slopes) :] @ slopes[:, block] for fit in fits)
            pairs = zip(fits, tilts, strict=True)
            return np.vstack(
                [fit.sensitivity(block, -fit.densities(block) * tilt) for fit, tilt in pairs]
            )

        return by_rows

    first_stage, controls = None, controlled.stage.controls
    if controls is not None:
        first_stage = controls.influence([loadings(s) for s in controlled.control_slopes()])
    quantiles = np.array([estimate.q for estimate in estimates])
    if clusters is None and controls is None and all(fit.rows is fits[0].rows for fit in fits):
        bread = np.vstack([fit.bread for fit in fits])
        meat = gram(sample.problem.whitened.rows, fits[0].weights(slice(None)) ** 2)
        return across_quantiles(quantiles, bread @ meat @ bread.T)
    return quantile_sandwich(quantiles, sensitivity, below, first_stage, len(y), clusters)


def sparsity_covariance(
    sample: CensoredSample, estimates: Sequence[QuantileEstimate], cov_type: str, alpha: float
) -> Array:
    """``"iid"`` takes one sparsity, at the regressors' means, and ``"nid"`` one a row.

    The first is Koenker and Bassett's formula, in which weights count rows. The second is
    Hendricks and Koenker's sandwich, in which they are sampling weights. The bandwidth suits tests
    of size `alpha`.
    """
    whitened, weights = sample.problem.whitened, sample.weights
    breads = []
    for estimate in estimates:
        sparsities = _sparsities(sample, estimate, alpha)
        if cov_type == "iid":
            inverse = np.linalg.pinv(gram(whitened.rows, weights), hermitian=True)
            breads.append(whitened.inverse @ inverse * np.average(sparsities, weights=weights))
        else:
            densities = 1 / np.where(sparsities > 0, sparsities, np.inf)
            jacobian = gram(whitened.rows, weights * densities)
            _require_density(jacobian, estimate.q)
            breads.append(whitened.inverse @ np.linalg.inv(jacobian))
    bread = np.vstack(breads)
    meat = gram(whitened.rows, weights if cov_type == "iid" else weights**2)
    return across_quantiles(np.array([each.q for each in estimates]), bread @ meat @ bread.T)


def _sparsities(sample: CensoredSample, estimate: QuantileEstimate, alpha: float) -> Array:
    """One for each row: zero where the two fits meet, and negative where they have crossed."""
    assert estimate.plane is not None
    problem, q, start = sample.problem, estimate.q, estimate.plane.coefficients
    half = density.quantile_bandwidth(int(np.count_nonzero(sample.weights)), q, alpha)
    low, high = (problem.solve(level, sample.weights, start) for level in (q - half, q + half))
    rises = (high.coefficients - low.coefficients) @ problem.regressors
    return np.where(np.abs(rises) > sample.rounding, rises, 0.0) / (2 * half)


def _require_density(jacobian: Array, q: float) -> None:
    if np.linalg.matrix_rank(jacobian, hermitian=True) < len(jacobian):
        raise CQRegError(
            f"cov_type='nid' has no density to use at q = {q:g}: the fits just above and below it "
            "meet in too many rows, as happens with a tied outcome or a rare dummy. Use "
            "cov_type='pairs_bootstrap'."
        )
