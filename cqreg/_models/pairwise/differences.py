"""Least squares on the differences of rows whose controls are close."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cqreg._errors import FEW_ROWS, Unidentified
from cqreg._solvers.smoothing.neighbours import PairKernel
from cqreg._solvers.whitening import Whitened
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask

NO_VARIATION = "not identified: the regressors do not vary among rows with the same control"


@dataclass(frozen=True)
class Smoothing:
    """The constants of the local fits, as in `LocalRegression.on`."""

    bandwidth: float
    neighbours: float
    degree: int

    def widened(self, multiple: float) -> Smoothing:
        return Smoothing(self.bandwidth * multiple, self.neighbours * multiple, self.degree)


@dataclass(frozen=True)
class Matching:
    """A pair's kernel has the half-width `bandwidth` sd(control) N^-0.3, for N rows used."""

    bandwidth: float
    kernel: str


@dataclass(frozen=True)
class Pairs:
    """The rows `used`, with weights t, and regressors x that are centred and whitened.

    With Δ for row i less row j, `differenced` is a_i = Σ_j K t_i t_j Δx, and `bread` takes a sum in
    x to coefficients in the data's units: it is the inverse of S = Σ_{i<j} K t_i t_j Δx Δx'. It is
    NaN for a regressor that depends on the others among these rows, and `null` has the combinations
    of regressors that are constant there.

    With instruments, `x` has the regressors' fits on them, by the same regression on pairs.

    With u rows used, `weights` is (u,), `x` and `differenced` are (rank, u), and `null` is (r, k).
    """

    kernel: PairKernel
    used: Mask
    weights: Array
    x: Array
    differenced: Array
    bread: Array
    null: Array

    @classmethod
    def of(
        cls,
        regressors: Array,
        controls: Array,
        weights: Array,
        matching: Matching,
        instruments: Array | None = None,
    ) -> Pairs:
        used = weights > 0
        count, t, controls = np.count_nonzero(used), weights[used], controls[:, used]
        if count <= len(regressors) + 1:
            raise Unidentified(FEW_ROWS)
        spreads = np.array([weighted.deviation(control, t) for control in controls])
        whitened, factor = Whitened.of(np.vstack([np.ones(count), regressors[:, used]]), t)
        x = whitened.rows[1:]
        if not len(x) or not spreads.all():
            raise Unidentified(NO_VARIATION)
        kernel = PairKernel(controls, matching.bandwidth * spreads * count**-0.3, matching.kernel)
        z = x
        if instruments is not None:
            z = Whitened.of(np.vstack([np.ones(count), instruments[:, used]]), t)[0].rows[1:]
        sums = kernel.sums(np.vstack([t, t * z]))
        differenced = t * (z * sums[0] - sums[1:])
        if instruments is not None:
            slopes = np.linalg.lstsq(differenced @ z.T, differenced @ x.T, rcond=1e-10)[0].T
            x, differenced = slopes @ z, slopes @ differenced
        products = differenced @ x.T
        if np.abs(np.linalg.eigvalsh(products)).min() < 1e-10 * abs(t @ sums[0]):
            raise Unidentified(NO_VARIATION)
        bread = np.full((len(regressors), len(x)), np.nan)
        bread[factor.kept[1:]] = whitened.inverse[1:, 1:] @ np.linalg.inv(products)
        return cls(kernel, used, t, x, differenced, bread, factor.null[:, 1:])

    def regress(self, outcome: Array) -> Array:
        values = outcome[self.used]
        coefficients: Array = self.bread @ (self.differenced @ (values - values.mean()))
        return coefficients

    def spread(self, sums: Array) -> Array:
        """Per-row sums in x as effects on the coefficients, for all rows of the sample."""
        effects = np.zeros((len(self.bread), len(self.used)))
        effects[:, self.used] = self.bread @ sums
        return effects

    def residual_sums(self, residuals: Array, derivative: int | None = None) -> Array:
        """Σ_j K t_i t_j Δx Δe for each row, or its derivative in one of the row's controls."""
        e, t, x = residuals[self.used], self.weights, self.x
        e = e - e.mean()
        total, of_e, *rest = self.kernel.sums(t * np.vstack([e**0, e, x, x * e]), derivative)
        of_x, of_xe = np.split(np.array(rest), 2)
        return self.spread(t * (x * (e * total - of_e) - e * of_x + of_xe))

    def level_sums(self, values: Array) -> Array:
        """Σ_j K t_i t_j Δx v_j for each row."""
        v = self.weights * values[self.used]
        sums = self.kernel.sums(np.vstack([v, v * self.x]))
        return self.spread(self.weights * (self.x * sums[0] - sums[1:]))


def robust_spread(residuals: Array, weights: Array) -> float:
    """The median absolute residual, scaled to be a normal distribution's deviation."""
    return 1.4826 * weighted.percentile(np.abs(residuals), 0.5, weights)


def smooth_step(height: Array) -> Array:
    """A weight that rises smoothly from 0 to 1: a hard cut would select on the fits' noise."""
    height = np.clip(height, 0.0, 1.0)
    weight: Array = (3 * height**2 - 2 * height**3) * (height > 1e-6)
    return weight


def density_width(spread: float, n: int) -> float:
    return float(2 * spread * n**-0.2)


def pooled_density(residuals: Array, weights: Array, width: float) -> float:
    """The Epanechnikov density at zero, leaving out the rows that local fits pass through."""
    weights = weights * (np.abs(residuals) > 1e-8 * width)
    heights = 0.75 * np.maximum(1 - (residuals / (width or 1.0)) ** 2, 0.0)
    if not width or not heights @ weights > 0:
        return np.nan
    return weighted.mean(heights, weights) / width
