"""Which rows of a censored outcome obey the moment condition.

A row does if its quantile clears the limits for every value that the endogenous columns could
have taken there. Selecting on a row's own d, as CQIV may, would select on the error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cqreg._design.columns import distinct
from cqreg._models.ivqr.equation import Variables
from cqreg._models.quantile.step_one import StepOne
from cqreg._models.shared.censored import PROBABILITY_ROUNDING, CensoredSample
from cqreg._solvers.quantile.problem import Plane, QuantileProblem
from cqreg._solvers.whitening import Whitened
from cqreg._support import weighted
from cqreg._support.arrays import Array, Mask

_TAILS = np.array([0.02, 0.98])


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
