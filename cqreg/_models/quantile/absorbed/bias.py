"""How far short groups bias an absorbed fit's slopes, estimated from the sample at hand.

Let the error be (d + xγ)U, with Q the quantile function of U. A group's fit at τ tilts until two
neighbouring rows of its T swap ranks, so the slopes tend to β + γ E(U | those two rows tie). To
first order in 1/T that leaves a bias of -γ τ(1 - τ) Q''(τ)/(2T): none at all if γ is zero, and
none at the median of a symmetric U. Serial correlation moves part of U into the effects, which adds
a bias in proportion to γ Q(τ).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cqreg._design.absorbed import Absorbed
from cqreg._models.quantile.absorbed.covariance import absorbed_covariance
from cqreg._models.quantile.absorbed.jackknife import Part
from cqreg._models.shared.least_squares import LeastSquares
from cqreg._models.shared.short_groups import ShortGroups, Timeline
from cqreg._support.arrays import Array

# Fitted to simulations: Q'' over the second difference of Q across three quarters of the thinner
# side; the factor of the bias from serial correlation; and the share of that a jackknife leaves.
_CURVATURE, _SERIAL, _SERIAL_LEFT = 0.75, 0.7, 0.55
_ROWS_FOR_SHAPE = 50_000
# Below the first of these ratios to a rough standard error a bias is surely small, and above the
# second surely large. Between them it is worth computing the fit's own errors.
_SURELY_SMALL, _SURELY_LARGE = 0.25, 3.0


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
