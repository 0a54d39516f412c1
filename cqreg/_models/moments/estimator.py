"""Machado and Santos Silva's (2019) estimator, and its split-panel jackknife.

The model is y = a + xβ + (d + xγ)U, where a and d are absorbed effects, E U = 0 and E|U| = 1. So
the slopes at quantile τ are β + γ Q(τ), with Q the quantile function of U.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cqreg._errors import FEW_ROWS, Unidentified
from cqreg._inference.sandwich import outer_sum
from cqreg._models.shared.short_groups import Timeline
from cqreg._models.shared.within import LeastSquares
from cqreg._solvers.absorbed.factors import Factors
from cqreg._solvers.smoothing.density import quantile_bandwidth
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask, Positions

# Shares of the mean scale. Under the first a scale is rounding error. The second is the least by
# which the standard errors divide.
_ZERO_SCALE, _LEAST_SCALE = 1e-9, 0.2
# Residuals under this share of the outcome are rounding error.
_EXACT_FIT = 1e-13
# A half determines a slope if its variance there is at most this many times the whole sample's.
# Halving multiplies it by 2 for a regressor that varies freely, and by 16 for a trend.
_MOST_INFLATION = 50.0


@dataclass(frozen=True)
class Problem:
    """`regressors` is (k, nobs), and `quantiles` has the Q values of τ."""

    outcome: Array
    regressors: Array
    factors: Factors | None
    quantiles: Array

    def solve(self, weights: Array) -> Moments:
        if not weights.any():
            raise Unidentified(FEW_ROWS)
        regression = LeastSquares.of(self.regressors, weights, self.factors)
        outcome = self.outcome[regression.rows]
        location, residuals = regression.fit(outcome)
        sizes = np.abs(residuals)
        if sizes.max() <= _EXACT_FIT * np.abs(outcome).max():
            raise Unidentified(FEW_ROWS)
        scale, unexplained = regression.fit(sizes)
        scales = sizes - unexplained
        # As in Stata, a row keeps a negative scale. Leaving such rows out changes next to nothing.
        usable = np.abs(scales) > _ZERO_SCALE * (regression.weights @ sizes)
        errors = np.divide(residuals, scales, out=np.zeros(len(scales)), where=usable)
        count, levels = int(usable.sum()), self.quantiles
        widths = np.array([quantile_bandwidth(count, q) for q in levels])
        shares = np.array([levels - widths, levels, levels + widths])
        low, points, high = weighted.percentiles(errors[usable], shares, regression.weights[usable])
        sparsities = (high - low) / (2 * widths)
        return Moments(
            self, regression, location, scale, points, sparsities, residuals, scales, errors
        )


@dataclass(frozen=True)
class Moments:
    """The estimates under one set of weights.

    Attributes
    ----------
    location, scale : (k,) arrays
        β and γ.
    points, sparsities : (Q,) arrays
        Q(τ) and its derivative.
    residuals, scales, errors : (m,) arrays
        y - a - xβ, d + xγ and their ratio U, in the order of the regression's rows.
    """

    problem: Problem
    regression: LeastSquares
    location: Array
    scale: Array
    points: Array
    sparsities: Array
    residuals: Array
    scales: Array
    errors: Array

    @property
    def values(self) -> Array:
        """(Q + 2, k): the slopes at each quantile, β and γ; zero for a dependent column."""
        slopes = self.location + np.outer(self.points, self.scale)
        return np.vstack([slopes, self.location, self.scale])

    @property
    def variances(self) -> Array:
        """(k,): those of β with errors of unit variance; NaN where it is undetermined."""
        regression = self.regression
        return regression.determined((regression.inverse**2).sum(axis=1) / len(regression.rows))

    @cached_property
    def scale_errors(self) -> Array:
        """(m,): the residuals of the scale's regression, allowing for the error in the location."""
        signs = self.regression.weights @ np.sign(self.residuals)
        errors: Array = np.abs(self.residuals) - self.scales - signs * self.residuals
        return errors

    def quantile_scores(self, j: int) -> Array:
        """(m,): each row's influence on the j-th quantile of U, were U observed."""
        below = self.errors <= self.points[j]
        scores: Array = self.sparsities[j] * (self.regression.weights @ below - below)
        return scores

    def influences(self, clusters: Positions | None) -> tuple[Array, Array]:
        """The clusters' influences on β, γ and Q, (2k + Q, G), and the Jacobian of `values`.

        Sums over whole groups hold at any group size, as they contain the effects' errors.
        """
        regression, u, nobs = self.regression, self.residuals, len(self.problem.outcome)
        x, w, k = regression.basis, regression.weights, len(self.location)
        sums = regression.summing(clusters, nobs)
        location = sums(each * u for each in x)
        unexplained = np.abs(u) - self.scales
        scale = sums(each * unexplained for each in x) - (x * (w * np.sign(u))) @ x.T @ location
        # An error in the intercepts or effects moves U by itself over the scale.
        typical = self._typical_scales()
        shift, stretch = sums(each / typical for each in (u, self.scale_errors))
        tilts = x @ (w / np.maximum(self.scales, _LEAST_SCALE * (w @ self.scales)))
        if not regression.within:
            shift = stretch = np.zeros(len(shift))
        points = sums(map(self.quantile_scores, range(len(self.points))))
        points -= shift + tilts @ location + np.outer(self.points, stretch + tilts @ scale)

        count = len(self.points)
        on_slopes = np.vstack([np.c_[np.ones(count), self.points], np.eye(2)])
        on_points = np.kron(np.eye(count + 2, count), self.scale.reshape(k, 1))
        jacobian = np.hstack([np.kron(on_slopes, regression.inverse), on_points])
        return np.vstack([location, scale, points]), jacobian

    def _typical_scales(self) -> Array:
        """(m,): the mean scale of each row's group; infinite if the group is fitted exactly."""
        regression = self.regression
        if not regression.within:
            return np.ones(len(self.scales))
        runs, w = regression.within.panel.runs, regression.weights
        means = runs.sums(w * self.scales) / runs.sums(w)
        return np.repeat(np.where(means > _ZERO_SCALE * means.mean(), means, np.inf), runs.sizes)

    def fitted(self, j: int) -> tuple[Array, Array]:
        """Each row's j-th quantile, and the deviation of its error; in the sample's order."""
        order, point = np.argsort(self.regression.rows), self.points[j]
        fit = self.problem.outcome + (point * self.scales - self.residuals)[order]
        errors = self.residuals + point * self.scale_errors
        spread = np.sqrt(
            (self.regression.weights @ errors**2) / (self.regression.weights @ self.scales**2)
        )
        return fit, spread * np.abs(self.scales[order])

    def misfit(self, clusters: Positions | None) -> tuple[Array, Array]:
        """How far quantile regression's own moments would move the slopes, and its standard error.

        Both are (Q, k). The move is a Newton step, which is near zero if the model is right.
        """
        regression, nobs = self.regression, len(self.problem.outcome)
        x, shifts, errors = regression.inverse @ regression.basis, [], []
        summing = regression.summing(clusters, nobs)
        for j, point in enumerate(self.points):
            scores = self.scales * self.quantile_scores(j) - point * self.scale_errors
            scores -= self.residuals
            sums = summing(each * scores for each in x)
            shifts.append(sums.sum(axis=1))
            errors.append(sums.std(axis=1) * np.sqrt(sums.shape[1]))
        return np.array(shifts), np.array(errors)


@dataclass(frozen=True)
class Part:
    """The estimates from some `rows`, and their (k,) `shares` in the corrected coefficients."""

    rows: Mask
    shares: Array
    moments: Moments
    alternate: bool = False


def split_panel(whole: Part, weights: Array, timeline: Timeline) -> list[Part]:
    """The jackknife (Tθ - h × the mean of the halves' θ)/(T - h), for halves of h = ⌈T/2⌉ rows.

    The halves are each group's earliest and latest rows. A coefficient that one of those leaves
    open, such as that of a policy begun late, takes halves of alternate rows instead. These miss
    the bias due to serial correlation. One that they too leave open stays uncorrected.
    """
    problem, places = whole.moments.problem, timeline.places()
    assert problem.factors is not None
    groups = problem.factors.codes[0]
    sizes, bias = timeline.sizes[groups], _relative_bias(groups, weights)
    early, late = 2 * places < sizes, 2 * places >= sizes - 1
    parts, pending = [], np.ones(len(whole.shares), bool)
    for alternate in (False, True):
        halves = (places % 2 == 0, places % 2 == 1) if alternate else (early, late)
        if not pending.any():
            break
        try:
            fits = [problem.solve(weights * rows) for rows in halves]
        except Unidentified:
            continue
        limit = _MOST_INFLATION * whole.moments.variances
        found = pending & (fits[0].variances <= limit) & (fits[1].variances <= limit)
        if found.any():
            larger = np.mean([_relative_bias(groups, weights * rows) for rows in halves])
            shares = found * -bias / (larger - bias) / 2
            parts += [Part(halves[j], shares, fits[j], alternate) for j in (0, 1)]
            pending &= ~found
    return [Part(whole.rows, whole.shares - sum(p.shares for p in parts), whole.moments), *parts]


def _relative_bias(groups: Positions, weights: Array) -> float:
    """The mean of 1/T over the groups, each counted by its weight in a within regression."""
    sizes = np.maximum(np.bincount(groups, weights > 0), 1)
    counts = np.bincount(groups, weights) * (1 - 1 / sizes)
    return float(counts @ (1 / sizes) / counts.sum())


def covariance(parts: Sequence[Part], clusters: Positions | None) -> Array:
    """That of the parts' `values` summed with their shares, and flattened."""
    influences = []
    for part in parts:
        sums, jacobian = part.moments.influences(clusters)
        shares = np.tile(part.shares, len(part.moments.points) + 2)
        influences.append((shares[:, None] * jacobian, sums))
    count = influences[0][1].shape[1]

    def total(block: slice) -> Array:
        return np.asarray(sum(jacobian @ sums[:, block] for jacobian, sums in influences))

    return np.asarray(outer_sum(total, count, None) * count / (count - 1))


@dataclass(frozen=True)
class Replicator:
    """Maps row weights to some `places` of the corrected values. It keeps the halves and shares."""

    problem: Problem
    parts: tuple[tuple[Mask, Array], ...]
    places: Positions

    def __call__(self, weights: Array) -> Array:
        total = np.zeros((len(self.problem.quantiles) + 2, len(self.problem.regressors)))
        for rows, shares in self.parts:
            moments = self.problem.solve(weights * rows)
            values = moments.regression.determined(moments.values)
            total += np.where(shares != 0, shares * values, 0.0)
        return total.take(self.places)
