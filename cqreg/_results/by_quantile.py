"""The results of models that are fitted at quantiles."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from cqreg._effects.prediction import labelled_rows
from cqreg._errors import CQRegError
from cqreg._fit.record import AbsorbedEffects, Record
from cqreg._report import plots
from cqreg._report.layout import Style, estimates_table
from cqreg._report.table import Table
from cqreg._results.base import Results
from cqreg._saving.kinds import require
from cqreg._support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_Self = TypeVar("_Self", bound="ByQuantile")

_SHARES = {
    "pct_above": "Fit within limits",
    "pct_j1": "Second selection (J1)",
    "pct_j0": "First selection (J0)",
}
_READ_WITH = {
    "pct_above": "n_selected",
    "n_trimmed": "n_selected",
    "objective_step3": "objective_step2",
}


class ByQuantile(Results):
    """What the results of all models that are fitted at quantiles share."""

    @classmethod
    def _check(cls, record: Record) -> None:
        super()._check(record)
        require(record.estimates.quantiles, "are missing", "quantiles")
        columns = record.diagnostics
        for name in columns.keys() & {*_SHARES, "n_selected", "objective_step2", "objective_step3"}:
            require(columns[name].dtype.kind != "U", "is text", "diagnostics", name)
        for name, needed in _READ_WITH.items():
            require(name not in columns or needed in columns, "is missing", "diagnostics", needed)

    @property
    def q(self) -> float | list[float]:
        """The quantile, or the list of them."""
        quantiles = list(self._estimates.quantiles or ())
        return quantiles if self._estimates.many else quantiles[0]

    def __getitem__(self: _Self, q: float) -> _Self:
        """The results at one quantile."""
        return type(self)(self._record.at(self._position_of(q)), self._model)

    def plot_diagnostics(self, *, ax: Axes | None = None, legend: bool = True) -> Figure:
        """Plot the share of rows selected at each quantile, and what any step 3 gained.

        With `ax`, only the shares are drawn.
        """
        table = self.diagnostics.sort_index()
        shares = {label: table[key].to_numpy() for key, label in _SHARES.items() if key in table}
        if "n_trimmed" in table:
            shares["Not trimmed"] = 100 * table["n_selected"].to_numpy() / self.nobs
        if not shares or not np.isfinite(list(shares.values())).any():
            raise CQRegError("This fit selects no rows, as nothing is censored. Use plot().")
        x = table.index.to_numpy()
        stepped = ax is None and np.isfinite(table.get("objective_step3", np.nan)).any()
        figure, axes = plots.panels(2 if stepped else 1, ax)
        entries = plots.draw_lines(axes[0], x, shares, marked=True)
        if legend:
            plots.legend(figure, axes, entries)
        plots.label(axes[0], "Quantile", "Percent of rows", "Rows selected")
        if stepped:
            gain = 100 * (table["objective_step3"] / table["objective_step2"] - 1)
            plots.draw_lines(axes[1], x, {"": gain.to_numpy()}, marked=True)
            plots.zero_line(axes[1])
            plots.label(axes[1], "Quantile", "Percent change", "Powell's objective, step 2 to 3")
        plots.caption(figure, axes, plots.warned(self._estimates.caveats))
        return figure

    def _share_explained(self, null_objective: Callable[[float], float]) -> float | pd.Series:
        objectives = self.diagnostics["objective"]
        return self._as_shares(1 - objectives / [null_objective(q) for q in objectives.index])

    def _as_shares(self, values: Array) -> float | pd.Series:
        shares = pd.Series(values, self.diagnostics.index, name="prsquared", copy=True)
        return shares if self._estimates.many else float(shares.iloc[0])

    def _tables(self, style: Style) -> list[Table]:
        diagnostics, counts = self._record.diagnostics, {}
        if "pct_above" in diagnostics:
            counts["Rows selected"] = diagnostics["n_selected"]
        return [estimates_table(self._estimates, style, counts=counts)]


class WithEffects(ByQuantile):
    """The results of quantile models that can absorb effects."""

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
