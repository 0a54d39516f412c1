"""Sums over rows that NumPy would take through large temporaries, or BLAS slowly."""

import numpy as np

from cqreg._solvers.jit import loop
from cqreg._support.arrays import Array

_BLOCK = 256


@loop
def _cross(matrix: Array, weights: Array, out: Array) -> None:
    """Two variables by two at a time, so that each number loaded serves twice."""
    p, n = matrix.shape
    for start in range(0, n, _BLOCK):
        low, high = np.uint64(start), np.uint64(min(start + _BLOCK, n))
        for j in range(0, p, 2):
            for k in range(0, j + 1, 2):
                below, beside = min(j + 1, p - 1), min(k + 1, p - 1)
                a = b = c = d = 0.0
                for i in range(low, high):
                    first, second = weights[i] * matrix[j, i], weights[i] * matrix[below, i]
                    a += first * matrix[k, i]
                    b += first * matrix[beside, i]
                    c += second * matrix[k, i]
                    d += second * matrix[beside, i]
                out[j, k] += a
                out[j, k + 1] += b
                out[j + 1, k] += c
                out[j + 1, k + 1] += d


def cross_products(matrix: Array, weights: Array) -> Array:
    """The lower triangle of (matrix * weights) @ matrix.T. What lies above it means nothing."""
    out = np.zeros((len(matrix) + 1,) * 2)
    _cross(matrix, weights, out)
    return out[:-1, :-1]


@loop
def check_loss(residuals: Array, weights: Array, q: float) -> float:
    loss = 0.0
    for i in range(len(weights)):
        loss += weights[i] * residuals[i] * (q - 1.0 if residuals[i] < 0 else q)
    return loss
