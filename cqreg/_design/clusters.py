"""Read the `cluster` argument of `fit`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.sample import Sample
from cqreg._errors import DataError
from cqreg._support.arrays import Positions

_TWO_WAY = (
    "cluster takes one column: two-way clustering is not available. Choose the "
    "coarser grouping, or make one column of both."
)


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


def cluster_labels(cluster: Any, sample: Sample, source: Source | pd.DataFrame | None) -> pd.Series:
    """Each sample row's label, from a column of the data or of the sample alone.

    A model that was saved has no `source`.
    """
    if isinstance(cluster, list | tuple) and 0 < len(cluster) < 4 and isinstance(cluster[0], str):
        if len(cluster) > 1:
            raise DataError(_TWO_WAY)
        cluster = cluster[0]
    if len(shape := cols.shape_of(cluster)) == 2 and shape[1] > 1:
        raise DataError(_TWO_WAY)
    frame = source.frame if isinstance(source, Source) else source
    if isinstance(source, Source) and isinstance(cluster, str):
        frame = source.with_column(cluster, sample)
    on_sample = cols.shape_of(cluster)[:1] == (len(sample),)
    if frame is None or (on_sample and len(sample) < len(frame)):
        own = pd.DataFrame(sample.columns, index=range(len(sample))).set_axis(sample.index)
        return cols.argument_column(own, cluster, "cluster")
    return cols.argument_column(frame, cluster, "cluster")[sample.rows]


def cluster_numbers(labels: pd.Series) -> Positions:
    """Number the clusters in the order of their labels, so that row order changes no draw."""
    cols.warn_of_merged_codes(labels, "cluster")
    codes, distinct = pd.factorize(
        labels.astype(str) if labels.dtype == object else labels, sort=True
    )
    if len(distinct) < 2:
        found = "a single value" if len(distinct) else "only missing values"
        raise DataError(
            f"cluster has {found} in the sample, and clustered errors need many clusters. "
            "Choose a finer grouping, or leave cluster out."
        )
    return np.asarray(codes, dtype=np.int64)
