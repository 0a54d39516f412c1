"""Read the `cluster` argument of `fit`."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.sample import Sample, level_hashes
from cqreg._errors import DataError
from cqreg._support.arrays import Array, Mask, Positions

# These signs count only outside back quotes.
_WAYS, _CELLS = (re.compile(rf"[{signs}](?=(?:[^`]*`[^`]*`)*[^`]*$)") for signs in ("+", ":^"))


@dataclass(frozen=True)
class Source:
    """The `frame` as it was when the model was built, and the caller's `data` as it is now."""

    frame: pd.DataFrame
    data: object

    def with_column(self, name: str, sample: Sample) -> pd.DataFrame:
        """The frame, with the named column if that has been added to the data since."""
        if cols.has_column(self.frame, name):
            return self.frame
        now = cols.as_frame(self.data)
        if not cols.has_column(now, name):
            return self.frame
        then = self.frame.index
        if not now.index.equals(then) and now.index.is_unique and then.isin(now.index).all():
            now = now.reindex(then)
        # Sorting in place and renumbering leaves the index as it was, so compare the values too.
        shared = [n for n in sample.columns if n in now.columns and n in self.frame.columns]
        if not now.index.equals(then) or not all(now[n].equals(self.frame[n]) for n in shared):
            raise DataError(
                f"cluster={name!r} was added after the model was built, and the data's rows or "
                "values have changed too. Build the model again."
            )
        return now


def split_ways(cluster: Any) -> list[Any]:
    """The argument's part for each way of clustering, where it is not itself a column's name."""
    if isinstance(cluster, str):
        return [way.strip() for way in _WAYS.split(cluster)]
    few = isinstance(cluster, list | tuple) and 0 < len(cluster) < 4
    if few and all(isinstance(way, str) or len(cols.shape_of(way)) == 1 for way in cluster):
        return list(cluster)
    if isinstance(cluster, pd.DataFrame):
        return [column for _, column in cluster.items()]
    shape = cols.shape_of(cluster)
    if len(shape) == 2 and shape[1] > 1:
        if isinstance(cluster, np.ndarray):
            return list(cluster.T)
        table = (
            pd.DataFrame(cluster) if isinstance(cluster, list | tuple) else cols.as_frame(cluster)
        )
        return [column.array for _, column in table.items()]
    return [cluster]


def cluster_labels(cluster: Any, sample: Sample, source: Source | None) -> pd.DataFrame:
    """Each sample row's label, with a column for each way. A saved model has no `source`."""
    ways = (way[0] if len(way) == 1 else _cells(way) for way in _ways(cluster, sample, source))
    return pd.DataFrame({k: labels.array for k, labels in enumerate(ways)})


def cluster_hashes(
    cluster: Any, sample: Sample, source: Source | None, kept: Mask, numbers: Positions
) -> tuple[Array, ...]:
    """For each way, a hash of each cluster's label. `numbers` are those of the `kept` rows."""
    hashes = []
    for columns, codes in zip(
        _ways(cluster, sample, source), np.atleast_2d(numbers.T), strict=True
    ):
        member = np.empty(codes.max() + 1, np.int64)
        member[codes] = np.flatnonzero(kept)
        hashes.append(level_hashes(column.iloc[member] for column in columns).view(np.uint64))
    return tuple(hashes)


def _ways(cluster: Any, sample: Sample, source: Source | None) -> list[list[pd.Series]]:
    """For each way, its column, or the columns whose cells it has."""

    def is_column(name: object) -> bool:
        if not isinstance(name, str) or source is None:
            return isinstance(name, str) and (name in sample.columns or name in sample.index.names)
        return cols.has_column(source.with_column(name, sample), name)

    def labels(way: Any) -> list[pd.Series]:
        if not isinstance(way, str) or is_column(way):
            return [sample_column(way, sample, source)]
        names = [name.strip().removeprefix("`").removesuffix("`") for name in _CELLS.split(way)]
        return [sample_column(name, sample, source) for name in names]

    ways = [cluster] if is_column(cluster) else split_ways(cluster)
    if not 0 < len(ways) <= 2:
        raise DataError(
            f"cluster has {len(ways)} columns, and errors can be clustered in one way or two. "
            "Leave out any that is nested in another, or write 'a^b' for the cells of a and b."
        )
    return list(map(labels, ways))


def sample_column(
    cluster: Any, sample: Sample, source: Source | None, argument: str = "cluster"
) -> pd.Series:
    """From a column of the data, or of the sample alone."""
    frame = source.frame if source else None
    if source and isinstance(cluster, str):
        frame = source.with_column(cluster, sample)
    on_sample = cols.shape_of(cluster)[:1] == (len(sample),)
    if frame is None or (on_sample and len(sample) < len(frame)):
        own = pd.DataFrame(sample.columns, index=range(len(sample))).set_axis(sample.index)
        return cols.argument_column(own, cluster, argument)
    return cols.argument_column(frame, cluster, argument)[sample.rows]


def _cells(columns: list[pd.Series]) -> pd.Series:
    """A number for each combination of labels, and NaN where one is missing."""
    known = ~np.any([cols.is_missing(column) for column in columns], axis=0)
    cells, numbers = np.full(len(known), np.nan), np.zeros(np.count_nonzero(known), np.int64)
    for codes in (_codes(column[known]) for column in columns):
        numbers = pd.factorize(numbers * (codes.max(initial=0) + 1) + codes, sort=True)[0]
    cells[known] = numbers
    return pd.Series(cells)


def _codes(labels: pd.Series) -> Positions:
    """Numbers in the order of the labels, so that the order of the rows changes no draw."""
    cols.warn_of_merged_codes(labels, "cluster")
    codes = pd.factorize(labels.astype(str) if labels.dtype == object else labels, sort=True)[0]
    return np.asarray(codes, dtype=np.int64)


def cluster_numbers(labels: pd.DataFrame) -> Positions:
    """Each row's cluster, counted from zero: (nobs,), or (nobs, 2) for two ways."""
    ways = [_codes(column) for _, column in labels.items()]
    if min(way.max(initial=0) for way in ways) < 1:
        found = "a single value" if len(labels) else "only missing values"
        raise DataError(
            f"{'One way of ' * (len(ways) > 1)}cluster has {found} in the sample, and clustered "
            "errors need many clusters. Choose a finer grouping, or leave cluster out."
        )
    return ways[0] if len(ways) == 1 else np.column_stack(ways)
