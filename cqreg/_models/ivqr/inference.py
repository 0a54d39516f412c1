"""IV quantile regression's covariance, its instruments' strength, and its specification tests.

The robust confidence sets hold however weak the instruments are. A value a is
accepted if the instruments do not predict the rank scores of the quantile regression of y - a d on
x. Chernozhukov and Hansen (2008) invert a Wald test instead, but with a binary d its density
estimate fails for large |a|, which adds far-off pieces to the set.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, null_space
from scipy.special import chdtri

from cqreg._errors import Unidentified
from cqreg._fit.pipeline import freedom_of
from cqreg._inference.estimates import Estimates
from cqreg._inference.hypotheses import Inversion
from cqreg._inference.instruments import instrument_strength
from cqreg._inference.sandwich import as_rows, outer_sum, quantile_sandwich, share_below, ways
from cqreg._models.ivqr.equation import Equation, Variables
from cqreg._models.ivqr.estimator import IVEstimate
from cqreg._models.ivqr.inverse import Profile, Scan
from cqreg._models.ivqr.smoothed import ramp
from cqreg._solvers.smoothing import density
from cqreg._solvers.whitening import Whitened, gram
from cqreg._support.arrays import Array, Positions
from cqreg.first_stage._base import FirstStageData

ONE_CLUSTER = "not identified: the rows selected lie in one cluster"
# Around the estimate, in standard errors.
_NEARBY = np.arange(-16, 17) / 4
_RIDGE = 1e-13


def covariance(
    variables: Variables, weights: Array, fits: Sequence[IVEstimate], clusters: Positions | None
) -> Array:
    """Of (β, α) across some identified quantiles."""

    def sensitivity(block: slice) -> Array:
        columns = variables.exogenous[:, block] * weights[block]
        return np.vstack([fit.sensitivity(columns, block) for fit in fits])

    def below(block: slice) -> Array:
        return np.array([_below(variables, fit, block) for fit in fits])

    if clusters is None and any(fit.wide for fit in fits):
        clusters = np.arange(len(weights))  # A wide ramp's scores have no known variance.
    quantiles = np.array([fit.q for fit in fits])
    return quantile_sandwich(quantiles, sensitivity, below, None, len(weights), clusters)


def _below(variables: Variables, fit: IVEstimate, block: slice) -> Array:
    residuals = variables.residuals(fit.coefficients, block)
    if not fit.wide:
        return share_below(residuals, variables.rounding)
    return ramp(residuals, fit.width * (1.0 if fit.shares is None else fit.shares[block]))


def clusters_among(equation: Equation, clusters: Positions | None) -> Positions | None:
    """The clusters of an equation's rows, numbered anew. It takes two to estimate a variance."""
    if clusters is None:
        return None
    numbers = [np.unique(way[equation.rows], return_inverse=True)[1] for way in ways(clusters)]
    if min(way.max(initial=0) for way in numbers) < 1:
        raise Unidentified(ONE_CLUSTER)
    return numbers[0] if len(numbers) == 1 else np.column_stack(numbers)


def conditional_strengths(equation: Equation, clusters: Positions | None) -> Array:
    """Sanderson and Windmeijer's F for each endogenous column; for a single one, the usual F.

    It measures what the instruments explain of a column beyond their fits of the others.
    """
    basis, rank, weights, d = equation.basis, equation.rank, equation.weights, equation.d
    loadings, k = (d * weights) @ basis[rank:].T, len(basis) - rank
    whitened, clusters = Whitened.already(basis), clusters_among(equation, clusters)
    strengths = np.empty(len(d))
    for j, column in enumerate(d):
        others = np.arange(len(d)) != j
        slopes = np.linalg.lstsq(loadings[others].T, loadings[j], rcond=None)[0]
        data = FirstStageData(basis, whitened, column - slopes @ d[others])
        strengths[j] = instrument_strength(data, k, weights, clusters).f_stat * k / (k - len(d) + 1)
    return strengths


@dataclass(frozen=True)
class Departure:
    """`values` that are zero under a hypothesis, with the influence `sensitivity` (q - `below`).

    For r restrictions, `values` is (r,), `sensitivity` (r, n), and `below` (n,).
    """

    q: float
    values: Array
    sensitivity: Array
    below: Array

    @classmethod
    def of(
        cls, equation: Equation, q: float, values: Array, unweighted: Array, below: Array
    ) -> Departure:
        """From the `unweighted` sensitivity, and `below`, on the equation's rows alone."""
        whole = np.zeros((len(unweighted) + 1, len(equation.rows)))
        whole[:, equation.rows] = np.vstack([unweighted * equation.weights, below])
        return cls(q, values, whole[:-1], whole[-1])


def from_exogeneity(equation: Equation, q: float, coefficients: Array) -> Departure:
    """α less that of ordinary quantile regression on the same rows, as in Hausman's test."""
    theta, ordinary, rank = equation.theta(coefficients), equation.ordinary(q), equation.rank
    regressors = np.vstack([equation.basis[:rank], equation.d])
    loadings = equation.bread(equation.densities_at(theta))[rank:] @ equation.moments
    loadings -= equation.bread(equation.densities_at(ordinary), regressors)[rank:] @ regressors
    below = share_below(equation.residuals(theta), equation.variables.rounding)
    return Departure.of(equation, q, (theta - ordinary)[rank:], loadings, below)


def from_exclusion(equation: Equation, q: float, coefficients: Array) -> Departure:
    """The moments of the instruments that the estimate did not use, as in Hansen's J test.

    Each is taken net of the moments that were used, so that the estimate's error leaves it alone.
    """
    theta, basis, rank = equation.theta(coefficients), equation.basis, equation.rank
    used = (equation.moments[rank:] * equation.weights) @ basis[rank:].T
    surplus = null_space(used).T @ basis[rank:]
    densities = equation.densities_at(theta)
    loadings = (
        surplus
        - equation.jacobian(densities, surplus) @ equation.bread(densities) @ equation.moments
    )
    below = share_below(equation.residuals(theta), equation.variables.rounding)
    return Departure.of(equation, q, loadings @ (equation.weights * (q - below)), loadings, below)


def jointly(departures: Sequence[Departure], clusters: Positions | None) -> Estimates:
    """The departures at several quantiles, with their covariance."""
    values = np.concatenate([each.values for each in departures])
    levels = np.concatenate([np.full(len(each.values), each.q) for each in departures])
    sensitivity = np.vstack([each.sensitivity for each in departures])
    below = np.vstack([each.below for each in departures for _ in each.values])
    spread = quantile_sandwich(
        levels, as_rows(sensitivity), as_rows(below), None, sensitivity.shape[1], clusters
    )
    names = tuple(map(str, range(len(values))))
    return Estimates(names, values[None], analytic=spread, freedom=freedom_of(clusters))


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
