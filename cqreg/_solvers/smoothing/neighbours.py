"""Neighbour windows for local fits, shared between nearby rows so that the work grows as n."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import TYPE_CHECKING, TypeVar

import numpy as np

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
