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
from scipy.special import ndtri

from cqreg._design.absorbed import Absorbed
from cqreg._models.quantile.absorbed.covariance import absorbed_covariance
from cqreg._models.quantile.absorbed.jackknife import Part
from cqreg._models.shared.least_squares import LeastSquares
from cqreg._models.shared.short_groups import Timeline, shrinkage
from cqreg._support.arrays import Array

# Fitted to simulations: Q'' over the second difference of Q across three quarters of the thinner
# side; the factor of the bias from serial correlation; and the share of that a jackknife leaves.
_CURVATURE, _SERIAL, _SERIAL_LEFT = 0.75, 0.7, 0.55
_ROWS_FOR_SHAPE = 50_000
# Below the first of these ratios to a rough standard error a bias is surely small, and above the
# second surely large. Between them it is worth computing the fit's own errors.
_SURELY_SMALL, _SURELY_LARGE = 0.25, 3.0
# The chance that some regressor seems to change the spread when none does.
_LEVEL = 0.1


def errors_by_group(whole: Part, k: int) -> Array:
    """The standard errors at the part's k-th quantile, as if the controls were known."""
    controlled = replace(whole.controlled, stage=replace(whole.controlled.stage, controls=None))
    alone = replace(whole, share=1.0, controlled=controlled, estimates=[whole.estimates[k]])
    groups = whole.estimator.sample.factors.codes[0]
    return np.sqrt(np.diag(absorbed_covariance([alone], groups)))


@dataclass(frozen=True)
class Bias:
    """`scale` is γ, with zero where the sample cannot tell it from zero. `errors` are draws of U.

    `rough` has the slopes' standard errors for each unit of √(τ(1 - τ)) Q'(τ).
    """

    whole: Part
    size: float
    effective_size: float
    scale: Array
    errors: Array
    rough: Array

    @classmethod
    def of(cls, absorbed: Absorbed, whole: Part) -> Bias:
        sample, factors = whole.estimator.sample, absorbed.factors
        outcome, size = sample.problem.outcome, float(factors.groups.sizes.mean())
        regression = LeastSquares.of(sample.problem.regressors, sample.weights, factors)
        residuals, weights = regression.fit(outcome[regression.rows])[1], regression.weights
        scale, unexplained = regression.fit(np.abs(residuals))
        moments = (each * unexplained for each in regression.basis)
        sums = regression.inverse @ regression.sums(moments, factors.codes[0], len(outcome))
        critical = -ndtri(_LEVEL / 2 / len(scale))
        scale *= (np.abs(scale) > critical * np.linalg.norm(sums, axis=1)) / shrinkage(size)

        # A row's own fitted scale would hide the tails of U, and the mean scale lengthen them.
        some = slice(None, None, 1 + 2 * (len(residuals) // (2 * _ROWS_FOR_SHAPE)))
        mean = weights @ np.abs(residuals) or 1.0
        scales = (np.maximum(np.abs(residuals[some]) - unexplained[some], 0) + mean) / 2
        rough = mean * np.linalg.norm(regression.inverse, axis=1) * np.linalg.norm(weights)
        effective = Timeline.of(absorbed, outcome).effective_size(regression, residuals)
        return cls(whole, size, effective, scale, residuals[some] / scales, rough)

    def in_errors(self, k: int, *, corrected: bool) -> Array:
        """Each slope's bias at the k-th quantile, over the uncorrected slope's standard error."""
        q = self.whole.estimates[k].q
        step, variance = 0.75 * min(q, 1 - q), 1 / self.effective_size
        low, middle, high = np.quantile(self.errors, [q - step, q, q + step])
        curvature = _CURVATURE * abs(low - 2 * middle + high) / step**2
        serial = _SERIAL * abs(middle) * max(variance - 1 / self.size, 0.0) / (1 - variance)
        own = q * (1 - q) * curvature / (2 * self.size)
        bias = np.abs(self.scale) * (_SERIAL_LEFT * serial if corrected else own + serial)
        rough = self.rough * np.sqrt(q * (1 - q)) * (high - low) / (2 * step)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.nan_to_num(bias / rough)
            if _SURELY_SMALL < ratios.max() < _SURELY_LARGE:
                ratios = np.nan_to_num(bias / errors_by_group(self.whole, k))
        return np.asarray(ratios)
