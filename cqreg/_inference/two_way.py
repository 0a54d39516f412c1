"""Clusters in two ways at once, such as by firm and by year.

Throughout cqreg `clusters` number the rows from zero, as (nobs,), or as (nobs, 2) for two ways. The
covariance is then V₁ + V₂ - V₁₂ (Cameron, Gelbach and Miller, 2011), where V₁₂ clusters on the
cells of both ways, which V₁ and V₂ each count.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag

from cqreg._inference.estimates import square_root, standardised_deviations
from cqreg._support.arrays import Array, Positions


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
    change: Array = square_root(wanted)[0] @ square_root(found)[1]
    return change


def _diagonal(matrix: Array, width: int) -> list[Array]:
    return [matrix[k : k + width, k : k + width] for k in range(0, len(matrix), width)]
