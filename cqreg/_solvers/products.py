"""Products and sums over rows, without large temporaries."""

import numpy as np

from cqreg._solvers.jit import loop
from cqreg._support.arrays import Array

_BLOCK = 1024
_SUM_BLOCK = 256


@loop
def combine(matrix: Array, coefficients: Array, out: Array) -> None:
    """out = coefficients @ matrix."""
    p, n = matrix.shape
    for start in range(0, n, _BLOCK):
        # Unsigned bounds spare the check for negative indices, which blocks vectorisation.
        low, high = np.uint64(start), np.uint64(min(start + _BLOCK, n))
        first = coefficients[0] if p % 2 else 0.0
        for i in range(low, high):
            out[i] = first * matrix[0, i]
        for j in range(p % 2, p, 2):
            a, b = coefficients[j], coefficients[j + 1]
            for i in range(low, high):
                out[i] += a * matrix[j, i] + b * matrix[j + 1, i]


@loop
def project(matrix: Array, values: Array, out: Array) -> None:
    """out += matrix @ values."""
    p, n = matrix.shape
    for start in range(0, n, _BLOCK):
        low, high = np.uint64(start), np.uint64(min(start + _BLOCK, n))
        for j in range(p):
            total = 0.0
            for i in range(low, high):
                total += matrix[j, i] * values[i]
            out[j] += total


@loop
def _cross(matrix: Array, weights: Array, out: Array) -> None:
    """Two variables by two at a time, so that each number loaded serves twice."""
    p, n = matrix.shape
    for start in range(0, n, _SUM_BLOCK):
        low, high = np.uint64(start), np.uint64(min(start + _SUM_BLOCK, n))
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
