"""The level at which each selected row sees a quantile of the whole population.

A row with the probit index k is selected with probability p = Φ(k). Among such rows, the share
below the population's quantile q is G = C(q, p)/p, for the copula C (Arellano and Bonhomme, 2017).
Here ρ has Heckman's sign: where it is positive, high outcomes are selected and G is below q.
"""

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from cqreg._support.arrays import Array

LARGEST_RHO = 0.99
_LARGEST_INDEX = 6.0
# At a level of exactly 0 or 1 for a whole group, its fit would have no bound.
_LEAST_LEVEL = 1e-6
_GRID_STEP, _DIFFERENCE = 1 / 32, 1e-4
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)


def gaussian(q: Array, index: Array, rho: float) -> Array:
    """G, by Sheppard's integral for the bivariate normal distribution. The arrays broadcast."""
    h, angle = ndtri(q), np.arcsin(rho)
    sines = np.sin(angle * (_NODES + 1) / 2)
    factors = np.array([np.ones(len(sines)), 2 * sines]) / (2 * (sines**2 - 1))
    integral = np.exp(np.stack([h**2 + index**2, h * index], axis=-1) @ factors) @ _NODE_WEIGHTS
    levels: Array = q - angle * integral / (4 * np.pi * ndtr(index))
    return levels


def frank(q: Array, index: Array, rho: float) -> Array:
    """G, with θ = 6ρ/√(1 - ρ²), which makes ρ Spearman's correlation within 0.004."""
    if rho < 0:  # The formula below overflows there.
        return 1 - frank(1 - q, index, -rho)
    theta, p = 6 * rho / np.sqrt(1 - rho**2) + 1e-100, ndtr(index)
    joint = np.log1p(np.expm1(theta * q) * np.expm1(theta * p) / np.expm1(theta))
    levels: Array = joint / (theta * p)
    return levels


COPULAS = {"gaussian": gaussian, "frank": frank}


class Levels:
    """G and its derivatives for m rows: each method returns (quantiles, m).

    They are computed on a grid of the index and interpolated by cubics, so that a row costs the
    same under any copula.
    """

    def __init__(self, copula: str, index: Array) -> None:
        self._copula = COPULAS[copula]
        cells, t = np.divmod(np.clip(index, -_LARGEST_INDEX, _LARGEST_INDEX) / _GRID_STEP, 1.0)
        self._grid = np.arange(cells.min() - 1, cells.max() + 3) * _GRID_STEP
        a, b, c = t + 1, t - 1, t - 2
        lagrange = np.column_stack([-t * b * c / 6, a * b * c / 2, -a * t * c / 2, a * t * b / 6])
        nodes = (cells - cells.min()).astype(np.int64)[:, None] + np.arange(4)
        self._interpolation = sparse.csr_matrix(
            (lagrange.ravel(), nodes.ravel(), 4 * np.arange(len(t) + 1)), (len(t), len(self._grid))
        )

    def __call__(self, quantiles: Array, rho: float) -> Array:
        if rho == 0:
            return np.repeat(quantiles[:, None], self._interpolation.shape[0], axis=1)
        return self._at_rows(self._table(quantiles, rho))

    def by_rho(self, quantiles: Array, rho: float) -> Array:
        above, below = (self._table(quantiles, rho + d) for d in (_DIFFERENCE, -_DIFFERENCE))
        return self._at_rows((above - below) / (2 * _DIFFERENCE))

    def by_index(self, quantiles: Array, rho: float) -> Array:
        above, below = (self._table(quantiles, rho, d) for d in (_DIFFERENCE, -_DIFFERENCE))
        return self._at_rows((above - below) / (2 * _DIFFERENCE))

    def _table(self, quantiles: Array, rho: float, shift: float = 0.0) -> Array:
        levels = self._copula(quantiles[:, None], self._grid + shift, rho)
        return np.asarray(np.clip(levels, _LEAST_LEVEL, 1 - _LEAST_LEVEL))

    def _at_rows(self, table: Array) -> Array:
        return np.ascontiguousarray((self._interpolation @ table.T).T)
