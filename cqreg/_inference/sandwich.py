"""Sandwich covariances, from each observation's influence on the estimates."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import blas

from cqreg._inference.two_way import clustered
from cqreg._support.arrays import Array, Positions, blocks
from cqreg.first_stage._base import ByRows

_NUMBERS_A_ROW = 256


def outer_sum(influence: ByRows | Array, n: int, clusters: Positions | None) -> Array:
    """The sum of squares and products over rows, or over clusters with the factor G/(G - 1)."""
    part = influence if callable(influence) else lambda block: influence[:, block]
    width = len(part(slice(0, 1)))
    if not width:
        return np.zeros((0, 0))
    if clusters is None:
        # With many quantiles the sum outgrows the cache, and each pass over it must be worth while.
        total = np.zeros((width, width), order="F")
        for values in map(part, blocks(n, min(4 * width + 50, _NUMBERS_A_ROW))):
            total = blas.dsyrk(1.0, values.T, 1.0, total, trans=1, overwrite_c=1)
        total += np.triu(total, 1).T
        return total.T
    if clusters.ndim > 1:
        return clustered(partial(outer_sum, influence, n), clusters)
    sums = np.zeros((width, count := clusters.max() + 1))
    for block in blocks(n, 4 * width + 50):
        for by_cluster, values in zip(sums, part(block), strict=True):
            np.add.at(by_cluster, clusters[block], values)
    products: Array = sums @ sums.T * count / (count - 1)
    return products


def quantile_sandwich(
    quantiles: Array,
    sensitivity: ByRows,
    below: ByRows,
    first_stage: ByRows | None,
    n: int,
    clusters: Positions | None,
) -> Array:
    """The (Qk, Qk) sandwich covariance from the influence function J⁻¹xᵢwᵢ(q - 1{uᵢ < 0}).

    For a block of rows, `sensitivity` gives J⁻¹xᵢwᵢ as (Qk, rows), `below` gives 1{uᵢ < 0} as
    (Q, rows), and `first_stage` the influence that an estimated control adds. Without clusters, the
    signs' known covariance replaces their products, and they are uncorrelated with the first stage.
    """
    if clusters is None:
        own = across_quantiles(quantiles, outer_sum(sensitivity, n, None))
        return np.add(own, outer_sum(first_stage, n, None), out=own) if first_stage else own
    size = len(sensitivity(slice(0, 1))) // len(quantiles)
    levels = np.repeat(quantiles, size)

    def influence(block: slice) -> Array:
        own: Array = sensitivity(block) * (levels[:, None] - np.repeat(below(block), size, axis=0))
        return own + first_stage(block) if first_stage else own

    return outer_sum(influence, n, clusters)


def across_quantiles(quantiles: Array, products: Array) -> Array:
    """Multiply block (j, k) of an (mp, mp) matrix by min(q_j, q_k) - q_j q_k, in place."""
    m, signs = (
        len(quantiles),
        np.minimum.outer(quantiles, quantiles) - np.outer(quantiles, quantiles),
    )
    by_block = products.reshape(m, -1, m, len(products) // m)
    by_block *= signs[:, None, :, None]
    return by_block.reshape(products.shape)


def share_below(residuals: Array, rounding: float) -> Array:
    share: Array = np.where(np.abs(residuals) <= rounding, 0.5, residuals < 0)
    return share


def as_rows(matrix: Array) -> ByRows:
    return lambda block: matrix[:, block]
