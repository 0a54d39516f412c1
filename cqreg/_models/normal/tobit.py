"""The Tobit model, with or without endogenous regressors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cqreg._effects.predictor import Predictor
from cqreg._effects.responses import Latent, Response
from cqreg._fit import describe
from cqreg._fit.options import ConventionOptions, Inference
from cqreg._fit.record import Record
from cqreg._fit.solution import Note, Solution
from cqreg._models.normal import likelihood
from cqreg._models.normal.assumptions import Assumption, AssumptionCheck, failure_notes
from cqreg._models.normal.likelihood import ARGUMENTS, likelihood_solution
from cqreg._models.normal.residuals import CensoredErrors
from cqreg._models.normal.results import LikelihoodResults
from cqreg._models.normal.tobit_likelihood import (
    Replication,
    TobitProblem,
    maximum_likelihood,
    newey,
    replicate_newey,
    tobit,
)
from cqreg._models.shared.base import AT_ZERO
from cqreg._models.shared.control_function import ControlFunctionModel, ControlOptions
from cqreg._support import checks
from cqreg._support.arrays import Array, Positions
from cqreg._support.traits import Traits
from cqreg.first_stage import OLS

# With less censoring than this, Tobit is nearly least squares, which needs no normality.
_SLIGHT_CENSORING = 0.03
_METHODS = {"mle": "maximum likelihood", "two-step": "Smith-Blundell", "newey": "Newey"}


@dataclass(frozen=True, kw_only=True)
class TobitOptions(ControlOptions, ConventionOptions):
    pass


class Tobit(ControlFunctionModel[TobitOptions]):
    """The Tobit model from arrays. See `tobit` for the options."""

    _traits = Traits(censoring=True, instruments=True, control=True, likelihood=True)
    _options_class = TobitOptions
    _results = LikelihoodResults
    _arguments = ARGUMENTS

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        left: Any = AT_ZERO,
        right: Any = None,
        first_stage_exog: str | None = None,
        derived: Mapping[str, str] | None = None,
        convention: str = "paper",
    ) -> Tobit:
        """The normal censored regression model; with a ``|`` part, IV-Tobit.

        The control ``vhat`` is the first stage's raw residual.

        Parameters
        ----------
        convention : {"paper", "stata"}
            With ``"stata"`` every exogenous term enters the first stage, and the robust covariance
            has the factor n/(n - 1).

        Notes
        -----
        The latent outcome is xβ + σε with ε standard normal, and is seen within its limits. Where
        much is censored, skewed or heteroskedastic errors bias the estimates: the results test
        both, and `cqiv` assumes neither.

        References
        ----------
        Tobin, J. (1958). Estimation of relationships for limited dependent variables.
        Econometrica 26(1), 24-36.

        Smith, R. J. and Blundell, R. W. (1986). An exogeneity test for a simultaneous equation
        Tobit model with an application to labor supply. Econometrica 54(3), 679-685.

        Newey, W. K. (1987). Efficient estimation of limited dependent variable models with
        endogenous explanatory variables. Journal of Econometrics 36(3), 231-250.

        Examples
        --------
        >>> mroz = cqreg.datasets.load_mroz()
        >>> res = cqreg.tobit("hours ~ educ + exper + age + kidslt6", mroz).fit()
        >>> res.converged
        True
        """
        return cls._create(
            data,
            subset,
            missing,
            TobitOptions(first_stage=OLS("raw"), convention=convention),
            formula=formula,
            weights=weights,
            left=left,
            right=right,
            first_stage_exog=first_stage_exog,
            derived=derived,
            control="vhat",
        )

    def fit(
        self,
        *,
        method: str = "mle",
        cov_type: str = "analytic",
        reps: int = 200,
        cluster: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        seed: int | None = 777,
        n_jobs: int | None = -1,
        progress: bool | None = None,
    ) -> LikelihoodResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"mle", "two-step", "newey"}
            With an endogenous part: full-information maximum likelihood, Smith and Blundell's two
            steps, or Newey's minimum chi-squared estimator, which is Stata's ``twostep``.
        """
        checks.choice("method", method, _METHODS)
        inference = Inference.checked(
            cov_type, reps, cluster, seed, n_jobs, progress, cov_kwds=cov_kwds, robust=True
        )
        return self._fit(
            LikelihoodResults,
            inference,
            lambda model, clusters: model._estimate(method, inference, clusters),
        )

    @property
    def _responses(self) -> Mapping[str, Response]:
        return {
            "censored": likelihood.ObservedMean("the observed mean"),
            "latent": Latent("the latent mean"),
            "conditional": likelihood.UncensoredMean("the mean given no censoring"),
            "probability": likelihood.UncensoredChance("the probability of no censoring"),
        }

    def _estimate(self, method: str, inference: Inference, clusters: Positions | None) -> Solution:
        design, notes = self._design, describe.censoring_notes(self._design)
        controlled, problem = self._controlled, TobitProblem.of(design)
        title = f"IV-Tobit ({_METHODS[method]})"
        if design.endogeneity is None:
            title, method = "Tobit", "two-step"
        if method == "newey":
            estimate = newey(problem, design.weights)
        else:
            estimate = tobit(problem, design.weights, joint=method == "mle")
        if estimate.drift is None:
            check = self._check_at(problem, estimate.internal, clusters)
            notes = [*notes, *self._assumption_notes(check, inference)]
        replicate: Callable[[Array], Array] = partial(replicate_newey, problem)
        if method != "newey":
            replicate = Replication(problem, estimate.internal, joint=method == "mle")
        names, controls = (*self._names, "sigma"), controlled.control_positions
        solution = likelihood_solution(
            title,
            design,
            names,
            1,
            estimate,
            replicate,
            inference,
            notes,
            controls,
            convention=self._options.convention,
        )
        vhat = problem.errors(estimate.internal) * problem.d_units[:, None]
        return replace(solution, controls=controlled.stage.controls, vhat=vhat)

    def _assumption_check(self, clusters: Positions | None) -> AssumptionCheck:
        problem = TobitProblem.of(self._design)
        params = maximum_likelihood(problem, self._design.weights, joint=False)[0]
        return self._check_at(problem, params, clusters)

    def _check_at(
        self, problem: TobitProblem, params: Array, clusters: Positions | None
    ) -> AssumptionCheck:
        design = self._design
        gaps = design.limits.lower - design.outcome, design.limits.upper - design.outcome
        excluded = design.endogeneity.n_excluded if design.endogeneity else 0
        given = gaps, design.regressors.matrix, excluded, design.weights
        errors = partial(CensoredErrors.of, problem, params, *given)
        return AssumptionCheck(errors, design.weights, clusters, float(np.mean(problem.side == 0)))

    def _assumption_notes(self, check: AssumptionCheck, inference: Inference) -> list[Note]:
        if check.seen > 1 - _SLIGHT_CENSORING:
            return check.notes_on_errors(inference)
        consequence = (
            "Tobit's estimates are then biased, and robust errors do not mend that. Use cqiv with "
            "the same formula, which assumes neither normality nor a constant scale."
        )
        return failure_notes(check.screen(Assumption), consequence)

    def _predictor(self, record: Record) -> Predictor:
        """Full information has its own first stage, which its residuals give back exactly."""
        predictor, controls = super()._predictor(record), self._controlled.stage.controls
        fits = []
        for k, data in enumerate(controls.data if controls else ()):
            plane = data.whitened.least_squares(
                data.endogenous - predictor.vhat[k], self._design.weights
            )
            fits.append(replace(predictor.fits[k], coefficients=data.whitened.original(plane)))  # type: ignore[type-var]
        return replace(predictor, fits=tuple(fits))
