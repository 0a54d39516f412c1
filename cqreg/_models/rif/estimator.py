"""Firpo, Fortin and Lemieux's (2009) regression of a quantile's recentred influence function.

With Q the outcome's τ-quantile and f its density there, RIF(y) = Q + (τ - 1{y ≤ Q})/f.

Oaxaca and Blinder's decomposition of two groups' RIFs splits the gap between their quantiles. With
b the coefficients and m the regressors' means in each group, a term's part in composition is (m₁ -
m₀)b₀, and in structure m₁(b₁ - b₀). The constant takes what is left of the quantiles' gap.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from cqreg._design.design import Design
from cqreg._design.encoder import INTERCEPT
from cqreg._design.groups import Group, design_of
from cqreg._design.limits import Limits
from cqreg._distributions.results import PARTS
from cqreg._errors import FEW_ROWS, DataError, Unidentified
from cqreg._inference.sandwich import outer_sum
from cqreg._models.shared.within import LeastSquares
from cqreg._report.terms import by_term
from cqreg._solvers.absorbed.elimination import Panel
from cqreg._solvers.absorbed.factors import Factors
from cqreg._solvers.smoothing.density import normal_density
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask, Positions
from cqreg._support.checks import listing

EFFECTS = "absorbed effects"


@dataclass(frozen=True)
class Problem:
    """`regressors` is (k, nobs), and `quantiles` has the values of τ.

    `count` is the n of Silverman's bandwidth, which replications keep.
    """

    outcome: Array
    regressors: Array
    factors: Factors | None
    limits: Limits
    quantiles: Array
    count: int

    def solve(self, weights: Array) -> Regressions:
        regression = LeastSquares.of(self.regressors, weights, self.factors)
        y, w, limits = (
            self.outcome[regression.rows],
            regression.weights,
            self.limits[regression.rows],
        )
        *points, low, high = weighted.percentiles(y, np.r_[self.quantiles, 0.25, 0.75], w)
        spread = min(weighted.deviation(y, w), (high - low) / 1.349 or np.inf)
        uncensored = (y > limits.lower) & (y < limits.upper)
        width = 0.9 * spread * self.count**-0.2
        return Regressions(self, regression, y, limits, uncensored, np.array(points), width)

    def __call__(self, weights: Array) -> Array:
        """A replication, which estimates the quantiles, the bandwidth and the densities again."""
        return self.solve(weights).values()


@dataclass(frozen=True)
class Regressions:
    """The estimates under one set of weights. `points` are the outcome's quantiles.

    `outcome`, `limits` and `uncensored` are in the order of the regression's m rows.
    """

    problem: Problem
    regression: LeastSquares
    outcome: Array
    limits: Limits
    uncensored: Mask
    points: Array
    bandwidth: float

    @property
    def identified(self) -> Mask:
        """The quantiles that lie within every row's limits, and so are the latent outcome's too."""
        lower, upper = np.max(self.limits.lower), np.min(self.limits.upper)
        return np.asarray((self.points > lower) & (self.points < upper) & (self.bandwidth > 0))

    def kernel(self, j: int) -> Array:
        """(m,): each row's part in the density at the j-th quantile; their mean is the density.

        Censored rows have none, and the kernel is rescaled to its mass within the limits.
        """
        point, width = self.points[j], self.bandwidth
        low, high = self._distances(j)
        kernel: Array = self.uncensored * normal_density((self.outcome - point) / width)
        return np.asarray(kernel / (width * (ndtr(high) - ndtr(low))))

    def _distances(self, j: int) -> list[Array]:
        """From the j-th quantile to the lower and the upper limit, in bandwidths."""
        limits = self.limits.lower, self.limits.upper
        return [(limit - self.points[j]) / self.bandwidth for limit in limits]

    def density(self, j: int) -> float:
        return float(self.regression.weights @ self.kernel(j))

    def rif(self, j: int) -> Array:
        """(m,): the recentred influence function of the j-th quantile."""
        below = self.outcome <= self.points[j]
        rif: Array = self.points[j] + (self.problem.quantiles[j] - below) / self.density(j)
        return rif

    def values(self) -> Array:
        """(quantiles, k): the coefficients, with NaN for those that are not identified."""
        values = np.full((len(self.points), len(self.problem.regressors)), np.nan)
        for j in np.flatnonzero(self.identified).tolist():
            values[j] = self.regression.fit(self.rif(j))[0]
        return self.regression.determined(values)

    def fitted(self, j: int) -> tuple[Array, Array]:
        """Each row's fitted RIF, and the deviation of its error; in the sample's order."""
        rif, order = self.rif(j), np.argsort(self.regression.rows)
        residuals = self.regression.fit(rif)[1]
        deviation = np.sqrt(self.regression.weights @ residuals**2)
        return (rif - residuals)[order], np.full(len(rif), deviation)

    def covariance(self, clusters: Positions | None) -> Array:
        """Of the identified `values`. It allows for the errors in the quantile and the density."""
        influences = np.vstack(
            [self._influences(j, clusters) for j in np.flatnonzero(self.identified).tolist()]
        )
        count = influences.shape[1]
        return np.asarray(outer_sum(influences, count, None) * count / (count - 1))

    def _influences(self, j: int, clusters: Positions | None) -> Array:
        regression, point, nobs = self.regression, self.points[j], len(self.problem.outcome)
        kernel, rif, w = self.kernel(j), self.rif(j), regression.weights
        density, residuals = w @ kernel, regression.fit(rif)[1]
        sums = regression.summing(clusters, nobs)
        own = sums(each * residuals for each in regression.basis)
        # The kernel's change with the quantile, with its rescaling, gives the density's.
        low, high = self._distances(j)
        rescaling = (normal_density(high) - normal_density(low)) / (ndtr(high) - ndtr(low))
        slope = (
            w @ (kernel * ((self.outcome - point) / self.bandwidth + rescaling)) / self.bandwidth
        )
        in_point, in_density = sums((rif - w @ rif, kernel - density))
        by_point = regression.fit(1 - kernel / density)[0]
        by_density = regression.fit((point - rif) / density)[0]
        influences: Array = regression.inverse @ own + np.outer(by_point, in_point)
        influences += np.outer(by_density, in_density + slope * in_point)
        return influences


@dataclass(frozen=True)
class Gap:
    """Maps row weights to an array with a row for each of `keys`, and a column a quantile.

    `problems` are those of the `groups`, the base first. `terms` has each term's columns, and
    `constant` is the name of the remainder.
    """

    groups: Sequence[Group]
    problems: Sequence[Problem]
    terms: dict[str, list[int]]
    constant: str

    @classmethod
    def of(cls, design: Design, groups: Sequence[Group], problems: Sequence[Problem]) -> Gap:
        terms = by_term(design.regressors.names)
        terms.pop(INTERCEPT, None)
        return cls(groups, problems, terms, EFFECTS if design.absorbed else INTERCEPT)

    @property
    def keys(self) -> list[str]:
        split = (f"{part}: {term}" for part in PARTS for term in (*self.terms, self.constant))
        return [*PARTS, "base", "counterfactual", "other", *split]

    def fits(self, weights: Array) -> Iterator[Regressions]:
        for group, problem in zip(self.groups, self.problems, strict=True):
            if not (own := weights * group.rows).any():
                raise Unidentified(FEW_ROWS)
            yield problem.solve(own)

    def covers(self, base: Regressions, weights: Array) -> bool:
        """Whether the base's rows determine the sum of effects in each of the other group's."""
        if (within := base.regression.within) is None:
            return True
        both = (weights > 0) & (self.groups[0].rows | self.groups[1].rows)
        return Panel.of(within.panel.factors, both).n_effects == within.panel.n_effects

    def __call__(self, weights: Array) -> Array:
        base, other = fits = tuple(self.fits(weights))
        if not self.covers(base, weights):
            raise Unidentified(FEW_ROWS)
        regressors, own, theirs = base.problem.regressors, base.values(), other.values()
        shares = np.zeros((2, len(weights)))
        for share, fit in zip(shares, fits, strict=True):
            share[fit.regression.rows] = fit.regression.weights
        before, after = shares @ regressors.T

        effects = np.zeros(len(own))
        if within := base.regression.within:
            change = within.panel.factors.sums(shares[1] - shares[0])
            for j in np.flatnonzero(np.isfinite(own).all(axis=1)).tolist():
                rest = base.rif(j) - own[j] @ regressors[:, base.regression.rows]
                effects[j] = change @ within.equations.effects(rest)

        def by_terms(parts: Array) -> list[Array]:
            return [parts[:, columns].sum(axis=1) for columns in self.terms.values()]

        composition = np.array([*by_terms((after - before) * own), effects])
        structure = np.array([*by_terms(after * (theirs - own)), np.zeros(len(own))])
        total, explained = other.points - base.points, composition.sum(axis=0)
        structure[-1] = total - explained - structure.sum(axis=0)
        parts = total, explained, total - explained
        levels = base.points, base.points + explained, other.points
        table = np.vstack([*parts, *levels, composition + structure, composition, structure])
        return np.where(base.identified & other.identified, table, np.nan)

    def checked_fits(self, design: Design) -> list[Regressions]:
        """The full sample's. It is an error if one group lacks what the other has."""
        for group in self.groups:
            design_of(design, group)
        fits, absorbed = list(self.fits(design.weights)), design.absorbed
        for group, fit in zip(self.groups, fits, strict=True):
            if absorbed and (lost := fit.regression.null.any(axis=0)).any():
                raise DataError(
                    f"In the group {group.label}, the effects of {listing(absorbed.names)} leave "
                    f"{listing(np.array(design.regressors.names)[lost])} undetermined, and a "
                    "decomposition fits every term in both groups. Take it out, or absorb less."
                )
        if absorbed and not self.covers(fits[0], design.weights):
            base, other = (group.label for group in self.groups)
            raise DataError(
                f"The group {other} has levels of {listing(absorbed.names)} that the base, {base}, "
                "lacks or does not connect, so the base's effects there are unknown. Keep the "
                "levels that both have with subset=, or absorb coarser ones."
            )
        return fits
