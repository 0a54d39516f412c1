"""The results of `cqiv`, `quantreg` and `scfcq`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from cqreg._effects import curves
from cqreg._errors import CQRegError
from cqreg._fit.record import Extra, Record
from cqreg._report.table import Cell
from cqreg._results.base import Fitted
from cqreg._results.by_quantile import WithEffects
from cqreg._saving.kinds import Fields, Numbers
from cqreg._saving.schema import store
from cqreg._support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class PseudoRSquared(Extra):
    """One for each quantile. It is added on saving, as working it out evaluates the formula."""

    values: Array

    def at(self, position: int) -> PseudoRSquared:
        return PseudoRSquared(self.values[[position]])


store("pseudo_r_squared", Fields(PseudoRSquared, values=Numbers("quantiles")))


class _QuantileModel(Fitted, Protocol):
    def _null_objective(self, q: float) -> float: ...


class QuantileResults(WithEffects):
    """Results of `cqiv`, `quantreg` and `scfcq`. ``res[0.5]`` picks one quantile."""

    _model: _QuantileModel

    def plot_control(self, *, ax: Axes | None = None, legend: bool = True) -> Figure:
        """Plot the estimated control function m(v, q) against the rank v, a line a quantile.

        It is measured from its value at the median rank, with the regressors at their means.
        """
        if not self._record.control_terms:
            raise CQRegError("This model has no control function: its formula has no '|' part.")
        equation = self._equation(self._response("latent"))
        return curves.control_curves(equation, self._record.control_terms, ax, legend)

    def _pseudo_r_squared(self) -> float | pd.Series:
        if stored := self._record.find(PseudoRSquared):
            return self._as_shares(stored.values)
        return self._share_explained(self._model._null_objective)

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
