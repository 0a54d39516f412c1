"""The results of `cqiv`, `quantreg` and `scfcq`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cqreg._effects import curves
from cqreg._effects.prediction import labelled_rows
from cqreg._errors import CQRegError
from cqreg._fit.extras import AbsorbedEffects, PseudoRSquared
from cqreg._fit.record import Record
from cqreg._report.table import Cell
from cqreg._results.backing import Backing
from cqreg._results.by_quantile import ByQuantile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class QuantileResults(ByQuantile):
    """Results of `cqiv`, `quantreg` and `scfcq`. ``res[0.5]`` picks one quantile."""

    _backing: Backing[Callable[[float], float]]

    @property
    def absorbed_effects(self) -> dict[str, pd.Series | pd.DataFrame]:
        """Each absorbed factor's effects by level, with a column a quantile if there are several.

        The largest factor's effects hold the intercept; each other's first is zero. A wholly
        censored level has NaN. The dict is empty if nothing is absorbed.
        """
        if (absorbed := self._record.find(AbsorbedEffects)) is None:
            return {}
        return {
            name: labelled_rows(
                np.where(np.isinf(effects), np.nan, effects), absorbed.levels[name], self._estimates
            )
            for name, effects in absorbed.by_factor().items()
        }

    def plot_control(self, *, ax: Axes | None = None) -> Figure:
        """Plot the estimated control function m(v, q) against the rank v, a line a quantile.

        It is measured from its value at the median rank, with the regressors at their means.
        """
        if not self._record.control_terms:
            raise CQRegError("This model has no control function: its formula has no '|' part.")
        equation = self._equation(self._response("latent"))
        return curves.control_curves(equation, self._record.control_terms, ax)

    def _pseudo_r_squared(self) -> float | pd.Series:
        if stored := self._record.find(PseudoRSquared):
            return self._as_shares(stored.values)
        return self._share_explained(self._backing.own)

    def _record_to_save(self) -> Record:
        record = super()._record_to_save()
        if record.loaded:
            return record
        return replace(record, extras=(*record.extras, PseudoRSquared(np.ravel(self.prsquared))))

    @property
    def _statistics(self) -> Sequence[Mapping[str, Cell]]:
        rows, record = super()._statistics, self._record
        # The first release did not save it, and a table evaluates a loaded formula only if asked.
        lacking = record.loaded and not record.find(PseudoRSquared)
        return rows if lacking else self._with_pseudo_r_squared(rows)
