"""Sandwich covariances from each observation's influence, with clusters in one way or two.

Throughout cqreg `clusters` number the
rows from zero, as (n,), or as (n, 2) for two ways, such as firm and year. The covariance is then V₁
+ V₂ - V₁₂ (Cameron, Gelbach and Miller, 2011), where V₁₂ clusters on the cells of both ways, which
V₁ and V₂ each count.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.linalg import blas, block_diag

from cqreg._inference.estimates import square_root, standardised_deviations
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
    count = clusters.max() + 1
    sums = np.zeros((width, count))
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
    return np.where(np.abs(residuals) <= rounding, 0.5, residuals < 0)


def as_rows(matrix: Array) -> ByRows:
    return lambda block: matrix[:, block]


def ways(clusters: Positions) -> list[Positions]:
    """The cluster numbers in each way."""
    return [clusters] if clusters.ndim == 1 else list(np.ascontiguousarray(clusters.T))


def groupings(clusters: Positions) -> list[Positions]:
    """The way with more clusters, the other, and their cells; or the one way that decides."""
    if clusters.ndim == 1:
        return [clusters]
    finer, coarser = sorted(ways(clusters), key=lambda way: -way.max())
    labels, cells = np.unique(finer * (coarser.max() + 1) + coarser, return_inverse=True)
    nested = len(labels) == np.count_nonzero(np.bincount(finer))
    return [coarser] if nested else [finer, coarser, cells]


def cluster_counts(clusters: Positions) -> list[int]:
    return [int(np.count_nonzero(np.bincount(way))) for way in ways(clusters)]


def clustered(
    covariance: Callable[[Positions], Array], clusters: Positions, width: int | None = None
) -> Array:
    """The covariance for one way or two, from a function that knows only one."""
    parts = [covariance(grouping) for grouping in groupings(clusters)]
    return parts[0] if len(parts) == 1 else combined(parts, width or len(parts[0]))


def combined(parts: list[Array], width: int, *, replicated: bool = False) -> Array:
    """V₁ + V₂ - V₁₂, kept positive. `replicated` says that they are from draws, and so noisy.

    A quantile's `width` values have the covariance that they would have if fitted alone.
    """
    known = [np.nan_to_num(part) for part in parts]
    positive, changed = _positive(known, replicated)
    if changed and width < len(positive):
        quantiles = zip(*(_diagonal(part, width) for part in known), strict=True)
        own = (_positive(each, replicated)[0] for each in quantiles)
        change = block_diag(*map(_change, _diagonal(positive, width), own))
        positive = change @ positive @ change.T
    return np.where(np.isnan(np.sum(parts, axis=0)), np.nan, positive)


def combined_draws(draws: list[Array]) -> Array:
    """Deviations with the two-way covariance, from each grouping's draws: (reps, quantile, name).

    No weights on the rows can give it: the product of a weight for each way gives V₁ + V₂ + V₁₂,
    which for independent rows is three times too much. So the sum of the two ways' deviations is
    rescaled, first as a whole and then quantile by quantile.
    """
    (reps, *_, width), flat = draws[0].shape, [each.reshape(len(each), -1) for each in draws]
    failed, units = np.isnan(flat[0] + flat[1]), list(map(standardised_deviations, flat))
    target = combined([each.T @ each for each in units], width, replicated=True)
    summed = np.nan_to_num(standardised_deviations(flat[0] + flat[1]))
    summed = summed @ _change(summed.T @ summed, target).T
    found = _diagonal(summed.T @ summed, width)
    summed = summed @ block_diag(*map(_change, found, _diagonal(target, width))).T
    deviations = summed * np.sqrt(np.maximum(reps - failed.sum(axis=0) - 1, 0))
    failed |= np.isnan(np.diag(target))
    return np.where(failed, np.nan, deviations).reshape(draws[0].shape)


def _positive(parts: Sequence[Array], floored: bool) -> tuple[Array, bool]:
    """V₁ + V₂ - V₁₂ with the sign of any negative direction changed, and whether any was raised.

    Setting it to zero, as is usual, would claim that the direction is known exactly. If `floored`,
    no direction has less variance than in both one-way covariances: noise in the difference
    otherwise costs 95% intervals 3 points. Directions are orthogonal under V₁ + V₂ + V₁₂, so that
    the result does not depend on the regressors' units.
    """
    total = parts[0] + parts[1] - parts[2]
    root, inverse = square_root(parts[0] + parts[1] + parts[2])
    shares, axes = np.linalg.eigh(inverse @ total @ inverse.T)
    wanted, duals = np.abs(shares), axes.T @ inverse
    if floored:
        wanted = np.maximum(wanted, np.min([((duals @ v) * duals).sum(1) for v in parts[:2]], 0))
    raised = wanted - shares > 1e-8
    directions = root @ axes[:, raised]
    return total + (directions * (wanted - shares)[raised]) @ directions.T, bool(raised.any())


def _change(found: Array, wanted: Array) -> Array:
    """The linear map that takes one covariance to another."""
    return square_root(wanted)[0] @ square_root(found)[1]


def _diagonal(matrix: Array, width: int) -> list[Array]:
    return [matrix[k : k + width, k : k + width] for k in range(0, len(matrix), width)]
