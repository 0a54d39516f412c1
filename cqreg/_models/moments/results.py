"""The results of `mmqreg`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from cqreg._fit.record import Record
from cqreg._report.statistics import sample_statistics
from cqreg._results.by_quantile import WithEffects
from cqreg._results.coefficients import EstimateTable
from cqreg._saving.kinds import require


class MMQRegResults(WithEffects):
    """Results of `mmqreg`. ``res[0.5]`` picks one quantile."""

    @classmethod
    def _check(cls, record: Record) -> None:
        super()._check(record)
        require(len(record.estimates.names) == 3 * record.n_reported, "are incomplete", "names")

    @property
    def location(self) -> pd.Series:
        """The regressors' effects on the outcome's mean, β. `moments` has their errors."""
        return self._equation_of(0, "location")

    @property
    def scale(self) -> pd.Series:
        """Their effects on its mean absolute deviation, γ. `moments` has their errors."""
        return self._equation_of(1, "scale")

    @property
    def moments(self) -> EstimateTable:
        """`location` and `scale` with their inference, as ``location_x`` and ``scale_x``.

        A regressor whose scale coefficient is zero has the same slope at every quantile.
        """
        record, k = self._record, self._record.n_reported
        own = record.estimates.take(range(k, 3 * k), [0])
        # What one row or cluster decides has no standard error here either.
        high_leverage = tuple(
            np.kron(np.eye(2), each[:, :k]) for each in record.estimates.high_leverage[:1]
        )
        caveats = tuple(caveat for caveat in own.caveats if caveat.q is None)
        own = replace(own, quantiles=None, many=False, high_leverage=high_leverage, caveats=caveats)
        facts = tuple(fact for fact in record.facts if fact[0] in ("Outcome", "Inference"))
        return EstimateTable(own, "Location and scale", facts, sample=sample_statistics(record))

    def _equation_of(self, place: int, name: str) -> pd.Series:
        values = self._record.estimates.values[0].reshape(3, -1)[1 + place]
        return pd.Series(values, self.params.index, name=name, copy=True)
