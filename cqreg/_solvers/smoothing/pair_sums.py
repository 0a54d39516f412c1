"""Sums over the pairs of rows whose controls are close, without visiting all pairs."""

from __future__ import annotations

from dataclasses import dataclass
from math import comb

import numpy as np
from numpy.polynomial import Polynomial
from scipy.sparse import csr_matrix

from cqreg._solvers.jit import kernel
from cqreg._solvers.smoothing.neighbours import search_tree, within
from cqreg._support.arrays import Array

_BIWEIGHT = 15 / 16 * Polynomial([1, 0, -1]) ** 2
KERNELS = {"biweight": _BIWEIGHT, "fourth-order": _BIWEIGHT * Polynomial([7 / 4, 0, -21 / 4])}


@kernel
def _sliding_sums(place: Array, values: Array, expansion: Array, sums: Array) -> None:
    """Sum P(place[i] - place[j]) values[j] over the j within 1 of each i, for sorted places.

    P(a - b) is the sum of expansion[r, s] a^r b^s, so running moments of b give every sum. They
    restart from a new origin at each unit of distance, which keeps the powers small.
    """
    n, width = values.shape
    size = len(expansion)
    moments = np.empty((size, width))
    origin, low, high = -np.inf, 0, 0
    for i in range(n):
        if place[i] > origin + 0.5:
            origin = place[i] + 0.5
            while place[low] <= place[i] - 1.0:
                low += 1
            high = low
            moments[:] = 0.0
        while True:
            if high < n and place[high] < place[i] + 1.0:
                row, power = high, 1.0
                high += 1
            elif place[low] <= place[i] - 1.0:
                row, power = low, -1.0
                low += 1
            else:
                break
            for s in range(size):
                for column in range(width):
                    moments[s, column] += power * values[row, column]
                power *= place[row] - origin
        for s in range(size):
            factor = 0.0
            for r in range(size - 1, -1, -1):
                factor = factor * (place[i] - origin) + expansion[r, s]
            for column in range(width):
                sums[i, column] += factor * moments[s, column]


@dataclass(frozen=True)
class PairKernel:
    """A product kernel in the (m, n) controls, with the half-widths `widths`."""

    controls: Array
    widths: Array
    name: str = "biweight"

    def sums(self, values: Array, derivative: int | None = None) -> Array:
        """Σ_j K(v_i - v_j) values[:, j] for each i, or its derivative in one control of row i.

        The row's pair with itself is included. It cancels in every sum of differences.
        """
        shapes = [KERNELS[self.name] / width for width in self.widths]
        if derivative is not None:
            shapes[derivative] = shapes[derivative].deriv() / self.widths[derivative]
        places = self.controls / self.widths[:, None]
        if len(shapes) == 1:
            return _one_control(places[0], values, shapes[0].coef)
        return _several_controls(places, values, shapes)


def _one_control(place: Array, values: Array, coefficients: Array) -> Array:
    size = len(coefficients)
    expansion = np.zeros((size, size))
    for power, coefficient in enumerate(coefficients):
        for s in range(power + 1):
            expansion[power - s, s] = coefficient * comb(power, s) * (-1) ** s
    order = np.argsort(place)
    ordered = np.zeros(values.shape[::-1])
    _sliding_sums(place[order], np.ascontiguousarray(values.T[order]), expansion, ordered)
    sums = np.empty(values.shape)
    sums[:, order] = ordered.T
    return sums


def _several_controls(places: Array, values: Array, shapes: list[Polynomial]) -> Array:
    points, by_row = np.ascontiguousarray(places.T), np.ascontiguousarray(values.T)
    sums = np.empty(by_row.shape)
    for search in within(search_tree(points), points, np.ones(len(points)), norm=np.inf):
        batch = search()
        weights = np.ones(len(batch.members))
        for place, shape in zip(places, shapes, strict=True):
            weights *= shape(
                np.repeat(place[batch.span], np.diff(batch.starts)) - place[batch.members]
            )
        size = len(batch.starts) - 1, len(points)
        sums[batch.span] = csr_matrix((weights, batch.members, batch.starts), size) @ by_row
    return sums.T
