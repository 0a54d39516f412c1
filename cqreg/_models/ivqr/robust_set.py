"""Confidence sets for IV quantile regression that hold however weak the instruments are.

A value a is accepted if the instruments do not predict the rank scores of the quantile regression
of y - a d on x. Chernozhukov and Hansen (2008) invert a Wald test instead, but with a binary d its
density estimate fails for large |a|, which adds far-off pieces to the set.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtri

from cqreg._errors import Unidentified
from cqreg._inference.inversion import Inversion
from cqreg._inference.sandwich import outer_sum
from cqreg._models.ivqr.equation import Equation
from cqreg._models.ivqr.inference import clusters_among
from cqreg._models.ivqr.inverse import Profile, Scan
from cqreg._solvers.smoothing import density
from cqreg._solvers.whitening import gram
from cqreg._support.arrays import Array, Positions

# Around the estimate, in standard errors.
_NEARBY = np.arange(-16, 17) / 4
_RIDGE = 1e-13


class RankScoreTest:
    """The test that the one endogenous coefficient has a given value, at a quantile."""

    def __init__(self, equation: Equation, q: float, clusters: Positions | None) -> None:
        self._equation, self._q, self._scan = equation, q, Scan.of(equation, q)
        self._x = equation.basis[: equation.rank]
        self._profile = Profile(equation, self._x, q, self._scan.theta[:-1])
        self._squares = gram(equation.basis, equation.weights**2)
        self._unit = float(equation.units[-1])
        self._relative_width = density.relative_bandwidth(len(equation.weights), q)
        self._clusters = clusters_among(equation, clusters)
        self._seen: dict[float, float] = {}

    @property
    def freedom(self) -> int:
        return len(self._equation.basis) - len(self._x)

    def critical(self, alpha: float) -> float:
        return float(chdtri(self.freedom, alpha))

    def is_bounded(self, alpha: float) -> bool:
        return all(self._at(a) > self.critical(alpha) for a in self._scan.points[[0, -1]])

    def invert(self, alpha: float, coefficients: Array | None) -> Inversion:
        """Scan, most closely around any estimate (β, α), and bisect each boundary."""
        equation, points = self._equation, self._scan.points
        if coefficients is not None:
            theta = equation.theta(coefficients)
            with suppress(Unidentified):
                error = equation.error(equation.bread(equation.densities_at(theta))[-1], self._q)
                points = np.union1d(points, theta[-1] + error * _NEARBY)
        found = Inversion.of(self._at, points, self._scan.outwards(points), self.critical(alpha))
        return found.times(self._unit)

    def _at(self, a: float) -> float:
        if a not in self._seen:
            self._seen[a] = self._compute(a)
        return self._seen[a]

    def _compute(self, a: float) -> float:
        equation, q, rank = self._equation, self._q, len(self._x)
        residuals = self._profile.outcome(a) - self._profile(a) @ self._x
        rounding = equation.variables.rounding + 1e-9 * abs(a)
        scores = self._scores(residuals, np.abs(residuals) <= rounding)
        # Taking x out with the density as weight makes the error in β harmless.
        width = max(self._relative_width * equation.spread(residuals), rounding)
        products = gram(equation.basis, equation.densities(residuals, width))
        slopes = _solve(products[:rank, :rank], products[:rank, rank:])
        partial = np.hstack([-slopes.T, np.eye(self.freedom)])
        if self._clusters is None:
            variance = q * (1 - q) * partial @ self._squares @ partial.T
        else:
            variance = outer_sum(partial @ equation.basis * scores, len(scores), self._clusters)
        total = partial @ (equation.basis @ scores)
        return float(total @ _solve(variance, total))

    def _scores(self, residuals: Array, on_fit: Array) -> Array:
        """Weighted signs. Those of the rows on the fit make the scores orthogonal to x."""
        weights, places = self._equation.weights, np.flatnonzero(on_fit)
        scores: Array = weights * (self._q - (residuals < 0))
        scores[places] = weights[places] * (self._q - 0.5)
        x, own = self._x[:, places], weights[places]
        scores[places] -= own * (_solve((x * own) @ x.T, self._x @ scores) @ x)
        return scores


def _solve(products: Array, right: Array) -> Array:
    """Solve with a matrix of cross-products that may be singular."""
    if not len(products):
        return right
    ridge = (_RIDGE * products.trace() or 1.0) * np.eye(len(products))
    solution: Array = lapack.dgesv(products + ridge, right)[2]
    return solution
