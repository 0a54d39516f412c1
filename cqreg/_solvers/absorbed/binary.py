"""Probit and logit with absorbed effects, by Newton's method."""

import numpy as np

from cqreg._solvers.absorbed.elimination import NormalEquations, Within
from cqreg._solvers.absorbed.factors import Factors
from cqreg._solvers.likelihood import row_terms
from cqreg._support.arrays import Array, Mask

_MOST_STEPS, _MOST_HALVINGS = 50, 30
# A step that gains less than this for each unit of weight is the last.
_LEAST_GAIN = 1e-8


def binary_index(
    factors: Factors, regressors: Array, event: Mask, weights: Array, link: str
) -> Array:
    """Each row's index at the maximum; infinite at a level with only events, or with none."""
    index, weights = np.zeros(len(event)), weights.copy()
    while weights.any():
        uniform = (factors.sums(weights * event) == 0) | (factors.sums(weights * ~event) == 0)
        settled = uniform[factors.codes].any(axis=0) & (weights > 0)
        index[settled], weights[settled] = np.where(event[settled], np.inf, -np.inf), 0.0
        if not settled.any() or (len(factors.codes) == 1 and weights.any()):
            within = Within.of(factors, regressors, weights)
            index[within.panel.runs.rows] = _maximise(within, within.panel.gather(event), link)
            break
    return index


def _maximise(within: Within, event: Mask, link: str) -> Array:
    weights, (index, change) = within.weights, np.zeros((2, len(event)))
    llf, scores, curvatures = row_terms(index, event, weights, link)
    for _ in range(_MOST_STEPS):
        curvatures += 1e-12 * weights  # Far in the tails they underflow.
        NormalEquations(within.panel, curvatures, within.rows).slopes(scores, change)
        if change @ scores < _LEAST_GAIN * weights.sum():
            return np.asarray(index + change)
        for _ in range(_MOST_HALVINGS):
            reached, scores, curvatures = row_terms(index + change, event, weights, link)
            if reached >= llf:
                break
            change /= 2
        index, llf = index + change, reached
    return index
