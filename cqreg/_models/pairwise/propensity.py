"""The probability of selection, by a kernel or by a probit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import chdtri

from cqreg._solvers.likelihood import fit_binary, probability, row_terms
from cqreg._solvers.smoothing.density import normal_density
from cqreg._solvers.smoothing.local import scaled_bandwidth, window_sums
from cqreg._solvers.smoothing.neighbours import Windows
from cqreg._solvers.whitening import Whitened, gram
from cqreg._support.arrays import Array, Mask, Positions, blocks

# A probit's whitened regressors, or a kernel's windows.
Selectors = Array | Windows

# The chance that a series adds any term to a probit that is right.
_SERIES_LEVEL = 1e-3
_MOST_ADDED = 10
# Products are tried among this many variables: those that the index follows most closely.
_MOST_MULTIPLIED = 12


@dataclass(frozen=True)
class Propensity:
    """Each row's probability of selection; NaN where it has no neighbours.

    `influence` maps loadings g to each row's part in the error of Σ_i g_i p_i.
    """

    values: Array
    influence: Callable[[Array], Array]


def kernel_propensity(windows: Windows, selected: Mask, weights: Array, n_jobs: int) -> Propensity:
    """The leave-one-out Nadaraya-Watson estimate (2.4), and its influence (4.9)."""
    own = np.array([weights * selected, weights])
    sums = window_sums(windows, own, n_jobs)
    chosen, total = sums - own
    values = np.clip(chosen / np.where(total > 1e-6 * weights.mean(), total, np.nan), 0.0, 1.0)

    def influence(loadings: Array) -> Array:
        surprise = weights * np.nan_to_num(selected - values) / sums[1]
        result: Array = window_sums(windows, loadings, n_jobs) * surprise
        return result

    return Propensity(values, influence)


def probit_propensity(rows: Array, selected: Mask, weights: Array) -> Propensity:
    fit = fit_binary(rows, selected, weights, "probit")
    index = fit.params @ rows

    def influence(loadings: Array) -> Array:
        scores = rows * row_terms(index, selected, weights, "probit")[1]
        slopes = (loadings * normal_density(index)) @ rows.T
        result: Array = slopes @ np.linalg.pinv(fit.information, hermitian=True) @ scores
        return result

    return Propensity(probability(index, "probit"), influence)


def estimate_propensity(
    selectors: Selectors, selected: Mask, weights: Array, n_jobs: int
) -> Propensity:
    if isinstance(selectors, Windows):
        return kernel_propensity(selectors, selected, weights, n_jobs)
    return probit_propensity(selectors, selected, weights)


def kernel_windows(points: Array, bandwidth: float, neighbours: float) -> Windows:
    return Windows.around(points, scaled_bandwidth(bandwidth, points), math.ceil(neighbours))


def series(rows: Array, variables: Array, selected: Mask, weights: Array) -> Array:
    """A probit's `rows`, with the squares, cubes and products that score tests call for."""
    shares = weights / weights.sum()
    centred = variables - (variables @ shares)[:, None]
    scaled = centred / np.sqrt(centred**2 @ shares + 1e-300)[:, None]
    index = fit_binary(rows, selected, weights, "probit").params @ rows
    factors = _candidates(scaled, np.abs(scaled @ (shares * index)))
    if not len(factors):
        return rows
    padded = np.vstack([scaled, np.ones(len(weights))])
    critical = chdtri(1, _SERIES_LEVEL / len(factors))
    for _ in range(_MOST_ADDED):
        statistics = _score_tests(rows, index, padded, factors, selected, weights)
        if not statistics.max() > critical:
            break
        term = padded[factors[statistics.argmax()]].prod(axis=0)
        rows = Whitened.of(np.vstack([rows, term]), weights)[0].rows
        index = fit_binary(rows, selected, weights, "probit").params @ rows
    return rows


def _candidates(variables: Array, strengths: Array) -> Positions:
    """(products, 3): the three variables to multiply, with -1 for none."""
    graded = [
        k
        for k, column in enumerate(variables)
        if np.any((column.min() < column) & (column < column.max()))
    ]
    strongest = np.sort(np.argsort(-strengths)[:_MOST_MULTIPLIED])
    powers = [(k, k, last) for k in graded for last in (-1, k)]
    products = [(j, k, -1) for j, k in combinations(strongest, 2)]
    return np.array(powers + products, np.int64)


def _score_tests(
    rows: Array, index: Array, padded: Array, factors: Positions, selected: Mask, weights: Array
) -> Array:
    """The chi-square for adding each term alone; 0 for one that `rows` already span."""
    _, scores, bends = row_terms(index, selected, weights, "probit")
    sums, sizes = np.zeros((2, len(factors)))
    overlaps = np.zeros((len(rows), len(factors)))
    for block in blocks(len(index), len(factors)):
        first, second, third = (padded[factor, block] for factor in factors.T)
        terms = first * second * third
        sums += terms @ scores[block]
        sizes += terms**2 @ bends[block]
        overlaps += (rows[:, block] * bends[block]) @ terms.T
    explained = overlaps * (np.linalg.pinv(gram(rows, bends), hermitian=True) @ overlaps)
    variances = sizes - explained.sum(axis=0)
    variances[variances <= 1e-6 * sizes] = np.inf
    statistics: Array = sums**2 / variances * weights.sum() / (weights @ weights)
    return statistics
