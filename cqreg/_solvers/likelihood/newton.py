"""Newton's method for likelihoods whose parameters are of order one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cqreg._support.arrays import Array

_MOST_STEPS = 200
_MOST_HALVINGS = 50


@dataclass(frozen=True)
class Maximum:
    """`last_step` is tiny at a maximum. It stays long where parameters run off to infinity."""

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
