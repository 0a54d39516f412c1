"""The results of quantile regression under selection."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from cqreg._errors import CQRegError, NotIdentifiedError
from cqreg._fit.record import Record
from cqreg._inference.estimates import Estimates
from cqreg._inference.hypotheses import HypothesisTest, Intervals
from cqreg._models.copula.estimator import Estimator
from cqreg._models.copula.inference import ScoreTest
from cqreg._models.shared.probit import WithProbit
from cqreg._report.inversion import inversion_figure
from cqreg._report.layout import Style, estimates_table
from cqreg._report.statistics import with_error
from cqreg._report.table import Cell, Table
from cqreg._report.terms import Terms
from cqreg._results.base import Fitted
from cqreg._results.by_quantile import ByQuantile
from cqreg._results.coefficients import EstimateTable
from cqreg._saving.kinds import require
from cqreg._support.arrays import Array
from cqreg._support.threads import serial_blas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _QRegSel(Fitted, Protocol):
    def _estimator(self) -> Estimator: ...


@dataclass(frozen=True)
class _WithUnion(Estimates):
    """Coefficients that have the interval method "union" too, in every table."""

    union: Callable[[Estimates, float], tuple[Array, Array]] | None = None

    def interval(self, alpha: float, method: str) -> tuple[Array, Array]:
        if method == "union" and self.union:
            return self.union(self, alpha)
        return super().interval(alpha, method)


class QRegSelResults(ByQuantile, WithProbit):
    """Results of `qregsel`. ``res[0.5]`` picks one quantile.

    `conf_int`, `tidy` and `summary` also take ``method="union"``: the union of the analytic
    intervals at each fixed rho in `rho_set`. It holds where rho is weakly identified.
    """

    _model: _QRegSel

    def __init__(self, record: Record, model: _QRegSel) -> None:
        super().__init__(record, model)
        plain = {each.name: getattr(self._estimates, each.name) for each in fields(Estimates)}
        self._estimates = _WithUnion(**plain, union=self._union)
        self._unions: dict[float, tuple[Array, Array]] = {}

    @classmethod
    def _check(cls, record: Record) -> None:
        super()._check(record)
        ancillary = record.estimates.names[record.n_reported :]
        require(len(ancillary) > 1 and ancillary[-1] == "rho", "are incomplete", "names")

    @property
    def rho(self) -> float:
        """The copula's correlation, positive where high outcomes are selected.

        That is `heckman`'s sign, and the opposite of Stata's ``qregsel`` and ``arhomme``.
        """
        return float(self._common.values[0, -1])

    @property
    def ancillary(self) -> EstimateTable:
        """`rho` with its standard error, which is NaN where it was fixed."""
        return EstimateTable(self._ancillary, "Copula")

    def selection_test(self) -> HypothesisTest:
        """Score test of no selection: that `rho` is zero.

        It uses the fit's weights and clusters, whatever its `cov_type` or `rho`.
        """
        return self._score_test.no_selection()

    def rho_set(self, alpha: float = 0.05) -> Intervals:
        """The confidence set for `rho` that holds however weakly it is identified.

        It inverts the score test over [-0.99, 0.99], with the fit's weights and clusters.

        Returns
        -------
        list of (lower, upper)
            It is empty if the test rejects every value, which speaks against the model.

        Examples
        --------
        >>> mroz = cqreg.datasets.load_mroz()
        >>> works = "inlf ~ educ + exper + nwifeinc + age + kidslt6"
        >>> res = cqreg.qregsel("lwage ~ educ + exper", mroz, selection=works).fit()
        >>> [(round(lower, 2), round(upper, 2)) for lower, upper in res.rho_set()]
        [(-0.48, 0.18)]
        """
        return list(self._score_test.invert(alpha, self._known_rho).intervals)

    def plot_rho_set(
        self, alpha: float = 0.05, *, ax: Axes | None = None, legend: bool = True
    ) -> Figure:
        """Plot the score statistic against rho. The set is shaded, under the critical value."""
        inversion = {"Set for rho": self._score_test.invert(alpha, self._known_rho)}
        return inversion_figure(
            inversion, self._ancillary, ("rho", "Score statistic"), alpha, ax, legend
        )

    @cached_property
    def _score_test(self) -> ScoreTest:
        if self._record.rows:
            self._predictor  # noqa: B018  It checks that a saved formula still means the same.
        with serial_blas():
            return ScoreTest(self._model._estimator(), self._record.clusters)

    def _union(self, part: Estimates, alpha: float) -> tuple[Array, Array]:
        """For some of the coefficients. Like other intervals, it needs their standard errors."""
        whole = self._estimates
        if alpha not in self._unions:
            low, high = self._score_test.union(self._record.reported, alpha, self._known_rho)
            blank = np.isnan(whole.errors if whole.has_uncertainty else whole.values)
            self._unions[alpha] = np.where(blank, np.nan, low), np.where(blank, np.nan, high)
        low, high = self._unions[alpha]
        if part.quantiles and set(part.names) <= set(whole.names):
            at = np.ix_(list(map(self._position_of, part.quantiles)), self._positions(part.names))
            if np.array_equal(part.values, whole.values[at], equal_nan=True):
                return low[at], high[at]
        raise CQRegError("method='union' is for qregsel's own coefficients. Use method='normal'.")

    @property
    def _known_rho(self) -> float:
        if np.isnan(self.rho):
            raise NotIdentifiedError("This quantile has no estimate. Use the results of another.")
        return self.rho

    @property
    def _common(self) -> Estimates:
        """The probit's coefficients and rho, which every identified quantile repeats."""
        everything, first = self._record.estimates, self._record.n_reported
        position = int(np.isfinite(everything.values[:, -1]).argmax())
        common = everything.take(range(first, len(everything.names)), [position])
        caveats = tuple(each for each in common.caveats if each.q is None)
        return replace(common, quantiles=None, many=False, caveats=caveats)

    @property
    def _selection(self) -> Estimates:
        return self._common.take(range(len(self._common.names) - 1))

    @property
    def _ancillary(self) -> Estimates:
        rho, fixed = self._common.take([-1]), "n_roots" not in self._record.diagnostics
        return rho.withholding(np.zeros((1, 1), bool), np.full((1, 1), fixed))

    def _tables(self, style: Style) -> list[Table]:
        diagnostics, rho = self._record.diagnostics, self._ancillary
        counts = {"Rows fitted": diagnostics["n_selected"]} if "pct_above" in diagnostics else {}
        outcome = estimates_table(self._estimates, style, "Outcome equation", counts=counts)
        if style.method == "union":
            style = replace(style, method="normal", intervals=False)
        if np.isnan(rho.errors).all():
            rho = Estimates(rho.names, rho.values)
        copula = estimates_table(rho, replace(style, terms=Terms()), "Copula")
        return [outcome, copula, estimates_table(self._selection, style, "Selection equation")]

    @property
    def _statistics(self) -> Sequence[Mapping[str, Cell]]:
        rho = with_error(self.rho, self._ancillary.errors.item())
        return [{**rows, "rho": rho} for rows in super()._statistics]
