"""Sandwich covariances, from each observation's influence on the estimates."""

from __future__ import annotations

from functools import partial

import numpy as np

from cqreg._inference.two_way import clustered
from cqreg._support.arrays import Array, Positions, blocks
from cqreg.first_stage._base import ByRows


def outer_sum(influence: ByRows | Array, n: int, clusters: Positions | None) -> Array:
    """The sum of squares and products over rows, or over clusters with the factor G/(G - 1)."""
    part = influence if callable(influence) else lambda block: influence[:, block]
    width = len(part(slice(0, 1)))
    if clusters is None:
        total = np.zeros((width, width))
        for values in map(part, blocks(n, 4 * width + 50)):
            total += values @ values.T
        return total
    if clusters.ndim > 1:
        return clustered(partial(outer_sum, influence, n), clusters)
    sums = np.zeros((width, count := clusters.max() + 1))
    for block in blocks(n, 4 * width + 50):
        for line, values in zip(sums, part(block), strict=True):
            np.add.at(line, clusters[block], values)
    products: Array = sums @ sums.T * count / (count - 1)
    return products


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


def as_rows(matrix: Array) -> ByRows:
    return lambda block: matrix[:, block]
