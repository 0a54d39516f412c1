"""Each row's influence on the estimates, and the score test of a value of ρ.

With f the density of the residuals at zero, J = Σ f x x′, and eᵢ row i's influence on the probit:

    p̃  = p - x′J⁻¹ Σ f x p                                      the propensity, net of x
    uᵢ = Σ_q [ wᵢp̃ᵢψᵢ - (Σ w p̃ G_k z)′eᵢ ]                      on M, at a given ρ
    aᵢ = uᵢ / Σ_q Σ w p̃ G_ρ                                     on the estimate of ρ
    gᵢ = J⁻¹ [ (Σ w G_k x z′)eᵢ + (Σ w G_ρ x)aᵢ - wᵢxᵢψᵢ ]       on β(q)

G_k and G_ρ are the derivatives of the level, and ψᵢ is zero in a row that is not selected.

The score test holds however weakly the data determine ρ. It compares M(ρ) with its own
standard error at that ρ, and needs no estimate. At a given ρ the coefficients are well determined,
so the union of their intervals over the values that the test accepts covers with a probability of
at least 1 - 2α; in simulations, over 1 - α.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, chdtri

from cqreg._errors import NotIdentifiedError
from cqreg._inference.estimates import Estimates
from cqreg._inference.hypotheses import HypothesisTest, Inversion
from cqreg._inference.sandwich import outer_sum
from cqreg._models.copula.copulas import LARGEST_RHO
from cqreg._models.copula.estimator import DECILES, SPANNED, Copula, Estimator, Fits, Kept
from cqreg._models.shared.probit import NO_SELECTION
from cqreg._solvers.estimable import aliased_places
from cqreg._solvers.likelihood import invert, row_terms
from cqreg._solvers.smoothing.density import kernel_weights, normal_density
from cqreg._solvers.whitening import gram
from cqreg._support import checks, weighted
from cqreg._support.arrays import Array, Positions
from cqreg._support.threads import serial_blas

# What a row on the fit counts for, as a share of the average density.
_ON_FIT = 0.1
_GRID = np.clip(np.arange(-20, 21) / 20, -LARGEST_RHO, LARGEST_RHO)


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
        return kernel * fits.weights


class ScoreTest:
    """Everything is computed at the value tested, the rows kept under censoring included."""

    def __init__(self, estimator: Estimator, clusters: Positions | None) -> None:
        self._estimator, self._clusters = estimator, clusters
        self.influence = Influence(estimator)
        self._inversions: dict[tuple[float, float], Inversion] = {}

    def statistic(self, rho: float) -> float:
        """It is 0 where the data say nothing of ρ."""
        estimator = self._estimator
        deciles = estimator.rows(DECILES, estimator.fixed(rho).path)
        if not deciles or not estimator.identifies_rho:
            return 0.0
        return self.influence.score(deciles, rho).statistic(self._clusters)

    def no_selection(self) -> HypothesisTest:
        if not self._estimator.identifies_rho:
            raise NotIdentifiedError(f"rho is {SPANNED}, so there is nothing to test.")
        with serial_blas():
            statistic = self.statistic(0.0)
        pvalue = float(chdtrc(1, statistic))
        return HypothesisTest(NO_SELECTION, "Score chi-square", statistic, pvalue, 1)

    def invert(self, alpha: float, estimate: float) -> Inversion:
        """The `estimate` joins the grid, whose steps may be wider than the set."""
        critical = float(chdtri(1, checks.share("alpha", alpha)))
        if (alpha, estimate) not in self._inversions:
            points, ends = np.union1d(_GRID, [estimate]), (-LARGEST_RHO, LARGEST_RHO)
            order = np.argsort(np.abs(points - estimate))
            with serial_blas():
                found = Inversion.of(self.statistic, points, order, critical, ends)
            self._inversions[alpha, estimate] = found
        return self._inversions[alpha, estimate]

    def union(self, coefficients: Estimates, alpha: float, estimate: float) -> tuple[Array, Array]:
        """The least and greatest bounds (quantiles, p) over the set, and at the `estimate`.

        They are infinite where censoring leaves a coefficient undetermined at some value.
        """
        pieces = self.invert(alpha, estimate).intervals
        inside = [rho for rho in _GRID if any(low < rho < high for low, high in pieces)]
        with serial_blas():
            values = np.unique([estimate, *inside, *np.ravel(pieces)])
            bounds = np.array(
                [self._at(coefficients, rho).interval(alpha, "normal") for rho in values]
            )
        low, high = bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    def _at(self, coefficients: Estimates, rho: float) -> Estimates:
        """The same quantiles with ρ fixed, and their analytic errors."""
        estimator, quantiles = self._estimator, np.array(coefficients.quantiles)
        values, variances = np.full((2, *coefficients.values.shape), np.nan)
        kept = estimator.rows(quantiles, estimator.fixed(rho).path)
        for fits in estimator.fit(kept, rho):
            diagonal = np.diag(self.influence.covariance([fits], None, self._clusters))
            places = np.searchsorted(quantiles, fits.quantiles)
            values[places] = [
                np.where(each.null.any(axis=0), np.nan, each.params) for each in fits.planes
            ]
            variances[places] = diagonal.reshape(len(places), -1)[:, : values.shape[1]]
        return replace(coefficients, values=values, draws=None, analytic=np.diag(variances.ravel()))
