"""Each row's influence on the estimates, and the score test of a value of ρ.

With f the density of the residuals at zero, J = Σ f x x′, and eᵢ row i's influence on the probit:

    p̃  = p - x′J⁻¹ Σ f x p                                      the propensity, net of x
    uᵢ = Σ_q [ wᵢp̃ᵢψᵢ - (Σ w p̃ G_k z)′eᵢ ]                      on M, at a given ρ
    aᵢ = uᵢ / Σ_q Σ w p̃ G_ρ                                     on the estimate of ρ
    gᵢ = J⁻¹ [ (Σ w G_k x z′)eᵢ + (Σ w G_ρ x)aᵢ - wᵢxᵢψᵢ ]       on β(q)

G_k and G_ρ are the derivatives of the level, and ψᵢ is zero in a row that is not selected.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cqreg._inference.sandwich import outer_sum
from cqreg._models.copula.estimator import Copula, Estimator, Fits, Kept
from cqreg._solvers.estimable import aliased_places
from cqreg._solvers.likelihood.binary import row_terms
from cqreg._solvers.likelihood.newton import invert
from cqreg._solvers.smoothing.density import kernel_weights, normal_density
from cqreg._solvers.whitening import gram
from cqreg._support import weighted
from cqreg._support.arrays import Array, Positions

# What a row on the fit counts for, as a share of the average density.
_ON_FIT = 0.1


@dataclass(frozen=True)
class Score:
    """M at some ρ, its `influence` u (n,), and the `net` propensities w p̃ (deciles, m)."""

    moment: float
    influence: Array
    net: Array

    def statistic(self, clusters: Positions | None) -> float:
        """Chi-square with one degree of freedom at the true ρ, however weak the identification."""
        variance = outer_sum(self.influence[None], len(self.influence), clusters)[0, 0]
        return float(self.moment**2 / variance) if variance > 0 else 0.0


class Influence:
    """`probit` is e (k, n), in whitened coordinates."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._variables = estimator, estimator.variables
        selectors, selected = self._variables.selectors.rows, self._variables.selected
        scores = row_terms(estimator.index, selected, estimator.all_weights, "probit")[1]
        self.probit = invert(estimator.probit.information) @ (selectors * scores)
        self._selectors = selectors[:, selected]

    def score(self, deciles: Kept, rho: float) -> Score:
        estimator, x = self._estimator, self._variables.regressors.rows
        fits, p = next(estimator.fit(deciles, rho)), estimator.propensity
        densities = self._densities(fits)
        slopes = self._breads(densities) @ (densities @ (x * p).T)[..., None]
        rest = p - slopes[..., 0] @ x
        net, by_index = rest * fits.weights, estimator.levels.by_index(fits.quantiles, rho)
        influence = -(self._selectors @ np.einsum("qi,qi->i", net, by_index)) @ self.probit
        influence[self._variables.selected] += np.einsum("qi,qi->i", rest, fits.scores)
        return Score(float((fits.scores @ p).sum()), influence, net)

    def on_rho(self, copula: Copula) -> tuple[Array, float]:
        """a (n,) for an estimated ρ, and the slope that takes it to u."""
        deciles, rho = copula.deciles, copula.rho
        assert deciles is not None
        score = self.score(deciles, rho)
        slope = np.vdot(score.net, self._estimator.levels.by_rho(np.array(list(deciles)), rho))
        return score.influence / slope, float(slope)

    def covariance(
        self, batches: Iterable[Fits], on_rho: Array | None, clusters: Positions | None
    ) -> Array:
        """Of β(q), the probit's coefficients and ρ, for each quantile in turn. ρ may be fixed."""
        on_rho = np.zeros(self.probit.shape[1]) if on_rho is None else on_rho
        variables, common = self._variables, np.vstack([self.probit, on_rho])
        x, k = variables.regressors.rows, len(self.probit)
        parts = [(*self._loadings(fits), fits.scores) for fits in batches]
        breads, passed, scores = map(np.concatenate, zip(*parts, strict=True))
        before = np.append(0, np.cumsum(variables.selected))

        def by_rows(block: slice) -> Array:
            start, stop, _ = block.indices(len(on_rho))
            own, shared = slice(before[start], before[stop]), common[:, block]
            slopes = passed @ shared
            slopes[:, :, variables.selected[block]] -= (breads @ x[:, own]) * scores[:, None, own]
            probit = variables.selectors.inverse @ shared[:k]
            return np.vstack([slopes.reshape(-1, stop - start), probit, shared[k]])

        slopes = np.arange(len(breads) * len(x)).reshape(len(breads), -1)
        others = np.broadcast_to(slopes.size + np.arange(k + 1), (len(breads), k + 1))
        places = np.hstack([slopes, others]).ravel()
        return np.asarray(outer_sum(by_rows, len(on_rho), clusters)[np.ix_(places, places)])

    def _loadings(self, fits: Fits) -> tuple[Array, Array]:
        """For each quantile, J⁻¹ (p, p) and what multiplies (e, a) in g, in β's own units."""
        regressors, levels = self._variables.regressors, self._estimator.levels
        x, breads = regressors.rows, regressors.inverse @ self._breads(self._densities(fits))
        for bread, plane in zip(breads, fits.planes, strict=True):
            bread -= plane.null.T @ bread[aliased_places(plane.null)]
        by_index = fits.weights * levels.by_index(fits.quantiles, fits.rho)
        by_rho = fits.weights * levels.by_rho(fits.quantiles, fits.rho)
        through_probit = np.array([(x * each) @ self._selectors.T for each in by_index])
        return breads, breads @ np.dstack([through_probit, by_rho @ x.T])

    def _breads(self, densities: Array) -> Array:
        x = self._variables.regressors.rows
        return np.linalg.pinv(np.array([gram(x, f) for f in densities]), 1e-13, hermitian=True)

    def _densities(self, fits: Fits) -> Array:
        """f (quantiles, m), by a normal kernel with Silverman's bandwidth."""
        variables, limits, residuals = self._variables, self._variables.limits, fits.residuals
        counts = np.count_nonzero(fits.weights, axis=1)
        widths = (0.9 * fits.spreads * counts**-0.2)[:, None]
        if limits:
            fitted = variables.outcome - residuals
            kernel = kernel_weights(residuals, widths, limits.lower - fitted, limits.upper - fitted)
            kernel *= variables.uncensored
        else:
            kernel = normal_density(residuals / widths) / widths
        # The fit is made to pass through p rows. At the kernel's peak they would make the errors
        # too small in the tails; at zero, those of a rare category would have no bound.
        for row, on_fit, w, plane in zip(
            kernel, fits.on_fit, fits.weights, fits.planes, strict=True
        ):
            forced = min(1.0, plane.rank / max(int(on_fit.sum()), 1))
            row[on_fit] += forced * (_ON_FIT * weighted.mean(row, w) - row[on_fit])
        densities: Array = kernel * fits.weights
        return densities
