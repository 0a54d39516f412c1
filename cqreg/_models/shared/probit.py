"""What the results of a model give of its probit for selection."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
from scipy.special import ndtr

from cqreg._design.limits import Limits
from cqreg._effects.predictor import FittedEquation, Predictor
from cqreg._effects.responses import Response
from cqreg._inference.estimates import Estimates
from cqreg._report.statistics import OUTCOME, sample_statistics
from cqreg._report.table import Cell
from cqreg._results.base import Results
from cqreg._results.coefficients import EstimateTable
from cqreg._solvers.smoothing.density import normal_density
from cqreg._support.arrays import Array

NO_SELECTION = "no selection (rho = 0)"


class SelectionChance(Response):
    uses_limits, selection_only = False, True

    def bounds(self, limits: Limits) -> Limits:
        return Limits(0.0, 1.0)

    def level(self, index: Array, params: Array, limits: Limits) -> Array:
        values: Array = ndtr(index[0])
        return values

    def slope(self, index: Array, change: Array, params: Array, limits: Limits) -> Array:
        values: Array = normal_density(index[0]) * change[0]
        return values


CHANCE = SelectionChance("the probability of selection")


class WithProbit(Results):
    @property
    def selection(self) -> EstimateTable:
        """The selection equation's coefficients, with their inference."""
        sample = sample_statistics(self._record) | {OUTCOME: Cell("Selection")}
        return EstimateTable(self._selection, "Selection equation", sample=sample)

    @property
    @abstractmethod
    def _selection(self) -> Estimates: ...

    def _equation(self, response: Response) -> FittedEquation:
        if not response.selection_only:
            return super()._equation(response)
        # The selection equation needs none of the outcome equation's variables.
        design, estimates = self._predictor.design.whole, self._selection
        predictor = Predictor.of(design, design.regressors.names)
        return FittedEquation(predictor, response, estimates, [np.empty((0, len(estimates.names)))])
