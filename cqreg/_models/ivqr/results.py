"""The results of IV quantile regression."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from cqreg._fit.options import Quantiles
from cqreg._fit.record import Extra
from cqreg._inference.hypotheses import HypothesisTest
from cqreg._models.ivqr.equation import Arrangement
from cqreg._models.ivqr.solution import FittedMoments, RowsFitted
from cqreg._models.shared.censored import null_objective
from cqreg._report.inversion import inversion_figure
from cqreg._report.layout import quantile_label
from cqreg._results.base import Fitted
from cqreg._results.by_quantile import ByQuantile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _IVQR(Fitted, Protocol):
    @property
    def _arrangement(self) -> Arrangement: ...


class IVQRResults(ByQuantile):
    """Results of `ivqr`. ``res[0.5]`` picks one quantile."""

    _extras: ClassVar[tuple[type[Extra], ...]] = (RowsFitted,)
    _model: _IVQR

    def robust_set(self, alpha: float = 0.05) -> Any:
        """The confidence set for the endogenous coefficient that holds with weak instruments.

        It inverts the rank-score test, with the fit's weights and clusters. A quantile without an
        estimate has a set too.

        Returns
        -------
        list of (lower, upper)
            Ends may be infinite. The list is empty if the instruments contradict each other.
            With a sequence of quantiles, a dict of such lists.

        Examples
        --------
        >>> data = cqreg.datasets.load_401k()
        >>> res = cqreg.ivqr("nettfa ~ inc + age + fsize + marr + pira | p401k ~ e401k", data).fit()
        >>> [(round(lower, 2), round(upper, 2)) for lower, upper in res.robust_set()]
        [(4.01, 6.4)]
        """
        return self._moments.robust_set(alpha)

    def plot_robust_set(
        self, alpha: float = 0.05, *, ax: Axes | None = None, legend: bool = True
    ) -> Figure:
        """Plot the test statistic against the coefficient, in a panel for each quantile.

        The set is shaded, where the statistic lies under its critical value.
        """
        moments = self._moments
        inversions = {quantile_label(q): each for q, each in moments.inversions(alpha).items()}
        term = self._estimates.take([int(moments.arrangement.order[-1])])
        labels = f"Coefficient of {term.names[0]}", "Rank-score statistic"
        return inversion_figure(inversions, term, labels, alpha, ax, legend)

    def exogeneity_test(self) -> HypothesisTest:
        """Test that ordinary quantile regression has the same endogenous coefficients.

        It covers every quantile fitted, with an analytic covariance whatever the `cov_type`.
        """
        return self._moments.exogeneity_test()

    def overid_test(self) -> HypothesisTest:  # type: ignore[override]
        """Test that the surplus instruments satisfy the moment condition too.

        It covers every quantile fitted, with an analytic covariance whatever the `cov_type`.
        """
        return self._moments.overid_test()

    def _pseudo_r_squared(self) -> float | pd.Series:
        design = self._model._setup.design
        sample = design.outcome, design.weights, design.limits
        return self._share_explained(partial(null_objective, *sample))

    @property
    def _moments(self) -> FittedMoments:
        record, estimates = self._record, self._record.estimates
        if record.rows:
            self._predictor  # noqa: B018  It checks that a saved formula still means the same.
        quantiles = Quantiles(np.array(estimates.quantiles), estimates.many)
        rows = record.extra(RowsFitted).rows
        return FittedMoments(
            self._model._arrangement, quantiles, estimates.values, rows, record.clusters
        )
