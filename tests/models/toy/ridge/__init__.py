"""A whole family, with its own results member, warning and saved field: ridge regression."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cqreg._effects.responses import Latent
from cqreg._errors import CQRegWarning
from cqreg._fit.options import Inference, Options, option
from cqreg._fit.record import Extra
from cqreg._fit.solution import Note, Solution
from cqreg._models.shared.base import Model
from cqreg._results.base import Results
from cqreg._saving.kinds import Fields
from cqreg._saving.schema import NUMBER, store
from cqreg._support import checks
from cqreg._support.traits import Traits


def ridge(regressors, outcome, penalty, weights):
    weighted = regressors * weights
    square = weighted @ regressors.T + penalty * np.eye(len(regressors))
    return np.linalg.solve(square, weighted @ outcome)[None]


class HeavyPenaltyWarning(CQRegWarning):
    """The penalty outweighs the data."""


@dataclass(frozen=True)
class Shrinkage(Extra):
    ratio: float


store("shrinkage", Fields(Shrinkage, ratio=NUMBER))


class RidgeResults(Results):
    _extras = (Shrinkage,)

    @property
    def shrinkage(self):
        """The penalty for each observation."""
        return self._record.extra(Shrinkage).ratio


@dataclass(frozen=True, kw_only=True)
class RidgeOptions(Options):
    penalty: float = option(checks.positive)


class Ridge(Model[RidgeOptions]):
    _traits = Traits()
    _options_class = RidgeOptions
    _results = RidgeResults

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
        return self._fit(RidgeResults, inference, lambda model, _: model._estimate())

    @property
    def _responses(self):
        return dict.fromkeys(("censored", "latent"), Latent("the mean"))

    def _estimate(self):
        design = self._design
        estimate = partial(ridge, design.regressors.matrix, design.outcome, self._options.penalty)
        ratio = self._options.penalty / design.nobs
        return Solution(
            "Ridge",
            self._names,
            estimate(design.weights),
            [{"status": "ok"}],
            lambda: estimate,
            None,
            notes=[Note("The penalty outweighs the data.", HeavyPenaltyWarning)] * (ratio > 1),
            extras=[Shrinkage(ratio)],
        )
