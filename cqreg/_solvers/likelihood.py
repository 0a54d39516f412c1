"""Maximum likelihood by Newton's method, and weighted probit and logit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from cqreg._solvers.jit import inner_loop, loop
from cqreg._solvers.products import combine, project
from cqreg._support.arrays import Array, Mask, blocks

_MOST_STEPS = 200
_MOST_HALVINGS = 50
LINKS = ("probit", "logit")
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_MOST_BINARY_STEPS = 30


@dataclass(frozen=True)
class Maximum:
    """`last_step` is tiny at a maximum. It stays long where parameters run off to infinity.

    For p parameters, `params` and `last_step` are (p,), and `information` is (p, p).
    """

    params: Array
    llf: float
    information: Array
    last_step: Array

    @property
    def converged(self) -> bool:
        return bool(np.linalg.norm(self.last_step) < 1e-3)


def maximise(
    likelihood: Callable[[Array], tuple[float, Array, Array]], start: Array, total_weight: float
) -> Maximum:
    """`likelihood` returns its value, its gradient, and minus its matrix of second derivatives."""
    params = start
    llf, gradient, information = likelihood(params)
    for _ in range(_MOST_STEPS):
        # Away from a maximum the likelihood need not be concave: climb along every axis.
        curvatures, axes = np.linalg.eigh(information)
        step = axes @ (gradient @ axes / (np.abs(curvatures) + 1e-15 * total_weight))
        if gradient @ step < 1e-13 * total_weight:
            return Maximum(params + step, llf, information, step)
        for halving in range(_MOST_HALVINGS):
            trial = params + step / 2**halving
            with np.errstate(all="ignore"):
                there = likelihood(trial)
            if there[0] >= llf - 1e-14 * total_weight:
                break
        else:
            break
        params, (llf, gradient, information) = trial, there
    return Maximum(params, llf, information, step / np.linalg.norm(step))


def invert(information: Array) -> Array:
    """The inverse, with a huge variance along any direction in which the likelihood is flat."""
    curvatures, axes = np.linalg.eigh(information)
    inverse: Array = (axes / np.maximum(curvatures, 1e-16 * curvatures.max())) @ axes.T
    return inverse


@loop
def _row_terms(
    index: Array, event: Mask, weights: Array, logit: bool, score: Array, curvature: Array
) -> float:
    """Write each row's weighted score and curvature in the index; return the log-likelihood."""
    total = 0.0
    for i in range(len(index)):
        sign = 1.0 if event[i] else -1.0
        z = sign * index[i]
        if logit:
            small = math.exp(-abs(z))
            log_probability = min(z, 0.0) - math.log1p(small)
            ratio = (small if z > 0 else 1.0) / (1.0 + small)
            bend = small / (1.0 + small) ** 2
        else:
            log_density = -0.5 * z * z - LOG_ROOT_TWO_PI
            if z > -30.0:
                probability = 0.5 * math.erfc(-z / math.sqrt(2.0))
                log_probability = math.log(probability)
                ratio = math.exp(log_density) / probability
            else:  # The tail's expansion, where the probability would underflow.
                ratio = -z - 1.0 / z + 2.0 / (z * z * z)
                log_probability = log_density - math.log(ratio)
            bend = ratio * (ratio + z)
        total += weights[i] * log_probability
        score[i], curvature[i] = weights[i] * sign * ratio, weights[i] * bend
    return total


def row_terms(index: Array, event: Mask, weights: Array, link: str) -> tuple[float, Array, Array]:
    """The log-likelihood, and each row's weighted score and curvature in its index."""
    score, curvature = np.empty(len(index)), np.empty(len(index))
    return _row_terms(index, event, weights, link == "logit", score, curvature), score, curvature


@loop
def refit_binary(
    rows: Array, event: Mask, weights: Array, logit: bool, params: Array, work: Array, square: Array
) -> bool:
    """Move `params` from near the maximum onto it, by whole Newton steps; False if they fail.

    The index is left in `work[0]`. `work` is 4 by n, and `square` is p + 1 by p.
    """
    p, total, last = len(params), 0.0, -np.inf
    index, score, curvature, scaled, step = work[0], work[1], work[2], work[3], square[p]
    for i in range(len(weights)):
        total += weights[i]
    combine(rows, params, index)
    for _ in range(_MOST_BINARY_STEPS):
        llf = _row_terms(index, event, weights, logit, score, curvature)
        if not llf >= last - 1e-14 * total:
            return False
        for j in range(p):
            step[j] = 0.0
            for k in range(p):
                square[j, k] = 1e-15 * total if k == j else 0.0
            for i in range(len(index)):
                scaled[i] = rows[j, i] * curvature[i]
            project(rows[: j + 1], scaled, square[j])
        project(rows, score, step)
        rise, last = solve_in_place(square, step), llf
        for j in range(p):
            params[j] += step[j]
        combine(rows, params, index)
        if rise < 1e-13 * total:
            return True
    return False


@inner_loop
def solve_in_place(lower: Array, vector: Array) -> float:
    """Solve by Cholesky's method, given a lower triangle. Return the vector times the solution."""
    p, product = len(vector), 0.0
    for j in range(p):
        for k in range(j + 1):
            rest = lower[j, k]
            for m in range(k):
                rest -= lower[j, m] * lower[k, m]
            lower[j, k] = rest / lower[k, k] if k < j else math.sqrt(rest)
            vector[j] -= lower[j, k] * vector[k] if k < j else 0.0
        vector[j] /= lower[j, j]
        product += vector[j] ** 2
    for j in range(p - 1, -1, -1):
        for k in range(j + 1, p):
            vector[j] -= lower[k, j] * vector[k]
        vector[j] /= lower[j, j]
    return product


def probability(index: Array, link: str) -> Array:
    values: Array = special.expit(index) if link == "logit" else special.ndtr(index)
    return values


def fit_binary(
    rows: Array, event: Mask, weights: Array, link: str, start: Array | None = None
) -> Maximum:
    """Maximise the likelihood of `event` on whitened regressors.

    Under perfect prediction the coefficients diverge, but the probabilities converge.
    """
    p, n = rows.shape

    def likelihood(coefficients: Array) -> tuple[float, Array, Array]:
        llf, gradient, information = 0.0, np.zeros(p), np.zeros((p, p))
        for block in blocks(n, p):
            part = rows[:, block]
            value, score, curvature = row_terms(
                coefficients @ part, event[block], weights[block], link
            )
            llf += value
            gradient += part @ score
            information += (part * curvature) @ part.T
        return llf, gradient, information

    return maximise(likelihood, np.zeros(p) if start is None else start, weights.sum())
