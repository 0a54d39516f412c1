"""Local fits with the weights (1 - distance²/radius²)₊: averages, and polynomial regressions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from cqreg._solvers.jit import kernel, loop
from cqreg._solvers.quantile import band
from cqreg._solvers.smoothing.neighbours import Batch, Windows, whitened_points
from cqreg._solvers.whitening import factorise
from cqreg._support.arrays import Array, Positions
from cqreg._support.memory import require_memory

# A local term is dropped when earlier ones explain all but this share of its length.
_DEPENDENT = 1e-6
# Takes a window's rows, the places among them of those it fits, its terms and its weights.
_WindowFit = Callable[[Positions, Positions, Array, Array], None]


@kernel
def _window_sums(
    points: Array,
    anchors: Array,
    radii: Array,
    starts: Positions,
    members: Positions,
    owned: Positions,
    first: int,
    values: Array,
    sums: Array,
) -> None:
    """For each row, sum `values` over its anchor's window with weights centred on the row.

    The weight is quadratic in the row's position, so a window's moments serve all of its rows.
    """
    dimension, width = points.shape[1], values.shape[1]
    moments = np.empty((dimension + 2, width))
    offset = np.empty(dimension + 2)
    for window in range(len(starts) - 1):
        anchor, radius = anchors[first + window], radii[first + window]
        moments[:] = 0.0
        for reading in (True, False):
            for row in members[starts[window] : starts[window + 1]]:
                if not reading and owned[row] != first + window:
                    continue
                squared = 0.0
                for axis in range(dimension):
                    offset[axis] = (points[row, axis] - anchor[axis]) / radius
                    squared += offset[axis] ** 2
                for column in range(width):
                    if reading:
                        value = values[row, column]
                        moments[dimension, column] += value
                        moments[dimension + 1, column] += value * squared
                        for axis in range(dimension):
                            moments[axis, column] += value * offset[axis]
                    else:
                        total = (1 - squared) * moments[dimension, column]
                        total -= moments[dimension + 1, column]
                        for axis in range(dimension):
                            total += 2 * offset[axis] * moments[axis, column]
                        sums[row, column] = total


def window_sums(windows: Windows, values: Array, n_jobs: int) -> Array:
    """Kernel-weighted sums of each of the (k, n) `values` around every row, itself included."""
    by_row = np.ascontiguousarray(values.T)
    sums = np.zeros(by_row.shape)
    geometry = windows.points, windows.anchors, windows.radii

    def work(batch: Batch) -> None:
        first = int(batch.span.start)
        _window_sums(*geometry, batch.starts, batch.members, windows.owner, first, by_row, sums)

    windows.map(work, n_jobs)
    return sums.T


@loop
def _orthonormalise(terms: Array, weights: Array) -> int:
    """Weighted Gram-Schmidt in place, moving the independent terms to the top. Returns the rank."""
    size, n = terms.shape
    total, rank = 0.0, 0
    for i in range(n):
        total += weights[i]
    for j in range(size):
        before = after = 0.0
        for i in range(n):
            terms[rank, i] = terms[j, i]
            before += weights[i] * terms[j, i] ** 2
        for k in range(rank):
            overlap = 0.0
            for i in range(n):
                overlap += weights[i] * terms[k, i] * terms[rank, i]
            overlap /= total
            for i in range(n):
                terms[rank, i] -= overlap * terms[k, i]
        for i in range(n):
            after += weights[i] * terms[rank, i] ** 2
        if after > _DEPENDENT**2 * max(before, 1e-6 * total):
            scale = math.sqrt(total / after)
            for i in range(n):
                terms[rank, i] *= scale
            rank += 1
    return rank


@kernel
def _local_design(
    points: Array,
    variables: Array,
    factors: Positions,
    anchor: Array,
    radius: float,
    rows: Positions,
    centre: int,
    weights: Array,
    terms: Array,
    local_weights: Array,
) -> int:
    """Write a window's weights and orthonormal polynomial terms; return how many terms."""
    offsets = np.empty((len(variables), len(rows)))
    for k, row in enumerate(rows):
        squared = 0.0
        for axis in range(len(anchor)):
            squared += (points[row, axis] - anchor[axis]) ** 2
        closeness = 1.0 - squared / radius**2
        local_weights[k] = weights[row] * closeness if closeness > 1e-9 else 0.0
        for j in range(len(variables)):
            offsets[j, k] = variables[j, row] - variables[j, centre]
    for j in range(len(factors)):
        for k in range(len(rows)):
            terms[j, k] = 1.0
        for variable in factors[j]:
            if variable >= 0:
                for k in range(len(rows)):
                    terms[j, k] *= offsets[variable, k]
    return _orthonormalise(terms, local_weights)


@dataclass(frozen=True)
class LocalRegression:
    """Local polynomial fits at every row. Terms that a window cannot determine drop out of it.

    `variables` is (D, n), and `factors` (terms, degree) as in `Polynomial`.
    """

    windows: Windows
    variables: Array
    factors: Positions

    @classmethod
    def on(
        cls,
        variables: Array,
        weights: Array,
        *,
        bandwidth: float,
        neighbours_a_term: float,
        degree: int,
    ) -> LocalRegression:
        """The windows' least radius is `bandwidth` n^(-1/(4+D)), for D whitened variables."""
        points = whitened_points(variables, weights)
        polynomial = Polynomial.learn(variables, weights, degree)
        neighbours = math.ceil(neighbours_a_term * len(polynomial.factors))
        windows = Windows.around(points, scaled_bandwidth(bandwidth, points), neighbours)
        return cls(windows, polynomial.standardise(variables), polynomial.factors)

    @classmethod
    def wide(
        cls,
        variables: Array,
        extra: Array,
        weights: Array,
        *,
        bandwidth: float,
        neighbours_a_term: float,
        degree: int,
    ) -> LocalRegression:
        """As `on`, with few windows that many rows share, and `extra` terms in every fit."""
        points = whitened_points(variables, weights)
        polynomial = Polynomial.learn(variables, weights, degree)
        new = factorise(np.vstack([polynomial(variables), extra]), weights).kept[
            len(polynomial.factors) :
        ]
        extra = extra[new] / extra[new].std(axis=1, keepdims=True)
        linear = np.full((len(extra), degree), -1)
        linear[:, -1] = len(variables) + np.arange(len(extra))
        factors = np.vstack([polynomial.factors, linear])
        neighbours = math.ceil(neighbours_a_term * len(factors))
        windows = Windows.covering(points, scaled_bandwidth(bandwidth, points), neighbours)
        return cls(windows, np.vstack([polynomial.standardise(variables), extra]), factors)

    def transposed(self, loadings: Array, weights: Array) -> Array:
        """The effect of each row's outcome on `loadings @ means`. Both are (k, n)."""
        effects = np.zeros(loadings.shape)

        def fit(rows: Positions, own: Positions, terms: Array, local_weights: Array) -> None:
            totals = loadings[:, rows[own]] @ terms[:, own].T / local_weights.sum()
            effects[:, rows] += totals @ terms * local_weights

        self._each_window(fit, weights, 1)
        return effects

    def means(self, outcomes: Array, weights: Array, n_jobs: int) -> Array:
        """The local least-squares fit of each of the (k, n) `outcomes`."""
        fitted = np.full(outcomes.shape, np.nan)

        def fit(rows: Positions, own: Positions, terms: Array, local_weights: Array) -> None:
            coefficients = (outcomes[:, rows] * local_weights) @ terms.T / local_weights.sum()
            fitted[:, rows[own]] = coefficients @ terms[:, own]

        self._each_window(fit, weights, n_jobs)
        return fitted

    def quantiles(self, outcome: Array, quantiles: Array, weights: Array, n_jobs: int) -> Array:
        """The local quantile regression fits, (quantiles, n). NaN where a window fails."""
        fitted = np.full((len(quantiles), len(outcome)), np.nan)

        def fit(rows: Positions, own: Positions, terms: Array, local_weights: Array) -> None:
            y = outcome[rows]
            planes = np.empty((len(quantiles), len(terms)))
            planes[:] = terms @ (y * local_weights) / local_weights.sum()
            leverage = np.sqrt(np.einsum("ji,ji->i", terms, terms))
            problem, scratch = band.Problem(terms, y, leverage, -1.0, np.inf), np.empty((3, len(y)))
            statuses = band.solve_planes(problem, local_weights[None], quantiles, planes, scratch)
            planes[statuses != band.OPTIMAL] = np.nan
            fitted[:, rows[own]] = planes @ terms[:, own]

        self._each_window(fit, weights, n_jobs)
        return fitted

    def _each_window(self, fit: _WindowFit, weights: Array, n_jobs: int) -> None:
        windows = self.windows
        geometry = windows.points, self.variables, self.factors

        def work(batch: Batch) -> None:
            for k, window in enumerate(range(batch.span.start, batch.span.stop)):
                rows = batch.members[batch.starts[k] : batch.starts[k + 1]]
                own = np.flatnonzero(windows.owner[rows] == window)
                terms, local_weights = np.empty((len(self.factors), len(rows))), np.empty(len(rows))
                anchor, radius, centre = (
                    windows.anchors[window],
                    windows.radii[window],
                    rows[own[0]],
                )
                if rank := _local_design(
                    *geometry, anchor, radius, rows, centre, weights, terms, local_weights
                ):
                    fit(rows, own, terms[:rank], local_weights)

        windows.map(work, n_jobs)


def scaled_bandwidth(constant: float, points: Array) -> float:
    n, dimension = points.shape
    return float(constant * n ** (-1 / (4 + dimension)))


@dataclass(frozen=True)
class Polynomial:
    """The monomials in standardised variables that are independent in a sample, 1 first.

    For each term, `factors` lists the variables to multiply, with -1 for none.

    `centres` and `spreads` are (D,), and `factors` is (terms, degree).
    """

    centres: Array
    spreads: Array
    factors: Array

    @classmethod
    def learn(cls, variables: Array, weights: Array, degree: int) -> Polynomial:
        count, n = variables.shape
        size = comb(count + degree, degree)
        require_memory(
            2 * size * (n + size),
            f"A polynomial of degree {degree} in {count} variables",
            "Use fewer variables or a lower degree.",
        )
        centres = variables @ weights / weights.sum()
        spreads = np.sqrt((variables - centres[:, None]) ** 2 @ weights / weights.sum())
        factors = np.array(list(combinations_with_replacement(range(-1, count), degree)))
        whole = cls(centres, np.where(spreads > 0, spreads, 1.0), factors)
        return cls(centres, whole.spreads, factors[factorise(whole(variables), weights).kept])

    def standardise(self, variables: Array) -> Array:
        scaled: Array = (variables - self.centres[:, None]) / self.spreads[:, None]
        return scaled

    def __call__(self, variables: Array) -> Array:
        padded = np.vstack([self.standardise(variables), np.ones(variables.shape[1])])
        return np.array([padded[term].prod(axis=0) for term in self.factors])
