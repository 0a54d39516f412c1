"""Find the coefficients that rest on a handful of rows, or on one cluster.

Some rows decide a direction among the coefficients when no other row's fit moves along it: a rare
level, base or not, or an empty corner of an interaction. In coordinates where the regressors are
orthonormal, those rows alone have a singular value of 1. The search thus needs no formula.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cqreg._solvers.whitening import factorise
from cqreg._support.arrays import Array, Mask, Positions, blocks

_ROUNDING = 1e-6
_SMALLEST_PART, _GROWTH = 400, 16


@dataclass(frozen=True)
class FittedRows:
    """The `rows` of some (k, n) regressors that gave a fit.

    Weights play no part: a row is a row.
    """

    regressors: Array
    rows: Mask
    _reached: list[int] = field(default_factory=lambda: [0], init=False)

    def counts(self, enough: int) -> Array:
        """For each coefficient, how many rows it rests on; infinite where there are `enough`."""
        if enough <= max(self._reached):  # Other quantiles have asked already.
            return np.full(len(self.regressors), np.inf)
        counts = self._counts_by_parts(enough)
        if np.isinf(counts).all():
            self._reached.append(enough)
        return counts

    def _counts_by_parts(self, enough: int) -> Array:
        p, n = self.regressors.shape
        # What has enough rows in a part of the sample has enough in the whole.
        stride = n // max(_SMALLEST_PART, 2 * p * enough)
        while stride > 1:
            part = FittedRows(self.regressors[:, ::stride].copy(), self.rows[::stride])
            if part._inverse.shape[1] == p and np.isinf(counts := part._counts(enough)).all():
                return counts
            stride //= _GROWTH
        return self._counts(enough)

    def _counts(self, enough: int) -> Array:
        counts = np.full(len(self.regressors), np.inf)
        # Each of m rows that a dummy sets apart has a leverage of 1/m or more.
        pool = np.flatnonzero(self._leverage * enough > 1)
        if len(pool) and self._decided_by(rows := self._whitened(pool)).size:
            for count, axes in self._groups(rows, enough):
                moved = self._directions(axes).any(axis=0)
                counts[moved] = np.minimum(counts[moved], count)
            counts[self.high_leverage().any(axis=0)] = 1
        filled = np.count_nonzero((self.regressors != 0) & self.rows, axis=1)
        return np.where((filled > 0) & (filled < np.minimum(counts, enough)), filled, counts)

    def high_leverage(self, clusters: Positions | None = None) -> Array:
        """(r, k) directions that one row or cluster determines. Each shifts a fit by up to 1."""
        if clusters is None:
            members = list(np.flatnonzero(self._leverage > 1 - _ROUNDING)[:, None])
        else:
            heavy = np.flatnonzero(np.bincount(clusters, self._leverage) > 1 - _ROUNDING)
            members = [np.flatnonzero(self.rows & (clusters == cluster)) for cluster in heavy]
        found = [np.empty((0, len(self.regressors)))]
        for rows in map(self._whitened, members):
            if len(axes := self._decided_by(rows)):
                found.append(self._directions(axes) / np.abs(axes @ rows).max(1, keepdims=True))
        return np.vstack(found)

    def clusters_behind(self, clusters: Positions) -> Array:
        """For each column, the clusters in which it is not zero."""
        filled = (np.bincount(clusters, self.rows & (column != 0)) for column in self.regressors)
        return np.array([np.count_nonzero(each) for each in filled])

    @cached_property
    def _inverse(self) -> Array:
        """From orthonormal coordinates to coefficients, with zeros for the aliased columns."""
        if not self.rows.any():
            return np.zeros((len(self.regressors), 0))
        factor = factorise(self.regressors, self.rows.astype(float))
        inverse = np.zeros((len(self.regressors), len(factor.upper)))
        inverse[factor.kept] = np.linalg.inv(factor.upper) / np.sqrt(np.count_nonzero(self.rows))
        return inverse

    @cached_property
    def variances(self) -> Array:
        """That of a least-squares fit at every row, fitted or not, for errors of variance 1."""
        parts = map(self._whitened, blocks(len(self.rows), len(self.regressors)))
        return np.concatenate([np.einsum("ji,ji->i", x, x) for x in parts])

    @cached_property
    def _leverage(self) -> Array:
        return self.variances * self.rows

    def _whitened(self, rows: Positions | slice) -> Array:
        return self._inverse.T @ self.regressors[:, rows]

    def _directions(self, axes: Array) -> Array:
        directions = axes @ self._inverse.T
        noise = _ROUNDING * np.linalg.norm(self._inverse, axis=1)
        return np.where(np.abs(directions) > noise, directions, 0.0)

    @staticmethod
    def _decided_by(rows: Array) -> Array:
        """Orthonormal axes along which only these whitened rows move."""
        if len(rows) > rows.shape[1]:
            axes, lengths, _ = np.linalg.svd(rows, full_matrices=False)
            return np.asarray(axes.T[lengths**2 > 1 - _ROUNDING])
        squares, axes = np.linalg.eigh(rows @ rows.T)
        return np.asarray(axes.T[squares > 1 - _ROUNDING])

    def _groups(self, pool: Array, enough: int) -> Iterator[tuple[int, Array]]:
        """Small groups and their axes, among the rows with the most influence on a coefficient."""
        size = max(enough, min(2 * enough, int(np.count_nonzero(self.rows)) // 2))
        for loadings in self._inverse[self._inverse.any(axis=1)]:
            rows = pool[:, np.argsort(-np.abs(loadings @ pool))[:size]]
            axes = self._decided_by(rows)
            for count, part in _apart(axes @ rows):
                if count < enough:
                    yield count, part @ axes


def _apart(vectors: Array) -> Iterator[tuple[int, Array]]:
    """Split columns into groups at right angles to each other: each one's size, and its span."""
    left = np.linalg.norm(vectors, axis=0) > _ROUNDING
    while left.any():
        members, count = np.arange(len(left)) == left.argmax(), 0
        while count < members.sum():
            count = int(members.sum())
            axes, lengths, _ = np.linalg.svd(vectors[:, members], full_matrices=False)
            span = axes.T[lengths > _ROUNDING]
            members |= np.linalg.norm(span @ vectors, axis=0) > _ROUNDING
        left &= ~members
        yield count, span
