"""Windows of neighbouring rows: for local fits, and for sums over close pairs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from math import comb
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.polynomial import Polynomial
from scipy.sparse import csr_matrix

from cqreg._solvers.jit import kernel
from cqreg._solvers.whitening import Whitened
from cqreg._support.arrays import Array, Positions
from cqreg._support.threads import on_threads, worker_count

if TYPE_CHECKING:
    from scipy.spatial import cKDTree

_Result = TypeVar("_Result")
# Up to this many rows, each distinct row has a window of its own.
_EXACT_ROWS = 1000
# Beyond, rows share a window within a cell whose diagonal is this share of the bandwidth.
_CELL_DIAGONAL = 0.4
# Wide windows serve the rows within this share of their radius.
_REACH = 0.5
_MEMBERS_A_BATCH = 500_000
_BIWEIGHT = 15 / 16 * Polynomial([1, 0, -1]) ** 2
KERNELS = {"biweight": _BIWEIGHT, "fourth-order": _BIWEIGHT * Polynomial([7 / 4, 0, -21 / 4])}


@dataclass(frozen=True)
class Batch:
    """The windows `span`: window k of them holds the rows `members[starts[k]:starts[k + 1]]`."""

    span: slice
    starts: Positions
    members: Positions


def search_tree(points: Array) -> cKDTree:
    from scipy.spatial import cKDTree  # Slow to import, and only the pairwise models need it.

    return cKDTree(points)


def within(
    tree: cKDTree, centres: Array, radii: Array, norm: float = 2.0
) -> Iterator[Callable[[], Batch]]:
    """Searches for the rows within each radius, in batches of bounded size."""
    probe = np.arange(0, len(centres), 16)
    sizes = tree.query_ball_point(centres[probe], radii[probe], p=norm, return_length=True)
    filled = np.cumsum(np.repeat(sizes, 16)[: len(centres)] + 200) // _MEMBERS_A_BATCH
    edges = [0, *(np.flatnonzero(np.diff(filled)) + 1), len(centres)]

    def search(span: slice) -> Batch:
        found = tree.query_ball_point(centres[span], radii[span], p=norm, return_sorted=False)
        starts = np.cumsum([0, *map(len, found)])
        return Batch(span, starts, np.fromiter(chain.from_iterable(found), np.int64, starts[-1]))

    for first, last in pairwise(edges):
        yield lambda span=slice(first, last): search(span)  # type: ignore[misc]


def whitened_points(variables: Array, weights: Array) -> Array:
    """One point a row, in coordinates with unit covariance; redundant variables drop out."""
    with_constant = np.vstack([np.ones(len(weights)), variables])
    return np.ascontiguousarray(Whitened.of(with_constant, weights)[0].rows[1:].T)


@dataclass(frozen=True)
class Windows:
    """A window around each anchor. Row i is fitted by the window `owner[i]`.

    A window's radius is the larger of the bandwidth and the distance to the k-th neighbour.

    Unlike regressors, `points` is (n, D) and `anchors` (windows, D).
    """

    points: Array
    bandwidth: float
    anchors: Array
    radii: Array
    owner: Positions
    tree: cKDTree

    @classmethod
    def around(cls, points: Array, bandwidth: float, neighbours: int) -> Windows:
        n, dimension = points.shape
        side = 1e-7 if n <= _EXACT_ROWS else _CELL_DIAGONAL * bandwidth / np.sqrt(dimension)
        cells = np.rint(points / side).astype(np.int64)
        order = np.lexsort(cells.T)
        owner = np.empty(n, np.int64)
        owner[order] = np.cumsum(np.r_[0, np.diff(cells[order], axis=0).any(axis=1)])
        counts = np.bincount(owner)
        anchors = np.column_stack([np.bincount(owner, axis) / counts for axis in points.T])
        tree = search_tree(points)
        radii = np.full(len(anchors), float(bandwidth))
        rank = min(neighbours + 1, n)  # A row is its own nearest neighbour.
        radii = np.maximum(radii, tree.query(anchors, k=[rank])[0][:, 0])
        return cls(points, bandwidth, anchors, radii, owner, tree)

    @classmethod
    def covering(cls, points: Array, bandwidth: float, neighbours: int) -> Windows:
        """Few windows: from the centre, add one at the row that is served worst until none is.

        A grid's cells hold a row each in many dimensions, however wide the windows are.
        """
        n, tree = len(points), search_tree(points)
        anchors: list[Array] = []
        radii, anchor = [], points.mean(axis=0)
        owner, reach = np.zeros(n, np.int64), np.full(n, np.inf)
        while reach.max() > _REACH**2:
            radius = max(bandwidth, tree.query(anchor, k=[min(neighbours + 1, n)])[0][0])
            offsets = (points - anchor) / radius
            # Rounded, so that rows at equal distances are treated alike in any units.
            distances = np.round(np.einsum("ij,ij->i", offsets, offsets), 9)
            nearer = distances < reach
            owner[nearer], reach[nearer] = len(anchors), distances[nearer]
            anchors.append(anchor)
            radii.append(radius)
            anchor = points[reach.argmax()]
        used, owner = np.unique(owner, return_inverse=True)
        return cls(points, bandwidth, np.array(anchors)[used], np.array(radii)[used], owner, tree)

    def crowding(self) -> Array:
        """For each row, the number of rows within one bandwidth."""
        counts: Array = self.tree.query_ball_point(self.anchors, self.bandwidth, return_length=True)
        return counts[self.owner]

    def map(self, work: Callable[[Batch], _Result], n_jobs: int) -> list[_Result]:
        """Run compiled work on each batch of windows, on threads."""
        searches = list(within(self.tree, self.anchors, self.radii))
        workers = min(worker_count(n_jobs), len(searches))
        return list(on_threads(lambda search: work(search()), searches, workers))


@kernel
def _sliding_sums(place: Array, values: Array, expansion: Array, sums: Array) -> None:
    """Sum P(place[i] - place[j]) values[j] over the j within 1 of each i, for sorted places.

    P(a - b) is the sum of expansion[r, s] a^r b^s, so running moments of b give every sum. They
    restart from a new origin at each unit of distance, which keeps the powers small.
    """
    n, width = values.shape
    size = len(expansion)
    moments = np.empty((size, width))
    origin, low, high = -np.inf, 0, 0
    for i in range(n):
        if place[i] > origin + 0.5:
            origin = place[i] + 0.5
            while place[low] <= place[i] - 1.0:
                low += 1
            high = low
            moments[:] = 0.0
        while True:
            if high < n and place[high] < place[i] + 1.0:
                row, power = high, 1.0
                high += 1
            elif place[low] <= place[i] - 1.0:
                row, power = low, -1.0
                low += 1
            else:
                break
            for s in range(size):
                for column in range(width):
                    moments[s, column] += power * values[row, column]
                power *= place[row] - origin
        for s in range(size):
            factor = 0.0
            for r in range(size - 1, -1, -1):
                factor = factor * (place[i] - origin) + expansion[r, s]
            for column in range(width):
                sums[i, column] += factor * moments[s, column]


@dataclass(frozen=True)
class PairKernel:
    """A product kernel in the (m, n) controls, with the half-widths `widths`."""

    controls: Array
    widths: Array
    name: str = "biweight"

    def sums(self, values: Array, derivative: int | None = None) -> Array:
        """Σ_j K(v_i - v_j) values[:, j] for each i, or its derivative in one control of row i.

        The row's pair with itself is included. It cancels in every sum of differences.
        """
        shapes = [KERNELS[self.name] / width for width in self.widths]
        if derivative is not None:
            shapes[derivative] = shapes[derivative].deriv() / self.widths[derivative]
        places = self.controls / self.widths[:, None]
        if len(shapes) == 1:
            return _one_control(places[0], values, shapes[0].coef)
        return _several_controls(places, values, shapes)


def _one_control(place: Array, values: Array, coefficients: Array) -> Array:
    size = len(coefficients)
    expansion = np.zeros((size, size))
    for power, coefficient in enumerate(coefficients):
        for s in range(power + 1):
            expansion[power - s, s] = coefficient * comb(power, s) * (-1) ** s
    order = np.argsort(place)
    ordered = np.zeros(values.shape[::-1])
    _sliding_sums(place[order], np.ascontiguousarray(values.T[order]), expansion, ordered)
    sums = np.empty(values.shape)
    sums[:, order] = ordered.T
    return sums


def _several_controls(places: Array, values: Array, shapes: list[Polynomial]) -> Array:
    points, by_row = np.ascontiguousarray(places.T), np.ascontiguousarray(values.T)
    sums = np.empty(by_row.shape)
    for search in within(search_tree(points), points, np.ones(len(points)), norm=np.inf):
        batch = search()
        weights = np.ones(len(batch.members))
        for place, shape in zip(places, shapes, strict=True):
            weights *= shape(
                np.repeat(place[batch.span], np.diff(batch.starts)) - place[batch.members]
            )
        size = len(batch.starts) - 1, len(points)
        sums[batch.span] = csr_matrix((weights, batch.members, batch.starts), size) @ by_row
    return sums.T
