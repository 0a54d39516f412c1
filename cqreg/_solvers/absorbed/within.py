"""Regressors less what the effects explain of them, and least squares on those."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cqreg._solvers.absorbed.elimination import NormalEquations, Panel
from cqreg._solvers.absorbed.factors import Factors
from cqreg._solvers.estimable import mixture
from cqreg._solvers.sums import cross_products
from cqreg._solvers.whitening import Factor, factorise, inverse_of
from cqreg._support.arrays import Array, blocks

# The effects explain a column if they leave less than this share of its spread, or of its size.
_OF_SPREAD, _OF_SIZE = 1e-8, 1e-13


def sweep(equations: NormalEquations, matrix: Array) -> Array:
    """The sample's columns less the effects, in the panel's order. Mere rounding becomes zero."""
    panel, weights = equations.panel, equations.weights / equations.weights.sum()
    matrix = panel.gather(matrix)
    means = matrix @ weights
    matrix = np.subtract(matrix, means[:, None], out=None if panel.in_order else matrix)
    spreads = _lengths(matrix, weights)
    left = _lengths(equations.residualise(matrix), weights)
    matrix[left <= _OF_SPREAD * spreads + _OF_SIZE * np.abs(means)] = 0.0
    return np.asarray(matrix)


def _lengths(matrix: Array, weights: Array) -> Array:
    lengths: Array = np.sqrt([cross_products(column[None], weights)[0, 0] for column in matrix])
    return lengths


@dataclass(frozen=True)
class Within:
    """The rows that have weight, in the order of their `panel`.

    `rows` are the regressors that `factor` keeps, less the effects, in orthonormal coordinates.
    """

    equations: NormalEquations
    rows: Array
    factor: Factor
    inverse: Array

    @classmethod
    def of(cls, factors: Factors, regressors: Array, weights: Array) -> Within:
        panel = Panel.of(factors, weights > 0)
        equations = NormalEquations(panel, panel.gather(weights))
        matrix = sweep(equations, regressors)
        factor = factorise(matrix, equations.weights)
        inverse = np.zeros((len(matrix), len(factor.upper)))
        inverse[factor.kept] = inverse_of(factor.upper)
        for block in blocks(len(panel), 4 * len(matrix)):
            matrix[: len(factor.upper), block] = inverse.T @ matrix[:, block]
        return cls(equations, matrix[: len(factor.upper)], factor, inverse)

    @property
    def panel(self) -> Panel:
        return self.equations.panel

    @property
    def weights(self) -> Array:
        return self.equations.weights

    def original(self, slopes: Array) -> Array:
        """Coefficients in the regressors' own units, with zero for a dependent column."""
        coefficients: Array = self.inverse @ slopes
        return coefficients

    def null_effects(self, regressors: Array) -> Array:
        """The effects that equal a mixture of the dependent columns' relations, in these rows."""
        if not len(self.factor.null):
            return np.zeros(self.panel.factors.n_levels)
        mixed, sizes = mixture(self.factor.null), self.panel.gather(np.abs(regressors)).max(axis=1)
        effects = self.equations.effects(self.panel.gather(mixed @ regressors))
        # A group without rows here can take any value; the usual one determines most rows.
        usual, present = np.zeros(len(effects)), self.panel.runs.levels
        usual[: self.panel.factors.n_groups] = np.quantile(effects[present], 0.5, method="lower")
        usual[present] = 0.0
        effects += usual
        return np.where(np.abs(effects) > _OF_SPREAD * (np.abs(mixed) @ sizes), effects, 0.0)

    def least_squares(self, values: Array) -> tuple[Array, Array]:
        """The slopes on `rows`, and the residuals, of values that are in the panel's order."""
        residuals = self.equations.residualise(values[None].copy())[0]
        slopes = self.rows @ (self.weights * residuals) / self.weights.sum()
        residuals -= slopes @ self.rows
        return slopes, residuals
