"""Orthonormal coordinates for regressors, which make every solver blind to units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from cqreg._solvers.products import cross_products
from cqreg._support.arrays import Array, Mask, blocks

# A column is dependent when the earlier ones explain all but this share of its length.
_DEPENDENT = 1e-10
# Or when what they leave is under this many times its rounding error.
_ROUNDINGS = 8
# Above this share, the cross-product matrix is accurate enough to factorise.
_WELL_CONDITIONED = 1e-4
# BLAS takes twice as long as a plain loop over a matrix of this shape.
_TALL, _NARROW = 30_000, 24


def gram(matrix: Array, weights: Array) -> Array:
    """The weighted cross-products of the variables in `matrix`."""
    p, n = matrix.shape
    if n >= _TALL and p <= _NARROW and matrix.flags.c_contiguous:
        lower = np.tril(cross_products(matrix, np.ascontiguousarray(weights, float)))
        return lower + np.tril(lower, -1).T
    if weights.min() == weights.max():
        total: Array = (matrix @ matrix.T) * weights[0]
        return total
    total = np.zeros((p, p))
    for block in blocks(n, p):
        total += (matrix[:, block] * weights[block]) @ matrix[:, block].T
    return total


@dataclass(frozen=True)
class Factor:
    """The triangular factor of the columns that do not depend on earlier ones.

    `null` is (r, k), with a direction for each other column: the combination of columns that
    vanishes, with 1 in that column's place and 0 after it.
    """

    upper: Array
    kept: Mask
    null: Array


def factorise(matrix: Array, weights: Array, errors: Array | None = None) -> Factor:
    """`errors` has the (p, p) mean cross-products of the variables' rounding errors."""
    p, n = matrix.shape
    total = weights.sum()
    products = gram(matrix, weights) / total
    lengths = np.sqrt(np.diag(products))
    if p and lengths.min() > 0 and errors is None:
        try:
            upper = np.linalg.cholesky(products / np.outer(lengths, lengths)).T
            if np.diag(upper).min() > _WELL_CONDITIONED:
                return Factor(upper * lengths, np.ones(p, bool), np.empty((0, p)))
        except np.linalg.LinAlgError:
            pass
    reduced = np.zeros((0, p))
    for block in blocks(n, max(p // 4, 1)) if p else ():
        scaled = (matrix[:, block] * np.sqrt(weights[block] / total)).T
        reduced = np.asarray(np.linalg.qr(np.vstack([reduced, scaled]), mode="r"))
    return _drop_dependent(reduced, lengths, errors)


def _drop_dependent(columns: Array, lengths: Array, errors: Array | None) -> Factor:
    """Gram-Schmidt, twice over, on a small matrix with the data's cross-products."""
    p = len(lengths)
    basis, upper = np.zeros((p, len(columns))), np.zeros((p, p))
    kept, null, rank = np.zeros(p, bool), [], 0
    for j in range(p):
        rest, loadings = columns[:, j].copy(), np.zeros(rank)
        for _ in range(2):
            part = basis[:rank] @ rest
            rest -= part @ basis[:rank]
            loadings += part
        length, relation, rounding = np.linalg.norm(rest), np.eye(1, p, j)[0], 0.0
        if rank and (errors is not None or length <= _DEPENDENT * lengths[j]):
            relation[kept] = -solve_triangular(upper[:rank, :rank], loadings)
        if errors is not None:
            rounding = _ROUNDINGS * np.sqrt(abs(relation @ errors @ relation))
        if length > max(_DEPENDENT * lengths[j], rounding):
            basis[rank], upper[:rank, rank], upper[rank, rank] = rest / length, loadings, length
            kept[j], rank = True, rank + 1
            continue
        if rank and rounding:  # Leave out the columns that only explain some of the rounding.
            unique = 1 / np.linalg.norm(inverse_of(upper[:rank, :rank]), axis=1)
            relation[kept] *= np.abs(relation[kept]) * unique > 2 * length
        relation[np.abs(relation) * lengths <= 1e-8 * lengths[j]] = 0.0
        relation[j] = 1.0
        null.append(relation)
    return Factor(upper[:rank, :rank], kept, np.array(null).reshape(len(null), p))


def inverse_of(upper: Array) -> Array:
    """The inverse of a triangular factor."""
    return lapack.dtrtri(upper)[0] if len(upper) else upper


def leverage_of(rows: Array) -> Array:
    squares: Array = np.einsum("ji,ji->i", rows, rows)
    squares += 1e-16
    return np.sqrt(squares, out=squares)


class Whitened:
    """Regressors of full rank in coordinates where they are orthonormal.

    `rows` are the transformed regressors, and `coefficients @ upper.T` the matching
    coefficients. The first coordinate is the intercept, where there is one. The rows are
    computed when first read, so `matrix` must not change.
    """

    def __init__(self, matrix: Array, upper: Array, inverse: Array | None = None) -> None:
        self.matrix, self.upper = matrix, upper
        self.sizes: Array = np.sqrt((upper**2).sum(axis=0))
        self.inverse = inverse_of(upper) if inverse is None else inverse
        self._rows: Array | None = None
        self._leverage: Array | None = None

    # Before Python 3.12, cached_property would make all threads wait for one lock.
    @property
    def rows(self) -> Array:
        if self._rows is None:
            self._rows = self.inverse.T @ self.matrix
        return self._rows

    @property
    def leverage(self) -> Array:
        """How far each row's fit can move with a unit change in the coefficients."""
        if self._leverage is None:
            self._leverage = leverage_of(self.rows)
        return self._leverage

    @classmethod
    def of(cls, matrix: Array, weights: Array) -> tuple[Whitened, Factor]:
        """Whiten the independent columns, and say which those are."""
        factor = factorise(matrix, weights)
        return cls(matrix if factor.kept.all() else matrix[factor.kept], factor.upper), factor

    @classmethod
    def already(cls, rows: Array) -> Whitened:
        """Regressors that are orthonormal as they stand."""
        whitened = cls(rows, np.eye(len(rows)), np.eye(len(rows)))
        whitened._rows = rows
        return whitened

    def like(self, matrix: Array) -> Whitened:
        """Similar regressors in the same coordinates."""
        return Whitened(matrix, self.upper, self.inverse)

    def original(self, coefficients: Array) -> Array:
        return coefficients @ self.inverse.T

    def whiten(self, coefficients: Array) -> Array:
        return coefficients @ self.upper.T

    def least_squares(self, y: Array, weights: Array) -> Array:
        """Coefficients in whitened coordinates; the shortest, if the weights leave a choice."""
        products, moments = gram(self.rows, weights), self.rows @ (weights * y)
        return np.asarray(np.linalg.lstsq(products, moments, rcond=1e-12)[0])
