"""The results of the pairwise-difference estimators."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from cqreg._errors import CQRegError
from cqreg._fit.record import Extra, Record
from cqreg._inference.estimates import Estimates, square_root
from cqreg._inference.hypotheses import HypothesisTest, verdict
from cqreg._report import plots
from cqreg._results.base import Fitted, Results
from cqreg._results.by_quantile import ByQuantile
from cqreg._results.coefficients import EstimateTable
from cqreg._saving.kinds import Fields
from cqreg._saving.schema import TEST, store
from cqreg._support import checks
from cqreg._support.arrays import Array, Positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ScaleTest(Extra):
    """The test of homoskedasticity that a fit ran, without clusters."""

    test: HypothesisTest


store("scale_test", Fields(ScaleTest, test=TEST))


class _PairwiseModel(Fitted, Protocol):
    def _bandwidth_path(self, multiples: Array, record: Record) -> list[Estimates]: ...


class PairwiseResults(Results):
    """What the results of the three pairwise-difference estimators share."""

    _model: _PairwiseModel

    def plot_bandwidth(
        self,
        terms: str | Iterable[str] | None = None,
        *,
        multiples: Sequence[float] = (0.5, 0.7, 1.0, 1.4, 2.0, 3.0),
        alpha: float = 0.05,
        ax: Axes | None = None,
        legend: bool = True,
    ) -> Figure:
        """Fit again with all bandwidths scaled, and plot the estimates against the multiple.

        Parameters
        ----------
        terms : str or list of str, optional
            By default all.
        multiples : list of float
            Of the bandwidths, and of the least number of neighbours, that the fit used.
        alpha : float
            One less the level of the band, which is analytic. Several quantiles get none.
        ax : matplotlib Axes, optional
            Where to draw a single term.
        legend : bool
            Whether to draw the legend.
        """
        x = np.array(sorted(checks.positive("multiples", value) for value in multiples))
        if len(x) < 2:
            raise CQRegError("multiples needs at least two values, such as (0.5, 1, 2).")
        quantiles, names = self._estimates.quantiles, self._estimates.names
        positions = range(len(names)) if terms is None else self._positions(terms)
        path = self._model._bandwidth_path(x, self._record)
        figure, axes = plots.panels(len(positions), ax)
        for position, panel in zip(positions, axes, strict=True):
            term = [estimates.take([position]) for estimates in path]
            if quantiles and len(quantiles) > 1:
                values = np.hstack([estimates.values for estimates in term])
                entries = plots.draw_lines(
                    panel, x, plots.by_quantile(quantiles, values), marked=True
                )
            else:
                variances = np.diag([estimates.errors.item() ** 2 for estimates in term])
                values = np.vstack([estimates.values for estimates in term])
                along = replace(term[0], values=values, analytic=variances)
                entries = plots.draw_process(panel, x, along, alpha, uniform=False)
            panel.set_xscale("log")
            panel.set_xticks(x, [f"{multiple:g}" for multiple in x])
            panel.minorticks_off()
        titles = [names[position] for position in positions]
        plots.label_panels(axes, "Multiple of the bandwidths", "Coefficient", titles)
        if legend:
            plots.legend(figure, axes, entries)
        plots.caption(figure, axes, plots.warned(self._estimates.caveats))
        return figure


class BlundellPowellResults(PairwiseResults, ByQuantile):
    """Results of `blundell_powell`. `equality_test` is the paper's specification test."""

    def combine(self) -> EstimateTable:
        """The efficient combination of the slopes across quantiles, which the model makes equal."""
        estimates = self._estimates
        estimates.require_uncertainty("combine")
        known = np.isfinite(estimates.values + estimates.errors).ravel()
        if np.count_nonzero(known.reshape(estimates.values.shape).any(axis=1)) < 2:
            raise CQRegError(
                "combine needs at least two quantiles that are identified. "
                "Fit with a sequence, such as q=[0.4, 0.5, 0.6]."
            )
        stacked = np.tile(np.eye(len(estimates.names)), (len(estimates.values), 1))[known]
        terms = stacked.any(axis=0)
        whitening = square_root(estimates.covariance[np.ix_(known, known)])[1]
        design = whitening @ stacked[:, terms]
        lengths = np.linalg.norm(design, axis=0)
        weights = np.zeros((terms.sum(), len(known)))
        weights[:, known] = np.linalg.pinv(design / lengths) @ whitening / lengths[:, None]
        names = [name for name, used in zip(estimates.names, terms, strict=True) if used]
        facts = (
            ("Quantiles", ", ".join(f"{q:g}" for q in estimates.quantiles or ())),
            ("Equal slopes", verdict(self.equality_test())),
        )
        return EstimateTable(estimates.combine(weights, names), "Combined slopes", facts)


class _SelectionModel(_PairwiseModel, Protocol):
    def _homoskedasticity(self, clusters: Positions | None) -> HypothesisTest: ...


class SelectionResults(PairwiseResults):
    """Results of `chen_khan` and `ahn_powell`."""

    _model: _SelectionModel

    def homoskedasticity_test(self) -> HypothesisTest:
        """Wald test that the outcome's range depends on the propensity alone.

        Where it does, use `ahn_powell`; where it does not, `qregsel`, or `chen_khan` for a scale
        that is far from linear.
        """
        if not self._record.clustered and (stored := self._record.find(ScaleTest)):
            return stored.test
        return self._model._homoskedasticity(self._record.clusters)
