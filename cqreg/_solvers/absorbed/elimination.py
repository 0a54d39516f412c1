"""Weighted least squares on regressors and dummies, by eliminating the largest factor.

What is left is a dense system in the other factors' levels and the regressors. Weights may span
twenty orders of magnitude, so nothing here subtracts two large sums from each other.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from cqreg._solvers.absorbed.factors import Factors, Runs
from cqreg._solvers.estimable import mixture
from cqreg._solvers.jit import inner_loop, loop
from cqreg._solvers.products import combine, cross_products, project
from cqreg._solvers.whitening import Factor, factorise, inverse_of
from cqreg._support.arrays import Array, Mask, Positions, blocks

# Shares of the diagonal. Below the first a pivot is rounding error; with equal weights, one below
# the second belongs to a level that the others determine.
_NO_PIVOT, _REDUNDANT = 1e-15, 1e-9
# The effects explain a column if they leave less than this share of its spread, or of its size.
_OF_SPREAD, _OF_SIZE = 1e-8, 1e-13


@loop
def _demean(matrix: Array, weights: Array, starts: Positions, totals: Array) -> None:
    """Write each group's total weight, and take its weighted means out of `matrix`."""
    for g in range(len(totals)):
        low, high, total = np.uint64(starts[g]), np.uint64(starts[g + 1]), 0.0
        for i in range(low, high):
            total += weights[i]
        totals[g], inverse = total, 1.0 / total
        for j in range(len(matrix)):
            mean = 0.0
            for i in range(low, high):
                mean += weights[i] * matrix[j, i]
            mean *= inverse
            for i in range(low, high):
                matrix[j, i] -= mean


@inner_loop
def _add_difference(block: Array, a: int, b: int, c: int, d: int, weight: float) -> None:
    """Add weight × (unit a - unit b)(unit c - unit d)'."""
    if c != d:
        block[a, c] += weight
        block[a, d] -= weight
        block[b, c] -= weight
        block[b, d] += weight


@loop
def _level_products(
    weights: Array,
    starts: Positions,
    totals: Array,
    levels: Positions,
    cells: Array,
    touched: Positions,
    block: Array,
) -> None:
    """Add the cross-products of the other factors' demeaned dummies to `block`.

    Dummies are measured from those of each group's heaviest row, which then drops out.
    `cells` is zero before and after.
    """
    for g in range(len(totals)):
        heaviest, count = starts[g], 0
        for i in range(starts[g], starts[g + 1]):
            heaviest = i if weights[i] > weights[heaviest] else heaviest
        for f in range(len(levels)):
            base, first = levels[f, heaviest], count
            for i in range(starts[g], starts[g + 1]):
                level = levels[f, i]
                if level == base or not weights[i] > 0:
                    continue
                for h in range(len(levels)):
                    other, other_base = levels[h, i], levels[h, heaviest]
                    _add_difference(block, level, base, other, other_base, weights[i])
                touched[count] = level
                count += cells[level] == 0.0
                cells[level] += weights[i]
            for k in range(first, count):
                cells[base] -= cells[touched[k]]
            touched[count] = base
            count += 1
        for k in range(count):
            row = np.uint64(touched[k])
            share = cells[row] / totals[g]
            for m in range(k + 1):
                column = np.uint64(touched[m])
                block[max(row, column), min(row, column)] -= share * cells[column]
        for k in range(count):
            cells[touched[k]] = 0.0


@loop
def _level_sums(matrix: Array, weights: Array, levels: Positions, sums: Array) -> None:
    for f in range(len(levels)):
        for i in range(len(weights)):
            level = np.uint64(levels[f, i])
            for j in range(len(matrix)):
                sums[j, level] += weights[i] * matrix[j, i]


@loop
def _eliminate(
    rhs: Array,
    weights: Array,
    starts: Positions,
    totals: Array,
    levels: Positions,
    groups: Array,
    sums: Array,
) -> None:
    """Write the groups' effects as if there were no other terms; sum what is left by level."""
    for g in range(len(totals)):
        low, high, effect = np.uint64(starts[g]), np.uint64(starts[g + 1]), 0.0
        for i in range(low, high):
            effect += rhs[i]
        groups[g] = effect = effect / totals[g]
        for f in range(len(levels)):
            for i in range(low, high):
                sums[np.uint64(levels[f, i])] += rhs[i] - weights[i] * effect


@loop
def _substitute(
    others: Array,
    weights: Array,
    starts: Positions,
    totals: Array,
    levels: Positions,
    groups: Array,
    fit: Array,
) -> None:
    """Correct the groups' effects for the `others`, and add all effects to `fit`."""
    for g in range(len(totals)):
        low, high, taken = np.uint64(starts[g]), np.uint64(starts[g + 1]), 0.0
        for f in range(len(levels)):
            for i in range(low, high):
                effect = others[np.uint64(levels[f, i])]
                taken += weights[i] * effect
                fit[i] += effect
        groups[g] = effect = groups[g] - taken / totals[g]
        for i in range(low, high):
            fit[i] += effect


@dataclass(frozen=True)
class _Cholesky:
    """A factorisation that leaves out the unknowns with negligible pivots, which stay at zero."""

    lower: Array
    solved: Positions
    scales: Array

    @classmethod
    def of(cls, products: Array, wanted: Mask, tolerance: float) -> _Cholesky:
        """Reads the lower triangle of `products`, and overwrites it."""
        diagonal = products.diagonal()
        wanted = wanted & (diagonal > 0)
        if not wanted.any():
            return cls(np.empty((0, 0)), np.empty(0, np.int64), np.empty(0))
        scales = wanted / np.sqrt(np.where(wanted, diagonal, 1.0))
        products *= scales
        products *= scales[:, None]
        upper, order, rank, _ = lapack.dpstrf(products.T, tolerance, overwrite_a=True)
        solved = order[:rank].astype(np.int64) - 1
        return cls(np.asfortranarray(upper[:rank, :rank]).T, solved, scales[solved])

    def solve(self, sums: Array) -> Array:
        solution = np.zeros(len(sums))
        if len(self.solved):
            scaled = lapack.dpotrs(self.lower.T, sums[self.solved] * self.scales)[0]
            solution[self.solved] = scaled * self.scales
        return solution


@dataclass(frozen=True)
class Panel:
    """Some rows, listed group by group. Every array that goes with it is in that order.

    `levels` has the other factors' levels, counted from zero. Only the `free` ones get an effect:
    the rest, one or more in each connected set, are determined by them and the groups.

    `levels` is (factors - 1, rows).
    """

    factors: Factors
    runs: Runs
    levels: Positions
    free: Mask

    @classmethod
    def of(cls, factors: Factors, active: Mask | None = None) -> Panel:
        runs, width = factors.groups, factors.n_levels - factors.n_groups
        if active is not None and not active.all():
            runs = runs.keeping(np.flatnonzero(active[runs.rows]))
            levels = factors.codes[1:].take(runs.rows, axis=1) - factors.n_groups
        else:
            levels = factors.others_by_group
        panel = cls(factors, runs, levels, np.zeros(width, bool))
        if width:
            products = np.zeros((width, width))
            panel.add_level_products(np.ones(len(panel)), runs.sizes.astype(float), products)
            panel.free[_Cholesky.of(products, ~panel.free, _REDUNDANT).solved] = True
        return panel

    def __len__(self) -> int:
        return len(self.runs.rows)

    def keeping(self, kept: Positions) -> Panel:
        levels = self.levels.take(kept, axis=1)
        return Panel(self.factors, self.runs.keeping(kept), levels, self.free)

    @cached_property
    def in_order(self) -> bool:
        """Whether these are all the sample's rows, as it lists them."""
        rows = self.runs.rows
        return len(rows) == self.factors.codes.shape[1] and bool(np.all(rows[1:] > rows[:-1]))

    def gather(self, values: Array) -> Array:
        """The sample's values for these rows; not a copy, if they are in order."""
        return values if self.in_order else values.take(self.runs.rows, axis=-1)

    def scatter(self, values: Array) -> Array:
        """Values for all the sample's rows, with zero in those that are not here."""
        if self.in_order:
            return values
        spread = np.zeros((*values.shape[:-1], self.factors.codes.shape[1]))
        spread[..., self.runs.rows] = values
        return spread

    @property
    def n_effects(self) -> int:
        return len(self.runs.levels) + int(self.free.sum())

    def add_level_products(self, weights: Array, totals: Array, block: Array) -> None:
        cells, touched = np.zeros(len(self.free)), np.empty(len(self.free) + 1, np.int64)
        _level_products(weights, self.runs.starts, totals, self.levels, cells, touched, block)


class NormalEquations:
    """Z'WZ, factorised, where Z is `regressors` and all dummies, and each group has weight.

    `regressors` is demeaned in place. That moves the groups' effects, but no slope and no fit.
    """

    def __init__(self, panel: Panel, weights: Array, regressors: Array | None = None) -> None:
        self.panel, self.weights = panel, weights
        self._regressors = np.empty((0, len(panel))) if regressors is None else regressors
        self._totals = np.empty(len(panel.runs.levels))
        p, width = len(self._regressors), len(panel.free)
        products = np.zeros((width + p, width + p))
        _demean(self._regressors, weights, panel.runs.starts, self._totals)
        products[width:, width:] = cross_products(self._regressors, weights)
        if width:
            panel.add_level_products(weights, self._totals, products)
            _level_sums(self._regressors, weights, panel.levels, products[width:])
        wanted = np.concatenate([panel.free, np.ones(p, bool)])
        self._cholesky = _Cholesky.of(products, wanted, _NO_PIVOT)

    def slopes(self, rhs: Array, fit: Array) -> Array:
        """Solve Z'WZ b = Z' rhs. Write Zb to `fit`, and return the regressors' part of b."""
        return self._solve(rhs, fit)[1][len(self.panel.free) :]

    def effects(self, values: Array) -> Array:
        """Each level's effect in the regression of `values`; zero for one that has no rows."""
        groups, rest = self._solve(self.weights * values, np.empty(len(values)))
        effects, first = np.zeros(self.panel.factors.n_levels), self.panel.factors.n_groups
        effects[self.panel.runs.levels], effects[first:] = groups, rest[: len(self.panel.free)]
        return effects

    def residualise(self, matrix: Array) -> Array:
        """Replace each variable of a (k, n) matrix by its residuals."""
        _demean(matrix, self.weights, self.panel.runs.starts, self._totals)
        rhs, fit = np.empty((2, len(self.weights)))
        for column in matrix if len(self._cholesky.solved) else ():
            self._solve(np.multiply(self.weights, column, out=rhs), fit)
            column -= fit
        return matrix

    def _solve(self, rhs: Array, fit: Array) -> tuple[Array, Array]:
        panel, regressors, width = self.panel, self._regressors, len(self.panel.free)
        groups, sums = np.empty(len(self._totals)), np.zeros(width + len(regressors))
        layout = self.weights, panel.runs.starts, self._totals, panel.levels
        _eliminate(rhs, *layout, groups, sums)
        project(regressors, rhs, sums[width:])
        rest = self._cholesky.solve(sums)
        if len(regressors):
            combine(regressors, rest[width:], fit)
        else:
            fit[:] = 0.0
        _substitute(rest, *layout, groups, fit)
        return groups, rest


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
    return np.sqrt([cross_products(column[None], weights)[0, 0] for column in matrix])


@dataclass(frozen=True)
class Within:
    """The rows that have weight, in the order of their `panel`.

    `rows` are the regressors that `factor` keeps, less the effects, in orthonormal coordinates.

    `rows` is (rank, rows with weight).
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
        return self.inverse @ slopes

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
