"""Censored quantile IV, and censored quantile regression."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cqreg._design.control_terms import ControlTerms
from cqreg._errors import CQRegError
from cqreg._fit import describe
from cqreg._fit.options import Inference, Quantiles, option
from cqreg._fit.solution import Solution
from cqreg._formula.terms import absorbs
from cqreg._models.quantile import steps_notes
from cqreg._models.quantile.absorbed.estimator import Rule
from cqreg._models.quantile.absorbed.notes import on_dummies
from cqreg._models.quantile.absorbed.solution import AbsorbedSolution
from cqreg._models.quantile.base import (
    AUTO,
    QUANTILE,
    QuantileOptions,
    control_for,
    first_stage_for,
)
from cqreg._models.quantile.censored_iv import CensoredIV
from cqreg._models.quantile.grid import DROP1, DROP2, GridModel
from cqreg._models.quantile.results import QuantileResults
from cqreg._models.quantile.three_step import Steps
from cqreg._models.shared.base import AT_ZERO
from cqreg._models.shared.censored import CensoredSample, uncensored
from cqreg._solvers.likelihood import LINKS
from cqreg._support import checks
from cqreg._support.defaults import is_default
from cqreg._support.traits import Traits
from cqreg.first_stage._base import FirstStage
from cqreg.first_stage._controls import learn_terms

_DIAGNOSTICS = (
    "k0", "pct_j0", "cutoff", "pct_above", "pct_j1", "pct_j0_in_j1", "n_j1_not_j0",
    "objective_step2", "objective_step3", "step_kept", "n_selected", "objective",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class CQIVOptions(QuantileOptions):
    selector_link: str = option(checks.choice, LINKS)


class CQIV(GridModel[CQIVOptions]):
    """Censored quantile IV from arrays. See `cqiv` for the options."""

    _traits = Traits(quantiles=True, censoring=True, instruments=True, control=True, absorbs=True)
    _options_class = CQIVOptions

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
        first_stage: str | FirstStage = QUANTILE,
        first_stage_exog: str | None = None,
        derived: Mapping[str, str] | None = None,
        control: str = AUTO,
        selector: str | None = None,
        selector_link: str = "probit",
        trim: float = 0.0,
        convention: str = "paper",
        absorb: Any = None,
    ) -> CQIV:
        """Censored quantile IV; without a ``|`` part, censored quantile regression.

        Parameters
        ----------
        selector : str, optional
            The regressors of step 1. By default the outcome equation's, and a varying limit.
        selector_link : {"probit", "logit"}
            The binary model of step 1.

        Notes
        -----
        Given the regressors x, the endogenous d and a control variable v, the q-th quantile of
        the outcome is max(xβ + dα + vγ, left), or the same at a right limit. The first stage
        estimates v from d's conditional distribution, so d must be continuous. Quantile
        regression is then run on the observations whose quantile is predicted to clear the limit.
        The coefficients describe the latent outcome, and `get_margeff` the observed one.

        References
        ----------
        Chernozhukov, V., Fernández-Val, I. and Kowalski, A. E. (2015). Quantile regression with
        censoring and endogeneity. Journal of Econometrics 186(1), 201-221.

        Chernozhukov, V. and Hong, H. (2002). Three-step censored quantile regression and
        extramarital affairs. Journal of the American Statistical Association 97(459), 872-882.

        Powell, J. L. (1986). Censored regression quantiles. Journal of Econometrics 32(1),
        143-155.

        Examples
        --------
        >>> data = cqreg.datasets.load_budget()
        >>> model = cqreg.cqiv("alcohol ~ logexp2 + nkids | logexp ~ logincome", data)
        >>> list(model.fit(q=[0.25, 0.5, 0.75]).params.index)
        ['Intercept', 'logexp2', 'nkids', 'logexp', 'vhat']
        """
        terms, rule = control_for(control, "vhat", convention)
        options = CQIVOptions(
            control=rule,
            first_stage=first_stage_for(
                first_stage, convention, absorbing=absorbs(formula, absorb)
            ),
            trim=trim,
            convention=convention,
            selector_link=selector_link,
        )
        model = cls._create(
            data,
            subset,
            missing,
            options,
            formula=formula,
            weights=weights,
            left=left,
            right=right,
            first_stage_exog=first_stage_exog,
            derived=derived,
            control=terms,
            selector=selector,
            absorb=absorb,
        )
        model._check_first_stage(QUANTILE)
        return model

    def fit(
        self,
        q: float | Sequence[float] = 0.5,
        *,
        cov_type: str = "weighted_bootstrap",
        reps: int = 200,
        cluster: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        seed: int | None = 777,
        n_jobs: int | None = -1,
        progress: bool | None = None,
        method: str = "three-step",
        drop1: float = DROP1,
        drop2: float = DROP2,
        steps: int | str = AUTO,
        refit: str = "full",
        bias_correction: str | None = None,
    ) -> QuantileResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"three-step", "powell"}
            Chernozhukov and Hong's steps, or a local minimum of Powell's objective.
        drop1, drop2 : float
            The shares of rows nearest the limit that steps 1 and 2 leave out.
        steps : "auto" or int
            ``"auto"`` takes the paper's three steps, and reports a later one where that fits
            clearly better or where many rows lie at the limit. A number from 2 up is the last
            step to try. With
            ``convention="stata"`` the default is 3.
        refit : {"full", "one-step", "fixed"}
            After the first stage, a replication repeats every step, selects rows with the full
            sample's fit (as the paper does), or keeps the full sample's rows.
        """
        quantiles = Quantiles.checked(q)
        inference = Inference.checked(
            cov_type, reps, cluster, seed, n_jobs, progress, cov_kwds=cov_kwds
        )
        if is_default(steps) and self._options.convention == "stata":
            steps = 3
        auto = isinstance(steps, str) and checks.choice("steps", steps, ("auto",)) == "auto"
        rule = Steps(
            checks.share("drop1", drop1, zero_allowed=True),
            checks.share("drop2", drop2, zero_allowed=True),
            3 if auto else min(checks.whole_number("steps", steps, 2), 10**9),
            auto,
        )
        direct = checks.choice("method", method, ("three-step", "powell")) == "powell"
        checks.choice("refit", refit, ("full", "one-step", "fixed"))
        corrected = self._corrects(bias_correction, quantiles)
        if direct and self._design.absorbed:
            raise CQRegError(
                "method='powell' cannot absorb effects. Use the default method, whose steps also "
                "descend on Powell's objective, or write C(firm) for a factor's dummies."
            )
        return self._fit(
            QuantileResults,
            inference,
            lambda model, _: model._estimate(quantiles, rule, direct, refit, inference, corrected),
            len(quantiles),
        )

    def _estimate(
        self,
        quantiles: Quantiles,
        steps: Steps,
        direct: bool,
        refit: str,
        inference: Inference,
        corrected: bool,
    ) -> Solution:
        notes = [*describe.censoring_notes(self._design), *on_dummies(self._design)]
        sample, stage, estimator = self._censored_sample(), self._controlled.stage, None
        link, absorbed = self._options.selector_link, None
        if self._design.absorbed:
            rule = Rule(steps, link, self._selector(), refit)
            absorbed = AbsorbedSolution.of(
                self._controlled, sample, quantiles.levels, rule, corrected
            )
            estimates = absorbed.estimates
        elif sample.limits:
            estimator = CensoredIV.of(sample, stage, steps, link, self._selector(), direct)
            estimates = estimator.estimate(quantiles.levels)
        else:
            estimates = uncensored(sample, quantiles.levels)
        if sample.limits:
            notes += [] if direct else steps_notes.on_steps(estimates, steps)
            fitted = absorbed.parts[0].estimator.sample if absorbed else sample
            notes += steps_notes.on_trust(fitted, estimates, inference, refit)
        taken = steps_notes.steps_taken(estimates, steps)
        method = f"{taken}, drop1 = {steps.drop1:g}, drop2 = {steps.drop2:g}"
        solution = self._solution(
            self._title,
            quantiles,
            sample,
            estimates,
            columns=_DIAGNOSTICS,
            refit=refit,
            estimator=estimator,
            facts=[("Method", "Powell (a local minimum)" if direct else method)],
            notes=notes,
        )
        return absorbed.complete(solution) if absorbed else solution

    @property
    def _title(self) -> str:
        return "Censored quantile " + ("IV (CQIV)" if self._design.endogeneity else "regression")

    def _usual_estimator(self, sample: CensoredSample) -> CensoredIV:
        options, stage = self._options, self._controlled.stage
        steps = Steps(DROP1, DROP2, 3, options.convention != "stata")
        return CensoredIV.of(sample, stage, steps, options.selector_link, self._selector())

    def _selector(self) -> ControlTerms | None:
        controls = self._controlled.stage.controls
        if self._setup.parsed.selector is None:
            return None
        terms, matrix = learn_terms(self._setup.parsed.selector, self._design, controls)
        return terms.tabulated(controls.vhat if controls else np.empty((0, 0)), matrix)
