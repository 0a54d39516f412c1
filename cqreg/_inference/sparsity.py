"""Covariances of plain quantile regression from the fits just above and below each quantile.

The distance between those fits, over that between their quantiles, estimates the sparsity: the
inverse of the outcome's density (Koenker 2005, section 3.4).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cqreg._errors import CQRegError
from cqreg._models.shared.censored import CensoredSample, QuantileEstimate
from cqreg._solvers.smoothing import density
from cqreg._solvers.whitening import gram
from cqreg._support.arrays import Array

COV_TYPES = ("iid", "nid")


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
    levels = np.repeat([estimate.q for estimate in estimates], len(meat))
    signs = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    covariance: Array = signs * (bread @ meat @ bread.T)
    return covariance


def _sparsities(sample: CensoredSample, estimate: QuantileEstimate, alpha: float) -> Array:
    """One for each row: zero where the two fits meet, and negative where they have crossed."""
    assert estimate.plane is not None
    problem, q, start = sample.problem, estimate.q, estimate.plane.coefficients
    half = density.quantile_bandwidth(int(np.count_nonzero(sample.weights)), q, alpha)
    low, high = (problem.solve(level, sample.weights, start) for level in (q - half, q + half))
    rises = (high.coefficients - low.coefficients) @ problem.regressors
    sparsities: Array = np.where(np.abs(rises) > sample.rounding, rises, 0.0) / (2 * half)
    return sparsities


def _require_density(jacobian: Array, q: float) -> None:
    if np.linalg.matrix_rank(jacobian, hermitian=True) < len(jacobian):
        raise CQRegError(
            f"cov_type='nid' has no density to use at q = {q:g}: the fits just above and below it "
            "meet in too many rows, as happens with a tied outcome or a rare dummy. Use "
            "cov_type='pairs_bootstrap'."
        )
