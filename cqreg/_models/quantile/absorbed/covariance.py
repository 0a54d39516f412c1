"""Analytic errors with absorbed effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cqreg._models.quantile.absorbed.jackknife import Part
from cqreg._models.quantile.absorbed.sample import AbsorbedSample, PlaneWithEffects
from cqreg._models.shared.censored import QuantileEstimate
from cqreg._solvers.absorbed.within import Within
from cqreg._solvers.smoothing import density
from cqreg._support.arrays import Array, Positions, blocks

# The share of the mean density that a row keeps, however far it lies from the fit.
_LEAST_DENSITY = 1e-9
# A flat kernel alone may reach none of the rows that decide a rare dummy.
_NORMAL_SHARE = 0.2


def absorbed_covariance(parts: Sequence[Part], clusters: Positions | None) -> Array:
    """The covariance across the parts' quantiles, all of which are identified."""
    total = sum(part.share * _influences(part, clusters) for part in parts)
    count = np.shape(total)[1]
    covariance: Array = total @ np.transpose(total) * count / (count - 1)
    return covariance


def _influences(part: Part, clusters: Positions | None) -> Array:
    """Each cluster's part in the error of each coefficient at each quantile."""
    controlled, sample = part.controlled, part.estimator.sample
    slopes = controlled.prepared().control_slopes() if controlled.stage.controls else []
    groups, parts = sample.factors.codes[0], []
    nested = clusters is not None and sample.factors.is_nested_in(clusters)
    for estimate in part.estimates:
        plane, rows = estimate.plane, estimate.fitted_rows
        assert isinstance(plane, PlaneWithEffects)
        assert rows is not None
        # With the densities as weights, the Jacobian of whitened slopes is their sum.
        densities = _densities(sample, estimate)
        within = Within.of(sample.factors, sample.problem.regressors, densities)
        sensitivity = within.panel.scatter(within.original(within.rows) / densities.sum())
        del within
        # The dual solution, unlike residuals' signs, balances within each level.
        centred = sensitivity if nested else _centred(sensitivity, groups, sample.weights * rows)
        influence = centred * plane.solved.scores
        if controls := controlled.stage.controls:
            tilts = (-densities * (plane.coefficients[-len(each) :] @ each) for each in slopes)
            loadings = [
                lambda block, t=tilt, x=sensitivity: x[:, block] * t[block] for tilt in tilts
            ]
            first_stage = controls.influence(loadings)
            for block in blocks(len(rows), 4 * len(sensitivity) + 50):
                influence[:, block] += first_stage(block)
        parts += [term if clusters is None else np.bincount(clusters, term) for term in influence]
    return np.array(parts)


def _centred(sensitivity: Array, groups: Positions, weights: Array) -> Array:
    """Scores sum to zero in a group, so its rows are not independent. This makes up for that.

    The squares of these times the scores add up to the variance of the group's sum, were its
    scores dealt out to its rows at random.
    """
    counts, totals = np.bincount(groups, weights > 0), np.bincount(groups, weights) + 1e-300
    means = np.array([np.bincount(groups, weights * each) / totals for each in sensitivity])
    centred: Array = sensitivity - means[:, groups]
    centred *= np.sqrt(counts / np.maximum(counts - 1, 1))[groups]
    return centred


def _densities(sample: AbsorbedSample, estimate: QuantileEstimate) -> Array:
    """Each fitted row's weight times its part in the density of the residuals at zero."""
    assert estimate.plane is not None
    assert estimate.fitted_rows is not None
    rows, densities = np.flatnonzero(estimate.fitted_rows), np.zeros(len(sample.weights))
    fit, limits = estimate.plane.values(sample.problem.regressors)[rows], sample.limits[rows]
    residuals = sample.problem.outcome[rows] - fit
    width = density.bandwidth(residuals, estimate.q) or sample.rounding
    room = (limits.lower - fit, limits.upper - fit) if limits else ()
    kernel = _NORMAL_SHARE * density.kernel_weights(residuals, width, *room)
    kernel += (1 - _NORMAL_SHARE) * _flat_kernel(residuals, width, *room)
    densities[rows] = sample.weights[rows] * (kernel + _LEAST_DENSITY * kernel.mean())
    return densities


def _flat_kernel(
    residuals: Array, width: float, lowest: Array | float = -np.inf, highest: Array | float = np.inf
) -> Array:
    """As `density.kernel_weights`, but the same for all rows within `width` of the fit.

    The fit passes through a row of each group. Demeaning within groups cancels what that row adds
    to the density only if the kernel is flat: a normal one understates errors by up to a sixth.
    """
    low, high = np.maximum(lowest, -width), np.minimum(highest, width)
    weights: Array = ((residuals > low) & (residuals < high)) / np.maximum(high - low, width / 2)
    return weights


def effect_errors(sample: AbsorbedSample, estimate: QuantileEstimate) -> Array:
    """Each effect's standard error given all else: that of a quantile of its level's rows.

    No level has rows enough for a density of its own, so all share one.
    """
    assert estimate.plane is not None
    assert estimate.fitted_rows is not None
    q, rows, factors = estimate.q, estimate.fitted_rows, sample.factors
    residuals = sample.problem.outcome - estimate.plane.values(sample.problem.regressors)
    # The rows that the fit passes through say nothing of the density.
    free = rows & (np.abs(residuals) > sample.rounding)
    if np.count_nonzero(free) < 2:
        return np.full(factors.n_levels, np.nan)
    height = _densities(sample, replace(estimate, fitted_rows=free)).sum() / (sample.weights @ free)
    totals, squares = (factors.sums(rows * sample.weights**power) for power in (1, 2))
    inverse_count = np.divide(squares, totals**2, out=np.ones(len(totals)), where=totals > 0)
    errors: Array = np.sqrt(q * (1 - q) * inverse_count) / height
    return np.where(sample.wholly_censored, np.nan, errors) if sample.limits else errors
