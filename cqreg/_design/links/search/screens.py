"""Rule out nearly every pair and triple of columns on a few hundred rows.

All rest on one property: rows that are neighbours in a source are neighbours in what is made from
it. A screen only proposes; every link is then checked on all rows.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, groupby, islice

import numpy as np

from cqreg._support.arrays import Array, Mask, Positions

_ROWS, _RARE_ROWS = 384, 12
# A function travels under this share of the way that a shuffled column does.
_SMOOTH = 0.4
_TRIPLES, _PROPOSALS = 32, 8
# Mean cosines of doubled angles. Between unrelated columns their deviation is 0.125.
_ALIGNED, _CLOSE = 0.75, 0.95
_LINE = 0.9999


def screening_rows(columns: Sequence[Array]) -> Positions:
    """Rows spread over the sample, with some in which a nearly constant column differs."""
    n = len(columns[0])
    if n <= _ROWS:
        return mixed(n)
    spread = np.linspace(0, n - 1, _ROWS).astype(np.int64)
    glance = np.sort([column[spread] for column in columns], axis=1)
    usual, rows = glance[:, _ROWS // 2], [spread]
    for k in np.flatnonzero((glance != usual[:, None]).sum(axis=1) < _RARE_ROWS).tolist():
        unusual = np.flatnonzero(columns[k] != usual[k])
        rows.append(unusual[:: 1 + len(unusual) // _RARE_ROWS])
    distinct = np.unique(np.concatenate(rows))
    return distinct[mixed(len(distinct))]


@lru_cache(maxsize=8)
def mixed(n: int) -> Positions:
    """A fixed order without pattern. In sorted data, rows that tie are alike in much else."""
    return np.random.default_rng(0).permutation(n)


def smooth_along(sources: Array, columns: Array) -> Mask:
    """By source and column: whether the column's ranks move little between neighbours."""
    ranks, shuffled = _ranks(columns)
    # Among few rows even one smooth sweep is much of a shuffled column's way.
    allowed = np.maximum(_SMOOTH * shuffled, ranks.max(axis=1))
    return np.asarray((_distance(sources, ranks) <= allowed) & (shuffled > 0))


def travel(sources: Array, columns: Array) -> Array:
    """By source and column: how far the column's ranks move, against a random order."""
    ranks, shuffled = _ranks(columns)
    return _distance(sources, ranks) / np.where(shuffled > 0, shuffled, np.nan)


def _distance(sources: Array, ranks: Array) -> Array:
    by_row = np.ascontiguousarray(ranks.T)
    distance = np.empty((len(sources), len(ranks)))
    step = max(1, 2**18 // ranks.size)
    orders = np.argsort(sources, axis=1)
    for start in range(0, len(sources), step):
        along = by_row[orders[start : start + step]]
        distance[start : start + step] = np.abs(along[:, 1:] - along[:, :-1]).sum(1, dtype=np.int32)
    return distance


def winding_paths(source: Array, others: Array) -> Array:
    """For each other column, an order in which neighbours are close in both it and the source.

    It runs up the source in one strip of the other column, and down it in the next.
    """
    ranks = _ranks(np.vstack([source, others]))[0]
    shares = ranks / (ranks.max(axis=1, keepdims=True) + 1.0)
    strips = _ranks((shares[1:] * np.sqrt(len(source) / 2)).astype(np.int16))[0]
    return np.asarray(2.0 * strips + np.where(strips % 2, 1 - shares[0], shares[0]))


def in_same_order(columns: Array, others: Array) -> Mask:
    """By column and other: whether each is a monotone function of the other."""
    ranks = _ranks(np.vstack([columns, others]))[0].astype(float)
    # One weighted sum stands for each order. Reversing the order changes only its sign.
    centred = ranks - ranks.max(axis=1, keepdims=True) / 2
    own, rest = np.split(np.abs(centred @ mixed(ranks.shape[1]) ** 2), [len(columns)])
    return np.asarray(own[:, None] == rest)


def proportional(
    columns: Array, others: Array, allowed: Mask | bool = True
) -> list[tuple[int, int]]:
    """The columns that are nearly a straight line in another, each with the closest."""
    own, rest = (_standardised(matrix) for matrix in (columns, others))
    sizes = np.outer(np.linalg.norm(own, axis=1), np.linalg.norm(rest, axis=1))
    closeness = np.abs(own @ rest.T) * allowed / np.where(sizes > 0, sizes, 1)
    return [(int(k), int(closeness[k].argmax())) for k in np.flatnonzero(closeness.max(1) > _LINE)]


def _ranks(columns: Array) -> tuple[Array, Array]:
    """Ranks that ties share, and how far they travel in a random order, on average."""
    order, m = np.argsort(columns, axis=1), columns.shape[1]
    ordered = np.take_along_axis(columns, order, axis=1)
    rising = np.zeros(columns.shape, np.int16 if m < 2**15 else np.int32)
    np.cumsum(ordered[:, 1:] > ordered[:, :-1], axis=1, out=rising[:, 1:])
    ranks = np.empty_like(rising)
    np.put_along_axis(ranks, order, rising, axis=1)
    return ranks, rising @ (2.0 * np.arange(m) - m + 1) * 2 / m


def linear_within(
    sources: Array, columns: Array, partners: Array, barred: Mask, copies: Mask
) -> Iterator[tuple[int, int, int]]:
    """The likeliest (source, column, partner) with column = f(source) * partner + g(source).

    Among three rows that are close in the source, such a column is a straight line in its
    partner: the two have the same direction of change. `barred` marks partners by column, and
    `copies` by source. Earlier partners come first.
    """
    triples = _closest_triples(sources)
    if not triples.size:
        return
    scaled = [np.ascontiguousarray(_standardised(each).T) for each in (columns, partners)]
    hits: dict[int, list[tuple[bool, int, float, int]]] = {}
    for source, rows in enumerate(triples):
        own, weights = _directions(scaled[0], rows)
        scores = (own / np.maximum(weights, 4)).T @ _directions(scaled[1], rows)[0]
        places = np.flatnonzero((scores > _ALIGNED) & ~barred)
        for column, partner in zip(*np.divmod(places, len(partners)), strict=True):
            if not copies[source, partner]:
                score = scores[column, partner]
                hits.setdefault(column, []).append((score < _CLOSE, partner, -score, source))
    for column, found in sorted(hits.items()):
        # A column that resembles its partner does so along every source: keep the best two.
        groups = groupby(sorted(found), key=lambda hit: hit[:2])
        best = chain.from_iterable(islice(group, 2) for _, group in groups)
        for _, partner, _, source in islice(best, _PROPOSALS):
            yield source, int(column), int(partner)


def _standardised(matrix: Array) -> Array:
    centred = matrix - matrix.mean(axis=1, keepdims=True)
    typical = np.abs(centred).mean(axis=1, keepdims=True)
    return np.asarray(centred / np.where(typical > 0, typical, 1), np.float32)


def _closest_triples(sources: Array) -> Array:
    """For each source, the three closest rows in each of some stretches of its range."""
    count = min(_TRIPLES, sources.shape[1] // 3)
    length = sources.shape[1] // max(count, 1)
    order = np.argsort(sources, axis=1)[:, : count * length]
    stretches = np.take_along_axis(sources, order, axis=1).reshape(len(sources), count, length)
    first = (stretches[..., 2:] - stretches[..., :-2]).argmin(axis=2) + length * np.arange(count)
    return np.stack([np.take_along_axis(order, first + k, axis=1) for k in range(3)], axis=1)


def _directions(by_row: Array, rows: Array) -> tuple[Array, Array]:
    """Each column's doubled angle in each triple, which ignores sign, and how many of them count.

    The vectors have length 1, unless the column hardly changes in the triple.
    """
    first, second, third = by_row[rows]
    across, along = (second - first) * np.float32(3**0.5), 2 * third - first - second
    square = across * across + along * along
    inverse = 1 / (square + np.float32(1e-4))
    vectors = np.vstack([(across * across - along * along) * inverse, 2 * across * along * inverse])
    return vectors, (square * inverse).sum(axis=0)


def nearly_linear_within(source: Array, column: Array, partner: Array) -> bool:
    """A closer look at one proposal: whether a bilinear fit leaves almost nothing.

    It is made in each of some stretches of the source, and most stretches must agree.
    """
    length = 12
    count = len(source) // length
    if count < 4:
        return True
    rows = np.argsort(source)[: count * length].reshape(count, length)
    x, y, w = (v[rows] - v[rows].mean(axis=1, keepdims=True) for v in (source, column, partner))
    basis = np.linalg.qr(np.stack([np.ones_like(w), w, x, x * w], axis=2))[0]
    left = ((y - (basis @ (y[:, None] @ basis).transpose(0, 2, 1))[..., 0]) ** 2).sum(axis=1)
    return bool(np.median(left - 0.02 * (y**2).sum(axis=1)) <= 1e-20 * (y**2).sum())
