"""Heckman's normal sample selection model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from cqreg._effects.responses import Latent, Response
from cqreg._errors import CQRegError, DataError, SpecificationWarning
from cqreg._fit.options import ConventionOptions, Inference
from cqreg._fit.solution import Note, Solution
from cqreg._models.normal import likelihood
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
from cqreg._models.shared.selection import (
    FOR_VARYING_SCALE,
    SLIGHT_SELECTION,
    Instruments,
    SelectionModel,
)
from cqreg._support import checks
from cqreg._support.arrays import Positions
from cqreg._support.traits import Traits


class Heckman(SelectionModel[ConventionOptions]):
    """Heckman's selection model from arrays. See `heckman` for the options."""

    _traits = Traits(instruments=True, selection=True, likelihood=True)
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

        With a part ``| d ~ z`` the second step is two-stage least squares, whose instruments are
        those and the selection equation's variables. The instruments join that equation, d must
        stay out of it, and analytic errors are robust.

        References
        ----------
        Heckman, J. J. (1979). Sample selection bias as a specification error. Econometrica 47(1),
        153-161.

        Wooldridge, J. M. (2002). Econometric Analysis of Cross Section and Panel Data, section
        17.4.2. MIT Press.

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
        if self._design.endogeneity and joint:
            raise CQRegError("An endogenous regressor needs the two steps. Use method='two-step'.")
        if self._design.endogeneity and inference.cov_type == "analytic":
            inference = replace(inference, cov_type="robust")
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
            "conditional": likelihood.SelectedMean("the mean given selection"),
            "probability": CHANCE,
        }

    def _estimate(self, joint: bool, inference: Inference, clusters: Positions | None) -> Solution:
        design, notes = self._design, []
        instruments, weights = Instruments.of(design, with_selectors=True), design.whole.weights
        problem = HeckmanProblem.of(design, instruments.matrix if instruments else None)
        mills = problem.mills(weights)
        if problem.spans(mills, weights):
            raise DataError(
                self._no_exclusion(", or has no effect, so the correction is collinear")
            )
        if not self._has_exclusion:
            text = self._no_exclusion(", so only normality identifies the model")
            notes.append(Note(text, SpecificationWarning))
        steps = two_step(problem, weights)
        estimate = maximum_likelihood(problem, weights) if joint else steps
        if steps.drift is None and not instruments:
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
        solution = likelihood_solution(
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
        if instruments is None:
            return solution
        text = "The selection equation's variables serve as instruments too."
        solution = replace(solution, notes=[*solution.notes, Note(text)])
        return self._instrumented(solution, instruments, {"Mills ratio": mills}, clusters)

    def _assumption_check(self, clusters: Positions | None) -> AssumptionCheck:
        if self._design.endogeneity:
            raise CQRegError(
                "These tests need exogenous regressors. To check the correction for selection, "
                "compare the slopes with those of ahn_powell, which assumes no distribution."
            )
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
        advice = f"{FOR_VARYING_SCALE}; or chen_khan, if the scale is far from linear"
    else:
        advice = "ahn_powell, which assumes no distribution"
    consequence = (
        f"The correction for selection may then be wrong, and the estimates biased. Use {advice}."
    )
    return failure_notes(failed, consequence)
