"""Inference with absorbed effects: analytic errors, the bias from short groups, and its removal.

The split-panel jackknife removes the bias of order 1/T. Half of each group has twice that bias. So
the corrected estimate is a sum of parts: twice the whole sample's, less the mean of its halves'.
Draws and influences are the same sum.

The size of the bias is estimated from the sample at hand. Let the error
be (d + xγ)U, with Q the quantile function of U. A group's fit at τ tilts until two neighbouring
rows of its T swap ranks, so the slopes tend to β + γ E(U | those two rows tie). To first order in
1/T that leaves a bias of -γ τ(1 - τ) Q''(τ)/(2T): none at all if γ is zero, and none at the median
of a symmetric U. Serial correlation moves part of U into the effects, which adds a bias in
proportion to γ Q(τ).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cqreg._design.absorbed import Absorbed
from cqreg._models.quantile.absorbed.estimator import (
    AbsorbedEstimator,
    AbsorbedSample,
    PlaneWithEffects,
)
from cqreg._models.quantile.refit import FullRefit
from cqreg._models.shared.censored import QuantileEstimate
from cqreg._models.shared.short_groups import ShortGroups, Timeline
from cqreg._models.shared.within import LeastSquares
from cqreg._solvers.absorbed.elimination import Within
from cqreg._solvers.absorbed.factors import Runs
from cqreg._solvers.smoothing import density
from cqreg._support.arrays import Array, Mask, Positions, blocks
from cqreg.first_stage._controls import ControlledDesign

# The share of the mean density that a row keeps, however far it lies from the fit.
_LEAST_DENSITY = 1e-9
# A flat kernel alone may reach none of the rows that decide a rare dummy.
_NORMAL_SHARE = 0.2
# Fitted to simulations: Q'' over the second difference of Q across three quarters of the thinner
# side; the factor of the bias from serial correlation; and the share of that a jackknife leaves.
_CURVATURE, _SERIAL, _SERIAL_LEFT = 0.75, 0.7, 0.55
_ROWS_FOR_SHAPE = 50_000
# Below the first of these ratios to a rough standard error a bias is surely small, and above the
# second surely large. Between them it is worth computing the fit's own errors.
_SURELY_SMALL, _SURELY_LARGE = 0.25, 3.0


@dataclass(frozen=True)
class Part:
    """The estimates from some `rows`, which enter the result `share` times."""

    share: float
    rows: Mask
    controlled: ControlledDesign
    estimator: AbsorbedEstimator
    estimates: Sequence[QuantileEstimate]

    @property
    def params(self) -> Array:
        lacking = np.full(len(self.controlled.names), np.nan)
        return np.array([e.plane.coefficients if e.plane else lacking for e in self.estimates])


def _halves(groups: Runs) -> Iterator[Mask]:
    """Each group's earlier and later rows. The middle row of an odd group goes each way in turn."""
    sizes, place = groups.sizes, np.empty(len(groups.rows))
    place[groups.rows] = np.arange(len(place)) - np.repeat(
        groups.starts[:-1] + (sizes - 1) / 2, sizes
    )
    for earlier in (place < 0, place <= 0) if (sizes % 2).any() else (place < 0,):
        yield from (earlier, ~earlier)


def jackknife(whole: Part) -> list[Part]:
    controlled, estimator = whole.controlled.prepared(), whole.estimator
    weights, quantiles = controlled.design.weights, np.array([e.q for e in whole.estimates])
    parts, halves = [replace(whole, share=2.0)], list(_halves(estimator.sample.factors.groups))
    for rows in halves:
        stage = controlled.reweighted(weights * rows)
        own = estimator.at(stage)
        share = -float(weights @ rows / weights.sum()) / (len(halves) / 2)
        parts.append(
            Part(share, rows, replace(controlled, stage=stage), own, own.estimate(quantiles))
        )
    return parts


@dataclass(frozen=True)
class Replicator:
    """Maps row weights to the sum of the parts' coefficients."""

    parts: tuple[tuple[float, Mask, Callable[[Array], Array]], ...]

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Replicator:
        def refit(part: Part) -> FullRefit:
            return FullRefit.of(
                part.controlled, part.estimator.sample, part.estimator, part.estimates
            )

        return cls(tuple((part.share, part.rows, refit(part)) for part in parts))

    def __call__(self, weights: Array) -> Array:
        draws = [share * refit(weights * rows) for share, rows, refit in self.parts]
        return np.asarray(np.sum(draws, axis=0))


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


def errors_by_group(whole: Part, k: int) -> Array:
    """The standard errors at the part's k-th quantile, as if the controls were known."""
    controlled = replace(whole.controlled, stage=replace(whole.controlled.stage, controls=None))
    alone = replace(whole, share=1.0, controlled=controlled, estimates=[whole.estimates[k]])
    groups = whole.estimator.sample.factors.codes[0]
    return np.asarray(np.sqrt(np.diag(absorbed_covariance([alone], groups))))


@dataclass(frozen=True)
class Bias:
    """`errors` are draws of U. `rough` has standard errors for each unit of √(τ(1 - τ)) Q'(τ)."""

    whole: Part
    groups: ShortGroups
    errors: Array
    rough: Array

    @classmethod
    def of(cls, absorbed: Absorbed, whole: Part) -> Bias:
        sample = whole.estimator.sample
        outcome = sample.problem.outcome
        regression = LeastSquares.of(sample.problem.regressors, sample.weights, absorbed.factors)
        residuals, weights = regression.fit(outcome[regression.rows])[1], regression.weights
        groups = ShortGroups.of(absorbed, Timeline.of(absorbed, outcome), regression, residuals)
        # A row's own fitted scale would hide the tails of U, and the mean scale lengthen them.
        some = slice(None, None, 1 + 2 * (len(residuals) // (2 * _ROWS_FOR_SHAPE)))
        mean = weights @ np.abs(residuals) or 1.0
        errors = 2 * residuals[some] / (np.maximum(groups.scales[some], 0) + mean)
        rough = mean * np.linalg.norm(regression.inverse, axis=1) * np.linalg.norm(weights)
        return cls(whole, groups, errors, rough)

    def in_errors(self, k: int, *, corrected: bool) -> Array:
        """Each slope's bias at the k-th quantile, over the uncorrected slope's standard error."""
        q = self.whole.estimates[k].q
        step, variance = 0.75 * min(q, 1 - q), 1 / self.groups.effective_size
        low, middle, high = np.quantile(self.errors, [q - step, q, q + step])
        curvature = _CURVATURE * abs(low - 2 * middle + high) / step**2
        serial = _SERIAL * abs(middle) * max(variance - 1 / self.groups.size, 0.0) / (1 - variance)
        own = q * (1 - q) * curvature / (2 * self.groups.size)
        bias = np.abs(self.groups.scale) * (_SERIAL_LEFT * serial if corrected else own + serial)
        rough = self.rough * np.sqrt(q * (1 - q)) * (high - low) / (2 * step)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.nan_to_num(bias / rough)
            if _SURELY_SMALL < ratios.max() < _SURELY_LARGE:
                ratios = np.nan_to_num(bias / errors_by_group(self.whole, k))
        return np.asarray(ratios)
