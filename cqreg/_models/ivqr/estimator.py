"""The estimate at a quantile, by either method and with any censoring; and its replication.

With a censored outcome, a row obeys the moment condition if its quantile clears the
limits for every value that the endogenous columns could have taken there. Selecting on a row's own
d, as CQIV may, would select on the error.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cqreg._design.columns import distinct
from cqreg._errors import FEW_ROWS, OK, Unidentified
from cqreg._models.ivqr.equation import Equation, Variables
from cqreg._models.ivqr.inverse import find_root, nearest_root
from cqreg._models.ivqr.smoothed import NO_SOLUTION, Ramp, Smoothing
from cqreg._models.quantile.step_one import StepOne
from cqreg._models.quantile.three_step import ROWS_A_COEFFICIENT
from cqreg._models.shared.censored import COLLAPSED, PROBABILITY_ROUNDING, CensoredSample
from cqreg._solvers.estimable import comparable
from cqreg._solvers.quantile.problem import Plane, QuantileProblem
from cqreg._solvers.whitening import Whitened
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask

_TAILS = np.array([0.02, 0.98])
_NARROWEST_SHARE = 0.1
# In multiples of Silverman's width.
_WIDE = 3.0


@dataclass(frozen=True)
class Selector:
    """`extremes` has, for each endogenous column, the two ends of its range in every row."""

    variables: Variables
    sample: CensoredSample
    probabilities: Array
    extremes: tuple[Array, ...]

    @classmethod
    def of(cls, variables: Variables, weights: Array) -> Selector:
        whitened = Whitened.of(variables.exogenous, weights)[0]
        problem = QuantileProblem(whitened.matrix, whitened, variables.outcome)
        sample = CensoredSample(problem, weights, variables.limits, variables.rounding)
        extremes = tuple(_extremes(d, variables, whitened, weights) for d in variables.endogenous)
        probabilities = StepOne.estimate(sample, None, "probit").probabilities
        return cls(variables, sample, probabilities, extremes)

    def likely(self, q: float, drop: float) -> Mask:
        """The first selection, by the chance of being uncensored given x and the instruments."""
        excess = np.minimum(self.probabilities[0] - (1 - q), self.probabilities[1] - q)
        return self.sample.select(excess, drop, PROBABILITY_ROUNDING).rows

    def clear(self, margin: Array, drop: float) -> Mask:
        return self.sample.select(margin, drop).rows

    def margin(self, plane: Plane) -> Array:
        """How far inside the limits each row's fit stays, whatever its endogenous values."""
        margin: Array = np.min(self._margins(plane), axis=0)
        return np.nan_to_num(margin, nan=-np.inf, posinf=np.inf)

    def gradient(self, plane: Plane, weights: Array) -> Array:
        """The derivative of a weighted sum of the margins in the coefficients."""
        p, (above, below) = self.variables.n_regressors, self._margins(plane)
        signs = np.where(above <= below, 1.0, -1.0)
        nearest = [
            np.where(signs * a > 0, ends.min(axis=0), ends.max(axis=0))
            for a, ends in zip(plane.coefficients[p:], self.extremes, strict=True)
        ]
        signed = signs * weights
        gradient: Array = np.r_[self.variables.exogenous[:p] @ signed, np.array(nearest) @ signed]
        return gradient

    def _margins(self, plane: Plane) -> tuple[Array, Array]:
        p, limits = self.variables.n_regressors, self.variables.limits
        own = Plane(plane.coefficients[:p], plane.null[:, :p]).values(self.variables.exogenous[:p])
        parts = [a * ends for a, ends in zip(plane.coefficients[p:], self.extremes, strict=True)]
        lowest = own + sum(part.min(axis=0) for part in parts)
        highest = own + sum(part.max(axis=0) for part in parts)
        return lowest - limits.lower, limits.upper - highest


def _extremes(d: Array, variables: Variables, exogenous: Whitened, weights: Array) -> Array:
    if distinct(d, 3) < 3:
        return np.array([[d.min()], [d.max()]])
    on = d != 0
    for x in variables.exogenous[: variables.n_regressors] if not on.all() else ():
        if np.array_equal(x[on], d[on]):  # A binary variable times a regressor.
            return np.array([np.zeros(len(x)), x])
    fit = exogenous.least_squares(d, weights) @ exogenous.rows
    reach = weighted.percentiles(d - fit, _TAILS, weights)
    ends: Array = np.clip(fit + reach[:, None], d.min(), d.max())
    return ends


@dataclass(frozen=True)
class Recipe:
    """`drop1` and `drop2` are the shares of rows nearest a limit that selections leave out.

    `bandwidth` is the half-width of a smoothed fit's ramp, if Silverman's rule is not to set it.
    """

    smoothed: bool = False
    bandwidth: float | None = None
    drop1: float = 0.10
    drop2: float = 0.03


@dataclass(frozen=True)
class IVEstimate:
    """The fit at one quantile; `plane` has β and then α, and is None if they are not identified.

    `rows` are those fitted, or tried last; None if too few could be selected. The estimates' error
    is about Σ w `bread` (x, z) (q - 1{r < 0}) over them, and `error` is the standard error that
    this gives the last one. `other_roots` and `flat` are as in `Root`, in α's units. `smoothing`
    and `shares` describe the ramp of a smoothed fit. `clearance` is the mean margin of the rows
    that clear the limits, in its own standard errors.
    """

    q: float
    status: str
    rows: Mask | None
    plane: Plane | None = None
    bread: Array | None = None
    error: float = np.nan
    other_roots: Array = field(default_factory=lambda: np.empty((0, 2)))
    falling: bool = True
    flat: float = 0.0
    smoothing: Smoothing | None = None
    shares: Array | None = None
    pct_likely: float = np.nan
    pct_clear: float = np.nan
    clearance: float = np.inf

    @property
    def coefficients(self) -> Array:
        assert self.plane is not None
        return self.plane.coefficients

    @property
    def width(self) -> float:
        return self.smoothing.width if self.smoothing else np.nan

    @property
    def wide(self) -> bool:
        """Whether the ramp is too wide for the errors to be those of a quantile's estimate."""
        return bool(self.smoothing and self.width > _WIDE * self.smoothing.usual)

    def sensitivity(self, weighted_exogenous: Array, block: slice) -> Array:
        """How far the coefficients move with the score of each row in a block."""
        assert self.bread is not None
        assert self.rows is not None
        sensitivity: Array = self.bread @ weighted_exogenous * self.rows[block]
        return sensitivity


@dataclass(frozen=True)
class Estimator:
    variables: Variables
    weights: Array
    recipe: Recipe

    def estimate(self, q: float) -> IVEstimate:
        if not self.variables.limits:
            return self._fit(q, self.weights > 0)
        try:
            return self._censored(q)
        except Unidentified as reason:
            return IVEstimate(q, str(reason), None)

    def equation(self, rows: Mask) -> Equation:
        if self.variables.limits:
            return Equation.of(self.variables, self.weights * rows)
        return self._on_all_rows

    def objective(self, fit: IVEstimate) -> float:
        """Powell's objective at the estimates, which do not minimise it."""
        if fit.plane is None:
            return np.nan
        y = self.variables.outcome
        residuals = y - self.variables.limits.clip(y - self.variables.residuals(fit.coefficients))
        return float((residuals * (fit.q - (residuals < 0))) @ self.weights)

    @cached_property
    def _on_all_rows(self) -> Equation:
        return Equation.of(self.variables, self.weights)

    @cached_property
    def _selector(self) -> Selector:
        return Selector.of(self.variables, self.weights)

    def _censored(self, q: float) -> IVEstimate:
        selector, recipe = self._selector, self.recipe
        likely = selector.likely(q, recipe.drop1)
        fit = self._fit(q, self._enough(likely))
        try:
            for drop in (recipe.drop1, recipe.drop2):
                if fit.plane is not None:
                    margin = selector.margin(fit.plane)
                    rows = self._enough(selector.clear(margin, drop))
                    fit = self._fit(q, rows, margin, fit.width)
            fit = self._with_clearance(fit)
        except Unidentified as reason:
            fit = IVEstimate(q, str(reason), None)
        return replace(fit, pct_likely=selector.sample.percent(likely))

    def _with_clearance(self, fit: IVEstimate) -> IVEstimate:
        if fit.plane is None or fit.rows is None or fit.bread is None:
            return fit
        selector, margin = self._selector, self._selector.margin(fit.plane)
        clear = fit.rows & (margin > self.variables.rounding)
        if not clear.any():
            raise Unidentified(COLLAPSED)
        weights = self.weights * (clear & np.isfinite(margin))
        loadings = selector.gradient(fit.plane, weights) @ fit.bread
        sensitivity = loadings @ self.variables.exogenous * self.weights * fit.rows
        error = np.sqrt(fit.q * (1 - fit.q)) * np.linalg.norm(sensitivity)
        clearance = float(margin[weights > 0] @ weights[weights > 0] / error) if error else np.inf
        return replace(
            fit, pct_clear=selector.sample.percent(clear, among=fit.rows), clearance=clearance
        )

    def _enough(self, rows: Mask) -> Mask:
        if np.count_nonzero(rows) < ROWS_A_COEFFICIENT * self.variables.width:
            raise Unidentified(FEW_ROWS)
        return rows

    def _fit(
        self, q: float, rows: Mask, margin: Array | None = None, width: float = np.nan
    ) -> IVEstimate:
        """An earlier fit's `margin` and ramp `width` keep each row's ramp off the limits."""
        fit = IVEstimate(q, OK, rows)
        try:
            equation = self.equation(rows)
            if not self.recipe.smoothed:
                return _inverse(fit, equation)
            shares = None if margin is None else np.clip(margin / width, _NARROWEST_SHARE, 1.0)
            return _smoothed(replace(fit, shares=shares), equation, self.recipe.bandwidth)
        except Unidentified as reason:
            return IVEstimate(q, str(reason), rows)


def _inverse(fit: IVEstimate, equation: Equation) -> IVEstimate:
    root, unit = find_root(equation, fit.q), equation.units[-1]
    fit = replace(fit, other_roots=root.others * unit, falling=root.falling, flat=root.flat * unit)
    return _completed(fit, equation, root.theta, equation.densities_at(root.theta))


def _smoothed(fit: IVEstimate, equation: Equation, bandwidth: float | None) -> IVEstimate:
    ramp = _ramp(fit, equation)
    found = ramp.solve(bandwidth)
    fit, theta = replace(fit, smoothing=found), found.theta
    densities = ramp.slopes(theta, found.width) if fit.wide else equation.densities_at(theta)
    return _completed(fit, equation, theta, densities)


def _ramp(fit: IVEstimate, equation: Equation) -> Ramp:
    return Ramp(equation, fit.q, 1.0 if fit.shares is None else fit.shares[equation.rows])


def _completed(fit: IVEstimate, equation: Equation, theta: Array, densities: Array) -> IVEstimate:
    bread = equation.bread(densities)
    error = equation.error(bread[-1], fit.q) * equation.units[-1]
    bread = equation.to_coefficients @ bread @ equation.to_moments
    return replace(fit, plane=equation.plane(theta), bread=bread, error=error)


@dataclass(frozen=True)
class Replication:
    """Maps row weights to (Q, k) coefficients: some identified fits again, on their rows."""

    variables: Variables
    fits: Sequence[IVEstimate]

    def __call__(self, weights: Array) -> Array:
        draw = np.full((len(self.fits), self.variables.width), np.nan)
        shared = None if self.variables.limits else Equation.of(self.variables, weights)
        for params, fit in zip(draw, self.fits, strict=True):
            assert fit.plane is not None
            assert fit.rows is not None
            with suppress(Unidentified):
                equation = shared or Equation.of(self.variables, weights * fit.rows)
                plane = equation.plane(_refit(equation, fit, equation.theta(fit.coefficients)))
                params[:] = comparable(plane.coefficients, plane.null, fit.plane.null)
        return draw


def _refit(equation: Equation, fit: IVEstimate, start: Array) -> Array:
    if fit.smoothing is None:
        error = fit.error / equation.units[-1]
        return nearest_root(equation, fit.q, start, error, fit.falling)
    ramp = _ramp(fit, equation)
    if (theta := ramp.newton(start, fit.width)) is not None:
        return theta
    if (found := ramp.solve(fit.width)).width > fit.width:
        raise Unidentified(NO_SOLUTION)
    return found.theta
