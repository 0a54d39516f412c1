"""Heckman's normal sample selection model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from cqreg._effects.responses import Latent, Response
from cqreg._errors import DataError, SpecificationWarning
from cqreg._fit.options import ConventionOptions, Inference
from cqreg._fit.solution import Note, Solution
from cqreg._models.normal import responses
from cqreg._models.normal.assumptions import Assumption, AssumptionCheck, failure_notes
from cqreg._models.normal.heckman_likelihood import (
    HeckmanProblem,
    Replication,
    maximum_likelihood,
    two_step,
)
from cqreg._models.normal.likelihood import ARGUMENTS, LikelihoodEstimate, likelihood_solution
from cqreg._models.normal.residuals import SelectedErrors
from cqreg._models.normal.results import HeckmanResults
from cqreg._models.shared.probit import CHANCE
from cqreg._models.shared.selection import NO_EXCLUSION, SLIGHT_SELECTION, SelectionModel
from cqreg._support import checks
from cqreg._support.arrays import Positions
from cqreg._support.traits import Traits


class Heckman(SelectionModel[ConventionOptions]):
    """Heckman's selection model from arrays. See `heckman` for the options."""

    _traits = Traits(selection=True, likelihood=True)
    _options_class = ConventionOptions
    _results = HeckmanResults
    _arguments = ARGUMENTS

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        selection: str | None = None,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        derived: Mapping[str, str] | None = None,
        convention: str = "paper",
    ) -> Heckman:
        """Sample selection with jointly normal errors.

        Parameters
        ----------
        convention : {"paper", "stata"}
            ``"stata"`` gives the robust covariance the factor n/(n - 1).

        Notes
        -----
        The outcome xβ + u is seen where zγ + v > 0, and u and v are normal with correlation rho.
        Its mean among the selected is then xβ + λ φ(zγ)/Φ(zγ), where λ is rho times sigma. Unless
        z has a variable that x lacks, only normality identifies the model.

        References
        ----------
        Heckman, J. J. (1979). Sample selection bias as a specification error. Econometrica 47(1),
        153-161.

        Examples
        --------
        >>> mroz = cqreg.datasets.load_mroz()
        >>> selection = "inlf ~ educ + exper + nwifeinc + age + kidslt6"
        >>> cqreg.heckman("lwage ~ educ + exper", mroz, selection=selection).fit().nobs
        753
        """
        cls._require_selection(selection)
        return cls._create(
            data,
            subset,
            missing,
            ConventionOptions(convention=convention),
            formula=formula,
            selection=selection,
            weights=weights,
            derived=derived,
        )

    def fit(
        self,
        *,
        method: str = "two-step",
        cov_type: str = "analytic",
        reps: int = 200,
        cluster: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        seed: int | None = 777,
        n_jobs: int | None = -1,
        progress: bool | None = None,
    ) -> HeckmanResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"two-step", "mle"}
            Heckman's two steps, or maximum likelihood.
        """
        joint = checks.choice("method", method, ("two-step", "mle")) == "mle"
        inference = Inference.checked(
            cov_type, reps, cluster, seed, n_jobs, progress, cov_kwds=cov_kwds, robust=True
        )
        return self._fit(
            HeckmanResults,
            inference,
            lambda model, clusters: model._estimate(joint, inference, clusters),
        )

    @property
    def _responses(self) -> Mapping[str, Response]:
        overall = Latent("the unconditional mean")
        return {
            **dict.fromkeys(("censored", "latent", "unconditional"), overall),
            "conditional": responses.SelectedMean("the mean given selection"),
            "probability": CHANCE,
        }

    def _estimate(self, joint: bool, inference: Inference, clusters: Positions | None) -> Solution:
        design, notes = self._design, []
        problem, weights = HeckmanProblem.of(design), design.whole.weights
        if problem.mills_is_collinear(weights):
            raise DataError(
                NO_EXCLUSION.format(", or has no effect, so the correction is collinear")
            )
        if not self._has_exclusion:
            text = NO_EXCLUSION.format(", so only normality identifies the model")
            notes.append(Note(text, SpecificationWarning))
        steps = two_step(problem, weights)
        estimate = maximum_likelihood(problem, weights) if joint else steps
        if steps.drift is None:
            check = self._check_at(problem, steps, clusters)
            corrects = _corrects(steps) or _corrects(estimate)
            notes += _assumption_notes(check) if corrects else check.notes_on_errors(inference)
        else:  # What predicts selection perfectly leaves the joint likelihood without a maximum.
            estimate = replace(estimate, drift=steps.drift)
        if not joint and abs(estimate.values[-2]) > 1 - 1e-9:
            notes.append(Note("The two-step rho lay outside [-1, 1] and was cut back to it."))
        selection = design.whole.regressors.names
        names = (*self._names, *selection, "sigma", "rho", "lambda")
        title = f"Heckman selection model ({'maximum likelihood' if joint else 'two-step'})"
        replicate = Replication(problem, estimate.internal if joint else None)
        return likelihood_solution(
            title,
            design,
            names,
            len(selection) + 3,
            estimate,
            replicate,
            inference,
            notes,
            convention=self._options.convention,
        )

    def _assumption_check(self, clusters: Positions | None) -> AssumptionCheck:
        problem = HeckmanProblem.of(self._design)
        return self._check_at(problem, two_step(problem, self._design.whole.weights), clusters)

    def _check_at(
        self, problem: HeckmanProblem, steps: LikelihoodEstimate, clusters: Positions | None
    ) -> AssumptionCheck:
        """Both methods are tested at the two steps' estimates, which always exist."""
        whole = self._design.whole
        variables = self._design.regressors.matrix, whole.regressors.matrix
        errors = partial(SelectedErrors.of, problem, steps.internal, variables, whole.weights)
        return AssumptionCheck(errors, whole.weights, clusters, float(problem.selected.mean()))


def _corrects(estimate: LikelihoodEstimate) -> bool:
    return bool(estimate.values[-1] ** 2 > SLIGHT_SELECTION**2 * estimate.covariance[-1, -1])


def _assumption_notes(check: AssumptionCheck) -> list[Note]:
    failed = check.screen(Assumption)
    if Assumption.HOMOSKEDASTICITY in failed:
        advice = "chen_khan, which lets the scale vary, or model the outcome's logarithm"
    else:
        advice = "ahn_powell, which assumes no distribution"
    consequence = (
        f"The correction for selection may then be wrong, and the estimates biased. Use {advice}."
    )
    return failure_notes(failed, consequence)
