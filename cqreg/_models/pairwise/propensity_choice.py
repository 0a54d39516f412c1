"""Whether a kernel can estimate the propensity well enough to remove the selection bias.

A noisy propensity pairs rows whose true propensities differ, which leaves a part of least squares'
bias. The choice never reads the outcome, so it needs no allowance in the standard errors.
benchmarks/replicate/propensity.py measures the limits below.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cqreg._errors import Unidentified
from cqreg._models.pairwise.differences import Matching
from cqreg._models.pairwise.propensity import (
    Propensity,
    Selectors,
    kernel_propensity,
    kernel_windows,
    probit_propensity,
)
from cqreg._models.pairwise.selection import SelectionFit
from cqreg._solvers.smoothing.density import normal_density
from cqreg._support.arrays import Array, Mask

BANDWIDTH, NEIGHBOURS = 2.0, 10
_MOST_VARIABLES = 3
# In standard errors, under selection so strong that lambda is the errors' standard deviation.
_MOST_BIAS = 1.0
# Where a smaller share of the rows is distinct, the kernel's standard errors are far too large.
_LEAST_DISTINCT = 0.5
# In standard errors of the difference in squared errors.
_CLEARLY_BETTER = 2.0
_MATCHING = Matching(2.0, "biweight")


@dataclass(frozen=True)
class Choice:
    """`propensity` is the full sample's. `reason` says why it is not a kernel's, if it is not."""

    selectors: Selectors
    propensity: Propensity
    reason: str | None = None


def choose(
    rows: Array, points: Array, regressors: Array, selected: Mask, weights: Array, n_jobs: int
) -> Choice:
    """Between a probit on `rows` and a kernel in `points`. `regressors` are the outcome's."""
    probit = probit_propensity(rows, selected, weights)
    if points.shape[1] > _MOST_VARIABLES:
        return Choice(rows, probit, f"{points.shape[1]} selection variables")
    windows = kernel_windows(points, BANDWIDTH, NEIGHBOURS)
    kernel = kernel_propensity(windows, selected, weights, n_jobs)
    if _predicts_better(kernel.values, probit.values, selected, weights):
        return Choice(windows, kernel)
    if _distinct(points) < _LEAST_DISTINCT * len(points):
        return Choice(rows, probit, "discrete selection variables")
    if _bias_left(kernel, probit, regressors, selected, weights[selected]) > _MOST_BIAS:
        return Choice(rows, probit, "the excluded variables move selection little")
    return Choice(windows, kernel)


def _distinct(points: Array) -> int:
    """Counted along one slanting direction, which is quicker than sorting whole rows."""
    direction = np.sqrt(np.arange(points.shape[1]) + np.pi)
    return len(np.unique(np.round(points @ direction, 10)))


def _predicts_better(first: Array, second: Array, selected: Mask, weights: Array) -> bool:
    gains = weights * np.nan_to_num((selected - second) ** 2 - (selected - first) ** 2)
    return bool(gains.sum() > _CLEARLY_BETTER * np.linalg.norm(gains))


def _bias_left(
    kernel: Propensity, probit: Propensity, regressors: Array, selected: Mask, weights: Array
) -> float:
    """What pairing on the kernel's estimate would leave of the probit's inverse Mills ratio."""
    chances = np.clip(probit.values[selected], 1e-12, 1 - 1e-12)
    mills = normal_density(ndtri(chances)) / chances
    try:
        noisy, exact = (
            SelectionFit.of(regressors, mills, weights, each, selected, _MATCHING)
            for each in (kernel, probit)
        )
    except Unidentified:
        return 0.0
    errors = np.linalg.norm(noisy.pairs.spread(noisy.pairs.differenced), axis=1)
    return float(np.nan_to_num(np.abs(noisy.params - exact.params) / errors).max())
