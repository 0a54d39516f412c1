"""A whole new model, as the manual's recipe has it: least squares with a ridge."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cqreg._effects.responses import Latent
from cqreg._fit.options import Inference, Options, option
from cqreg._fit.solution import Solution
from cqreg._models.shared.base import Model
from cqreg._results.base import Results
from cqreg._support import checks


def ridge(regressors, outcome, penalty, weights):
    weighted = regressors * weights
    square = weighted @ regressors.T + penalty * np.eye(len(regressors))
    return np.linalg.solve(square, weighted @ outcome)[None]


@dataclass(frozen=True, kw_only=True)
class RidgeOptions(Options):
    penalty: float = option(checks.positive)


class Ridge(Model[RidgeOptions]):
    _options_class = RidgeOptions
    _results = Results

    @classmethod
    def from_formula(cls, formula, data, *, weights=None, subset=None, missing="drop", penalty=1.0):
        """Least squares with a ridge.

        Parameters
        ----------
        penalty : float
            The weight of the squared coefficients. It must be positive.
        """
        options = RidgeOptions(penalty=penalty)
        return cls._create(data, subset, missing, options, formula=formula, weights=weights)

    def fit(self, *, cov_type="pairs_bootstrap", reps=20, cluster=None):
        """Estimate the model."""
        inference = Inference.checked(cov_type, reps, cluster, 777, 1, False)
        return self._fit(Results, inference, lambda model, _: model._estimate())

    @property
    def _responses(self):
        return dict.fromkeys(("censored", "latent"), Latent("the mean"))

    def _estimate(self):
        design = self._design
        estimate = partial(ridge, design.regressors.matrix, design.outcome, self._options.penalty)
        values, diagnostics = estimate(design.weights), [{"status": "ok"}]
        return Solution("Ridge", self._names, values, diagnostics, lambda: estimate, None)


# Where it would live. A class outside the package is saved as the one that it extends.
Ridge.__module__ = "cqreg._models.ridge"
